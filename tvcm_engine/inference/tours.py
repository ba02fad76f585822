"""Markov chains made of independent tours, so that distant parts of one chain can be computed side by side.

One state is added to the chain's own (Brockwell and Kadane 2005). A Metropolis-Hastings move enters it from x with
probability min(1, 1 / w(x)), and leaves it for a y drawn from q with probability min(1, w(y)), where w is any multiple
of the posterior over q. What lies between two visits is a tour. Tours are independent, and laid end to end in the order
in which they began they are a chain with the exact posterior. A poor q only makes them long, and the work narrow.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tvcm_engine.numerics.arrays import Floats, Progress

# From a stack of states to a draw at each, its log w, and the next states.
Step = Callable[[Floats], tuple[Floats, Floats, Floats]]
_FIRST_TOURS = 4  # at once in a chain, and more for each that ends: those behind an endless tour would be wasted


@dataclass(slots=True)
class _Tour:
    state: Floats | None  # None once it has ended
    draws: list[Floats] = field(default_factory=list)


class _Chain:
    def __init__(self, count: int) -> None:
        self.count, self.lanes = count, _FIRST_TOURS
        self.settled: list[Floats] = []  # the draws of the tours before `tours`
        self.tours: list[_Tour] = []
        self.offset = self.length = 0  # the number of settled draws, and of all

    def running(self, lanes: int, starts: Iterator[Floats]) -> list[_Tour]:
        """Return the tours to advance. Each is waited for, as taking those that end first would favour the short."""
        ended = next((place for place, tour in enumerate(self.tours) if tour.state is not None), len(self.tours))
        self._settle(ended)
        running: list[_Tour] = []
        self.length = self.offset
        for tour in self.tours:
            self.length += len(tour.draws)
            if self.length >= self.count:
                return running
            if tour.state is not None:
                running.append(tour)
        room = min(lanes, self.lanes, self.count - self.length) - len(running)
        begun = [_Tour(next(starts)) for _ in range(room)]
        self.tours += begun
        return running + begun

    def draws(self) -> Floats:
        self._settle(len(self.tours))
        return np.concatenate(self.settled)[: self.count]

    def _settle(self, tours: int) -> None:
        if draws := [draw for tour in self.tours[:tours] for draw in tour.draws]:
            self.settled.append(np.array(draws))
            self.offset += len(draws)
        del self.tours[:tours]


def toured(
    step: Step,
    starts: Iterator[Floats],
    shape: tuple[int, int],
    lanes: int,
    random: np.random.Generator,
    progress: Progress,
) -> list[Floats]:
    """Return each chain's draws, for a `shape` of (chains, draws). Up to `lanes` tours of each run at once.

    `starts` are independent draws from q.
    """
    number, count = shape
    chains = [_Chain(count) for _ in range(number)]
    while running := [(chain, tour) for chain in chains for tour in chain.running(lanes, starts)]:
        progress(sum(min(chain.length, count) for chain in chains) / (number * count))
        draws, weights, states = step(np.array([tour.state for _, tour in running]))
        thresholds = random.standard_exponential(len(running))
        tests = zip((weights > -thresholds).tolist(), (weights > thresholds).tolist(), strict=True)
        for (chain, tour), draw, state, (begins, goes_on) in zip(running, draws, states, tests, strict=True):
            if goes_on if tour.draws else begins:
                tour.draws.append(draw)
                tour.state = state
            else:
                chain.lanes += _FIRST_TOURS * bool(tour.draws)
                tour.state = None
    return [chain.draws() for chain in chains]
