"""Array helpers that serve NumPy and JAX alike, so that each formula is written once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from tvsim.compiler.loops import Array as Array, Carry, entry

# Up to this size plain loops beat BLAS and LAPACK, whose calls also stop XLA from fusing a run.
SMALL = 16
_PLAIN = frozenset([np.ndarray, np.float64, np.bool_, float, bool, int, type(None)])


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, else NumPy."""
    for value in values:  # a short run asks at every operation, and `jax.Array` is slow to test for
        if type(value) not in _PLAIN and isinstance(value, jax.Array):
            return jnp
    return np


def spread(value: Array, shape: tuple[int, ...], xp: Any) -> Array:
    """As `broadcast_to`, which in NumPy takes as long as ten small sums."""
    if np.shape(value) == shape:
        return value
    return np.full(shape, value) if xp is np and len(shape) == 1 else xp.broadcast_to(value, shape)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right`, for a matrix on the right."""
    if namespace(left, right) is np or max(*left.shape, *right.shape) > SMALL:
        return left @ right
    return (left[..., None] * right).sum(-2)


def matvec(matrix: Array, vectors: Array) -> Array:
    """The matrix times each vector along the last axis."""
    if namespace(matrix, vectors) is np:
        return vectors @ matrix.T
    if max(matrix.shape) > SMALL:
        # With `.T`, XLA would transpose a matrix that is an argument at every step.
        return jnp.matmul(matrix, vectors) if vectors.ndim == 1 else jnp.inner(vectors, matrix)
    return (matrix * vectors[..., None, :]).sum(-1)


def norm(vector: Array) -> Array:
    return namespace(vector).sqrt((vector**2).sum())


def compact(matrix: np.ndarray) -> np.ndarray:
    """A diagonal matrix as a vector, and any other as it is."""
    return (
        matrix if np.count_nonzero(matrix) > np.count_nonzero(matrix.diagonal()) else matrix.diagonal().copy()
    )


def row_norms(table: np.ndarray) -> np.ndarray:
    """As `numpy.linalg.norm(table, axis=1)`, which is several times slower on short rows."""
    return np.sqrt(np.einsum("ij,ij->i", table, table))


def mean_diagonal(matrix: Array) -> Array:
    return (matrix * np.eye(len(matrix))).sum() / len(matrix)


def solve_definite(matrix: Array, right: Array) -> Array:
    """Solve `matrix @ result = right` for a positive definite matrix, which needs no pivoting."""
    return np.linalg.solve(matrix, right) if namespace(matrix, right) is np else traced_solve(matrix, right)


@jax.jit
def traced_solve(matrix: Array, right: Array) -> Array:
    """A call of its own in a traced program, so that a certificate can see what is solved."""
    if (size := len(matrix)) > SMALL:
        return jax.scipy.linalg.cho_solve(
            (jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False), True), right
        )

    def eliminate(pivot: Array, table: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(table, pivot, 1, allow_negative_indices=False)
        row = jax.lax.dynamic_index_in_dim(table, pivot, 0, allow_negative_indices=False)
        row = row / jax.lax.dynamic_index_in_dim(column, pivot, 0, allow_negative_indices=False)
        return jnp.where(np.arange(size)[:, None] == pivot, row, table - column * row)

    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(right.shape)


def repeat(times: Array, step: Callable[[Carry], Carry], start: Carry, xp: Any) -> Carry:
    """Apply `step` so many times. Under JAX the count is data, so a new one does not compile again."""
    if xp is jnp:
        return jax.lax.fori_loop(0, times, lambda _, carry: step(carry), start)
    for _ in range(times):
        start = step(start)
    return start


def inverse_factor(matrix: Array) -> Array:
    """L⁻¹, where L·Lᵀ is the positive definite matrix. So the matrix's inverse is L⁻ᵀ·L⁻¹."""
    size = len(matrix)
    if namespace(matrix) is np:
        try:
            return scipy.linalg.solve_triangular(
                np.linalg.cholesky(matrix), np.eye(size), lower=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            return np.full(matrix.shape, np.nan)
    if size > 4 * SMALL:
        lower = jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)
        return jax.scipy.linalg.solve_triangular(lower, jnp.eye(size), lower=True)

    def eliminate(pivot: Array, table: Array) -> Array:
        row, rows = entry(table, pivot), np.arange(size)[:, None]
        row = row / jnp.sqrt(entry(row, pivot))
        return jnp.where(rows == pivot, row, table - (rows > pivot) * row[:size, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, np.eye(size)], axis=1))[:, size:]
