"""The range of an element-wise expression, by interval arithmetic."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from tvsim.problems.symbolic import functions
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.operators import LogSumExp, Matrix, Operator


class Interval(NamedTuple):
    low: Any
    high: Any

    def times(self, other: "Interval") -> "Interval":
        with np.errstate(all="ignore"):
            products = np.array(np.broadcast_arrays(*(np.multiply(a, b) for a in self for b in other)))
        products[np.isnan(products)] = 0.0  # an unbounded value times zero
        return Interval(products.min(0), products.max(0))

    def through(self, operator: Operator) -> "Interval":
        low, high = (np.broadcast_to(end, operator.shape[1]).astype(float) for end in self)
        if not isinstance(operator, Matrix):  # the others never decrease
            return Interval(operator(low), operator(high))
        terms = Interval(low, high).times(Interval(operator.entries, operator.entries))
        return Interval(terms.low.sum(1), terms.high.sum(1))


EVERYTHING = Interval(-np.inf, np.inf)
FIXED = {functions.bell: Interval(0.0, 0.25), sympy.sin: Interval(-1.0, 1.0), sympy.cos: Interval(-1.0, 1.0)}
RISING = (
    *(sympy.exp, sympy.log, sympy.sinh, sympy.tanh, sympy.atan, sympy.asinh, sympy.erf, sympy.sign),
    *(sympy.Add, sympy.Max, sympy.Min, sympy.Heaviside),
    *(functions.softplus, functions.sigmoid, functions.clipped),
)
RISING_FROM_ZERO = (sympy.Abs, sympy.cosh, functions.huber)


def span(graph: Graph, expression: Any) -> Interval:
    """Bounds on the expression, entry by entry, whatever the variables are."""
    if expression.is_number or expression in graph.constants:
        value = evaluate(graph, expression, {})
        return Interval(value, value)
    if expression in graph.nodes:
        operator, argument = graph.nodes[expression]
        return EVERYTHING if isinstance(operator, LogSumExp) else span(graph, argument).through(operator)
    if expression.func in FIXED:
        return FIXED[expression.func]
    if isinstance(expression, sympy.Piecewise):
        lows, highs = zip(*(span(graph, case.expr) for case in expression.args), strict=True)
        return Interval(reduce(np.minimum, lows), reduce(np.maximum, highs))

    parts = [span(graph, part) for part in expression.args]
    if expression.is_Mul:
        return reduce(Interval.times, parts)
    if expression.is_Pow and expression.exp.is_number:
        return _power(parts[0], float(expression.exp))
    if isinstance(expression, RISING_FROM_ZERO):
        parts = [_magnitude(parts[0])]
    elif not isinstance(expression, RISING):
        return EVERYTHING
    slots = sympy.symbols(f"end:{len(parts)}", real=True)
    low, high = (
        evaluate(graph, expression.func(*slots), dict(zip(slots, ends, strict=True)))
        for ends in zip(*parts, strict=True)
    )
    return Interval(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _magnitude(value: Interval) -> Interval:
    return Interval(np.maximum(0.0, np.maximum(value.low, -value.high)), np.maximum(-value.low, value.high))


def _power(base: Interval, exponent: float) -> Interval:
    if exponent % 2 == 0:
        base = _magnitude(base)
    elif np.min(base.low) < 0 and not (exponent > 0 and exponent.is_integer()):
        return EVERYTHING
    with np.errstate(all="ignore"):
        ends = [np.power(end + 0.0, exponent) for end in base]
    return Interval(np.minimum(*ends), np.maximum(*ends))
