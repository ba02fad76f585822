"""Is `subject_curve` as accurate as mgcv's `bam` with a random intercept, and how much dropout bias does it remove?

Needs R with mgcv and jsonlite.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from studies import DESIGNS, USUAL_SUBJECTS, Table, fit, percent, run_r, score

from tvcm_engine.simulation import Simulation, scenario_1


def against_mgcv(data_sets: int) -> int:
    table = Table("design", "squared error", "mgcv's", "ratio", "ratio to the marginal fit", "coverage, % by term")
    ratios = []
    for name, design in DESIGNS.items():
        studies = [design(USUAL_SUBJECTS[name], seed) for seed in range(data_sets)]
        stacked = {column: np.concatenate([study.data[column] for study in studies]) for column in studies[0].data}
        stacked["set"] = np.repeat(np.arange(data_sets), [len(study.data["y"]) for study in studies])
        covered, errors = [], []
        for study, theirs in zip(studies, run_r("random_intercept.R", stacked, studies[0].covariates), strict=True):
            curves = fit(study, correlation="subject_curve").coefficients()
            inside, error = score(study, curves)
            truth = np.array([curve(np.array(curves.times)) for curve in study.truth.values()])
            covered.append(inside)
            errors.append([error, np.array(theirs) - truth, score(study, fit(study).coefficients())[1]])
        (ours, mgcv, marginal), by_term = np.mean(np.square(errors), axis=(0, 2, 3)), np.mean(covered, axis=(0, 2))
        ratios.append(ours / mgcv)
        cells = (f"{ours:.5f}", f"{mgcv:.5f}", f"{ours / mgcv:.2f}", f"{ours / marginal:.2f}", percent(by_term))
        table.add(name, *cells, met=0.92 <= by_term.mean() <= 0.98)
    table.add("average", "", "", f"{np.mean(ratios):.2f}", "", "", met=np.mean(ratios) <= 1)
    return table.missed


def with_dropout(study: Simulation, seed: int) -> Simulation:
    """After a visit more than 0.1 below the mean curve, a subject leaves for good with probability 0.2."""
    data = study.data
    low = data["y"] < study.truth["intercept"](data["time"]) - 0.1
    leaves = low & (np.random.default_rng([seed, 1]).random(len(low)) < 0.2)
    earlier = np.cumsum(leaves) - leaves
    stays = earlier == earlier[np.searchsorted(data["id"], data["id"])]
    return replace(study, data={name: values[stays] for name, values in data.items()})


def dropout(data_sets: int) -> int:
    studies = [with_dropout(scenario_1(100, seed), seed) for seed in range(data_sets)]
    late = np.mean([len(set(study.data["id"][study.data["time"] > 0.8])) for study in studies])
    print(f"\nOf 100 subjects, {late:.0f} are still seen in the last fifth of the study.")
    table = Table("`correlation`", "mean bias", "bias at the end", "share of that removed, %", "coverage, %")
    marginal = None
    for correlation in ("independent", "random_intercept", "subject_curve"):
        scores = [score(study, fit(study, correlation=correlation).coefficients()) for study in studies]
        covered, bias = np.mean(scores, axis=0)[:, 0]
        marginal = marginal or bias[-1]
        cells = (f"{bias.mean():.3f}", f"{bias[-1]:.3f}", percent([1 - bias[-1] / marginal]), percent([covered.mean()]))
        table.add(f"`{correlation}`", *cells)
    return table.missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    count = parser.parse_args().data_sets
    sys.exit(dropout(count) + against_mgcv(count))
