"""A cost as layers of element-wise sympy expressions, joined by operators that mix entries.

Each symbol stands for a whole vector. sympy differentiates each layer once, whatever n is, and the chain
rule joins the layers. A derivative is again an expression in the graph, so it keeps the cost's structure.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr, Symbol

from tvsim.problems.symbolic.functions import derivative
from tvsim.problems.symbolic.operators import LogSumExp, Matrix, Operator, Slice, Spread, Sum

NONLINEAR = 2


class Node(NamedTuple):
    operator: Operator
    argument: Expr


class Parameter(np.ndarray):
    """Numbers that come from a model's parameters. They leave an expression's form alone, unless they are 0."""


class Graph:
    def __init__(self, n: int, d: int) -> None:
        self.sizes: dict[Symbol, int] = {}  # in order of definition, which is an order of evaluation
        self.constants: dict[Symbol, np.ndarray] = {}
        self.nodes: dict[Symbol, Node] = {}
        self._variables: dict[Symbol, frozenset[Symbol]] = {}
        self._symbols: dict[Node, Symbol] = {}
        self.x, self.y = self.variable("x", n), self.variable("y", d)
        self.last, self.dx = self.variable("x_last", n), self.variable("dx", n)

    def variable(self, name: str, size: int) -> Symbol:
        symbol = Symbol(name, real=True)
        self.sizes[symbol], self._variables[symbol] = size, frozenset([symbol])
        return symbol

    def constant(self, value: np.ndarray | float) -> Expr:
        vector = np.atleast_1d(np.asarray(value, float))
        if not np.isfinite(vector).all():  # sympy would let an infinite term swallow the others
            return self.vector_constant(vector)
        if isinstance(value, Parameter) and vector.any():
            # sympy would drop a factor of exactly 1, but keeps one of 1.0.
            return sympy.Float(vector[0]) if vector.size == 1 else self.vector_constant(vector)
        if (vector != vector[0]).any():
            return self.vector_constant(vector)
        number = float(vector[0])
        return sympy.Integer(number) if number.is_integer() and abs(number) <= 64 else sympy.Float(number)

    def vector_constant(self, vector: np.ndarray) -> Symbol:
        symbol = Symbol(f"c{len(self.sizes)}", real=True, positive=True if (vector > 0).all() else None)
        self.sizes[symbol], self._variables[symbol], self.constants[symbol] = len(vector), frozenset(), vector
        return symbol

    def apply(self, operator: Operator, argument: Expr) -> Expr:
        if argument == 0 and not isinstance(operator, LogSumExp):
            return argument
        is_identity = isinstance(operator, Slice | Sum) and operator.shape[0] == operator.shape[1]
        return argument if is_identity or isinstance(operator, Spread) else self.layer(operator, argument)

    def layer(self, operator: Operator, argument: Expr) -> Symbol:
        """Name `operator(argument)`."""
        node = Node(operator, argument)
        if node not in self._symbols:
            symbol = self._symbols[node] = Symbol(f"v{len(self.sizes)}", real=True)
            self.sizes[symbol], self.nodes[symbol] = operator.shape[0], node
            self._variables[symbol] = self.variables(argument)
        return self._symbols[node]

    def multiply(self, matrix: np.ndarray, argument: Expr) -> Expr:
        """`matrix @ argument`, by the cheapest operator that does it."""
        rows, columns = np.nonzero(matrix)
        shape = matrix.shape[0], matrix.shape[1]
        if not len(rows):
            return sympy.S.Zero
        if np.array_equal(rows, np.arange(shape[0])) and np.array_equal(columns, columns[0] + rows):
            return self.constant(matrix[rows, columns]) * self.apply(Slice(shape, int(columns[0])), argument)
        if (matrix == matrix[0]).all():
            return self.apply(Sum((1, shape[1])), self.constant(matrix[0]) * argument)
        return self.apply(Matrix(np.asarray(matrix)), argument)

    def variables(self, expression: Expr) -> frozenset[Symbol]:
        """The variables that an expression depends on, through all layers."""
        return frozenset().union(*(self._variables[symbol] for symbol in expression.free_symbols))

    def carriers(self, expression: Expr, variable: Symbol) -> list[Symbol]:
        """The expression's own symbols that depend on the variable."""
        return sorted((s for s in expression.free_symbols if variable in self._variables[s]), key=str)

    def layers(self, expression: Expr) -> list[Expr]:
        """The expression, and the argument of each node that it rests on."""
        found, needed = [expression], set(expression.free_symbols)
        for symbol, node in reversed(self.nodes.items()):
            if symbol in needed:
                found.append(node.argument)
                needed |= node.argument.free_symbols
        return found

    def at_zero(self, expression: Expr) -> Expr:
        """The expression at x = 0."""

        def replaced(symbol: Symbol) -> Expr:
            if symbol == self.x:
                return sympy.S.Zero
            return self.apply(self.nodes[symbol].operator, self.at_zero(self.nodes[symbol].argument))

        return expression.xreplace({symbol: replaced(symbol) for symbol in self.carriers(expression, self.x)})

    def degree(self, expression: Expr, variable: Symbol) -> int:
        """0 if the expression is free of the variable, 1 if affine in it, else `NONLINEAR`."""
        if variable not in self.variables(expression):
            return 0
        if expression == variable:
            return 1
        if expression in self.nodes:
            operator, argument = self.nodes[expression]
            return NONLINEAR if isinstance(operator, LogSumExp) else self.degree(argument, variable)
        if expression.is_Add or expression.is_Mul:
            degrees = [self.degree(part, variable) for part in expression.args]
            return max(degrees) if expression.is_Add else min(sum(degrees), NONLINEAR)
        return NONLINEAR

    def gradient(self, scalar: Expr) -> Expr:
        """The gradient in x, by the chain rule from the outside in."""
        slopes: dict[Symbol, Expr] = defaultdict(lambda: sympy.S.Zero)

        def hand_down(expression: Expr, slope: Expr, size: int) -> None:
            for symbol in self.carriers(expression, self.x):
                share = slope * derivative(expression, symbol)
                slopes[symbol] += self.apply(Sum((1, size)), share) if self.sizes[symbol] < size else share

        hand_down(scalar, sympy.S.One, 1)
        for symbol, (operator, argument) in reversed(list(self.nodes.items())):
            if symbol in slopes:
                slope = self.apply(operator.transposed(), slopes[symbol]) * self._softmax(symbol)
                hand_down(argument, slope, operator.shape[1])
        return slopes[self.x]

    def tangent(self, expression: Expr, variable: Symbol, direction: Symbol) -> Expr:
        """The derivative as the variable moves along a direction."""
        rates: dict[Symbol, Expr] = {variable: direction}

        def rate_of(part: Expr) -> Expr:
            return sympy.Add(*(derivative(part, s) * symbol_rate(s) for s in self.carriers(part, variable)))

        def symbol_rate(symbol: Symbol) -> Expr:
            if symbol not in rates:
                operator, argument = self.nodes[symbol]
                linear = Sum(operator.shape) if isinstance(operator, LogSumExp) else operator
                rates[symbol] = self.apply(linear, self._softmax(symbol) * rate_of(argument))
            return rates[symbol]

        return rate_of(expression)

    def _softmax(self, symbol: Symbol) -> Expr:
        operator, argument = self.nodes[symbol]
        if not isinstance(operator, LogSumExp):
            return sympy.S.One
        # A layer of its own keeps sympy from splitting the exponential into factors that overflow.
        return sympy.exp(self.layer(Spread((operator.shape[1],) * 2), argument - symbol))
