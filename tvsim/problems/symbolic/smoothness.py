"""Refuse a cost whose gradient jumps: its Hessian, which ignores the jump, would understate L."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np
import sympy
from sympy import Expr

from tvsim.errors import InputError
from tvsim.problems.symbolic.evaluate import Formula, evaluate
from tvsim.problems.symbolic.functions import derivative
from tvsim.problems.symbolic.graph import Graph

_POSITIVE = np.geomspace(1e-30, 1e30, 800)  # wide enough for any units
SEARCH_POINTS = np.concatenate([-_POSITIVE[::-1], _POSITIVE])


def kink_in(graph: Graph, cost: Expr) -> str:
    """The name of a function at whose change of branch the gradient jumps, if there is one."""
    for layer in graph.layers(cost):
        for name, switch in _switches(layer):
            if (symbols := graph.carriers(switch, graph.x)) and _jumps(graph, layer, switch, symbols[0]):
                return name
    return ""


def check_smooth(graph: Graph, cost: Expr) -> None:
    if name := kink_in(graph, cost):
        raise _not_smooth(f"where {name} changes branch")


def check_no_cusp(graph: Graph, cost: Expr, gradient: Expr) -> None:
    """A norm has no branches, but a kink at the origin."""
    # So near that, in any units, the smooth terms' slopes are nothing beside a jump.
    x = 1e-40 * np.array([0, -1, 1, -1e3, 1e3])[:, None] * np.linspace(1, 2, graph.sizes[graph.x])
    origin = {graph.x: x, graph.y: np.zeros(graph.sizes[graph.y]), graph.last: x[0]}
    slopes = np.broadcast_to(evaluate(graph, gradient, origin), x.shape)
    if np.isfinite(evaluate(graph, cost, origin)).all() and np.isfinite(slopes[1:]).all():
        near, far = abs(slopes[2] - slopes[1]).max(), abs(slopes[4] - slopes[3]).max()
        if near > far / 2 and not np.isfinite(slopes[0]).all():
            raise _not_smooth("at x = 0")


def _not_smooth(place: str) -> InputError:
    return InputError(
        f"the cost is not smooth: its gradient jumps {place}. "
        "A term of its own may be abs, relu or max of linear forms, with a weight that is not negative. "
        "Move any other to the regularizer (such as group_l2), square it, or use huber."
    )


def _switches(layer: Expr) -> Iterator[tuple[str, Expr]]:
    """Expressions that change sign where the layer changes branch."""
    for call in layer.atoms(sympy.Abs, sympy.sign, sympy.Heaviside):
        yield call.func.__name__.lower(), call.args[0]
    for call in layer.atoms(sympy.Max, sympy.Min):
        for first, second in combinations(call.args, 2):
            yield call.func.__name__.lower(), first - second
    for condition in layer.atoms(sympy.Rel):
        yield "Piecewise", condition.lhs - condition.rhs


def _jumps(graph: Graph, layer: Expr, switch: Expr, symbol: sympy.Symbol) -> bool:
    others = {
        other: graph.constants[other][0] if other in graph.constants else 0.7 + 0.31 * index
        for index, other in enumerate(sorted(layer.free_symbols, key=str))
    }

    formula = cache(lambda expression: Formula(graph, [expression], [symbol], others))

    def at(expression: Expr, points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(formula(expression)(points)[0], points.shape)

    sides = at(switch, SEARCH_POINTS) > 0
    crossings = np.flatnonzero(sides[1:] != sides[:-1])
    left, right = SEARCH_POINTS[crossings], SEARCH_POINTS[crossings + 1]
    for _ in range(60):
        middle = (left + right) / 2
        stay = (at(switch, middle) > 0) == sides[crossings]
        left, right = np.where(stay, middle, left), np.where(stay, right, middle)

    # A continuous function's change across the switch shrinks with the gap; a jump does not.
    # The gap is a small share of the switch's own terms, in the units of the symbol.
    terms = sum(abs(at(term, left)) for term in sympy.Add.make_args(switch))
    with np.errstate(all="ignore"):
        reach = np.nan_to_num(terms / abs(at(derivative(switch, symbol), left)), posinf=0.0)
    gap = 1e-10 * (abs(left) + reach + _POSITIVE[0])
    for quantity in (layer, derivative(layer, symbol)):
        near, far = (abs(at(quantity, left + step) - at(quantity, left - step)) for step in (gap, 1e3 * gap))
        if ((near > far / 2) & (near > 1e-9 * abs(at(quantity, left + gap)))).any():
            return True
    return False
