"""Coefficient curves, contrasts and draws on any grid of times."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tvcm_engine import limits
from tvcm_engine.answering.linear import Linear
from tvcm_engine.answering.new_rows import profile_difference
from tvcm_engine.answering.significance import Tester, band_multiplier
from tvcm_engine.answering.state import Profile, State
from tvcm_engine.answering.times import Times, listed
from tvcm_engine.answers import Average, Contrast, Curve, CurveDraws, Curves, Draws
from tvcm_engine.errors import Notice, refusal
from tvcm_engine.numerics import Flags, Floats
from tvcm_engine.queries import ContrastQuery, CurveQuery, GridQuery


def coefficient_curves(state: State, query: CurveQuery) -> Curves:
    """Evaluate every coefficient."""
    curves, shared = _evaluate(state, query, state.term_profiles)
    return Curves(coefficients=curves, **shared)


def contrast_curve(state: State, query: ContrastQuery) -> Contrast:
    """Evaluate and test the difference between two profiles."""
    profile = profile_difference(state, query.first, query.second)
    curves, shared = _evaluate(state, query, [profile])
    return Contrast(contrast=curves[0], test=Tester(state, query.level).test(profile.name, [profile]), **shared)


def curve_draws(state: State, query: GridQuery) -> Draws:
    """Evaluate every draw of every coefficient."""
    if state.draws is None or state.variance_draws is None:
        raise refusal("no_draws", "A wls fit has no draws. Fit with the method bootstrap, gibbs or variational.")
    times, count = Times.of_grid(state, query, default_points=11), len(state.draws)
    _check_size(len(times.asked) * len(state.bases) * count, limits.MAX_ANSWER_VALUES, "times × terms × draws")
    tables = state.tables(times.unit)
    curves = [
        CurveDraws(name=profile.name, values=listed(Linear.of(state, profile, tables).draws().T, times.answered))
        for profile in state.term_profiles
    ]
    chains = state.summary.gibbs.chains if state.summary.gibbs else 1
    return Draws(
        times=times.asked.tolist(),
        chain=np.repeat(np.arange(1, chains + 1), count // chains).tolist(),
        sigma_squared=(state.variance_draws * state.coding.response_unit**2).tolist(),
        coefficients=curves,
        warnings=times.notices,
    )


def _check_size(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        message = f"The query needs {amount:,} values ({what}), above the limit of {limit:,}. Ask for fewer times."
        raise refusal("query_too_large", message, field="times")


@dataclass(frozen=True)
class _Window:
    ends: list[float]
    tables: list[Floats]
    answered: bool


def _window(state: State, query: CurveQuery, notices: list[Notice]) -> _Window | None:
    if query.window is None:
        return None
    ends = Times.of(state, np.array(query.window), query.extrapolate)
    start, stop = state.coding.unit_time(ends.asked)
    if not stop - start > 1e-9:
        raise refusal("invalid_window", "A window's first time must be before its second.", field="window")
    notices += [Notice(code=notice.code, message=f"Window: {notice.message}") for notice in ends.notices]
    return _Window(query.window, state.averages(start, stop, query.derivative), bool(ends.answered.all()))


def _evaluate(state: State, query: CurveQuery, profiles: list[Profile]) -> tuple[list[Curve], dict[str, Any]]:
    if query.scale == "ratio" and state.specification.family == "gaussian":
        raise refusal(
            "conflicting_options", "Ratios belong to binomial and poisson fits. Remove `scale`.", field="scale"
        )
    times = Times.of_grid(state, query, default_points=101)
    _check_size(len(times.asked) * len(profiles), limits.MAX_CURVE_VALUES, "times × terms")
    if state.draws is not None:
        _check_size(
            len(times.asked) * len(profiles) * len(state.draws), limits.MAX_SORTED_VALUES, "times × terms × draws"
        )
    notices = [*times.notices, *state.cautions]
    state = state.for_derivatives if query.derivative else state
    window = _window(state, query, notices)
    tables = state.tables(times.unit, query.derivative)
    fine_tables = state.tables(state.fine_grid, query.derivative) if query.band == "simultaneous" else None

    def figures(linear: Linear, multiplier: float | None, answered: Flags) -> dict[str, Any]:
        estimate, se = linear.estimate, linear.se
        if multiplier is None:
            lower, upper = linear.interval(query.level)
        else:
            lower, upper = estimate - multiplier * se, estimate + multiplier * se
        if query.scale == "ratio":
            with np.errstate(over="ignore"):
                estimate, se, lower, upper = np.exp(estimate), np.exp(estimate) * se, np.exp(lower), np.exp(upper)
        return dict(
            zip(
                ("estimate", "se", "lower", "upper"),
                listed(np.array([estimate, se, lower, upper]), answered),
                strict=True,
            )
        )

    curves = []
    for profile in profiles:
        average = None
        if window:
            averaged = Linear.of(state, profile, window.tables, with_offset=not query.derivative)
            shown = {name: values[0] for name, values in figures(averaged, None, np.array([window.answered])).items()}
            average = Average(start=window.ends[0], stop=window.ends[1], **shown)
        multiplier = band_multiplier(state, profile, fine_tables, query.level) if fine_tables else None
        curve = Linear.of(state, profile, tables, with_offset=not query.derivative)
        curves.append(Curve(name=profile.name, average=average, **figures(curve, multiplier, times.answered)))
    options = {"level": query.level, "band": query.band, "derivative": query.derivative, "scale": query.scale}
    return curves, {"times": times.asked.tolist(), "warnings": notices, **options}
