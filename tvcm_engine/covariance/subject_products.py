"""Subject effects Uᵢbᵢ with bᵢ ~ N(0, σ²D), integrated out through per-subject cross-products.

With D = LLᵀ and Vᵢ = I + UᵢDUᵢᵀ, the Woodbury identity gives Vᵢ⁻¹ = I − UᵢL(I + LᵀUᵢᵀUᵢL)⁻¹LᵀUᵢᵀ. Only k × k
matrices are factorised, so the cost is linear in the number of subjects, and a singular D needs no special case.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tvcm_engine.covariance.covariance import Whitened
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, Indices, batches
from tvcm_engine.numerics.linalg import gram, inverse_cholesky, summed_kronecker
from tvcm_engine.regression.design import Design
from tvcm_engine.terms.basis import Basis


def _rows_with_effects(design: Design, basis: Basis, subjects: Indices) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield batches of subjects with their rows of U, unweighted, and of √W [Z y]."""
    rows = design.schedule.rows
    unweighting = np.broadcast_to(np.sqrt(rows), rows)
    joined = replace(design, bases=[basis, *design.bases], covariates=[unweighting, *design.covariates])
    for batch, values in joined.subject_rows(subjects):
        yield batch, values[..., : basis.size], values[..., basis.size :]


def decorrelated_rows(
    design: Design, basis: Basis, root: Floats, subjects: Indices
) -> Iterator[tuple[Indices, Floats]]:
    """Yield rows, as `Design.subject_rows` does, whose cross-products are [Z y]ᵢᵀ Vᵢ⁻¹ [Z y]ᵢ.

    They are the residuals of each column's ridge regression on UᵢL, with its coefficients as k further rows.
    """
    for batch, effects, values in _rows_with_effects(design, basis, subjects):
        effects = effects @ root
        count, length, width = values.shape
        rows = np.empty((count, length + basis.size, width))
        gains = gram(inverse_cholesky(gram(effects) + np.eye(basis.size))) @ effects.mT
        np.matmul(gains, values, out=rows[:, length:])
        np.matmul(-effects, rows[:, length:], out=rows[:, :length])
        rows[:, :length] += values
        yield batch, rows


@dataclass(frozen=True)
class Marginal(Whitened):
    """The model with the subject effects integrated out, at one D."""

    root: Floats  # L, (k, k)
    gains: Floats  # (n, k, k): the inverse Cholesky factor of I + LᵀUᵢᵀUᵢL, times Lᵀ


@dataclass(frozen=True)
class SubjectProducts:
    """All that the subject effects need from the rows."""

    own: Floats  # (n, k, k): UᵢᵀUᵢ
    cross: Floats  # (n, k, p + 1): Uᵢᵀ√W[Z y]ᵢ
    total: Floats  # (p + 1, p + 1)

    @classmethod
    def of(cls, design: Design, basis: Basis) -> "SubjectProducts":
        subjects = design.schedule.subjects
        own, cross = np.empty((subjects, basis.size, basis.size)), np.empty((subjects, basis.size, design.size + 1))
        for batch, effects, values in _rows_with_effects(design, basis, np.arange(subjects)):
            own[batch], cross[batch] = gram(effects), effects.mT @ values
        return cls(own, cross, design.products)

    @cached_property
    def parts(self) -> list[slice]:
        """Runs of subjects whose working arrays stay in the processor's cache."""
        return list(batches(len(self.own), BATCH_VALUES // (4 * self.cross[0].size)))

    def marginal(self, root: Floats) -> Marginal:
        count, size, width = self.cross.shape
        inner = self.own.reshape(count, -1) @ summed_kronecker(root.reshape(1, -1), root.reshape(1, -1))
        inner[:, :: size + 1] += 1.0
        whiteners = inverse_cholesky(inner.reshape(count, size, size))
        gains = (whiteners.reshape(-1, size) @ root.T).reshape(count, size, size)
        products = self.total.copy()
        for part in self.parts:
            explained = (gains[part] @ self.cross[part]).reshape(-1, width)
            products -= explained.T @ explained
        log_determinant = -2 * np.log(whiteners.diagonal(axis1=1, axis2=2)).sum()
        return Marginal(products, log_determinant, root, gains)
