"""A study: the rows that a model uses, checked, grouped by subject and freed of units and origins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.variables import Variable
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, batches
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification

_PHASE_DIGITS = 9  # The same hour of two days should be one phase, whatever the rounding.
_OPERATIONS_PER_SECOND = 1e10  # of one core, in matrix products


class Term(BaseModel):
    """One coefficient. The model's covariate is (x − origin) / unit; for a product, x is (a − a₀)(b − b₀)."""

    model_config = ConfigDict(frozen=True)

    name: str
    covariate: int | None  # position among the specification's effects; None for the intercept
    origin: float
    unit: float
    factors: list[tuple[int, float]] = []  # the terms a and b of a product, with a₀ and b₀
    changes: bool | None = None  # within some subject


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
    period: float | None = None

    @property
    def duration(self) -> float:
        return self.last_time - self.first_time

    def unit_time(self, times: Floats) -> Floats:
        return (times - self.first_time) / self.duration

    def user_time(self, unit_times: Floats) -> Floats:
        # This form, unlike first + u × duration, returns both ends exactly.
        return (1 - unit_times) * self.first_time + unit_times * self.last_time

    @property
    def cycle(self) -> float:
        """The unit time in which a basis runs from its start to its end."""
        return self.period / self.duration if self.period else 1.0

    def phases(self, unit_times: Floats) -> Floats:
        """Return the times that bases take: unit times or, under a period, places within the cycle."""
        return ((unit_times / self.cycle).round(_PHASE_DIGITS) % 1).round(_PHASE_DIGITS) if self.period else unit_times

    @property
    def standardiser(self) -> Floats:
        """The matrix that turns a row's plain terms, the 1 and the products included, into the model's covariates."""
        matrix = np.eye(len(self.terms))
        for row, term in zip(matrix[1:], self.terms[1:], strict=True):
            row[0] = -term.origin
            if term.factors:
                (first, first_origin), (second, second_origin) = term.factors
                row[[0, first, second]] += first_origin * second_origin, -second_origin, -first_origin
            row /= term.unit
        return matrix

    def plain_terms(self, encoded: Floats) -> Floats:
        """Add the 1 and the products to the (terms, rows) values of the covariates."""
        values = np.vstack([np.ones(encoded.shape[1]), encoded])
        products = (values[term.factors[0][0]] * values[term.factors[1][0]] for term in self.terms if term.factors)
        return np.vstack([values, *products])

    @property
    def zeros(self) -> Floats:
        """The standardised value of each term where the user's is zero."""
        return np.append(0.0, self.standardiser[1:, 0])

    def column_of(self, term: int) -> str | None:
        covariate, factors = self.terms[term].covariate, self.terms[term].factors
        if factors:
            return ":".join(str(self.column_of(factor)) for factor, _ in factors)
        return None if covariate is None else self.covariates[covariate].column

    def terms_of(self, covariate: int) -> list[int]:
        return [position for position, term in enumerate(self.terms) if term.covariate == covariate]


@dataclass(frozen=True, eq=False)
class Unsupported:
    """A stretch of time in which no data bear on a covariate's effect."""

    covariate: int
    terms: list[int]  # whose reported curves are guesses there
    start: float  # the nearest phases with data, or infinite at an end of the range
    stop: float
    direction: Floats  # (terms,): the change of the model's curves that the data there would not show

    def distance(self, times: Floats) -> Floats:
        """Return how far phases lie from the nearest with data."""
        return np.asarray(np.maximum(np.minimum(times - self.start, self.stop - times), 0.0))

    def user_times(self, coding: Coding) -> list[float]:
        return list(coding.user_time(np.clip([self.start, self.stop], 0, 1) * coding.cycle))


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
    schedule: Schedule
    phases: Schedule  # the same, unless time is cyclic
    family: str  # which the data help to choose: a response may have limits, and no value at them
    covariates: Floats  # (terms, N), standardised; the first is the intercept's 1
    response: Floats  # (N,), standardised if Gaussian
    detail: Floats | None  # (…, N): what else the family knows of each row
    offset: Floats | None  # (N,), log exposure
    weights: Floats  # (N,), summing to 1
    term_ranges: list[tuple[float, float]]  # the times between which the data bear on each term
    unsupported: list[Unsupported]
    operations: float  # a rough count, of the whole fit

    @property
    def estimated_seconds(self) -> float:
        """The rough cost of fitting on one core."""
        return self.operations / _OPERATIONS_PER_SECOND

    @property
    def rows(self) -> int:
        return self.schedule.rows

    @property
    def subjects(self) -> int:
        return self.schedule.subjects

    @property
    def checksums(self) -> Floats:
        """A sum for each column, which the order of the rows does not change and other values would."""
        mixed = np.empty(self.rows)
        for rows in batches(self.rows, BATCH_VALUES // 4):
            mixed[rows] = self.weights[rows] * (self.schedule.unit_times(rows) + 0.3) * (self.response[rows] + 0.7)
        by_subject, offset = np.add.reduceat(mixed, self.schedule.starts[:-1]), self.offset
        others = [
            mixed @ self.response,
            self.subjects * by_subject @ by_subject,
            0.0 if offset is None else mixed @ offset,
        ]
        return np.array([*self.covariates @ mixed, *others])

    def __repr__(self) -> str:
        return f"Study(rows={self.rows}, subjects={self.subjects})"
