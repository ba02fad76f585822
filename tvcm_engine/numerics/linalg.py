"""Factorisations and products of small matrices, alone or in stacks."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas, lapack

from tvcm_engine.numerics.arrays import Floats

# A perfect fit leaves only rounding error; this share of yᵀWy keeps its logarithm finite.
SMALLEST_RESIDUAL = 1e-14


def cholesky(matrix: Floats) -> Floats:
    """Return L, with LLᵀ = matrix. On small matrices, NumPy's checks take longer than LAPACK's work."""
    factor: Floats
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def eigen(matrix: Floats) -> tuple[Floats, Floats]:
    """Return a symmetric matrix's eigenvalues, ascending, and its eigenvectors as columns."""
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return values, vectors


def signed(axes: Floats) -> Floats:
    """Give columns a fixed sign. A decomposition's can turn with rounding, and seeded draws would turn with it."""
    return axes * np.where(np.cos(np.arange(axes.shape[-2])) @ axes < 0, -1.0, 1.0)[..., None, :]


def covariance_root(matrix: Floats) -> Floats:
    """Return R, with RᵀR = matrix, though it be singular or its diagonal span many decades."""
    sizes = np.sqrt(np.maximum(matrix.diagonal(), np.finfo(float).tiny))
    values, vectors = eigen(matrix / sizes / sizes[:, None])
    root: Floats = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * sizes
    return root


def block_diagonal(blocks: Sequence[Floats]) -> Floats:
    """Return what SciPy's `block_diag` does, whose checks take ten times as long as the work."""
    whole, row, column = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks))), 0, 0
    for block in blocks:
        whole[row : (row := row + len(block)), column : (column := column + block.shape[1])] = block
    return whole


def kronecker(left: Floats, right: Floats) -> Floats:
    """Return what NumPy's `kron` does for two matrices, without its checks."""
    return (left[:, None, :, None] * right[:, None]).reshape(len(left) * len(right), left.shape[1] * right.shape[1])


def gram(stack: Floats) -> Floats:
    """Return MᵀM for a stack of small M. Given one array twice, NumPy would pick a routine that is slow on these."""
    products: Floats = stack.mT @ stack.copy(order="K")
    return products


def invert_lower(factor: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    inverse: Floats = lapack.dtrtri(factor, lower=1)[0]
    return inverse


def bordered_cholesky(products: Floats) -> Floats:
    """Factorise [[A, b], [bᵀ, c]], or a stack of them. The last row is L⁻¹b and the root of c − bᵀA⁻¹b.

    That residual is kept above zero, where a perfect fit would put it.
    """
    corner = products[..., -1, -1]
    raised = products.copy()
    raised[..., -1, -1] *= 2
    factor: Floats = np.linalg.cholesky(raised)
    factor[..., -1, -1] = np.sqrt(np.maximum(factor[..., -1, -1] ** 2 - corner, SMALLEST_RESIDUAL * corner))
    return factor


def solve_transposed(factors: Floats, right: Floats) -> Floats:
    """Solve Lᵀx = b for a stack of lower triangular L (count, p, p) and b (count, p).

    NumPy has no batched triangular solve, and its general one would factorise each matrix again.
    """
    solution = right.copy()
    for row in range(right.shape[1] - 1, -1, -1):
        solution[:, row] /= factors[:, row, row]
        solution[:, :row] -= factors[:, row, :row] * solution[:, row, None]
    return solution


def inverse_cholesky(matrices: Floats) -> Floats:
    """Return L⁻¹, with LLᵀ = M, for a stack (count, k, k) of tiny matrices.

    Eliminating in all of them at once is many times faster than one LAPACK call for each.
    """
    count, size, _ = matrices.shape
    work = np.zeros((size, 2 * size, count))
    work[:, :size] = matrices.transpose(1, 2, 0)
    work.reshape(-1, count)[size :: 2 * size + 1] = 1.0
    for row in range(size):
        active = slice(row + 1, size + row + 1)
        pivot = work[row, active]
        pivot /= np.sqrt(work[row, row])
        if row + 1 < size:
            work[row + 1 :, active] -= pivot[: size - row - 1, None] * pivot
    return np.ascontiguousarray(work[:, size:].transpose(2, 0, 1))


def summed_kronecker(left: Floats, right: Floats) -> Floats:
    """Return Σ Aᵢ ⊗ Bᵢ, (k², k²), for two stacks of flattened matrices (count, k²)."""
    size = math.isqrt(left.shape[1])
    return (left.T @ right).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)


def row_products(left: Floats, right: Floats) -> Floats:
    """Return the inner products along the last axis."""
    products: Floats = np.vecdot(left, right)
    return products


def descent_step(hessian: Floats, gradient: Floats) -> Floats:
    """Return Newton's step, with the curvature made positive so that the step leads downhill."""
    scale = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-200))
    hessian, gradient = hessian * scale * scale[:, None], scale * gradient
    step: Floats
    factor, step, failed = lapack.dposv(hessian, gradient)
    if failed or min(factor.diagonal().tolist()) < 1e-2:
        curvatures, directions = eigen(hessian)
        step = directions @ (gradient @ directions / np.maximum(np.abs(curvatures), 1e-9))
    return -scale * step


def solve_each(factors: Floats, right: Floats) -> Floats:
    """Solve Lᵀx = b for each L of a stack of bordered factors. For up to hundreds it beats `solve_transposed`."""
    solved = np.zeros(factors.shape[:2])
    solved[:, :-1] = right
    for upper, row in zip(factors.mT, solved, strict=True):
        row[:] = blas.dtrsv(upper, row)
    return solved[:, :-1]
