"""The normal-inverse-gamma posterior that Gibbs sampling and variational Bayes both work on.

The prior is σ² ~ IG(2, σ̂²) and α | σ² ~ N(m₀, σ²K⁻¹). Under `reml` smoothing K is the penalty, which is flat
on straight lines.
"""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.estimation.model import Estimate, Model
from tvcm_engine.inference.sample import Solved
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.numerics.linalg import bordered_cholesky, invert_lower

PRIOR_SHAPE = 2.0  # the paper's: the prior's mean is then its scale, and its variance infinite


@dataclass(frozen=True)
class Prior:
    """K = rootᵀ root, and root @ m₀ = target. Without a penalty only."""

    root: Floats
    target: Floats

    def added_to(self, products: Floats) -> Floats:
        """Return the lower Cholesky factor of the cross-products, or of each in a stack, plus the prior's, by QR.

        The ridge prior's precision can be 10¹² times the data's, and adding the two would lose the data's digits.
        """
        own = np.tile(np.column_stack([self.root, self.target]), (*products.shape[:-2], 1, 1))
        upper = np.linalg.qr(np.concatenate([own, bordered_cholesky(products).mT], axis=-2)).R
        factor: Floats = upper.mT * np.sign(upper.diagonal(axis1=-2, axis2=-1))[..., None, :]
        return factor


def unpenalised_prior(estimate: Estimate, ridge: bool) -> Prior:
    """Return the ridge or the unit-information prior, in the model's standardised coordinates."""
    if ridge:
        return ridge_prior(estimate.model)
    root = invert_lower(estimate.solution.whitener).T / np.sqrt(estimate.rows)
    return Prior(root, root @ estimate.solution.coefficients)


def ridge_prior(model: Model) -> Prior:
    """Return N(0, Nσ²I) on the paper's raw coefficients, which are an affine function of the model's."""
    coding, blocks, rows = model.coding, model.design.blocks, model.design.schedule.rows
    maps = []
    for basis in model.bases:
        nodes, _ = basis.quadrature()
        maps.append(np.linalg.lstsq(basis.paper_functions(nodes), basis.values(nodes), rcond=1e-12)[0])
    parts = [np.zeros((len(own), blocks[-1].stop)) for own in maps]
    for position, (term, own, block) in enumerate(zip(coding.terms, maps, blocks, strict=True)):
        parts[position][:, block] = own / term.unit
        if position and not model.anchor.any():
            # β₀ is the mean curve less Σ x̄ᵣβᵣ, where βᵣ has the intercept's basis or is constant.
            parts[0][:, block] = -maps[0][:, : own.shape[1]] * term.origin / term.unit
    root = np.vstack(parts)
    target = np.zeros(len(root))
    target[: len(maps[0])] = -maps[0][:, 0] * coding.response_origin / coding.response_unit
    return Prior(root / np.sqrt(rows), target / np.sqrt(rows))


@dataclass(frozen=True)
class Conjugate:
    """α | σ², y ~ N(mean, σ²Λ⁻¹), with λ and D at their estimates."""

    mean: Floats
    whitener: Floats  # L⁻¹, with LLᵀ = Λ
    misfit: float  # the least value of ‖y − Zα‖² + (α − m₀)ᵀK(α − m₀)
    prior_rank: int
    prior_log_determinant: float

    @classmethod
    def of(cls, solved: Solved, ridge: bool) -> "Conjugate":
        solution, rows, size = solved.estimate.solution, solved.estimate.rows, solved.estimate.working.size
        if solved.penalised:
            held = solution.penalty.diagonal() > 0
            log_determinant = np.linalg.slogdet(solution.penalty[held][:, held])[1]
            return cls(solution.coefficients, solution.whitener, solution.objective, held.sum(), log_determinant)
        if not ridge:  # The prior is centred on α̂, with 1/N of its information.
            whitener = solution.whitener / np.sqrt(1 + 1 / rows)
            log_determinant = solution.log_determinant - size * np.log(rows)
            return cls(solution.coefficients, whitener, solution.objective, size, log_determinant)
        prior = ridge_prior(solved.estimate.model)
        factor = prior.added_to(solution.products)
        whitener = invert_lower(factor[:-1, :-1])
        log_determinant = 2 * np.log(np.abs(np.linalg.qr(prior.root).R.diagonal())).sum()
        return cls(factor[-1, :-1] @ whitener, whitener, factor[-1, -1] ** 2, size, log_determinant)


def information_criterion(mean_deviance: float, deviance_at_mean: float) -> dict[str, float]:
    """Return the DIC and its effective number of parameters."""
    return {"dic": 2 * mean_deviance - deviance_at_mean, "dic_parameters": mean_deviance - deviance_at_mean}
