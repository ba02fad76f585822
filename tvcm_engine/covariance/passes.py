"""The passes over all the rows under a learned covariance, a block of subjects at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from tvcm_engine.covariance.covariance import Whitened
from tvcm_engine.covariance.runs import inverse_in_runs
from tvcm_engine.covariance.sampling import blocks_in_time
from tvcm_engine.covariance.serial import Parts, Serial
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices
from tvcm_engine.regression.banded import BandedProducts
from tvcm_engine.regression.design import Design

_FEWEST_ROWS, _MOST_ROWS = 1000, 15_000  # of a block
_WHITENING_ARRAYS = 4  # which are alive at once


class _Block(NamedTuple):
    """A batch of subjects of like size."""

    subjects: Indices
    rows: Indices  # (rows, subjects), like the arrays below
    serial: Serial  # their V, but for s
    inverse_spread: Floats
    scales: Floats  # √w / s, and 0 for padding

    @property
    def log_determinant(self) -> float:
        return self.serial.log_determinant - 2 * float(np.vdot(np.log(self.inverse_spread), self.serial.present))

    def whitened(self, design: Design) -> Floats:
        """Return the whitened (p + 1, rows, subjects) columns.

        Covariates that are fixed within subjects pass through the whitening, so a narrow band is whitened once for all.
        """
        rows, shape, fixed = self.rows.ravel(), (-1, *self.rows.shape), design.subject_covariates
        if fixed is None or (narrow := design.narrow) is None or narrow.width >= design.size:
            columns = design.weighted_rows(rows, (self.inverse_spread * self.serial.present).ravel())
            return self.serial.whiten(columns.T.reshape(shape))
        columns = narrow.band.take(rows).beside(design.response[rows], narrow.width).T.reshape(shape)
        whitened = self.serial.whiten(np.multiply(columns, self.scales, order="C"))
        return narrow.expanded(whitened, fixed[:, self.subjects])


@dataclass(frozen=True, eq=False)
class Passes:
    """Does what the `Covariance` methods of the same names say."""

    parts: Parts
    spread: Callable[[Floats], Floats]  # s, at unit times

    def whiten(self, design: Design) -> Whitened:
        banded, products, log_determinant = BandedProducts.of(design, self), np.zeros((design.size + 1,) * 2), 0.0
        width = banded.row_values if banded else _WHITENING_ARRAYS * design.size
        for block in self._blocks(design, np.arange(design.schedule.subjects), width):
            log_determinant += block.log_determinant
            if banded:
                banded.add(block.subjects, block.rows.T.copy(), partial(inverse_in_runs, block.serial, block.scales))
            else:
                columns = block.whitened(design).reshape(len(products), -1)
                products += columns @ columns.T
        return Whitened(banded.total() if banded else products, log_determinant)

    def whitened_rows(self, design: Design, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        left = np.ones(design.schedule.subjects, dtype=bool)
        for batch, rows in banded.kept_rows(subjects) if (banded := BandedProducts.of(design, self)) else ():
            left[batch] = False
            yield batch, rows
        for block in self._blocks(design, subjects[left[subjects]], _WHITENING_ARRAYS * design.size):
            yield block.subjects, block.whitened(design).T

    def residual_scores(self, design: Design, coefficients: Floats) -> tuple[Floats, Floats]:
        residuals, solved = design.response - design.predict(coefficients), np.zeros(design.schedule.rows + 1)
        for _, rows, serial, _, scales in self._blocks(design, np.arange(design.schedule.subjects), 1):
            own = serial.inverse_times((residuals[rows] * scales)[None])[0] * scales
            solved[np.where(scales, rows, -1)] = own  # Padding repeats a row, so it goes to a spare place.
        return design.subject_sums(solved[:-1]), np.add.reduceat(solved[:-1] * residuals, design.schedule.starts[:-1])

    def _blocks(self, design: Design, subjects: Indices, width: int) -> Iterator[_Block]:
        """Yield blocks of a size that suits `width` working values a row."""
        schedule, most = design.schedule.elapsed, max(min(_MOST_ROWS, 8 * BATCH_VALUES // width), _FEWEST_ROWS)
        inverse_spread = 1 / self.spread(schedule.rounded.distinct_times)
        for batch, rows, times, present in blocks_in_time(design, subjects, most):
            serial, own = Serial(self.parts, times, present), inverse_spread[schedule.rounded_index[rows]]
            yield _Block(batch, rows, serial, own, own * np.sqrt(design.weights[rows]) * serial.present)
