"""Numerical values of a graph's expressions, in NumPy or JAX. No code is generated or run."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
import sympy

from tvsim.compiler.arrays import Array, namespace, spread
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError
from tvsim.problems.symbolic import functions
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.operators import Matrix, Operator, Sparse, as_dense

# sympy's functions that NumPy and JAX both have, by their name there.
UFUNCS = {
    **{each: each.__name__ for each in (sympy.exp, sympy.log, sympy.sin, sympy.cos, sympy.tan)},
    **{each: each.__name__ for each in (sympy.sinh, sympy.cosh, sympy.tanh)},
    **{sympy.atan: "arctan", sympy.asinh: "arcsinh", sympy.Abs: "abs", sympy.sign: "sign"},
    **{sympy.Max: "maximum", sympy.Min: "minimum", sympy.And: "logical_and", sympy.Or: "logical_or"},
    **{sympy.Lt: "less", sympy.Le: "less_equal", sympy.Gt: "greater", sympy.Ge: "greater_equal"},
    **{sympy.Eq: "equal", sympy.Ne: "not_equal", sympy.Not: "logical_not"},
}
FORMULAS: dict[type, Callable[..., Array]] = {
    functions.softplus: lambda xp, z: xp.logaddexp(0.0, z),
    # Compiled, tanh is about twice as fast as an exponential and a division.
    functions.sigmoid: lambda xp, z: scipy.special.expit(z) if xp is np else 0.5 + 0.5 * xp.tanh(z / 2),
    functions.huber: lambda xp, z: xp.where(abs(z) <= 1, z * z / 2, abs(z) - 0.5),
    functions.clipped: lambda xp, z: xp.clip(z, -1.0, 1.0),
    sympy.erf: lambda xp, z: scipy.special.erf(z) if xp is np else jax.lax.erf(z),
    sympy.Heaviside: lambda xp, z, middle: xp.where(z == 0, middle, 1.0 * (z > 0)),
    sympy.Add: lambda xp, *terms: reduce(operator.add, terms),
    sympy.Mul: lambda xp, *factors: reduce(operator.mul, factors),
    sympy.Pow: lambda xp, base, exponent: xp.power(base, exponent),
    sympy.Piecewise: lambda xp, holds, then, otherwise: xp.where(holds, then, otherwise),
    functions.bell: lambda xp, rise: rise * (1 - rise),  # of the sigmoid, which the gradient needs anyway
}


class _Place(NamedTuple):
    """Where a value stands: among the "inputs", "numbers", "literals" or "steps"."""

    among: str
    position: int


class Formula(Parametric):
    """Expressions as a list of steps. What depends on no input is computed at once, and kept among `numbers`.

    The steps do not depend on those numbers, so formulas of one form share compiled code.
    """

    compiled_in = ("literals", "steps", "results")

    def __init__(
        self, graph: Graph, expressions: Sequence[Any], inputs: Sequence[Any], given: Mapping[Any, Array] = {}
    ) -> None:
        tape = _Tape(graph, inputs, given)
        with np.errstate(all="ignore"):
            self.results = tuple(tape.place(tape.value(expression)) for expression in expressions)
        self.steps, self.operators = tuple(tape.steps), tuple(tape.operators)
        self.numbers, self.literals = tuple(tape.numbers), tuple(tape.literals)

    def __call__(self, *inputs: Array) -> list[Array]:
        """Each expression's value. Vectors lie along the last axis, and leading axes broadcast."""
        xp, done = namespace(*inputs, *self.numbers), list[Array]()
        values = {"inputs": inputs, "numbers": self.numbers, "literals": self.literals, "steps": done}
        with np.errstate(all="ignore"):  # every branch of a Piecewise is computed, also outside its domain
            for kind, places in self.steps:
                operands = [values[among][position] for among, position in places]
                done.append(_apply(xp, self.operators[kind] if isinstance(kind, int) else kind, operands))
        return [values[among][position] for among, position in self.results]


def evaluate(graph: Graph, expression: sympy.Expr, values: Mapping[sympy.Symbol, Array]) -> Array:
    """The value of an expression that is needed only once."""
    with np.errstate(all="ignore"):
        return _Tape(graph, (), values).value(expression)


class _Tape:
    """Writes down the steps to a value that depends on the inputs, and computes any other."""

    def __init__(self, graph: Graph, inputs: Sequence[sympy.Expr], given: Mapping[Any, Array]) -> None:
        self.graph = graph
        self.known: dict[Any, Any] = {**graph.constants, **given}
        self.known |= {symbol: _Place("inputs", position) for position, symbol in enumerate(inputs)}
        self.steps: list[tuple[Any, tuple[_Place, ...]]] = []
        self.numbers, self.literals, self.operators = list[Array](), list[Any](), list[Operator]()

    def value(self, part: Any) -> Any:
        if part not in self.known:
            self.known[part] = self._compute(part)
        return self.known[part]

    def place(self, value: Any) -> _Place:
        if isinstance(value, _Place):
            return value
        if isinstance(value, _Literal):
            self.literals.append(value.number)
            return _Place("literals", len(self.literals) - 1)
        self.numbers.append(np.asarray(value))
        return _Place("numbers", len(self.numbers) - 1)

    def _compute(self, part: Any) -> Any:
        if part in self.graph.nodes:
            mix, argument = self.graph.nodes[part]
            return self._step(mix, self.value(argument))
        if part.is_Atom:
            return bool(part) if part.is_Boolean else _as_real(part)
        if part.is_Pow and part.exp.is_number:
            exponent = _as_real(part.exp)
            whole = _Literal(int(exponent) if exponent.is_integer() else exponent)
            return self._step(sympy.Pow, self.value(part.base), whole)
        if isinstance(part, sympy.Piecewise):
            rest: Any = _Literal(np.nan)
            for case, holds in part.args[::-1]:
                chosen = self.value(case)
                rest = (
                    chosen if holds is sympy.true else self._step(part.func, self.value(holds), chosen, rest)
                )
            return rest
        if isinstance(part, functions.bell):
            return self._step(part.func, self.value(functions.sigmoid(*part.args)))
        if part.func not in FORMULAS and part.func not in UFUNCS:
            raise InputError(
                f"the cost or its derivative uses {part.func.__name__}, which tvsim cannot evaluate."
            )
        if not (part.is_Add or part.is_Mul):
            return self._step(part.func, *map(self.value, part.args))
        values = [self.value(each) for each in sorted(part.args, key=_outline)]
        varying = [each for each in values if isinstance(each, _Place)]
        if fixed := [each for each in values if not isinstance(each, _Place)]:
            if varying and len(fixed) == 1 and part.is_Mul and part.args[0].is_Rational:
                return self._step(part.func, _Literal(fixed[0]), *varying)  # such as a sign, or a half
            varying.insert(0, self._step(part.func, *fixed))
        return self._step(part.func, *varying)

    def _step(self, kind: Any, *operands: Any) -> Any:
        if not any(isinstance(operand, _Place) for operand in operands):
            numbers = [each.number if isinstance(each, _Literal) else each for each in operands]
            return _apply(np, kind, numbers)
        if not isinstance(kind, type):
            self.operators.append(Matrix(as_dense(kind.entries)) if isinstance(kind, Sparse) else kind)
            kind = len(self.operators) - 1
        self.steps.append((kind, tuple(map(self.place, operands))))
        return _Place("steps", len(self.steps) - 1)


class _Literal(NamedTuple):
    """A number that belongs to the form, and is compiled in."""

    number: float


@lru_cache(maxsize=4096)
def _outline(part: Any) -> str:
    """The expression without its numbers. sympy orders terms by those, and the steps must not."""
    if part.is_Atom:
        return "" if part.is_number else str(part)
    inner = [*map(_outline, part.args)]
    return f"{part.func.__name__}({','.join(sorted(inner) if part.is_Add or part.is_Mul else inner)})"


def _apply(xp: Any, kind: Any, operands: list[Array]) -> Array:
    if not isinstance(kind, type):
        (value,) = operands
        return kind(spread(value, (*np.shape(value)[:-1], kind.shape[1]), namespace(value)))
    if kind in FORMULAS:
        return FORMULAS[kind](xp, *operands)
    ufunc = vars(xp)[UFUNCS[kind]]
    return ufunc(*operands) if len(operands) == 1 else reduce(ufunc, operands)


def _as_real(number: sympy.Expr) -> float:
    try:
        return float(number)
    except TypeError:
        raise InputError(f"the cost holds {number}, which is not a real number.") from None
