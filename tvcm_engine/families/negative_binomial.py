"""Counts whose variance is μ + αμ²."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betaln, digamma, polygamma

from tvcm_engine.data.study import Coding
from tvcm_engine.families.family import Scores
from tvcm_engine.families.poisson import Poisson
from tvcm_engine.numerics.arrays import Floats, factorize
from tvcm_engine.regression.design import Design

_LOG_DISPERSIONS = (-11.5, 9.0)  # At the lower end the counts are Poisson to five digits, and more would be rounding.


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """The log link, with α by maximum likelihood."""

    dispersion = 1.0
    log_dispersion: Floats  # (1,): log α

    @property
    def _size(self) -> float:
        return float(np.exp(-self.log_dispersion[0]))

    @classmethod
    def starting(cls, design: Design, flexible: bool) -> Self:
        return cls(np.array([-1.0]))

    def deviance(self, design: Design, predictor: Floats) -> float:
        seen, size, mean = design.response, self._size, self.mean(predictor)[0]
        ways = -betaln(seen + 1, size) - np.log(seen + size)
        return float(-2 * design.weights @ (ways - size * np.log1p(mean / size) - seen * np.log1p(size / mean)))

    def deviance_constant(self, design: Design) -> float:
        return 0.0

    def score(self, design: Design, predictor: Floats, observed: bool) -> tuple[Floats, Floats]:
        mean = self.mean(predictor)[0]
        excess, count = 1 + mean / self._size, design.response if observed else mean
        return (design.response - mean) / excess, mean / excess * (1 + count / self._size) / excess

    def errors(self, design: Design, predictor: Floats) -> tuple[Floats, Floats]:
        mean = self.mean(predictor)[0]
        return design.response - mean, mean * (1 + mean / self._size)

    def own_scores(self, design: Design, predictor: Floats, observed: bool) -> Scores:
        seen, size, mean = design.response, self._size, self.mean(predictor)[0]
        values, positions = factorize(seen)
        excess = (seen - mean) / (size + mean)
        rise = (digamma(values + size) - digamma(size))[positions] - np.log1p(mean / size) - excess
        bend = (polygamma(1, values + size) - polygamma(1, size))[positions] + (mean / size + excess) / (size + mean)
        # Far from the top the likelihood may bend the wrong way, and then its slope sets the step.
        slope = size * float(design.weights @ rise)
        information = max(-(size**2) * float(design.weights @ bend) - slope, abs(slope), 1e-9)
        return Scores(
            -size * rise[None], observed * (excess * mean * size / (size + mean))[None], np.array([[information]])
        )

    def moved(self, step: Floats) -> tuple[Self, Floats]:
        bounded = np.clip(self.log_dispersion + step, *_LOG_DISPERSIONS)
        return replace(self, log_dispersion=bounded), bounded - self.log_dispersion

    @property
    def parameters(self) -> int:
        return 1

    def describe(self, design: Design, coding: Coding) -> dict[str, Any]:
        return {"dispersion": 1 / self._size}
