"""Products with the first `count` rows of a table, at a cost that grows with the count and not with the table.

Compiled code may also take in rows past the count. So those must be finite, and have no weight.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tvsim.compiler.arrays import Array, matmul, matvec
from tvsim.compiler.loops import gathered

# Compiled code takes so many rows at a time, and a table's height is a multiple of it. A small table is taken whole.
STRIDE, WHOLE = 4, 400


def height(rows: int, width: int) -> int:
    return rows if rows * width <= WHOLE else rows + -rows % STRIDE


def products(
    table: Array, count: Array, vectors: Array, xp: Any, column: int = 0, absolute: bool = False
) -> Array:
    """Each row, from `column` on, times each vector."""

    def step(first: Array, size: int, found: Array) -> Array:
        rows = _part(table, first, size, 0, xp)[:, column : column + vectors.shape[-1]]
        return _with_part(found, matvec(abs(rows) if absolute else rows, vectors), first, -1, xp)

    return _over(table, count, step, xp.zeros((*vectors.shape[:-1], len(table))), xp)


def combination(weights: Array, table: Array, count: Array, xp: Any, absolute: bool = False) -> Array:
    """The weighted sum of the rows."""

    def step(first: Array, size: int, total: Array) -> Array:
        rows = _part(table, first, size, 0, xp)
        return total + matmul(_part(weights, first, size, -1, xp), abs(rows) if absolute else rows)

    return _over(table, count, step, xp.zeros((*weights.shape[:-1], table.shape[1])), xp)


def looked_up(table: Array, count: Array, values: Array, places: Array, xp: Any) -> Array:
    """For each of the table's rows, the value at its place. Places count from 1, and 0 gives zero."""

    def step(first: Array, size: int, found: Array) -> Array:
        return _with_part(found, at_places(values, _part(places, first, size, 0, xp), xp), first, 0, xp)

    return _over(table, count, step, xp.zeros(len(table)), xp)


def at_places(values: Array, places: Array, xp: Any) -> Array:
    return xp.where(places > 0, gathered(values, xp.maximum(places - 1, 0)), 0.0)


def less_outer(table: Array, count: Array, left: Array, right: Array, xp: Any) -> Array:
    """table − left·rightᵀ. A NumPy table changes in place."""

    def step(first: Array, size: int, table: Array) -> Array:
        rows = _part(table, first, size, 0, xp) - _part(left, first, size, 0, xp)[:, None] * right
        return _with_part(table, rows, first, 0, xp)

    return _over(table, count, step, table, xp)


def _over(table: Array, count: Array, step: Callable[..., Array], start: Array, xp: Any) -> Array:
    if xp is np:
        return step(0, count, start)
    if table.size <= WHOLE or len(table) % STRIDE:
        return step(0, len(table), start)
    strides = xp.minimum(jax.lax.div(count + STRIDE - 1, STRIDE), len(table) // STRIDE)
    return jax.lax.fori_loop(0, strides, lambda index, carry: step(index * STRIDE, STRIDE, carry), start)


def _part(array: Array, first: Array, size: int, axis: int, xp: Any) -> Array:
    if xp is np:
        return array[..., :size] if axis else array[:size]
    if size == array.shape[axis]:
        return array
    return jax.lax.dynamic_slice_in_dim(array, first, size, axis % array.ndim, allow_negative_indices=False)


def _with_part(array: Array, part: Array, first: Array, axis: int, xp: Any) -> Array:
    if part.shape == array.shape:
        return part
    if xp is np:
        _part(array, first, part.shape[axis], axis, xp)[...] = part
        return array
    return jax.lax.dynamic_update_slice_in_dim(
        array, part, first, axis % array.ndim, allow_negative_indices=False
    )
