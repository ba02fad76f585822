"""The times of a query, and which of them get an answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvcm_engine.numerics.arrays import Flags, Floats
from tvcm_engine.results.state import State
from tvcm_engine.schema import limits
from tvcm_engine.schema.errors import Notice, refusal
from tvcm_engine.schema.queries import GridQuery

# An end of the range that was printed and read back, or summed from steps, still counts as inside.
_SLACK = 1e-12
_ROUND = 1.15  # a period, in lengths of the range, that leaves no more unseen than lies between visits
_FARTHEST = 1e9  # in lengths of the range


@dataclass(frozen=True)
class Times:
    """Times in the user's unit and on the model's [0, 1]."""

    asked: Floats
    unit: Floats
    answered: Flags
    notices: list[Notice]

    @classmethod
    def of(cls, state: State, asked: Floats, extrapolate: bool) -> "Times":
        unit = state.coding.unit_time(asked)
        # A curve that has been seen all the way round is known at any time.
        reach = state.coding.cycle * limits.MAX_CYCLES if state.coding.period and state.coding.cycle < _ROUND else 0.0
        nearest = np.minimum(np.maximum(unit, -reach), 1.0 + reach)
        inside = np.abs(unit - nearest) <= _SLACK
        notices = []
        manner = "round their cycle" if state.coding.period else "as straight lines"
        if outside := len(unit) - np.count_nonzero(inside):
            count = f"{outside:,} of {len(unit):,} times lie outside the observed range"
            if not extrapolate:
                message = f"{count} and have no values. Set `extrapolate` to continue the curves {manner}."
                notices.append(Notice(code="outside_range", message=message))
            elif np.abs(unit).max() > _FARTHEST:
                message = "A time is too far outside the observed range to extrapolate to. Check its unit."
                raise refusal("outside_range", message, field="times")
            else:
                message = f"{count}, where the curves continue {manner} and no data support them."
                notices.append(Notice(code="extrapolated", message=message))
        if extrapolate:
            return cls(asked, np.where(inside, nearest, unit), np.ones_like(inside), notices)
        return cls(asked, nearest, inside, notices)

    @classmethod
    def of_grid(cls, state: State, query: GridQuery, default_points: int) -> "Times":
        if query.times is not None:
            return cls.of(state, np.array(query.times), query.extrapolate)
        start = state.coding.first_time if query.start is None else query.start
        stop = state.coding.last_time if query.stop is None else query.stop
        if start > stop:
            message = "`start` is after `stop`; where one is not given, it is that end of the fit's `time_range`."
            raise refusal("invalid_grid", message, field="start")
        return cls.of(state, _even_grid(start, stop, query.points or default_points), query.extrapolate)


def _even_grid(start: float, stop: float, points: int) -> Floats:
    """Return what `np.linspace` does, whose checks would take a tenth of a query's time."""
    if points == 1:
        return np.array([start])
    grid = np.arange(points, dtype=np.float64) * ((stop - start) / (points - 1)) + start
    grid[-1] = stop
    return grid


def listed(values: Floats, answered: Flags | bool) -> list[Any]:
    """Return values (…, times) as lists, with None where there is no answer or the number overflowed."""
    shown = np.isfinite(values) & answered
    cells = values if np.count_nonzero(shown) == shown.size else np.where(shown, values.astype(object), np.array(None))
    result: list[Any] = cells.tolist()
    return result


def blanked(values: Floats, answered: Flags) -> Floats:
    """Return values (…, times) with NaN where there is no answer."""
    return values if np.count_nonzero(answered) == len(answered) else np.where(answered, values, np.nan)
