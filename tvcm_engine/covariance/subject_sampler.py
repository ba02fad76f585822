"""The Gibbs step for the covariance D = LLᵀ of subject effects bᵢ = σLcᵢ, from a stack of states at once.

A state is the lower triangle T of L = QT, where Q holds the axes of D's estimate. T has a nearly normal posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tvcm_engine.covariance.covariance import Covariance, Marginals
from tvcm_engine.covariance.subject_products import SubjectProducts
from tvcm_engine.numerics.arrays import BATCH_VALUES, Floats, batches
from tvcm_engine.numerics.linalg import (
    SMALLEST_RESIDUAL,
    cholesky,
    gram,
    row_products,
    signed,
    solve_each,
)

# Adler's (1981) overrelaxation lengthens the steps of L. Nearer 1, an L that only its prior holds would just turn over.
_OVERRELAXATION = 0.8
_SHARING = 8  # states that share one small product with each subject's sums, which is mostly overhead


@dataclass(frozen=True)
class _Marginals(Marginals):
    roots: Floats  # (states, k, k): L
    whiteners: Floats  # (k, k, states, n): inverse Cholesky factors of I + LᵀUᵢᵀUᵢL


class SubjectSampler:
    """Each element of L is N(0, 1 / `precision`) a priori."""

    def __init__(
        self, subjects: SubjectProducts, estimate: Floats, precision: float, of_root: Callable[[Floats], Covariance]
    ) -> None:
        count, size, width = subjects.cross.shape
        self.subjects, self.estimate, self.precision, self.of_root = subjects, estimate, precision, of_root
        self.lanes = max(4 * BATCH_VALUES // max(count * (size**2 + 3 * size), 2 * width**2), 1)
        self.axes = signed(np.linalg.svd(estimate).U)
        # Symmetric matrices are held as triangles, too.
        self.rows, self.columns = np.tril_indices(size)
        self.places = places = np.empty((size, size), dtype=np.intp)
        places[self.rows, self.columns] = places[self.columns, self.rows] = np.arange(len(self.rows))
        self.own = np.ascontiguousarray(subjects.own[:, self.rows, self.columns])
        self.to_root = (self.axes.T[self.rows, :, None] * np.eye(size)[self.columns, None]).reshape(-1, size**2)
        # Where each element of A ⊗ B lies in the outer product of the triangles of B and A.
        self.kronecker = (places[:, None, :, None] + len(self.rows) * places[:, None]).reshape(size**2, -1)

    def first(self, count: int, random: np.random.Generator) -> Floats:
        roots = self.estimate * np.exp(0.3 * random.standard_normal((count, 1, 1)))
        return self._states(roots + 0.05 * random.standard_normal(roots.shape))

    def log_prior(self, states: Floats) -> Floats:
        """By Bartlett's decomposition, T is normal below its diagonal and chi on it."""
        diagonal = states[:, self.places.diagonal()]
        chi = np.log(np.maximum(diagonal, 1e-300)) @ np.arange(len(self.axes))[::-1]
        return np.where(diagonal.min(axis=1) < 0, -np.inf, chi - self.precision / 2 * row_products(states, states))

    def whiten(self, states: Floats) -> _Marginals:
        """Do what `SubjectProducts.marginal` does, in arrays whose long axes are the states and the subjects."""
        cross, roots, lanes = self.subjects.cross, self._roots(states), len(states)
        count, size, width = cross.shape
        columns = roots.transpose(2, 0, 1)
        kronecker = columns[self.rows, :, :, None] * columns[self.columns, :, None, :]
        inner = kronecker.reshape(-1, size**2) @ self.subjects.own.reshape(count, -1).T
        whiteners = _whiteners(inner.reshape(-1, lanes * count), size).reshape(size, size, lanes, count)
        products = np.tile(self.subjects.total, (lanes, 1, 1))
        for some in batches(lanes, _SHARING):
            held = some.stop - some.start
            for part in batches(count, max(2 * BATCH_VALUES // (held * size * width), 64)):
                gains = np.empty((part.stop - part.start, size, held, size))
                own = whiteners[:, :, some, part].transpose(0, 2, 3, 1)
                np.matmul(own, roots[some].mT, out=gains.transpose(1, 2, 0, 3))
                explained = (gains.reshape(len(gains), -1, size) @ cross[part]).reshape(-1, held, width).swapaxes(0, 1)
                products[some] -= explained.mT @ explained
        diagonal = whiteners.reshape(-1, lanes, count)[:: size + 1]
        return _Marginals(products, -2 * np.log(diagonal.prod(axis=0)).sum(axis=1), roots, whiteners)

    def advance(
        self,
        marginals: _Marginals,
        to_residual: Floats,
        sds: Floats,
        redraw: Callable[[Floats], Floats],
        random: np.random.Generator,
    ) -> Floats:
        """Draw c, then L twice: with b held fixed, and with c held fixed.

        The first mixes well where the variance is large and the second where it is near zero (Yu and Meng 2011).
        """
        roots, whiteners, total = marginals.roots, marginals.whiteners, self.subjects.total
        size, _, lanes, count = whiteners.shape
        scores = (to_residual @ self.subjects.cross.reshape(count * size, -1).T).reshape(lanes, count, size).mT  # Uᵢᵀeᵢ
        noisy = np.einsum("abli,lbi->ali", whiteners, (roots.mT / sds[:, None, None]) @ scores)
        noisy += random.standard_normal(noisy.shape)
        effects = np.einsum("abli,ali->bli", whiteners, noisy).swapaxes(0, 1)
        if count >= 2 * size:
            roots, effects = self._given_curves(roots, effects, random)

        # Given c, the residuals are a linear regression on the elements of σL. σ is drawn again with them, since with
        # L held it could hardly move.
        factors = self._regression(effects, scores)
        fitted = factors[:, -1, :-1]
        squares = row_products(to_residual @ total, to_residual) - row_products(fitted, fitted)
        drawn = redraw(np.maximum(squares, SMALLEST_RESIDUAL * total[-1, -1]))
        right = fitted * (1 / drawn + _OVERRELAXATION / sds)[:, None]
        right += np.sqrt(1 - _OVERRELAXATION**2) * random.standard_normal(right.shape)
        return self._states(solve_each(factors, right).reshape(roots.shape) - _OVERRELAXATION * roots)

    def average(self, draws: Floats) -> tuple[Covariance, Floats]:
        roots = self._roots(draws)
        return self.of_root(cholesky(np.tensordot(roots, roots, ((0, 2), (0, 2))) / len(roots))), row_products(
            draws, draws
        )

    def _given_curves(self, roots: Floats, effects: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Given b, D is inverse Wishart on n − k degrees of freedom but for the prior's exponential, hence a test."""
        lanes, size, count = effects.shape
        bartlett = random.standard_normal(roots.shape) * np.tri(size, k=-1).T
        squares = random.chisquare(count - size - np.arange(size), (lanes, size))
        bartlett.reshape(lanes, -1)[:, :: size + 1] = np.sqrt(squares)
        maps = bartlett @ np.linalg.inv(np.linalg.cholesky(gram(effects.mT)))
        proposed = roots @ np.linalg.inv(maps)
        refused = self.precision / 2 * (proposed**2 - roots**2).sum(axis=(1, 2)) > random.standard_exponential(lanes)
        maps[refused], proposed[refused] = np.eye(size), roots[refused]
        moved = np.empty((size, lanes, count)).swapaxes(0, 1)
        return proposed, np.matmul(maps, effects, out=moved)

    def _regression(self, effects: Floats, scores: Floats) -> Floats:
        """Return the bordered factors of the information Σ UᵢᵀUᵢ ⊗ cᵢcᵢᵀ, plus the prior's."""
        lanes, size, count = effects.shape
        pairs, planes = np.empty((len(self.rows), lanes, count)), effects.swapaxes(0, 1)
        for row, start in enumerate(self.places[:, 0].tolist()):
            np.multiply(planes[row], planes[: row + 1], out=pairs[start : start + row + 1])
        sums = (pairs.reshape(-1, count) @ self.own).reshape(len(pairs), lanes, -1).swapaxes(0, 1).reshape(lanes, -1)
        systems = np.empty((lanes, size**2 + 1, size**2 + 1))
        systems[:, :-1, :-1] = sums.take(self.kronecker, axis=1)
        systems[:, -1, :-1], systems[:, -1, -1] = (scores @ effects.mT).reshape(lanes, -1), 1e100  # any that suffices
        systems.reshape(lanes, -1)[:, :: size**2 + 2] += self.precision
        return np.linalg.cholesky(systems)

    def _roots(self, states: Floats) -> Floats:
        return (states @ self.to_root).reshape(-1, *self.axes.shape)

    def _states(self, roots: Floats) -> Floats:
        """Rotate each L, which changes neither D nor the prior, until it is QT with a positive diagonal."""
        lower = np.linalg.qr(roots.mT @ self.axes, mode="raw")[0]
        states: Floats = lower[:, self.rows, self.columns] * np.copysign(1.0, lower[:, self.columns, self.columns])
        return states


def _whiteners(triangles: Floats, size: int) -> Floats:
    """Return the inverse Cholesky factors (k, k, count) of I + M, given the lower triangles of M."""
    whiteners = np.zeros((size, size, triangles.shape[1]))
    whiteners[0, 0] = 1 / np.sqrt(1 + triangles[0])
    for row in range(1, size):
        own, known = triangles[row * (row + 1) // 2 :][: row + 1], whiteners[:row, :row]
        factor = np.einsum("abi,bi->ai", known, own[:-1])
        whiteners[row, row] = scale = 1 / np.sqrt(1 + own[-1] - np.einsum("ai,ai->i", factor, factor))
        factor *= -scale
        np.einsum("abi,ai->bi", known, factor, out=whiteners[row, :row])
    return whiteners
