"""Do the default 95% pointwise intervals cover 92% to 98%? Scored on 101 even times over the whole range."""

import argparse
import sys

import numpy as np
from studies import DESIGNS, USUAL_SUBJECTS, Table, fit, percent, score


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--methods", nargs="+", default=["wls", "bootstrap", "gibbs", "variational"])
    parser.add_argument("--intervals", default="robust")
    arguments = parser.parse_args()
    table = Table("design", "method", "coverage, %", "by term, %", "mean squared error", "not converged")
    for name, design in DESIGNS.items():
        for method in arguments.methods:
            covered, errors, unconverged = [], [], 0
            for seed in range(arguments.data_sets):
                study = design(USUAL_SUBJECTS[name], seed)
                # The method's own seed differs from the data's, so that the two streams are unrelated.
                fitted = fit(study, method=method, intervals=arguments.intervals, seed=10**6 + seed)
                inside, error = score(study, fitted.coefficients())
                covered.append(inside)
                errors.append(error**2)
                unconverged += any(notice.code == "not_converged" for notice in fitted.warnings)
            by_term = np.mean(covered, axis=(0, 2))
            met = arguments.intervals == "classical" or (by_term.min() >= 0.92 and by_term.max() <= 0.98)
            table.add(
                name,
                method,
                percent([by_term.mean()]),
                percent(by_term),
                f"{np.mean(errors):.5f}",
                unconverged,
                met=met,
            )
    return table.missed


if __name__ == "__main__":
    sys.exit(main())
