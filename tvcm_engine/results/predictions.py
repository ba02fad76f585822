"""The response at new rows: the population mean, a new subject, or one patient given their history."""

import numpy as np

from tvcm_engine.data.columns import Column
from tvcm_engine.data.variables import log_exposure
from tvcm_engine.numerics.arrays import Floats, batches
from tvcm_engine.results.categories import category_figures
from tvcm_engine.results.linear import Linear, t_quantile
from tvcm_engine.results.new_rows import complete_columns, covariate_sources, design_rows, names_in
from tvcm_engine.results.state import State
from tvcm_engine.results.times import Times, listed
from tvcm_engine.schema import limits
from tvcm_engine.schema.answers import Predictions
from tvcm_engine.schema.errors import Notice, refusal
from tvcm_engine.schema.queries import PredictionQuery, Rows


def predict(state: State, query: PredictionQuery) -> Predictions:
    """Answer on the scale of the response after its transform. Centring is undone, as the answer bears its name."""
    specification = state.specification
    if query.interval == "prediction" and not state.family.normal:
        message = "Prediction intervals are available for the gaussian family; this fit gives intervals for the mean."
        raise refusal("unsupported_combination", message, field="interval")
    if query.history is not None and not state.family.linear:
        message = "`history` is available for the gaussian family, without limits. Remove it for the population's mean."
        raise refusal("unsupported_combination", message, field="history")
    given = names_in(query.data)
    exposure = [specification.exposure] if specification.exposure in given and specification.exposure else []
    columns, times, multipliers, matrix = _rows(state, query.data, exposure, "data", query.extrapolate)
    notices = [*times.notices, *state.cautions]
    if (
        state.uncertainty.draws is not None
        and len(times.asked) * len(state.uncertainty.draws) > limits.MAX_SORTED_VALUES
    ):
        message = f"Rows × draws is above the limit of {limits.MAX_SORTED_VALUES:,}. Ask for fewer rows at a time."
        raise refusal("query_too_large", message, field="data")

    # The variance beyond that of the coefficients, in units of the residual variance.
    between, within = state.within_subjects.variances(times.unit)
    if query.history is None:
        mean = Linear.of_rows(state, matrix, state.coding.response_origin)
    else:
        mean, between = _given_history(state, query, matrix, times)
    extra = between + within * (query.interval == "prediction")

    estimate, degrees = mean.estimate, _degrees(state, multipliers, times)
    if query.history is None and query.interval == "confidence":
        se, (lower, upper) = mean.se, mean.interval(query.level, t_quantile(degrees, query.level))
    else:
        size = state.summary.residual_sd if state.family.linear else state.coding.response_unit
        se = np.hypot(mean.se, size * state.family.spread(times.unit) * np.sqrt(extra))
        if shares := state.uncertainty.shares:  # All subjects inform the further variance, so Welch's sum applies.
            own = (mean.se / np.maximum(se, np.finfo(float).tiny)) ** 2
            degrees = np.minimum(1 / (own**2 / degrees + (1 - own) ** 2 / shares.most), shares.most)
        lower, upper = (estimate + sign * t_quantile(degrees, query.level) * se for sign in (-1, 1))

    offset = log_exposure(columns[exposure[0]]) if exposure else state.coding.response.center or 0.0
    if specification.exposure and not exposure:
        message = f"The rows have no {specification.exposure!r}, so these are rates for one unit of exposure."
        notices.append(Notice(code="unit_exposure", message=message))
    estimate, slope = state.family.mean(estimate + offset)
    lower, upper = (state.family.mean(limit + offset)[0] for limit in (lower, upper))
    figures = {"estimate": estimate, "se": se * slope, "lower": lower, "upper": upper}
    categories = None
    if chances := state.family.categories(mean.estimate):
        figures, categories = category_figures(state, matrix, chances, t_quantile(degrees, query.level), times.answered)
    return Predictions(
        response=state.summary.response,
        times=times.asked.tolist(),
        level=query.level,
        interval=query.interval,
        categories=categories,
        warnings=notices,
        **{name: listed(values, times.answered) for name, values in figures.items()},
    )


def _degrees(state: State, multipliers: Floats, times: Times) -> Floats:
    """Return each row's degrees of freedom, at its own time."""
    degrees = np.empty(len(multipliers))
    for part in batches(len(degrees), 64):
        found = state.degrees_of_freedom(multipliers[part], times.unit[part])
        degrees[part] = found if isinstance(found, float) else found.diagonal()
    return degrees


def _rows(
    state: State, data: Rows, further: list[str], field: str, extrapolate: bool
) -> tuple[dict[str, Column], Times, Floats, Floats]:
    sources = covariate_sources(state, names_in(data))
    columns = complete_columns(data, [state.specification.time, *sources.values(), *further], field)
    for name, source, first_of in ((one.column, sources[one.column], one.first_of) for one in state.coding.covariates):
        columns[name] = columns[source]
        if (
            field == "history" and source == first_of
        ):  # There the column holds the measurements, and not just the first.
            first = columns[state.specification.time].numbers().argmin()
            columns[name] = columns[source].take(np.full(len(columns[source].values), first))
    times = Times.of(state, columns[state.specification.time].numbers(), extrapolate)
    return columns, times, *design_rows(state, columns, times.unit)


def _given_history(state: State, query: PredictionQuery, matrix: Floats, times: Times) -> tuple[Linear, Floats]:
    """Add the patient's predicted subject effect, and return what remains of that effect's variance."""
    assert query.history is not None
    response = state.coding.response
    columns, past_times, _, past = _rows(state, query.history, [response.column], "history", query.extrapolate)
    # The row that gives the baseline is no part of the course, as it was none in the fit.
    later = np.ones(len(past), dtype=bool)
    if any(
        one.first_of == response.column and one.column not in names_in(query.history) for one in state.coding.covariates
    ):
        later = past_times.asked > past_times.asked.min()
    if (outside := later & ~past_times.answered).any():
        message = "of `history` lies outside the fit's time range in {rows}. Remove them, or set `extrapolate`."
        raise columns[state.specification.time].refuse("outside_range", message, outside)
    origin = state.coding.response_origin
    if not later.any():
        return Linear.of_rows(state, matrix, origin), state.within_subjects.variances(times.unit)[0]
    # The prediction is linear in α, so each column of the past rows is carried forward as the response is.
    residuals = np.column_stack([past, response.encode(columns[response.column])[0] - origin])[later]
    carried, remaining = state.within_subjects.own_course(past_times.unit[later], residuals, times.unit)
    return Linear.of_rows(state, matrix - carried[:, :-1], origin + carried[:, -1]), remaining
