"""The factorizations and solves that JAX leaves to LAPACK. Leading axes hold separate matrices."""

import math
from collections.abc import Sequence
from typing import Any

from tvsim.codegen.builder import Tensor, view
from tvsim.codegen.lowering import Lowering, Rule
from tvsim.codegen.rules.views import transposed
from tvsim.codegen.scalars import INDEX, Array, Expr, apply, select


def _flipped(x: Tensor) -> Tensor:
    rank = len(x.shape)
    return transposed(x, [*range(rank - 2), rank - 1, rank - 2])


def _swap(code: Lowering, array: Array, first: Sequence[Expr], second: Sequence[Expr]) -> None:
    kept = code.variable(array[tuple(first)])
    code.store(array, first, array[tuple(second)])
    code.store(array, second, kept[()])


def _cholesky(code: Lowering, x: Tensor, **_: Any) -> Tensor:
    """A = UᵀU: row k is divided by the root of its pivot, and then its outer product leaves the rows below.

    The upper factor is computed, so that the innermost loop runs along a row.
    """
    n, upper = x.shape[-1], code.variable(_flipped(x))
    with code.loops(x.shape[:-2]) as each, code.loop(0, n) as k:
        pivot = upper[(*each, k, k)]
        scale = code.variable(select(pivot > 0, 1 / apply("sqrt", pivot), math.nan))[()]
        with code.loop(k, n) as j:
            code.store(upper, (*each, k, j), upper[(*each, k, j)] * scale)
        with code.loop(k + 1, n) as i:
            factor = code.variable(upper[(*each, k, i)])[()]
            with code.loop(i, n) as j:
                code.store(upper, (*each, i, j), upper[(*each, i, j)] - factor * upper[(*each, k, j)])

    def entry(index: Sequence[Expr]) -> Expr:
        *each, i, j = index
        # A failure at any pivot reaches the last, and JAX then gives NaN throughout.
        return select(j <= i, select(upper[(*each, n - 1, n - 1)] > 0, upper[(*each, j, i)], math.nan), 0)

    return code.define(x.shape, entry)


def _triangular_solve(
    code: Lowering,
    a: Tensor,
    b: Tensor,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> Tensor:
    """By substitution: once row k of X is known, its share is taken from the rows that are still open."""
    if transpose_a == left_side:  # X·A = B is Aᵀ·Xᵀ = Bᵀ
        a, lower = _flipped(a), not lower
    x = code.variable(b if left_side else _flipped(b))
    n, columns = x.shape[-2:]
    with code.loops(x.shape[:-2]) as each, code.loop(0, n) as step:
        k = step if lower else n - 1 - step
        if not unit_diagonal:
            with code.loops((columns,)) as (j,):
                code.store(x, (*each, k, j), x[(*each, k, j)] / a[(*each, k, k)])
        with code.loop(*((k + 1, n) if lower else (0, k))) as i, code.loops((columns,)) as (j,):
            code.store(x, (*each, i, j), x[(*each, i, j)] - a[(*each, i, k)] * x[(*each, k, j)])
    return Tensor.of(x) if left_side else _flipped(Tensor.of(x))


def _lu(code: Lowering, x: Tensor, **_: Any) -> list[Tensor]:
    """Gaussian elimination with partial pivoting: both factors in one matrix, the pivots, and the permutation."""
    *batch, rows, columns = x.shape
    lu, pivots = code.variable(x), code.blank((*batch, min(rows, columns)), INDEX)
    with code.loops(tuple(batch)) as each, code.loop(0, min(rows, columns)) as k:
        best = code.variable(k)
        with code.loop(k + 1, rows) as i:
            larger = apply("fabs", lu[(*each, i, k)]) > apply("fabs", lu[(*each, best[()], k)])
            code.store(best, (), select(larger, i, best[()]))
        code.store(pivots, (*each, k), best[()])
        with code.loop(0, columns) as j:
            _swap(code, lu, (*each, k, j), (*each, best[()], j))
        with code.when(apply("!=", lu[(*each, k, k)], 0)), code.loop(k + 1, rows) as i:
            factor = code.variable(lu[(*each, i, k)] / lu[(*each, k, k)])[()]
            code.store(lu, (*each, i, k), factor)
            with code.loop(k + 1, columns) as j:
                code.store(lu, (*each, i, j), lu[(*each, i, j)] - factor * lu[(*each, k, j)])
    pivots.bounds = 0, rows - 1
    return [Tensor.of(lu), Tensor.of(pivots), _permutation(code, Tensor.of(pivots), permutation_size=rows)]


def _permutation(code: Lowering, pivots: Tensor, *, permutation_size: int, **_: Any) -> Tensor:
    order = code.variable(view((*pivots.shape[:-1], permutation_size), lambda index: index[-1]))
    with code.loops(pivots.shape[:-1]) as each, code.loop(0, min(pivots.shape[-1], permutation_size)) as k:
        other = apply("min", apply("max", pivots[(*each, k)], 0), permutation_size - 1)
        _swap(code, order, (*each, k), (*each, other))
    order.bounds = 0, permutation_size - 1
    return Tensor.of(order)


def _linear_solve(
    code: Lowering, *operands: Tensor, const_lengths: Any, jaxprs: Any, **_: Any
) -> list[Tensor]:
    """The operands are the constants of four functions, and then the right side. Only `solve` is needed."""
    start = const_lengths.matvec + const_lengths.vecmat
    return code.call(
        jaxprs.solve, operands[start : start + const_lengths.solve] + operands[sum(const_lengths) :]
    )


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
    "lu_pivots_to_permutation": _permutation,
    "custom_linear_solve": _linear_solve,
}
