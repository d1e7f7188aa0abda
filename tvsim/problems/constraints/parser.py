"""Read a constraint from text, as rows lower ≤ A·x ≤ upper."""

import ast
import operator
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy import sparse
from sympy import Expr

from tvsim.errors import InputError
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.parser import Parser, Value, Vector


class Group(NamedTuple):
    """The rows of one comparison. A limit is an expression in y and x_last, at x = 0, or None if there is none."""

    matrix: sparse.csr_array
    lower: Expr | None
    upper: Expr | None
    is_equality: bool = False


def parse_constraint(text: str, graph: Graph, names: Mapping[str, Any]) -> list[Group]:
    """The rows of a comparison or of a chain. `a <= e <= b` and `abs(e) <= r` give one row for each entry of e."""
    parser = Parser(graph, names)
    if "=" in text and not any(sign in text for sign in ("==", "<=", ">=", "!=")):
        raise InputError("compare with ==, <= or >=.")
    node = parser.tree(text)
    if not isinstance(node, ast.Compare):
        raise InputError(
            "it is not a comparison. Write one with ==, <= or >=, and each constraint by itself."
        )
    if not all(isinstance(sign, ast.Eq | ast.LtE | ast.GtE) for sign in node.ops):
        raise InputError("only ==, <= and >= can be met by an optimizer, which lies on the boundary.")
    groups: list[Group] = []
    with np.errstate(all="ignore"):
        sides = [parser.visit(side) for side in (node.left, *node.comparators)]
        for sign, (left, right) in zip(node.ops, pairwise(sides), strict=True):
            left, right = (right, left) if isinstance(sign, ast.GtE) else (left, right)
            for group in _compare(parser, left, right, isinstance(sign, ast.Eq)):
                joined = _join(groups[-1], group) if groups else None
                groups[len(groups) - bool(joined) :] = [joined or group]
    return groups


def _compare(parser: Parser, left: Value, right: Value, is_equality: bool) -> list[Group]:
    """The rows of left ≤ right, or of left = right."""
    graph = parser.graph
    try:
        difference = parser.vector(parser.elementwise(operator.sub, left, right))
    except ValueError as error:
        raise InputError(f"its sides cannot be compared: {error}.") from None
    expression, size = difference
    if graph.x not in graph.variables(expression):
        raise InputError("it does not depend on x, so no decision can meet it or break it.")
    kinks = [call for call in expression.atoms(sympy.Abs) if graph.x in graph.variables(call)]
    if not kinks:
        return [
            Group(_matrix(graph, difference), -expression if is_equality else None, -expression, is_equality)
        ]

    # factor·|inner| + rest ≤ 0
    stand_in = graph.variable("abs", size)
    unfolded = expression.xreplace({kinks[0]: stand_in})
    factor, rest = unfolded.diff(stand_in), unfolded.xreplace({stand_in: sympy.S.Zero})
    if len(kinks) > 1 or graph.variables(factor):
        raise _not_linear()
    if is_equality or np.min(evaluate(graph, factor, {})) < 0:
        raise InputError("it is not convex: abs can only be bounded from above, as in abs(...) <= limit.")
    inner = factor * kinks[0].args[0]
    if graph.x not in graph.variables(rest):
        return [Group(_matrix(graph, Vector(inner, size)), rest - inner, -rest - inner)]
    return [Group(_matrix(graph, Vector(side, size)), None, -side) for side in (rest + inner, rest - inner)]


def _matrix(graph: Graph, form: Vector) -> sparse.csr_array:
    n = graph.sizes[graph.x]
    if graph.degree(form.expression, graph.x) > 1:
        raise _not_linear()
    direction = graph.variable("dx", n)
    rate = graph.tangent(form.expression, graph.x, direction)
    if graph.variables(rate) - {direction}:
        raise InputError(
            "it is not linear in x with constant coefficients: only its limits may depend on y or x_last."
        )
    matrix = np.broadcast_to(evaluate(graph, rate, {direction: np.eye(n)}), (n, form.size)).T
    if not np.isfinite(matrix).all():
        raise InputError("a coefficient of x is not finite. Does it divide by zero?")
    return sparse.csr_array(matrix)


def _not_linear() -> InputError:
    return InputError(
        "it is not linear in x. A constraint may hold one abs(...) of a linear form; "
        "for a norm use a regularizer, such as ball or l1."
    )


def _join(first: Group, second: Group) -> Group | None:
    """One group for two that bound the same rows from either side, as in a chain."""
    if first.lower is not None or second.lower is not None or first.matrix.shape != second.matrix.shape:
        return None
    if (first.matrix + second.matrix).count_nonzero() or first.upper is None:
        return None
    return Group(second.matrix, -first.upper, second.upper)
