"""Degrees of freedom that follow the information: Satterthwaite's, from the subjects' shares of each variance.

A variance Σ vᵢ that is estimated subject by subject has about (Σ vᵢ)² / Σ vᵢ² of them, less one for the mean
(Bell and McCaffrey 2002). For the combination m of the curves at one time, vᵢ = mᵀHᵢm. A fit keeps Σ Hᵢ and
Σ Hᵢ ⊗ Hᵢ at a few times, which serve for every m and hold nothing of a single subject.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from tvcm_engine.estimation.jackknife import Jackknife
from tvcm_engine.estimation.model import Estimate
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, batches
from tvcm_engine.numerics.linalg import row_products

NORMAL = 1e9  # degrees of freedom
_FEWEST = 2.0  # Below it one subject decides, and the prior stands in for what the jackknife cannot see.
_TIMES = 9  # evenly spaced, and as many again by the rows
_MOST_JOINT_TERMS = 12  # With more, Σ Hᵢ ⊗ Hᵢ would outweigh the fit, and only the diagonal of Hᵢ is kept.
_REPRESENTATIVES = 100
_NEGLIGIBLE_LEVERAGE = 0.005  # Subjects below it leave 200 degrees of freedom at least, which moves t by 0.6%.


@dataclass(frozen=True, eq=False)
class Shares:
    """How each variance is spread over the subjects. A fit stores these fields."""

    times: Floats  # (T,)
    totals: Floats  # (T, pairs of terms): Σ Hᵢ and the prior's part, which is known and so adds degrees of freedom
    squares: Floats  # (T, pairs, pairs)
    most: Floats  # (): one less than the subjects, or the clusters

    @classmethod
    def of(cls, estimate: Estimate, jackknife: Jackknife) -> "Shares":
        design, solution = estimate.working, estimate.solution
        times = np.unique(np.r_[np.linspace(0, 1, _TIMES), design.schedule.quantiles(_TIMES)].round(9))
        pairs = zip(design.blocks, estimate.model.bases, strict=True)
        readout = np.stack([basis.values(times) @ solution.whitener[:, block].T for block, basis in pairs], axis=1)
        first, second = _pairs(len(design.blocks))
        totals, squares = (
            (readout @ readout.mT)[:, first, second],
            np.zeros((len(times), len(first), len(first))),
        )
        counts = _representatives(jackknife.leverages)
        for batch, rows in estimate.regression.whitened_rows(np.flatnonzero(counts)):
            for part in batches(len(times), BATCH_VALUES // (rows[..., 0].size * len(first))):
                values = readout[part] @ rows.reshape(-1, rows.shape[-1])[:, :-1].T
                values = values.reshape(*values.shape[:2], *rows.shape[:2]).swapaxes(
                    1, 2
                )  # (times, subjects, terms, rows)
                shares = row_products(values[:, :, first], values[:, :, second])
                squares[part] += shares.mT @ (shares * counts[batch, None])
        return cls(times, totals, squares, np.array(design.schedule.units - 1.0))

    def at(self, multipliers: Floats, times: Floats) -> Floats:
        """Return the degrees of freedom (…, times) of combinations (…, terms) of the model's curves."""
        return self.along(multipliers)(times)

    def along(self, multipliers: Floats) -> Callable[[Floats], Floats]:
        """Return `at` as a function of the times alone, with most of its work done."""
        sizes = np.maximum(np.abs(multipliers).max(axis=-1, keepdims=True), np.finfo(float).tiny)
        first, second = _pairs(multipliers.shape[-1])
        forms = ((unit := multipliers / sizes)[..., first] * unit[..., second] * (2 - (first == second))).reshape(
            -1, len(first)
        )
        used = np.flatnonzero(forms.any(axis=0))  # Among many terms, a contrast has few.
        own = forms[:, used]
        totals, squares = self.totals @ forms.T, row_products(own @ self.squares[:, used[:, None], used], own)
        inverses = 1 / np.minimum(np.maximum(totals**2 / np.maximum(squares, 1e-200) - 1, _FEWEST), self.most)
        inverses[squares <= 1e-200] = 1 / self.most

        def between(times: Floats) -> Floats:
            degrees: Floats = 1 / np.array([np.interp(times, self.times, own) for own in inverses.T])
            return degrees.reshape(*multipliers.shape[:-1], len(times))

        return between


def _representatives(leverages: Floats) -> Floats:
    """Return how many subjects each stands for: the heaviest for themselves, and some of the rest for their like."""
    heavy, counts = np.flatnonzero(leverages > _NEGLIGIBLE_LEVERAGE), np.zeros(len(leverages))
    order = heavy[np.argsort(-leverages[heavy], kind="stable")]
    stride = max(len(order) // _REPRESENTATIVES - 1, 1)
    counts[order[:_REPRESENTATIVES]], counts[order[_REPRESENTATIVES + stride // 2 :: stride]] = 1, stride
    return counts


@cache
def _pairs(terms: int) -> tuple[Indices, Indices]:
    first, second = np.tril_indices(terms) if terms <= _MOST_JOINT_TERMS else np.diag_indices(terms)
    return first, second


def typical(degrees: Floats) -> Floats:
    """Average degrees of freedom along the last axis, as t's excess over the normal averages."""
    average = 1 / np.mean(1 / degrees, axis=-1, keepdims=True)
    return np.asarray(np.minimum(average, degrees.max(axis=-1, keepdims=True)))  # which rounding could pass


def equally_rare(ratios: Floats | float, degrees: Floats | float, wanted: Floats | float) -> Floats:
    """Return the values of t on the `wanted` degrees of freedom that have the same tails, by Wallace's formula."""
    squares = degrees * np.log1p(np.square(ratios) / degrees) * ((8 * degrees + 1) / (8 * degrees + 3)) ** 2
    squares = squares * ((8 * wanted + 3) / (8 * wanted + 1)) ** 2 / wanted
    return np.asarray(np.sign(ratios) * np.sqrt(wanted * np.expm1(np.minimum(squares, 600))))
