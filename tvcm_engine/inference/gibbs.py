"""Posterior sampling: several chains, their diagnostics and the DIC."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tvcm_engine.covariance.covariance import Whitened
from tvcm_engine.inference.chains import Chain, penalised_chain, two_block_chain
from tvcm_engine.inference.convergence import diagnose
from tvcm_engine.inference.covariance_chains import covariance_chains
from tvcm_engine.inference.mixture_chains import mixture_chains
from tvcm_engine.inference.posterior import Conjugate, information_criterion
from tvcm_engine.inference.sample import Sample, Solved
from tvcm_engine.numerics.arrays import Floats, Progress, portion
from tvcm_engine.regression.solution import residual_squares
from tvcm_engine.schema.errors import Notice
from tvcm_engine.schema.specification import Gibbs
from tvcm_engine.schema.summary import GibbsSummary
from tvcm_engine.smoothing.penalty_prior import PenaltyProposal

# The thresholds of Vehtari et al. (2021).
LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400
_WATCHED_TIMES = np.linspace(0, 1, 3)


def gibbs(solved: Solved, options: Gibbs, progress: Progress) -> Sample:
    """Run the chains, and judge whether they have converged."""
    estimate = solved.estimate
    sampler, count = None, options.burn_in + options.draws
    if any(group.average for group in solved.groups):
        chains = mixture_chains(solved, count, options.chains, progress)
    elif sampler := estimate.model.covariance.sampler(estimate.working, solved.variance):
        chains = covariance_chains(solved, sampler, options.uses_ridge, count, options.chains, progress)
    else:
        run = _chain(solved, options)
        chains = [
            run(stream, portion(progress, number / options.chains, (number + 1) / options.chains))
            for number, stream in enumerate(solved.random.spawn(options.chains))
        ]

    def kept(name: str) -> Floats:
        return np.concatenate([getattr(chain, name)[options.burn_in :] for chain in chains])

    coefficients, variances = kept("coefficients"), kept("variances")
    watched = [variances[None], kept("log_penalties").T]
    for basis, block in zip(estimate.model.bases, estimate.working.blocks, strict=True):
        table = basis.values(_WATCHED_TIMES[-1 if basis.size == 1 else 0 :])
        watched.append(table[table.any(axis=1)] @ coefficients[:, block].T)  # What is zero by design cannot mix.

    whitened, covariance = Whitened(estimate.solution.products, estimate.log_determinant), None
    if sampler:
        covariance, figures = sampler.average(kept("covariances"))
        watched.append(figures[None])
        whitened, deviances = covariance.whiten(estimate.working), kept("deviances")
    else:
        squares = residual_squares(whitened.products, coefficients)
        deviances = estimate.deviance(squares, variances, whitened.log_determinant)
    mean = coefficients.mean(axis=0)
    at_mean = estimate.deviance(residual_squares(whitened.products, mean), variances.mean(), whitened.log_determinant)

    found = diagnose(np.concatenate(watched).reshape(-1, options.chains, options.draws))
    r_hat, bulk, tail = float(found.r_hat.max()), float(found.ess_bulk.min()), float(found.ess_tail.min())
    converged = r_hat <= LARGEST_R_HAT and min(bulk, tail) >= SMALLEST_ESS
    report = GibbsSummary(
        chains=options.chains,
        draws=options.draws,
        r_hat=r_hat,
        ess_bulk=bulk,
        ess_tail=tail,
        converged=converged,
        **information_criterion(float(deviances.mean()), float(at_mean)),
    )
    message = (
        f"The chains have not converged: R̂ is {r_hat:.3f} (at most {LARGEST_R_HAT} is wanted) and the smallest "
        f"effective sample size is {min(bulk, tail):.0f} (at least {SMALLEST_ESS}). Ask for more draws."
    )
    notices = [] if converged else [Notice(code="not_converged", message=message)]
    return Sample(mean, coefficients, variances, report, notices, covariance)


def _chain(solved: Solved, options: Gibbs) -> Callable[[np.random.Generator, Progress], Chain]:
    estimate, prior_scale, count = solved.estimate, solved.variance, options.burn_in + options.draws
    if estimate.criterion.penalties.terms:
        return partial(penalised_chain, estimate, PenaltyProposal.of(estimate), prior_scale, count)
    posterior = Conjugate.of(solved, options.uses_ridge)
    return lambda random, _: two_block_chain(estimate, posterior, prior_scale, count, random)
