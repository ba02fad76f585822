"""Bases on [0, 1], in a well-conditioned form with a diagonal roughness penalty."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.linalg import null_space

from tvcm_engine.numerics.arrays import Floats

# A function that the others reproduce to this relative accuracy adds only rounding error, and is left out.
_DEPENDENT = 1e-10
_RULES = {count: np.polynomial.legendre.leggauss(count) for count in (4, 8)}  # exact for products of degree 3, and 7


# A curve that starts no further than this before the first time is straight until then. From further back, a straight
# start would bend the curve where there are data, and the start constrains nothing.
_NEAR_START = 0.02


class Functions(Protocol):
    """Functions of time on [0, 1]."""

    @property
    def size(self) -> int: ...

    def values(self, times: Floats) -> Floats: ...


class Constraint(NamedTuple):
    """What the design says of a curve, whatever the data."""

    zero_until: float | None = None
    cyclic: bool = False  # Its end joins its start.

    @property
    def pinned(self) -> bool:
        """Whether a start holds the curve within [0, 1], so that it has no constant."""
        return self.zero_until is not None and self.zero_until >= -_NEAR_START

    @property
    def start(self) -> float:
        """The time from which the curve is free."""
        return max(self.zero_until or 0.0, 0.0)


FREE = Constraint()


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    """The functions raw(u) @ transform.

    They are orthonormal on [0, 1]; the first is the constant 1 and the second, if the span has it, the straight
    line; and a curve's roughness is Σ penalty[j] × coefficient[j]². A pinned basis has each function less its value
    at the start, and zero before; the straight line from there is its first.
    """

    degree: int
    knots: Floats
    bandwidth: float
    transform: Floats  # (raw functions, size)
    penalty: Floats  # (size,)
    constraint: Constraint = FREE

    @property
    def size(self) -> int:
        return len(self.penalty)

    def values(self, times: Floats, derivative: int = 0) -> Floats:
        """Return the (times, size) values, or derivatives, at times within [0, 1]."""
        values, start = self._values(times, derivative), self.constraint.zero_until
        if start is None or not self.constraint.pinned:
            return values
        if derivative:
            return values * (times >= start)[:, None]
        return (values - self._at_start) * (times > start)[:, None]

    @cached_property
    def _at_start(self) -> Floats:
        start = np.array([self.constraint.start])
        return self._values(start, 0) + self._values(start, 1) * min(self.constraint.zero_until or 0.0, 0.0)

    @abstractmethod
    def _values(self, times: Floats, derivative: int) -> Floats:
        """Return those of the functions before any is pinned."""

    @property
    @abstractmethod
    def lowest_jump(self) -> int:
        """The order of the first derivative that is not continuous."""

    @abstractmethod
    def straight_lines(self) -> Floats:
        """Return the raw coefficients (raw functions, 1 or 2) of the constant 1 and, if the span has it, of u."""

    @classmethod
    def raw(cls, degree: int, knots: Floats, bandwidth: float = 1.0) -> Self:
        """Return the functions as they are defined, before any conditioning."""
        count = degree + 1 + len(knots)
        return cls(degree, knots, bandwidth, np.eye(count), np.zeros(count))

    def continued(self, times: Floats, derivative: int = 0) -> Floats:
        """Return the values at any times, continuing as straight lines outside [0, 1]."""
        inside = np.minimum(np.maximum(times, 0.0), 1.0)
        values = self.values(inside, derivative)
        if np.count_nonzero(outside := inside != times):
            if derivative == 0:
                values[outside] += self.values(inside[outside], 1) * (times - inside)[outside, None]
            elif derivative == 2:
                values[outside] = 0.0
            if (start := self.constraint.zero_until) is not None:
                early = times < 0  # There the curve runs straight from its start, if that is earlier still.
                slope = self.values(np.zeros(1)) / -start if start < 0 else 0.0
                shares = [np.maximum(times - start, 0.0), times >= start, np.zeros_like(times)][derivative]
                values[early] = shares[early, None] * slope
        return values

    def paper_functions(self, times: Floats) -> Floats:
        """Return the (times, functions) raw basis as the paper writes it, on which the ridge prior is defined."""
        return self.raw(self.degree, self.knots, self.bandwidth).values(times)

    def _inner_breaks(self) -> Floats:
        return self.knots

    @property
    def is_cubic(self) -> bool:
        """Whether the functions are cubics, or simpler, between many breaks."""
        return False

    def on_splines(self, splines: "Basis") -> Floats | None:
        """Return the functions as combinations of a basis's raw B-splines, if they are known to be such."""
        constant = not self.degree and not len(self.knots) and not self.constraint.pinned
        return np.tile(self.values(np.zeros(1)), (len(splines.transform), 1)) if constant else None

    @property
    def joins(self) -> int:
        """How many of a cyclic curve's value and derivatives must be made to agree at its ends."""
        return self.lowest_jump

    @cached_property
    def breaks(self) -> Floats:
        """The times, ends included, between which every function is smooth."""
        inner = np.append(self._inner_breaks(), self.constraint.start)
        points = np.sort(np.concatenate([[0.0], inner[(inner > 1e-9) & (inner < 1 - 1e-9)], [1.0]]))
        return points[np.diff(points, prepend=-1.0) > 1e-9]

    def projected(self, functions: Callable[[Floats], Floats]) -> Floats:
        """Return the coefficients (size, …) that come closest to functions of time."""
        nodes, projection = self._projection
        start = functions(np.array([self.constraint.start])) if self.constraint.pinned else 0.0
        return projection @ (functions(nodes) - start)

    @cached_property
    def _projection(self) -> tuple[Floats, Floats]:
        nodes, weights = self.quadrature(points=4 if self.is_cubic else 8)
        return nodes, self.values(nodes).T * weights

    def integral(self, start: float, stop: float) -> Floats:
        """Return each function's integral between any two times."""
        kink = self.constraint.zero_until
        if kink is not None and start < kink < min(stop, 0.0):
            start = kink
        nodes, weights = self.quadrature(start, stop)
        return weights @ self.continued(nodes)

    def quadrature(self, start: float = 0.0, stop: float = 1.0, points: int = 8) -> tuple[Floats, Floats]:
        """Return nodes and weights that integrate products of the functions from `start` to `stop`."""
        edges = np.concatenate([[start], self.breaks[(self.breaks > start) & (self.breaks < stop)], [stop]])
        half, (nodes, weights) = np.diff(edges)[:, None] / 2, _RULES[points]
        return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


@lru_cache(maxsize=256)
def make_basis(
    shape: type[Basis],
    degree: int,
    knots: tuple[float, ...] = (),
    bandwidth: float = 1.0,
    focus: tuple[float, float] | None = None,
    constraint: Constraint = FREE,
) -> Basis:
    """Build the conditioned basis that spans the same curves as the raw one.

    A `focus` (u₀, c) weights the penalty by (|u − u₀| + c)³, as smoothing on the logarithm of time from u₀ would.
    """
    raw = replace(shape.raw(degree, np.array(knots, dtype=np.float64), bandwidth), constraint=constraint)
    nodes, weights = raw.quadrature()
    root = np.sqrt(weights)[:, None]
    functions = root * raw.values(nodes)

    # The unpenalised part is set down exactly: the constant, and the line of unit variance.
    free = raw.straight_lines()[:, : 1 if constraint.cyclic else 2]
    if constraint.pinned:
        free = free[:, 1:] / np.linalg.norm(functions @ free[:, 1:], axis=0)
    else:
        free[:, 1:] = np.sqrt(12) * (free[:, 1:] - free[:, :1] / 2)

    rest = np.eye(raw.size) - free @ (functions @ free).T @ functions
    if constraint.cyclic and raw.joins:
        steps = np.vstack([np.diff(raw.values(np.array([0.0, 1.0]), order), axis=0) for order in range(raw.joins)])
        rest = rest @ null_space(steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9))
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
        rest *= np.where(
            raw.values(np.array([constraint.start + 0.0371 * (1 - constraint.start)]))[0] @ rest < 0, -1.0, 1.0
        )
        penalty[free.shape[1] :] = np.maximum(roughness[::-1] ** 2, 1e-9)
    return shape(degree, raw.knots, bandwidth, np.hstack([free, rest]), penalty, constraint)


def _roughness_root(raw: Basis, nodes: Floats, root_weights: Floats) -> Floats:
    """Return R with RᵀR the penalty ∫ β″² du.

    A kink or a step has no second derivative, so each counts as that bend spread over the local knot spacing.
    """
    rows = [root_weights * raw.values(nodes, 2)]
    if (lowest_jump := raw.lowest_jump) < 2:
        breaks = raw.breaks[raw.breaks >= raw.constraint.start - 1e-9]  # The kink at a start is by design.
        inner, spacing = breaks[1:-1], (breaks[2:] - breaks[:-2])[:, None] / 2
        jumps = raw.values(inner + 1e-10, lowest_jump) - raw.values(inner - 1e-10, lowest_jump)
        rows.append(jumps / spacing ** (1.5 - lowest_jump))
    return np.vstack(rows)
