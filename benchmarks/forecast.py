"""The forecast that chooses between answering at once and queueing, against the time that fits take."""

import sys
from functools import partial

import numpy as np
from default_speed import Columns, cohort, model
from studies import Table, best, seconds

import tvcm_engine as tvcm

_TOLERATED = 3.0  # times too long, or too short


def outcomes(rows: int, covariates: int = 2, days: bool = True, visits: int = 10) -> Columns:
    """A cohort with further columns for every family, and for covariates of other kinds."""
    columns, random = cohort(rows, covariates, days, visits), np.random.default_rng(2)
    y, time, ids = columns["y"], columns["time"], columns["id"]
    return columns | {
        "event": (y + random.logistic(size=rows) > 1) * 1.0,
        "count": random.poisson(np.exp(y / 2) * random.gamma(3, 1 / 3, rows)) * 1.0,
        "grade": np.digitize(y + random.logistic(size=rows), [-1, 0.5, 2]) * 1.0,
        "rhythm": np.sin(2 * np.pi * time / 91) + random.normal(size=ids[-1] + 1)[ids] + random.normal(size=rows),
        "size": y * np.exp(time / 300),
        "floored": np.maximum(y, -0.5),
        "dose": random.normal(size=rows),
        "site": np.array([f"site {number}" for number in range(8)])[ids // 2 % 8],
        "ward": ids // 10,
        "visit": np.arange(rows) % visits * 4.0,
    }


MODELS = {
    "default": {},
    "one curve": {"covariates": []},
    "visits": {"time": "visit"},
    "growth": {"response": "size"},
    "changing covariate": {"covariates": ["x1", "dose"]},
    "the same, learned": {"covariates": ["x1", "dose"], "covariance": "learned"},
    "eight sites": {"covariates": ["x1", "site"]},
    "clusters": {"cluster": "ward"},
    "period": {"period": 91.0, "response": "rhythm"},
    "a period that ignores a trend": {"period": 91.0},
    "binomial": {"response": "event", "family": "binomial"},
    "negative binomial": {"response": "count", "family": "negative_binomial"},
    "ordinal": {"response": "grade", "family": "ordinal"},
    "censored": {"response": {"column": "floored", "lower_limit": -0.5}},
    "variational": {"method": "variational"},
    "fixed kernel": {"smoothing": "reml"},
    "subject curves": {"smoothing": "reml", "correlation": "subject_curve"},
}
CASES = [(name, shape) for shape in [(1000,), (20_000,), (200_000, 2, False)] for name in MODELS]
CASES += [("default", shape) for shape in [(4000,), (20_000, 10), (200_000, 2, False, 4000), (1_000_000,)]]


def main() -> int:
    table = Table("model", "rows", "covariates", "time", "forecast ÷ time")
    for name, shape in CASES:
        columns, options = outcomes(*shape), model(cohort(20, *shape[1:2])) | MODELS[name]
        taken = best(partial(tvcm.fit, columns, **options), within=0.5)
        ratio = tvcm.prepare(columns, tvcm.Specification(**options)).estimated_seconds / taken
        cells = f"{shape[0]:,}", len(options["covariates"]), seconds(taken), f"{ratio:.2f}"
        table.add(name, *cells, met=1 / _TOLERATED <= ratio <= _TOLERATED)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
