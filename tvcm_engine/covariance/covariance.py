"""What the engine needs to know of the covariance σ²Vᵢ of a subject's rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from tvcm_engine.data.study import Coding
from tvcm_engine.numerics.arrays import Floats, Indices, Progress
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.reml import Criterion
from tvcm_engine.regression.solution import Solution
from tvcm_engine.schema.errors import Notice, refusal


@dataclass(frozen=True)
class Whitened:
    """The rows' cross-products under a covariance."""

    products: Floats  # Σ [Z y]ᵢᵀ Vᵢ⁻¹ [Z y]ᵢ
    log_determinant: float  # Σ log |Vᵢ|


@dataclass(frozen=True)
class CovarianceFit:
    """A covariance, with the generalised least squares under it."""

    covariance: "Covariance"
    solution: Solution
    log_determinant: float = 0.0
    notices: Sequence[Notice] = ()


@dataclass(frozen=True)
class Marginals:
    """What `Whitened` holds, for each of a stack of covariances."""

    products: Floats
    log_determinants: Floats


class CovarianceSampler(Protocol):
    """The part of a Markov chain that moves a covariance. A state is a row of numbers, and a stack moves at once."""

    lanes: int  # the longest stack whose working arrays are still small

    def first(self, count: int, random: np.random.Generator) -> Floats:
        """Return states near the estimate. They lie apart, for R̂ to judge."""

    def log_prior(self, states: Floats) -> Floats:
        """Return the log density up to a constant, or −∞ for a row that is no state."""

    def whiten(self, states: Floats) -> Marginals: ...

    def advance(
        self,
        marginals: Any,
        to_residual: Floats,
        sds: Floats,
        redraw: Callable[[Floats], Floats],
        random: np.random.Generator,
    ) -> Floats:
        """Return the next states, given what `whiten` returned, what turns [Z y] into residuals, and σ.

        `redraw` draws σ anew, given α and a sum of squares.
        """

    def average(self, draws: Floats) -> tuple["Covariance", Floats]:
        """Return the mean covariance of these states, and the figure of each to watch."""


@dataclass(frozen=True, eq=False)
class Covariance:
    """Independent rows, and the base of every other covariance. Its fields are arrays, which a fit stores."""

    diagonal: ClassVar[bool] = True  # Sums over rows then need no pass subject by subject.
    optional: ClassVar[bool] = False  # It only adds precision, so a fit that fails under it may do without.

    @property
    def effects(self) -> int:
        """The number of latent values of each subject."""
        return 0

    @property
    def parameters(self) -> int:
        """The number estimated, beside σ²."""
        return self.effects * (self.effects + 1) // 2

    @classmethod
    def starting(cls, design: Design, linear: bool) -> Self:
        """Return the covariance to start from, or refuse data that cannot inform it."""
        return cls()

    def learn(self, design: Design, criterion: Criterion, start: Floats | None, progress: Progress) -> CovarianceFit:
        """Estimate the covariance together with λ, whose search may begin at `start`."""
        return CovarianceFit(self, criterion.minimise(design.products, start))

    def whiten(self, design: Design) -> Whitened:
        """Return the cross-products under this covariance."""
        return Whitened(design.products, 0.0)

    def whitened_rows(self, design: Design, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield rows, as `Design.subject_rows` does, whose cross-products are [Z y]ᵢᵀ Vᵢ⁻¹ [Z y]ᵢ."""
        return design.subject_rows(subjects)

    def residual_scores(self, design: Design, coefficients: Floats) -> tuple[Floats, Floats] | None:
        """Return each subject's ZᵢᵀVᵢ⁻¹eᵢ and eᵢᵀVᵢ⁻¹eᵢ, if that is cheaper than its whitened rows."""
        return design.residual_scores(coefficients) if self.diagonal else None

    def sampler(self, design: Design, prior_scale: float) -> CovarianceSampler | None:
        """Return what draws this covariance, unless Gibbs sampling holds it at its estimate."""
        return None

    def own_shapes(self, times: Floats) -> Floats:
        """Return the (times, shapes) in which subjects differ most, beside a constant."""
        return times[:, None]

    def variances(self, times: Floats) -> tuple[Floats, Floats]:
        """Return, in units of σ², the variances of a new subject's own course and of a measurement about it."""
        return np.zeros(len(times)), np.ones(len(times))

    def own_course(self, past: Floats, residuals: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Predict a subject's course from each column of residuals at `past` times. Return its variance too."""
        message = "`history` needs `covariance` learned, or `correlation` random_intercept or subject_curve."
        raise refusal("unsupported_combination", message, field="history")

    def describe(self, coding: Coding, variance: Callable[[Floats], Floats]) -> dict[str, Any]:
        """Return this covariance's fields of the summary, given σ² at unit times, in the user's units."""
        return {}
