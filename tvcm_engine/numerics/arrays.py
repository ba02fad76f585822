"""Array types, batches and progress."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.intp]
Flags = NDArray[np.bool_]
Progress = Callable[[float], None]

# Working arrays of about this many values stay in the processor's cache, and bound the memory of every pass.
BATCH_VALUES = 2**17
_WATCHER: ContextVar[Callable[[], None]] = ContextVar("watcher", default=lambda: None)

# glibc keeps free memory for reuse only up to twice the largest block that it has seen freed. Getting pages back from
# the system took a sixth of a fit's time. This block, about the largest that counts, is never touched.
np.empty(30 * 2**20, dtype=np.uint8)


def portion(progress: Progress, start: float, stop: float) -> Progress:
    """Report a step's own 0 to 1 as `start` to `stop` of the whole."""
    return lambda share: progress(start + share * (stop - start))


@contextmanager
def watching(watcher: Callable[[], None]) -> Iterator[None]:
    """Have long work in this context call `watcher` now and then. It may raise to stop the work."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def checkpoint() -> None:
    """Let whoever is watching stop the work."""
    _WATCHER.get()()


def batches(count: int, size: int) -> Iterator[slice]:
    """Cut `range(count)` into slices of at most `size`, and at least one, items."""
    size = max(size, 1)
    for start in range(0, count, size):
        checkpoint()
        yield slice(start, min(start + size, count))


def slices(sizes: Iterable[int]) -> list[slice]:
    """Return the places of pieces that lie end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def run_starts(values: Indices) -> Indices:
    """Return where each run of equal values starts, and where the last one ends."""
    return np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [len(values)]])


def node_shares(times: Floats, nodes: Floats) -> Floats:
    """Return each node's (nodes, …) share in a function that is straight between the nodes."""
    places = np.interp(times, nodes, np.arange(len(nodes)))
    return np.asarray(np.maximum(1 - np.abs(np.subtract.outer(np.arange(len(nodes)), places)), 0.0))


def ascending(sizes: Floats) -> Indices:
    """Return the order of numbers from zero up, with those that agree to about ten digits left as they come.

    Each carries its position in its last bits, since sorting values is many times faster than a stable `argsort`.
    """
    positions = 2 ** len(sizes).bit_length() - 1
    return np.asarray(np.sort(sizes.astype(np.float64).view(np.int64) & ~positions | np.arange(len(sizes))) & positions)


def factorize(values: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """Return the sorted distinct numbers, and each value's position among them."""
    low, high = values.min(), values.max()
    if float(high) - float(low) <= 4 * len(values) and max(abs(float(low)), abs(float(high))) < 2**52:
        whole = values.astype(np.intp, copy=False)
        if values.dtype.kind in "iu" or np.array_equal(whole, values):
            # Ids and days are mostly small whole numbers, which a table counts faster than a sort.
            offsets = np.subtract(whole, int(low), out=None if whole is values else whole)
            present = np.bincount(offsets) > 0
            distinct = (np.flatnonzero(present) + int(low)).astype(values.dtype)
            return distinct, offsets if present.all() else (np.cumsum(present) - 1)[offsets]
    distinct, positions = np.unique(values, return_inverse=True)
    return distinct, positions
