"""A cost as a sum of terms: to take out its kinks, and to void those in the last decision."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from tvsim.problems.symbolic.graph import Graph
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
    for term in _terms(graph, Term(sympy.S.One, cost, 1)):
        weight, shape, size = term
        if isinstance(shape, sympy.Min):
            weight, shape = -weight, sympy.Max(*(-each for each in shape.args))
        is_kink = isinstance(shape, sympy.Abs | sympy.Max) and len(shape.args) < 3
        if (
            is_kink
            and all(graph.degree(each, graph.x) < 2 for each in shape.args)
            and _is_price(graph, weight)
        ):
            # max(a, b) is a + max(b − a, 0), and a is the one without x, if there is one.
            *base, form = sorted(shape.args, key=lambda each: graph.degree(each, graph.x))
            kinks.append(Kink(weight, form - sum(base), size, bool(base)))
            term = Term(weight, sympy.Add(*base), size)
        rest += term.total(graph)
    return rest, kinks


def voidable(graph: Graph, cost: Expr, switch: Expr) -> Expr:
    """The cost, with each term in the last decision times `switch`."""
    if graph.last not in graph.variables(cost):
        return cost
    totals = (term.total(graph) for term in _terms(graph, Term(sympy.S.One, cost, 1)))
    return sympy.Add(*(switch * total if graph.last in graph.variables(total) else total for total in totals))


def _is_price(graph: Graph, weight: Expr) -> bool:
    """Whether it is not negative. One that follows the data is trusted, unless it is never positive."""
    low, high = span(graph, weight)
    return bool(np.min(high) > 0 if graph.variables(weight) else np.min(low) >= 0)


def _terms(graph: Graph, term: Term) -> Iterator[Term]:
    """Take it apart through sums, linear layers and factors that are free of x."""
    weight, shape, size = term
    if shape.is_Add:
        for part in shape.args:
            yield from _terms(graph, Term(weight, part, size))
    elif shape in graph.nodes and not isinstance(graph.nodes[shape].operator, LogSumExp):
        operator, argument = graph.nodes[shape]
        if graph.sizes[shape] < size:
            weight = graph.apply(Sum((1, size)), weight)
        yield from _terms(
            graph, Term(graph.apply(operator.transposed(), weight), argument, operator.shape[1])
        )
    elif shape.is_Mul and (carriers := graph.carriers(shape, graph.x)):
        factor, rest = shape.as_independent(*carriers, as_Add=False)
        yield from [term] if factor == 1 else _terms(graph, Term(weight * factor, rest, size))
    else:
        yield term
