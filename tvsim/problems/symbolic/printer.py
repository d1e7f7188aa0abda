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

    def _print_LatticeOp(self, call: Any) -> str:
        first, *rest = call.args
        return f"{call.func.__name__.lower()}({self._print(first)}, {self._print(call.func(*rest))})"


def cost_text(cost: sympy.Expr) -> str:
    return str(_CostPrinter({"order": "none"}).doprint(cost))
