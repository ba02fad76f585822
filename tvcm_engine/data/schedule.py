"""Who was measured when."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from tvcm_engine.numerics.arrays import Flags, Floats, Indices, checkpoint, factorize, run_starts
from tvcm_engine.numerics.bands import Band
from tvcm_engine.schema import limits

_PADDING = 400  # rows of zeros, which cost about what one more batch does
_GRID = 4096  # steps of the time range


@dataclass(frozen=True, repr=False, eq=False)
class Schedule:
    """Each subject's rows lie together."""

    subject: Indices  # (N,), ascending
    starts: Indices  # (n + 1,): each subject's first row
    time: Floats  # (N,), in the user's unit
    first_time: float
    duration: float
    distinct_times: Floats  # (T,), on [0, 1]
    time_index: Indices | None  # (N,) into `distinct_times`, if they are few enough to tabulate
    cluster_starts: Indices | None = None  # (clusters + 1,): each cluster's first subject
    unwound: "Schedule | None" = None  # where these times are places within a cycle: the times as they passed
    cycles: float = 1.0  # which those times span
    bands: dict[Hashable, Band] = field(default_factory=dict, init=False)  # the rows' values of the last splines used

    @classmethod
    def of(cls, subject: Indices, cluster_starts: Indices | None, time: Floats, first: float, duration: float) -> Self:
        """Find the distinct times, and index the rows by them unless nearly every row has its own."""
        starts, sample = run_starts(subject), time[:: max(len(time) // 2048, 1)]
        if len(time) > limits.MAX_TABULATED_TIMES and len(np.unique(sample)) > 0.95 * len(sample):
            distinct, index = np.unique(time), None
        else:
            distinct, index = factorize(time)
        index = index if len(distinct) <= limits.MAX_TABULATED_TIMES else None
        return cls(subject, starts, time, first, duration, (distinct - first) / duration, index, cluster_starts)

    def wound(self, phases: Floats, cycles: float) -> "Schedule":
        """Return the schedule as cyclic bases see it, given each row's place within the cycle."""
        return replace(self.of(self.subject, self.cluster_starts, phases, 0.0, 1.0), unwound=self, cycles=cycles)

    def take(self, rows: Indices) -> "Schedule":
        """Return some rows, which must keep each subject's together."""
        subject = np.cumsum(np.diff(self.subject[rows], prepend=-1) > 0) - 1
        return replace(
            self,
            subject=subject,
            starts=run_starts(subject),
            time=self.time[rows],
            time_index=None if self.time_index is None else self.time_index[rows],
            cluster_starts=None,
            unwound=self.unwound and self.unwound.take(rows),
        )

    @cached_property
    def rounded(self) -> "Schedule":
        """The schedule with its times tabulated, if need be by rounding them to a grid far finer than any basis."""
        if self.time_index is not None:
            return self
        index = np.rint(self.unit_times() * _GRID).astype(np.intp)
        return replace(self, distinct_times=np.linspace(0, 1, _GRID + 1), time_index=index)

    @property
    def elapsed(self) -> "Schedule":
        """The schedule as a subject lived it."""
        return self.unwound or self

    @property
    def unit_starts(self) -> Indices:
        """The first row of each independent unit, which is a cluster or else a subject; and the number of rows."""
        return self.starts if self.cluster_starts is None else self.starts[self.cluster_starts]

    @property
    def units(self) -> int:
        return len(self.unit_starts) - 1

    @property
    def unit_name(self) -> str:
        return "subject" if self.cluster_starts is None else "cluster"

    @property
    def rows(self) -> int:
        return len(self.time)

    @property
    def subjects(self) -> int:
        return len(self.starts) - 1

    def unit_times(self, rows: slice | Indices = slice(None)) -> Floats:
        return (self.time[rows] - self.first_time) / self.duration

    def padded_rows(self, subjects: Indices, longest: int) -> Iterator[tuple[Indices, Indices, Flags]]:
        """Yield batches of subjects of like size, with their (subjects, rows) row numbers and which are no padding."""
        starts = self.starts
        counts = starts[subjects + 1] - starts[subjects]
        by_size = np.argsort(counts, kind="stable")
        subjects, counts = subjects[by_size], counts[by_size]
        position = 0
        while position < len(subjects):
            checkpoint()
            own = counts[position : position + longest // counts[position]]
            if len(own) and own[0] < own[-1]:
                padded = own * np.arange(1, len(own) + 1)
                own = own[
                    : np.argmin(np.append((padded <= longest) & (padded <= own.cumsum() * 1.15 + _PADDING), False))
                ]
            stop = position + max(len(own), 1)
            steps = np.arange(counts[stop - 1])[:, None]
            order: Literal["C", "F"] = "C" if stop - position > len(steps) else "F"  # NumPy's inner loops stay long.
            present = np.less(steps, counts[position:stop], order=order)
            rows = np.multiply(steps, present, order=order)
            rows += starts[subjects[position:stop]]
            yield subjects[position:stop], rows.T, present.T
            position = stop

    @property
    def rounded_index(self) -> Indices:
        """Each row's position among the `rounded` times."""
        assert self.rounded.time_index is not None
        return self.rounded.time_index

    @cached_property
    def _rows_so_far(self) -> Indices:
        return np.bincount(self.rounded_index).cumsum()

    def quantiles(self, count: int) -> Floats:
        """Return up to `count` observed unit times, ends included, with equally many rows between them."""
        if self.time_index is None:
            places = np.linspace(0, len(self.distinct_times) - 1, count).astype(np.intp)
        else:
            places = np.searchsorted(self._rows_so_far, np.linspace(1, self.rows, count))
        times: Floats = np.unique(self.distinct_times[places])
        return times
