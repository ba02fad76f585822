"""The learned covariance's parameters, by restricted maximum likelihood under weak priors.

θ holds the six `Parts`, as logarithms and the correlation's inverse tanh, and then log s at each node. The residuals
come scaled to a variance of about 1. Steps are Newton's, with the average information (Gilmour et al. 1995).
"""

import math
from dataclasses import dataclass

import numpy as np

from tvcm_engine.covariance.serial import Parts, Serial, by_subject, recurrence, shifted
from tvcm_engine.numerics.arrays import Flags, Floats, Progress
from tvcm_engine.numerics.linalg import descent_step, eigen
from tvcm_engine.regression.solution import solve

PARTS = len(Parts._fields)
# The priors only settle what the data leave open: each standard deviation may well be 50 times smaller than its centre.
CENTRES = np.array([-0.5, -1.5, 0.0, -1.0, -2.0, -0.8])
_PRIOR_SDS = np.array([2.0, 2.0, 1.0, 2.0, 1.5, 2.0])
_LOWEST, _HIGHEST = np.array([-9.0, -9, -4, -9, -10, -9]), np.array([4.0, 4, 4, 4, 2, 4])
_SPREAD_RANGE = 7.0  # of log s. At a baseline where the response does not vary at all, s would fall without end.
# Of log noise below the largest part. No curve's prior can follow data that are taken for more exact than this.
_NOISE_RANGE = 5.0
_STEP_VARIANCES = np.geomspace(1e-4, 4, 60)
_MAX_STEPS = 60  # About eight are usual.
# Of −2 log likelihood. So short a step, under a standard error, is taken on trust and is the last.
_SETTLED = 0.4
_TRUSTED_STEP, _LONGEST_STEP = 0.7, 1.5  # beyond which the likelihood is no longer nearly, or at all, quadratic


@dataclass(frozen=True)
class Block:
    """Subjects of like size, as `Serial` takes them."""

    columns: Floats  # (p + 1, rows, subjects): Z and e
    times: Floats
    present: Flags
    shares: Floats  # (nodes, rows, subjects): each node's share of log s


@dataclass(frozen=True)
class Rows:
    """What is learned from."""

    blocks: list[Block]
    prior: Floats  # (p + 1, p + 1): what the coefficients' prior adds to the cross-products
    log_spread: Floats  # (nodes,): of the residuals themselves, to start from


def parts_of(parameters: Floats, active: Flags) -> Parts:
    """Return the parts that θ stands for."""
    values = np.exp(parameters[:PARTS])
    values[2] = np.tanh(parameters[2])
    return Parts(*np.where(active, values, [0, 0, 0, 0, 1, 1]).tolist())


def parameters_of(parts: Parts) -> tuple[Floats, Flags]:
    """Return the first six of θ, and which are in use."""
    active = np.array([parts.level, parts.slope, parts.slope, parts.drift, parts.drift, parts.noise]) > 0
    values = np.log(np.where(active, [*parts[:2], 1.0, *parts[3:]], np.exp(CENTRES)))
    values[2] = math.atanh(parts.correlation)
    return values, active


def _flat(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


def _combined(weights: Floats, values: Floats) -> Floats:
    """Return combinations of a stack along its first axis."""
    return (weights @ _flat(values)).reshape(*weights.shape[:-1], *values.shape[1:])


class _Likelihood:
    """−2 log of the restricted likelihood at one θ."""

    def __init__(self, rows: Rows, parameters: Floats, active: Flags) -> None:
        self.parameters, self._blocks = parameters, []
        parts, products, own = parts_of(parameters, active), rows.prior.copy(), 0.0
        for block in rows.blocks:
            log_spread, serial = _combined(parameters[PARTS:], block.shares), Serial(parts, block.times, block.present)
            scaled = block.columns * np.exp(-log_spread)
            whitened = serial.whiten(scaled)
            products += _flat(whitened) @ _flat(whitened).T
            own += serial.log_determinant + 2 * log_spread.sum()
            self._blocks.append((serial, block.shares, scaled, whitened))
        self.solution = solve(products, np.zeros_like(products[1:, 1:]))
        self.deviance = own + self.solution.log_determinant + self.solution.objective

    def derivatives(self) -> tuple[Floats, Floats]:
        """Return the gradient, tr(V⁻¹V̇) − Σ aᵀV̇a over a = V⁻¹[ZL⁻ᵀ e], and the average information."""
        transform, count = self.solution.whitening.T, len(self.parameters)
        gradient, information, absorbed = (
            np.zeros(count),
            np.zeros((count, count)),
            np.zeros((count, len(transform) - 1)),
        )
        for serial, shares, scaled, whitened in self._blocks:
            whitened = _combined(transform, whitened)
            own, products = _slopes(serial, shares, _combined(transform, scaled), whitened)
            directions = _flat(serial.whiten(products))
            gradient += own
            information += directions @ directions.T
            absorbed += directions @ _flat(whitened)[:-1].T
        return gradient, information - absorbed @ absorbed.T


def _slopes(serial: Serial, shares: Floats, scaled: Floats, whitened: Floats) -> tuple[Floats, Floats]:
    """Return one block's part of the gradient, and each V̇a for the residuals' a."""
    solved, summed = serial.solve(whitened)
    parts, residual, fading = serial.parts, len(scaled) - 1, serial.fading
    variance = parts.noise**2

    # Level and slope.
    lines = serial.lines
    sums, own = by_subject(solved[:-2], lines), _flat(serial.whiten(lines))
    (level, both), (_, slope) = parts.root @ parts.root.T
    turned = parts.level * parts.slope * (1 - parts.correlation**2)
    changes = np.array([[2 * level, both, both, 0], [0, both, both, 2 * slope], [0, turned, turned, 0]])
    in_effects = changes @ (own @ own.T - _flat(sums) @ _flat(sums).T).ravel()
    moved = np.einsum("cks,krs->crs", changes.reshape(3, 2, 2) @ sums[:, residual], lines)

    # Drift and noise need the middle diagonals of T⁻¹.
    diagonal = serial.inverse_diagonal
    beside, rate = -serial.below * diagonal, fading * serial.gaps  # ∂φ / ∂ log memory
    shrinking = -2 * parts.drift**2 * fading * rate  # ∂Q likewise
    drift = recurrence(-fading, serial.innovations * summed)  # Ka
    excess = diagonal - np.einsum("crs,crs->rs", summed, summed)
    lagged = np.vdot(rate[1:], np.einsum("crs,crs->rs", summed[:, 1:], drift[:, :-1]))
    in_memory = np.vdot(excess, shrinking) + 2 * variance * np.vdot(rate, fading * diagonal - beside) - 2 * lagged
    in_noise = np.vdot(diagonal, 1 + fading**2) - 2 * np.vdot(beside, fading) - np.vdot(solved, solved)
    carried = recurrence(-fading, shifted(rate * summed[residual], backward=True)[None], backward=True)
    forward = shrinking * summed[residual] + rate * shifted(drift[residual]) + serial.innovations * carried

    in_spread = 2 * _flat(shares) @ (1 - np.einsum("crs,crs->rs", solved[:-2], scaled)).ravel()
    spread = serial.times(shares * solved[residual])
    spread += shares * scaled[residual]
    serially = [2 * np.vdot(excess, serial.innovations), in_memory, 2 * variance * in_noise]
    products = [
        moved,
        2 * drift[residual, None],
        recurrence(-fading, forward),
        2 * variance * solved[residual, None],
        spread,
    ]
    return np.concatenate([in_effects, serially, in_spread]), np.concatenate(products)


def maximise(rows: Rows, parameters: Floats, active: Flags, trusted: float, progress: Progress) -> Floats:
    """Return the most probable θ. A step that gains at most `trusted` for each parameter is the last.

    log s is a random walk from node to node. The size of its steps is estimated too, so that a spread which is in
    truth constant comes out nearly so.
    """
    count = len(parameters)
    centres, free = np.r_[CENTRES, np.zeros(count - PARTS)], np.r_[active, np.ones(count - PARTS, dtype=bool)]
    walk = np.diff(np.eye(count)[PARTS:], axis=0)
    weak = np.diag(np.r_[_PRIOR_SDS**-2, np.full(count - PARTS, 1e-4)])
    gaps = np.concatenate([np.diff(block.times, axis=0)[block.present[1:]] for block in rows.blocks])
    lowest = _LOWEST.copy()
    if gaps.any():  # A drift that fades between one visit and the next is noise, and should be called so.
        lowest[4] = max(lowest[4], np.log(np.median(gaps[gaps > 0]) / 1.5))

    def bounded(values: Floats) -> Floats:
        parts, spread = np.minimum(np.maximum(values[:PARTS], lowest), _HIGHEST), values[PARTS:]
        parts[5] = max(parts[5], parts[[0, 1, 3]].max() - _NOISE_RANGE)
        return np.concatenate([parts, np.maximum(spread, spread.max() - _SPREAD_RANGE)])

    current = _Likelihood(rows, bounded(parameters), active)
    for number in range(_MAX_STEPS):
        progress(number / (number + 5))
        gradient, information = current.derivatives()
        gradient, information = gradient * free, information * free * free[:, None]
        here = current.parameters
        precision = weak + walk.T @ walk / _step_variance(walk, here, gradient, information + 2 * weak)
        gradient = gradient + 2 * precision @ (here - centres) * free
        moving = free & (np.abs(bounded(here - 1e-6 * np.sign(gradient)) - here) > 1e-7)
        step = np.zeros(count)
        curvature = (information + 2 * precision)[moving][:, moving]
        step[moving] = descent_step(curvature, gradient[moving])
        if (gain := -gradient @ step / 2) <= max(trusted * free.sum(), _SETTLED):
            if np.abs(step).max() > _TRUSTED_STEP:  # This much damping bounds the step, and spares what is well known.
                damping = gain / (2 * _TRUSTED_STEP**2) * np.eye(len(curvature))
                step[moving] = descent_step(curvature + damping, gradient[moving])
            return bounded(here + step)
        step *= _LONGEST_STEP / max(np.abs(step).max(), _LONGEST_STEP)

        def score(one: _Likelihood, precision: Floats = precision) -> float:
            return float(one.deviance + (one.parameters - centres) @ precision @ (one.parameters - centres))

        while score(trial := _Likelihood(rows, bounded(here + step), active)) > score(current):
            step, gain = step / 2, gain / 2
            if gain <= _SETTLED / 10:
                return here
        current = trial
    return current.parameters


def _step_variance(walk: Floats, parameters: Floats, gradient: Floats, information: Floats) -> float:
    """Return the variance of the walk's steps that the quadratic approximation to the likelihood makes likeliest."""
    if not len(walk):
        return 1.0
    # Given the other parameters, log s is measured with this precision; its common level is free.
    own, to_steps = information[PARTS:, PARTS:] / 2, walk[:, PARTS:]
    inverse = np.linalg.inv(own)
    sizes, axes = eigen(to_steps @ inverse @ to_steps.T)
    steps = to_steps @ (parameters[PARTS:] - inverse @ gradient[PARTS:] / 2) @ axes
    grid = _STEP_VARIANCES
    totals = sizes + grid[:, None]
    log_weights = np.log(grid) / 2 - (np.log(totals) + steps**2 / totals).sum(axis=1) / 2
    weights = np.exp(log_weights - log_weights.max())
    return float(np.exp(weights @ np.log(grid) / weights.sum()))
