"""A regularizer from the user's own functions."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.problems.regularizers.base import Regularizer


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
        `jacobian(v, step)`, a generalized Jacobian of the prox. The default differentiates `prox`.
    """

    def __init__(
        self,
        prox: Callable[[Array, Array], Array],
        *,
        value: Callable[[Array], Array] | None = None,
        project: Callable[[Array], Array] | None = None,
        jacobian: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        self._prox = _Batched(prox, "(n),()->(n)")
        self._value = value and _Batched(value, "(n)->()")
        self._project = project and _Batched(project, "(n)->(n)")
        self._jacobian = _Batched(jacobian or partial(_differentiate, prox), "(n),()->(n,n)")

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


class _Batched:
    """A function of one vector, extended to leading axes and to both array libraries."""

    def __init__(self, function: Callable[..., Array], signature: str) -> None:
        self.compiled = jax.jit(jnp.vectorize(function, signature=signature))
        self.plain = np.vectorize(function, signature=signature, otypes=[float])
        self.traceable = True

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
            return self.plain(*arguments)


def _for_each_vector(step: Array) -> Array:
    return step[..., 0] if np.ndim(step) else step


def _differentiate(prox: Callable[[Array, Array], Array], v: Array, step: Array) -> Array:
    nudge = 1e-6 * (1 + abs(v).max())

    def slope(direction: Array) -> Array:
        return (prox(v + nudge * direction, step) - prox(v - nudge * direction, step)) / (2 * nudge)

    if not isinstance(v, jax.Array):
        return np.array([slope(direction) for direction in np.eye(len(v))]).T
    exact = jax.jacfwd(prox)(v, step)  # NaN where a formula has a kink, as a norm has at zero
    return jnp.where(jnp.isfinite(exact).all(), exact, jax.vmap(slope, out_axes=1)(jnp.eye(len(v))))
