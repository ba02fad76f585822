"""Tall matrices in which each row has only a few neighbouring values that are not zero, as B-splines do."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tvcm_engine.numerics.arrays import Floats, Indices, slices

_DENSE = 4  # cells for each value, under which a dense matrix multiplies faster


class Band(NamedTuple):
    """Without `values`, each row is a single 1."""

    first: Indices  # (rows,): the column of each row's first value
    values: Floats | None = None  # (few, rows)

    @property
    def few(self) -> int:
        return 1 if self.values is None else len(self.values)

    def take(self, rows: slice | Indices) -> "Band":
        if self.values is None:
            return Band(self.first[rows])
        values = self.values[:, rows] if isinstance(rows, slice) else self.values.take(rows, axis=1)
        return Band(self.first[rows], values)

    def by_first(self) -> tuple[Indices, list[tuple[int, slice]]]:
        """Return the rows in the order of their first columns; and each such column with its part of that order."""
        order = np.argsort(self.first.astype(np.uint16), kind="stable")  # NumPy sorts 16 bits by radix.
        parts = enumerate(slices(np.bincount(self.first).tolist()))
        return order, [(first, part) for first, part in parts if part.stop > part.start]

    def beside(self, column: Floats, width: int) -> Floats:
        """Return the dense matrix, which is `width` wide, with one more column."""
        flat = np.zeros(len(column) * (width + 1))
        flat[width :: width + 1], places = column, np.arange(0, len(flat), width + 1) + self.first
        for place, values in enumerate([1.0] if self.values is None else self.values):
            flat[place:][places] = values
        return flat.reshape(len(column), -1)

    def times(self, vector: Floats) -> Floats:
        """Return the matrix times a vector."""
        if self.values is None:
            return vector[self.first]
        return np.asarray(sum(vector[place:][self.first] * values for place, values in enumerate(self.values)))

    def sums(self, weights: Floats, starts: Indices, width: int) -> Any:
        """Return the weighted sums of the rows from each start to the next, as a sparse or a dense matrix."""
        count = len(starts) - 1
        if self.values is None:
            sparse = csr_array((weights, self.first, starts), shape=(count, width))
            return sparse.toarray() if count * width < _DENSE * len(weights) else sparse
        sums, places = np.zeros(count * width), np.arange(0, count * width, width).repeat(np.diff(starts)) + self.first
        for place, values in enumerate(self.values):
            np.add.at(sums[place:], places, weights * values)
        return sums.reshape(count, width)
