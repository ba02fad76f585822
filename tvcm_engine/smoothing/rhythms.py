"""Rhythms that a fit has missed, found as lines in the spectrum of its residuals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from tvcm_engine.estimation.model import Estimate
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.numerics.linalg import block_diagonal
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.solution import residual_squares, solve

_BINS, _PADDING = 4096, 8  # Padding places a line to an eighth of a cycle over the whole range.
_FEWEST_CYCLES, _FEWEST_TIMES = 4, 24  # Slower waves are ordinary bends.
_NEIGHBOURS = 41  # frequencies, whose median is the noise about a line
_CLEAR = 25.0  # times that median: noise reaches it in fewer than one study in a thousand
_MANY_ROWS = 20_000  # With more, a missed rhythm shows in the fit's own residuals, and a false lead costs a long pass.
_CONFIRMED = 25.0  # χ² on two degrees of freedom, which is as rare


@dataclass(frozen=True)
class _Wave:
    cycles: float
    size: int = 2

    def values(self, times: Floats) -> Floats:
        return waves([self.cycles], times)[:, :2]


def missed_rhythm(estimate: Estimate) -> float | None:
    """Return the cycles, over the time range, of the clearest rhythm in any curve's residuals."""
    coefficients, penalty = estimate.solution.coefficients, estimate.solution.penalty
    if (times := len(estimate.working.schedule.distinct_times)) < _FEWEST_TIMES:
        return None
    design = estimate.working
    left = _clearest_line(design.rounded, times, coefficients)
    if not left[0] and design.schedule.rows > _MANY_ROWS:
        return None
    # A basis that half follows a rhythm leaves a line at the wrong frequency, so first look past its bends.
    past = _clearest_line(design.rounded, times, coefficients * (penalty.diagonal() <= estimate.variance))
    for cycles, term in dict.fromkeys([past, left]):
        if cycles and _gain(estimate, cycles, term) > _CONFIRMED:
            return cycles
    return None


def _clearest_line(design: Design, times: int, coefficients: Floats) -> tuple[float, int]:
    """Return the cycles of the residuals' clearest line, or zero, and the term that has it. Times are tabulated."""
    pairs = zip(design.bases, design.blocks, strict=True)
    curves: list[Floats | float] = [*(-design.table(basis) @ coefficients[block] for basis, block in pairs), 1.0]
    scores, sizes = np.zeros((len(curves), len(design.schedule.distinct_times))), np.zeros(len(curves))
    for (first, second), sums in design.sums_by_time():  # Σ w xᵣ e at each time
        scores[first] += sums * curves[second]
        if first == second:
            sizes[first] = sums.sum()
        else:
            scores[second] += sums * curves[first]
    # Where visits cluster the spectrum has gaps, in which rounding error would pass for a line.
    floors = sizes * residual_squares(design.products, coefficients) / (100 * design.schedule.rows)

    lowest, highest = _FEWEST_CYCLES * _PADDING, min(times // 2, _BINS // 8) * _PADDING
    bins, clearest = np.rint(design.schedule.distinct_times * _BINS).astype(np.intp), (_CLEAR, 0, 0)
    for term in (term for term, basis in enumerate(design.bases) if basis.size > 1):
        binned = np.bincount(bins, scores[term] / np.sqrt(max(floors[term], 1e-30))).astype(np.float32)
        power = np.abs(fft.rfft(binned, _BINS * _PADDING)[lowest:highest]) ** 2
        noise = np.repeat(median_filter(power[::_PADDING], _NEIGHBOURS, mode="reflect"), _PADDING)
        ratios = power / np.maximum(noise, 1.0)
        line = int(np.argmax(np.where(ratios > _CLEAR, power, 0.0)))
        clearest = max(clearest, (float(ratios[line]), lowest + line, term))
    return clearest[1] / _PADDING, clearest[2]


def _gain(estimate: Estimate, cycles: float, term: int) -> float:
    """Return how much better the model fits with a wave in one curve.

    A line alone is no proof. Under dropout the residuals rightly drift, and regular visits alias a drift into a line.
    """
    design, solution = estimate.working, estimate.solution
    waved = replace(
        design, bases=[*design.bases, _Wave(cycles)], covariates=[*design.covariates, design.covariates[term]]
    )
    penalty = block_diagonal([solution.penalty, np.eye(2) * estimate.variance])  # as wide as the response itself
    objective = solve(estimate.model.covariance.whiten(waved).products, penalty).objective
    return (solution.objective - objective) / estimate.variance


def waves(cycles: Sequence[float], times: Floats) -> Floats:
    """Return (times, shapes): each rhythm, and its steady drift in size and phase."""
    angles = 2 * np.pi * times[:, None] * np.array(cycles)
    steady = np.hstack([np.cos(angles), np.sin(angles)])
    return np.hstack([steady, steady * (times[:, None] - 0.5)])
