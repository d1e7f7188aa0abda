"""The factorization of the working rows, which is updated for each row that comes or goes.

Each working row aᵢ has a slot. A vector of the basis is (q, t), with q = R·Σ tᵢaᵢ for a combination t of the
slots. The vectors are orthonormal in the dual's curvature, qᵀJq + Σ softnessᵢ·tᵢ², where J is the prox's Jacobian.
So with T the table of the t, the inverse of the dual's Hessian is TᵀT. T need not be triangular: a row comes by
Gram-Schmidt, and goes by one reflection. Each costs about (rows held)·n.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array
from tvsim.compiler.loops import end_to_end, entry, first_set, loop, with_entry
from tvsim.problems.active_set import tables
from tvsim.problems.active_set.program import Jacobian, Program

# A combination of rows counts as zero below this share of the rows' own lengths.
DEPENDENT = 1e-11
# A row that goes leaves the others with the rounding times its condition number. Their squares may add up to this.
WORN = 1e8


class Basis(NamedTuple):
    """All zeros is an empty basis. What a free slot holds has no meaning."""

    vectors: Array
    normals: Array  # each slot's row of the matrix
    lengths: Array  # and the root of its curvature
    rows: Array  # of each slot, counted from 1; 0 if it is free
    slots: Array  # of each row, likewise
    wear: Array
    stamp: Array  # of the metric

    @classmethod
    def empty(cls, m: int, n: int, soft: bool, xp: Any = np) -> "Basis":
        """For m rows. Unless some are soft, no more than n are independent, and one more slot holds a newcomer."""
        most = m if soft else min(m, n + 1)
        size = tables.height(most, n + most)
        vectors, normals, lengths = xp.zeros((size, n + size)), xp.zeros((size, n)), xp.zeros(size)
        return cls(
            vectors, normals, lengths, xp.zeros(size, int), xp.zeros(m, int), xp.zeros(()), xp.zeros(())
        )

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The slots up to the last one in use."""
        return ((self.rows > 0) * np.arange(1, len(self.rows) + 1)).max()

    def by_slot(self, values: Array, count: Array, xp: Any) -> Array:
        """From a value for each row, one for each slot."""
        return tables.looked_up(self.vectors, count, values, self.rows, xp)

    def by_row(self, values: Array, xp: Any) -> Array:
        return tables.at_places(values, self.slots, xp)

    def cleared(self, condition: Array) -> "Basis":
        kept = ~condition
        return self._replace(rows=kept * self.rows, slots=kept * self.slots, wear=kept * self.wear)

    def forgetting(self, row: Array) -> "Basis":
        """With the row's slot free. No other vector may hold a share of it."""
        return self._replace(
            rows=self.rows * (self.rows != row + 1), slots=self.slots * (np.arange(len(self.slots)) != row)
        )

    def extended(self, program: Program, jacobian: Jacobian, row: Array, xp: Any) -> tuple["Basis", Array]:
        """The basis with one more row, and whether that depends on the others.

        If so, its vector is the combination that has no curvature, and the row must be forgotten again.
        """
        n, used, count, softness = len(program.v), self.rows > 0, self.count, program.rows.softness
        slot, normal = first_set(~used, xp), program.rows.matrix.row(row)
        new = np.arange(len(used)) == slot
        basis = self._replace(
            rows=xp.where(new, row + 1, self.rows), slots=with_entry(self.slots, row, slot + 1)
        )
        softness = None if softness is None else basis.by_slot(softness, xp.maximum(count, slot + 1), xp)

        def weighed(vector: Array) -> tuple[Array, Array, Array]:
            """The vector, the form whose product with another is their curvature, and its own."""
            form = jacobian(vector[:n])
            form = form if softness is None else end_to_end([form, softness * vector[n:]], xp)
            return vector, form, (form * vector[: len(form)]).sum()

        def reduce(carry: Any) -> Any:
            vector, form, left, _ = carry
            shares = used * tables.products(self.vectors, count, form, xp)
            return *weighed(vector - tables.combination(shares, self.vectors, count, xp)), left

        # A pass that cancels much leaves rounding along the others, which a second one takes out.
        first = weighed(end_to_end([program.metric.rooted(normal), 1.0 * new], xp))
        vector, _, left, _ = loop(
            2, lambda now: now[2] < 0.01 * now[3], reduce, (*first, xp.where(count > 0, np.inf, 0.0)), xp
        )
        lengths = xp.where(new, xp.sqrt(first[2]), used * self.lengths)
        dependent = ~(left > (DEPENDENT * (abs(vector[n:]) * lengths).sum()) ** 2)
        if softness is None:
            dependent |= used.sum() >= n
        vector = xp.where(left < np.inf, vector / xp.sqrt(xp.where(dependent, 1.0, left)), 0.0)
        return basis._replace(
            vectors=with_entry(self.vectors, slot, vector),
            normals=with_entry(self.normals, slot, normal),
            lengths=xp.where(lengths < np.inf, lengths, 0.0),
        ), dependent

    def dropping(self, row: Array, xp: Any) -> "Basis":
        """The basis without a row. One that it does not hold changes nothing.

        A reflection keeps the vectors orthonormal, and gathers all their shares of the row in its own vector.
        """
        n, held = self.normals.shape[1], self.rows == row + 1
        slot, count = held.argmax(), held.any() * self.count
        shares = held.any() * (self.rows > 0) * entry(self.vectors, n + slot, axis=1)
        size = xp.sqrt((shares**2).sum())
        mirror = shares + held * xp.where(shares < 0, -size, size)
        image = (
            2 * tables.combination(mirror, self.vectors, count, xp) / xp.maximum((mirror**2).sum(), 1e-300)
        )
        image = xp.where(np.arange(len(image)) == n + slot, 1.0, image)  # as it is but for rounding
        return self.forgetting(row)._replace(
            vectors=tables.less_outer(self.vectors, count, mirror, image, xp),
            wear=self.wear + (size * entry(self.lengths, slot)) ** 2,
        )

    def newton(self, residuals: Array, count: Array, xp: Any) -> Array:
        """The change (q, t) of the multipliers that cancels the slots' residuals."""
        shares = tables.products(self.vectors, count, residuals, xp, column=self.normals.shape[1])
        return tables.combination((self.rows > 0) * shares, self.vectors, count, xp)

    def along_rows(self, rooted: Array, xp: Any) -> Array:
        """The part of each vector that lies in the span of the working rows."""
        shares = (self.rows > 0) * tables.products(self.vectors, self.count, rooted, xp)
        return tables.combination(shares, self.vectors, self.count, xp)[..., : rooted.shape[-1]]
