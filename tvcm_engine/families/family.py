"""What the engine needs to know of a kind of response."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from tvcm_engine.data.columns import Column
from tvcm_engine.data.study import Coding
from tvcm_engine.data.variables import Variable, is_constant
from tvcm_engine.numerics.arrays import Flags, Floats
from tvcm_engine.regression.design import Design
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification

Columns = Mapping[str, Column]

LEAST_INFORMATION = 1e-20  # keeps the working response finite, and does not move the solution
LARGEST_PREDICTOR = 300  # whose exponential can still be squared
EXTREME_PREDICTOR = -np.log(1e-5)  # No study is large enough to measure so small a risk.


@dataclass(frozen=True)
class Outcome:
    """A checked response, as the numbers (y − origin) / unit."""

    family: str
    variable: Variable
    values: Floats
    detail: Floats | None = None  # (…, N): what else the family knows of each row
    origin: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, family: str, variable: Variable, column: Column) -> "Outcome":
        """Return a variable's values as they are."""
        return cls(family, variable, varying(variable.encode(column)[0].copy(), column))


@dataclass(frozen=True)
class Scores:
    """The derivatives of the log likelihood in a family's own q parameters ν, beside those in the predictor η."""

    of_rows: Floats  # (q, N)
    shared: Floats  # (q, N): each row's information between ν and η
    information: Floats  # (q, q), summed with the rows' weights, the prior's included
    of_prior: Floats | float = 0.0  # (q,)


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A link, a variance and a likelihood. Its fields are arrays of its own parameters, which a fit stores."""

    linear: ClassVar[bool] = False  # The model is its own working regression.
    normal: ClassVar[bool] = False  # There is no link, and errors are normal on the response's own scale.
    dispersion: ClassVar[float | None] = None  # of the working regression; None where it is estimated

    @classmethod
    @abstractmethod
    def read(cls, columns: Columns, specification: Specification, weights: Floats, notices: list[Notice]) -> Outcome:
        """Check the response, and turn it into numbers."""

    @classmethod
    def starting(cls, design: Design, flexible: bool) -> Self:
        """Return the family to start from. A `flexible` model lets the spread change over time."""
        return cls()

    @abstractmethod
    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        """Return the mean, and its slope in the linear predictor."""

    @abstractmethod
    def level(self, design: Design) -> float:
        """Return a good constant linear predictor, less the offset."""

    @abstractmethod
    def deviance(self, design: Design, predictor: Floats) -> float:
        """Return −2 Σ w log p(y) at a dispersion of 1, less `deviance_constant`."""

    def deviance_constant(self, design: Design) -> float:
        """Return the part that no parameter changes, which the iteration can do without."""
        return 0.0

    def observations(self, design: Design) -> float:
        """Return the number among which the weights are shared."""
        return design.schedule.rows

    def total_deviance(self, design: Design, predictor: Floats, unit: float) -> float:
        """Return −2 log p of all the rows, on the response's own scale."""
        return design.schedule.rows * (self.deviance(design, predictor) + self.deviance_constant(design))

    def score(self, design: Design, predictor: Floats, observed: bool) -> tuple[Floats, Floats]:
        """Return each row's score in the predictor, and its information, `observed` or else expected.

        These are a canonical link's, under which the two are the same.
        """
        mean, slope = self.mean(predictor)
        return design.response - mean, slope

    def errors(self, design: Design, predictor: Floats) -> tuple[Floats, Floats]:
        """Return y less its mean, and the variance that a residual is scaled by."""
        mean, slope = self.mean(predictor)
        return design.response - mean, slope

    def working(self, design: Design, predictor: Floats, observed: bool = False) -> Design:
        """Return the weighted regression that approximates the likelihood near a linear predictor."""
        score, information = self.score(design, predictor, observed)
        information = np.maximum(information, LEAST_INFORMATION)
        response = predictor + score / information - (0.0 if design.offset is None else design.offset)
        return replace(design, weights=design.weights * information, response=response, offset=None)

    def own_scores(self, design: Design, predictor: Floats, observed: bool) -> Scores | None:
        """Return the scores of the family's own parameters, if it has any."""
        return None

    def moved(self, step: Floats) -> tuple[Self, Floats]:
        """Return the family after as much of a step as its bounds allow, and that part of the step."""
        return self, step

    @property
    def parameters(self) -> int:
        """The number of its own parameters."""
        return 0

    def spread(self, times: Floats) -> Floats:
        """Return what turns the standard deviation of working residuals, at unit times, into the response's."""
        return np.ones(len(times))

    def categories(self, predictor: Floats) -> tuple[Floats, Floats] | None:
        """Return any categories' (K, N) probabilities, and their (K, N, 1 + q) gradients in η and ν."""
        return None

    def cautions(self, design: Design, predictor: Floats) -> list[Notice]:
        """Warn of fitted values that cannot be trusted."""
        return []

    def describe(self, design: Design, coding: Coding) -> dict[str, Any]:
        """Return this family's fields of the summary."""
        return {}


def varying(values: Floats, column: Column) -> Floats:
    """Return a response's values, unless they are all the same."""
    if is_constant(values):
        raise column.refuse("constant_response", "has one value in the rows used, so there is nothing to explain.")
    return values


def near_separation(extreme: Flags, fitted: str) -> list[Notice]:
    """Warn if any row is extreme. `fitted` says how."""
    message = (
        f"In {extreme.sum():,} rows the fitted {fitted}. The data are nearly separated, and effects there are "
        "unreliable."
    )
    return [Notice(code="near_separation", message=message)] if extreme.any() else []
