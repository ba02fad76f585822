"""A model on given bases, and its point estimate, which every method of inference starts from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvcm_engine.covariance.covariance import Covariance
from tvcm_engine.data.study import Coding, Study, Unsupported
from tvcm_engine.estimation.coupling import Coupling
from tvcm_engine.estimation.jackknife import Regression
from tvcm_engine.families.family import Family
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.reml import Criterion
from tvcm_engine.regression.solution import Solution, residual_squares
from tvcm_engine.schema.errors import Notice
from tvcm_engine.terms.basis import Basis

_STRAYED = 2.5  # times the squared error of a constant


@dataclass(frozen=True)
class Model:
    """All that is to be solved, in standardised units."""

    design: Design
    bases: list[Basis]
    family: Family
    covariance: Covariance
    coding: Coding
    unsupported: Sequence[Unsupported]
    anchor: Floats  # (terms,): the standardised covariates at which the first curve holds

    @classmethod
    def of(cls, study: Study, family: Family, covariance: Covariance) -> "Model":
        """Return the model of a study, as yet without bases."""
        anchor = np.zeros(len(study.covariates))
        return cls(Design.of(study), [], family, covariance, study.coding, study.unsupported, anchor)

    def with_bases(self, bases: list[Basis]) -> "Model":
        return self if bases == self.bases else replace(self, design=self.design.with_bases(bases), bases=bases)

    @property
    def rough_products(self) -> Floats:
        """The cross-products of independent rows, on rounded times where they are only a start and no term moves."""
        schedule, moving = self.design.schedule, any(term.changes for term in self.coding.terms)
        exact = self.covariance.diagonal or moving or schedule.rows < 2 * schedule.subjects
        return (self.design if exact else self.design.rounded).products

    def effect_size(self, variance: float) -> float:
        """Return what counts as a large effect: a residual standard deviation, or 1 on the scale of a link."""
        spread = float(self.family.spread(np.linspace(0, 1, 9)).mean())
        return spread * math.sqrt(variance * self.design.schedule.rows) if self.family.normal else 1.0

    def levels(self, terms: list[int]) -> Floats:
        """Return the (levels, terms) standardised covariates of each level, if these terms are indicators."""
        values = [self.design.covariates[term] for term in terms]
        low, high = np.array([(one.min(), one.max()) for one in values]).T
        levels = np.zeros((len(terms) + 1, len(self.bases)))
        levels[:, terms] = np.where(np.eye(len(levels), len(terms)), high, low)
        return levels if ((values[0] == low[0]) | (values[0] == high[0])).all() else levels[:0]

    def anchored(self, anchor: Floats) -> "Model":
        """Return the model whose first curve is the one at these of its covariates, and not at zero."""
        if not anchor.any():
            return self
        first = np.eye(len(anchor))[0]
        moved = [replace(one, direction=one.direction + first * (anchor @ one.direction)) for one in self.unsupported]
        return replace(self, design=self.design.shifted(anchor), unsupported=moved, anchor=self.anchor + anchor)


@dataclass(frozen=True)
class Estimate:
    """A solved model, whose covariance is the one that was learned."""

    model: Model
    working: Design  # the regression that the iteration settled on
    criterion: Criterion
    solution: Solution
    log_determinant: float  # Σ log |Vᵢ|
    notices: Sequence[Notice]
    coupling: Coupling | None = None  # with the family's own parameters

    @property
    def rows(self) -> int:
        return self.working.schedule.rows

    @property
    def variance(self) -> float:
        """σ², as the family fixes it or REML estimates it."""
        return self.criterion.variance or self.solution.objective / max(self.criterion.degrees_of_freedom, 1)

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.working, self.solution, self.model.covariance)

    @property
    def has_strayed(self) -> bool:
        """Whether the curves miss the rows, or think that they do, by far more than a constant would."""
        design = self.model.design
        if self.model.family.linear:
            marginal = float(residual_squares(design.rounded.products, self.solution.coefficients))
            return marginal > _STRAYED or self.variance * self.rows > _STRAYED**4
        constant = self.model.family.level(design) * np.eye(1, design.size)[0]
        own, least = (
            self.model.family.errors(design, design.linear_predictor(one))[0]
            for one in (self.solution.coefficients, constant)
        )
        return bool(design.weights @ own**2 > _STRAYED * design.weights @ least**2)

    @property
    def effective_parameters(self) -> list[float]:
        shares = self.solution.effective_parameters
        return [float(shares[block].sum()) for block in self.working.blocks]

    @cached_property
    def scale_constant(self) -> float:
        """What turns −2 log p of the standardised, √w-scaled rows into that of the response itself."""
        return float(2 * self.rows * np.log(self.model.coding.response_unit) - np.log(self.working.weights).sum())

    def deviance(self, squares: Floats | float, variance: Floats | float, log_determinant: float) -> Floats:
        """Return −2 log p(y) for normal errors, on the response's own scale."""
        constant = log_determinant + self.scale_constant
        return np.asarray(self.rows * np.log(2 * np.pi * variance) + squares / variance + constant)
