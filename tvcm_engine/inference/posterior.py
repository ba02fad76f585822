"""The normal-inverse-gamma posterior that Gibbs sampling and variational Bayes both work on.

The prior is σ² ~ IG(2, σ̂²) and α | σ² ~ N(m₀, σ²K⁻¹). Under `reml` smoothing K is the penalty, which is flat
on straight lines.
"""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.data.study import Study
from tvcm_engine.model.basis import CurveBasis
from tvcm_engine.model.design import blocks_of
from tvcm_engine.model.estimate import Estimate
from tvcm_engine.numerics import Floats, bordered_cholesky, invert_lower, row_products

PRIOR_SHAPE = 2.0


@dataclass(frozen=True)
class Prior:
    """K = rootᵀ root, and root @ m₀ = target. Without a penalty only."""

    root: Floats
    target: Floats

    def added_to(self, products: Floats) -> Floats:
        """Return the lower Cholesky factor of the cross-products plus the prior's, by QR.

        The ridge prior's precision can be 10¹² times the data's, and adding the two would lose the data's digits.
        """
        stacked = np.vstack([np.column_stack([self.root, self.target]), bordered_cholesky(products).T])
        upper = np.linalg.qr(stacked).R
        factor: Floats = upper.T * np.sign(upper.diagonal())
        return factor


def unpenalised_prior(estimate: Estimate) -> Prior:
    """Return the prior that the specification names, in the model's standardised coordinates."""
    study, solution = estimate.design.study, estimate.solution
    if study.specification.uses_ridge:
        return ridge_prior(study, estimate.bases, estimate.centred)
    root = invert_lower(solution.whitener).T / np.sqrt(study.rows)
    return Prior(root, root @ solution.coefficients)


def ridge_prior(study: Study, bases: list[CurveBasis], centred: bool) -> Prior:
    """Return N(0, Nσ²I) on the paper's raw coefficients, which are an affine function of the model's."""
    coding, blocks = study.coding, blocks_of(bases)
    maps = []
    for basis in bases:
        nodes, _ = basis.quadrature()
        maps.append(np.linalg.lstsq(basis.paper_functions(nodes), basis.values(nodes), rcond=1e-12)[0])
    parts = [np.zeros((len(own), blocks[-1].stop)) for own in maps]
    for position, (term, own, block) in enumerate(zip(coding.terms, maps, blocks, strict=True)):
        parts[position][:, block] = own / term.unit
        if position and centred:
            # β₀ is the mean curve less Σ x̄ᵣβᵣ, where βᵣ has the intercept's basis or is constant.
            parts[0][:, block] = -maps[0][:, : own.shape[1]] * term.origin / term.unit
    root = np.vstack(parts)
    target = np.zeros(len(root))
    target[: len(maps[0])] = -maps[0][:, 0] * coding.response_origin / coding.response_unit
    return Prior(root / np.sqrt(study.rows), target / np.sqrt(study.rows))


@dataclass(frozen=True)
class Conjugate:
    """α | σ², y ~ N(mean, σ²Λ⁻¹), with λ and D at their estimates."""

    mean: Floats
    whitener: Floats  # L⁻¹, with LLᵀ = Λ
    misfit: float  # the least value of ‖y − Zα‖² + (α − m₀)ᵀK(α − m₀)
    prior_rank: int
    prior_log_determinant: float

    @classmethod
    def of(cls, estimate: Estimate) -> "Conjugate":
        solution = estimate.solution
        if estimate.design.study.specification.smoothing == "reml":
            penalty = solution.penalty[solution.penalty > 0]
            return cls(
                solution.coefficients, solution.whitener, solution.objective, len(penalty), np.log(penalty).sum()
            )
        study, size = estimate.design.study, estimate.design.size
        if not study.specification.uses_ridge:  # The prior is centred on α̂, with 1/N of its information.
            whitener = solution.whitener / np.sqrt(1 + 1 / study.rows)
            log_determinant = solution.log_determinant - size * np.log(study.rows)
            return cls(solution.coefficients, whitener, solution.objective, size, log_determinant)
        prior = unpenalised_prior(estimate)
        factor = prior.added_to(solution.products)
        whitener = invert_lower(factor[:-1, :-1])
        log_determinant = 2 * np.log(np.abs(np.linalg.qr(prior.root).R.diagonal())).sum()
        return cls(factor[-1, :-1] @ whitener, whitener, factor[-1, -1] ** 2, size, log_determinant)


def residual_squares(products: Floats, coefficients: Floats) -> Floats:
    """Return ‖y − Zα‖² for each α (…, p)."""
    squares: Floats = products[-1, -1] + row_products(
        coefficients, coefficients @ products[:-1, :-1] - 2 * products[-1, :-1]
    )
    return np.maximum(squares, 0.0)


def deviance(estimate: Estimate, squares: Floats | float, variance: Floats | float, log_spread: float = 0.0) -> Floats:
    """Return −2 log p(y) on the response's own scale; `log_spread` is Σ log |Vᵢ| of any subject effects."""
    rows = estimate.design.study.rows
    return np.asarray(rows * np.log(2 * np.pi * variance) + squares / variance + log_spread + estimate.scale_constant)


def information_criterion(mean_deviance: float, deviance_at_mean: float) -> dict[str, float]:
    """Return the DIC and its effective number of parameters."""
    return {"dic": 2 * mean_deviance - deviance_at_mean, "dic_parameters": mean_deviance - deviance_at_mean}
