"""Do 95% intervals cover 92% to 98% for correlated binary outcomes and overdispersed counts, at 100 subjects?

Each design's marginal mean follows its curves exactly, which is what these families estimate.
"""

import argparse
import sys

import numpy as np
from scipy.special import expit, ndtr
from studies import Table, fit, percent, score

from tvcm_engine.simulation import Simulation

TRUTH = {"intercept": lambda t: np.sin(t / 4) - 0.3, "x": lambda t: 0.8 * np.exp(-t / 8) - 0.6}


def simulate(family: str, seed: int, subjects: int = 100) -> Simulation:
    """Two arms, and visits 0 to 15 attended with probability 0.75."""
    random = np.random.default_rng(seed)
    ids, time = np.nonzero(random.random((subjects, 16)) < 0.75)
    data = {"id": ids, "time": time, "x": ids % 2, "days": random.uniform(1, 5, len(ids))}
    predictor = TRUTH["intercept"](time) + TRUTH["x"](time) * data["x"]
    if family == "binomial":  # a Gaussian copula with a correlation of 0.5 within subjects
        latent = (random.normal(size=subjects)[ids] + random.normal(size=len(ids))) / np.sqrt(2)
        data["y"] = ndtr(latent) < expit(predictor)
    else:  # gamma frailties of mean 1, for the subject and for the row
        frailty = random.gamma(3, 1 / 3, subjects)[ids] * random.gamma(4, 1 / 4, len(ids))
        data["y"] = random.poisson(frailty * data["days"] * np.exp(predictor))
    return Simulation(data, ["x"], TRUTH)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    count = parser.parse_args().data_sets
    table = Table("family", "method", "pointwise coverage, % by term", "band covers, % by term")
    for family, exposure in (("binomial", None), ("poisson", "days")):
        for method in ("wls", "bootstrap"):
            pointwise, bands = [], []
            for seed in range(count):
                study = simulate(family, seed)
                fitted = fit(study, family=family, exposure=exposure, method=method, seed=10**6 + seed)
                pointwise.append(score(study, fitted.coefficients())[0].mean(axis=1))
                bands.append(score(study, fitted.coefficients(band="simultaneous"))[0].all(axis=1))
            shares = np.mean(pointwise, axis=0)
            met = shares.min() >= 0.92 and shares.max() <= 0.98
            table.add(family, method, percent(shares), percent(np.mean(bands, axis=0)), met=met)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
