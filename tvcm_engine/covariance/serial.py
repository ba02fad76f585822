"""V = UDUᵀ + K + wI, for a level and a slope U, a drift K and white noise, in time linear in the rows.

The drift is Markov: with B the matrix that takes from each row φ times the row before, BKBᵀ = Q is diagonal. So
T = B(K + wI)Bᵀ is tridiagonal, even where times repeat. U is then taken out through a 2 × 2 matrix for each subject.
Subjects of like size come as one block, in arrays of (…, rows, subjects), so that each step serves them all at once.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tvcm_engine.numerics.arrays import Flags, Floats

_STEPPED_SUBJECTS, _STEPPED_VALUES = 8, 250  # From these on, stepping through the rows is quicker than LAPACK.
_IDENTITY = np.eye(2)[..., None]


class Parts(NamedTuple):
    """Standard deviations, but for the `correlation` of level and slope and the drift's `memory`."""

    level: float
    slope: float
    correlation: float
    drift: float
    memory: float
    noise: float

    @property
    def root(self) -> Floats:
        """L, with D = LLᵀ."""
        along, across = self.correlation, math.sqrt(1 - self.correlation**2)
        return np.array([[self.level, 0.0], [self.slope * along, self.slope * across]])


def lines(times: Floats) -> Floats:
    """Return Uᵀ: the constant, and the straight line of mean 0 and variance 1 on [0, 1]."""
    return np.stack([np.ones_like(times), math.sqrt(12) * (times - 0.5)])


def recurrence(factors: Floats, values: Floats, *, backward: bool = False) -> Floats:
    """Return x with xⱼ + factorsⱼ xⱼ₋₁ = valuesⱼ, or the solution of the transposed system. May overwrite `values`."""
    columns, rows, subjects = values.shape
    if subjects >= _STEPPED_SUBJECTS and columns * subjects >= min(_STEPPED_VALUES, 4000 // rows):
        carried, slabs = np.empty((columns, subjects)), list(values.swapaxes(0, 1))
        for row in range(rows - 1, 0, -1) if backward else range(1, rows):
            source, target = (slabs[row], slabs[row - 1]) if backward else (slabs[row - 1], slabs[row])
            target -= np.multiply(source, factors[row], out=carried)
        return values
    band = np.zeros((2, factors.size), order="F")  # The subjects lie end to end, and each one's first factor is 0.
    band[1, :-1] = factors.T.ravel()[1:]
    series = values.mT.reshape(columns, -1).T
    solved = lapack.dtbtrs(band, series, uplo="L", trans="T" if backward else "N", diag="U", overwrite_b=1)[0]
    return np.ascontiguousarray(solved.T.reshape(columns, subjects, rows).mT)


def _factors(diagonal: Floats, beside: Floats) -> tuple[Floats, Floats]:
    """Return P, and what lies below L's diagonal, for each subject's tridiagonal T = LPLᵀ. Overwrites `diagonal`."""
    if diagonal.shape[1] >= _STEPPED_VALUES:
        below = np.zeros(diagonal.shape)
        for row in range(1, len(diagonal)):
            diagonal[row] -= np.divide(beside[row], diagonal[row - 1], out=below[row]) * beside[row]
        pivots = diagonal
    else:
        flat = lapack.dpttrf(diagonal.T.ravel(), beside.T.ravel()[min(beside.size - 1, 1) :], 1, 1)
        pivots, below = (
            one.reshape(diagonal.shape[::-1]).T.copy() for one in (flat[0], np.append(0.0, flat[1])[: beside.size])
        )
    if not pivots.min() > 0:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return pivots, below


def shifted(values: Floats, *, backward: bool = False) -> Floats:
    """Return each row's value from the row before it, or after it, and zero where there is none."""
    moved = np.zeros(values.shape)
    moved[..., slice(-1) if backward else slice(1, None), :] = values[..., slice(1, None) if backward else slice(-1), :]
    return moved


def by_subject(columns: Floats, weights: Floats) -> Floats:
    """Return the (weights, columns, subjects) sums over each subject's rows."""
    sums: Floats = np.einsum("crs,krs->kcs", columns, weights)
    return sums


class Serial:
    """V for a block of subjects, each in order of time. Rows that are not `present` must hold zeros, and come last."""

    def __init__(self, parts: Parts, times: Floats, present: Flags) -> None:
        self.parts, self.present, self._times = parts, present.astype(np.float64), times
        self.gaps = np.zeros(times.shape)
        np.abs(times[1:] - times[:-1], out=self.gaps[1:])
        self.gaps *= 1 / parts.memory
        self.fading = np.exp(-self.gaps) * self.present  # φ
        self.fading[0] = 0.0
        noise, drift = parts.noise**2, parts.drift**2
        self.pivots, self.below = _factors(self.fading**2 * (noise - drift) + (noise + drift), -noise * self.fading)
        self.scales = 1 / np.sqrt(self.pivots)

        along, across = math.sqrt(12) * parts.root[1]
        self._shapes = np.empty((2, *times.shape))  # UL
        np.multiply(times - 0.5, self.present, out=self._shapes[1])
        np.add(along * self._shapes[1], parts.level * self.present, out=self._shapes[0])
        self._shapes[1] *= across
        self.effects = self._whiten_series(self._shapes)
        self._inner = by_subject(self.effects, self.effects) + _IDENTITY  # M = I + LᵀUᵀ(K + wI)⁻¹UL
        (a, b), (_, c) = self._inner
        self._determinants = np.maximum(a * c - b * b, 1.0)

    @property
    def lines(self) -> Floats:
        """Uᵀ."""
        return lines(self._times) * self.present

    @cached_property
    def innovations(self) -> Floats:
        """Q."""
        return self.parts.drift**2 * (1 - self.fading**2)

    @property
    def log_determinant(self) -> float:
        return float(np.vdot(np.log(self.pivots), self.present) + np.log(self._determinants).sum())

    @property
    def inverse_diagonal(self) -> Floats:
        """The diagonal of T⁻¹."""
        return np.asarray(recurrence(-(self.below**2), (self.present / self.pivots)[None], backward=True)[0])

    @property
    def orthogonal_effects(self) -> Floats:
        """Two columns F with (I + EEᵀ)⁻¹ = I − FFᵀ, for the whitened effects E."""
        (a, b), effects = self._inner[0], self.effects.copy()
        effects[1] -= b / a * effects[0]
        effects *= np.sqrt([1 / a, a / self._determinants])[:, None]
        return effects

    def whiten(self, columns: Floats) -> Floats:
        """Return Wx, with WᵀW = V⁻¹."""
        return self._without_effects(self._whiten_series(columns))

    def solve(self, whitened: Floats) -> tuple[Floats, Floats]:
        """From Wx, return a = V⁻¹x and B⁻ᵀa. Two more columns g are added, with V⁻¹ = (K + wI)⁻¹ − Σ ggᵀ."""
        both = np.concatenate([whitened, self.orthogonal_effects])
        self._without_effects(both[:-2])
        return self.series_transposed(both)

    def inverse_times(self, columns: Floats) -> Floats:
        """Return V⁻¹x."""
        whitened, effects = self._whiten_series(columns), self.orthogonal_effects
        whitened -= np.einsum("kcs,krs->crs", by_subject(whitened, effects), effects)
        return self.series_transposed(whitened)[0]

    def series_transposed(self, columns: Floats) -> tuple[Floats, Floats]:
        """Apply the transpose of what whitens K + wI. Return the result a, and B⁻ᵀa."""
        summed = recurrence(self.below, columns * self.scales, backward=True)
        solved = np.empty(summed.shape)
        np.multiply(summed[:, 1:], self.fading[1:], out=solved[:, :-1])
        solved[:, -1] = 0.0
        return np.subtract(summed, solved, out=solved), summed

    def drift_times(self, columns: Floats) -> Floats:
        """Return Kx."""
        return recurrence(-self.fading, self.innovations * recurrence(-self.fading, columns.copy(), backward=True))

    def times(self, columns: Floats) -> Floats:
        """Return Vx."""
        product = self.drift_times(columns)
        product += self.parts.noise**2 * columns
        product += np.einsum("kcs,krs->crs", by_subject(columns, self._shapes), self._shapes)
        return product

    def _whiten_series(self, columns: Floats) -> Floats:
        differences = np.empty(columns.shape)
        np.multiply(columns[:, :-1], self.fading[1:], out=differences[:, 1:])
        differences[:, 0] = 0.0
        whitened = recurrence(self.below, np.subtract(columns, differences, out=differences))
        whitened *= self.scales
        return whitened

    def _without_effects(self, columns: Floats) -> Floats:
        """Apply (I + EEᵀ)^−½ = I − E(M + M^½)⁻¹Eᵀ in place, for the whitened effects E."""
        columns -= np.einsum("kcs,krs->crs", by_subject(columns, self.effects), self._gains)
        return columns

    @cached_property
    def _gains(self) -> Floats:
        """E(M + M^½)⁻¹."""
        size = np.sqrt(self._determinants)
        (a, b), (_, c) = self._inner + (self._inner + _IDENTITY * size) / np.sqrt(self._inner.trace() + 2 * size)
        first, second = self.effects / (a * c - b * b)
        return np.array([c * first - b * second, a * second - b * first])
