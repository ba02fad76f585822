"""Gibbs sampling of the covariance together with λ, σ² and α.

One step is too little work to repay NumPy's overhead, so it is taken from many states at once: see `tours`.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from tvcm_engine.covariance.covariance import CovarianceSampler
from tvcm_engine.inference.chains import Chain
from tvcm_engine.inference.posterior import PRIOR_SHAPE, unpenalised_prior
from tvcm_engine.inference.sample import Solved
from tvcm_engine.inference.tours import toured
from tvcm_engine.numerics.arrays import Floats, Progress, batches, portion
from tvcm_engine.numerics.linalg import bordered_cholesky, row_products, solve_each
from tvcm_engine.smoothing.penalty_prior import PenaltyProposal, log_evidence

_LANES = 128  # With more, the tours that run past the chains' ends waste more than is saved.
_TOUR = 10  # steps, on average. Each tour wastes one step, and the last ones are waited for.
_DEGREES = 12  # of the t that tours begin from, whose tails must cover what a short pilot missed
_PILOT_CHAINS, _PILOT_STEPS, _PILOT_BURN_IN = 32, 14, 4  # enough for a covariance of 15 parameters
_SHORT = 200  # A chain of fewer steps does not repay a pilot.
_AHEAD = 1024  # proposals drawn at once


def covariance_chains(
    solved: Solved, sampler: CovarianceSampler, ridge: bool, count: int, chains: int, progress: Progress
) -> list[Chain]:
    """Run the chains side by side, and in tours unless they are short or one step is much work by itself."""
    kernel, size = _Kernel(solved, sampler, ridge), solved.estimate.working.size
    lanes = min(sampler.lanes, _LANES) // chains
    if lanes < 3 or count < _SHORT:
        draws = list(kernel.run(chains, count, progress))
    else:
        pilot = kernel.run(_PILOT_CHAINS, _PILOT_STEPS, portion(progress, 0.0, 0.05))[..., size + 2 :]
        kernel.tune(pilot[::3, -1])
        restarts = _Restarts(kernel, np.concatenate(pilot[:, _PILOT_BURN_IN:, kernel.terms :]))
        rest = portion(progress, 0.05, 1.0)
        draws = toured(restarts.step, restarts.starts, (chains, count), lanes, solved.random, rest)
    parts = (np.split(one, [size, size + 2, size + 2 + kernel.terms], axis=1) for one in draws)
    return [Chain(alpha, pair[:, 0], rho, pair[:, 1], covariances) for alpha, pair, rho, covariances in parts]


class _Kernel:
    """A state is a row of ρ's weight from `PenaltyProposal.draw`, ρ, and the covariance's own state.

    A draw is a row of α, σ², the deviance, ρ and the covariance's state.
    """

    def __init__(self, solved: Solved, sampler: CovarianceSampler, ridge: bool) -> None:
        self.estimate, self.sampler, self.random = solved.estimate, sampler, solved.random
        criterion = solved.estimate.criterion
        self.prior_scale, self.penalties, self.terms = (
            solved.variance,
            criterion.penalties,
            len(criterion.penalties.terms),
        )
        self.prior = None if solved.penalised else unpenalised_prior(self.estimate, ridge)
        self.shape = PRIOR_SHAPE + (criterion.rows if self.prior else criterion.degrees_of_freedom) / 2
        self.held = np.pad(self.penalties.held, (0, 1))
        self.proposal, self.proposed = PenaltyProposal.of(self.estimate), np.empty((0, 1 + self.terms))

    def run(self, chains: int, count: int, progress: Progress) -> Floats:
        """Return (chains, count) draws, one step after another."""
        states, draws = self.states(self.sampler.first(chains, self.random)), []
        for step in range(count):
            drawn, _, states = self.step(states)
            draws.append(drawn)
            progress((step + 1) / count)
        return np.stack(draws, axis=1)

    def tune(self, drawn: Floats) -> None:
        """Propose ρ as at these draws of ρ and the covariance. With few subjects they lie far from the estimate."""
        solutions = map(
            self.penalties.solve, self.sampler.whiten(drawn[:, self.terms :]).products, drawn[:, : self.terms]
        )
        chances = [PenaltyProposal.of(replace(self.estimate, solution=one)).probabilities for one in solutions]
        self.proposal, self.proposed = replace(self.proposal, probabilities=np.mean(chances, axis=0)), self.proposed[:0]

    def states(self, covariances: Floats) -> Floats:
        """Join states of the covariance with new proposals of ρ."""
        if len(self.proposed) < (count := len(covariances)):
            self.proposed = np.column_stack(self.proposal.draw(_AHEAD + count, self.random)[::-1])
        taken, self.proposed = self.proposed[:count], self.proposed[count:]
        return np.hstack([taken, covariances])

    def step(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a draw at each state, the log of its posterior over ρ's proposal density, and the next state."""
        parts = [self._step(states[part]) for part in batches(len(states), self.sampler.lanes)]
        draws, densities, following = map(np.concatenate, zip(*parts, strict=True))
        return draws, densities, following

    def _step(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        """Draw λ, σ² and α given the covariance, with the subject effects integrated out; then the covariance."""
        random, lanes, covariances = self.random, len(states), states[:, 1 + self.terms :]
        marginals = self.sampler.whiten(covariances)
        factors, evidence = self._factors(marginals.products, states)
        densities = evidence - marginals.log_determinants / 2 + self.sampler.log_prior(covariances)
        if self.terms:
            offered = self.states(covariances)
            others, gained = self._factors(marginals.products, offered)
            refused = gained - evidence < -random.standard_exponential(lanes)
            offered[refused], others[refused] = states[refused], factors[refused]
            states, factors = offered, others
        variances = (self.prior_scale + factors[:, -1, -1] ** 2 / 2) / random.standard_gamma(self.shape, lanes)
        sds, size = np.sqrt(variances), self.estimate.working.size
        coefficients = solve_each(factors, factors[:, -1, :-1] + sds[:, None] * random.standard_normal((lanes, size)))
        to_residual = np.column_stack([-coefficients, np.ones(lanes)])
        squares = np.maximum(row_products(np.matvec(marginals.products, to_residual), to_residual), 0.0)
        deviances = self.estimate.deviance(squares, variances, 0.0) + marginals.log_determinants

        def redraw(squares: Floats) -> Floats:
            scales = self.prior_scale + (squares + self._prior_squares(coefficients, states)) / 2
            return np.sqrt(scales / random.standard_gamma(self.shape + size / 2, lanes))

        moved = self.sampler.advance(marginals, to_residual, sds, redraw, random)
        draws = np.column_stack([coefficients, variances, deviances, states[:, 1:]])
        return draws, densities, np.hstack([states[:, : 1 + self.terms], moved])

    def _factors(self, products: Floats, states: Floats) -> tuple[Floats, Floats]:
        """Return the bordered factors of A, and the log of ρ's posterior over its proposal density."""
        if self.prior:
            factors = self.prior.added_to(products)
        else:
            systems = products + self.held
            systems.reshape(len(states), -1)[:, : -1 : len(self.held) + 1] += self._roughness_penalties(states)
            factors = bordered_cholesky(systems)
        return factors, states[:, 0] + log_evidence(factors, self.shape, self.prior_scale)

    def _roughness_penalties(self, states: Floats) -> Floats:
        diagonals: Floats = np.exp(states[:, 1 : 1 + self.terms]) @ self.penalties.matrix
        return diagonals

    def _prior_squares(self, coefficients: Floats, states: Floats) -> Floats:
        """Return (α − m₀)ᵀK(α − m₀)."""
        if self.prior:
            errors = coefficients @ self.prior.root.T - self.prior.target
            return row_products(errors, errors)
        pulls = coefficients @ self.penalties.held + coefficients * self._roughness_penalties(states)
        return row_products(pulls, coefficients)


class _Restarts:
    """Where tours begin: at a proposal of ρ, and a draw from a t distribution fitted to a pilot's covariances."""

    def __init__(self, kernel: _Kernel, pilot: Floats) -> None:
        self.kernel, self.mean = kernel, pilot.mean(axis=0)
        self.root = np.linalg.qr((pilot - self.mean) / np.sqrt(len(pilot)), mode="r")
        self.whitener, self.starts, self.level = np.linalg.inv(self.root), self._starts(), 0.0
        weights = self.step(np.array([next(self.starts) for _ in range(2 * _PILOT_CHAINS)]))[1]
        # Tours last about mean(w) steps. Where w varies much they must be longer, so that half of the starts are taken.
        self.level = min(float(logsumexp(weights) - np.log(_TOUR * len(weights))), float(np.median(weights)))

    def step(self, states: Floats) -> tuple[Floats, Floats, Floats]:
        draws, densities, following = self.kernel.step(states)
        distances = (states[:, -len(self.mean) :] - self.mean) @ self.whitener
        proposed = -(_DEGREES + len(self.mean)) / 2 * np.log1p(row_products(distances, distances) / _DEGREES)
        return draws, densities - proposed - self.level, following

    def _starts(self) -> Iterator[Floats]:
        random = self.kernel.random
        while True:
            spreads = np.sqrt(_DEGREES / random.chisquare(_DEGREES, (_AHEAD, 1)))
            drawn = self.mean + spreads * random.standard_normal((_AHEAD, len(self.mean))) @ self.root
            yield from self.kernel.states(drawn[self.kernel.sampler.log_prior(drawn) > -np.inf])
