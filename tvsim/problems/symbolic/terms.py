"""A cost as a sum of terms: to bound each, to take out its kinks, and to void those in the last decision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from tvsim.problems.symbolic.graph import NONLINEAR, Graph
from tvsim.problems.symbolic.intervals import span
from tvsim.problems.symbolic.operators import LogSumExp, Sum
from tvsim.problems.symbolic.smoothness import kink_in


class Term(NamedTuple):
    """Σᵢ weightᵢ·shapeᵢ, over `size` entries. The weight is free of x."""

    weight: Expr
    shape: Expr
    size: int

    def total(self, graph: Graph) -> Expr:
        return graph.apply(Sum((1, self.size)), self.weight * self.shape)


class Kink(NamedTuple):
    """Σᵢ priceᵢ·|formᵢ|, or Σᵢ priceᵢ·max(formᵢ, 0) if it is one-sided. The form is affine in x."""

    price: Expr
    form: Expr
    size: int
    is_one_sided: bool


def without_kinks(graph: Graph, cost: Expr) -> tuple[Expr, list[Kink]]:
    """The cost's other terms, and those that are convex kinks of affine forms."""
    if not kink_in(graph, cost):
        return cost, []
    rest, kinks = sympy.S.Zero, []
    for term in terms_of(graph, cost):
        weight, shape, size = term
        if isinstance(shape, sympy.Min):
            weight, shape = -weight, sympy.Max(*(-each for each in shape.args))
        is_kink = isinstance(shape, sympy.Abs | sympy.Max) and len(shape.args) < 3
        is_affine = is_kink and all(graph.degree(each, graph.x) < NONLINEAR for each in shape.args)
        if is_affine and _is_price(graph, weight):
            # max(a, b) is a + max(b − a, 0), and a is the one without x, if there is one.
            *base, form = sorted(shape.args, key=lambda each: graph.degree(each, graph.x))
            kinks.append(Kink(weight, form - sum(base), size, bool(base)))
            term = Term(weight, sympy.Add(*base), size)
        rest += term.total(graph)
    return rest, kinks


def voidable(graph: Graph, cost: Expr, switch: Expr) -> Expr:
    """The cost, with each term in the last decision times `switch`."""
    totals = (term.total(graph) for term in terms_of(graph, cost))
    return sympy.Add(*(switch * total if graph.last in graph.variables(total) else total for total in totals))


def _is_price(graph: Graph, weight: Expr) -> bool:
    """Whether it is not negative. One that follows the data is trusted, unless it is never positive."""
    low, high = span(graph, weight)
    return bool(np.min(high) > 0 if graph.variables(weight) else np.min(low) >= 0)


def terms_of(graph: Graph, shape: Expr, weight: Expr = sympy.S.One, size: int = 1) -> Iterator[Term]:
    """Take a cost apart through sums, linear layers and factors that are free of x."""
    if shape.is_Add:
        for part in shape.args:
            yield from terms_of(graph, part, weight, size)
    elif shape in graph.nodes:
        operator, argument = graph.nodes[shape]
        if graph.sizes[shape] < size:
            weight = graph.apply(Sum((1, size)), weight)
        if isinstance(operator, LogSumExp):
            yield Term(weight, shape, 1)
        else:
            yield from terms_of(
                graph, argument, graph.apply(operator.transposed(), weight), operator.shape[1]
            )
    elif shape.is_Mul and (carriers := graph.carriers(shape, graph.x)):
        factor, rest = shape.as_independent(*carriers, as_Add=False)
        yield from (
            [Term(weight, shape, size)] if factor == 1 else terms_of(graph, rest, weight * factor, size)
        )
    else:
        yield Term(weight, shape, size)
