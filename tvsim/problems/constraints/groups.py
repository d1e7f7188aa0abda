"""Separate groups of the entries of x, and limits on their norms."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvsim.compiler.arrays import Array
from tvsim.compiler.loops import take
from tvsim.problems.active_set import Matrix, Prox


class Groups(NamedTuple):
    """`labels` has each entry's group, or −1 for none, and `members` a row of ones for each group."""

    labels: np.ndarray
    members: Matrix
    order: np.ndarray  # the labels that the groups were given

    @classmethod
    def of(cls, labels: np.ndarray) -> "Groups":
        entries = np.flatnonzero(labels >= 0)
        shape = labels.max() + 1, len(labels)
        ones = sparse.csr_array((np.ones(len(entries)), (labels[entries], entries)), shape)
        members, order = Matrix.of(ones)
        return cls(np.r_[np.argsort(order), -1][labels], members, order)

    def totals(self, values: Array) -> Array:
        """For each entry the sum over its group, or 0."""
        return take(self.members.times(values), self.labels)

    def pooled(self, values: Array, xp: Any) -> Array:
        """Each group's values replaced by their mean."""
        sizes = np.bincount(self.labels + 1)[self.labels + 1]
        return xp.where(self.labels < 0, values, self.totals(values) / sizes)

    def within(self, radii: Array, centres: Array, xp: Any) -> Prox:
        """The projection onto ‖x[group] − centres[group]‖ ≤ radius, for all groups at once."""
        radius = take(radii, self.labels, np.inf)

        def shrinkage(z: Array) -> tuple[Array, Array, Array]:
            """Whether each entry's group is outside, the share of its offset that is kept, and its unit normal."""
            length = xp.sqrt(xp.maximum(self.totals((z - centres) ** 2), 1e-200))
            outside = length > radius
            return outside, xp.where(outside, radius, length) / length, outside * (z - centres) / length

        def value(z: Array) -> Array:
            outside, kept, _ = shrinkage(z)
            return xp.where(outside, centres + kept * (z - centres), z)

        def slope(z: Array, directions: Array) -> Array:
            _, kept, normal = shrinkage(z)
            return kept * (directions - normal * self.totals(normal * directions))

        return Prox(value, slope)
