"""One Markov chain for each kind of model whose covariance is held. No step touches a row of data."""

from dataclasses import dataclass

import numpy as np

from tvcm_engine.estimation.model import Estimate
from tvcm_engine.inference.posterior import PRIOR_SHAPE, Conjugate
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Progress, batches
from tvcm_engine.numerics.linalg import bordered_cholesky, row_products, solve_transposed
from tvcm_engine.smoothing.penalty_prior import PenaltyProposal, log_evidence


@dataclass(frozen=True)
class Chain:
    """Every iteration, burn-in included."""

    coefficients: Floats  # (iterations, p)
    variances: Floats
    log_penalties: Floats  # (iterations, penalised terms)
    deviances: Floats | None = None  # where the covariance is sampled: otherwise they follow from α and σ²
    covariances: Floats | None = None  # that covariance's states


def two_block_chain(
    estimate: Estimate, posterior: Conjugate, prior_scale: float, count: int, random: np.random.Generator
) -> Chain:
    """Run the paper's sampler: σ² given α, then α given σ².

    With α = mean + σL⁻ᵀz, the next σ² is (b + ½ misfit + ½ σ²‖z‖²) / Gamma(a*). That recurrence is linear in σ², so
    the whole chain follows from a prefix scan and needs no loop over iterations.
    """
    normals = random.standard_normal((count, len(posterior.mean)))
    gammas = random.standard_gamma(PRIOR_SHAPE + (estimate.rows + posterior.prior_rank) / 2, count)
    variances = (prior_scale + posterior.misfit / 2) / gammas
    carried = np.zeros(count)  # the chain starts from α = mean
    carried[1:] = row_products(normals, normals)[:-1] / (2 * gammas[1:])
    span = 1
    while span < count and carried.max() > 1e-18:
        variances[span:] += carried[span:] * variances[:-span]
        carried[span:] = carried[span:] * carried[:-span]
        span *= 2
    normals *= np.sqrt(variances)[:, None]
    coefficients = normals @ posterior.whitener
    coefficients += posterior.mean
    return Chain(coefficients, variances, np.empty((count, 0)))


def penalised_chain(
    estimate: Estimate,
    proposal: PenaltyProposal,
    prior_scale: float,
    count: int,
    random: np.random.Generator,
    progress: Progress,
) -> Chain:
    """Draw λ by Metropolis-Hastings with α and σ² integrated out, then σ² and α exactly.

    Drawing λ given α instead would stall wherever a curve is nearly straight. Proposals do not depend on the
    state, so a batch of them is factorised at once.
    """
    products, matrix, size = estimate.solution.products, estimate.criterion.penalties.matrix, estimate.working.size
    shape = PRIOR_SHAPE + estimate.criterion.degrees_of_freedom / 2
    proposals, weights = proposal.draw(count, random)
    thresholds = -random.standard_exponential(count)
    coefficients, variances, states = np.empty((count, size)), np.empty(count), np.empty(count, dtype=np.intp)
    state, state_weight = 0, -np.inf
    for part in batches(count, 2 * BATCH_VALUES // products.size):
        candidates = np.append(state, np.arange(part.start, part.stop))
        systems = np.tile(products, (len(candidates), 1, 1))
        systems[:, np.arange(size), np.arange(size)] += np.exp(proposals[candidates]) @ matrix
        factors = bordered_cholesky(systems)
        totals = weights[part] + log_evidence(factors[1:], shape, prior_scale)
        chosen, position = [], 0
        for offered, (total, threshold) in enumerate(zip(totals.tolist(), thresholds[part].tolist(), strict=True), 1):
            if total - state_weight > threshold:
                position, state_weight = offered, total
            chosen.append(position)
        factors, states[part], state = factors[chosen], candidates[chosen], int(candidates[position])
        variances[part] = (prior_scale + factors[:, -1, -1] ** 2 / 2) / random.standard_gamma(shape, len(chosen))
        noise = random.standard_normal((len(chosen), size)) * np.sqrt(variances[part])[:, None]
        coefficients[part] = solve_transposed(factors[:, :-1, :-1], factors[:, -1, :-1] + noise)
        progress(part.stop / count)
    return Chain(coefficients, variances, proposals[states])
