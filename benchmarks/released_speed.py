"""The fixed-kernel model today and in a release, in turns, each in its own process with one BLAS thread.

    git worktree add ../release 7579e6e
    .venv/bin/python benchmarks/released_speed.py ../release

Times are the least processor time of several runs of the whole of `fit`. A ratio above 1 means that today is faster.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

from studies import DESIGNS, OPTIONS, Table, fit, seconds, with_outcomes

from tvcm_engine.simulation import Simulation, scenario_2

# Each case is a design, its number of subjects, and options.
CASES = {
    f"wls, {rows:,} rows, {times} times": (times, round(rows / 15.5), {})
    for rows in (1500, 100_000, 1_000_000)
    for times in ("visit", "continuous")
} | {
    f"{name}, {rows:,} rows": ("visit", round(rows / 15.5), options)
    for name, options in (OPTIONS | {"pcv": {"smoothing": "pcv"}}).items()
    for rows in (1500, 100_000)
}
CHAINS = {
    f"subject_curve by gibbs, scenario {name}": (name, 100, {"method": "gibbs", "correlation": "subject_curve"})
    for name in ("1a", "1b", "2")
}
NOISE = 0.95  # Two timings of the same code differ by about this ratio.
CHAIN_TARGET = 10  # times the release's smallest bulk ESS per second


def study_of(design: str, subjects: int) -> Simulation:
    if design in DESIGNS:
        return DESIGNS[design](subjects, 1)
    return with_outcomes(scenario_2(subjects, seed=1, continuous=design == "continuous"))


def serve() -> None:
    """Time each case that is named on standard input, with whichever engine is first on the path."""
    for line in sys.stdin:
        design, subjects, options = (CASES | CHAINS)[line.strip()]
        study, times = study_of(design, subjects), [0.0]
        while sum(times) < 0.2:
            started = time.process_time()
            report = fit(study, **options).summary.gibbs
            times.append(time.process_time() - started)
        print(json.dumps([min(times[1:]), report.ess_bulk if report else None]), flush=True)


def in_turns(servers: list[subprocess.Popen[str]], case: str, turns: int) -> list[list[float]]:
    """Return each side's least time, with its ESS."""

    def ask(server: subprocess.Popen[str]) -> list[float]:
        print(case, file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    return [min(side) for side in zip(*([ask(server) for server in servers] for _ in range(turns)), strict=True)]


def compare_fits(servers: list[subprocess.Popen[str]], cases: list[str]) -> int:
    table = Table("work", "release", "today", "ratio")
    for case in cases:
        (before, _), (now, _) = in_turns(servers, case, 5)
        table.add(case, seconds(before), seconds(now), f"{before / now:.2f}×", met=before / now >= NOISE)
    return table.missed


def compare_chains(servers: list[subprocess.Popen[str]], cases: list[str]) -> int:
    table = Table("100 subjects", "release", "ESS", "today", "ESS", "ratio of times", "ratio of ESS per second")
    for case in cases:
        (before, old), (now, new) = in_turns(servers, case, 3)
        gain = before / now * new / old
        cells = (seconds(before), f"{old:,.0f}", seconds(now), f"{new:,.0f}", f"{before / now:.1f}×", f"{gain:.1f}×")
        table.add(case, *cells, met=gain >= CHAIN_TARGET)
    return table.missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("release", type=Path, help="a checkout of the release")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    arguments = parser.parse_args()
    if not (arguments.release / "tvcm_engine").is_dir():  # Today's engine would be timed against itself.
        parser.error(f"{arguments.release} is not a checkout of tvcm")
    parts = [
        (compare, [case for case in cases if arguments.only in case])
        for compare, cases in ((compare_fits, CASES), (compare_chains, CHAINS))
    ]
    if not any(cases for _, cases in parts):
        parser.error(f"no case is named {arguments.only!r}")
    here = Path(__file__).resolve().parent
    command = [sys.executable, "-c", "import released_speed; released_speed.serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": here}
    release, today = (
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(root), "OPENBLAS_NUM_THREADS": "1"}, **pipes)
        for root in (arguments.release.resolve(), here.parent)
    )
    with release, today:
        return sum(compare([release, today], cases) for compare, cases in parts if cases)


if __name__ == "__main__":
    sys.exit(main())
