"""Regularizers built on the Euclidean norm."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_number
from tvsim.problems.regularizers.base import Constraint, Regularizer, as_entries


class Ball(Constraint):
    """The set ‖x − center‖ ≤ radius.

    Parameters
    ----------
    radius : float
    center : float or array_like

    Examples
    --------
    >>> Ball(5).project(np.array([6.0, 8.0]))
    array([3., 4.])
    """

    kind = "ball"

    def __init__(self, radius: float = 1.0, center: ArrayLike = 0.0) -> None:
        self.radius, self.center = as_number(radius, "radius", positive=True), as_entries(center, "center")

    def _reach(self, offset: Array) -> tuple[Array, Array]:
        """Whether the offset leaves the ball, and its length, taken as at least the radius."""
        xp, squared = namespace(offset), (offset**2).sum(-1, keepdims=True)
        return squared > self.radius**2, xp.sqrt(xp.maximum(squared, self.radius**2))

    def project(self, x: Array) -> Array:
        offset = x - self.center
        outside, length = self._reach(offset)
        return namespace(x).where(outside, self.center + offset * self.radius / length, x)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        outside, length = self._reach(v - self.center)
        normal = outside * (v - self.center) / length
        return self.radius / length * (direction - normal * (normal * direction).sum(-1, keepdims=True))


class GroupL2(Regularizer):
    """The penalty Σ weight·‖x[group]‖, which makes whole groups zero.

    Parameters
    ----------
    groups : lists of int
        Each group's indices in x. No index may be in two groups.
    weight : float or array_like
        One for all groups, or one for each.

    Examples
    --------
    >>> GroupL2([[0, 1], [2]], weight=5).prox(np.array([6.0, 8.0, 1.0]))
    array([3., 4., 0.])
    """

    kind = "group_l2"

    def __init__(self, groups: Sequence[Sequence[int]], weight: ArrayLike = 1.0) -> None:
        try:
            self.groups = [[as_count(index, "an index in groups", 0, 10**6) for index in g] for g in groups]
        except TypeError:
            raise InputError("groups must be lists of indices, such as [[0, 1], [2, 3, 4]].") from None
        self.weight = as_entries(weight, "weight", signed=False)
        self._members = [index for group in self.groups for index in group]
        if not self._members or len(set(self._members)) < len(self._members):
            raise InputError("groups must hold at least one index, and no index twice.")
        if self.weight.ndim and len(self.weight) != len(self.groups):
            raise InputError(
                f"weight has {len(self.weight)} entries, but there are {len(self.groups)} groups."
            )

    def check_size(self, n: int) -> None:
        if max(self._members) >= n:
            raise InputError(f"groups names index {max(self._members)}, but x has indices 0 to {n - 1}.")

    def _membership(self, x: Array) -> np.ndarray:
        table = np.zeros((len(self.groups), np.shape(x)[-1]))
        for row, group in zip(table, self.groups, strict=True):
            row[group] = 1.0
        return table

    def coupling(self, n: int) -> np.ndarray:
        labels = np.full(n, -1)
        for label, group in enumerate(filter(None, self.groups)):
            labels[group] = label
        return labels

    def _shrinkage(self, v: Array, step: Array) -> tuple[Array, Array]:
        """For each entry, the share that the prox takes from its group, and 1/‖group‖² where it leaves some."""
        groups = self._membership(v)
        squared = matvec(groups.T, matvec(groups, v**2))
        limit = step * matvec(groups.T, self.weight * np.ones(len(groups)))
        xp, kept = namespace(squared, limit), squared > limit**2
        safe = xp.where(kept, squared, 1.0)
        return xp.where(kept, limit / xp.sqrt(safe), 1.0 * (limit > 0)), kept / safe

    def value(self, x: Array) -> Array:
        xp = namespace(x)
        return (self.weight * xp.sqrt(matvec(self._membership(x), xp.square(x)))).sum(-1)

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        v = namespace(v).asarray(v, float)
        return v * (1 - self._shrinkage(v, step)[0])

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        groups, (taken, inverse_square) = self._membership(v), self._shrinkage(v, step)
        along = matvec(groups.T, matvec(groups, v * direction))
        return direction * (1 - taken) + v * taken * inverse_square * along
