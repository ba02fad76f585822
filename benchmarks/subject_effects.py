"""Is `subject_curve` as accurate as mgcv's `bam` with a random intercept, and how much dropout bias does it remove?

Needs R with mgcv and jsonlite.
"""

import argparse
import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
from studies import DESIGNS, USUAL_SUBJECTS, Table, fit, percent, run_r, score

from tvcm_engine.simulation import Simulation, scenario_1


def compare(studies: list[Simulation]) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared errors of `subject_curve`, mgcv and the marginal fit, and the first's coverage by term."""
    stacked = {column: np.concatenate([study.data[column] for study in studies]) for column in studies[0].data}
    stacked["set"] = np.repeat(np.arange(len(studies)), [len(study.data["y"]) for study in studies])
    covered, errors = [], []
    for study, theirs in zip(studies, run_r("random_intercept.R", stacked, studies[0].covariates), strict=True):
        curves = fit(study, correlation="subject_curve").coefficients()
        inside, error = score(study, curves)
        truth = np.array([curve(np.array(curves.times)) for curve in study.truth.values()])
        covered.append(inside)
        errors.append([error, np.array(theirs) - truth, score(study, fit(study).coefficients())[1]])
    return np.mean(np.square(errors), axis=(0, 2, 3)), np.mean(covered, axis=(0, 2))


def against_mgcv(data_sets: int) -> int:
    """Each of the four designs counts equally; scenario 1 is the mean of the paper's three levels of correlation."""
    table = Table("design", "squared error", "mgcv's", "ratio", "ratio to the marginal fit", "coverage, % by term")
    ratios = defaultdict(list)
    for name, design in DESIGNS.items():
        for level in ("weak", "medium", "strong") if name.startswith("1") else ("",):
            make = partial(scenario_1, curve=name[1], correlation=level) if level else design
            (ours, mgcv, marginal), by_term = compare([make(USUAL_SUBJECTS[name], seed) for seed in range(data_sets)])
            ratios[name].append(ours / mgcv)
            cells = (f"{ours:.5f}", f"{mgcv:.5f}", f"{ours / mgcv:.3f}", f"{ours / marginal:.2f}", percent(by_term))
            table.add(f"{name} {level}".strip(), *cells, met=0.92 <= by_term.mean() <= 0.98)
    average = np.mean([np.mean(values) for values in ratios.values()])
    table.add("average", "", "", f"{average:.3f}", "", "", met=average <= 1)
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
