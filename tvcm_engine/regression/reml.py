"""The restricted likelihood, and the λ of each curve that maximises it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvcm_engine.numerics.arrays import Floats
from tvcm_engine.numerics.linalg import SMALLEST_RESIDUAL, descent_step, eigen
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.solution import Solution, solve
from tvcm_engine.terms.basis import Basis

_MAX_STEPS = 100  # Newton needs under ten
_SCAN = np.linspace(0, 1, 89)  # steps of about 0.5 in ρ


@dataclass(frozen=True, eq=False)
class Penalties:
    """P = held + diag(exp(ρ) @ matrix), with ρ = log λ. Where nothing is to be chosen there is no row."""

    terms: list[int]
    matrix: Floats  # (penalised terms, p)
    balance: Floats  # the ρ at which the penalty on a curve's gentlest bend equals the information on its level
    held: Floats  # (p, p)

    @classmethod
    def of(cls, bases: Sequence[Basis], design: Design, held: Floats | None = None) -> "Penalties":
        """Give each curve's roughness a λ, unless the whole penalty is `held`."""
        blocks = design.blocks
        terms = [term for term, basis in enumerate(bases) if held is None and basis.penalty.any()]
        matrix, balance = np.zeros((len(terms), blocks[-1].stop)), np.zeros(len(terms))
        for row, term in enumerate(terms):
            penalty, start = bases[term].penalty, blocks[term].start
            matrix[row, blocks[term]] = penalty
            balance[row] = np.log(design.products[start, start] / penalty[penalty > 0].min())
        return cls(terms, matrix, balance, np.zeros((design.size,) * 2) if held is None else held)

    @cached_property
    def lower(self) -> Floats:
        """Below this ρ, A could be singular to working precision."""
        return self.balance + math.log(1e-11)

    @cached_property
    def upper(self) -> Floats:
        """Above this ρ, a curve is straight to 10⁻⁸."""
        return self.balance + math.log(1e8)

    @cached_property
    def ranks(self) -> Floats:
        return np.array(np.count_nonzero(self.matrix, axis=1), dtype=np.float64)

    @cached_property
    def spans(self) -> list[slice]:
        """The parameters that each row penalises."""
        return [slice(columns[0], columns[-1] + 1) for columns in (row.nonzero()[0] for row in self.matrix)]

    @cached_property
    def free(self) -> int:
        """The number of unpenalised parameters."""
        return int(len(self.held) - self.ranks.sum() - np.count_nonzero(self.held.diagonal()))

    @property
    def moderate(self) -> Floats:
        """A ρ that leaves each curve a few bends."""
        return self.balance + math.log(1e-3)

    def solve(self, products: Floats, log_penalties: Floats) -> Solution:
        """Solve the normal equations at given ρ."""
        penalty = self.held.copy()
        penalty.ravel()[:: len(penalty) + 1] += np.exp(log_penalties) @ self.matrix
        return solve(products, penalty, log_penalties)

    def bounded(self, log_penalties: Floats) -> Floats:
        """Return the nearest ρ between `lower` and `upper`."""
        return np.minimum(np.maximum(log_penalties, self.lower), self.upper)


@dataclass(frozen=True)
class Criterion:
    """The negative restricted log likelihood, up to a constant. σ² is profiled out unless `variance` gives it."""

    penalties: Penalties
    rows: int
    variance: float | None = None

    @property
    def degrees_of_freedom(self) -> int:
        return self.rows - self.penalties.free

    def score(self, solution: Solution) -> float:
        """Return ½ (ν log D + log |A| − Σ rankᵣ ρᵣ), with D the objective and ν the degrees of freedom."""
        prior = self.penalties.ranks @ solution.log_penalties
        return float(self._misfit(solution.objective) + solution.log_determinant - prior) / 2

    def comparable_score(self, solution: Solution) -> float:
        """Return the score with the constant that differs from one basis to another."""
        weights = self.penalties.matrix
        return self.score(solution) - float(np.log(weights[weights > 0]).sum()) / 2

    def profile(self, solution: Solution, row: int, grid: Floats) -> Floats:
        """Return the score, up to a constant, as one ρ runs over a grid and the others stay.

        Multiplying one penalty S by t changes A in a low rank: with κ the eigenvalues of S^½ A⁻¹ S^½, log |A| rises
        by Σ log(1 + (t − 1)κ), so that one small eigendecomposition gives the whole profile.
        """
        span = self.penalties.spans[row]
        root = np.sqrt(solution.penalty.diagonal()[span])
        shares, directions = eigen(solution.inverse[span, span] * root * root[:, None])
        shares = np.minimum(np.maximum(shares, 0.0), 1.0)
        loadings = ((root * solution.coefficients[span]) @ directions) ** 2
        factors = np.exp(grid - solution.log_penalties[row])
        stretch = (1 - shares)[:, None] + shares[:, None] * factors
        objective = solution.objective + (factors - 1) * (loadings @ (1 / stretch))
        objective = np.maximum(objective, SMALLEST_RESIDUAL * solution.products[-1, -1])
        scores: Floats = (self._misfit(objective) + np.log(stretch).sum(axis=0) - len(root) * grid) / 2
        return scores

    def minimise(self, products: Floats, start: Floats | None = None, steps: int = _MAX_STEPS) -> Solution:
        """Find the best ρ by Newton's method, from `start` or else from a scan of each profile."""
        penalties = self.penalties
        if not penalties.terms:
            return penalties.solve(products, penalties.lower)
        solution = penalties.solve(products, self._scan(products) if start is None else penalties.bounded(start))
        score = self.score(solution)
        for _ in range(steps):
            step = self._step(solution)
            length = _longest(step)
            while length > 1e-7:
                trial = penalties.solve(products, penalties.bounded(solution.log_penalties + step))
                # A short Newton step is trusted: its gain can be smaller than the score's rounding error.
                if (trial_score := self.score(trial)) <= score or length < 1e-3:
                    solution, score = trial, trial_score
                    break
                step, length = step / 2, length / 2
            if length < 1e-3:
                break  # Convergence is quadratic, so about length² is left.
        return solution

    def _misfit(self, objective: Floats | float) -> Floats | float:
        return self.degrees_of_freedom * np.log(objective) if self.variance is None else objective / self.variance

    def _scan(self, products: Floats) -> Floats:
        """Move each ρ in turn to its profile's lowest point, since the score can have several minima."""
        penalties = self.penalties
        chosen = penalties.moderate
        for row in range(len(chosen)):
            grid = penalties.lower[row] + (penalties.upper[row] - penalties.lower[row]) * _SCAN
            scores = self.profile(penalties.solve(products, chosen), row, grid)
            # Of scores equal to rounding, take the smoothest: data that say nothing about bends give a line.
            chosen[row] = grid[(scores <= scores.min() + 1e-5).nonzero()[0][-1]]
        return chosen

    def _step(self, solution: Solution) -> Floats:
        penalties, current = self.penalties, solution.log_penalties
        scaled = penalties.matrix * np.exp(current)[:, None]
        weighted = scaled * solution.coefficients
        roughness = weighted @ solution.coefficients  # ∂D/∂ρ
        shrinkage = scaled @ solution.inverse.diagonal()  # ∂log|A|/∂ρ
        precision = self.degrees_of_freedom / solution.objective if self.variance is None else 1 / self.variance
        rise = precision * roughness + shrinkage
        gradient = rise - penalties.ranks  # This and the Hessian are twice the score's.
        hessian = scaled @ -(solution.inverse**2) @ scaled.T - (2 * precision) * (
            weighted @ solution.inverse @ weighted.T
        )
        hessian.ravel()[:: len(rise) + 1] += rise
        if self.variance is None:
            hessian -= roughness[:, None] * (roughness * (precision / solution.objective))
        effective = penalties.ranks - shrinkage  # parameters, beyond the straight line
        if min(effective.tolist()) >= 1e-3 and min((current - penalties.lower).tolist()) > 0:
            return _shortened(descent_step(hessian, gradient))

        # Toward a straight line the score flattens as exp(−ρ), where Newton's steps crawl at 1: jump instead.
        straight = (effective < 1e-3) & (gradient <= 2e-3 * effective + 2e-12)
        released = (effective < 1e-4) & ~straight
        moving = ~straight & ~released & ((current > penalties.lower) | (gradient < 0))
        step = np.where(straight, penalties.upper - current, 0.0)
        step[released] = np.log(np.maximum(effective[released], 1e-12) / 1e-3)
        if moving.any():
            step[moving] = _shortened(descent_step(hessian[moving][:, moving], gradient[moving]))
        return step


def _longest(step: Floats) -> float:
    return float(max(map(abs, step.tolist())))


def _shortened(step: Floats) -> Floats:
    """Limit a step to 4 in ρ, beyond which the score is far from quadratic."""
    return step * (4 / max(_longest(step), 4.0))
