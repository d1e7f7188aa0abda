"""Turn a sympy expression in scalar symbols into a graph, with one layer for all terms of one form."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from tvsim.problems.symbolic.functions import stabilize
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.operators import Sum

Form = dict[int, float]  # an affine function: its coefficients by position in (x, y, 1)


def vectorize(cost: Expr, symbols: Sequence[sympy.Symbol], graph: Graph) -> Expr:
    """The cost in the graph. `symbols` lists the entries of x, then those of y."""
    positions = {symbol: position for position, symbol in enumerate(symbols)}
    groups: dict[Expr, list[list[Form]]] = defaultdict(list)
    for weight, term in weighted_terms(stabilize(cost)):
        forms: list[Form] = []
        groups[_template(term, positions, forms)].append([*forms, {len(positions): weight}])

    total = sympy.S.Zero
    n = graph.sizes[graph.x]
    for template, terms in groups.items():
        tables = np.zeros((len(terms[0]), len(terms), len(positions) + 1))
        for row, forms in enumerate(terms):
            for slot, form in enumerate(forms):
                tables[slot, row, list(form)] = list(form.values())
        *slots, weights = tables
        is_product = template in (_slot(0) ** 2, _slot(0) * _slot(1))
        if is_product and len(terms) > n and not tables[:-1, :, n:].any():
            matrix = slots[0][:, :n].T @ (weights[:, -1:] * slots[-1][:, :n])
            total += graph.apply(Sum((1, n)), graph.x * graph.multiply(matrix, graph.x))
            continue
        filled = {_slot(slot): _affine_layer(table, graph) for slot, table in enumerate(slots)}
        total += graph.apply(Sum((1, len(terms))), graph.constant(weights[:, -1]) * template.xreplace(filled))
    return total


def weighted_terms(expression: Expr, weight: float = 1.0) -> list[tuple[float, Expr]]:
    """The terms of a sum, each with the number that multiplies it."""
    factor, rest = expression.as_coeff_Mul()
    if rest.is_Add:
        return [term for part in rest.args for term in weighted_terms(part, weight * float(factor))]
    return [(weight * float(factor), rest)]


def _slot(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"slot{index}", real=True)


def _template(expression: Any, positions: dict[sympy.Symbol, int], forms: list[Form]) -> Any:
    """The expression with a numbered slot for each affine part. `forms` gathers those parts."""
    if (form := _affine(expression, positions)) is not None:
        if form not in forms or expression.is_number:
            forms.append(form)
            return _slot(len(forms) - 1)
        return _slot(forms.index(form))
    parts = expression.args
    if expression.func is sympy.Heaviside or (expression.func is sympy.Pow and parts[1].is_number):
        return expression.func(_template(parts[0], positions, forms), parts[1])
    if expression.func is sympy.Add:
        affine, curved = sympy.sift(parts, lambda part: _affine(part, positions) is not None, binary=True)
        parts = [sympy.Add(*affine), *curved] if affine else curved
    return expression.func(*(_template(part, positions, forms) for part in parts)) if parts else expression


def _affine(expression: Any, positions: dict[sympy.Symbol, int]) -> Form | None:
    if not isinstance(expression, Expr):
        return None
    if expression.is_number:
        return {len(positions): float(expression)}
    if expression in positions:
        return {positions[expression]: 1.0}
    if expression.is_Add:
        parts = [(1.0, part) for part in expression.args]
    elif expression.is_Mul and len(varying := [f for f in expression.args if not f.is_number]) == 1:
        parts = [(float(sympy.Mul(*(f for f in expression.args if f.is_number))), varying[0])]
    else:
        return None
    total: Form = defaultdict(float)
    for scale, part in parts:
        if (form := _affine(part, positions)) is None:
            return None
        for position, coefficient in form.items():
            total[position] += scale * coefficient
    return dict(total)


def _affine_layer(table: np.ndarray, graph: Graph) -> Expr:
    n = graph.sizes[graph.x]
    on_x, on_y = graph.multiply(table[:, :n], graph.x), graph.multiply(table[:, n:-1], graph.y)
    return on_x + on_y + graph.constant(table[:, -1])
