"""Scalar expressions. They simplify as they are built, and each integer knows its least and greatest value."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.special

Shape = tuple[int, ...]
Bounds = tuple[float, float]
BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int32), np.dtype(float)
#: A float's bits as an integer, and back.
SAME_BITS = {np.dtype(a): np.dtype(b) for a, b in (("f8", "i8"), ("i8", "f8"), ("f4", "i4"), ("i4", "f4"))}

# The functions of <math.h>, each with its equal for constants.
LIBM: dict[str, Callable[..., Any]] = {
    name: vars(np)[name]
    for name in """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1 fabs floor fmod
    log log1p log2 nextafter pow rint sin sinh sqrt tan tanh trunc""".split()  # noqa: SIM905
}
LIBM |= {"erf": scipy.special.erf, "erfc": scipy.special.erfc, "lgamma": scipy.special.gammaln}
LIBM["round"] = lambda x: np.trunc(x) + np.trunc(2 * np.modf(x)[0])  # halves go away from zero
COMPARISONS = {"<": np.less, "<=": np.less_equal, "==": np.equal, "!=": np.not_equal}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **LIBM,
    **COMPARISONS,
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "neg": np.negative, "%": np.fmod},
    **{"&": np.bitwise_and, "|": np.bitwise_or, "^": np.bitwise_xor, "not": np.invert},
    **{"<<": np.left_shift, ">>": np.right_shift, "max": np.maximum, "min": np.minimum, "select": np.where},
    "/": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "cast": lambda a: a,
    "bits": lambda a: a.view(SAME_BITS[a.dtype]),
}


def limits(dtype: np.dtype) -> Bounds:
    if dtype.kind in "iu":
        return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    return (0, 1) if dtype == BOOL else (-math.inf, math.inf)


@dataclass(eq=False)
class Array:
    """A piece of memory: a table of constants, an argument of the C function, or else work memory."""

    shape: Shape
    dtype: np.dtype
    bounds: Bounds | None = None
    table: np.ndarray | None = None
    argument: str = ""
    #: Why its value cannot be computed in C, which matters only if something reads it.
    refusal: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * (INDEX if self.dtype == BOOL else self.dtype).itemsize

    @property
    def is_work(self) -> bool:
        return self.table is None and not self.argument

    def __getitem__(self, index: Any) -> "Expr":
        """The entry at an index for each axis, or at one position in the flattened array."""
        index = tuple(as_expr(part, INDEX) for part in (index if isinstance(index, tuple) else (index,)))
        if self.table is not None and all(part.op == "number" for part in index):
            # Only code that never runs, as in a loop of no passes, is out of range.
            return number(self.table.take(offset(self.shape, index).value, mode="clip"), self.dtype)
        return Expr("load", index, self.dtype, self, self.bounds or limits(self.dtype))


def _operator(op: str, swapped: bool = False) -> Callable[["Expr", Any], "Expr"]:
    return lambda self, other: apply(op, other, self) if swapped else apply(op, self, other)


@dataclass(frozen=True)
class Expr:
    """An operation on `args`, or a leaf: a "number", an "axis" of a loop nest, a "counter" or a "load"."""

    op: str
    args: tuple["Expr", ...]
    dtype: np.dtype
    #: A number's value, an axis's position, a counter's identity, or the array that is loaded.
    value: Any = None
    bounds: Bounds = field(default=(-math.inf, math.inf))

    __add__, __sub__, __mul__, __truediv__, __mod__ = map(_operator, "+-*/%")
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(op, swapped=True) for op in "+-*/")
    __and__, __or__, __lt__, __le__ = map(_operator, ("&", "|", "<", "<="))
    __gt__, __ge__ = _operator("<", swapped=True), _operator("<=", swapped=True)

    def __neg__(self) -> "Expr":
        return apply("neg", self)

    def __invert__(self) -> "Expr":
        return apply("not", self)

    def walk(self) -> Iterator["Expr"]:
        yield self
        for arg in self.args:
            yield from arg.walk()

    @cached_property
    def size(self) -> int:
        return 1 + sum(arg.size for arg in self.args)

    @cached_property
    def loads(self) -> tuple["Expr", ...]:
        return ((self,) if self.op == "load" else ()) + tuple(load for arg in self.args for load in arg.loads)

    @cached_property
    def axes(self) -> frozenset[int]:
        return frozenset([self.value] if self.op == "axis" else []).union(*(arg.axes for arg in self.args))

    @cached_property
    def is_known(self) -> bool:
        """Whether its value at each point of the axes is known before the code runs."""
        if self.op == "counter" or (self.op == "load" and self.value.table is None):
            return False
        return all(arg.is_known for arg in self.args)

    def is_number(self, value: float) -> bool:
        return self.op == "number" and self.value == value

    def rebuilt(self, args: Sequence["Expr"]) -> "Expr":
        if all(new is old for new, old in zip(args, self.args, strict=True)):
            return self
        if self.op == "load":
            return self.value[tuple(args)]
        return cast(args[0], self.dtype) if self.op == "cast" else apply(self.op, *args)

    def at(self, index: Sequence["Expr"]) -> "Expr":
        """With each axis replaced."""
        if self.op == "axis":
            return index[self.value]
        return self.rebuilt([arg.at(index) for arg in self.args]) if self.axes else self

    def evaluate(self, grid: Sequence[np.ndarray] = ()) -> np.ndarray:
        """The values of a known expression, with an array for each axis."""
        if self.op == "load":
            return self.value.table.ravel()[offset(self.value.shape, self.args).evaluate(grid)]
        if not self.args:
            return np.asarray(grid[self.value] if self.op == "axis" else self.value, self.dtype)
        with np.errstate(all="ignore"):
            values = _OPERATIONS[self.op](*(arg.evaluate(grid) for arg in self.args))
            return np.asarray(values).astype(self.dtype)


def number(value: Any, dtype: np.dtype) -> Expr:
    value = dtype.type(value).item()
    return Expr("number", (), dtype, value, limits(dtype) if dtype.kind == "f" else (int(value), int(value)))


def as_expr(value: Any, dtype: np.dtype) -> Expr:
    return value if isinstance(value, Expr) else number(value, dtype)


def axes_of(shape: Shape) -> tuple[Expr, ...]:
    return tuple(
        Expr("axis", (), INDEX, position, (0, extent - 1)) if extent > 1 else number(0, INDEX)
        for position, extent in enumerate(shape)
    )


def cast(value: Expr, dtype: np.dtype) -> Expr:
    """C's conversion, so a float must be within the range of an integer type."""
    if value.dtype == dtype:
        return value
    if dtype == BOOL:
        return apply("!=", value, 0)
    if value.op == "cast" and value.dtype.kind != "f" and value.bounds == value.args[0].bounds:
        return cast(value.args[0], dtype)
    return _finish("cast", (value,), dtype, value.bounds)


def select(condition: Expr, chosen: Any, other: Any) -> Expr:
    return apply("select", condition, chosen, other)


def clamp(value: Expr, low: int, high: int) -> Expr:
    """An integer of any type as an index between two limits."""
    return cast(apply("min", apply("max", value, low), min(high, limits(value.dtype)[1])), INDEX)


def apply(op: str, *operands: Any) -> Expr:
    """The operation on operands of one type, which plain numbers take from the others."""
    given = [operand.dtype for operand in operands[op == "select" :] if isinstance(operand, Expr)]
    dtype = given[0] if given else INDEX
    args = tuple(as_expr(operand, dtype) for operand in operands)
    if dtype == BOOL:
        op = {"+": "|", "max": "|", "*": "&", "min": "&", "^": "!="}.get(op, op)
    if (simpler := _simplified(op, dtype, *args)) is not None:
        return simpler
    result = BOOL if op in COMPARISONS else SAME_BITS[dtype] if op == "bits" else dtype
    return _finish(op, args, result, limits(result) if dtype.kind == "f" else exact_bounds(op, args))


def _finish(op: str, args: tuple[Expr, ...], dtype: np.dtype, bounds: Bounds) -> Expr:
    """The expression, or its number if its operands or its bounds leave only one."""
    if dtype.kind == "f" or not _within(
        limits(dtype), bounds
    ):  # an integer that may wrap around can be anything
        bounds = limits(dtype)
    expr = Expr(op, args, dtype, None, bounds)
    if all(arg.op == "number" for arg in args):
        return number(expr.evaluate(), dtype)
    return number(bounds[0], dtype) if bounds[0] == bounds[1] else expr


def _within(outer: Bounds, inner: Bounds) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]


def _simplified(op: str, dtype: np.dtype, *args: Expr) -> Expr | None:
    """A shorter expression with the same value, or None. For floats 0·x and x − x stay, since x may be NaN."""
    if op == "select":
        condition, chosen, other = args
        if condition.op == "number":
            return chosen if condition.value else other
        if dtype == BOOL:
            return (condition & chosen) | (~condition & other)
        return chosen if chosen == other else None
    if len(args) == 1:
        return args[0].args[0] if op == args[0].op and op in ("neg", "not") else None
    a, b = args
    neutral = {"+": 0, "|": 0, "*": 1, "&": 1 if dtype == BOOL else -1, "max": -math.inf, "min": math.inf}
    if op in neutral and (a.is_number(neutral[op]) or b.is_number(neutral[op])):
        return b if a.is_number(neutral[op]) else a
    if op == "*" and dtype.kind == "f" and a.is_number(-1):
        return -b
    if op == "+" and dtype.kind == "f" and "neg" in (a.op, b.op):
        return a - b.args[0] if b.op == "neg" else b - a.args[0]
    if (op == "-" and b.is_number(0)) or (op == "/" and b.is_number(1)):
        return a
    if dtype.kind != "f" and op in COMPARISONS and a == b:
        return number(op in ("<=", "=="), BOOL)
    if dtype.kind != "f" and op in ("max", "min"):
        for low, high in ((a, b), (b, a)):
            if low.bounds[1] <= high.bounds[0]:
                return high if op == "max" else low
    return None


def exact_bounds(op: str, args: Sequence[Expr]) -> Bounds:
    """The range of an operation on integers, if nothing overflowed."""
    # The operands lie in [a, A] and [b, B]. A truth value's bounds are (whether it must hold, whether it can).
    (a, A), (b, B) = args[-2 if len(args) > 1 else 0].bounds, args[-1].bounds
    equal = (int(a == A == b == B), int(a <= B and b <= A))
    if op in ("&", "|", "not") and args[0].dtype == BOOL:
        return {"&": (min(a, b), min(A, B)), "|": (max(a, b), max(A, B)), "not": (1 - A, 1 - a)}[op]
    if op in ("/", "%") and a >= 0 and b > 0:
        return (a // B, A // b) if op == "/" else (0, min(A, B - 1))
    products = a * b, a * B, A * b, A * B
    return {
        "+": (a + b, A + B),
        "-": (a - B, A - b),
        "*": (min(products), max(products)),
        "neg": (-A, -a),
        "max": (max(a, b), max(A, B)),
        "min": (min(a, b), min(A, B)),
        "select": (min(a, b), max(A, B)),
        "<": (int(b > A), int(a < B)),
        "<=": (int(b >= A), int(a <= B)),
        "==": equal,
        "!=": (1 - equal[1], 1 - equal[0]),
    }.get(op, (-math.inf, math.inf))


def terms(index: Expr) -> dict[Expr | None, int]:
    """An index as a sum of parts with their factors. The constant has the key None."""
    if index.op == "number":
        return {None: index.value} if index.value else {}
    if index.op in ("+", "-"):
        total, sign = terms(index.args[0]), 1 if index.op == "+" else -1
        for part, factor in terms(index.args[1]).items():
            total[part] = total.get(part, 0) + sign * factor
        return {part: factor for part, factor in total.items() if factor}
    if index.op == "*" and index.args[0].op == "number":
        return {part: index.args[0].value * factor for part, factor in terms(index.args[1]).items()}
    return {index: 1}


def offset(shape: Shape, index: Sequence[Expr]) -> Expr:
    """The position in row-major order, in one standard form, so that equal positions compare equal."""
    total = result = number(0, INDEX)
    for axis, part in enumerate(index):
        total = total + (math.prod(shape[axis + 1 :]) if len(index) == len(shape) else 1) * part
    # The largest strides come first and the subtractions last, as one would write it.
    for atom, factor in sorted(
        terms(total).items(), key=lambda term: (term[1] < 0, term[0] is None, -term[1])
    ):
        share = abs(factor) * (number(1, INDEX) if atom is None else atom)
        result = result + share if factor > 0 else result - share
    return result
