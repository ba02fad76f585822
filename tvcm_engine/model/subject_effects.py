"""Subject effects Uᵢbᵢ with bᵢ ~ N(0, σ²D), by REML from per-subject cross-products.

With D = LLᵀ and Vᵢ = I + UᵢDUᵢᵀ, the Woodbury identity gives Vᵢ⁻¹ = I − UᵢL(I + LᵀUᵢᵀUᵢL)⁻¹LᵀUᵢᵀ. Only k × k
matrices are factorised, so the cost is linear in the number of subjects, and a singular D needs no special case.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from tvcm_engine.data.study import Study
from tvcm_engine.model.basis import CurveBasis
from tvcm_engine.model.design import Design
from tvcm_engine.model.reml import Criterion, Solution
from tvcm_engine.numerics import Floats, Indices, Progress, descent_step, inverse_cholesky

_MAX_STEPS = 200
_SETTLED = 1e-6  # of log likelihood: the last step is then about a thousandth of a standard error


def subject_basis(study: Study) -> CurveBasis:
    """Return U: a constant, or five cubic B-splines. With T times, T − 1 functions leave room for σ²."""
    size = 1 if study.specification.correlation == "random_intercept" else min(5, len(study.distinct_times) - 1)
    knots = np.array([0.5] if size == 5 else [])
    return CurveBasis("bspline", min(size - 1, 3), knots, 1.0, np.eye(size), np.zeros(size))


def _rows_with_effects(
    design: Design, basis: CurveBasis, subjects: Indices
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield batches of subjects with their rows of U, unweighted, and of √W [Z y]."""
    rows = design.study.rows
    unweighting = np.broadcast_to(np.sqrt(rows), rows)
    joined = replace(design, bases=[basis, *design.bases], covariates=[unweighting, *design.covariates])
    for batch, values in joined.subject_rows(subjects):
        yield batch, values[..., : basis.size], values[..., basis.size :]


def decorrelated_rows(
    design: Design, basis: CurveBasis, root: Floats, subjects: Indices
) -> Iterator[tuple[Indices, Floats]]:
    """Yield rows, as `Design.subject_rows` does, whose cross-products are [Z y]ᵢᵀ Vᵢ⁻¹ [Z y]ᵢ.

    They are the residuals of each column's ridge regression on UᵢL, with its coefficients as k further rows.
    """
    for batch, effects, values in _rows_with_effects(design, basis, subjects):
        effects = effects @ root
        whitener = inverse_cholesky(effects.mT @ effects + np.eye(basis.size))
        fitted = (whitener.mT @ whitener) @ (effects.mT @ values)
        yield batch, np.concatenate([values - effects @ fitted, fitted], axis=1)


@dataclass(frozen=True)
class Marginal:
    """The model with the subject effects integrated out, at one D."""

    root: Floats  # L, (k, k)
    whiteners: Floats  # (n, k, k): inverse Cholesky factors of I + LᵀUᵢᵀUᵢL
    products: Floats  # Σ [Z y]ᵢᵀ Vᵢ⁻¹ [Z y]ᵢ
    log_determinant: float  # Σ log |Vᵢ|


@dataclass(frozen=True)
class SubjectProducts:
    """All that the subject effects need from the rows."""

    basis: CurveBasis
    own: Floats  # (n, k, k): UᵢᵀUᵢ
    cross: Floats  # (n, k, p + 1): Uᵢᵀ√W[Z y]ᵢ
    total: Floats  # (p + 1, p + 1)

    @classmethod
    def of(cls, design: Design, total: Floats) -> "SubjectProducts":
        basis, subjects = subject_basis(design.study), design.study.subjects
        own, cross = np.empty((subjects, basis.size, basis.size)), np.empty((subjects, basis.size, design.size + 1))
        for batch, effects, values in _rows_with_effects(design, basis, np.arange(subjects)):
            own[batch], cross[batch] = effects.mT @ effects, effects.mT @ values
        return cls(basis, own, cross, total)

    def marginal(self, root: Floats) -> Marginal:
        count, size, _ = self.own.shape
        inner = (self.own.reshape(count, -1) @ np.kron(root, root)).reshape(count, size, size)
        whiteners = inverse_cholesky(inner + np.eye(size))
        gains = (whiteners.reshape(-1, size) @ root.T).reshape(count, size, size)
        explained = (gains @ self.cross).reshape(count * size, -1)
        log_determinant = -2 * np.log(whiteners.diagonal(axis1=1, axis2=2)).sum()
        return Marginal(root, whiteners, self.total - explained.T @ explained, log_determinant)


@dataclass(frozen=True)
class VarianceFit:
    """The REML estimate of D, with the fixed effects at it."""

    subjects: SubjectProducts
    marginal: Marginal
    solution: Solution
    score: float
    converged: bool = False


def fit_variance(subjects: SubjectProducts, criterion: Criterion, progress: Progress) -> VarianceFit:
    """Minimise the REML score over D, choosing λ afresh at each D."""
    size = subjects.basis.size

    def smoothed(marginal: Marginal, start: Floats | None) -> VarianceFit:
        solution = criterion.minimise(marginal.products, start)
        return VarianceFit(subjects, marginal, solution, criterion.score(solution) + marginal.log_determinant / 2)

    def evaluate(root: Floats, start: Floats | None) -> VarianceFit:
        # Columns along D's axes, largest first, keep the triangular steps regular when D is singular.
        axes, lengths, _ = np.linalg.svd(root)
        marginal = subjects.marginal(axes * np.minimum(lengths, 1e5))
        return smoothed(marginal, start)

    independent = criterion.minimise(subjects.total)
    start = np.linalg.cholesky(_variance_ratio(subjects, independent) * (0.7 + 0.3 * np.eye(size)))
    current = evaluate(start, independent.log_penalties)
    for count in range(_MAX_STEPS):
        progress(count / (count + 10))
        step, gain = _newton_step(current, criterion)
        trial = current
        for _ in range(30 if gain > 1e-11 else 0):
            trial = evaluate(current.marginal.root + step, current.solution.log_penalties)
            # So small a step is safe to trust, and its gain can be below the score's rounding error.
            if trial.score < current.score or gain < _SETTLED:
                break
            step, gain = step / 2, gain / 2
        current = trial
        if gain < _SETTLED:
            # λ was followed from where it started; at the final D another of its minima may be the lower.
            afresh = smoothed(current.marginal, None)
            if afresh.score > current.score - 1e-4:
                return replace(current, converged=True)
            current = afresh
    return current


def _variance_ratio(subjects: SubjectProducts, independent: Solution) -> float:
    """Guess a random intercept's D from the residuals' correlation. The functions of U sum to 1 at every time."""
    sums = subjects.cross.sum(axis=1) @ np.append(-independent.coefficients, 1.0)
    counts = subjects.own.sum(axis=(1, 2))
    correlation = (sums @ sums / independent.objective - 1) * counts.sum() / (counts @ (counts - 1))
    return float(1 / (1 - np.clip(correlation, 0.05, 0.95)) - 1)


def _derivatives(current: VarianceFit, criterion: Criterion) -> tuple[Floats, Floats]:
    """Return the score's gradient in D (k, k) and the average information (k², k²)."""
    subjects, marginal, solution = current.subjects, current.marginal, current.solution
    count, size, _ = subjects.own.shape
    variance = solution.objective / criterion.freedom
    gains = (marginal.whiteners.reshape(-1, size) @ marginal.root.T).reshape(count, size, size)
    remaining = np.eye(size) - (gains @ subjects.own).mT @ gains  # UᵢᵀVᵢ⁻¹ = remaining @ Uᵢᵀ
    own = remaining @ subjects.own
    cross = np.empty((size, count, subjects.cross.shape[2]))  # by effect, so that sums over subjects are one product
    np.matmul(remaining, subjects.cross, out=cross.transpose(1, 0, 2))
    residuals = (cross @ np.append(-solution.coefficients, 1.0)).T / np.sqrt(variance)
    whitened = cross[..., :-1] @ solution.whitener.T
    spread, flat = residuals.T @ residuals, whitened.reshape(size, -1)
    gradient = (own.sum(axis=0) - np.vecdot(flat[:, None], flat) - spread) / 2

    # ½ eᵀV⁻¹ V̇ P V̇ V⁻¹e / σ², less the part that profiling σ² absorbs.
    pairs = (residuals[:, :, None] * residuals[:, None, :]).reshape(count, -1)
    information = (own.reshape(count, -1).T @ pairs).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
    through_fixed = (residuals.T @ whitened).reshape(size**2, -1)
    information = information - through_fixed @ through_fixed.T - np.outer(spread, spread) / criterion.freedom
    return (gradient + gradient.T) / 2, information / 2


def _newton_step(current: VarianceFit, criterion: Criterion) -> tuple[Floats, float]:
    """Return a step in L and the fall in the score that it promises."""
    gradient, information = _derivatives(current, criterion)
    root = current.marginal.root
    size = len(root)
    axes, lengths, _ = np.linalg.svd(root)
    rows, columns = np.tril_indices(size)
    moves = axes.T[rows][:, :, None] * np.eye(size)[columns][:, None, :]  # (parameters, k, k), each a change of L
    changes = moves @ root.T
    changes = (changes + changes.mT).reshape(len(moves), -1)
    slope = changes @ gradient.ravel()
    # `bending` is the curvature of D = LLᵀ itself, which is what holds a variance at zero. Its negative part,
    # where the gradient pulls a variance up, is left out so that the step leads downhill.
    pulls, directions = np.linalg.eigh(gradient)
    bent = ((directions * np.sqrt(np.maximum(pulls, 0))).T @ moves).reshape(len(moves), -1)
    bending = 2 * bent @ bent.T
    step = descent_step(changes @ information @ changes.T + bending, slope)
    gain = float(-slope @ step) / 2
    change = np.tensordot(step, moves, axes=1)

    if gain < _SETTLED and pulls[0] < 0 and lengths[-1] < 1e-3:
        # A column of zeros has no slope even where growing it would help, so try that directly.
        growth = np.outer(directions[:, 0], directions[:, 0]).ravel()
        amount = -pulls[0] / max(growth @ information @ growth, 1e-12)
        if -pulls[0] * amount > 1e-5:
            return np.outer(directions[:, 0], np.eye(size)[-1]) * np.sqrt(amount), float(-pulls[0] * amount / 2)
    longest = 3 * max(float(lengths[0]), 0.3)
    return change * min(1.0, longest / max(float(np.linalg.norm(change)), 1e-300)), gain
