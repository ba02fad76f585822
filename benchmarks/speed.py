"""The fixed-kernel model beside mgcv, lm.wfit, MCMCpack and pyGAM: one run, the same data, one BLAS thread each.

Needs R with mgcv, MCMCpack and jsonlite. Our times are the whole of `fit`, from raw columns, but for the bare
chain: `MCMCregress` is handed a finished design and makes no diagnostics, so that row times only the bases, the
cross-products and the sampling.
"""

import argparse
import multiprocessing
import resource
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from pygam import LinearGAM, s
from studies import OPTIONS, Table, best, fit, run_r, seconds, with_outcomes

import tvcm_engine as tvcm
from tvcm_engine.fitting import smoother_of
from tvcm_engine.inference.chains import two_block_chain
from tvcm_engine.inference.posterior import Conjugate
from tvcm_engine.inference.sample import Solved
from tvcm_engine.simulation import Simulation, scenario_2

FOUR_KNOTS = {"smoothing": "none", "basis": {"knots": 4}, "intervals": "classical"}
WORK = {
    "fit": ("fixed-kernel fit", "`bam`", {}),
    "bootstrap": ("2,000 replicates", "`lm.wfit`", {**FOUR_KNOTS, "method": "bootstrap"}),
    "gibbs": (
        "Gibbs fit, with checks and diagnostics",
        "`MCMCregress`",
        {**FOUR_KNOTS, "method": {"name": "gibbs", "chains": 1}},
    ),
}
TARGETS = {
    "fit": {1500: 3, 100_000: 3, 1_000_000: 3},
    "bootstrap": {1500: 40, 100_000: 400, 1_000_000: 400},
    "gibbs": {},
    "subject_curve": {100: 3, 1000: 50},
    "chain": {1500: 50, 100_000: 500},
}


def study_of(rows: int, continuous: bool = False) -> Simulation:
    return scenario_2(round(rows / 15.5), seed=1, continuous=continuous)


def pygam_fit(study: Simulation) -> None:
    """Fit at one fixed λ, which spares pyGAM the search that the others make."""
    terms = s(0, n_splines=13) + s(0, by=1, n_splines=13) + s(0, by=2, n_splines=13)
    LinearGAM(terms).fit(np.column_stack([study.data[name] for name in ("time", "x1", "x2")]), study.data["y"])


def bare_chain(study: tvcm.Study) -> None:
    estimate = smoother_of(study).fit(lambda _: None).estimate
    variance = estimate.solution.objective / estimate.criterion.degrees_of_freedom
    solved = Solved(estimate, False, variance, (), False, None, np.random.default_rng(1))
    two_block_chain(estimate, Conjugate.of(solved, False), variance, 2500, solved.random)


def against_peers(sizes: list[int], subjects: list[int]) -> int:
    table = Table("work", "rows", "times", "tvcm", "peer", "peer's time", "ratio", "must reach")

    def compare(work: str, rows: int, times: str, ours: float, peer: str, theirs: float, target: int | None) -> None:
        cells = (seconds(ours), peer, seconds(theirs), f"{theirs / ours:,.{theirs < 20 * ours:d}f}×")
        table.add(work, f"{rows:,}", times, *cells, f"{target}×" if target else "", met=theirs >= ours * (target or 0))

    for rows in sizes:
        for times in ("31", "continuous"):
            study = study_of(rows, times == "continuous")
            ours = {task: partial(fit, study, **options) for task, (_, _, options) in WORK.items()}
            ours["chain"] = partial(bare_chain, tvcm.prepare(study.data, fit(study, **FOUR_KNOTS).specification))
            ours, peers = in_turns(study, ours, list(WORK))
            for task, (work, peer, _) in WORK.items():
                compare(work, rows, times, ours[task], peer, peers[task], TARGETS[task].get(rows))
            target = TARGETS["chain"].get(rows)
            compare("bare Gibbs chain", rows, times, ours["chain"], "`MCMCregress`", peers["gibbs"], target)
            compare("fixed-kernel fit", rows, times, ours["fit"], "pyGAM", best(partial(pygam_fit, study)), None)
    for count in subjects:
        study, task = scenario_2(count, seed=1), "subject_curve"
        ours, peers = in_turns(study, {task: partial(fit, study, correlation=task)}, [task])
        work, rows = f"`{task}`, {count:,} subjects", len(study.data["y"])
        compare(work, rows, "31", ours[task], "`bam`", peers[task], TARGETS[task].get(count))
    return table.missed


def in_turns(study: Simulation, ours: dict[str, Callable[[], object]], tasks: list[str]) -> list[dict[str, float]]:
    """Return our best times and R's. Short work is timed in three turns, as a slow spell can outlast one side's."""
    turns = [
        ({name: best(work) for name, work in ours.items()}, run_r("peers.R", study.data, tasks))
        for _ in range(3 if len(study.data["y"]) < 5000 else 1)
    ]
    return [{name: min(turn[name] for turn in side) for name in side[0]} for side in zip(*turns, strict=True)]


def footprint(rows: int, continuous: bool) -> tuple[float, int, int]:
    """Return a fixed-kernel fit's time, the bytes that it allocates at its peak, and the whole process's peak."""
    study = study_of(rows, continuous)
    elapsed = best(partial(fit, study))
    whole = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    tracemalloc.start()
    fit(study)
    return elapsed, tracemalloc.get_traced_memory()[1], whole


def growth() -> int:
    table = Table("times", "100,000 rows", "1,000,000 rows", "time grows", "memory grows", "process's peak")
    for continuous in (False, True):
        with multiprocessing.get_context("forkserver").Pool(1, maxtasksperchild=1) as pool:
            small, large = (pool.apply(footprint, (rows, continuous)) for rows in (100_000, 1_000_000))
        figures = [f"{seconds(one[0])}, {one[1] / 1e6:.0f} MB" for one in (small, large)]
        factors = [large[0] / small[0], large[1] / small[1]]
        met = max(factors) <= 10 and large[2] < 1e9 and large[0] < 2
        cells = (*figures, *(f"{factor:.1f}×" for factor in factors), f"{large[2] / 1e6:.0f} MB")
        table.add("continuous" if continuous else "31", *cells, met=met)
    return table.missed


def own_targets() -> int:
    table = Table("work", "1,500 rows", "100,000 rows")
    studies = [with_outcomes(study_of(rows)) for rows in (1500, 100_000)]
    for work, options in {
        "`wls`, 4 knots, classical: the cross-products that a chain starts from": FOUR_KNOTS,
        "the same with one Gibbs chain and its diagnostics": WORK["gibbs"][2],
        "`bootstrap`, 4 knots, robust": {**WORK["bootstrap"][2], "intervals": "robust"},
        **{f"`{name}`": options for name, options in OPTIONS.items()},
    }.items():
        times = [best(partial(fit, study, **options)) for study in studies]
        table.add(work, *map(seconds, times), met=times[1] < 2)
    return table.missed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[1500, 100_000, 1_000_000])
    parser.add_argument("--subjects", nargs="+", type=int, default=[100, 1000])
    parser.add_argument("--parts", nargs="+", choices=["growth", "own", "peers"], default=["growth", "own", "peers"])
    arguments = parser.parse_args()
    parts = {"growth": growth, "own": own_targets, "peers": partial(against_peers, arguments.rows, arguments.subjects)}
    return sum(parts[name]() for name in arguments.parts)


if __name__ == "__main__":
    sys.exit(main())
