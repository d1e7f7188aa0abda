"""Numerical values of a graph's expressions, in NumPy or JAX. No code is generated or run."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import jax
import numpy as np
import scipy.special
import sympy

from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.problems.symbolic import functions
from tvsim.problems.symbolic.graph import Graph

# sympy's functions that NumPy and JAX both have, by their name there.
UFUNCS = {
    **{getattr(sympy, name): name for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{sympy.atan: "arctan", sympy.asinh: "arcsinh", sympy.Abs: "abs", sympy.sign: "sign"},
    **{sympy.Max: "maximum", sympy.Min: "minimum", sympy.And: "logical_and", sympy.Or: "logical_or"},
    **{sympy.Lt: "less", sympy.Le: "less_equal", sympy.Gt: "greater", sympy.Ge: "greater_equal"},
    **{sympy.Eq: "equal", sympy.Ne: "not_equal", sympy.Not: "logical_not"},
}
FORMULAS: dict[type, Callable[..., Array]] = {
    functions.softplus: lambda xp, z: xp.logaddexp(0.0, z),
    # Compiled, tanh is about twice as fast as an exponential and a division.
    functions.sigmoid: lambda xp, z: scipy.special.expit(z) if xp is np else 0.5 + 0.5 * xp.tanh(z / 2),
    functions.huber: lambda xp, z: xp.where(abs(z) <= 1, z * z / 2, abs(z) - 0.5),
    functions.clipped: lambda xp, z: xp.clip(z, -1.0, 1.0),
    sympy.erf: lambda xp, z: scipy.special.erf(z) if xp is np else jax.lax.erf(z),
    sympy.Heaviside: lambda xp, z, middle: xp.where(z == 0, middle, 1.0 * (z > 0)),
    sympy.Add: lambda xp, *terms: reduce(operator.add, terms),
    sympy.Mul: lambda xp, *factors: reduce(operator.mul, factors),
}


def evaluate(graph: Graph, expression: sympy.Expr, values: Mapping[sympy.Symbol, Array]) -> Array:
    """The expression's value. Vectors lie along the last axis, and leading axes broadcast."""
    xp = namespace(*values.values())
    known: dict[sympy.Basic, Array] = {**graph.constants, **values}

    def value(part: Any) -> Array:
        if part not in known:
            known[part] = compute(part)
        return known[part]

    def compute(part: Any) -> Array:
        if part in graph.nodes:
            mix, argument = graph.nodes[part]
            return mix(_as_vector(value(argument), mix.shape[1]))
        if part.is_Atom:
            return bool(part) if part.is_Boolean else _as_real(part)
        if part.is_Pow:
            whole = part.exp.is_number and _as_real(part.exp).is_integer()
            return xp.power(value(part.base), int(part.exp) if whole else value(part.exp))
        if isinstance(part, sympy.Piecewise):
            return reduce(
                lambda rest, case: xp.where(value(case.cond), value(case.expr), rest), part.args[::-1], np.nan
            )
        if isinstance(part, functions.bell):
            rise = value(functions.sigmoid(*part.args))
            return rise * (1 - rise)
        arguments = [value(argument) for argument in part.args]
        if part.func in FORMULAS:
            return FORMULAS[part.func](xp, *arguments)
        if part.func in UFUNCS:
            ufunc = getattr(xp, UFUNCS[part.func])
            return ufunc(*arguments) if len(arguments) == 1 else reduce(ufunc, arguments)
        raise InputError(
            f"the cost or its derivative uses {part.func.__name__}, which tvsim cannot evaluate."
        )

    with np.errstate(all="ignore"):  # every branch of a Piecewise is computed, also outside its domain
        result = value(expression)
    known.clear()  # the two functions above refer to each other, which would keep every array until a collection
    return result


def _as_vector(value: Array, size: int) -> Array:
    if np.shape(value)[-1:] == (size,):
        return value
    return namespace(value).broadcast_to(value, (*np.shape(value)[:-1], size))


def _as_real(number: sympy.Expr) -> float:
    try:
        return float(number)
    except TypeError:
        raise InputError(f"the cost holds {number}, which is not a real number.") from None
