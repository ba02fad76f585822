"""The one way from a study to a stored result, for fits made on the spot and for queued ones."""

from collections.abc import Callable
from typing import Any

from threadpoolctl import threadpool_limits

import tvcm_engine
from tvcm_engine.simulation import scenario_2
from tvcm_store import Outcome


def use_one_thread() -> None:
    """Limit BLAS to one thread: sums then round alike on every runner, and workers do not fight over cores."""
    threadpool_limits(1)


def failure(error: tvcm_engine.InputError) -> Outcome:
    """The end of a fit whose data or model were refused."""
    return Outcome.failure(error.code, str(error), [problem.model_dump() for problem in error.problems])


def compute(study: tvcm_engine.Study, warnings: list[dict[str, Any]], progress: Callable[[float], None]) -> Outcome:
    """Fit the study. `warnings` are those given so far. Raises what the engine or `progress` raises."""
    fit = tvcm_engine.fit_study(study, progress)
    new_warnings = [notice.model_dump() for notice in fit.warnings]
    return Outcome(
        "succeeded",
        result=fit.to_bytes(),
        summary=fit.summary.model_dump(mode="json"),
        warnings=warnings + [warning for warning in new_warnings if warning not in warnings],
        engine_version=tvcm_engine.__version__,
    )


def rehearse() -> None:
    """Fit a tiny study, which takes on itself the imports and the set-up that a process's first fit pays for."""
    model = tvcm_engine.Specification(subject="id", time="time", response="y", covariates=["x1"], seed=0)
    compute(tvcm_engine.prepare(scenario_2(12, seed=0).data, model), [], lambda _: None)
