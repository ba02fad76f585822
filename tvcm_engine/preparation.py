"""Checking a user's data against a specification, and standardising them into a study."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from tvcm_engine.cost import count_operations
from tvcm_engine.covariance import COVARIANCES
from tvcm_engine.data.baseline import with_first_values
from tvcm_engine.data.columns import Column, other_columns, read_columns
from tvcm_engine.data.covariates import Terms
from tvcm_engine.data.gaps import unsupported_notices, unsupported_stretches
from tvcm_engine.data.plausibility import codes_as_numbers, outlying_value, repeated_times
from tvcm_engine.data.rows import row_weights, usable_rows
from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Coding, Study
from tvcm_engine.data.subjects import Subjects, subjects_of
from tvcm_engine.data.support import assess_support
from tvcm_engine.data.variables import covariate_variable, is_constant, log_exposure
from tvcm_engine.families import FAMILIES
from tvcm_engine.families.family import Outcome
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.schema import limits
from tvcm_engine.schema.errors import InputError, Notice, Problem, refusal
from tvcm_engine.schema.specification import Specification

_Value = TypeVar("_Value")


def prepare(data: Any, specification: Specification, *, row_numbers: Any = None) -> Study:
    """Check data against a specification.

    Parameters
    ----------
    data : mapping of columns, list of rows, or a pandas or polars frame
        None, NaN and blank text are missing values.
    specification : Specification
        The model.
    row_numbers : array of int, optional
        What errors call each row, if not 1, 2, 3 and so on.

    Returns
    -------
    Study

    Raises
    ------
    InputError
        With the faults of every column at once.
    """
    specification = _with_defaults(specification)
    notices: list[Notice] = []
    columns = read_columns(data, _fields(specification), row_numbers)
    total = len(columns[specification.time].values)
    columns = with_first_values(columns, specification, notices)
    columns, subjects = _by_subject(usable_rows(columns, specification, notices), specification)
    weights = row_weights(specification, columns, subjects.of_rows)
    coding, time, outcome, offset, covariates = _coded(columns, specification, subjects, weights, notices)

    schedule = Schedule.of(subjects.of_rows, subjects.cluster_starts, time, coding.first_time, coding.duration)
    phases = schedule.wound(coding.phases(schedule.unit_times()), 1 / coding.cycle) if coding.period else schedule
    _check_times(specification, coding, phases)
    if specification.covariance is None:
        specification = _with_covariance(specification, coding, notices)
    notices += outlying_value(columns[coding.response.column], outcome.values)
    for position, (variable, options) in enumerate(
        zip(coding.covariates, specification.covariate_options, strict=True)
    ):
        if variable.levels is None:
            column, term = columns[variable.column], coding.terms_of(position)[0]
            notices += outlying_value(column, covariates[term])
            notices += codes_as_numbers(column, options, coding.terms[term].changes)
    roles = [*specification.subject_columns, specification.time, coding.response.column]
    notices += repeated_times(schedule, other_columns(data, roles, columns[specification.time].positions))
    unsupported = unsupported_stretches(coding, specification.covariate_options, phases, covariates)
    support = assess_support(specification, coding, schedule, covariates, weights)
    return Study(
        specification=specification,
        warnings=(*notices, *support.notices, *unsupported_notices(coding, unsupported)),
        coding=coding,
        dropped_rows=total - schedule.rows,
        subject_ids=subjects.ids,
        schedule=schedule,
        phases=phases,
        family=outcome.family,
        covariates=covariates,
        response=outcome.values,
        detail=outcome.detail,
        offset=offset,
        weights=weights,
        term_ranges=support.term_ranges,
        unsupported=unsupported,
        operations=count_operations(specification, phases, coding.terms, FAMILIES[outcome.family].linear),
    )


def _by_subject(columns: dict[str, Column], specification: Specification) -> tuple[dict[str, Column], Subjects]:
    """Bring each subject's rows together."""
    cluster = columns[specification.cluster] if specification.cluster else None
    subjects = subjects_of([columns[name] for name in specification.subject_columns], cluster)
    subject = subjects.of_rows
    if (subject[1:] >= subject[:-1]).all():
        return columns, subjects
    # NumPy sorts 16-bit keys by radix, several times faster.
    order = np.argsort(subject.astype(np.uint16) if len(subjects.ids) < 2**16 else subject, kind="stable")
    return {name: column.take(order) for name, column in columns.items()}, replace(subjects, of_rows=subject[order])


def _coded(
    columns: dict[str, Column], specification: Specification, subjects: Subjects, weights: Floats, notices: list[Notice]
) -> tuple[Coding, Floats, Outcome, Floats | None, Floats]:
    """Return the coding, times, outcome, offset and covariates, or refuse the faults of every column at once."""
    problems: list[Problem] = []

    def attempt(step: Callable[..., _Value], *arguments: Any) -> _Value | None:
        try:
            return step(*arguments)
        except InputError as error:
            problems.extend(error.problems)
            return None

    time = attempt(_times, columns[specification.time])
    outcome = attempt(FAMILIES[specification.family_name].read, columns, specification, weights, notices)
    offset = attempt(log_exposure, columns[specification.exposure]) if specification.exposure else None
    variables = []
    for name, options in zip(specification.covariate_names, specification.covariate_options, strict=True):
        if variable := attempt(covariate_variable, columns[name], options, notices):
            variables.append(variable.model_copy(update={"column": name, "first_of": options.at and options.column}))
    terms = Terms(variables, [] if problems else specification.interacting, subjects.of_rows, weights)
    for position, variable in enumerate(variables):
        attempt(terms.add_covariate, position, variable, columns[variable.column])
    if problems or time is None or outcome is None:
        raise InputError(problems)
    terms.add_products(specification, time.min())
    coding = Coding(
        response=outcome.variable,
        response_origin=outcome.origin,
        response_unit=outcome.unit,
        covariates=variables,
        terms=terms.terms,
        first_time=time.min(),
        last_time=time.max(),
        period=specification.period,
    )
    return coding, time, outcome, offset, terms.values


def _with_defaults(given: Specification) -> Specification:
    fields = {name: getattr(given, name) for name in Specification.model_fields}
    fixed = given.penalty is None and given.covariance is None
    fields.update(
        response=given.response_options,
        covariates=given.covariate_options,
        method=given.method_options,
        weights=given.weights or ("subject" if fixed and COVARIANCES[given.correlation].diagonal else "observation"),
        penalty=given.penalty or "curvature",
        covariance=given.covariance or (None if given.can_learn and not fixed else "simple"),
        seed=secrets.randbits(31) if given.seed is None else given.seed,
    )
    return Specification(**fields)


def _with_covariance(specification: Specification, coding: Coding, notices: list[Notice]) -> Specification:
    """Learn the covariance, unless that would change what an effect means (Pepe and Anderson 1994)."""
    changing = [coding.column_of(place) for place, term in enumerate(coding.terms) if term.changes and not term.factors]
    if changing:
        message = (
            f"A subject's value changes over time for: {', '.join(map(repr, dict.fromkeys(changing)))}. Weighting by "
            "a covariance would turn its effect into another quantity, so none was learned. Intervals still allow for "
            "correlation, but dropout is not corrected for. Set `covariance` to learned if that covariate does not "
            "depend on earlier responses, as in a crossover trial, or to simple to silence this."
        )
        notices.append(Notice(code="covariance_not_learned", message=message))
    return specification.model_copy(update={"covariance": "simple" if changing else "learned"})


def _fields(specification: Specification) -> dict[str, str]:
    response = specification.response_options
    roles = [(name, "subject") for name in specification.subject_columns]
    roles += [(specification.time, "time"), (response.column, "response")]
    covariates = [(one, f"covariates[{position}]") for position, one in enumerate(specification.covariate_options)]
    roles += [(one.column, field) for one, field in covariates if not one.at]
    fields: dict[str, str] = {}
    for name, field in roles:
        if fields.setdefault(name, field) != field:
            if fields[name].startswith("covariates"):
                continue  # A column may enter both raw and transformed; a true repeat is found as collinear.
            if fields[name] == "subject" and field.startswith("covariates") and len(specification.subject_columns) > 1:
                continue  # Ids often begin again in each arm.
            raise refusal(
                "column_reused",
                f"Column {name!r} is both the {fields[name]} and in `{field}`. Give each role its own column.",
                field=field,
                column=name,
            )
    others = [(one.column, field) for one, field in covariates if one.at]
    others += [(specification.weight_column or "", "weights")]
    others += [(getattr(specification, field), field) for field in ("exposure", "trials", "cluster")]
    others += [(getattr(response, field), f"response.{field}") for field in ("lower_limit", "upper_limit")]
    for name, field in others:
        if name and isinstance(name, str):
            fields.setdefault(name, field)
    return fields


def _times(column: Column) -> Floats:
    times = column.numbers()
    if is_constant(times):
        raise column.refuse("one_time", "has one time in the rows used. A curve needs at least two; check `time`.")
    return times.copy()  # The caller may go on to change the array that it gave.


def _check_times(specification: Specification, coding: Coding, phases: Schedule) -> None:
    """Refuse a period or a start that does not suit the times."""
    if not 1 / limits.MAX_CYCLES <= coding.cycle <= limits.MAX_PERIOD_IN_RANGES:
        message = "The period is far out of scale with the time range. Give it in the unit of the time column."
        raise refusal("period_out_of_scale", message, field="period")
    if len(phases.distinct_times) < 3 and coding.period:
        message = "The rows fall on fewer than three places within the period, too few for a rhythm. Check its unit."
        raise refusal("period_out_of_scale", message, field="period")
    for position, one in enumerate(specification.covariate_options):
        if one.zero_until is not None and coding.unit_time(np.array(one.zero_until)) > 1 - 1e-6:
            message = "No row is later than `zero_until`. Give the time of randomisation, in the time column's unit."
            raise refusal("no_rows_after_start", message, field=f"covariates[{position}].zero_until", column=one.column)
