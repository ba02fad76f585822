"""Spline curves and their variances as piecewise polynomials, which take a tenth of the time of their bases."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.interpolate import PPoly

from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.results.combinations import Combination
from tvcm_engine.terms.basis import Basis
from tvcm_engine.terms.splines import BSplines


@dataclass(frozen=True)
class Pieces:
    """What `Linear` gives for some stacks of curves, at times within [0, 1]."""

    polynomials: PPoly  # with values (2, curves): means and variances, of unit size lest squares overflow
    scales: Floats  # (curves, 1)
    offsets: Floats  # (curves, 1)

    @classmethod
    def of(cls, stacks: list[Combination], bases: list[Basis]) -> "Pieces | None":
        """Expand each curve at the start of each piece. Return None unless every basis is a spline or a constant."""
        if not all(isinstance(basis, BSplines) or len(basis.transform) == 1 for basis in bases):
            return None
        breaks = np.unique(np.concatenate([[0.0, 1.0, one.constraint.start, *one.knots] for one in bases]))
        order = max(basis.degree for basis in bases) + 1
        taylor = {
            basis: np.stack([basis.values(breaks[:-1], power) / factorial(power) for power in range(order)])
            for basis in set(bases)
        }
        parts = []
        for stack in stacks:
            powers = np.concatenate([taylor[bases[term]] for term in stack.terms], axis=-1)
            part = np.zeros((2 * order - 1, len(breaks) - 1, 2, len(stack.mean)))
            part[:order, :, 0] = powers @ stack.mean.T
            for power, values in enumerate(powers):
                part[power : power + order, :, 1] += np.einsum("cpf,opf->opc", values @ stack.covariance, powers)
            parts.append(part)
        scales, offsets = np.vstack([one.scale for one in stacks]), np.vstack([one.offset for one in stacks])
        return cls(PPoly(np.concatenate(parts, axis=-1)[::-1], breaks), scales, offsets)

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the estimates and the standard errors, each (curves, times)."""
        values = self.polynomials(times).T
        return self.offsets + self.scales * values[:, 0], self.scales * np.sqrt(np.maximum(values[:, 1], 0.0))
