"""The constraints and the regularizer together, sorted into bounds, general rows and what is left of g."""

from typing import Any

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import take
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError
from tvsim.problems.constraints.rows import Constraints
from tvsim.problems.regularizers import KINDS, Regularizer
from tvsim.problems.regularizers.base import Pieces

Limits = tuple[Array, Array]


class Polyhedron(Parametric):
    """All that does not change from one sample to the next.

    Attributes
    ----------
    matrix : ndarray
        The general rows: those of the constraints, then those of the regularizer.
    weight : ndarray or None
        Of the regularizer's ℓ1 term.
    curved : Regularizer or None
        The regularizer, if it is not made of rows, bounds and an ℓ1 term.
    firm : ndarray of bool
        For the lower limits and for the upper ones, whether each row's is kept where the set is empty.
    """

    def __init__(self, constraints: Constraints, regularizer: Regularizer) -> None:
        self.constraints, self.n = constraints, constraints.matrix.shape[1]
        # A user's subclass may have another prox than the pieces that it inherits.
        pieces = regularizer.pieces(self.n) if type(regularizer) in KINDS.values() else None
        self.curved = regularizer if pieces is None else None
        self.own = Pieces() if pieces is None else pieces
        self.own_matrix = np.reshape(self.own.matrix, (-1, self.n))
        self.matrix = np.vstack([constraints.general_matrix, self.own_matrix])
        self.equalities = np.r_[constraints.is_equality[constraints.general], np.equal(*self.own.limits)]
        self.weight = self.own.weight + np.zeros(self.n) if np.any(self.own.weight) else None
        self.is_bounded = bool(len(constraints.bounds) or np.isfinite(np.r_[self.own.box]).any())
        self.firm = constraints.is_bound & (~constraints.on_y | constraints.on_last)

        # Entry j's bounds stand in column j, so that the tightest is a maximum or a minimum down the column.
        self._depths, filled = np.zeros(len(constraints.bounds), int), np.zeros(self.n, int)
        for bound, column in enumerate(constraints.entries):
            self._depths[bound], filled[column] = filled[column], filled[column] + 1
        self._table = np.full((max(filled.max(), 1), self.n), -1)
        self._table[self._depths, constraints.entries] = np.arange(len(constraints.bounds))

        self.constant_box = self.box(constraints.limits())
        for column in np.flatnonzero(
            self.constant_box[0] > self.constant_box[1] + 1e-12 * abs(self.constant_box[0])
        )[:1]:
            names = [
                repr(constraints.labels[row]) for row in constraints.bounds[constraints.entries == column]
            ]
            raise InputError(
                f"x[{column}] must be at least {self.constant_box[0][column]:g} and at most "
                f"{self.constant_box[1][column]:g}, whatever the data. Check {', '.join(names)}."
            )

    @property
    def is_a_box_without_y(self) -> bool:
        """Whether only bounds are left when the limits that depend on y are void."""
        rows, ones = self.constraints, np.ones(self.n)
        limits = np.array(self.general_limits(rows.limits(None, ones)))
        return self.curved is None and bool(np.isinf(limits).all())

    def general_limits(self, limits: Limits) -> Limits:
        xp, general = namespace(*limits), self.constraints.general
        lower, upper = (
            xp.concatenate([take(side, general), np.asarray(own, float)])
            for side, own in zip(limits, self.own.limits, strict=True)
        )
        return lower, upper

    def box(self, limits: Limits) -> Limits:
        """The tightest bounds on each entry."""
        xp, (lower, upper) = namespace(*limits), self._columns(limits)
        return xp.maximum(lower.max(0), self.own.box[0]), xp.minimum(upper.min(0), self.own.box[1])

    def row_multipliers(self, limits: Limits, general: Array, of_entries: Array) -> Array:
        """Each row's multiplier, as the rise in cost. That of an entry goes to its tightest bound."""
        rows, xp, (lower, upper) = self.constraints, namespace(general, of_entries), self._columns(limits)
        depth = xp.where(of_entries > 0, upper.argmin(0), lower.argmax(0))
        ours = xp.where(of_entries > 0, upper.min(0) <= self.own.box[1], lower.max(0) >= self.own.box[0])
        tightest = take(xp.where(ours, depth, -1.0), rows.entries) == self._depths
        bounds = xp.where(tightest, take(of_entries, rows.entries) / rows.factors, 0.0)
        signed = rows.in_order(general[: len(rows.general)], bounds)
        return xp.where(rows.is_equality, 0.0 - signed, abs(signed))

    def _columns(self, limits: Limits) -> Limits:
        rows, table = self.constraints, self._table
        xp: Any = namespace(*limits)
        lower, upper = (take(side, rows.bounds) / rows.factors for side in limits)
        if (flipped := rows.factors < 0).any():
            lower, upper = xp.where(flipped, upper, lower), xp.where(flipped, lower, upper)
        return (
            take(lower, table.ravel(), -np.inf).reshape(table.shape),
            take(upper, table.ravel(), np.inf).reshape(table.shape),
        )
