"""Element-wise functions whose derivatives stay finite for any argument."""

from functools import reduce

import sympy


class Smooth(sympy.Function):
    is_real = True


class softplus(Smooth):
    """log(1 + exp(z))."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sigmoid(*self.args)


class sigmoid(Smooth):
    """1 / (1 + exp(−z))."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return bell(*self.args)


class bell(Smooth):
    """The sigmoid's slope. It has a name so that its range, [0, ¼], is known exactly."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self * (1 - 2 * sigmoid(*self.args))


class huber(Smooth):
    """z²/2 for |z| ≤ 1, and |z| − ½ beyond."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return clipped(*self.args)


class clipped(Smooth):
    """z, clipped to [−1, 1]."""

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.Heaviside(1 - abs(self.args[0]))


def stabilize(expression: sympy.Expr) -> sympy.Expr:
    """Rewrite logarithms of exponentials, which overflow as written, by softplus."""
    return expression.replace(sympy.log, stable_log) if expression.has(sympy.log) else expression


def stable_log(argument: sympy.Expr) -> sympy.Expr:
    if isinstance(argument, sympy.cosh):
        return softplus(2 * argument.args[0]) - argument.args[0] - sympy.log(2)
    if isinstance(argument, sigmoid):
        return -softplus(-argument.args[0])
    if argument.is_Pow and argument.exp.is_number and argument.base.is_positive:
        return argument.exp * stable_log(argument.base)
    if not argument.has(sympy.exp):
        return sympy.log(argument)
    terms = sorted(sympy.Add.make_args(argument), key=lambda term: term.has(sympy.exp))
    factors = [sympy.Mul.make_args(term) for term in terms]
    if not all(isinstance(factor, sympy.exp) or factor.is_positive for each in factors for factor in each):
        return sympy.log(argument)
    if len(terms) == 1 == len(factors[0]):
        return argument.args[0] if isinstance(argument, sympy.exp) else sympy.log(argument)
    logs = [sympy.Add(*map(stable_log, each)) for each in factors]
    return reduce(lambda total, term: total + softplus(term - total), logs)


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """sympy's derivative, less the impulses at kinks, which weigh nothing in a smooth cost."""
    result = expression.diff(symbol)
    return result.xreplace(dict.fromkeys(result.atoms(sympy.DiracDelta), sympy.S.Zero))
