"""Where the data are too thin for the intervals to mean what they say."""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Coding
from tvcm_engine.numerics.arrays import Flags, Floats, Indices
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification

# Below these counts the spread between subjects is itself so uncertain that robust intervals fall short.
FEW_SUBJECTS = 20
FEW_SUBJECTS_IN_GROUP = 8
_FEW_CLUSTERS, _FEW_CLUSTERS_IN_GROUP = 8, 4  # A cluster's mean is nearly normal, so fewer of them will do.
_UNSEEN_SHARE = 0.15  # of the time range, at either end: more than a missed last visit or two


@dataclass(frozen=True)
class Support:
    """The times between which the data bear on each term, and the warnings."""

    term_ranges: list[tuple[float, float]]
    notices: list[Notice]


def assess_support(
    specification: Specification, coding: Coding, schedule: Schedule, covariates: Floats, weights: Floats
) -> Support:
    """Look at the study as a whole, then at each level of its categorical and two-valued covariates."""
    time, starts = schedule.time, schedule.starts
    overall = _few_clusters(schedule) or _few_subjects(specification, weights, starts)
    notices = overall + ([] if coding.period else _outlying_time(schedule))
    ranges = [(coding.first_time, coding.last_time)] * len(coding.terms)
    for position, (variable, options) in enumerate(
        zip(coding.covariates, specification.covariate_options, strict=True)
    ):
        terms = coding.terms_of(position)
        groups = _groups(covariates[terms[0] : terms[-1] + 1])
        if groups is None:
            continue
        if not overall:
            notices += _thin_level(variable.column, groups, schedule)
        at_ends = all((groups & (time == end)).any(axis=1).all() for end in ranges[0])
        if at_ends or not options.varying or coding.period:
            continue
        firsts, lasts = np.array([(times.min(), times.max()) for times in map(time.compress, groups)]).T
        for term, first, last in zip(terms, firsts, lasts, strict=False):
            # A level that never overlaps the reference has no range at all, which one time stands for.
            ranges[term] = (float(max(first, firsts[-1])), float(max(min(last, lasts[-1]), first, firsts[-1])))
        known_until = coding.first_time if options.zero_until is None else time[time > options.zero_until].min()
        if max(firsts.max() - known_until, coding.last_time - lasts.min()) > _UNSEEN_SHARE * coding.duration:
            message = (
                f"A level of {variable.column!r} is seen in only part of the time range. Beyond a term's own "
                "`time_range` its curve is an extrapolation, whose intervals and tests cannot be trusted."
            )
            notices.append(Notice(code="partial_follow_up", message=message))
    for position, factors in enumerate(one.factors for one in coding.terms):
        if factors:
            firsts, lasts = zip(*(ranges[factor] for factor, _ in factors), strict=True)
            ranges[position] = (max(firsts), max(*firsts, min(lasts)))
    for pair in () if any(one.code == "few_subjects" for one in notices) else specification.interacting:
        first, second = (_groups(covariates[coding.terms_of(position)]) for position in pair)
        if first is not None and second is not None:
            name = ":".join(coding.covariates[position].column for position in pair)
            notices += _thin_level(name, (first[:, None] & second).reshape(-1, len(time)), schedule)
    return Support(ranges, notices)


def _thin_level(name: str, groups: Flags, schedule: Schedule) -> list[Notice]:
    for unit, starts, few in (
        ("subjects", schedule.starts, FEW_SUBJECTS_IN_GROUP),
        ("clusters", schedule.unit_starts, _FEW_CLUSTERS_IN_GROUP),
    ):
        if groups.take(starts[:-1], axis=1).sum(axis=1).min() >= few:
            continue  # The first rows alone show enough.
        if (smallest := np.logical_or.reduceat(groups, starts[:-1], axis=1).sum(axis=1).min()) < few:
            message = (
                f"A level of {name!r} is seen in only {smallest} of the {unit}, so intervals and tests that involve "
                "it may be too narrow."
            )
            return [Notice(code="few_subjects", message=message)]
    return []


def _few_clusters(schedule: Schedule) -> list[Notice]:
    message = f"There are only {schedule.units} clusters. With so few, intervals and tests are rough."
    few = schedule.cluster_starts is not None and schedule.units < _FEW_CLUSTERS
    return [Notice(code="few_subjects", message=message)] if few else []


def _groups(values: Floats) -> Flags | None:
    """Return the rows (levels, N) of each level, the reference last; or None if the terms are no indicators."""
    groups = values == values.max(axis=1, keepdims=True)
    if len(values) == 1 and not (groups | (values == values.min())).all():
        return None
    return np.vstack([groups, ~groups.any(axis=0)])


def _few_subjects(specification: Specification, weights: Floats, starts: Indices) -> list[Notice]:
    subjects = len(starts) - 1
    if subjects < FEW_SUBJECTS:
        count = f"There are only {subjects} subjects"
    elif specification.weights == "subject":
        return []
    else:
        effective = 1 / np.sum(np.add.reduceat(weights, starts[:-1]) ** 2)  # Kish's
        if effective >= min(FEW_SUBJECTS, subjects / 2) and effective >= min(2 * FEW_SUBJECTS, subjects / 4):
            return []
        count = f"The weights are so uneven that the {subjects:,} subjects count as about {effective:.0f}"
    return [Notice(code="few_subjects", message=f"{count}. With so few, intervals and tests are rough.")]


def _outlying_time(schedule: Schedule) -> list[Notice]:
    time, gaps = schedule.time, np.diff(schedule.distinct_times)
    if gaps.max() < 1 / 2:
        return []
    before = int(np.sum(schedule.unit_times() <= schedule.distinct_times[gaps.argmax()]))
    if (apart := min(before, len(time) - before)) > max(1, len(time) // 100):
        return []
    message = (
        f"Over half the time range is one gap, with only {apart:,} of the rows beyond it. Check `time_range` for a "
        "mistyped time, or filter those rows out."
    )
    return [Notice(code="outlying_time", message=message)]
