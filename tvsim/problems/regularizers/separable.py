"""Regularizers that act on each entry alone. Their generalized Jacobians are 0/1 diagonals."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.problems.regularizers.base import Constraint, Pieces, Separable, as_entries


class Box(Separable, Constraint):
    """The set lower ≤ x ≤ upper.

    Parameters
    ----------
    lower, upper : float or array_like, optional
        One limit for all entries, or one for each. Leave one out for a one-sided box.

    Examples
    --------
    >>> load_model("tracking", n=2).with_regularizer(Box(0, 5)).solve([-1, 9])
    array([0., 5.])
    """

    kind = "box"

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower = as_entries(-np.inf if lower is None else lower, "lower", infinite=True)
        self.upper = as_entries(np.inf if upper is None else upper, "upper", infinite=True)
        if self.lower.ndim and self.upper.ndim and self.lower.shape != self.upper.shape:
            raise InputError(f"lower has {self.lower.size} entries, but upper has {self.upper.size}.")
        if ((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)).any():
            raise InputError("the box is empty: lower must not exceed upper.")

    def pieces(self, n: int) -> Pieces:
        return Pieces(box=(self.lower, self.upper))

    def project(self, x: Array) -> Array:
        return _clipped(x, self.lower, self.upper)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return direction * ((self.lower < v) & (v < self.upper))


class L1(Separable):
    """The penalty Σ weightᵢ·|xᵢ|, which makes small entries exactly zero.

    Parameters
    ----------
    weight : float or array_like
        One for all entries, or one for each. It is at least zero.

    Examples
    --------
    >>> L1(2).prox(np.array([1.0, 5.0]))
    array([0., 3.])
    """

    kind = "l1"

    def __init__(self, weight: ArrayLike = 1.0) -> None:
        self.weight = as_entries(weight, "weight", signed=False)

    def pieces(self, n: int) -> Pieces:
        return Pieces(self.weight)

    def value(self, x: Array) -> Array:
        return (self.weight * namespace(x).abs(x)).sum(-1)

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        return v - _clipped(v, -step * self.weight, step * self.weight)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return direction * (abs(v) >= step * self.weight)


class L1Box(L1):
    """The penalty Σ weightᵢ·|xᵢ|, within lower ≤ x ≤ upper.

    Parameters
    ----------
    weight : float or array_like
        One for all entries, or one for each. It is at least zero.
    lower, upper : float or array_like, optional
        One limit for all entries, or one for each. Leave one out for a one-sided box.

    Examples
    --------
    >>> L1Box(2, upper=4).prox(np.array([1.0, 5.0, 9.0]))
    array([0., 3., 4.])
    """

    kind = "l1_box"

    def __init__(
        self, weight: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        super().__init__(weight)
        self._box = Box(lower, upper)
        self.lower, self.upper = self._box.lower, self._box.upper

    def pieces(self, n: int) -> Pieces:
        return Pieces(self.weight, (self.lower, self.upper))

    def project(self, x: Array) -> Array:
        return self._box.project(x)

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        return self.project(super().prox(v, step))

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        shrunk = super().prox(v, step)
        return self._box.prox_derivative(shrunk, step, super().prox_derivative(v, step, direction))


def _clipped(x: Array, lower: Array, upper: Array) -> Array:
    if (xp := namespace(x, lower, upper)) is np:
        return np.clip(x, lower, upper)
    # JAX's clip also tests each limit for NaN, which slows a small step by a quarter.
    x = xp.where(x < lower, lower, x)
    return xp.where(x > upper, upper, x)
