"""Coefficient curves, contrasts and draws on any grid of times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvcm_engine.numerics.arrays import Flags, Floats
from tvcm_engine.results.combinations import Combination, Profile, stacked
from tvcm_engine.results.linear import Linear, t_quantile
from tvcm_engine.results.new_rows import profile_difference
from tvcm_engine.results.significance import Tester, band_multipliers
from tvcm_engine.results.state import State
from tvcm_engine.results.times import Times, blanked, listed
from tvcm_engine.schema import limits
from tvcm_engine.schema.answers import Average, Contrast, CurveDraws, Curves, Draws
from tvcm_engine.schema.errors import Notice, refusal
from tvcm_engine.schema.queries import ContrastQuery, CurveQuery, GridQuery


def coefficient_curves(state: State, query: CurveQuery) -> Curves:
    """Evaluate every coefficient."""
    curves, shared = _evaluate(state, query, None, listed)
    return Curves.model_validate(shared | {"coefficients": curves})


def coefficient_arrays(state: State, query: CurveQuery) -> dict[str, Any]:
    """Return the fields of `Curves`, with arrays for the figures. Where those are None, these are not finite."""
    curves, shared = _evaluate(state, query, None, blanked)
    return shared | {"coefficients": curves}


def contrast_curve(state: State, query: ContrastQuery) -> Contrast:
    """Evaluate and test the difference between two profiles."""
    profile = profile_difference(state, query.first, query.second)
    curves, shared = _evaluate(state, query, profile, listed)
    test = Tester(state, query.level).test(profile.name, [profile])
    return Contrast.model_validate(shared | {"contrast": curves[0], "test": test})


def curve_draws(state: State, query: GridQuery) -> Draws:
    """Evaluate every draw of every coefficient."""
    if state.uncertainty.draws is None or state.uncertainty.variance_draws is None:
        raise refusal("no_draws", "A wls fit has no draws. Fit with the method bootstrap, gibbs or variational.")
    times, count = Times.of_grid(state, query, default_points=11), len(state.uncertainty.draws)
    _check_size(len(times.asked) * len(state.bases) * count, limits.MAX_ANSWER_VALUES, "times × terms × draws")
    tables = state.tables(times.unit)
    values = (curve for stack in state.term_combinations for curve in Linear.of(state, stack, tables).draws())
    curves = [
        CurveDraws(name=profile.name, values=listed(curve.T, times.answered))
        for profile, curve in zip(state.term_profiles, values, strict=True)
    ]
    chains = state.summary.gibbs.chains if state.summary.gibbs else 1
    return Draws(
        times=times.asked.tolist(),
        chain=np.repeat(np.arange(1, chains + 1), count // chains).tolist(),
        sigma_squared=(state.uncertainty.variance_draws * state.coding.response_unit**2).tolist(),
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
    unit_ends: tuple[float, float]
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
    return _Window(
        query.window, (start, stop), state.averages(start, stop, query.derivative), bool(ends.answered.all())
    )


def _evaluate(
    state: State, query: CurveQuery, contrast: Profile | None, cells: Callable[[Floats, Flags], Iterable[Any]]
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """Evaluate a contrast, or else every coefficient. Return the fields of each `Curve`, and of the `CurveSet`."""
    if query.scale == "ratio" and state.family.normal:
        raise refusal(
            "conflicting_options",
            "Ratios belong to families with a link, and not to the gaussian. Remove `scale`.",
            field="scale",
        )
    times, profiles = Times.of_grid(state, query, default_points=101), [contrast] if contrast else state.term_profiles
    _check_size(len(times.asked) * len(profiles), limits.MAX_CURVE_VALUES, "times × terms")
    if state.uncertainty.draws is not None:
        _check_size(
            len(times.asked) * len(profiles) * len(state.uncertainty.draws),
            limits.MAX_SORTED_VALUES,
            "times × terms × draws",
        )
    notices = [*times.notices, *state.cautions, *_flat_derivatives(state, query.derivative)]
    state = state.for_derivatives if query.derivative else state
    window = _window(state, query, notices)
    stacks = [*map(state.combine, stacked(profiles, state.bases))] if contrast else state.term_combinations
    if query.band == "simultaneous":
        fine_tables = state.tables(state.fine_grid, query.derivative)
        multiples = np.array([band_multipliers(state, one, fine_tables, times.unit, query.level) for one in profiles])
    else:
        degrees = state.degrees_along(stacks[0].multipliers) if contrast else state.term_degrees
        multiples = t_quantile(degrees(times.unit), query.level)
    if not (contrast or query.derivative or query.extrapolate) and state.term_pieces:
        estimate, se = state.term_pieces.at(state.coding.phases(times.unit))
        figures = np.array([estimate, se, estimate - (margin := multiples * se), estimate + margin])
    else:
        tables = state.tables(times.unit, query.derivative)
        figures = _figures(state, stacks, tables, multiples, query, pointwise=query.band == "pointwise")
    averages = _averages(state, stacks, window, query) if window else [None] * len(profiles)
    estimates, ses, lowers, uppers = cells(_scaled(figures, query), times.answered)
    curves = [
        {"name": one.name, "estimate": estimates[n], "se": ses[n], "lower": lowers[n], "upper": uppers[n]}
        | {"average": averages[n]}
        for n, one in enumerate(profiles)
    ]
    options = {"level": query.level, "band": query.band, "derivative": query.derivative, "scale": query.scale}
    return curves, {"times": times.asked.tolist(), **options, "warnings": notices}


def _flat_derivatives(state: State, derivative: int) -> list[Notice]:
    """Say so where a derivative of 0 ± 0 comes from the basis, and not from the data."""
    if not derivative:
        return []
    pairs = zip(state.summary.terms, state.tables(state.fine_grid, derivative), strict=True)
    flat = [term.name for term, table in pairs if term.varying and not table.any()]
    message = (
        f"Derivative {derivative} is zero by construction for: {', '.join(flat)}. The basis has too low a degree to "
        f"estimate it. That needs a `degree` of at least {derivative}, and at least {derivative + 1} distinct times."
    )
    return [Notice(code="derivative_not_estimated", message=message)] if flat else []


def _averages(state: State, stacks: list[Combination], window: _Window, query: CurveQuery) -> list[Average]:
    degrees = state.average_degrees(np.concatenate([stack.multipliers for stack in stacks]), *window.unit_ends)
    figures = _figures(state, stacks, window.tables, t_quantile(degrees, query.level), query, pointwise=True)
    start, stop = window.ends
    return [
        Average(start=start, stop=stop, estimate=estimate, se=se, lower=lower, upper=upper)
        for estimate, se, lower, upper in listed(_scaled(figures, query)[..., 0].T, window.answered)
    ]


def _figures(
    state: State, stacks: list[Combination], tables: list[Floats], multiples: Floats, query: CurveQuery, pointwise: bool
) -> Floats:
    """Return (4, curves, times): the estimate, se and limits. `multiples` of se are (curves, times), or one for all."""
    parts, done = [], 0
    for stack in stacks:
        linear = Linear.of(state, stack, tables, with_offset=not query.derivative)
        own = multiples[done : (done := done + len(stack.mean))] if multiples.ndim else multiples
        lower, upper = linear.interval(query.level, own) if pointwise else linear.within(own)
        parts.append(np.array([linear.estimate, linear.se, lower, upper]))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _scaled(figures: Floats, query: CurveQuery) -> Floats:
    if query.scale == "link":
        return figures
    with np.errstate(over="ignore"):
        ratios = np.exp(figures)
        ratios[1] = ratios[0] * figures[1]
    return ratios
