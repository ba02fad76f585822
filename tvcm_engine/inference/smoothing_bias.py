"""The allowance that robust intervals make for the bias that a penalty brings."""

import numpy as np

from tvcm_engine.inference.penalty_prior import median_log_penalties
from tvcm_engine.model.estimation import Estimate
from tvcm_engine.numerics import Floats

# The penalty's prior is rougher than real curves, and a band must hold its worst excursion, so with the whole
# allowance bands cover about 98%. This share was chosen by simulation, on other seeds than the benchmark's.
_BAND_SHARE = 0.5


def smoothing_bias(estimate: Estimate, variance: float) -> tuple[Floats, Floats]:
    """Return the bias's covariance for pointwise intervals, σ²A⁻¹PA⁻¹, and for simultaneous bands.

    When REML settles on a straight line the first is zero, although the data may not rule out a bend. Bands
    therefore take the curve to be at least as rough as λ's posterior median says.
    """
    solution, penalties = estimate.solution, estimate.criterion.penalties
    if not penalties.terms:
        return np.zeros_like(solution.inverse), np.zeros_like(solution.inverse)
    rougher = np.maximum(solution.log_penalties - median_log_penalties(estimate), 0.0)
    for_bands = _BAND_SHARE * np.exp(solution.log_penalties + rougher) @ penalties.matrix
    scaled = variance * solution.inverse
    return (scaled * solution.penalty) @ solution.inverse, (scaled * for_bands) @ solution.inverse
