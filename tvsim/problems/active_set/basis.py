"""The working rows, made orthogonal by Gram-Schmidt. This takes the place of a factorization.

A vector of the basis is (Aᵀt, −bᵀt, t), for a combination t of the rows and their limits b. They are orthogonal
in the dual's curvature, (Aᵀt)ᵀ·step·J·(Aᵀt) + tᵀ·softness·t, where J is the prox's Jacobian. A row that depends
on earlier ones has no curvature left, which is how it is recognised. Vectors before a changed row stay valid.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array
from tvsim.compiler.loops import entry, for_range, with_entry
from tvsim.problems.active_set.program import Program

# A combination of rows counts as zero below this share of the rows' own sizes.
DEPENDENT = 1e-12


class Basis(NamedTuple):
    """`pivots` holds 1/curvature of each vector, with a minus sign for a dependent row; `sizes` holds Σ|tᵢ|·‖Aᵢ‖."""

    vectors: Array
    pivots: Array
    sizes: Array

    @classmethod
    def empty(cls, program: Program, xp: Any) -> "Basis":
        size = program.rows.capacity
        return cls(xp.zeros((size, sum(program.rows.matrix.shape) + 1)), xp.zeros(size), xp.zeros(size))

    def extended(
        self, program: Program, z: Array, side: Array, order: Array, valid: Array, count: Array, xp: Any
    ) -> "Basis":
        """The basis for the rows `order[:count]`, given that of the first `valid`."""
        rows, n, most = program.rows, len(z), len(order)
        norms, largest = rows.norms, xp.max(program.step)

        def curvature(first: Array, second: Array) -> Array:
            firm = (first[:n] * program.step * program.prox.slope(z, second[:n])).sum()
            return (
                firm
                if rows.softness is None
                else firm + (first[n + 1 :] * rows.softness * second[n + 1 :]).sum()
            )

        def append(place: Array, basis: Basis) -> Basis:
            def reduce(earlier: Array, vector: Array) -> Array:
                other = entry(basis.vectors, earlier)
                return (
                    vector - xp.maximum(entry(basis.pivots, earlier), 0.0) * curvature(other, vector) * other
                )

            row = entry(order, place)
            limit = xp.where(entry(side, row) > 0, entry(rows.upper, row), entry(rows.lower, row))
            vector = xp.concatenate(
                [entry(rows.matrix, row), -limit[None], 1.0 * (np.arange(len(norms)) == row)]
            )
            vector = for_range(0, place, most, reduce, vector, xp)
            left, size = curvature(vector, vector), (abs(vector[n + 1 :]) * norms).sum()
            least = largest * (DEPENDENT * size) ** 2
            values = vector, 1 / xp.where(left > least, left, -least), size
            return Basis(
                *(with_entry(table, place, value) for table, value in zip(basis, values, strict=True))
            )

        return for_range(valid, count, most, append, self, xp)

    def newton(self, x: Array, yielded: Array, rounding: Array, count: Array, xp: Any) -> tuple[Array, Array]:
        """Newton's direction for the dual, and the dual's slope along it. Soft rows have `yielded` so much.

        A combination's residual is left alone if it is within `rounding` times its size, which lets dependent rows
        agree. If they disagree, the direction is all but their combination, along which the dual rises until a
        row is dropped or an entry is freed.
        """
        n = len(x)

        def add(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = entry(self.vectors, place)
            residual = (vector[:n] * x).sum() + vector[n]
            if yielded is not None:
                residual = residual - (vector[n + 1 :] * yielded).sum()
            counts = abs(residual) > rounding * entry(self.sizes, place)
            share = xp.where(counts, residual * abs(entry(self.pivots, place)), 0.0)
            return carry[0] + share * vector, carry[1] + share * residual

        return for_range(0, count, len(self.pivots), add, (xp.zeros(self.vectors.shape[1]), xp.zeros(())), xp)

    def response(self, points: Array, count: Array, xp: Any) -> Array:
        """The combination of vectors that cancels the independent rows' residuals, at each point (x, 0, −limits)."""

        def add(place: Array, total: Array) -> Array:
            vector, pivot = entry(self.vectors, place), xp.maximum(entry(self.pivots, place), 0.0)
            return (
                total
                + pivot
                * (points * vector[: points.shape[-1]]).sum(-1, keepdims=True)
                * vector[: points.shape[-1]]
            )

        return for_range(0, count, len(self.pivots), add, xp.zeros(points.shape), xp)
