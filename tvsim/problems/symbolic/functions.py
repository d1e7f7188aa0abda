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

    is_positive = True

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
    """Rewrite logarithms and ratios of exponentials, which overflow as written, by softplus and sigmoid."""
    return expression.replace(lambda part: part.func in _REWRITES, lambda part: _REWRITES[part.func](part))


def stable_log(argument: sympy.Expr) -> sympy.Expr:
    if isinstance(argument, sympy.cosh):
        return softplus(2 * argument.args[0]) - argument.args[0] - sympy.log(2)
    if isinstance(argument, sympy.exp):
        return argument.args[0]
    if isinstance(argument, sigmoid):
        return -softplus(-argument.args[0])
    weight, rest = (1 - argument).as_coeff_Mul()
    if isinstance(rest, sigmoid) and float(weight) == 1:
        return -softplus(rest.args[0])
    if argument.is_Pow and argument.exp.is_number and argument.base.is_positive:
        return argument.exp * stable_log(argument.base)
    if argument.is_Mul and argument.has(sympy.exp, sigmoid) and _is_positive_product(argument):
        return sympy.Add(*map(stable_log, argument.args))
    if terms := _exponential_terms(argument):
        return reduce(lambda total, term: total + softplus(term - total), map(stable_log, terms))
    return sympy.log(argument)


def _is_positive_product(term: sympy.Expr) -> bool:
    return all(isinstance(factor, sympy.exp) or factor.is_positive for factor in sympy.Mul.make_args(term))


def _exponential_terms(total: sympy.Expr) -> list[sympy.Expr]:
    """The terms of a sum of positive ones with an exponential among them, which comes last."""
    if total.is_Add and total.has(sympy.exp) and all(map(_is_positive_product, total.args)):
        return sorted(total.args, key=lambda term: term.has(sympy.exp))
    return []


def _stable_power(power: sympy.Pow) -> sympy.Expr:
    base, exponent = power.args
    if base.is_number and base.is_positive and not exponent.is_number:
        return sympy.exp(exponent * sympy.log(base))
    if exponent.is_number and exponent.is_negative and len(terms := _exponential_terms(base)) == 2:
        return (sigmoid(stable_log(terms[0]) - stable_log(terms[1])) / terms[0]) ** -exponent
    return power


def _stable_product(product: sympy.Mul) -> sympy.Expr:
    """exp(−z)·sigmoid(z) is sigmoid(−z)."""
    growth, others = sympy.sift(product.args, lambda factor: isinstance(factor, sympy.exp), binary=True)
    for base, _ in (factor.as_base_exp() for factor in others if growth):
        if isinstance(base, sigmoid) and (offset := sum((f.args[0] for f in growth), base.args[0])).is_number:
            return sympy.exp(offset) * sigmoid(-base.args[0]) * sympy.Mul(*others) / base
    return product


_REWRITES = {
    sympy.log: lambda call: stable_log(*call.args),
    sympy.Pow: _stable_power,
    sympy.Mul: _stable_product,
}


def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """sympy's derivative, less the impulses at kinks, which weigh nothing in a smooth cost."""
    result = expression.diff(symbol)
    return result.xreplace(dict.fromkeys(result.atoms(sympy.DiracDelta), sympy.S.Zero))
