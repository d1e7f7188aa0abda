"""Arithmetic on the values in a model's text: numbers, or vectors and matrices that depend on x or the data."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.operators import Fold, LogSumExp, Pad, Slice, Stretch, Sum, Transpose

MOST_ENTRIES = 4_000_000


class Vector(NamedTuple):
    """A value that depends on x or y. A scalar has size 1, and a matrix with so many `rows` lies row by row."""

    expression: sympy.Expr
    size: int
    rows: int = 0

    @classmethod
    def shaped(cls, expression: sympy.Expr, shape: tuple[int, ...]) -> "Vector":
        if len(shape) > 2:
            raise ValueError("a value may have two axes at most")
        return cls(expression, math.prod(shape), shape[0] if len(shape) == 2 else 0)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.rows, self.size // self.rows) if self.rows else (self.size,)


Value = Vector | np.ndarray


class Arithmetic:
    """NumPy's operations, on a graph. Numbers alone give numbers. A misfit raises ValueError."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def vector(self, value: Value) -> Vector:
        if isinstance(value, Vector):
            return value
        return Vector.shaped(self.graph.constant(value.ravel()), value.shape)

    def elementwise(self, function: Callable[..., Any], *values: Value) -> Value:
        if not any(isinstance(value, Vector) for value in values):
            return function(*values)
        try:
            shape = np.broadcast_shapes(*(value.shape for value in values))
        except ValueError:
            sizes = sorted({value.shape for value in values if value.size > 1})
            first, second = (each[0] if len(each) == 1 else each for each in (sizes[0], sizes[-1]))
            raise ValueError(f"its vectors have different sizes, {first} and {second}") from None
        operands = (self._stretched(value, value.shape, shape) for value in values)
        return Vector.shaped(function(*operands), shape)

    def product(self, left: Value, right: Value) -> Value:
        if not isinstance(left, Vector) and not isinstance(right, Vector):
            return left @ right
        outer, (columns,) = left.shape[:-1], left.shape[-1:] or (1,)
        (rows,), beyond = right.shape[:1] or (1,), right.shape[1:]
        if columns != rows:
            raise ValueError(f"@ joins sizes {columns} and {rows}, which must be equal")
        if not isinstance(right, Vector) and not outer:
            return self.product(right.T, left)
        if not isinstance(left, Vector) and not beyond:
            matrix = np.atleast_2d(left)
            return Vector(self.graph.multiply(matrix, self.vector(right).expression), len(matrix))
        m, p = math.prod(outer), math.prod(beyond)
        table = m, rows, p
        terms = self._stretched(left, (m, rows, 1), table) * self._stretched(right, (1, rows, p), table)
        total = Sum((1, rows)) if m == p == 1 else Fold(table, (m, 1, p))
        return Vector.shaped(self.graph.apply(total, terms), outer + beyond)

    def transposed(self, value: Value) -> Value:
        if not isinstance(value, Vector):
            return value.T
        if 1 in value.shape or not value.rows:
            return Vector.shaped(value.expression, value.shape[::-1])
        return Vector.shaped(self.graph.apply(Transpose(*value.shape), value.expression), value.shape[::-1])

    def reshaped(self, value: Value, shape: tuple[int, ...]) -> Value:
        if not isinstance(value, Vector):
            return value.reshape(shape)
        return Vector.shaped(value.expression, np.empty(value.size, bool).reshape(shape).shape)

    def subscript(self, value: Value, index: Any) -> Value:
        if not isinstance(value, Vector):
            return value[index]
        chosen = np.arange(value.size).reshape(value.shape)[index]
        slices = zip(index if isinstance(index, tuple) else (index,), value.shape, strict=False)
        if not chosen.size or any(isinstance(s, slice) and abs(s.stop or 0) > size for s, size in slices):
            raise ValueError(f"the slice is empty or reaches past the vector's {value.size} entries")
        entries = chosen.ravel()
        if (np.diff(entries) == 1).all():
            part = self.graph.apply(Slice((len(entries), value.size), int(entries[0])), value.expression)
        else:
            part = self.graph.multiply(1.0 * (entries[:, None] == np.arange(value.size)), value.expression)
        return Vector.shaped(part, chosen.shape)

    def stacked(self, values: Sequence[Value]) -> Value:
        """A vector from numbers, or a matrix from its rows."""
        if not any(isinstance(value, Vector) for value in values):
            return np.array(values)
        count, size = len(values), values[0].size
        if any(value.size != size or len(value.shape) > 1 for value in values):
            raise ValueError("a list holds numbers, or rows of one length")
        pads = (Pad((count * size, size), place * size) for place in range(count))
        parts = map(self.graph.apply, pads, (self.vector(value).expression for value in values))
        return Vector(sympy.Add(*parts), count * size, count if size > 1 else 0)

    def total(self, value: Value, axis: int | None = None) -> Value:
        if not isinstance(value, Vector):
            return value.sum(axis)
        kept = np.empty(value.shape, bool).any(axis, keepdims=True).shape
        fold = Sum((1, value.size)) if math.prod(kept) == 1 else Fold(value.shape, kept)
        return Vector(self.graph.apply(fold, value.expression), math.prod(kept))

    def logsumexp(self, value: Value) -> Value:
        total = LogSumExp((1, value.size))
        if isinstance(value, Vector):
            return Vector(self.graph.apply(total, value.expression), 1)
        return total(value.ravel())[0]

    def cumsum(self, value: Value, axis: int | None = None) -> Value:
        if not isinstance(value, Vector):
            return value.cumsum(axis)
        shape = (value.size,) if axis is None else value.shape
        axis = range(len(shape))[axis or 0]
        sums = np.eye(value.size).reshape(*shape, -1).cumsum(axis).reshape(value.size, -1)
        return Vector.shaped(self.graph.multiply(sums, value.expression), shape)

    def diff(self, value: Value, order: int = 1, axis: int = -1) -> Value:
        before = (slice(None),) * range(len(value.shape))[axis]
        for _ in range(order):
            later, earlier = (self.subscript(value, (*before, part)) for part in (slice(1, None), slice(-1)))
            value = self.elementwise(operator.sub, later, earlier)
        return value

    def _stretched(self, value: Value, shape: tuple[int, ...], target: tuple[int, ...]) -> sympy.Expr:
        """The value, taken to have this shape, repeated to fill the target."""
        if math.prod(target) > MOST_ENTRIES:
            raise ValueError(f"it would have more than the limit of {MOST_ENTRIES:,} entries")
        expression = self.vector(value).expression
        if value.size in (1, math.prod(target)):
            return expression
        return self.graph.apply(Stretch((1,) * (len(target) - len(shape)) + shape, target), expression)
