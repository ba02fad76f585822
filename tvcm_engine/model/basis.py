"""Bases on [0, 1], in a well-conditioned form with a diagonal roughness penalty."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np
from scipy.interpolate import BSpline

from tvcm_engine.numerics import Floats

Shape = Literal["gaussian", "epanechnikov", "truncated_power", "bspline"]

# A function that the others reproduce to this relative accuracy adds only rounding error, and is left out.
_DEPENDENT = 1e-10
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True, eq=False)
class CurveBasis:
    """The functions raw(u) @ transform.

    They are orthonormal on [0, 1]; the first is the constant 1 and the second, if the span has it, the straight
    line; and a curve's roughness is Σ penalty[j] × coefficient[j]².
    """

    shape: Shape
    degree: int
    knots: Floats
    bandwidth: float
    transform: Floats  # (raw functions, size)
    penalty: Floats  # (size,)

    @property
    def size(self) -> int:
        return len(self.penalty)

    def values(self, times: Floats, derivative: int = 0) -> Floats:
        """Return the (times, size) values, or derivatives, at times within [0, 1]."""
        if self.shape in ("truncated_power", "bspline"):
            # Both span the same splines, and B-splines evaluate them stably.
            if derivative > self.degree:
                return np.zeros((len(times), self.size))
            spline: Floats = self._spline(times, nu=derivative)
            return spline
        return (self.transform.T @ self._radial(times, derivative)).T

    def continued(self, times: Floats, derivative: int = 0) -> Floats:
        """Return the values at any times, continuing as straight lines outside [0, 1]."""
        inside = np.minimum(np.maximum(times, 0.0), 1.0)
        values = self.values(inside, derivative)
        if np.count_nonzero(outside := inside != times):
            if derivative == 0:
                values[outside] += self.values(inside[outside], 1) * (times - inside)[outside, None]
            elif derivative == 2:
                values[outside] = 0.0
        return values

    def paper_functions(self, times: Floats) -> Floats:
        """Return the (times, functions) raw basis as the paper writes it, on which the ridge prior is defined."""
        if self.shape == "truncated_power":
            gaps = times[:, None] - self.knots
            return np.hstack([times[:, None] ** np.arange(self.degree + 1), (gaps >= 0) * gaps**self.degree])
        return _raw_basis(self.shape, self.degree, self.knots, self.bandwidth).values(times)

    @cached_property
    def breaks(self) -> Floats:
        """The times, ends included, between which every function is smooth."""
        inner = self.knots
        if self.shape == "epanechnikov":
            inner = np.concatenate([self.knots - self.bandwidth, self.knots + self.bandwidth])
        elif self.shape == "gaussian" and len(inner) and self.bandwidth < np.diff([0, *inner, 1]).max() / 2:
            inner = (inner[:, None] + self.bandwidth * np.arange(-6, 7, 2)).ravel()  # resolve narrow bumps
        points = np.sort(np.concatenate([[0.0], inner[(inner > 1e-9) & (inner < 1 - 1e-9)], [1.0]]))
        return points[np.diff(points, prepend=-1.0) > 1e-9]

    def quadrature(self, start: float = 0.0, stop: float = 1.0) -> tuple[Floats, Floats]:
        """Return nodes and weights that integrate products of the functions from `start` to `stop`."""
        edges = np.concatenate([[start], self.breaks[(self.breaks > start) & (self.breaks < stop)], [stop]])
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _NODE_WEIGHTS).ravel()

    @cached_property
    def _spline(self) -> BSpline:
        ends = np.ones(self.degree + 1)
        return BSpline(np.concatenate([0 * ends, self.knots, ends]), self.transform, self.degree)

    def _radial(self, times: Floats, derivative: int) -> Floats:
        """Return (raw functions, times); this way round NumPy's inner loops are long."""
        raw = np.zeros((self.degree + 1 + len(self.knots), len(times)))
        raw[derivative : self.degree + 1] = math.factorial(derivative)
        for power in range(derivative + 1, self.degree + 1):
            np.multiply(raw[power - 1], times, out=raw[power])
            if derivative:
                raw[power] *= power / (power - derivative)
        kernels = raw[self.degree + 1 :]
        np.subtract(times, self.knots[:, None], out=kernels)
        z = kernels / self.bandwidth if derivative else kernels
        np.square(kernels, out=kernels)
        if self.shape == "gaussian":
            kernels *= -0.5 / self.bandwidth**2
            np.exp(kernels, out=kernels)
            if derivative:
                kernels *= (-z if derivative == 1 else z * z - 1) / self.bandwidth**derivative
        elif derivative:
            kernels[:] = (np.abs(z) < 1) * (-2 * z if derivative == 1 else -2.0) / self.bandwidth**derivative
        else:
            np.maximum(1 - kernels / self.bandwidth**2, 0.0, out=kernels)
        return raw


def _raw_basis(shape: Shape, degree: int, knots: Floats, bandwidth: float) -> CurveBasis:
    count = degree + 1 + len(knots)
    return CurveBasis(shape, degree, knots, bandwidth, np.eye(count), np.zeros(count))


@lru_cache(maxsize=256)
def make_basis(
    shape: Shape,
    degree: int,
    knots: tuple[float, ...] = (),
    bandwidth: float = 1.0,
    focus: tuple[float, float] | None = None,
) -> CurveBasis:
    """Build the conditioned basis that spans the same curves as the raw one.

    A `focus` (u₀, c) weights the penalty by (|u − u₀| + c)³, as smoothing on the logarithm of time from u₀ would.
    """
    raw = _raw_basis(shape, degree, np.array(knots, dtype=np.float64), bandwidth)
    nodes, weights = raw.quadrature()
    root = np.sqrt(weights)[:, None]
    functions = root * raw.values(nodes)

    # The unpenalised part is set down exactly: the constant, and the line of unit variance.
    free = np.zeros((raw.size, min(degree + 1, 2)))
    if shape in ("truncated_power", "bspline"):
        free[:, 0] = 1.0
        if degree:
            # A spline whose coefficients are these averages of its knots is the identity.
            identity = np.convolve(raw._spline.t[1:-1], np.ones(degree) / degree, mode="valid")
            free[:, 1] = np.sqrt(12) * (identity - 0.5)
    else:
        free[0, 0] = 1.0
        if degree:
            free[:2, 1] = -np.sqrt(3), np.sqrt(12)

    rest = np.eye(raw.size) - free @ (functions @ free).T @ functions
    _, sizes, directions = np.linalg.svd(functions @ rest, full_matrices=False)
    count = min(int(np.sum(sizes > _DEPENDENT)), raw.size - free.shape[1])
    rest = rest @ directions[:count].T / sizes[:count]
    rest -= free @ ((functions @ free).T @ (functions @ rest))  # division by small sizes magnified the leftovers
    penalty = np.zeros(free.shape[1] + count)
    if count:
        stiffness = 1.0 if focus is None else (np.abs(nodes[:, None] - focus[0]) + focus[1]) ** 1.5
        _, roughness, rotation = np.linalg.svd(
            _roughness_root(raw, nodes, root * stiffness) @ rest, full_matrices=False
        )
        rest = rest @ rotation[::-1].T
        # The sign of a singular vector is arbitrary; fixing it keeps seeded draws the same across machines.
        rest *= np.where(raw.values(np.array([0.0371]))[0] @ rest < 0, -1.0, 1.0)
        penalty[free.shape[1] :] = np.maximum(roughness[::-1] ** 2, 1e-9)
    return CurveBasis(shape, degree, raw.knots, bandwidth, np.hstack([free, rest]), penalty)


def _roughness_root(raw: CurveBasis, nodes: Floats, root_weights: Floats) -> Floats:
    """Return R with RᵀR the penalty ∫ β″² du.

    A kink or a step has no second derivative, so each counts as that bend spread over the local knot spacing.
    """
    rows = [root_weights * raw.values(nodes, 2)]
    lowest_jump = {"gaussian": 2, "epanechnikov": 1}.get(raw.shape, raw.degree)
    if lowest_jump < 2:
        inner = raw.breaks[1:-1]
        spacing = (raw.breaks[2:] - raw.breaks[:-2])[:, None] / 2
        jumps = raw.values(inner + 1e-10, lowest_jump) - raw.values(inner - 1e-10, lowest_jump)
        rows.append(jumps / spacing ** (1.5 - lowest_jump))
    return np.vstack(rows)
