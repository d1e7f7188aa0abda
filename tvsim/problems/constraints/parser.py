"""Read a constraint from text, as rows lower ≤ A·x ≤ upper, or as limits on norms."""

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
from tvsim.problems.symbolic.intervals import span
from tvsim.problems.symbolic.parser import Parser
from tvsim.problems.symbolic.terms import Kink
from tvsim.problems.symbolic.values import Value, Vector

DIRECTIONS_AT_ONCE = 64


class Group(NamedTuple):
    """The rows of one comparison. A limit is an expression in y and x_last, and infinite if there is none.

    Rows whose coefficients vary have a `rate`, their change along dx. Rows that limit norms have the `entries` of x
    in each norm, one norm a row, and their `centre`. Both kinds leave `matrix` empty. Rows with a `price` may be
    violated at that cost.
    """

    matrix: sparse.csr_array
    lower: Expr = -sympy.oo
    upper: Expr = sympy.oo
    is_equality: bool = False
    rate: Expr | None = None
    entries: np.ndarray | None = None
    centre: Expr | None = None
    price: Expr | None = None

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])


def parse_constraint(text: str, graph: Graph, names: Mapping[str, Any]) -> list[Group]:
    """The rows of a comparison or of a chain. `a <= e <= b` and `abs(e) <= r` give one row for each entry of e."""
    parser = Parser(graph, names, in_constraint=True)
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


def priced_rows(graph: Graph, kink: Kink) -> Group:
    """A term of the cost as rows, whose violation it is."""
    rows = _rows(graph, kink.form, kink.size)
    return rows._replace(lower=-sympy.oo if kink.is_one_sided else rows.upper, price=kink.price)


def _compare(parser: Parser, left: Value, right: Value, is_equality: bool) -> list[Group]:
    """The rows of left ≤ right, or of left = right."""
    graph = parser.graph
    try:
        expression, size, _ = parser.vector(parser.elementwise(operator.sub, left, right))
    except ValueError as error:
        raise InputError(f"its sides cannot be compared: {error}.") from None
    if graph.x not in graph.variables(expression):
        raise InputError("it does not depend on x, so no decision can meet it or break it.")
    bent = expression.atoms(sympy.Abs) | (expression.atoms(sympy.Pow) & parser.norms.keys())
    kinks = [call for call in bent if graph.x in graph.variables(call)]
    if not kinks:
        rows = _rows(graph, expression, size)
        return [rows._replace(lower=rows.upper, is_equality=True) if is_equality else rows]

    # factor·|inner| + rest ≤ 0
    stand_in = graph.variable("abs", size)
    unfolded = expression.xreplace({kinks[0]: stand_in})
    factor, rest = unfolded.diff(stand_in), unfolded.xreplace({stand_in: sympy.S.Zero})
    if len(kinks) > 1 or graph.variables(factor) & {graph.x, stand_in}:
        raise _not_linear()
    if is_equality or np.min(span(graph, factor).low) < 0:
        raise InputError(
            "it is not convex: abs and norm can only be bounded from above, as in abs(...) <= limit."
        )
    if kinks[0] in parser.norms:
        return [_norm_rows(graph, parser.norms[kinks[0]], -rest / factor, size)]
    inner = factor * kinks[0].args[0]
    if graph.x in graph.variables(rest):
        return [_rows(graph, side, size) for side in (rest + inner, rest - inner)]
    rows = _rows(graph, inner, size)
    return [rows._replace(lower=rows.upper + rest, upper=rows.upper - rest)]


def _rows(graph: Graph, form: Expr, size: int) -> Group:
    """The rows of form ≤ 0."""
    if graph.degree(form, graph.x) > 1:
        raise _not_linear()
    n, upper = graph.sizes[graph.x], -graph.at_zero(form)
    rate = graph.tangent(form, graph.x, graph.dx)
    if graph.variables(rate) - {graph.dx}:
        return Group(sparse.csr_array((size, n)), upper=upper, rate=rate)
    blocks = []
    for first in range(0, n, DIRECTIONS_AT_ONCE):  # so that a sparse matrix is never whole as a dense one
        directions = np.eye(min(DIRECTIONS_AT_ONCE, n - first), n, first)
        slopes = np.broadcast_to(evaluate(graph, rate, {graph.dx: directions}), (len(directions), size))
        blocks.append(sparse.csr_array(slopes.T))
    matrix = sparse.hstack(blocks, format="csr")
    if not np.isfinite(matrix.data).all():
        raise InputError("a coefficient of x is not finite. Does it divide by zero?")
    return Group(matrix, upper=upper)


def _norm_rows(graph: Graph, inner: Vector, radius: Expr, size: int) -> Group:
    """The limits on the norm of each row of `inner`, as ‖x[entries] − centre‖ ≤ upper."""
    rows, count = _rows(graph, inner.expression, inner.size), inner.rows or 1
    if size != count or graph.x in graph.variables(radius):
        raise InputError("a norm's limit must be one number for each norm, and free of x.")
    factors = rows.matrix.data
    if (np.diff(rows.matrix.indptr) != 1).any() or np.ptp(abs(factors).reshape(count, -1), axis=1).any():
        raise InputError(
            "a norm may hold only entries of x with one constant factor, less a centre, as in norm(x[:2] - c). "
            "Give any other expression a variable of its own, by an equality."
        )
    return Group(
        sparse.csr_array((count, graph.sizes[graph.x])),
        upper=radius / graph.constant(abs(factors).reshape(count, -1)[:, 0]),
        entries=rows.matrix.indices.reshape(count, -1),
        centre=rows.upper / graph.constant(factors),
    )


def _not_linear() -> InputError:
    return InputError(
        "it is not linear in x. A constraint may hold one abs(...) of a linear form, or one norm(...) of "
        "entries of x. A circle is norm([x[0], x[1]]) <= radius, without squares."
    )


def _join(first: Group, second: Group) -> Group | None:
    """One group for two that bound the same rows from either side, as in a chain."""
    if any(group.lower != -sympy.oo or group.entries is not None for group in (first, second)):
        return None
    if first.size != second.size or (first.matrix + second.matrix).count_nonzero():
        return None
    rates = (group.rate for group in (first, second) if group.rate is not None)
    return second._replace(lower=-first.upper) if sympy.expand(sum(rates)) == 0 else None
