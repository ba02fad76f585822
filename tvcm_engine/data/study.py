"""A study: the rows that a model uses, checked, grouped by subject and freed of units and origins."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from tvcm_engine import limits
from tvcm_engine.data.columns import Column, read_columns
from tvcm_engine.data.cost import estimate_seconds
from tvcm_engine.data.variables import Variable, covariate_variable, log_exposure, response_variable
from tvcm_engine.errors import InputError, Notice, Problem, refusal
from tvcm_engine.numerics import Floats, Indices, factorize
from tvcm_engine.specification import Specification

FEW_SUBJECTS = 20
FEW_SUBJECTS_IN_GROUP = 5
_Value = TypeVar("_Value")


class Term(BaseModel):
    """One coefficient. The model's covariate is (x − origin) / unit."""

    model_config = ConfigDict(frozen=True)

    name: str
    covariate: int | None  # position among the specification's covariates; None for the intercept
    origin: float
    unit: float


class Coding(BaseModel):
    """The map between a user's columns and the model's unit-free numbers."""

    model_config = ConfigDict(frozen=True)

    response: Variable
    response_origin: float
    response_unit: float
    covariates: list[Variable]
    terms: list[Term]
    first_time: float
    last_time: float

    @property
    def duration(self) -> float:
        return self.last_time - self.first_time

    def unit_time(self, times: Floats) -> Floats:
        return (times - self.first_time) / self.duration

    def user_time(self, unit_times: Floats) -> Floats:
        # This form, unlike first + u × duration, returns both ends exactly.
        return (1 - unit_times) * self.first_time + unit_times * self.last_time

    def column_of(self, term: int) -> str | None:
        covariate = self.terms[term].covariate
        return None if covariate is None else self.covariates[covariate].column

    def terms_of(self, covariate: int) -> list[int]:
        return [position for position, term in enumerate(self.terms) if term.covariate == covariate]


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Checked data, ready to fit. Make one with `prepare`.

    Its public attributes are `specification` (with defaults and seed filled in), `rows`, `subjects`, `warnings`
    and `estimated_seconds`.
    """

    specification: Specification
    warnings: tuple[Notice, ...]
    coding: Coding
    dropped_rows: int
    subject_ids: NDArray[Any]  # (n,), sorted, so that resampling does not depend on the order of the rows
    subject: Indices  # (N,), ascending
    starts: Indices  # (n + 1,): each subject's first row
    time: Floats  # (N,), in the user's unit
    distinct_times: Floats  # (T,), on [0, 1]
    time_index: Indices | None  # (N,) into `distinct_times`, if they are few enough to tabulate
    covariates: Floats  # (terms, N), standardised; the first is the intercept's 1
    response: Floats  # (N,), standardised if Gaussian
    offset: Floats | None  # (N,), log exposure
    weights: Floats  # (N,), summing to 1

    @property
    def rows(self) -> int:
        return len(self.time)

    @property
    def subjects(self) -> int:
        return len(self.subject_ids)

    @property
    def estimated_seconds(self) -> float:
        """The rough cost of fitting on one core."""
        return estimate_seconds(
            self.specification, self.rows, self.subjects, len(self.covariates), self.time_index is not None
        )

    def __repr__(self) -> str:
        return f"Study(rows={self.rows}, subjects={self.subjects})"


def prepare(data: Any, specification: Specification, *, row_numbers: Any = None) -> Study:
    """Check data against a specification.

    Parameters
    ----------
    data : mapping of columns, list of rows, or a pandas or polars frame
        None, NaN and blank text are missing values.
    specification : Specification
    row_numbers : array of int, optional
        What errors call each row, if not 1, 2, 3 and so on.

    Raises
    ------
    InputError
        With the faults of every column at once.
    """
    specification = _with_defaults(specification)
    notices: list[Notice] = []
    columns = read_columns(data, _fields(specification), row_numbers)
    total = len(columns[specification.subject].values)
    columns = _usable_rows(columns, specification, notices)

    subject_ids, subject = columns[specification.subject].levels()
    if len(subject_ids) < 2:
        raise columns[specification.subject].refuse(
            "one_subject", "has one subject in the rows used. Intervals need at least two; check `subject`."
        )
    if (subject[1:] < subject[:-1]).any():
        # NumPy sorts 16-bit keys by radix, several times faster.
        order = np.argsort(subject.astype(np.uint16) if len(subject_ids) < 2**16 else subject, kind="stable")
        subject, columns = subject[order], {name: column.take(order) for name, column in columns.items()}
    counts = np.bincount(subject)
    weights = _weights(specification, columns, counts)

    problems: list[Problem] = []

    def attempt(step: Callable[..., _Value], *arguments: Any) -> _Value | None:
        try:
            return step(*arguments)
        except InputError as error:
            problems.extend(error.problems)
            return None

    time = attempt(_times, columns[specification.time])
    response = attempt(_response, columns[specification.response_options.column], specification, weights, notices)
    offset = attempt(log_exposure, columns[specification.exposure]) if specification.exposure else None
    found = [attempt(covariate_variable, columns[one.column], one, notices) for one in specification.covariate_options]
    variables = [variable for variable in found if variable is not None]
    covariates = _allocate(1 + sum(len(variable.term_names) for variable in variables), len(subject))
    terms = [Term(name="intercept", covariate=None, origin=0.0, unit=1.0)]
    for position, variable in enumerate(variables):
        attempt(_add_terms, terms, covariates, position, variable, columns[variable.column], weights)
    if problems or time is None or response is None:
        raise InputError(problems)

    coding = Coding(
        response=response[0],
        response_origin=response[2],
        response_unit=response[3],
        covariates=variables,
        terms=terms,
        first_time=time.min(),
        last_time=time.max(),
    )
    distinct_times, time_index = _tabulate(time)
    starts = np.concatenate([[0], np.cumsum(counts)])
    return Study(
        specification=specification,
        warnings=(*notices, *_small_groups(coding, covariates, starts)),
        coding=coding,
        dropped_rows=total - len(subject),
        subject_ids=subject_ids,
        subject=subject,
        starts=starts,
        time=time,
        distinct_times=coding.unit_time(distinct_times),
        time_index=time_index,
        covariates=covariates,
        response=response[1],
        offset=offset,
        weights=weights,
    )


def _with_defaults(given: Specification) -> Specification:
    fields = {name: getattr(given, name) for name in Specification.model_fields}
    fields.update(
        response=given.response_options,
        covariates=given.covariate_options,
        method=given.method_options,
        weights=given.weights or ("subject" if given.correlation == "independent" else "observation"),
        seed=secrets.randbits(31) if given.seed is None else given.seed,
    )
    return Specification(**fields)


def _fields(specification: Specification) -> dict[str, str]:
    roles = [(specification.subject, "subject"), (specification.time, "time")]
    roles.append((specification.response_options.column, "response"))
    roles += [(one.column, f"covariates.{position}") for position, one in enumerate(specification.covariate_options)]
    roles += [(specification.weight_column or "", "weights"), (specification.exposure or "", "exposure")]
    fields: dict[str, str] = {}
    for name, field in roles:
        if name and fields.setdefault(name, field) != field and field not in ("weights", "exposure"):
            if fields[name].startswith("covariates"):
                continue  # A column may enter both raw and transformed; a true repeat is found as collinear.
            raise refusal(
                "column_reused",
                f"Column {name!r} is both the {fields[name]} and in `{field}`. Give each role its own column.",
                field=field,
                column=name,
            )
    return fields


def _usable_rows(columns: dict[str, Column], specification: Specification, notices: list[Notice]) -> dict[str, Column]:
    gaps = {name: missing for name, column in columns.items() if (missing := column.missing).any()}
    if gaps and specification.missing == "error":
        message = 'is missing in {rows}. Fill those cells, or set `missing` to "drop".'
        raise InputError(columns[name].refuse("missing_values", message, gaps[name]).problems[0] for name in gaps)
    causes = [f"{name!r} is missing in {missing.sum():,}" for name, missing in gaps.items()]
    dropped = np.zeros(len(columns[specification.subject].values), dtype=bool)
    for missing in gaps.values():
        dropped |= missing
    if specification.weight_column and not dropped.all():
        kept = np.flatnonzero(~dropped)
        column = columns[specification.weight_column].take(kept)
        weights = column.numbers()
        if weights.min() < 0:
            raise column.refuse("negative_weight", "is negative in {rows}. Weights must be zero or more.", weights < 0)
        if weights.min() == 0:
            dropped[kept[weights == 0]] = True
            causes.append(f"the weight is zero in {np.sum(weights == 0):,}")
    if not causes:
        return columns
    if dropped.all():
        message = f"No row can be used: {', '.join(causes)}. Fill those columns or leave them out of the model."
        raise refusal("no_rows", message, field="data")
    message = f"{dropped.sum():,} of {len(dropped):,} rows were left out: {', '.join(causes)}."
    notices.append(Notice(code="rows_dropped", message=message))
    kept = np.flatnonzero(~dropped)
    return {name: column.take(kept) for name, column in columns.items()}


def _weights(specification: Specification, columns: dict[str, Column], counts: Indices) -> Floats:
    if specification.weight_column:
        weights = columns[specification.weight_column].numbers()
        shares: Floats = np.maximum(weights / weights.sum(), np.finfo(float).tiny)  # a share may underflow
        return shares
    if specification.weights == "subject":
        return np.repeat(1 / (len(counts) * counts), counts)
    return np.full(counts.sum(), 1 / counts.sum())


def _is_constant(values: Floats) -> bool:
    """Tell whether values differ by no more than rounding."""
    low, high = values.min(), values.max()
    return bool(high - low <= max(4 * np.finfo(float).eps * max(abs(low), abs(high)), 1 / limits.MAX_MAGNITUDE))


def _standardise(values: Floats, weights: Floats, out: Floats) -> tuple[float, float]:
    origin = float(weights @ values)
    np.subtract(values, origin, out=out)
    unit = float(np.sqrt((weights * out) @ out))
    out /= unit
    return origin, unit


def _times(column: Column) -> Floats:
    times = column.numbers()
    if _is_constant(times):
        raise column.refuse("one_time", "has one time in the rows used. A curve needs at least two; check `time`.")
    return times.copy()  # The caller may go on to change the array that it gave.


def _response(
    column: Column, specification: Specification, weights: Floats, notices: list[Notice]
) -> tuple[Variable, Floats, float, float]:
    variable = response_variable(column, specification.response_options, specification.family, notices)
    values = variable.encode(column)[0]
    if _is_constant(values):
        raise column.refuse("constant_response", "has one value in the rows used, so there is nothing to explain.")
    if specification.family != "gaussian":
        return variable, values.copy(), 0.0, 1.0
    standardised = np.empty(len(values))
    return variable, standardised, *_standardise(values, weights, standardised)


def _allocate(terms: int, rows: int) -> Floats:
    if terms > limits.MAX_TERMS or terms * rows > limits.MAX_DATA_VALUES:
        raise refusal(
            "model_too_large",
            f"The model has {terms:,} terms on {rows:,} rows; the limits are {limits.MAX_TERMS} terms and "
            f"{limits.MAX_DATA_VALUES:,} for terms × rows. Use fewer covariates or merge levels.",
            field="covariates",
        )
    covariates = np.empty((terms, rows))
    covariates[0] = 1.0
    return covariates


def _add_terms(
    terms: list[Term], covariates: Floats, position: int, variable: Variable, column: Column, weights: Floats
) -> None:
    for name, values in zip(variable.term_names, variable.encode(column), strict=True):
        if _is_constant(values):
            raise column.refuse("constant_covariate", "is constant in the rows used. Remove it from the covariates.")
        while any(term.name == name for term in terms):
            name += " (covariate)"
        origin, unit = _standardise(values, weights, covariates[len(terms)])
        terms.append(Term(name=name, covariate=position, origin=origin, unit=unit))


def _tabulate(time: Floats) -> tuple[Floats, Indices | None]:
    """Find the distinct times, and index the rows by them unless nearly every row has its own."""
    sample = time[:: max(len(time) // 2048, 1)]
    if len(time) > limits.MAX_TABULATED_TIMES and len(np.unique(sample)) > 0.95 * len(sample):
        return np.unique(time), None
    distinct, index = factorize(time)
    return distinct, index if len(distinct) <= limits.MAX_TABULATED_TIMES else None


def _small_groups(coding: Coding, covariates: Floats, starts: Indices) -> list[Notice]:
    subjects = len(starts) - 1
    if subjects < FEW_SUBJECTS:
        message = f"There are only {subjects} subjects. With fewer than {FEW_SUBJECTS}, intervals and tests are rough."
        return [Notice(code="few_subjects", message=message)]
    notices = []
    for position, variable in enumerate(coding.covariates):
        values = covariates[coding.terms_of(position)]
        groups = values == values.max(axis=1, keepdims=True)
        if variable.levels is None and not (groups | (values == values.min())).all():
            continue  # neither categorical nor an indicator
        sizes = np.logical_or.reduceat(np.vstack([groups, ~groups.any(axis=0)]), starts[:-1], axis=1).sum(axis=1)
        if sizes.min() < FEW_SUBJECTS_IN_GROUP:
            message = (
                f"A level of {variable.column!r} is seen in only {sizes.min()} of the subjects, so intervals and "
                "tests that involve it may be too narrow."
            )
            notices.append(Notice(code="few_subjects", message=message))
    return notices
