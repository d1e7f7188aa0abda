"""Matrices that bound the Hessian from below and above, for every x and y.

A term φ(z) with z = Jx + c adds Jᵀ diag(φ″) J, so the range of φ″ bounds it. A quadratic term is exact.
"""

from typing import Any

import numpy as np
import sympy
from sympy import Expr

from tvsim.problems.cost import Bounds
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.functions import derivative
from tvsim.problems.symbolic.graph import NONLINEAR, Graph
from tvsim.problems.symbolic.intervals import Interval, span
from tvsim.problems.symbolic.terms import Term, terms_of


def hessian_bounds(graph: Graph, cost: Expr) -> Bounds:
    curved = (term for term in terms_of(graph, cost) if graph.degree(term.shape, graph.x) == NONLINEAR)
    sides = zip(Bounds(0.0, 0.0), *(_of_term(graph, term) for term in curved), strict=True)
    return Bounds(*(None if any(part is None for part in side) else sum(side) for side in sides))


def _of_term(graph: Graph, term: Term) -> Bounds:
    weight, cost, size = span(graph, term.weight), term.shape, term.size
    if cost in graph.nodes:  # a logsumexp, whose curvature is at most ½
        operator, argument = graph.nodes[cost]
        if graph.degree(argument, graph.x) == NONLINEAR:
            return Bounds()
        return _along(graph, argument, weight.times(Interval(0.0, 0.5)), operator.shape[1])
    if form := _only_affine_form(graph, cost):
        return _along(graph, form[0], weight.times(_curvature(graph, *form[1:])), size)
    if cost.is_Mul and len(cost.args) == 2 and np.array_equal(*weight):
        first, second = (_jacobian(graph, part, size) for part in cost.args)
        if first is not None and second is not None:
            half = (first * weight.low) @ second.T
            return Bounds(half + half.T, half + half.T)
    return Bounds()


def _only_affine_form(graph: Graph, cost: Expr) -> tuple[Expr, Expr, sympy.Symbol] | None:
    """(form, φ, z), if the cost is φ(z) at z = form, with the form affine in x."""
    z = sympy.Symbol("z", real=True)
    forms: set[Expr] = set()

    def replaced(part: Any) -> Any:
        if graph.x not in graph.variables(part):
            return part
        if part.is_Symbol or graph.degree(part, graph.x) == 1:
            forms.add(part)
            return z
        return part.func(*map(replaced, part.args))

    shape = replaced(cost)
    if len(forms) > 1:
        forms = set(graph.carriers(cost, graph.x))
        shape = cost.xreplace(dict.fromkeys(forms, z))
    form = forms.pop()
    return None if forms or graph.degree(form, graph.x) == NONLINEAR else (form, shape, z)


def _curvature(graph: Graph, shape: Expr, z: sympy.Symbol) -> Interval:
    second = derivative(derivative(shape, z), z)
    direct = span(graph, second)
    if all(np.isfinite(end).all() for end in direct) or sympy.count_ops(second) > 30:
        return direct
    # Over one denominator, terms that cancel do so before they widen the range, as in sqrt(1 + z²).
    exact = shape.xreplace({number: sympy.Rational(number) for number in shape.atoms(sympy.Float)})
    top, bottom = sympy.fraction(sympy.together(derivative(derivative(exact, z), z)))
    joined = span(graph, sympy.expand_mul(top) / bottom)
    return Interval(np.maximum(direct.low, joined.low), np.minimum(direct.high, joined.high))


def _jacobian(graph: Graph, form: Expr, size: int) -> np.ndarray | None:
    """The transposed Jacobian of a form, if it is constant."""
    n, direction = graph.sizes[graph.x], graph.dx
    rate = graph.tangent(form, graph.x, direction)
    if graph.variables(rate) - {direction}:
        return None
    return np.broadcast_to(evaluate(graph, rate, {direction: np.eye(n)}), (n, size))


def _along(graph: Graph, form: Expr, curvature: Interval, size: int) -> Bounds:
    jacobian = _jacobian(graph, form, size)
    if jacobian is None:  # it depends on y, so only the sign is known
        return Bounds(
            0.0 if np.min(curvature.low) >= 0 else None, 0.0 if np.max(curvature.high) <= 0 else None
        )
    return Bounds(*((jacobian * end) @ jacobian.T if np.isfinite(end).all() else None for end in curvature))
