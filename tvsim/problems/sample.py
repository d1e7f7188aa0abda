"""The sample contract: all that a problem needs to know at one instant, beside the decision."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from tvsim.compiler.arrays import Array, namespace


class Sample(NamedTuple):
    """Blocks build one from their signals, and hand it whole to the solver, the cost and the constraints.

    Vectors lie along the last axis, in NumPy or JAX. Leading axes make a table of samples, and they broadcast.

    Attributes
    ----------
    y : array
        The data, with d entries. With `weights`, several such rows along the second-last axis.
    weights : array, optional
        The cost is the weighted sum of those at the rows of y, and the set is that at their weighted sum.
    x_last : array, optional
        The last decision.
    has_y, has_last : bool or array of bool
        Where one is false the data, or the last decision, are missing. The limits that depend on them are then
        void, and so are the cost's terms in the last decision.
    """

    y: Array = None
    weights: Array = None
    x_last: Array = None
    has_y: Array = True
    has_last: Array = True

    @property
    def mean(self) -> Array:
        """The data as one row."""
        return self.y if self.weights is None else (self.weights[..., None] * self.y).sum(-2)

    def last_or(self, x: Array) -> tuple[Array, Array]:
        """The last decision and [1], or else x and [0]. So a void term is finite wherever the cost is."""
        if self.x_last is None:
            return x, np.zeros(1)
        xp = namespace(x, self.x_last, self.has_last)
        has_last = xp.asarray(self.has_last)[..., None]
        return xp.where(has_last, self.x_last, x), 1.0 * has_last

    def widened(self) -> Self:
        """With one more leading axis, the last of them, along which x or a direction may vary."""
        y = self.y[..., None, :] if self.weights is None else self.y[..., None, :, :]
        if self.x_last is None:
            return self._replace(y=y)
        has_last = namespace(self.has_last).asarray(self.has_last)
        return self._replace(y=y, x_last=self.x_last[..., None, :], has_last=has_last[..., None])

    def average(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """The weighted sum of `function(sample, *vectors)`, which takes samples without weights."""
        if self.weights is None:
            return function(self, *vectors)
        if np.shape(self.weights)[-1] == 1:
            return function(self._replace(y=self.y[..., 0, :], weights=None), *vectors)
        rows = self.widened()._replace(y=self.y, weights=None)
        terms = function(rows, *(vector[..., None, :] for vector in vectors))
        return (terms * namespace(self.weights).asarray(self.weights)[..., None]).sum(-2)
