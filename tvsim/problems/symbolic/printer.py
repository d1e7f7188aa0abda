"""Write a sympy cost in the language of model files, so that it can be stored as data."""

from typing import Any

import sympy
from sympy.printing.str import StrPrinter


class _CostPrinter(StrPrinter):
    def _print_Float(self, number: sympy.Float) -> str:
        return repr(float(number))

    def _print_Exp1(self, _: Any) -> str:
        return "exp(1)"

    def _print_Abs(self, call: sympy.Abs) -> str:
        return f"abs({self._print(call.args[0])})"

    def _print_Heaviside(self, call: sympy.Heaviside) -> str:
        return self._where(call.args[0] > 0, "1", "0")

    def _print_sign(self, call: sympy.sign) -> str:
        return self._where(call.args[0] > 0, "1", "-1")

    def _print_Piecewise(self, call: sympy.Piecewise) -> str:
        *cases, last = call.args
        text = self._print(last.expr)
        for case in reversed(cases):
            text = self._where(case.cond, self._print(case.expr), text)
        return text

    def _where(self, condition: Any, then: str, otherwise: str) -> str:
        if not isinstance(condition, sympy.And | sympy.Or):
            return f"where({self._print(condition)}, {then}, {otherwise})"
        first, *others = condition.args
        rest = self._where(condition.func(*others), then, otherwise)
        return self._where(first, *((rest, otherwise) if isinstance(condition, sympy.And) else (then, rest)))

    def _print_LatticeOp(self, call: Any) -> str:
        first, *rest = call.args
        return f"{call.func.__name__.lower()}({self._print(first)}, {self._print(call.func(*rest))})"


def cost_text(cost: sympy.Expr) -> str:
    return str(_CostPrinter({"order": "none"}).doprint(cost))
