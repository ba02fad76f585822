"""Estimates and intervals of linear functions of the coefficients, which is what every answer is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from tvcm_engine.answering.state import Profile, State
from tvcm_engine.numerics import BATCH_VALUES, Floats, Indices, batches, row_products


@dataclass(frozen=True)
class Linear:
    """The values offset + matrix @ α[columns]."""

    state: State
    matrix: Floats
    columns: Indices
    offset: Floats | float = 0.0

    @classmethod
    def of(cls, state: State, profile: Profile, tables: list[Floats], *, with_offset: bool = True) -> "Linear":
        """Evaluate a profile on tables of basis values. A derivative or a difference has no offset."""
        multipliers = np.atleast_2d(profile.multipliers)
        used = np.flatnonzero(multipliers.any(axis=0)).tolist() or [0]
        matrix = np.hstack([tables[term] * multipliers[:, term, None] for term in used])
        columns = np.concatenate([np.arange(state.blocks[term].start, state.blocks[term].stop) for term in used])
        return cls(state, matrix, columns, profile.offset if with_offset else 0.0)

    @cached_property
    def estimate(self) -> Floats:
        return self.offset + self.matrix @ self.state.coefficients[self.columns]

    @cached_property
    def _scaled(self) -> tuple[float, Floats, Floats]:
        """The matrix brought to unit size, lest its squares overflow, and its product with the covariance."""
        size = float(np.abs(self.matrix).max()) or 1.0
        matrix = self.matrix / size
        return size, matrix, matrix @ self.state.covariance.take(self.columns, axis=0).take(self.columns, axis=1)

    @cached_property
    def se(self) -> Floats:
        size, matrix, product = self._scaled
        return size * np.sqrt(np.maximum(row_products(matrix, product), 0.0))

    def neighbour_correlations(self) -> Floats:
        """Return the correlation of each value with the next, passing over values that have no variance."""
        size, matrix, product = self._scaled
        varying = self.se > 1e-9 * self.se.max()
        sizes = self.se[varying] / size
        return row_products(matrix[varying][1:], product[varying][:-1]) / (sizes[1:] * sizes[:-1])

    def draws(self, rows: slice = slice(None)) -> Floats:
        """Return (values, draws)."""
        assert self.state.draws is not None
        offset = np.broadcast_to(self.offset, len(self.matrix))[rows, None]
        padded = np.zeros((len(offset), len(self.state.coefficients)))
        padded[:, self.columns] = self.matrix[rows]
        values: Floats = padded @ self.state.draws.T
        values += offset
        return values

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return pointwise limits: by t, or quantiles of the draws widened as t widens the normal."""
        tail = (1 - level) / 2
        critical = t_quantile(self.state, level)
        if self.state.draws is None:
            return self.estimate - critical * self.se, self.estimate + critical * self.se
        count = len(self.state.draws)
        positions = np.array([tail, 1 - tail]) * (count - 1)
        below = positions.astype(np.intp)
        limits = np.empty((len(self.matrix), 2))
        for rows in batches(len(limits), 4 * BATCH_VALUES // count):
            ordered = self.draws(rows)
            ordered.sort()
            limits[rows] = ordered[:, below] + (positions - below) * (ordered[:, below + 1] - ordered[:, below])
        if self.state.summary.intervals.degrees_of_freedom is not None:
            limits += (limits - self.estimate[:, None]) * (critical / ndtri(1 - tail) - 1)
        return limits[:, 0], limits[:, 1]


def t_quantile(state: State, level: float) -> float:
    """Return the multiple of the standard error that gives a pointwise interval."""
    return float(stdtrit(state.freedom, (1 + level) / 2))
