"""A cost that is a function in `jax.numpy`, which JAX differentiates."""

import inspect
import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.forks import jit
from tvsim.errors import InputError, suggest
from tvsim.problems.cost import Bounds, Cost
from tvsim.problems.parts import Parts
from tvsim.problems.polynomial import form_of
from tvsim.problems.sample import Sample


class UserFunction:
    """A function that is compared by identity, and that pickles even if it is a lambda."""

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function: Callable[..., Array] = (
            function.function if isinstance(function, UserFunction) else function
        )

    def __call__(self, *arguments: Any, **named: Any) -> Array:
        return self.function(*arguments, **named)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self.function is other.function

    def __hash__(self) -> int:
        return id(self.function)

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.function),)

    def __repr__(self) -> str:
        name = self.function.__name__ if inspect.isfunction(self.function) else type(self.function).__name__
        return f"the Python function {name}"


def _unpickled(function: bytes) -> UserFunction:
    return UserFunction(pickle.loads(function))


class _Call(NamedTuple):
    """How to call the function: with the values of these `names`, the last of them by these keywords."""

    function: UserFunction
    names: tuple[str, ...]
    by_keyword: int
    variables: Parts
    data: Parts
    output: tuple[int, int] | None
    parameters: tuple[str, ...]

    def __call__(self, x: Array, y: Array, x_last: Array, has_last: Array, numbers: tuple[Any, ...]) -> Array:
        *parameters, S = numbers
        if self.output:
            start, stop = self.output
            response = (self.data.unpack(y)["sensitivity"] if S is None else S) @ x
            y = y + jnp.pad(response, (start, len(y) - stop))
        # Without a last decision x stands for it, so that a price on moves vanishes.
        last = jnp.where(has_last[0] > 0.5, x_last, x)
        known = {"x": x, "y": y, "x_last": last, **dict(zip(self.parameters, parameters, strict=True))}
        known |= {f"{name}_last": part for name, part in self.variables.unpack(last).items()}
        known |= self.variables.unpack(x) | self.data.unpack(y)
        count = len(self.names) - self.by_keyword
        by_place, by_name = self.names[:count], self.names[count:]
        keywords = {name: known[name] for name in by_name}
        value = jnp.asarray(self.function(*map(known.get, by_place), **keywords))
        if value.size != 1:
            raise InputError(f"cost: the function returns the shape {value.shape}, not one number. Sum it.")
        return value.reshape(1).astype(float)


class FunctionCost(Cost):
    """The function takes what a text could name: x, y, `x_last`, the parts of those, and the parameters."""

    has_bounds_by_form = False

    def __init__(
        self,
        function: UserFunction,
        variables: Parts,
        data: Parts,
        parameters: Mapping[str, np.ndarray],
        output: slice | None,
        sensitivity: np.ndarray | None,
    ) -> None:
        lasts = [f"{name}_last" for name in ("x", *variables.shapes)]
        known = ["x", "y", *lasts, *variables.shapes, *data.shapes, *parameters]
        names, by_keyword = _arguments(function, known)
        span = output and (output.start, output.stop)
        self._call = _Call(function, names, by_keyword, variables, data, span, tuple(parameters))
        self._numbers, n, d = (*parameters.values(), sensitivity), variables.size, data.size
        try:
            with jax.enable_x64(True):
                trace = jax.make_jaxpr(partial(_Call.__call__, self._call))
                program = trace(*map(np.ones, (n, d, n, 1)), self._numbers)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"cost: JAX cannot trace the function on x of {n} entries and y of {d} "
                f"({type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}). "
                "Write it in jax.numpy, with jnp.where for a choice."
            ) from error
        on_last = bool({*lasts} & {*names} - {*parameters, *data.shapes})
        form = form_of(program)._replace(depends_on_last=on_last, hessian_depends_on_last=on_last)
        super().__init__(n, d, form, Bounds())
        if (hessian := self.constant_hessian) is not None:
            self.bounds = Bounds(*[np.diag(hessian) if hessian.ndim < 2 else hessian] * 2)

    def value(self, x: Array, sample: Sample) -> Array:
        return sample.average(partial(self._evaluate, 0), x)[..., 0][()]

    def gradient(self, x: Array, sample: Sample) -> Array:
        return sample.average(partial(self._evaluate, 1), x)

    def hessian_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        return sample.average(partial(self._evaluate, 2), x, directions)

    def _evaluate(self, order: int, sample: Sample, x: Array, *directions: Array) -> Array:
        point = x, sample.y, *sample.last_or(x), *directions
        with jax.enable_x64(True):
            result = _derivative(self._call, order, self._numbers, *point)
        return np.array(result) if namespace(*point, *self._numbers) is np else result


@partial(jit, static_argnums=(0, 1))
def _derivative(call: _Call, order: int, numbers: tuple[Any, ...], *point: Array) -> Array:
    def at_one(x: Array, y: Array, x_last: Array, has_last: Array, *direction: Array) -> Array:
        gradient = jax.grad(lambda x: call(x, y, x_last, has_last, numbers)[0])
        if order == 2:
            return jax.jvp(gradient, (x,), direction)[1]
        return gradient(x) if order else call(x, y, x_last, has_last, numbers)

    signature = "(n),(d),(n),(k)" + ("->(k)", "->(n)", ",(n)->(n)")[order]
    return jnp.vectorize(at_one, signature=signature)(*point)


def _arguments(function: UserFunction, known: list[str]) -> tuple[tuple[str, ...], int]:
    """The names of the values to pass, and how many of them go by keyword."""
    listed = inspect.signature(function.function).parameters.values()
    named = [each for each in listed if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    wanted = [each for each in named if each.name in known or each.default is each.empty]
    if unknown := [each.name for each in wanted if each.name not in known]:
        if len(wanted) == 2 and wanted[0].name in (*unknown, "x") and wanted[1].name in (*unknown, "y"):
            return ("x", "y"), 0  # such as f(decision, sample)
        raise InputError(
            f"cost: the model has no '{unknown[0]}' to pass to the function. {suggest(unknown[0], known)}"
        )
    names = tuple(each.name for each in wanted) or ("x", "y")
    return names, sum(each.kind != each.POSITIONAL_ONLY for each in wanted)
