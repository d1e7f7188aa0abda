"""A regularizer from the user's own functions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.forks import jit
from tvsim.errors import InputError
from tvsim.problems.regularizers.base import Regularizer
from tvsim.storage.copying import Copyable


class CustomRegularizer(Regularizer):
    """A closed convex g, given by functions of one vector.

    Functions written with `jax.numpy` are compiled. NumPy ones work too, by the slow path.

    Parameters
    ----------
    prox : callable
        `prox(v, step)`, the minimizer over x of step·g(x) + ½‖x − v‖².
    value : callable, optional
        `value(x)`, g on its domain. Leave it out for a constraint.
    project : callable, optional
        `project(x)`, the nearest point of g's domain. The default is the prox with a vanishing step.
    jacobian : callable, optional
        `jacobian(v, step)`, a generalized Jacobian of the prox. The default differentiates `prox`, and takes
        differences wherever they contradict the result, as they do for a prox that bisects.

    Examples
    --------
    >>> positive = CustomRegularizer(lambda v, step: v * (v > 0))
    >>> load_model("tracking", n=2).with_regularizer(positive).solve([-1.0, 2.0]).round(6) + 0
    array([0., 2.])
    """

    def __init__(
        self,
        prox: Callable[[Array, Array], Array],
        *,
        value: Callable[[Array], Array] | None = None,
        project: Callable[[Array], Array] | None = None,
        jacobian: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        jacobian = jacobian or _slope_of(prox)
        self._prox = _Batched(prox, "(n),()->(n)", jacobian)
        self._value = value and _Batched(value, "(n)->()")
        self._project = project and _Batched(project, "(n)->(n)", _slope_of(project))
        self._jacobian = _Batched(jacobian, "(n),()->(n,n)")

    def check_size(self, n: int) -> None:
        try:
            shape = self.prox(np.ones(n)).shape
        except (TypeError, ValueError) as error:
            raise InputError(f"prox(v, step) fails on a vector of n = {n} entries: {error}") from error
        if shape != (n,):
            raise InputError(f"prox(v, step) must return n = {n} entries, but it gave shape {shape}.")

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        return self._prox(v, _for_each_vector(step))

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return (self._jacobian(v, _for_each_vector(step)) @ direction[..., None])[..., 0]

    def project(self, x: Array) -> Array:
        return self._project(x) if self._project else self.prox(x, 1e-100)

    def value(self, x: Array) -> Array:
        return self._value(x) if self._value else super().value(x)


class _Batched(Copyable):
    """A function of one vector, extended to leading axes and to both array libraries."""

    def __init__(
        self, function: Callable[..., Array], signature: str, jacobian: Callable[..., Array] | None = None
    ) -> None:
        self.function, self.signature, self.jacobian, self.traceable = function, signature, jacobian, True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "compiled"}

    @cached_property
    def compiled(self) -> Callable[..., Array]:
        function = self.function if self.jacobian is None else _with_slope(self.function, self.jacobian)
        return jit(jnp.vectorize(function, signature=self.signature))

    def __call__(self, *arguments: Array) -> Array:
        if namespace(*arguments) is jnp:
            return self.compiled(*arguments)
        arguments = tuple(np.array(argument, float) for argument in arguments)
        with jax.enable_x64(True):
            try:
                if self.traceable:
                    return np.array(self.compiled(*arguments))
            except (TypeError, IndexError):  # what JAX raises when NumPy code meets a traced array
                self.traceable = False
            return np.vectorize(self.function, signature=self.signature, otypes=[float])(*arguments)


def _for_each_vector(step: Array) -> Array:
    return step[..., 0] if np.ndim(step) else step


def _with_slope(function: Callable[..., Array], jacobian: Callable[..., Array]) -> Callable[..., Array]:
    """The function, with this Jacobian in its first argument wherever JAX differentiates it. The step is held."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(lambda arguments, tangents: (function(*arguments), jacobian(*arguments) @ tangents[0]))
    return wrapped


def _slope_of(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *arguments: _differentiate(function, *arguments)


def _differentiate(function: Callable[..., Array], v: Array, *others: Array) -> Array:
    xp, largest = namespace(v), abs(v).max()
    wide, here = 1e-5 * abs(v) + 1e-7 * xp.where(largest > 0, largest, 1.0), function(v, *others)

    def slopes(nudges: Array) -> Array:
        points = v + nudges * np.eye(len(v))
        if xp is np:
            return (np.array([function(point, *others) for point in points]) - here).T / nudges
        return (jax.vmap(lambda point: function(point, *others))(points) - here).T / nudges

    # An entry that moves others must stand out from their rounding. One that does not is nudged by its own size.
    alone = (slopes(wide) * (1 - np.eye(len(v))) == 0).all(0) & (abs(v) > 1e-14 * largest)
    nudges = xp.where(alone, 1e-5 * abs(v), wide)
    ahead, behind = slopes(nudges), slopes(-nudges)
    if xp is np:
        return (ahead + behind) / 2
    # At a kink any slope between the two sides will do. A formula's is NaN at one such as a norm's at zero.
    derived, margin = jax.jacfwd(function)(v, *others), 1e-4
    low, high = jnp.minimum(ahead, behind) - margin, jnp.maximum(ahead, behind) + margin
    between = (low <= derived) & (derived <= high)
    return jnp.where(between.all(0), derived, (ahead + behind) / 2)
