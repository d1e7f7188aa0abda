"""The one walk over a traced function. The dependence of signals, the certificates and the C code each add a domain."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

Value = TypeVar("Value")

# Where a primitive that only calls a function keeps it.
_CALLS = {
    **dict.fromkeys(("jit", "pjit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "core_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}


def interpret(
    function: Any,
    arguments: Sequence[Value],
    constant: Callable[[Any, Any], Value],
    apply: Callable[[Any, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a jaxpr on values of any kind, made by `constant(numbers, aval)` and `apply(equation, operands)`."""
    jaxpr, constants = opened(function)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    values |= {
        name: constant(value, name.aval) for name, value in zip(jaxpr.constvars, constants, strict=True)
    }

    def read(atom: Any) -> Value:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def opened(function: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return (function.jaxpr, function.consts) if isinstance(function, ClosedJaxpr) else (function, ())


def called(equation: Any) -> Any:
    """The function that the equation does nothing but call, or None."""
    name = equation.primitive.name
    if name == "call_hi_primitive":  # newer JAX keeps functions such as einsum whole, and expands them last
        given = [atom.aval for atom in equation.invars]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in given]
        return jax.make_jaxpr(partial(equation.primitive.to_lojax, **equation.params))(*shapes)
    return equation.params[_CALLS[name]] if name in _CALLS else None


def scope_of(equation: Any) -> str:
    """The outermost `jax.named_scope` in which it was traced."""
    return str(equation.source_info.name_stack).partition("/")[0]


def equations(function: Any) -> Iterator[Any]:
    """All of them, also those in calls, branches and loops."""
    for equation in opened(function)[0].eqns:
        yield equation
        for value in jax.tree.leaves(list(equation.params.values())):
            if isinstance(value, Jaxpr | ClosedJaxpr):
                yield from equations(value)
