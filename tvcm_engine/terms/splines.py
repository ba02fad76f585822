"""Splines. Truncated powers span the same curves as B-splines, which evaluate them stably."""

from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, batches
from tvcm_engine.numerics.bands import Band
from tvcm_engine.terms.basis import Basis


class BSplines(Basis):
    """Piecewise polynomials that join at the knots."""

    @property
    def lowest_jump(self) -> int:
        return self.degree

    @property
    def is_cubic(self) -> bool:
        return self.degree <= 3 and len(self.knots) > 20

    def _values(self, times: Floats, derivative: int) -> Floats:
        if derivative > self.degree:
            return np.zeros((len(times), self.size))
        values: Floats = self._spline(times, nu=derivative)
        return values

    def band(self, times: Floats) -> Band:
        """Return the raw functions at times within [0, 1], by de Boor's recursion. SciPy's takes twice as long."""
        first, values = np.searchsorted(self.knots, times, side="right"), np.zeros((self.degree + 1, len(times)))
        values[0] = 1.0
        for part in batches(len(times), BATCH_VALUES // 16):
            own, steps = values[:, part], range(self.degree)
            before = [times[part] - self._spline.t[self.degree - step :][first[part]] for step in steps]
            after = [self._spline.t[self.degree + 1 + step :][first[part]] - times[part] for step in steps]
            for order in steps:
                for place in range(order, -1, -1):
                    share = own[place] / (after[place] + before[order - place])
                    own[place + 1] += share * before[order - place]
                    np.multiply(share, after[place], out=own[place])
        return Band(first, values)

    def on_splines(self, splines: Basis) -> Floats | None:
        if self.degree != splines.degree or not np.array_equal(self.knots, splines.knots) or self.constraint.start:
            return super().on_splines(splines)
        return self.transform - self._at_start if self.constraint.pinned else self.transform  # They sum to 1.

    def straight_lines(self) -> Floats:
        if not self.degree:
            return np.ones((len(self.transform), 1))
        # A spline whose coefficients are these averages of its knots is the identity.
        identity = np.convolve(self._spline.t[1:-1], np.ones(self.degree) / self.degree, mode="valid")
        return np.column_stack([np.ones(len(identity)), identity])

    @cached_property
    def _spline(self) -> BSpline:
        ends = np.ones(self.degree + 1)
        return BSpline(np.concatenate([0 * ends, self.knots, ends]), self.transform, self.degree)


class TruncatedPowers(BSplines):
    """The powers of u, and (u − κ)₊ to the degree at each knot."""

    def paper_functions(self, times: Floats) -> Floats:
        gaps = times[:, None] - self.knots
        return np.hstack([times[:, None] ** np.arange(self.degree + 1), (gaps >= 0) * gaps**self.degree])
