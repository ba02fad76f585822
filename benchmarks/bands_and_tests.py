"""Do 95% bands cover whole curves, do the tests hold their 5% level, and do they find a real change?

Level is measured on each design's own correlated errors, with the last term's true curve replaced by zero, or by a
constant, and on a three-level covariate that has no effect.
"""

import argparse
import sys
from dataclasses import replace

import numpy as np
from studies import DESIGNS, Table, fit, percent, score

from tvcm_engine.simulation import Simulation


def with_constant_effect(study: Simulation, value: float) -> Simulation:
    """Replace the last term's curve by a constant."""
    term, data = list(study.truth)[-1], study.data
    response = data["y"] + (value - study.truth[term](data["time"])) * data.get(term, 1.0)
    return replace(study, data={**data, "y": response})


def with_peak(subjects: int, seed: int) -> Simulation:
    """Scenario 2 with a narrow peak in β₂: a harder curve than any that the bands were tuned on."""
    study = DESIGNS["2"](subjects, seed)

    def peak(time: np.ndarray) -> np.ndarray:
        return 0.1 * np.exp(-(((time - 10) / 2.5) ** 2))

    data = {**study.data, "y": study.data["y"] + peak(study.data["time"]) * study.data["x2"]}
    return replace(study, data=data, truth={**study.truth, "x2": lambda time: study.truth["x2"](time) + peak(time)})


def with_idle_arms(study: Simulation) -> Simulation:
    """Add three arms that do nothing."""
    arms = np.array(["A", "B", "C"])[study.data["id"] % 3]
    return replace(study, data={**study.data, "arm": arms}, covariates=[*study.covariates, "arm"])


def main() -> int:
    designs = {**DESIGNS, "peak": with_peak}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--method", default="wls")
    parser.add_argument("--draws", type=int, help="fewer than the default, and for gibbs in one chain, to save time")
    parser.add_argument("--designs", nargs="+", choices=list(designs), default=list(DESIGNS))
    parser.add_argument("--subjects", nargs="+", type=int, default=[25, 50, 100])
    arguments = parser.parse_args()
    method = {"name": arguments.method} | ({"draws": arguments.draws} if arguments.draws else {})
    if arguments.method == "gibbs" and arguments.draws:
        method |= {"chains": 1, "burn_in": arguments.draws // 10}
    table = Table(
        "design", "subjects", "band covers, % by term", "zero rejected, %", "constant rejected, %",
        "joint zero, constant rejected, %", "last term's change found, %",
    )  # fmt: skip
    for name in arguments.designs:
        for subjects in arguments.subjects:
            covered, p_values = [], []
            for seed in range(arguments.data_sets):
                study, options = designs[name](subjects, seed), {"method": method, "seed": 10**6 + seed}
                fitted = fit(study, **options)
                covered.append(score(study, fitted.coefficients(band="simultaneous", points=201))[0].all(axis=1))
                # Adding a constant to a curve changes nothing in the test of constancy, so one fit serves both.
                null = fit(with_constant_effect(study, 0.0), **options).tests().tests[-1]
                joint = fit(with_idle_arms(study), **options).tests()["arm"]
                tests = (null.zero, null.constant, joint.zero, joint.constant, fitted.tests().tests[-1].constant)
                p_values.append([test.p_value for test in tests])
            bands, (*sizes, power) = np.mean(covered, axis=0), np.mean(np.array(p_values) < 0.05, axis=0)
            met = bands.min() >= 0.92 and bands.max() <= 0.98 and max(sizes) <= 0.075
            met = met and (power >= 0.9 or (name, subjects) != ("2", 50))
            figures = map(percent, (bands, sizes[:1], sizes[1:2], sizes[2:], [power]))
            table.add(name, subjects, *figures, met=met)
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
