"""Estimates and intervals of linear functions of the coefficients, which is what every answer is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri, stdtrit

from tvcm_engine.answering.state import Profile, State
from tvcm_engine.numerics import BATCH_VALUES, Flags, Floats, Indices, batches, row_products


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
        used = np.nonzero(multipliers.any(axis=0))[0].tolist() or [0]
        matrix = np.concatenate([tables[term] * multipliers[:, term, None] for term in used], axis=1)
        columns = np.concatenate([np.arange(state.blocks[term].start, state.blocks[term].stop) for term in used])
        return cls(state, matrix, columns, profile.offset if with_offset else 0.0)

    @cached_property
    def estimate(self) -> Floats:
        return np.asarray(self.offset + self.matrix @ self.state.coefficients[self.columns])

    @cached_property
    def se(self) -> Floats:
        size, matrix, product = self._times(self.state.covariance)
        return size * np.sqrt(np.maximum(row_products(matrix, product), 0.0))

    def spread(self, covariance: Floats, rows: Flags) -> tuple[Floats, Floats]:
        """Return some values' standard deviations under a covariance, and the correlation of each with the next."""
        size, matrix, product = self._times(covariance)
        matrix, product = matrix[rows], product[rows]
        sizes = np.sqrt(np.maximum(row_products(matrix, product), 1e-100))
        return size * sizes, row_products(matrix[1:], product[:-1]) / (sizes[1:] * sizes[:-1])

    def _times(self, covariance: Floats) -> tuple[float, Floats, Floats]:
        """Bring the matrix to unit size, lest its squares overflow, and multiply it by a covariance."""
        size = float(np.abs(self.matrix).max()) or 1.0
        matrix = self.matrix / size
        return size, matrix, matrix @ covariance.take(self.columns, axis=0).take(self.columns, axis=1)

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
