"""Signs that the data are not what the model takes them for."""

from collections.abc import Iterable

import numpy as np

from tvcm_engine.data.columns import Column
from tvcm_engine.data.schedule import Schedule
from tvcm_engine.numerics.arrays import Floats, Indices, factorize
from tvcm_engine.schema import limits
from tvcm_engine.schema.errors import Notice, listed_rows
from tvcm_engine.schema.specification import Covariate

_FEW_ROWS = 0.05  # More than this share is a second population, and no slip.
_FAR = 4.0  # times as far from the median as any other value
# A gap of this many of the tail's usual spacings, on a logarithmic scale, comes by chance once in a thousand columns.
_UNUSUAL_SPACING, _TAIL = 8.0, 20
_REPEATED_ROWS, _REPEATING_SUBJECTS = 0.1, 0.2  # Repeated visits in cohorts come to a few percent of the rows.
_MOST_CODES = 9


def outlying_value(column: Column, values: Floats) -> list[Notice]:
    """Warn of a few values that lie absurdly far out, even for a column with a long tail."""
    mean = values.mean()
    near = max(values.max() - mean, mean - values.min()) / _FAR
    if np.count_nonzero((values < mean - near) | (values > mean + near)) > max(3, 2 * _FEW_ROWS * len(values)):
        return []  # the usual case, which needs no sorting
    distances = np.abs(values - np.median(values))
    sizes, counts = (one[::-1] for one in np.unique(distances[distances > 1e-9 * distances.max()], return_counts=True))
    gaps = -np.diff(np.log(sizes))
    spacings = gaps * np.arange(1, len(sizes))  # In a tail that falls as a power, these are alike (Hill 1975).
    few = np.cumsum(counts[:-1]) <= min(max(3, _FEW_ROWS * len(values)), len(values) / 5)
    for last in np.flatnonzero(few & (gaps > np.log(_FAR)))[::-1]:
        tail = spacings[last + 1 : last + 1 + _TAIL]
        if spacings[last] * len(tail) >= _UNUSUAL_SPACING * tail.sum() or gaps[last] > 2.5 * np.log(_FAR):
            rows = listed_rows(np.unique(column.row_numbers[distances >= sizes[last]]).tolist())
            message = (
                f"Column {column.name!r} lies absurdly far from its other values in {rows}, which can decide the "
                "whole fit. If that is a code for a missing value, or a slip, empty or correct those cells."
            )
            return [Notice(code="outlying_value", message=message)]
    return []


def repeated_times(schedule: Schedule, others: Iterable[Column]) -> list[Notice]:
    """Warn when many subjects have several rows at one time. `others` are read only then."""
    same = schedule.subject[1:] == schedule.subject[:-1]
    in_order = not (same & (schedule.time[1:] < schedule.time[:-1])).any()
    if in_order and np.count_nonzero(same & (schedule.time[1:] == schedule.time[:-1])) < _REPEATED_ROWS * schedule.rows:
        return []  # the usual case, which needs no sorting
    _, visits = factorize(schedule.time) if schedule.time_index is None else (None, schedule.time_index)
    keys = schedule.subject * len(schedule.distinct_times) + visits
    repeats = _repeats(keys)
    subjects = len(np.unique(repeats // len(schedule.distinct_times)))
    if len(repeats) < _REPEATED_ROWS * schedule.rows or subjects < max(_REPEATING_SUBJECTS * schedule.subjects, 2):
        return []
    apart = []
    for column in others:
        levels, codes = np.unique(column.values, return_inverse=True)
        few_levels = len(levels) <= min(limits.MAX_LEVELS, schedule.rows / 5)
        if few_levels and len(_repeats(keys * len(levels) + codes)) <= _REPEATED_ROWS * len(repeats):
            apart.append((len(levels), column.name))
    cure = "Check for ids that are reused across arms or sites, a file appended twice, or several tests in one column."
    if apart:
        cure = (
            f"Column {min(apart)[1]!r} tells those rows apart. If it marks different people, make it part of "
            "`subject`; if different tests, filter on it."
        )
    message = f"{subjects:,} of {schedule.subjects:,} subjects have several rows at one time. {cure}"
    return [Notice(code="repeated_times", message=message)]


def _repeats(keys: Indices) -> Indices:
    ordered = np.sort(keys)
    repeats: Indices = ordered[1:][ordered[1:] == ordered[:-1]]
    return repeats


def codes_as_numbers(column: Column, options: Covariate, changes: bool | None) -> list[Notice]:
    """Warn of a slope on what looks like the codes of groups. Two codes give the same fit either way."""
    if column.categorical or options.transform or options.center or options.reference is not None:
        return []
    values = column.numbers()
    if options.categorical is not None or not 2 <= (span := np.ptp(values)) < _MOST_CODES:
        return []
    if (values != np.rint(values)).any() or len(factorize(values)[0]) != span + 1 or changes:
        return []
    message = (
        f"Column {column.name!r} has {span + 1:.0f} consecutive whole values, and is fitted as a slope: each step up "
        "has the same effect. If they are codes for groups, set its `categorical` to true; if not, to false."
    )
    return [Notice(code="codes_as_numbers", message=message)]
