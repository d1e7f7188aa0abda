"""The smooth part of a problem: f and its derivatives, in NumPy or JAX."""

from functools import cached_property

import numpy as np
import sympy

from tvsim.compiler.arrays import Array, compact, namespace
from tvsim.errors import InputError
from tvsim.problems.symbolic.cost import SymbolicCost


class SmoothCost:
    """f(x; y), for x of n entries and y of d."""

    def __init__(self, cost: SymbolicCost) -> None:
        self._cost, self.n, self.d = cost, cost.n, cost.d
        for function in (self.cost, self.gradient, lambda x, y: self.hessian_product(x, y, x)):
            function(np.ones(self.n), np.ones(self.d))  # a function without a formula fails now, not in a run

    @property
    def affine_in_y(self) -> bool:
        """Whether the gradient is affine in y, so that averaging samples is averaging gradients."""
        return self._cost.affine_in_y

    @property
    def hessian_depends_on_y(self) -> bool:
        """Whether the curvature changes with the data."""
        return self._cost.hessian_depends_on_y

    @property
    def is_quadratic(self) -> bool:
        """Whether f is quadratic in x."""
        return self._cost.is_quadratic

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether the cost's form shows that it is a sum of terms in single entries."""
        return self._cost.has_diagonal_hessian

    @cached_property
    def constant_hessian(self) -> np.ndarray | None:
        """The Hessian if it depends on neither x nor y, as a vector if it is diagonal."""
        if not self.is_quadratic or self.hessian_depends_on_y:
            return None
        x, y = np.ones(self.n), np.ones(self.d)
        return self.hessian_product(x, y, x) if self.has_diagonal_hessian else compact(self.hessian(x, y))

    @property
    def hessian_ceiling(self) -> np.ndarray | None:
        """A matrix above every Hessian, if the cost's form gives one, as a vector if it is diagonal."""
        upper = self._cost.hessian_bounds.upper
        return None if upper is None else compact(np.broadcast_to(upper, (self.n, self.n)))

    def cost(self, x: Array, y: Array, weights: Array = None) -> Array:
        """f(x; y), without g."""
        return self._evaluate(self._cost.value, 1, weights, x=x, y=y)[..., 0][()]

    def gradient(self, x: Array, y: Array, weights: Array = None) -> Array:
        """∇ₓf(x; y)."""
        return self._evaluate(self._cost.gradient, self.n, weights, x=x, y=y)

    def hessian_product(self, x: Array, y: Array, direction: Array, weights: Array = None) -> Array:
        """∇ₓₓf(x; y) times each direction, without forming the matrix."""
        return self._evaluate(self._cost.hessian_product, self.n, weights, x=x, y=y, dx=direction)

    def hessian(self, x: Array, y: Array, weights: Array = None) -> Array:
        """∇ₓₓf(x; y), of shape (n, n)."""
        x, y = self._vectors("x", x)[..., None, :], self._vectors("y", y)
        y = y[..., None, :] if weights is None else y[..., None, :, :]
        return self.hessian_product(x, y, np.eye(self.n), weights)

    def mixed_derivative(self, x: Array, y: Array) -> Array:
        """The Jacobian of the gradient in y, of shape (n, d)."""
        x, y = self._vectors("x", x)[..., None, :], self._vectors("y", y)[..., None, :]
        return self._evaluate(self._cost.mixed_product, self.n, None, x=x, y=y, dy=np.eye(self.d)).mT

    def third_product(self, x: Array, y: Array, first: Array, second: Array) -> Array:
        """The change of `hessian_product(x, y, first)` as x moves along `second`."""
        return self._evaluate(self._cost.third_product, self.n, None, x=x, y=y, dx=first, dx2=second)

    def _evaluate(self, expression: sympy.Expr, size: int, weights: Array, **values: Array) -> Array:
        values = {name: self._vectors(name, value) for name, value in values.items()}
        if weights is None:
            return self._cost.evaluate(expression, size, **values)
        if np.shape(weights)[-1] == 1:
            return self._cost.evaluate(expression, size, **{**values, "y": values["y"][..., 0, :]})
        values = {name: value if name == "y" else value[..., None, :] for name, value in values.items()}
        terms = self._cost.evaluate(expression, size, **values)
        return (terms * namespace(weights).asarray(weights)[..., None]).sum(-2)

    def _vectors(self, name: str, value: Array) -> Array:
        letter, size = ("d", self.d) if name.endswith("y") else ("n", self.n)
        if namespace(value) is np:
            value = np.atleast_1d(np.asarray(value, float))
        if value.shape[-1:] != (size,):
            raise InputError(f"{name} has shape {value.shape}, but each row needs {letter} = {size} entries.")
        return value
