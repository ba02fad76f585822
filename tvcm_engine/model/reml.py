"""Penalised least squares from cross-products, with the λ of each curve chosen by REML."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvcm_engine.model.basis import CurveBasis
from tvcm_engine.model.design import blocks_of
from tvcm_engine.numerics import SMALLEST_RESIDUAL, Floats, cholesky, descent_step, eigen, invert_lower

_MAX_STEPS = 100
_NO_PENALTIES = np.empty(0)
_SCAN = np.linspace(0, 1, 89)  # steps of about 0.5 in ρ


@dataclass(frozen=True, eq=False)
class Penalties:
    """P = diag(exp(ρ) @ matrix), with ρ = log λ. Without smoothing there is no row."""

    terms: list[int]
    matrix: Floats  # (penalised terms, p)
    balance: Floats  # the ρ at which the penalty on a curve's gentlest bend equals the information on its level

    @classmethod
    def of(cls, bases: Sequence[CurveBasis], products: Floats, penalised: bool) -> "Penalties":
        blocks = blocks_of(bases)
        terms = [term for term, basis in enumerate(bases) if penalised and basis.penalty.any()]
        matrix, balance = np.zeros((len(terms), blocks[-1].stop)), np.zeros(len(terms))
        for row, term in enumerate(terms):
            penalty, start = bases[term].penalty, blocks[term].start
            matrix[row, blocks[term]] = penalty
            balance[row] = np.log(products[start, start] / penalty[penalty > 0].min())
        return cls(terms, matrix, balance)

    @cached_property
    def lower(self) -> Floats:
        """Below this ρ, A could be singular to working precision."""
        return self.balance + math.log(1e-11)

    @cached_property
    def upper(self) -> Floats:
        """Above this ρ, a curve is straight to 10⁻⁸."""
        return self.balance + math.log(1e8)

    @cached_property
    def ranks(self) -> Floats:
        return np.array(np.count_nonzero(self.matrix, axis=1), dtype=np.float64)

    @cached_property
    def spans(self) -> list[slice]:
        """The parameters that each row penalises."""
        return [slice(columns[0], columns[-1] + 1) for columns in (row.nonzero()[0] for row in self.matrix)]

    @cached_property
    def free(self) -> int:
        """The number of unpenalised parameters."""
        return int(self.matrix.shape[1] - self.ranks.sum())

    @property
    def moderate(self) -> Floats:
        """A ρ that leaves each curve a few bends."""
        return self.balance + math.log(1e-3)

    def bounded(self, log_penalties: Floats) -> Floats:
        """Return the nearest ρ between `lower` and `upper`."""
        return np.minimum(np.maximum(log_penalties, self.lower), self.upper)


@dataclass(frozen=True, eq=False)
class Solution:
    """α̂ = A⁻¹ZᵀWy, with A = ZᵀWZ + P."""

    products: Floats  # (p + 1, p + 1)
    log_penalties: Floats
    penalty: Floats  # (p,), the diagonal of P
    whitener: Floats  # L⁻¹, with LLᵀ = A
    coefficients: Floats
    objective: float  # the residual sum of squares plus the penalty
    log_determinant: float

    @cached_property
    def inverse(self) -> Floats:
        return self.whitener.T @ self.whitener

    @property
    def whitening(self) -> Floats:
        """The (p + 1, p + 1) matrix that turns [Z y] into [ZL⁻ᵀ e]."""
        transform = np.zeros_like(self.products)
        transform[:-1, :-1], transform[:-1, -1], transform[-1, -1] = self.whitener.T, -self.coefficients, 1.0
        return transform

    @property
    def effective_parameters(self) -> Floats:
        """The diagonal of A⁻¹ZᵀWZ."""
        return 1 - self.inverse.diagonal() * self.penalty


def solve(products: Floats, penalties: Penalties, log_penalties: Floats) -> Solution:
    """Solve the normal equations at given ρ."""
    return solve_with(products, np.exp(log_penalties) @ penalties.matrix, log_penalties)


def solve_with(products: Floats, penalty: Floats, log_penalties: Floats = _NO_PENALTIES) -> Solution:
    """Solve the normal equations with P = diag(penalty)."""
    system, total = products[:-1, :-1].copy(), float(products[-1, -1])
    system.ravel()[:: len(system) + 1] += penalty
    factor = cholesky(system)
    whitener = invert_lower(factor)
    whitened = whitener @ products[:-1, -1]
    objective = max(total - float(whitened @ whitened), SMALLEST_RESIDUAL * total)
    log_determinant = 2 * sum(map(math.log, factor.diagonal().tolist()))
    return Solution(products, log_penalties, penalty, whitener, whitened @ whitener, objective, log_determinant)


@dataclass(frozen=True)
class Criterion:
    """The negative restricted log likelihood, up to a constant. σ² is profiled out unless `variance` gives it."""

    penalties: Penalties
    rows: int
    variance: float | None = None

    @property
    def freedom(self) -> int:
        return self.rows - self.penalties.free

    def score(self, solution: Solution) -> float:
        """Return ½ (ν log D + log |A| − Σ rankᵣ ρᵣ), with D the objective and ν the residual freedom."""
        prior = self.penalties.ranks @ solution.log_penalties
        return float(self._misfit(solution.objective) + solution.log_determinant - prior) / 2

    def comparable_score(self, solution: Solution) -> float:
        """Return the score with the constant that differs from one basis to another."""
        weights = self.penalties.matrix
        return self.score(solution) - float(np.log(weights[weights > 0]).sum()) / 2

    def profile(self, solution: Solution, row: int, grid: Floats) -> Floats:
        """Return the score, up to a constant, as one ρ runs over a grid and the others stay.

        Multiplying one penalty S by t changes A in a low rank: with κ the eigenvalues of S^½ A⁻¹ S^½, log |A| rises
        by Σ log(1 + (t − 1)κ), so that one small eigendecomposition gives the whole profile.
        """
        span = self.penalties.spans[row]
        root = np.sqrt(solution.penalty[span])
        shares, directions = eigen(solution.inverse[span, span] * root * root[:, None])
        shares = np.minimum(np.maximum(shares, 0.0), 1.0)
        loadings = ((root * solution.coefficients[span]) @ directions) ** 2
        factors = np.exp(grid - solution.log_penalties[row])
        stretch = (1 - shares)[:, None] + shares[:, None] * factors
        objective = solution.objective + (factors - 1) * (loadings @ (1 / stretch))
        objective = np.maximum(objective, SMALLEST_RESIDUAL * solution.products[-1, -1])
        scores: Floats = (self._misfit(objective) + np.log(stretch).sum(axis=0) - len(root) * grid) / 2
        return scores

    def minimise(self, products: Floats, start: Floats | None = None, steps: int = _MAX_STEPS) -> Solution:
        """Find the best ρ by Newton's method, from `start` or else from a scan of each profile."""
        penalties = self.penalties
        if not penalties.terms:
            return solve(products, penalties, penalties.lower)
        solution = solve(products, penalties, self._scan(products) if start is None else penalties.bounded(start))
        score = self.score(solution)
        for _ in range(steps):
            step = self._step(solution)
            length = _longest(step)
            while length > 1e-7:
                trial = solve(products, penalties, penalties.bounded(solution.log_penalties + step))
                # A short Newton step is trusted: its gain can be smaller than the score's rounding error.
                if (trial_score := self.score(trial)) <= score or length < 1e-3:
                    solution, score = trial, trial_score
                    break
                step, length = step / 2, length / 2
            if length < 1e-3:
                break  # Convergence is quadratic, so about length² is left.
        return solution

    def _misfit(self, objective: Floats | float) -> Floats | float:
        return self.freedom * np.log(objective) if self.variance is None else objective / self.variance

    def _scan(self, products: Floats) -> Floats:
        """Move each ρ in turn to its profile's lowest point, since the score can have several minima."""
        penalties = self.penalties
        chosen = penalties.moderate
        for row in range(len(chosen)):
            grid = penalties.lower[row] + (penalties.upper[row] - penalties.lower[row]) * _SCAN
            scores = self.profile(solve(products, penalties, chosen), row, grid)
            # Of scores equal to rounding, take the smoothest: data that say nothing about bends give a line.
            chosen[row] = grid[(scores <= scores.min() + 1e-5).nonzero()[0][-1]]
        return chosen

    def _step(self, solution: Solution) -> Floats:
        penalties, current = self.penalties, solution.log_penalties
        scaled = penalties.matrix * np.exp(current)[:, None]
        pulls = scaled * solution.coefficients
        roughness = pulls @ solution.coefficients  # ∂D/∂ρ
        shrinkage = scaled @ solution.inverse.diagonal()  # ∂log|A|/∂ρ
        precision = self.freedom / solution.objective if self.variance is None else 1 / self.variance
        rise = precision * roughness + shrinkage
        gradient = rise - penalties.ranks  # This and the Hessian are twice the score's.
        hessian = scaled @ -(solution.inverse**2) @ scaled.T - (2 * precision) * (pulls @ solution.inverse @ pulls.T)
        hessian.ravel()[:: len(rise) + 1] += rise
        if self.variance is None:
            hessian -= roughness[:, None] * (roughness * (precision / solution.objective))
        bends = penalties.ranks - shrinkage
        if min(bends.tolist()) >= 1e-3 and min((current - penalties.lower).tolist()) > 0:
            return _shortened(descent_step(hessian, gradient))

        # Toward a straight line the score flattens as exp(−ρ), where Newton's steps crawl at 1: jump instead.
        straight = (bends < 1e-3) & (gradient <= 2e-3 * bends + 2e-12)
        released = (bends < 1e-4) & ~straight
        moving = ~straight & ~released & ((current > penalties.lower) | (gradient < 0))
        step = np.where(straight, penalties.upper - current, 0.0)
        step[released] = np.log(np.maximum(bends[released], 1e-12) / 1e-3)
        if moving.any():
            step[moving] = _shortened(descent_step(hessian[moving][:, moving], gradient[moving]))
        return step


def _longest(step: Floats) -> float:
    return float(max(map(abs, step.tolist())))


def _shortened(step: Floats) -> Floats:
    return step * (4 / max(_longest(step), 4.0))
