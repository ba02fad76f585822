"""Simultaneous bands, and the tests that agree with them.

Both rest on the largest |estimate / se| over the time range. Its tail is bounded by the expected number of times
that a t process crosses a level (Worsley 1994), which needs only the process's length. Nothing is simulated, so
answers are the same at every call and small p-values are as good as large ones.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr

from tvcm_engine.answering.linear import Linear, t_quantile
from tvcm_engine.answering.state import Profile, State
from tvcm_engine.answers import Hypothesis, TermTest, Tests, Window
from tvcm_engine.numerics import Floats

_CAUTIONS = ("few_subjects", "single_subject_support", "near_separation", "not_converged", "unstable_between_times")


@dataclass(frozen=True)
class Process:
    """A standardised curve on the fine grid."""

    ratios: Floats
    length: float  # the angle that its direction sweeps; a change of sign is no sweep, as only |ratio| matters
    freedom: float

    @classmethod
    def of(cls, curve: Linear) -> "Process":
        ratios = np.divide(
            curve.estimate, curve.se, out=np.zeros(len(curve.se)), where=curve.se > 1e-9 * curve.se.max()
        )
        angles = np.arccos(np.minimum(np.abs(curve.neighbour_correlations()), 1.0))
        return cls(ratios, float(angles[angles > 1e-7].sum()), curve.state.freedom)

    def tail(self, height: float) -> float:
        """Return the chance that |ratio| passes a height somewhere, if the true curve is zero."""
        crossings = np.exp(-max(self.freedom - 1, 1) / 2 * np.log1p(height**2 / self.freedom))
        return float(2 * stdtr(self.freedom, -height) + self.length / np.pi * crossings)

    def critical_value(self, level: float, pointwise: float) -> float:
        """Return the multiple of the standard error that gives a simultaneous band."""
        if self.tail(pointwise) <= 1 - level + 1e-12:
            return pointwise
        return float(brentq(lambda height: self.tail(height) - (1 - level), pointwise, 1e12, xtol=1e-12, maxiter=500))


def band_multiplier(state: State, profile: Profile, fine_tables: list[Floats], level: float) -> float:
    """Return the critical value of a profile's band, from its tables on the fine grid."""
    return Process.of(Linear.of(state, profile, fine_tables)).critical_value(level, t_quantile(state, level))


def _hypothesis(processes: list[Process]) -> Hypothesis:
    """Test that all the curves are zero, adding their tails."""
    height = max(float(np.abs(process.ratios).max()) for process in processes)
    return Hypothesis(statistic=height, p_value=min(sum(process.tail(height) for process in processes), 1.0))


class Tester:
    """Tests profiles of one fit."""

    def __init__(self, state: State, level: float) -> None:
        self._state, self._level = state, level
        self._tables = state.tables(state.fine_grid)
        # The first function of every basis is the constant, and the others average zero over the range.
        self._changes = [table * (np.arange(table.shape[1]) > 0) for table in self._tables]

    def test(self, name: str, profiles: list[Profile], *, joint: bool = False) -> TermTest:
        state = self._state
        levels = [Process.of(Linear.of(state, profile, self._tables)) for profile in profiles]
        changes = [Linear.of(state, profile, self._changes, with_offset=False) for profile in profiles]
        varying = [Process.of(change) for change in changes if change.matrix.any()]
        return TermTest(
            name=name,
            joint=joint,
            zero=_hypothesis(levels),
            constant=_hypothesis(varying) if varying else None,
            windows=[] if joint else self._windows(levels[0]),
        )

    def _windows(self, process: Process) -> list[Window]:
        grid = self._state.fine_grid
        critical = process.critical_value(self._level, t_quantile(self._state, self._level))
        windows = []
        for sign in (1, -1):
            excess = sign * process.ratios - critical
            above = excess > 0
            before = np.flatnonzero(above[1:] != above[:-1])
            shares = excess[before] / (excess[before] - excess[before + 1])
            crossings = grid[before] + shares * (grid[before + 1] - grid[before])
            ends = np.concatenate([[0.0] * int(above[0]), crossings, [1.0] * int(above[-1])])
            for start, stop in self._state.coding.user_time(ends).reshape(-1, 2):
                windows.append(Window(start=start, stop=stop, sign="positive" if sign > 0 else "negative"))
        return sorted(windows, key=lambda window: window.start)


def term_tests(state: State, level: float) -> Tests:
    """Test every term, then every categorical covariate by all its pairs of levels."""
    tester, profiles = Tester(state, level), state.term_profiles
    tests = [tester.test(profile.name, [profile]) for profile in profiles]
    for position, variable in enumerate(state.coding.covariates):
        if variable.levels is not None:
            effects = [
                np.zeros(len(profiles)),
                *(profiles[term].multipliers for term in state.coding.terms_of(position)),
            ]
            pairs = [Profile(variable.column, second - first) for first, second in combinations(effects, 2)]
            tests.append(tester.test(variable.column, pairs, joint=True))
    return Tests(level=level, tests=tests, warnings=[notice for notice in state.warnings if notice.code in _CAUTIONS])
