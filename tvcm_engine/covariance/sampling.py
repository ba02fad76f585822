"""The rows that a covariance is learned from, in blocks."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tvcm_engine.covariance.learning import Block, Rows
from tvcm_engine.covariance.runs import run_length
from tvcm_engine.numerics.arrays import Flags, Floats, Indices, ascending, node_shares
from tvcm_engine.numerics.linalg import SMALLEST_RESIDUAL, block_diagonal, cholesky, eigen, invert_lower
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.solution import Solution

# Beyond the second stage's rows, the curves gain no precision that could be seen.
_FIRST_ROWS, _FEW_ROWS, _SECOND_ROWS, _LEAST_SHARE = 1500, 4000, 12_000, 1 / 25
_MOST_ROWS = 500_000  # which take about 300 MB
_QUICK_VALUES = 40_000  # rows × columns, below which a first stage would save nothing
_FEWEST_SUBJECTS, _RUN = 50, 4  # Long subjects are thinned to runs of neighbours, so that short gaps are still seen.
# The functions that are fitted again at each step. With many rows only the smoothest need be, as dropout bends a curve.
_ALL_COLUMNS, _SMOOTH_COLUMNS = 96, 12
_DECIDED = 0.1  # a share of the information on a direction
_BLOCK_ROWS = 4096


class Stage(NamedTuple):
    """About how many rows and columns are learned from."""

    rows: int
    columns: int
    gain: float  # of −2 log likelihood for each parameter, up to which a step is taken on trust and is the last

    def grown(self, rows: int) -> "Stage":
        """Return a stage on more rows. Its step gains about their ratio less 1 by chance, if this one has settled."""
        rows = min(rows, _MOST_ROWS)
        return Stage(rows, _SMOOTH_COLUMNS, (rows / self.rows - 1) / 2)


def stages(design: Design, started: bool) -> list[Stage]:
    """Return the stages of learning. Unless it has `started` already, a rough and quick one comes first."""
    rows = design.schedule.rows
    first = Stage(min(rows, _FIRST_ROWS), _SMOOTH_COLUMNS, 0.25)
    last = Stage(rows, _ALL_COLUMNS, 0.0)
    if rows > _FEW_ROWS:
        last = first.grown(min(max(_SECOND_ROWS, int(rows * _LEAST_SHARE)), rows))
    return [last] if started or (rows <= _FEW_ROWS and rows * design.size < _QUICK_VALUES) else [first, last]


def blocks_in_time(design: Design, subjects: Indices, most: int) -> Iterator[tuple[Indices, Indices, Floats, Flags]]:
    """Yield batches of subjects with the (rows, subjects) numbers and times of their rows, and which are present.

    A batch has about `most` rows, padded to whole runs.
    """
    for batch, rows, present in design.schedule.padded_rows(subjects, most):
        rows, present = np.ascontiguousarray(rows.T), present.T
        if lacking := -len(rows) % run_length(len(rows)):
            rows, present = np.vstack([rows, rows[:lacking]]), np.vstack([present, present[:lacking] & False])
        times, present = design.schedule.elapsed.unit_times(rows), (design.weights[rows] > 0) & present
        keys = np.where(present, times, 2.0)
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, axis=0) * len(batch) + np.arange(len(batch))
            rows, times, present = rows.take(order), times.take(order), np.ascontiguousarray(present).take(order)
        yield batch, rows, times, present


def learning_rows(design: Design, solution: Solution, known: float | None, nodes: Floats, stage: Stage) -> Rows:
    """Gather a stage's rows, about a solution and on the scale of its residuals. σ² may be `known`."""
    count, coefficients = design.schedule.rows, solution.coefficients
    most, wanted, _ = stage
    sizes = [max(wanted // 2, each := max(wanted // len(design.blocks), 2)), *[each] * len(design.blocks)]
    chosen = np.concatenate(
        [np.arange(one.start, one.stop)[:size] for one, size in zip(design.blocks, sizes, strict=False)]
    )
    sample, blocks = design if most >= count else design.take(_sample(design, most)), []
    subjects = sample.schedule.subjects
    longest = max(_BLOCK_ROWS, _FEWEST_SUBJECTS * min(2 * sample.schedule.rows // subjects, _BLOCK_ROWS // 10))
    for _, rows, times, present in blocks_in_time(sample, np.arange(subjects), longest):
        columns = sample.weighted_rows(rows.ravel(), present.ravel()).T
        columns[-1] -= coefficients @ columns[:-1]
        blocks.append(Block(columns[np.append(chosen, -1)], times, present, node_shares(times, nodes) * present))
    squares = sum(one.shares.reshape(len(nodes), -1) @ one.columns[-1] ** 2 for one in blocks)
    counts = sum(one.shares.sum(axis=(1, 2)) for one in blocks)
    variance = max(np.sum(squares) / np.sum(counts), SMALLEST_RESIDUAL * solution.products[-1, -1] / count)
    log_spread = np.log((squares / variance + 1e-3) / (counts + 1e-3)) / 2

    # Only the directions that these rows, and not the prior, decide are fitted again at each step.
    scaled = (one.columns[:-1] * np.exp(-log_spread @ one.shares.reshape(len(nodes), -1)) for one in blocks)
    own, penalty = np.sum([one @ one.T for one in scaled], axis=0), solution.penalty * (variance / (known or variance))
    jitter = 1e-9 * solution.products.diagonal()[chosen] + 1e-12 * own.diagonal()
    whitener = invert_lower(cholesky(own + penalty[np.ix_(chosen, chosen)] + np.diag(jitter)))
    shares, directions = eigen(whitener @ own @ whitener.T)
    moves = directions[:, shares > _DECIDED].T @ whitener
    shift = np.zeros((design.size, len(moves) + 1))
    shift[chosen, :-1], shift[:, -1] = moves.T, -coefficients / np.sqrt(variance)
    transform = block_diagonal([moves, np.eye(1) / np.sqrt(variance)])
    blocks = [replace(one, columns=(transform @ one.columns).reshape(-1, *one.times.shape)) for one in blocks]
    return Rows(blocks, shift.T @ penalty @ shift, log_spread)


def _sample(design: Design, most: int) -> Indices:
    """Return about `most` rows. Subjects are picked evenly by the size of their responses, so ids play no part."""
    schedule = design.schedule.elapsed
    counts = np.diff(schedule.starts)
    strides = -(-counts // max(most // min(len(counts), _FEWEST_SUBJECTS), _RUN))
    order = ascending(np.add.reduceat(design.response**2, schedule.starts[:-1]))
    wanted = min(math.ceil(len(counts) * most / (counts / strides).sum()), len(counts))
    chosen = np.sort(order[((np.arange(wanted) + 0.5) * len(counts) / wanted).astype(np.intp)])
    counts = counts[chosen]
    places = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
    rows: Indices = schedule.starts[chosen].repeat(counts) + places
    if strides[chosen].max() == 1:
        return rows
    subject, time = schedule.subject[rows], schedule.time[rows]
    if ((time[1:] <= time[:-1]) & (subject[1:] == subject[:-1])).any():
        rows = rows[np.lexsort((design.response[rows], time, subject))]
    return np.asarray(rows[places.astype(np.int32) % (_RUN * strides).astype(np.int32)[subject] < _RUN])
