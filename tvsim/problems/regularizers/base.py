"""What every regularizer provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from inspect import signature
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats


class Pieces(NamedTuple):
    """g as Σ weightᵢ·|xᵢ|, within a `box`, and with `matrix`·x within its `limits`."""

    weight: Array = 0.0
    box: tuple[Array, Array] = (-np.inf, np.inf)
    matrix: Array = ()
    limits: tuple[Array, Array] = ((), ())


class Regularizer(Parametric, ABC):
    """A closed convex g. Methods take vectors along the last axis, in NumPy or JAX."""

    kind: ClassVar[str] = "custom"

    @property
    def is_parametric(self) -> bool:
        """Whether it is built in. A user's subclass may have another prox than the pieces that it inherits."""
        return self.kind != "custom" and type(self).__module__.startswith(f"{__package__}.")

    @abstractmethod
    def prox(self, v: Array, step: Array = 1.0) -> Array:
        """The minimizer over x of step·g(x) + ½‖x − v‖²."""

    @abstractmethod
    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        """A generalized Jacobian of the prox at v, times each direction."""

    def prox_jacobian(self, v: Array, step: Array = 1.0) -> Array:
        """A generalized Jacobian of the prox at v. It is symmetric."""
        v = namespace(v).asarray(v, float)
        jacobian = self.prox_derivative(v[..., None, :], step, np.eye(v.shape[-1]))
        return namespace(v).broadcast_to(jacobian, (*v.shape, v.shape[-1]))

    def project(self, x: Array) -> Array:
        """The nearest point at which g is finite."""
        return x

    def value(self, x: Array) -> Array:
        """g at a point of its domain."""
        return namespace(x).zeros(np.shape(x)[:-1])

    def pieces(self, n: int) -> Pieces | None:
        """g as bounds, rows and an ℓ1 term, if it is made of them, so that it joins the constraints exactly."""
        return None

    def coupling(self, n: int) -> np.ndarray:
        """Each entry's group, or −1 if g takes it alone. The prox takes a step for each entry, equal in a group.

        With one group of all entries, its step is a number.
        """
        return np.zeros(n, int)

    def sizes(self) -> dict[str, int]:
        """The size of x that each vector among the settings implies."""
        return {name: value.shape[-1] for name, value in self._settings().items() if np.ndim(value)}

    def check_size(self, n: int) -> None:
        for name, size in self.sizes().items():
            if size != n:
                raise InputError(f"the regularizer's {name} is for {size} entries, but x has n = {n}.")

    def to_dict(self) -> dict[str, Any]:
        """The table that describes this regularizer in a model file."""
        if self.kind == "custom":
            raise InputError("a regularizer written in Python cannot be stored in a file.")
        plain = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in self._settings().items()}
        return {"kind": self.kind, **plain}

    def _settings(self) -> dict[str, Any]:
        names = () if self.kind == "custom" else signature(type(self)).parameters
        return {name: vars(self)[name] for name in names}

    def __repr__(self) -> str:
        with np.printoptions(threshold=8, precision=6, suppress=True):
            return f"{type(self).__name__}({', '.join(f'{k}={v}' for k, v in self._settings().items())})"


class Constraint(Regularizer):
    """The indicator of a closed convex set, whose prox is the projection."""

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        return self.project(namespace(v).asarray(v, float))


class Separable(Regularizer):
    """A sum of terms in single entries."""

    def coupling(self, n: int) -> np.ndarray:
        return np.full(n, -1)


class Unregularized(Separable, Constraint):
    """g = 0."""

    kind = "none"

    def pieces(self, n: int) -> Pieces:
        return Pieces()

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return direction


def as_entries(value: Any, name: str, *, infinite: bool = False, signed: bool = True) -> np.ndarray:
    """One number for all entries of x, or one for each."""
    entries = as_floats(value, name, infinite=infinite)
    if entries.ndim > 1 or not entries.size:
        raise InputError(f"{name} must be a number or a vector, but it has shape {entries.shape}.")
    if not signed and (entries < 0).any():
        raise InputError(f"{name} must not be negative: g would not be convex.")
    return entries
