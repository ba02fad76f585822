"""The prior of each λ, and proposals for sampling it."""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.model.estimation import Estimate
from tvcm_engine.model.reml import solve
from tvcm_engine.numerics import Floats

_CELLS = 440


@dataclass(frozen=True)
class PenaltyProposal:
    """Independent proposals of each ρ = log λ, from its posterior with the others at their REML estimates.

    The prior of λ^−½ is half-Cauchy, scaled so that a curve's gentlest bend has a prior median size of one residual
    standard deviation for each standard deviation of its covariate. It is cut off at REML's bounds.
    """

    edges: Floats  # (terms, cells + 1)
    probabilities: Floats  # (terms, cells)
    prior_centre: Floats  # (terms,)
    ranks: Floats

    @classmethod
    def of(cls, estimate: Estimate) -> "PenaltyProposal":
        criterion, solution = estimate.criterion, estimate.solution
        penalties = criterion.penalties
        gentlest = np.array([row[row > 0].min() for row in penalties.matrix])
        centre = -np.log(criterion.rows * gentlest)
        edges = np.linspace(penalties.lower, penalties.upper, _CELLS + 1).T
        probabilities = np.empty((len(edges), _CELLS))
        for row, own in enumerate(edges):
            # A profile is accurate only if taken from a λ at which the curve still bends.
            base = solution.log_penalties.copy()
            base[row] = min(base[row], penalties.moderate[row])
            middles = (own[1:] + own[:-1]) / 2
            scores = criterion.profile(solve(solution.products, penalties, base), row, middles)
            density = _log_prior(middles, centre[row]) - scores
            density -= density.max()
            # A flattened copy gives the proposal heavier tails than the posterior, which keeps chains from sticking.
            sharp, flat, share = np.exp(density), np.exp(density / 5), 0.3 / len(edges)
            probabilities[row] = (1 - share) * sharp / sharp.sum() + share * flat / flat.sum()
        return cls(edges, probabilities, centre, penalties.ranks)

    def draw(self, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Return (count, terms) proposals, and for each log p(ρ) + ½ Σ rankᵣ ρᵣ − log q(ρ)."""
        proposals, weights = np.empty((count, len(self.edges))), np.zeros(count)
        for row, (edges, probabilities) in enumerate(zip(self.edges, self.probabilities, strict=True)):
            cells = random.choice(_CELLS, size=count, p=probabilities)
            proposals[:, row] = edges[cells] + random.random(count) * (edges[1] - edges[0])
            weights += _log_prior(proposals[:, row], self.prior_centre[row]) - np.log(probabilities[cells])
        return proposals, weights + proposals @ self.ranks / 2


def _log_prior(log_penalty: Floats, centre: float) -> Floats:
    density: Floats = -np.logaddexp((log_penalty - centre) / 2, (centre - log_penalty) / 2)
    return density


def log_evidence(factors: Floats, shape: float, prior_scale: float) -> Floats:
    """Return the part of log p(y | λ), α and σ² integrated out, that comes from the bordered factor of A."""
    diagonal = factors.diagonal(axis1=-2, axis2=-1)
    evidence: Floats = -np.log(diagonal[..., :-1]).sum(axis=-1) - shape * np.log(
        prior_scale + diagonal[..., -1] ** 2 / 2
    )
    return evidence
