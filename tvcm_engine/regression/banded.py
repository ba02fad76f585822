"""Cross-products under a covariance, where every covariate is fixed within subjects and all curves share one band.

With B the band's columns and xᵢ a subject's covariates, ZᵀV⁻¹Z is Σ xᵢxᵢᵀ ⊗ BᵢᵀVᵢ⁻¹Bᵢ. So V⁻¹ is applied to B alone,
and the rows whose bands begin in one column make one small product. With many rows or many terms, a product for each
subject is quicker. A very long subject's is kept with the design, as it serves every basis on that band.
"""

import math
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, batches
from tvcm_engine.numerics.linalg import covariance_root
from tvcm_engine.regression.design import Design
from tvcm_engine.regression.narrow import Banded

_LONG, _KEPT = 64, 300  # rows of a subject
_MOST_VALUES = 2**23


class BandedProducts:
    """Collects [Z y]ᵀV⁻¹[Z y] for one covariance, batch by batch. The first covariate is the intercept's 1."""

    def __init__(self, design: Design, covariance: Hashable, covariates: Floats, narrow: Banded) -> None:
        self._design, self._covariates, self._narrow = design, covariates, narrow
        self._pairs, few, width = np.tril_indices(len(covariates)), narrow.band.few, narrow.width + 1
        self._by_first = np.zeros((width - few, len(self._pairs[0]) * few, width))
        self._by_pair = np.zeros((len(self._pairs[0]), width, width))
        self._kept = design.subject_products.setdefault((covariance, narrow.name), {})
        self.row_values = max(self._by_first.shape[1:])  # in the largest working array

    @classmethod
    def of(cls, design: Design, covariance: Hashable) -> "BandedProducts | None":
        """Return None where this way does not apply, or is dearer than multiplying the columns of Z."""
        if (covariates := design.subject_covariates) is None or (narrow := design.narrow) is None:
            return None
        products = math.comb(len(covariates) + 1, 2) * narrow.band.few * narrow.width  # for each row
        quicker = 3 * products < design.size * (design.size + 40) or design.schedule.rows > _LONG * covariates.shape[1]
        return (
            cls(design, covariance, covariates, narrow) if quicker and products * narrow.width < _MOST_VALUES else None
        )

    def add(self, subjects: Indices, rows: Indices, inverse: Callable[[Floats], tuple[Floats, Floats | None]]) -> None:
        """Add subjects, given their (subjects, rows) row numbers.

        For such an array of columns x, `inverse` returns a and, if need be, each subject's R, with xᵀV⁻¹x = xᵀa + R.
        """
        covariates, band, length = self._covariates[:, subjects], self._narrow.band.take(rows.ravel()), rows.shape[1]
        pairs, response = covariates[self._pairs[0]] * covariates[self._pairs[1]], self._design.response[rows]
        columns = band.beside(response.ravel(), self._narrow.width).reshape(*rows.shape, -1)
        solved, rest = inverse(columns)
        if rest is not None or self._narrow.width * (length + len(pairs)) < band.few * len(pairs) * length:
            products = columns.mT @ solved if rest is None else columns.mT @ solved + rest
            self._by_pair += np.tensordot(pairs, products, 1)
            self._kept.update(zip(subjects.tolist(), products, strict=True) if length > _KEPT else ())
            return
        self._by_pair[0, -1, -1] += np.vdot(response, solved[..., -1])
        (order, groups), solved = band.by_first(), solved.reshape(rows.size, -1)
        left = pairs.take(order // length, axis=1)
        if band.values is not None:
            left = (left[:, None] * band.values.take(order, axis=1)).reshape(-1, rows.size)
        for first, group in groups:  # The sums are symmetric, so the upper triangle will do.
            self._by_first[first, :, first:] += left[:, group] @ solved.take(order[group], axis=0)[:, first:]

    def kept_rows(self, subjects: Indices) -> Iterator[tuple[Indices, Floats]]:
        """Yield those of the subjects whose products were kept, with a few rows of [Z y] that have the same."""
        kept = subjects[np.isin(subjects, list(self._kept))]
        for part in batches(len(kept), BATCH_VALUES // (self._design.size * self._narrow.width)):
            roots = np.array([covariance_root(self._kept[subject]) for subject in kept[part].tolist()])
            yield kept[part], self._narrow.expanded(roots.T, self._covariates[:, kept[part]]).T

    def total(self) -> Floats:
        """Return the (p + 1, p + 1) cross-products."""
        blocks, (band, tables, _), sums = self._design.blocks, self._narrow, self._by_pair[:, :-1].copy()
        for place in range(band.few):
            sums[:, place : place + len(self._by_first)] += self._by_first[:, place :: band.few].swapaxes(0, 1)
        sums[..., :-1] = np.triu(sums[..., :-1]) + np.triu(sums[..., :-1], 1).mT
        lower = np.zeros((self._design.size + 1,) * 2)
        for first, second, own in zip(*self._pairs, sums, strict=True):
            own = tables[first].T @ own
            lower[blocks[first], blocks[second]] = own[:, :-1] @ tables[second]
            if not second:
                lower[-1, blocks[first]] = own[:, -1]
        lower[-1, -1] = self._by_pair[0, -1, -1]
        return np.tril(lower) + np.tril(lower, -1).T
