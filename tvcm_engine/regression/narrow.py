"""Every term's basis at every row, as one narrow band and a small table for each term."""

from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from tvcm_engine.data.schedule import Schedule
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, batches, slices
from tvcm_engine.numerics.bands import Band
from tvcm_engine.numerics.linalg import block_diagonal
from tvcm_engine.terms.basis import Basis, Functions
from tvcm_engine.terms.splines import BSplines


class Banded(NamedTuple):
    """A term's basis at the rows is band @ its table."""

    band: Band
    tables: list[Floats]
    name: Hashable = None  # which tells the bands of one schedule apart

    def take(self, rows: slice) -> "Banded":
        return self._replace(band=self.band.take(rows))

    @property
    def width(self) -> int:
        return len(self.tables[0])

    def expanded(self, columns: Floats, covariates: Floats) -> Floats:
        """Turn (width + 1, rows, subjects) columns of [B y] into those of [Z y], given each subject's covariates."""
        blocks, flat = slices(table.shape[1] for table in self.tables), columns.reshape(len(columns), -1)
        whole = np.empty((blocks[-1].stop + 1, *columns.shape[1:]))
        np.matmul(np.hstack(self.tables).T, flat[:-1], out=whole.reshape(len(whole), -1)[:-1])
        for block, covariate in zip(blocks, covariates, strict=True):
            whole[block] *= covariate
        whole[-1] = columns[-1]
        return whole

    def products(self, covariates: Sequence[Floats], response: Floats, weights: Floats) -> Floats:
        """Return [Z y]ᵀW[Z y]. Rows whose bands begin in one column share their few functions, and so one product."""
        few, size = self.band.few, len(covariates) * self.band.few + 1
        sums = np.zeros((self.width - few + 1, size, size))
        for rows in batches(len(weights), max(2 * BATCH_VALUES // size, 4096)):
            order, groups = self.band.take(rows).by_first()
            order += rows.start
            values, roots, columns = self.band.take(order).values, np.sqrt(weights[order]), np.empty((size, len(order)))
            for place, covariate in zip(range(0, size, few), covariates, strict=False):
                np.multiply(
                    1.0 if values is None else values, covariate[order] * roots, out=columns[place : place + few]
                )
            columns[-1] = response[order] * roots
            for first, group in groups:
                sums[first] += columns[:, group] @ columns[:, group].T
        tables = (block_diagonal([*(one[first : first + few] for one in self.tables), np.eye(1)]) for first in count())
        return np.asarray(sum(table.T @ own @ table for own, table in zip(sums, tables, strict=False)))

    @classmethod
    def by_time(cls, index: Indices, bases: Sequence[Functions], values: Callable[[Functions], Floats]) -> "Banded":
        """Give each time a column, from the rows' positions among the times and each basis's values there."""
        tables = {basis: np.ascontiguousarray(values(basis)) for basis in set(bases)}
        return cls(Band(index), [tables[basis] for basis in bases])

    @classmethod
    def by_spline(cls, schedule: Schedule, bases: Sequence[Functions]) -> "Banded | None":
        """Give each B-spline a column, if all the bases are made of the same ones."""
        if not isinstance(splines := bases[0], BSplines):
            return None
        found = (basis.on_splines(splines) for basis in bases if isinstance(basis, Basis))
        if len(tables := [table for table in found if table is not None]) < len(bases):
            return None
        if (name := (splines.degree, splines.knots.tobytes())) not in schedule.bands:
            schedule.bands.clear()
            index = schedule.time_index
            band = splines.band(schedule.unit_times() if index is None else schedule.distinct_times)
            schedule.bands[name] = band if index is None else band.take(index)
        return cls(schedule.bands[name], tables, name)
