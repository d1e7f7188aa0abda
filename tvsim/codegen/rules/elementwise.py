"""Primitives that act on each entry alone, with XLA's results where C's are undefined."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tvsim.codegen.builder import Tensor
from tvsim.codegen.lowering import Lowering, Rule, Unsupported
from tvsim.codegen.scalars import LIBM, SAME_BITS, Expr, apply, cast, limits, number, select


def convert(x: Expr, dtype: np.dtype) -> Expr:
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return cast(x, dtype)
    low, high = limits(dtype)
    # NaN fails every comparison, and gives 0.
    return select(
        x >= high,
        number(high, dtype),
        select(x > low, cast(x, dtype), select(x <= low, number(low, dtype), 0)),
    )


def _divide(op: str, x: Expr, y: Expr) -> Expr:
    """For integers, XLA has x / 0 = −1 and x % 0 = x."""
    if x.dtype.kind == "f":
        return apply("fmod" if op == "%" else op, x, y)
    result = apply(op, x, y)
    if x.dtype.kind == "i":  # the least integer over −1 overflows
        result = select(apply("==", y, -1), -x if op == "/" else 0, result)
    return select(apply("==", y, 0), ~number(0, x.dtype) if op == "/" else x, result)


def _integer_power(x: Expr, y: int) -> Expr:
    if y < 0:
        return 1 / _integer_power(x, -y)
    if x.dtype.kind == "f" and y > 4:
        return apply("pow", x, y)
    return math.prod([x] * y, start=number(1, x.dtype))


def _shift(op: str, kind: str, x: Expr, count: Expr) -> Expr:
    """A shift of x taken as signed ("i") or unsigned ("u")."""
    bits, unsigned = 8 * x.dtype.itemsize, np.dtype(f"u{x.dtype.itemsize}")
    value, count = cast(x, np.dtype(f"{kind}{x.dtype.itemsize}")), cast(count, unsigned)
    shifted = apply(op, value, cast(apply("min", count, bits - 1), value.dtype))
    return cast(shifted if kind == "i" else select(count < bits, shifted, 0), x.dtype)


def _select(which: Expr, *cases: Expr) -> Expr:
    if which.dtype.kind == "b":
        return select(which, cases[-1], cases[0])
    result = cases[-1]
    for position in reversed(range(len(cases) - 1)):
        result = select(which <= position, cases[position], result)
    return result


def _sign(x: Expr) -> Expr:
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _polynomial(x: Expr, *coefficients: Expr) -> Expr:
    """By Horner's rule. The constant term comes first."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def sorts_before(x: Expr, y: Expr) -> Expr:
    """x < y, with NaN after all numbers."""
    return (x < y) | (apply("!=", y, y) & apply("==", x, x))


def _operation(op: str) -> Callable[..., Expr]:
    return lambda *operands: apply(op, *operands)


def _rule(formula: Callable[..., Expr], *names: str) -> Rule:
    """The rule for a formula of the operands' entries, and then of the named parameters."""

    def rule(code: Lowering, *operands: Tensor, out: Any, **parameters: Any) -> Tensor:
        settings = [parameters[name] for name in names]
        if parameters.get("out_dtype") is not None:
            operands = tuple(Tensor(x.shape, convert(x.entry, out.dtype)) for x in operands)
        return code.define(out.shape, lambda index: formula(*(x[index] for x in operands), *settings))

    return rule


def _bitcast(x: Expr, dtype: np.dtype) -> Expr:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported(f"the bits of {x.dtype} numbers as {dtype}")
    whole = apply("bits", x) if x.dtype.kind == "f" else x
    return apply("bits", cast(whole, SAME_BITS[dtype])) if dtype.kind == "f" else cast(whole, dtype)


_OPERATORS = {
    **{name: name for name in (*LIBM, "neg", "not", "max", "min")},
    **{"add": "+", "add_any": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"},
    **{"lt": "<", "le": "<=", "eq": "==", "ne": "!="},
}
_FORMULAS: dict[str, Callable[..., Expr]] = {
    **{name: _operation(op) for name, op in _OPERATORS.items()},
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "lt_to": sorts_before,
    "le_to": lambda x, y: ~sorts_before(y, x),
    "eq_to": lambda x, y: ~(sorts_before(x, y) | sorts_before(y, x)),
    "div": lambda x, y: _divide("/", x, y),
    "rem": lambda x, y: _divide("%", x, y),
    "pow": lambda x, y: apply("pow", x, cast(y, x.dtype)),
    "abs": lambda x: apply("fabs", x) if x.dtype.kind == "f" else apply("max", x, -x),
    "sign": _sign,
    "square": lambda x: x * x,
    "polynomial": _polynomial,
    "fmuladd": lambda x, y, z: x * y + z,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "logistic": lambda x: 1 / (1 + apply("exp", -x)),
    "is_finite": lambda x: apply("fabs", x) < math.inf,
    "clamp": lambda low, x, high: apply("min", apply("max", x, low), high),
    "select_n": _select,
    "shift_left": lambda x, count: _shift("<<", "u", x, count),
    "shift_right_logical": lambda x, count: _shift(">>", "u", x, count),
    "shift_right_arithmetic": lambda x, count: _shift(">>", "i", x, count),
}
RULES: dict[str, Rule] = {name: _rule(formula) for name, formula in _FORMULAS.items()} | {
    "convert_element_type": _rule(convert, "new_dtype"),
    "bitcast_convert_type": _rule(_bitcast, "new_dtype"),
    "integer_pow": _rule(_integer_power, "y"),
    "round": _rule(lambda x, to_even: apply("rint" if to_even else "round", x), "rounding_method"),
}
