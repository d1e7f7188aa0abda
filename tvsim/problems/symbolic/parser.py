"""Read a cost from text. The text is matched against a list of allowed forms, and never run."""

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import sympy

from tvsim.errors import InputError, suggest
from tvsim.problems.symbolic import functions
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.graph import Graph, Parameter
from tvsim.problems.symbolic.operators import LogSumExp, Slice, Spread, Sum

MAX_LENGTH = 20_000
MAX_DEPTH = 30
MAX_EXPONENT = 64
MAX_SIZE = 4_000
# An expression with more parts gets a layer of its own, so that its derivatives stay short.
LAYER_PARTS = 40

UNARY: dict[str, Callable[[sympy.Expr], sympy.Expr]] = {
    **{each.__name__: each for each in (sympy.exp, sympy.sqrt, sympy.sin, sympy.cos, sympy.tan, sympy.atan)},
    **{each.__name__: each for each in (sympy.sinh, sympy.cosh, sympy.tanh, sympy.asinh, sympy.erf)},
    "abs": sympy.Abs,
    **{"log": functions.stable_log, "softplus": functions.softplus, "sigmoid": functions.sigmoid},
    **{"log1p": lambda z: functions.stable_log(1 + z), "square": lambda z: z**2, "huber": functions.huber},
    "relu": lambda z: sympy.Max(z, 0),
}
BINARY: dict[str, Callable[[sympy.Expr, sympy.Expr], sympy.Expr]] = {
    "max": sympy.Max,
    "min": sympy.Min,
    "huber": lambda z, width: width**2 * functions.huber(z / width),
}
BUILDERS: dict[str, Callable[..., np.ndarray]] = {
    "ones": np.ones,
    "zeros": np.zeros,
    "eye": np.eye,
    "arange": np.arange,
    "linspace": np.linspace,
}
REDUCTIONS = ("sum", "mean", "logsumexp")
FUNCTIONS = {*UNARY, *BINARY, *BUILDERS, *REDUCTIONS, "diag", "dot", "outer", "where"}
COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
ARITHMETIC = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}


class Vector(NamedTuple):
    """A value that depends on x or y. A scalar has size 1."""

    expression: sympy.Expr
    size: int


Value = Vector | np.ndarray


def parse_cost(text: str, graph: Graph, names: Mapping[str, Any]) -> sympy.Expr:
    parser = Parser(graph, names)
    cost = parser.vector(parser.read(text))
    if cost.size != 1:
        raise InputError(f"it is a vector of {cost.size} entries, not one number. Wrap it in sum(...).")
    return cost.expression


def parse_constant(text: str, constants: Mapping[str, Any]) -> np.ndarray:
    return np.asarray(Parser(Graph(1, 1), constants).read(text))


class Parser:
    """Reads text in which each of the `names` stands for a `Vector` or for numbers."""

    def __init__(self, graph: Graph, names: Mapping[str, Any]) -> None:
        self.graph, self.depth = graph, 0
        self.names = {"pi": np.pi, **names}

    def read(self, text: str) -> Value:
        with np.errstate(all="ignore"):
            return self.visit(self.tree(text))

    def tree(self, text: str) -> ast.expr:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
        lines = (line.partition("#")[0] for line in text.replace("−", "-").splitlines())
        source = " ".join(" ".join(lines).split())
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(source, mode="eval")
        except (RecursionError, MemoryError):
            raise InputError(
                f"it is nested more than {MAX_DEPTH} deep, or chains thousands of terms. Simplify it."
            ) from None
        except SyntaxError as error:
            at = max((error.offset or 1) - 15, 0)
            raise InputError(f"{error.msg} near {source[at : at + 40]!r}.") from None
        except ValueError as error:
            raise InputError(f"{error} near {source[:40]!r}.") from None
        self.source = source
        return tree.body

    def refuse(self, node: ast.AST, reason: str) -> InputError:
        return InputError(f"{ast.get_source_segment(self.source, node)!r:.70} {reason}")

    def visit(self, node: ast.AST) -> Value:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        try:
            value = self.dispatch(node)
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, OverflowError) as error:
            n, d = self.graph.sizes[self.graph.x], self.graph.sizes[self.graph.y]
            hint = f" x has n = {n} entries, and y has d = {d}." if "sizes" in str(error) else ""
            raise self.refuse(node, f"cannot be computed: {str(error).strip().rstrip('.')}.{hint}") from None
        self.depth -= 1
        if not isinstance(value, Vector):
            if not np.isfinite(value).all() or np.ndim(value) > 2 or not np.size(value):
                raise self.refuse(node, "is not a finite number, vector or matrix.")
            named = (self.names.get(each.id) for each in ast.walk(node) if isinstance(each, ast.Name))
            from_parameter = any(isinstance(each, Parameter) for each in named)
            return np.asarray(value, float).view(Parameter if from_parameter else np.ndarray)
        if value.expression.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I):
            raise self.refuse(node, "is not finite and real. Does it divide by zero?")
        if any(p.exp.is_number and abs(p.exp) > MAX_EXPONENT for p in value.expression.atoms(sympy.Pow)):
            raise self.refuse(node, f"has an exponent beyond the limit of {MAX_EXPONENT}.")
        if self.depth and sum(1 for _ in sympy.preorder_traversal(value.expression)) > LAYER_PARTS:
            return Vector(self.graph.layer(Spread((value.size, value.size)), value.expression), value.size)
        return value

    def dispatch(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.Name(id=name) if name in self.names:
                return self.names[name]
            case ast.Name(id=name):
                raise self.refuse(node, f"is not defined. {suggest(name, self.names)}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                flip = operator.neg if isinstance(sign, ast.USub) else operator.pos
                return self.elementwise(flip, self.visit(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.add(node)
            case ast.BinOp(op=ast.MatMult(), left=left, right=right):
                return self.product(self.visit(left), self.visit(right))
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse(node, "uses ^. Write a power as **.")
            case ast.BinOp(op=op, left=left, right=right) if type(op) in ARITHMETIC:
                first, second = self.visit(left), self.visit(right)
                if (
                    isinstance(op, ast.Pow)
                    and not isinstance(second, Vector)
                    and abs(second).max() > MAX_EXPONENT
                ):
                    raise self.refuse(node, f"has an exponent beyond the limit of {MAX_EXPONENT}.")
                if isinstance(op, ast.Pow) and isinstance(second, Parameter):
                    second = np.asarray(second)  # an exponent belongs to the form
                value = self.elementwise(ARITHMETIC[type(op)], first, second)
                return (
                    Vector(functions.stabilize(value.expression), value.size)
                    if isinstance(value, Vector)
                    else value
                )
            case ast.Attribute(attr="T", value=operand):
                value = self.visit(operand)
                return value if isinstance(value, Vector) else value.T
            case ast.Subscript(value=operand, slice=index):
                return self.subscript(self.visit(operand), index)
            case ast.List(elts=entries):
                return np.array([self.number(entry, whole=False) for entry in entries])
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise self.refuse(node.func, f"is not an allowed function. {suggest(name, FUNCTIONS)}")
                return self.call(name, arguments)
        raise self.refuse(
            node, "is not allowed. Use + - * / ** @, indices, slices and functions such as sum."
        )

    def vector(self, value: Value) -> Vector:
        if isinstance(value, Vector):
            return value
        if value.ndim > 1:
            raise ValueError("a matrix meets x or y only through @")
        return Vector(self.graph.constant(value), value.size)

    def number(self, node: ast.AST, whole: bool = True) -> Any:
        value = self.visit(node)
        if isinstance(value, Vector):
            raise self.refuse(node, "must not depend on x or y here.")
        if whole and (value.ndim or value % 1 or abs(value) > MAX_SIZE):
            raise self.refuse(node, f"must be a whole number, at most {MAX_SIZE:,}.")
        return int(value) if whole else value

    def elementwise(self, function: Callable[..., Any], *values: Value) -> Value:
        if not any(isinstance(value, Vector) for value in values):
            return function(*values)
        vectors = [self.vector(value) for value in values]
        sizes = {vector.size for vector in vectors} - {1}
        if len(sizes) > 1:
            raise ValueError(f"its vectors have different sizes, {min(sizes)} and {max(sizes)}")
        return Vector(function(*(vector.expression for vector in vectors)), max(sizes, default=1))

    def add(self, node: ast.AST) -> Value:
        """A chain of terms, which counts as one level of nesting however long it is."""
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.visit(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else self.elementwise(operator.neg, term))
            node = node.left
        return self.elementwise(lambda *parts: reduce(operator.add, parts), self.visit(node), *terms[::-1])

    def product(self, left: Value, right: Value) -> Value:
        if not isinstance(left, Vector) and not isinstance(right, Vector):
            return left @ right
        if not isinstance(right, Vector):
            left, right = right.T, left
        right = self.vector(right)
        columns = left.size if isinstance(left, Vector) else np.atleast_1d(left).shape[-1]
        if columns != right.size:
            raise ValueError(f"@ joins sizes {columns} and {right.size}, which must be equal")
        if isinstance(left, Vector):
            return Vector(self.graph.apply(Sum((1, columns)), left.expression * right.expression), 1)
        matrix = np.atleast_2d(left)
        return Vector(self.graph.multiply(matrix, right.expression), len(matrix))

    def index(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Tuple):
            return tuple(self.index(entry) for entry in node.elts)
        if isinstance(node, ast.Slice):
            return slice(*(part and self.number(part) for part in (node.lower, node.upper, node.step)))
        return self.number(node)

    def subscript(self, value: Value, node: ast.AST) -> Value:
        index = self.index(node)
        if not isinstance(value, Vector):
            return value[index]
        chosen = np.atleast_1d(np.arange(value.size)[index])
        if not chosen.size or (isinstance(index, slice) and abs(index.stop or 0) > value.size):
            raise ValueError(f"the slice is empty or reaches past the vector's {value.size} entries")
        selection = 1.0 * (chosen[:, None] == np.arange(value.size))
        if len(chosen) == 1:
            return Vector(self.graph.apply(Slice((1, value.size), int(chosen[0])), value.expression), 1)
        return Vector(self.graph.multiply(selection, value.expression), len(chosen))

    def call(self, name: str, nodes: list[ast.expr]) -> Value:
        if name in BUILDERS and len(nodes) == (3 if name == "linspace" else 1):
            ends = [float(self.number(node, whole=False)) for node in nodes[:-1]]
            return BUILDERS[name](*ends, self.number(nodes[-1]))
        if name in ("diag", "outer") and len(nodes) == (1 if name == "diag" else 2):
            vectors = [self.number(node, whole=False) for node in nodes]
            if max(vector.size for vector in vectors) > MAX_SIZE and (name == "outer" or vectors[0].ndim < 2):
                raise ValueError(f"a vector here may have at most {MAX_SIZE:,} entries")
            return np.diag(*vectors) if name == "diag" else np.outer(*vectors)
        if name == "where" and len(nodes) == 3:
            return self.branches(*nodes)
        values = [self.visit(node) for node in nodes]
        if name == "dot" and len(values) == 2:
            return self.product(*values)
        if name in REDUCTIONS and len(values) == 1:
            return self.reduction(name, values[0])
        function = UNARY.get(name) if len(values) == 1 else BINARY.get(name) if len(values) == 2 else None
        if function is None:
            raise ValueError(f"{name} does not take {len(values)} argument(s)")
        if not any(isinstance(value, Vector) for value in values):
            symbols = [self.graph.x, self.graph.y][: len(values)]
            return evaluate(self.graph, function(*symbols), dict(zip(symbols, values, strict=True)))
        if name == "log" and (exponents := self.summed_exponents(self.vector(values[0]))):
            return self.reduction("logsumexp", exponents)
        return self.elementwise(function, *values)

    def branches(self, condition: ast.expr, *choices: ast.expr) -> Value:
        match condition:
            case ast.Compare(left=first, ops=[relation], comparators=[second]) if (
                type(relation) in COMPARISONS
            ):
                holds = COMPARISONS[type(relation)]
            case _:
                raise self.refuse(condition, "must be one comparison by <, <=, > or >=.")

        def choose(left: Any, right: Any, then: Any, otherwise: Any) -> Any:
            if isinstance(left, sympy.Expr):
                return sympy.Piecewise((then, holds(left, right)), (otherwise, True))
            return np.where(holds(left, right), then, otherwise)

        return self.elementwise(choose, *map(self.visit, (first, second, *choices)))

    def summed_exponents(self, value: Vector) -> Vector | None:
        """z, if the value is sum(exp(z))."""
        if value.expression not in self.graph.nodes:
            return None
        mix, terms = self.graph.nodes[value.expression]
        if type(mix) is Sum and terms.has(sympy.exp) and terms.is_positive:
            return Vector(functions.stable_log(terms), mix.shape[1])
        return None

    def reduction(self, name: str, value: Value) -> Value:
        total = (LogSumExp if name == "logsumexp" else Sum)((1, value.size))
        count = value.size if name == "mean" else 1
        if isinstance(value, Vector):
            return Vector(self.graph.apply(total, value.expression) / count, 1)
        return total(value.ravel())[0] / count
