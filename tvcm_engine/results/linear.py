"""Estimates and intervals of linear functions of the coefficients, which is what every answer is."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import PPoly, make_interp_spline
from scipy.special import ndtri, stdtrit

from tvcm_engine.numerics.arrays import BATCH_VALUES, Flags, Floats, batches
from tvcm_engine.numerics.linalg import row_products
from tvcm_engine.results.combinations import Combination
from tvcm_engine.results.state import State

_one_quantile = lru_cache(maxsize=64)(stdtrit)  # every query of a fixed-kernel fit asks for the same one


class Linear:
    """The values offset + matrix @ γ, with their `estimate` and `se`. A stack of γ adds a first axis to each."""

    def __init__(self, state: State, matrix: Floats, combination: Combination, offset: Floats | float) -> None:
        self.state, self.matrix, self._combination, self._offset = state, matrix, combination, offset
        size = float(np.abs(matrix).max()) or 1.0
        # Squares are taken at unit size, lest they overflow.
        self._unit, self._scale = matrix / size, combination.scale * size
        self.estimate: Floats = offset + self._scale * (combination.mean @ self._unit.T)
        variances = row_products(self._unit @ combination.covariance, self._unit)
        self.se: Floats = self._scale * np.sqrt(np.maximum(variances, 0.0))

    @classmethod
    def of(cls, state: State, combination: Combination, tables: list[Floats], *, with_offset: bool = True) -> "Linear":
        """Evaluate curves on tables of basis values. A derivative or a difference has no offset."""
        used = [tables[term] for term in combination.terms]
        matrix = used[0] if len(used) == 1 else np.concatenate(used, axis=1)
        return cls(state, matrix, combination, combination.offset if with_offset else 0.0)

    @classmethod
    def of_rows(cls, state: State, matrix: Floats, offset: Floats | float) -> "Linear":
        """Evaluate offset + matrix @ α."""
        known = state.uncertainty
        whole = Combination(
            [],
            np.empty(0),
            np.arange(matrix.shape[1]),
            np.eye(matrix.shape[1]),
            1.0,
            known.coefficients,
            known.covariance,
            offset,
        )
        return cls(state, matrix, whole, offset)

    def spread(self, covariance: Floats, rows: Flags) -> tuple[Floats, Floats]:
        """Return some values' standard deviations under a covariance of α, and each one's correlation with the next."""
        mapping, columns, matrix = self._combination.mapping, self._combination.columns, self._unit[rows]
        product = matrix @ (mapping @ covariance[columns[:, None], columns] @ mapping.T)
        sizes = np.sqrt(np.maximum(row_products(matrix, product), 1e-100))
        return self._scale * sizes, row_products(matrix[1:], product[:-1]) / (sizes[1:] * sizes[:-1])

    def correlations(self, rows: Flags) -> Floats:
        """Return the correlations of some values' errors."""
        covariance = self._unit[rows] @ self._combination.covariance @ self._unit[rows].T
        sizes = np.sqrt(covariance.diagonal())
        return np.asarray(covariance / sizes / sizes[:, None])

    def weights(self, rows: slice = slice(None)) -> Floats:
        """Return the (values, columns) multipliers of the part of α that the combination uses."""
        weights: Floats = self._unit[rows] @ self._combination.mapping * np.asarray(self._scale)[..., None]
        return weights

    def draws(self, rows: slice = slice(None)) -> Floats:
        """Return (values, draws)."""
        assert self.state.uncertainty.draws is not None
        values: Floats = self.weights(rows) @ self.state.uncertainty.draws[:, self._combination.columns].T
        values += np.broadcast_to(self._offset, self.estimate.shape)[..., rows, None]
        return values

    def interval(self, level: float, critical: Floats) -> tuple[Floats, Floats]:
        """Return pointwise limits from the level's `t_quantile`, or quantiles of the draws widened as t widens z."""
        if self.state.uncertainty.draws is None:
            return self.within(critical)
        tail, count = (1 - level) / 2, len(self.state.uncertainty.draws)
        positions = np.array([tail, 1 - tail]) * (count - 1)
        below = positions.astype(np.intp)
        limits = np.empty((*self.estimate.shape, 2))
        for rows in batches(len(self.matrix), 4 * BATCH_VALUES // (count * self.estimate[..., 0].size)):
            ordered = self.draws(rows)
            ordered.sort()
            low, high = ordered[..., below], ordered[..., below + 1]
            limits[..., rows, :] = low + (positions - below) * (high - low)
        if self.state.summary.intervals.degrees_of_freedom is not None:
            limits += (limits - self.estimate[..., None]) * np.asarray(critical / ndtri(1 - tail) - 1)[..., None]
        return limits[..., 0], limits[..., 1]

    def within(self, multiple: Floats | float) -> tuple[Floats, Floats]:
        """Return the limits at a multiple of the standard error."""
        margin = multiple * self.se
        return self.estimate - margin, self.estimate + margin


def t_quantile(degrees_of_freedom: Floats | float, level: float) -> Floats:
    """Return the multiple of the standard error that gives a pointwise interval."""
    if isinstance(degrees_of_freedom, float):
        return np.asarray(_one_quantile(degrees_of_freedom, (1 + level) / 2))
    quantiles: Floats = np.exp(_log_quantiles(level)(1 / degrees_of_freedom))
    return quantiles


@lru_cache(maxsize=16)
def _log_quantiles(level: float) -> PPoly:
    """Return log t as a function of 1 / degrees, from one degree up.

    `stdtrit` searches for each value, to ten digits. This table keeps those digits, and is fifty times as fast.
    """
    inverses = np.linspace(1e-6, 1, 129) ** 2
    return PPoly.from_spline(make_interp_spline(inverses, np.log(stdtrit(1 / inverses, (1 + level) / 2)), k=5))
