"""One Markov chain for each kind of model. No step touches a row of data."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from tvcm_engine.inference.penalty_prior import PenaltyProposal, log_evidence
from tvcm_engine.inference.posterior import PRIOR_SHAPE, Conjugate, Prior, deviance, residual_squares
from tvcm_engine.model.estimate import Estimate
from tvcm_engine.model.subject_effects import Marginal, SubjectProducts
from tvcm_engine.numerics import (
    BATCH_VALUES,
    Floats,
    Progress,
    batches,
    bordered_cholesky,
    cholesky,
    invert_lower,
    row_products,
    solve_transposed,
    summed_kronecker,
)


@dataclass(frozen=True)
class Chain:
    """Every iteration, burn-in included."""

    coefficients: Floats  # (iterations, p)
    variances: Floats
    log_penalties: Floats  # (iterations, penalised terms)
    deviances: Floats | None = None  # with subject effects only: otherwise they follow from α and σ²
    subject_covariances: Floats | None = None  # (iterations, k, k), of D


def two_block_chain(
    estimate: Estimate, posterior: Conjugate, prior_scale: float, count: int, random: np.random.Generator
) -> Chain:
    """Run the paper's sampler: σ² given α, then α given σ².

    With α = mean + σL⁻ᵀz, the next σ² is (b + ½ misfit + ½ σ²‖z‖²) / Gamma(a*). That recurrence is linear in σ², so
    the whole chain follows from a prefix scan and needs no loop over iterations.
    """
    normals = random.standard_normal((count, len(posterior.mean)))
    gammas = random.standard_gamma(PRIOR_SHAPE + (estimate.design.study.rows + posterior.prior_rank) / 2, count)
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
    products, matrix, size = estimate.solution.products, estimate.criterion.penalties.matrix, estimate.design.size
    shape = PRIOR_SHAPE + estimate.criterion.freedom / 2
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


def subject_effects_chain(
    estimate: Estimate,
    smoothing: PenaltyProposal | Prior,
    prior_scale: float,
    count: int,
    random: np.random.Generator,
    progress: Progress,
) -> Chain:
    """Draw λ, σ² and α given D with the subject effects integrated out; then the subject effects; then D."""
    assert estimate.variance_fit is not None
    subjects, rows = estimate.variance_fit.subjects, estimate.design.study.rows
    size, effects, matrix = estimate.design.size, subjects.basis.size, estimate.criterion.penalties.matrix
    shape = PRIOR_SHAPE + (rows if isinstance(smoothing, Prior) else estimate.criterion.freedom) / 2
    proposals, weights = (
        (np.empty((count, 0)), np.empty(0)) if isinstance(smoothing, Prior) else smoothing.draw(count, random)
    )
    chain = Chain(np.empty((count, size)), np.empty(count), proposals.copy())
    deviances, covariances = np.empty(count), np.empty((count, effects, effects))
    # Each element of L is N(0, s²) a priori, where σs is about the response's own standard deviation.
    root_precision = min(rows * prior_scale, 1.0)
    root = estimate.variance_fit.marginal.root * np.exp(0.3 * random.standard_normal())
    root = root + 0.05 * random.standard_normal(root.shape)
    state = 0
    for step in range(count):
        marginal = subjects.marginal(root)
        if isinstance(smoothing, Prior):
            factor = smoothing.added_to(marginal.products)
        else:
            pair = np.stack([marginal.products] * 2)
            pair[:, np.arange(size), np.arange(size)] += np.exp(proposals[[state, step]]) @ matrix
            factors = bordered_cholesky(pair)
            totals = weights[[state, step]] + log_evidence(factors, shape, prior_scale)
            accepted = totals[1] - totals[0] > -random.standard_exponential()
            factor, state = factors[int(accepted)], step if accepted else state
        variance = (prior_scale + factor[-1, -1] ** 2 / 2) / random.standard_gamma(shape)
        noisy = factor[-1, :-1] + np.sqrt(variance) * random.standard_normal(size)
        coefficients = lapack.dtrtrs(factor[:-1, :-1], noisy, lower=1, trans=1)[0]
        squares = residual_squares(marginal.products, coefficients)
        chain.coefficients[step], chain.variances[step], chain.log_penalties[step] = (
            coefficients,
            variance,
            proposals[state],
        )
        deviances[step] = deviance(estimate, squares, variance, marginal.log_determinant)
        covariances[step] = root @ root.T
        root = _next_root(subjects, marginal, np.append(-coefficients, 1.0) / np.sqrt(variance), root_precision, random)
        progress((step + 1) / count)
    return replace(chain, deviances=deviances, subject_covariances=covariances)


def _next_root(
    subjects: SubjectProducts, marginal: Marginal, to_residual: Floats, precision: float, random: np.random.Generator
) -> Floats:
    """Draw bᵢ = σLcᵢ, then L twice: with b held fixed, and with c held fixed.

    The first mixes well where the variance is large and the second where it is near zero (Yu and Meng 2011).
    """
    count, size, width = subjects.cross.shape
    root, whiteners = marginal.root, marginal.whiteners
    pulls = (subjects.cross.reshape(-1, width) @ to_residual).reshape(count, size)  # Uᵢᵀeᵢ / σ
    noisy = np.einsum("iab,ib->ia", whiteners, pulls @ root) + random.standard_normal((count, size))
    effects = np.einsum("iab,ia->ib", whiteners, noisy)

    if count >= 2 * size:
        # Given b, D is inverse Wishart on n − k degrees of freedom but for the prior's exponential, hence a test.
        bartlett = np.tril(random.standard_normal((size, size)), -1)
        bartlett += np.diag(np.sqrt(random.chisquare(count - size - np.arange(size))))
        factor = cholesky(effects.T @ effects)
        proposed = root @ factor @ invert_lower(bartlett).T
        if precision * (np.sum(proposed**2) - np.sum(root**2)) / 2 < random.standard_exponential():
            effects = effects @ invert_lower(factor).T @ bartlett

    # Given c, the residuals are a linear regression on the elements of L.
    pairs = (effects[:, :, None] * effects[:, None, :]).reshape(count, -1)
    information = summed_kronecker(subjects.own.reshape(count, -1), pairs)
    whitener = invert_lower(cholesky(information + precision * np.eye(size**2)))
    drawn: Floats = (whitener @ (pulls.T @ effects).ravel() + random.standard_normal(size**2)) @ whitener
    return drawn.reshape(size, size)
