"""Subject effects: each subject has a curve of its own, Uᵢbᵢ with bᵢ ~ N(0, σ²D)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from tvcm_engine.covariance.covariance import Covariance, CovarianceFit, CovarianceSampler, Whitened
from tvcm_engine.covariance.subject_products import SubjectProducts, decorrelated_rows
from tvcm_engine.covariance.subject_sampler import SubjectSampler
from tvcm_engine.covariance.subject_variance import fit_variance
from tvcm_engine.data.study import Coding
from tvcm_engine.numerics.arrays import Floats, Indices, Progress
from tvcm_engine.numerics.linalg import row_products
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.reml import Criterion
from tvcm_engine.schema.errors import Notice, refusal
from tvcm_engine.schema.summary import VarianceComponents
from tvcm_engine.terms.basis import Basis
from tvcm_engine.terms.splines import BSplines

_SHOWN_TIMES = np.linspace(0, 1, 11)


@dataclass(frozen=True, eq=False)
class SubjectCurve(Covariance):
    """U is five cubic B-splines, which bend enough for a subject and leave D only 15 parameters."""

    diagonal = False
    most_effects: ClassVar[int] = 5
    root: Floats  # L, with D = LLᵀ

    @property
    def effects(self) -> int:
        return len(self.root)

    @cached_property
    def basis(self) -> Basis:
        return BSplines.raw(min(self.effects - 1, 3), np.array([0.5] if self.effects == 5 else []))

    @classmethod
    def starting(cls, design: Design, linear: bool) -> Self:
        schedule, response = design.schedule.elapsed, design.response
        firsts = schedule.starts[:-1]
        spread = np.maximum.reduceat(response, firsts) - np.minimum.reduceat(response, firsts)
        if schedule.rows < schedule.subjects + 2 or spread.max() < 1e-9:
            raise refusal(
                "no_repeated_measurements",
                "Subject effects need subjects with several rows, whose responses differ. Check `subject` and "
                "`response`, or set `correlation` to independent.",
                field="correlation",
            )
        # With T times, T − 1 functions leave room for σ².
        return cls(np.eye(min(cls.most_effects, len(schedule.distinct_times) - 1)))

    def learn(self, design: Design, criterion: Criterion, start: Floats | None, progress: Progress) -> CovarianceFit:
        fit = fit_variance(SubjectProducts.of(design, self.basis), criterion, progress)
        message = (
            "The subject variances did not converge. Rely on robust intervals only, or use a simpler `correlation`."
        )
        notices = [] if fit.converged else [Notice(code="not_converged", message=message)]
        return CovarianceFit(replace(self, root=fit.marginal.root), fit.solution, fit.marginal.log_determinant, notices)

    def whiten(self, design: Design) -> Whitened:
        return SubjectProducts.of(design, self.basis).marginal(self.root)

    def whitened_rows(self, design: Design, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        return decorrelated_rows(design, self.basis, self.root, subjects)

    def sampler(self, design: Design, prior_scale: float) -> CovarianceSampler:
        precision = min(design.schedule.rows * prior_scale, 1.0)  # σ / √precision is about the response's SD.
        return SubjectSampler(SubjectProducts.of(design, self.basis), self.root, precision, type(self))

    def variances(self, times: Floats) -> tuple[Floats, Floats]:
        effects = self.basis.continued(times) @ self.root
        return row_products(effects, effects), np.ones(len(times))

    def own_course(self, past: Floats, residuals: Floats, times: Floats) -> tuple[Floats, Floats]:
        before, effects = (self.basis.continued(one) @ self.root for one in (past, times))
        gain = np.linalg.solve(before.T @ before + np.eye(self.effects), effects.T).T
        return gain @ (before.T @ residuals), row_products(gain, effects)

    def describe(self, coding: Coding, variance: Callable[[Floats], Floats]) -> dict[str, Any]:
        nodes, weights = self.basis.quadrature()
        residual = float(variance(nodes)[0])
        relative = float(weights @ self.variances(nodes)[0])
        scale = residual * (relative >= 1e-8)  # The optimiser only approaches a variance of zero.
        components = VarianceComponents(
            residual_variance=residual,
            subject_variance=relative * scale,
            intraclass_correlation=relative * scale / (residual + relative * scale),
            covariance=(self.root @ self.root.T * scale).tolist(),
            times=coding.user_time(_SHOWN_TIMES).tolist(),
            subject_sd=np.sqrt(self.variances(_SHOWN_TIMES)[0] * scale).tolist(),
        )
        return {"variance_components": components}


class RandomIntercept(SubjectCurve):
    """U is the constant."""

    most_effects = 1
