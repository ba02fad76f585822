"""Stretches of time in which a level is unseen, or a covariate does not vary, so that nothing bears on its effect."""

from collections.abc import Iterator
from itertools import groupby, pairwise
from operator import sub

import numpy as np

from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Coding, Unsupported
from tvcm_engine.numerics.arrays import Flags, Floats, Indices
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Covariate

_BINS, _SCREENED_ROWS = 200, 5000
_NEAR = 0.075  # of the time range. A curve is held by rows this near, as when arms are seen on different days.
_EXPECTED_ROWS = 8  # so many that none at all is no chance


def unsupported_stretches(
    coding: Coding, options: list[Covariate], schedule: Schedule, covariates: Floats
) -> list[Unsupported]:
    """Look at each level of a categorical covariate, and at the values on which a numeric one may rest."""
    found: list[Unsupported] = []
    some = slice(None, None, schedule.rows // _SCREENED_ROWS + 1)
    ends = [schedule.time.argmin(), schedule.time.argmax()]
    screened = _bins(schedule.unit_times(some))
    for position in (position for position, one in enumerate(options) if one.varying):
        start = options[position].zero_until
        for seen, direction, terms in _groups(coding, position, covariates, ends):
            seen_or_known = seen if start is None else seen | (schedule.time <= start)
            if not _gaps(screened[seen_or_known[some]]):
                continue  # Further rows would only close gaps.
            terms = terms + [
                place for place, term in enumerate(coding.terms) if {one for one, _ in term.factors} & set(terms)
            ]
            direction = direction / np.sqrt(np.mean((direction @ covariates)[seen] ** 2))
            stretches = _unseen(schedule.unit_times(), seen_or_known)
            found += [Unsupported(position, terms, last, following, direction) for last, following in stretches]
    return found


def _bins(times: Floats) -> Indices:
    return np.rint(times * _BINS).astype(np.intp)


def _gaps(bins: Indices) -> list[tuple[float, float]]:
    """Return each pair of neighbours among the bins that have rows, if any gap is wide."""
    own = np.bincount(bins).nonzero()[0].tolist()
    widest = max(map(sub, [*own, _BINS], [0, *own]))
    return list(pairwise([-np.inf, *own, np.inf])) if widest > _NEAR * _BINS else []


def _unseen(times: Floats, seen: Flags) -> Iterator[tuple[float, float]]:
    """Yield the times seen on either side of each stretch in which such rows would be expected."""
    counts = np.bincount(bins := _bins(times), minlength=_BINS + 1)
    for before, after in _gaps(bins[seen]):
        far = (np.arange(_BINS + 1) > before + _NEAR * _BINS) & (np.arange(_BINS + 1) < after - _NEAR * _BINS)
        if far.any() and counts[far].sum() * seen.mean() >= _EXPECTED_ROWS:
            last = times.max(where=seen & (bins <= before), initial=-np.inf)
            yield float(last), float(times.min(where=seen & (bins >= after), initial=np.inf))


def _groups(
    coding: Coding, position: int, covariates: Floats, ends: list[np.intp]
) -> Iterator[tuple[Flags, Floats, list[int]]]:
    """Yield rows that may be absent, a combination of terms that is zero in all others, and the curves it moves.

    `ends` are the earliest row and the latest.
    """
    terms = coding.terms_of(position)
    units = np.eye(len(coding.terms))
    if len(terms) == 1:
        values, term = covariates[terms[0]], coding.terms[terms[0]]
        for value in {values.min(), values.max(), *values[ends]}:
            at_zero = abs(value * term.unit + term.origin) < 1e-9 * term.unit
            if len(values) - np.count_nonzero(moving := values != value) >= _EXPECTED_ROWS:
                yield moving, units[terms[0]] - value * units[0], terms if at_zero else [0, *terms]
        return
    levels = covariates[terms] > 0
    indicators = np.array([coding.terms[one].origin * units[0] + coding.terms[one].unit * units[one] for one in terms])
    yield from zip(levels, indicators, ([term] for term in terms), strict=True)
    yield np.logical_not(levels.any(axis=0)), units[0] - indicators.sum(axis=0), [0, *terms]


def unsupported_notices(coding: Coding, stretches: list[Unsupported]) -> list[Notice]:
    """Give one warning for each covariate."""
    notices = []
    for position, own in groupby(stretches, lambda one: one.covariate):
        variable = coding.covariates[position]
        spans = dict.fromkeys("from {:.6g} to {:.6g}".format(*one.user_times(coding)) for one in own)
        cause = f"A level of {variable.column!r} is unseen" if variable.levels else f"{variable.column!r} does not vary"
        message = f"{cause} at times {' and '.join(spans)}. No data bear on its effect there, which is a guess."
        notices.append(Notice(code="unsupported_times", message=message))
    return notices
