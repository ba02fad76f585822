"""The learned covariance: a subject's errors are s(t) × [level + slope × t + drift(t) + white noise]."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from tvcm_engine.covariance.covariance import Covariance, CovarianceFit, Whitened
from tvcm_engine.covariance.learning import CENTRES, PARTS, maximise, parameters_of, parts_of
from tvcm_engine.covariance.passes import Passes
from tvcm_engine.covariance.sampling import Stage, learning_rows, stages
from tvcm_engine.covariance.serial import Parts, Serial, lines
from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Coding
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, Progress, batches, factorize, portion
from tvcm_engine.numerics.linalg import row_products
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.reml import Criterion
from tvcm_engine.regression.solution import Solution
from tvcm_engine.schema.errors import refusal
from tvcm_engine.schema.summary import LearnedCovariance

_MOST_NODES = 12  # one for each visit of most schedules
_ROWS_A_NODE = 20  # which measure its standard deviation to about 15%
_FEWEST_SUBJECTS = 3  # with rows enough for a part
# Subjects beyond the terms. Under a link a correlation that is too high moves the mean, which then raises it further.
_FEWEST_UNDER_LINK = 8
_MOVED = 1.5  # χ² for each coefficient, as if rows were independent. By chance alone it is under 1.
_FLAT_SPREAD = 0.5  # a range of log s, under which subjects differ in nearly straight lines
_REPEATING = 1.5  # cycles. With fewer, a cyclic curve can follow most of a trend by itself.
_SHOWN_TIMES = 21


@dataclass(frozen=True, eq=False)
class Learned(Covariance):
    """V is scaled so that the rows' variances average 1."""

    diagonal = False
    optional = True
    parts: Floats  # as `Parts`; what the data cannot inform is zero
    nodes: Floats  # unit times, between which log s is straight
    log_spread: Floats  # at the nodes

    @property
    def parameters(self) -> int:
        return int(parameters_of(self._parts)[1].sum()) + len(self.nodes) - 2

    @cached_property
    def _parts(self) -> Parts:
        return Parts(*self.parts.tolist())

    @cached_property
    def _passes(self) -> Passes:
        return Passes(self._parts, self._spread)

    @classmethod
    def starting(cls, design: Design, linear: bool) -> Self:
        """Drop the parts that too few rows inform. Under a link the family sets the spread, so s and the slope go.

        They go too where a curve repeats: it would otherwise describe the cycle in which subjects differ least.
        """
        schedule = design.schedule.elapsed
        counts = np.sort(np.diff(schedule.starts))
        visits = min(counts[-min(_FEWEST_SUBJECTS, len(counts))], len(schedule.distinct_times))
        enough = schedule.subjects - len(design.covariates) >= _FEWEST_UNDER_LINK
        if not (linear or (enough and _past_varies(schedule, design.response))):
            visits = 1
        growing = linear and design.schedule.cycles < _REPEATING
        slope, drift = visits > 2 and growing, visits > (3 if growing else 2)
        parts = parts_of(CENTRES, np.array([visits > 1, slope, slope, drift, drift, True]))
        count = min(max(schedule.rows // _ROWS_A_NODE, 1), _MOST_NODES) if growing else 1
        nodes = schedule.distinct_times if len(schedule.distinct_times) <= count else schedule.quantiles(count)
        return cls(np.array(parts), nodes, np.zeros(len(nodes)))

    def learn(self, design: Design, criterion: Criterion, start: Floats | None, progress: Progress) -> CovarianceFit:
        learned, products, rounds = self, design.rounded.products, 1 + bool(criterion.penalties.terms)
        for number in range(rounds):  # A λ that was chosen for independent rows is only a start.
            before, planned = criterion.minimise(products, start), stages(design, bool(learned.log_spread.any()))
            for step, stage in enumerate(planned, number * len(planned)):
                own = portion(progress, step / (rounds * len(planned)), (step + 1) / (rounds * len(planned)))
                learned = learned._maximised(design, before, criterion, stage, own)
            # A spread that clearly changes is one of the curves' shapes, and its own error would show in them.
            whole = stage.grown(design.schedule.rows)
            if whole.rows > stage.rows and np.ptp(learned.log_spread) >= _FLAT_SPREAD:
                learned = learned._maximised(design, before, criterion, stage := whole, portion(own, 1.0, 1.0))
            products = (whitened := learned.whiten(design)).products
        solution = criterion.minimise(products, start)

        # So it would where the covariance moves the curves, as under dropout.
        moved = np.append(solution.coefficients - before.coefficients, 0.0)
        distance = moved @ design.rounded.products @ moved * design.schedule.rows / solution.objective
        if whole.rows > stage.rows and distance > _MOVED * design.size:
            learned = learned._maximised(design, solution, criterion, whole, portion(progress, 1.0, 1.0))
            solution = criterion.minimise((whitened := learned.whiten(design)).products, start)
        return CovarianceFit(learned, solution, whitened.log_determinant)

    def whiten(self, design: Design) -> Whitened:
        return self._passes.whiten(design)

    def whitened_rows(self, design: Design, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        return self._passes.whitened_rows(design, subjects)

    def residual_scores(self, design: Design, coefficients: Floats) -> tuple[Floats, Floats]:
        return self._passes.residual_scores(design, coefficients)

    def own_shapes(self, times: Floats) -> Floats:
        if (span := float(np.ptp(self.log_spread))) < _FLAT_SPREAD:
            return super().own_shapes(times)
        # Curves should not inherit the noise of s, which one outlier raises at one visit. A wide range is no noise.
        sizes, share = np.exp(self.log_spread), max(1 + _FLAT_SPREAD - span, 0.0) / 3
        for _ in range(2):
            sizes[1:-1] += share * np.diff(sizes, 2)
        spread = PchipInterpolator(self.nodes, sizes)(times)
        return np.column_stack([times, spread, spread * times])

    def variances(self, times: Floats) -> tuple[Floats, Floats]:
        effects, squares = self._parts.root.T @ lines(times), self._spread(times) ** 2
        return squares * ((effects**2).sum(axis=0) + self._parts.drift**2), squares * self._parts.noise**2

    def own_course(self, past: Floats, residuals: Floats, times: Floats) -> tuple[Floats, Floats]:
        if not self._parts.level:
            message = "Too few subjects have several rows to learn how a patient's own course runs. Remove `history`."
            raise refusal("unsupported_combination", message, field="history")
        order = np.argsort(past)
        past, spread = past[order], self._spread(past[order])
        serial = Serial(self._parts, past[:, None], np.ones((len(past), 1), dtype=bool))
        whitened = serial.whiten((residuals[order].T / spread)[..., None])[..., 0]
        course, remaining = np.empty((len(times), len(whitened))), self.variances(times)[0]
        for part in batches(len(times), BATCH_VALUES // len(past)):
            gains = serial.whiten((self._between(times[part], past) / spread)[..., None])[..., 0]
            course[part], remaining[part] = gains @ whitened.T, remaining[part] - row_products(gains, gains)
        return course, np.maximum(remaining, 0.0)

    def describe(self, coding: Coding, variance: Callable[[Floats], Floats]) -> dict[str, Any]:
        times, parts = np.linspace(0, 1, _SHOWN_TIMES), self._parts
        times = np.unique(np.r_[times, self.nodes].round(9))
        between, within = self.variances(times)
        sizes = np.sqrt(between + within)
        learned = LearnedCovariance(
            parts=[name for name in ("level", "slope", "drift", "noise") if getattr(parts, name)],
            times=coding.user_time(times).tolist(),
            sd=(sizes * np.sqrt(variance(times))).tolist(),
            subject_sd=np.sqrt(between * variance(times)).tolist(),
            correlation=((self._between(times, times) + np.diag(within)) / sizes / sizes[:, None]).tolist(),
            memory=parts.memory * coding.duration if parts.drift else None,
        )
        return {"learned_covariance": learned}

    def _spread(self, times: Floats) -> Floats:
        spread: Floats = np.exp(np.interp(times, self.nodes, self.log_spread))
        return spread

    def _between(self, times: Floats, others: Floats) -> Floats:
        """Return the covariance of a subject's own course at two sets of times."""
        parts = self._parts
        drift = parts.drift**2 * np.exp(-np.abs(times[:, None] - others) / parts.memory)
        unscaled = lines(times).T @ parts.root @ parts.root.T @ lines(others) + drift
        return unscaled * self._spread(times)[:, None] * self._spread(others)

    def _maximised(
        self, design: Design, about: Solution, criterion: Criterion, stage: Stage, progress: Progress
    ) -> Self:
        rows = learning_rows(design, about, criterion.variance, self.nodes, stage)
        parameters, active = parameters_of(self._parts)
        log_spread = self.log_spread if self.log_spread.any() else rows.log_spread
        found = maximise(rows, np.r_[parameters, log_spread], active, stage.gain, progress)
        learned = replace(self, parts=np.array(parts_of(found, active)), log_spread=found[PARTS:])
        size = np.add(*learned.variances(np.concatenate([one.times[one.present] for one in rows.blocks]))).mean()
        return replace(learned, log_spread=learned.log_spread - np.log(size) / 2)


def _past_varies(schedule: Schedule, response: Floats) -> bool:
    """Tell whether subjects go on after different outcomes.

    Where follow-up ends at the first event, every subject still seen has the same past. Nothing then tells a
    correlation from a change of the risk, and the risk among those who remain is what is asked for.
    """
    last = np.maximum.reduceat(schedule.time, schedule.starts[:-1])[schedule.subject]
    values, positions = factorize(response)
    unusual = response != values[np.bincount(positions).argmax()]
    followed = np.count_nonzero(unusual & (schedule.time < last))
    return bool(followed >= max(10, 0.15 * np.count_nonzero(unusual & (schedule.time < last.max()))))
