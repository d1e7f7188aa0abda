"""A cost and constraints in sympy, in the terms of the graph and of model files."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from tvsim.errors import InputError
from tvsim.problems.symbolic.printer import cost_text
from tvsim.problems.symbolic.vectorize import weighted_terms


class Symbols:
    """The user's symbols for the entries of x, y and x_last, and ours."""

    def __init__(self, x: Any, y: Any, x_last: Any) -> None:
        given = {"x": x, "y": y, "x_last": () if x_last is None else x_last}
        lists = {k: list(v) if isinstance(v, Iterable | sympy.MatrixBase) else [v] for k, v in given.items()}
        theirs = [symbol for each in lists.values() for symbol in each]
        are_symbols = all(isinstance(each, sympy.Symbol | sympy.Indexed) for each in theirs)
        if not are_symbols or len({*theirs}) < len(theirs):
            raise InputError("x and y must be lists of distinct sympy symbols.")
        self.n, self.d = len(lists["x"]), len(lists["y"])
        if len(lists["x_last"]) not in (0, self.n):
            raise InputError(f"x_last has {len(lists['x_last'])} symbols, but x has {self.n}.")
        self.ours = [sympy.Symbol(f"{k}[{i}]", real=True) for k, v in lists.items() for i in range(len(v))]
        self._renaming = dict(zip(theirs, self.ours, strict=True))

    def renamed(self, expression: Any, what: str) -> Any:
        expression = (expression.doit() if expression.has(sympy.Sum) else expression).xreplace(self._renaming)
        if stray := sorted(map(str, expression.free_symbols - set(self.ours))):
            raise InputError(
                f"{what} holds {', '.join(stray)}, in neither x nor y. Substitute numbers first."
            )
        if expression.has(sympy.I, sympy.nan, sympy.zoo):
            raise InputError(f"{what} must be real and finite.")
        return expression

    def as_text(self, constraints: Any) -> Any:
        """The constraints, with text in place of each sympy relation."""
        if isinstance(constraints, Mapping):
            return {label: self.as_text(each) for label, each in constraints.items()}
        if isinstance(constraints, list | tuple | sympy.And):
            parts = constraints.args if isinstance(constraints, sympy.And) else constraints
            return [self.as_text(each) for each in parts]
        if isinstance(constraints, bool | sympy.logic.boolalg.BooleanAtom):
            raise InputError(
                f"a constraint is just {constraints}. Write an equality as sympy.Eq(left, right)."
            )
        if not isinstance(constraints, sympy.Rel):
            return constraints
        left, right = (cost_text(self.renamed(side, f"{constraints}")) for side in constraints.args)
        return f"{left} {constraints.rel_op} {right}"


def as_scalar(cost: Any) -> sympy.Expr:
    if isinstance(cost, sympy.MatrixBase) and cost.shape == (1, 1):
        cost = cost[0]
    if not isinstance(cost, sympy.Expr) or cost.is_Matrix:
        raise InputError("the cost must be a scalar sympy expression. For text, use tvsim.build_model.")
    return cost


def has_kinked_term(cost: sympy.Expr) -> bool:
    """Whether a term is a multiple of `Abs`, or of the larger of two expressions."""
    return any(
        weight > 0 and isinstance(term, sympy.Abs | sympy.Max) for weight, term in weighted_terms(cost)
    )
