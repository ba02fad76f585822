"""The bootstrap of subjects, or of clusters. A replicate is a count-weighted sum of per-subject Gram blocks."""

from collections.abc import Iterator

import numpy as np

from tvcm_engine.estimation.jackknife import Regression
from tvcm_engine.inference.sample import Sample, Solved
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, Progress, batches
from tvcm_engine.numerics.linalg import gram, row_products, solve_transposed
from tvcm_engine.schema.errors import Notice, refusal
from tvcm_engine.schema.specification import Bootstrap
from tvcm_engine.schema.summary import BootstrapSummary

Precision = type[np.float32] | type[np.float64]

_HELD_VALUES = 2**22  # of summed blocks at once
_GROUP_VALUES = 2**18  # of subjects' blocks at once
_JITTER = 1e-12  # lets a batch be factorised although some of its replicates are singular
_SINGULAR = 1e-8  # a pivot, where the full data's is 1


def bootstrap(solved: Solved, options: Bootstrap, progress: Progress) -> Sample:
    """Resample subjects with knots, λ, weights and subject covariance fixed."""
    regression, replicates, random = solved.estimate.regression, options.draws, solved.random
    solution, schedule, size = regression.solution, regression.design.schedule, regression.design.size
    packed = (size + 1) * (size + 2) // 2
    precision = _precision(regression)
    coupling, units = solved.estimate.coupling, schedule.units
    # What is summed beside each block: the number of rows, and the scores of the family's own parameters.
    beside = np.column_stack([np.diff(schedule.unit_starts), *(coupling.of_units(schedule).T if coupling else ())])
    steps, variances, scores = [], [], []
    for held in batches(replicates, _HELD_VALUES // packed):
        count = held.stop - held.start
        sums = np.zeros((count, packed + beside.shape[1]))
        unassigned, units_left = np.full(count, units), units
        for blocks in _packed_blocks(regression, packed, beside, precision):
            # Splitting each replicate's n picks binomially between groups leaves the counts exactly multinomial.
            picks = random.binomial(unassigned, len(blocks) / units_left)
            unassigned, units_left = unassigned - picks, units_left - len(blocks)
            for part in batches(count, BATCH_VALUES // len(blocks)):
                sums[part] += _counts(picks[part], len(blocks), precision, random) @ blocks
            progress((held.stop - count * units_left / units) / replicates)
        for step, variance_draws, regular in _solved(regression, sums[:, : packed + 1]):
            steps.append(step)
            variances.append(variance_draws)
            scores.append(sums[regular, packed + 1 :])

    deviations = np.concatenate(steps) @ solution.whitener
    singular = replicates - len(deviations)
    if len(deviations) < replicates / 2:
        raise refusal(
            "singular_replicates",
            f"{singular:,} of {replicates:,} bootstrap replicates cannot identify the model, because too few subjects "
            "support some effect or period. Use fewer knots or covariates, merge levels, or use the method wls.",
            field="method",
        )
    factor = np.sqrt(units / (units - 1)) if solved.robust else 1.0
    deviations *= factor
    if coupling:
        deviations, own = coupling.jointly(deviations, factor * np.concatenate(scores))
    if solved.allowances:
        deviations += random.standard_normal((len(deviations), len(solved.allowances.root))) @ solved.allowances.root
    message = (
        f"{singular:,} of {replicates:,} bootstrap replicates could not identify the model and were left out. Few "
        "subjects support some effect or period, so its interval may be too narrow."
    )
    return Sample(
        solution.coefficients,
        solution.coefficients + deviations,
        np.concatenate(variances),
        BootstrapSummary(replicates=len(deviations), singular_replicates=singular),
        [Notice(code="singular_replicates", message=message)] if singular else [],
        of_family=np.cov(deviations.T, own.T)[size:] if coupling else None,
    )


def _precision(regression: Regression) -> Precision:
    """Choose the precision of the sums over subjects, which are most of a large bootstrap's time.

    Single precision moves a replicate by about a millionth of a standard error, but cannot tell a singular one. It is
    used where a replicate would have to miss 25 given subjects to be singular, a chance of 10⁻¹¹.
    """
    if not (regression.has_many_subjects and regression.covariance.diagonal):
        return np.float64
    return np.float32 if regression.rough_leverages().max() < 1 / 25 else np.float64


def _counts(picks: Indices, subjects: int, precision: Precision, random: np.random.Generator) -> Floats:
    """Return (replicates, subjects): how often each subject comes up in each replicate's picks."""
    counts = np.zeros((len(picks), subjects), precision)
    for part in batches(len(picks), BATCH_VALUES // (8 * subjects)):
        # A part has at most 2¹⁶ cells, so they are numbered in 16 bits, which is quicker.
        cells = np.repeat(np.arange(0, counts[part].size, subjects).astype(np.uint16), picks[part])
        if subjects.bit_count() == 1:  # Among a power of two, 16 random bits make an exactly uniform pick.
            cells += random.bit_generator.random_raw(len(cells) // 4 + 1).view(np.uint16)[: len(cells)] & (subjects - 1)
        else:
            cells += random.integers(subjects, size=len(cells)).astype(np.uint16)
        np.add.at(counts[part].ravel(), cells.astype(np.intp), precision(1))
    return counts


def _packed_blocks(regression: Regression, packed: int, beside: Floats, precision: Precision) -> Iterator[Floats]:
    """Yield groups of subjects, each subject as one triangle of its whitened Gram block and what is `beside` it.

    Each group overwrites the one before.
    """
    schedule = regression.design.schedule
    rows, columns = np.tril_indices(regression.design.size + 1)
    triangle = rows * (regression.design.size + 1) + columns
    size = 2 ** max((_GROUP_VALUES // (packed + 1)).bit_length() - 1, 0)  # a power of two is quickest to pick from
    group, held = np.empty((min(size, schedule.units), packed + beside.shape[1]), precision), 0
    for batch, values in regression.whitened_rows(np.arange(schedule.units)):
        values[..., -1] /= np.sqrt(regression.solution.objective)
        for part in batches(held + len(batch), size):
            chosen = slice(max(part.start - held, 0), part.stop - held)
            places = slice(max(held - part.start, 0), part.stop - part.start)
            products = gram(values[chosen].astype(precision, copy=False))
            group[places, :packed] = products.reshape(len(products), -1).take(triangle, axis=1)
            group[places, packed:] = beside[batch[chosen]]
            if places.stop == size:
                yield group
        held = (held + len(batch)) % size
    if held:
        yield group[:held]


def _solved(regression: Regression, sums: Floats) -> Iterator[tuple[Floats, Floats, Indices]]:
    """Yield the whitened α* − α̂, the σ² and the positions of the replicates that are not singular.

    One Cholesky factorisation of [[A*, r], [rᵀ, e*ᵀe*]] gives both the forward solve and the residual.
    """
    solution, size = regression.solution, regression.design.size
    scale = np.sqrt(solution.objective)
    penalty = solution.whitener @ solution.penalty @ solution.whitener.T
    shrinkage = solution.whitener @ (solution.penalty @ solution.coefficients) / scale
    constant = np.zeros((size + 1, size + 1))
    constant[:size, :size], constant[size, :size], constant[size, size] = (
        penalty + _JITTER * np.eye(size),
        -shrinkage,
        2.0,
    )
    rows, columns = np.tril_indices(size + 1)
    positions = np.zeros((size + 1, size + 1), dtype=np.intp)
    positions[rows, columns] = np.arange(len(rows))
    sums[:, :-1] += constant[rows, columns]
    fitted = solution.effective_parameters.sum()
    for part in batches(len(sums), 2 * BATCH_VALUES // constant.size):
        # With the margin of 2 in the corner, which exceeds α̂ᵀPα̂ in these units, the matrix is positive definite.
        factors = np.linalg.cholesky(sums[part].take(positions, axis=1))
        regular = factors.diagonal(axis1=1, axis2=2)[:, :size].min(axis=1) ** 2 > _SINGULAR
        steps = solve_transposed(factors[:, :size, :size], factors[:, size, :size])
        squares = factors[:, size, size] ** 2 - 2.0 - row_products(steps, steps @ penalty + 2 * shrinkage)
        variances = np.maximum(squares, 0.0) * scale**2 / np.maximum(sums[part, -1] - fitted, 1.0)
        yield steps[regular] * scale, variances[regular], part.start + np.flatnonzero(regular)
