"""Counts."""

import numpy as np
from scipy.special import gammaln

from tvcm_engine.data.variables import Variable, counts
from tvcm_engine.families.family import EXTREME_PREDICTOR, LARGEST_PREDICTOR, Columns, Family, Outcome, near_separation
from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.regression.design import Design
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Specification


class Poisson(Family):
    """The log link. Counts are nearly always overdispersed, so the dispersion is estimated."""

    @classmethod
    def read(cls, columns: Columns, specification: Specification, weights: Floats, notices: list[Notice]) -> Outcome:
        column, name = columns[specification.response_options.column], specification.family
        counts(column, f"The {name} family needs counts; for a rate, give the count and an `exposure` column.")
        return Outcome.of(name, Variable(column=column.name), column)

    def mean(self, predictor: Floats) -> tuple[Floats, Floats]:
        return (mean := np.exp(np.clip(predictor, -LARGEST_PREDICTOR, LARGEST_PREDICTOR))), mean

    def level(self, design: Design) -> float:
        exposure = 1.0 if design.offset is None else design.weights @ np.exp(design.offset)
        return float(np.log(design.weights @ design.response / exposure))

    def deviance(self, design: Design, predictor: Floats) -> float:
        return float(2 * design.weights @ (self.mean(predictor)[0] - design.response * predictor))

    def deviance_constant(self, design: Design) -> float:
        return float(2 * design.weights @ gammaln(design.response + 1))

    def cautions(self, design: Design, predictor: Floats) -> list[Notice]:
        rates = predictor if design.offset is None else predictor - design.offset
        return near_separation(self.level(design) - rates > EXTREME_PREDICTOR, "rate is under 0.00001 of the mean")
