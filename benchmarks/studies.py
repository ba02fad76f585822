"""What the statistical benchmarks share: the simulated designs, scoring, tables and a way to run R."""

import json
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

import tvcm_engine as tvcm
from tvcm_engine.simulation import Simulation, scenario_1, scenario_2, visit_schedule

threadpool_limits(1)

DESIGNS: dict[str, Callable[[int, int], Simulation]] = {
    "1a": lambda subjects, seed: scenario_1(subjects, seed, "a"),
    "1b": lambda subjects, seed: scenario_1(subjects, seed, "b"),
    "2": scenario_2,
    "visits": visit_schedule,
}
USUAL_SUBJECTS = {"1a": 50, "1b": 50, "2": 50, "visits": 46}


# The fixed-kernel options that are timed. The two families need `with_outcomes`.
OPTIONS: dict[str, dict[str, Any]] = {
    **{method: {"method": method} for method in ("bootstrap", "gibbs", "variational")},
    **{name: {"correlation": name} for name in ("random_intercept", "subject_curve")},
    "binomial": {"family": "binomial", "response": "event"},
    "poisson": {"family": "poisson", "response": "count"},
}


def with_outcomes(study: Simulation) -> Simulation:
    """Add a binary `event` and a `count` that follow scenario 2's response."""
    random, predictor = np.random.default_rng(2), study.data["y"] / 3 - 2
    study.data["event"] = random.random(len(predictor)) < 1 / (1 + np.exp(-predictor))
    study.data["count"] = random.poisson(np.exp(predictor))
    return study


def fit(study: Simulation, **options: Any) -> tvcm.Fit:
    """Fit a simulated study with the fixed-kernel model, unless the options name `penalty` or `covariance`."""
    options = {"response": "y", "covariates": study.covariates, "smoothing": "reml", "seed": 0, **options}
    return tvcm.fit(study.data, subject="id", time="time", **options)


def score(study: Simulation, curves: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each interval covers the truth, and each error, as (terms, times)."""
    times = np.array(curves.times)
    truth = np.array([study.truth[curve.name](times) for curve in curves.coefficients])
    estimate, lower, upper = (
        np.array([getattr(curve, name) for curve in curves.coefficients]) for name in ("estimate", "lower", "upper")
    )
    return (lower <= truth) & (truth <= upper), estimate - truth


def percent(shares: Iterable[float]) -> str:
    """Write shares as percentages."""
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def best(work: Callable[[], object], within: float = 2.0) -> float:
    """Return the shortest of up to 30 runs `within` some seconds, or of three if they take under 7.5 times that."""
    times: list[float] = []
    while len(times) < 30 and (sum(times) < within or (len(times) < 3 and sum(times) < 7.5 * within)):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def seconds(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:,.{2 if value < 10 else 0}f} s"


class Table:
    """Prints a Markdown table row by row, and remembers the rows that miss their target."""

    def __init__(self, *header: str) -> None:
        self.missed = 0
        print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)

    def add(self, *cells: object, met: bool = True) -> None:
        self.missed += not met
        print(f"| {' | '.join(map(str, cells))} |{'' if met else ' MISSED'}", flush=True)


def run_r(script: str, data: dict[str, Any], arguments: Sequence[object] = ()) -> Any:
    """Run an R script of this folder on a table, with one BLAS thread, and return the JSON that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        pl.DataFrame(data).write_csv(path)
        command = ["env", "OPENBLAS_NUM_THREADS=1", "OMP_NUM_THREADS=1", "Rscript", Path(__file__).with_name(script)]
        done = subprocess.run([*command, path, *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)
