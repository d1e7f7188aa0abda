"""Read a cost from text. The text is matched against a list of allowed forms, and never run."""

import ast
import operator
import warnings
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from tvsim.errors import InputError, suggest
from tvsim.problems.symbolic import functions
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.graph import Graph, Parameter
from tvsim.problems.symbolic.operators import Sparse, Spread, Sum, as_dense
from tvsim.problems.symbolic.values import Arithmetic, Value, Vector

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
#: The functions of a whole vector or matrix, with the further arguments that each takes.
WHOLE = {
    **dict.fromkeys(("sum", "mean", "cumsum"), ("axis",)),
    **{"logsumexp": (), "diff": ("n", "axis"), "norm": ("ord", "axis"), "reshape": ("shape", "columns")},
}
FUNCTIONS = {*UNARY, *BINARY, *BUILDERS, *WHOLE, "diag", "dot", "outer", "where"}
COMPARISONS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
ARITHMETIC = {ast.Mult: operator.mul, ast.Div: operator.truediv, ast.Pow: operator.pow}


def parse_cost(text: str, graph: Graph, names: Mapping[str, Any]) -> sympy.Expr:
    parser = Parser(graph, names)
    cost = parser.vector(parser.read(text))
    if cost.size != 1:
        raise InputError(f"it is a vector of {cost.size} entries, not one number. Wrap it in sum(...).")
    if not all(np.isfinite(constant).all() for constant in graph.constants.values()):
        raise InputError("it holds an infinite number. Only a limit may be infinite.")
    return cost.expression


def plain(text: str) -> str:
    """The text on one line, without comments."""
    return " ".join(" ".join(line.partition("#")[0] for line in text.splitlines()).split())


def parse_constant(text: str, constants: Mapping[str, Any]) -> np.ndarray:
    return np.asarray(Parser(Graph(1, 1), constants).read(text))


class Parser(Arithmetic):
    """Reads text in which each of the `names` stands for a `Vector` or for numbers."""

    def __init__(self, graph: Graph, names: Mapping[str, Any], in_constraint: bool = False) -> None:
        super().__init__(graph)
        self.names, self.in_constraint, self.depth = {"pi": np.pi, "inf": np.inf, **names}, in_constraint, 0
        #: Each Euclidean norm that was read, with its argument: a vector, or a matrix with a row for each norm.
        self.norms: dict[sympy.Expr, Vector] = {}

    def read(self, text: str) -> Value:
        with np.errstate(all="ignore"):
            return self.visit(self.tree(text))

    def tree(self, text: str) -> ast.expr:
        if len(text) > MAX_LENGTH:
            raise InputError(f"it has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
        source = plain(text.replace("−", "-"))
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
            named = [self.names.get(each.id) for each in ast.walk(node) if isinstance(each, ast.Name)]
            given = (np.isinf(each).any() for each in named if isinstance(each, np.ndarray | float))
            # Infinity may be given, but must not arise.
            is_sound = np.isfinite(value).all() or (not np.isnan(value).any() and any(given))
            if not is_sound or np.ndim(value) > 2 or not np.size(value):
                raise self.refuse(node, "is not a finite number, vector or matrix.")
            from_parameter = any(isinstance(each, Parameter) or sparse.issparse(each) for each in named)
            return np.asarray(value, float).view(Parameter if from_parameter else np.ndarray)
        if value.expression.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I):
            raise self.refuse(node, "is not finite and real. Does it divide by zero?")
        if any(p.exp.is_number and abs(p.exp) > MAX_EXPONENT for p in value.expression.atoms(sympy.Pow)):
            raise self.refuse(node, f"has an exponent beyond the limit of {MAX_EXPONENT}.")
        if self.depth and sum(1 for _ in sympy.preorder_traversal(value.expression)) > LAYER_PARTS:
            return value._replace(expression=self.graph.layer(Spread((value.size,) * 2), value.expression))
        return value

    def dispatch(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
                return float(number)
            case ast.Name(id=name) if name in self.names:
                return as_dense(self.names[name])
            case ast.Name(id=name):
                raise self.refuse(node, f"is not defined. {suggest(name, self.names)}")
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                flip = operator.neg if isinstance(sign, ast.USub) else operator.pos
                return self.elementwise(flip, self.visit(operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.add(node)
            case ast.BinOp(op=ast.MatMult(), left=ast.Name(id=name), right=right) if (
                self.in_constraint and sparse.issparse(self.names.get(name))
            ):
                return self.sparse_product(self.names[name], self.visit(right))
            case ast.BinOp(op=ast.MatMult(), left=left, right=right):
                return self.product(self.visit(left), self.visit(right))
            case ast.BinOp(op=ast.BitXor()):
                raise self.refuse(node, "uses ^. Write a power as **.")
            case ast.BinOp(op=op, left=left, right=right) if type(op) in ARITHMETIC:
                first, second = self.visit(left), self.visit(right)
                if isinstance(op, ast.Pow) and not isinstance(second, Vector):
                    second = np.asarray(second)  # an exponent belongs to the form, also if it is a parameter
                    if abs(second).max() > MAX_EXPONENT:
                        raise self.refuse(node, f"has an exponent beyond the limit of {MAX_EXPONENT}.")
                value = self.elementwise(ARITHMETIC[type(op)], first, second)
                if isinstance(value, Vector):
                    return value._replace(expression=functions.stabilize(value.expression))
                return value
            case ast.Attribute(attr="T", value=operand):
                return self.transposed(self.visit(operand))
            case ast.Subscript(value=operand, slice=index):
                return self.subscript(self.visit(operand), self.index(index))
            case ast.List(elts=entries):
                return self.stacked([*map(self.visit, entries)])
            case ast.Call(func=ast.Name(id=name), args=[first, *others], keywords=keywords) if name in WHOLE:
                settings = dict(zip(WHOLE[name], others, strict=False))
                settings |= {str(keyword.arg): keyword.value for keyword in keywords}
                if len(settings) < len(others) + len(keywords) or settings.keys() - {*WHOLE[name]}:
                    raise ValueError(f"{name} takes {', '.join(['one value', *WHOLE[name]])}")
                return self.whole(name, self.visit(first), settings)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                if name not in FUNCTIONS:
                    raise self.refuse(node.func, f"is not an allowed function. {suggest(name, FUNCTIONS)}")
                return self.call(name, arguments)
        raise self.refuse(
            node, "is not allowed. Use + - * / ** @, indices, slices and functions such as sum."
        )

    def sparse_product(self, matrix: Any, right: Value) -> Value:
        if not isinstance(right, Vector):
            return matrix @ right
        if right.shape != matrix.shape[1:] or not self.depends_on_x(right):
            return self.product(as_dense(matrix), right)
        return Vector(self.graph.apply(Sparse(matrix), right.expression), matrix.shape[0])

    def depends_on_x(self, value: Vector) -> bool:
        return self.graph.x in self.graph.variables(value.expression)

    def number(self, node: ast.AST, whole: bool = True) -> Any:
        value = self.visit(node)
        if isinstance(value, Vector):
            raise self.refuse(node, "must not depend on x or y here.")
        if whole and (value.ndim or value % 1 or abs(value) > MAX_SIZE):
            raise self.refuse(node, f"must be a whole number, at most {MAX_SIZE:,}.")
        return int(value) if whole else value

    def add(self, node: ast.AST) -> Value:
        """A chain of terms, which counts as one level of nesting however long it is."""
        terms = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            term = self.visit(node.right)
            terms.append(term if isinstance(node.op, ast.Add) else self.elementwise(operator.neg, term))
            node = node.left
        return self.elementwise(lambda *parts: reduce(operator.add, parts), self.visit(node), *terms[::-1])

    def index(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Tuple):
            return tuple(self.index(entry) for entry in node.elts)
        if isinstance(node, ast.Slice):
            return slice(*(part and self.number(part) for part in (node.lower, node.upper, node.step)))
        indices = self.number(node, whole=False)
        if indices.ndim != 1 or (indices % 1).any():
            return self.number(node)
        return np.asarray(indices, int)

    def whole(self, name: str, value: Value, settings: dict[str, ast.expr]) -> Value:
        axis = self.number(settings["axis"]) if "axis" in settings else None
        match name:
            case "sum":
                return self.total(value, axis)
            case "mean":
                total = self.total(value, axis)
                return self.elementwise(operator.truediv, total, np.asarray(value.size / total.size))
            case "logsumexp":
                return self.logsumexp(value)
            case "cumsum":
                return self.cumsum(value, axis)
            case "diff":
                order = self.number(settings["n"]) if "n" in settings else 1
                if not 0 <= order <= MAX_DEPTH:
                    raise ValueError(f"its order must be from 0 to {MAX_DEPTH}")
                return self.diff(value, order, -1 if axis is None else axis)
            case "norm":
                kind = float(self.number(settings["ord"], whole=False)) if "ord" in settings else 2
                return self.norm(value, kind, axis)
        lengths = (
            part.elts if isinstance(part, ast.Tuple | ast.List) else [part] for part in settings.values()
        )
        return self.reshaped(value, tuple(self.number(length) for part in lengths for length in part))

    def norm(self, value: Value, order: float, axis: int | None) -> Value:
        """Of all entries together, as of one vector, or along an axis."""
        if order not in (1, 2, np.inf):
            raise ValueError("the order of a norm is 1, 2 or inf")
        if not isinstance(value, Vector):
            return np.asarray(np.linalg.norm(value.ravel() if axis is None else value, order, axis))
        if order == 1:
            return self.total(self.elementwise(sympy.Abs, value), axis)
        if order == np.inf:
            if not self.in_constraint or axis is not None or not self.depends_on_x(value):
                raise ValueError(
                    "this norm can only be limited. For its value add a variable t, with abs(...) <= t"
                )
            return self.elementwise(sympy.Abs, value)  # the largest entry is within a limit if all are
        squares = self.total(self.elementwise(UNARY["square"], value), axis)
        root = self.vector(self.elementwise(sympy.sqrt, squares))
        if root.expression.is_Pow:
            by_rows = self.transposed(value) if axis in (0, -2) else value
            self.norms[root.expression] = self.vector(by_rows)._replace(rows=root.size)
        return root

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
        function = UNARY.get(name) if len(values) == 1 else BINARY.get(name) if len(values) == 2 else None
        if function is None:
            raise ValueError(f"{name} does not take {len(values)} argument(s)")
        if not any(isinstance(value, Vector) for value in values):
            symbols = [self.graph.x, self.graph.y][: len(values)]
            return evaluate(self.graph, function(*symbols), dict(zip(symbols, values, strict=True)))
        if name == "log" and (exponents := self.summed_exponents(self.vector(values[0]))):
            return self.logsumexp(exponents)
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
