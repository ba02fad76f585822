"""The allowance that robust intervals make for the bias that a penalty brings."""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.inference.penalty_prior import median_log_penalties
from tvcm_engine.model.estimate import Estimate
from tvcm_engine.model.reml import solve
from tvcm_engine.numerics import Floats

# The penalty's prior is rougher than real curves, and a band must hold its worst excursion, so with the whole
# allowance bands cover about 98%. This share was chosen by simulation, on other seeds than the benchmark's.
_BAND_SHARE = 0.5


@dataclass(frozen=True)
class Allowances:
    """What to add to the jackknife's covariance, and what bands and derivatives then add to that sum."""

    pointwise: Floats
    bands: Floats
    derivatives: Floats


def smoothing_bias(estimate: Estimate, variance: float) -> Allowances:
    """Return the bias's covariance, which for pointwise intervals is σ²A⁻¹PA⁻¹.

    When REML settles on a straight line that is zero, although the data may not rule out a bend. A bend barely shows
    at one time, but decides a band or a derivative. They therefore add what the posterior variance, σ²A⁻¹, gains if
    λ is lowered to its posterior median.
    """
    solution, penalties = estimate.solution, estimate.criterion.penalties
    pointwise = variance * (solution.inverse * solution.penalty) @ solution.inverse
    if not penalties.terms:
        return Allowances(pointwise, np.zeros_like(pointwise), np.zeros_like(pointwise))
    rougher = solve(solution.products, penalties, np.minimum(solution.log_penalties, median_log_penalties(estimate)))
    unseen = variance * (rougher.inverse - solution.inverse)
    return Allowances(pointwise, unseen - (1 - _BAND_SHARE) * pointwise, unseen)
