"""The working rows, made orthogonal by Gram-Schmidt. This takes the place of a factorization.

A vector of the basis is (Aᵀt, t) for a combination t of the rows. They are orthogonal in the dual's curvature,
(Aᵀt)ᵀ·step·J·(Aᵀt) + tᵀ·softness·t, where J is the prox's Jacobian. A row that depends on earlier ones has no
curvature left, which is how it is recognised. Vectors before a changed row stay valid.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.arrays import Array
from tvsim.loops import entry, for_range, with_entry
from tvsim.problems.active_set.program import Program

# A combination of rows counts as zero below this share of the rows' own sizes.
DEPENDENT = 1e-12


class Basis(NamedTuple):
    """`pivots` holds 1/curvature of each vector, with a minus sign for a dependent row."""

    vectors: Array
    pivots: Array

    @classmethod
    def empty(cls, program: Program, xp: Any) -> "Basis":
        size = program.rows.capacity
        return cls(xp.zeros((size, sum(program.rows.matrix.shape))), xp.zeros(size))

    def extended(
        self, program: Program, z: Array, order: Array, valid: Array, count: Array, xp: Any
    ) -> "Basis":
        """The basis for the rows `order[:count]`, given that of the first `valid`."""
        rows, n = program.rows, len(z)
        norms, largest = rows.norms, xp.max(program.step)

        def weighted(vector: Array) -> Array:
            soft = xp.zeros(len(norms)) if rows.softness is None else rows.softness * vector[n:]
            return xp.concatenate([program.step * program.prox.slope(z, vector[:n]), soft])

        def append(place: Array, basis: Basis) -> Basis:
            def reduce(earlier: Array, vector: Array) -> Array:
                other = entry(basis.vectors, earlier)
                return (
                    vector
                    - xp.maximum(entry(basis.pivots, earlier), 0.0) * (other * weighted(vector)).sum() * other
                )

            row = entry(order, place)
            vector = xp.concatenate([entry(rows.matrix, row), 1.0 * (np.arange(len(norms)) == row)])
            vector = for_range(0, place, reduce, vector, xp)
            curvature = (vector * weighted(vector)).sum()
            least = largest * (DEPENDENT * (abs(vector[n:]) * norms).sum()) ** 2
            pivot = 1 / xp.where(curvature > least, curvature, -least)
            return Basis(with_entry(basis.vectors, place, vector), with_entry(basis.pivots, place, pivot))

        return for_range(valid, count, append, self, xp)

    def newton(self, point: Array, tolerance: Array, count: Array, xp: Any) -> tuple[Array, Array]:
        """Newton's direction for the dual, and the dual's slope along it.

        `point` is (x, −limits), so its product with a vector is the residual of that combination of rows. One
        within rounding is left alone, which lets dependent rows agree. If they disagree, the direction is all
        but their combination, along which the dual rises until a row is dropped or an entry is freed.
        """

        def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = entry(self.vectors, place)
            residual = (vector * point).sum()
            share = xp.where(abs(residual) > (abs(vector) * tolerance).sum(), residual, 0.0)
            share = share * abs(entry(self.pivots, place))
            return carry[0] + share * vector, carry[1] + share * residual

        return for_range(0, count, add, (xp.zeros(len(point)), xp.zeros(())), xp)

    def response(self, points: Array, count: Array, xp: Any) -> Array:
        """The change (Aᵀλ, λ) that cancels the independent rows' residuals at each point."""

        def add(place: Array, total: Array) -> Array:
            vector, pivot = entry(self.vectors, place), xp.maximum(entry(self.pivots, place), 0.0)
            return total + pivot * (points * vector).sum(-1, keepdims=True) * vector

        return for_range(0, count, add, xp.zeros(points.shape), xp)
