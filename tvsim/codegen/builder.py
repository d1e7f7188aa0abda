"""Tensors as formulas of their index, and the builder that writes statements to compute them."""

import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsim.codegen.scalars import (
    INDEX,
    Array,
    Expr,
    Shape,
    apply,
    as_expr,
    axes_of,
    cast,
    limits,
    number,
    select,
)
from tvsim.codegen.statements import Assign, Branch, Declare, For, Leave, Statement

Index = tuple[Expr, ...]
Formula = Callable[[Index], Expr]

# A constant with more entries is searched for a pattern, such as the identity's, that makes its table needless.
SMALL_TABLE = 64
# Arithmetic on counters alone, or a large matrix's mask, is repeated wherever it is used,
# up to this many operations and operands.
CHEAP = 8


@dataclass(frozen=True)
class Tensor:
    """An array's entry as an expression in its axes. A slice, a transpose or a broadcast thus costs nothing."""

    shape: Shape
    entry: Expr

    @classmethod
    def of(cls, array: Array) -> "Tensor":
        return view(array.shape, array.__getitem__)

    @property
    def dtype(self) -> np.dtype:
        return self.entry.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Sequence[Any]) -> Expr:
        """The entry. As in broadcasting, the index of an axis of length 1 is ignored."""
        return self.entry.at([as_expr(part, INDEX) for part in index])

    def values(self) -> np.ndarray:
        """The entries, which must be known."""
        return np.broadcast_to(self.entry.evaluate(np.indices(self.shape, INDEX, sparse=True)), self.shape)


def view(shape: Sequence[int], formula: Formula) -> Tensor:
    return Tensor(tuple(shape), formula(axes_of(tuple(shape))))


class Builder:
    """Collects statements. It computes what is constant at once, and any other formula only once."""

    def __init__(self) -> None:
        self.body: list[Statement] = []
        self.origin = ""
        self.definitions: dict[Array, Expr] = {}
        #: The tensors that lie one after another in each array that was joined from them.
        self.pieces: dict[Array, list[Tensor]] = {}
        self._computed: ChainMap[Hashable, Array] = ChainMap()
        self._tables: dict[Hashable, Array] = {}
        self._counters = itertools.count()

    def constant(self, values: Any) -> Tensor:
        """Known values in their smallest form: a number, a count, a diagonal, or else a table."""
        values = np.asarray(values)
        shape = values.shape
        if not values.size:
            return Tensor(shape, number(0, values.dtype))
        for axis in range(values.ndim):  # an axis along which nothing changes is left to broadcasting
            if np.array_equal(np.broadcast_to(first := values.take([0], axis), values.shape), values, True):
                values = first
        index = axes_of(values.shape)
        if values.size == 1:
            return Tensor(shape, number(values.item(), values.dtype))
        if values.dtype.kind == "i" or values.size > SMALL_TABLE:  # noqa: SIM102
            if np.array_equal(values.ravel(), np.arange(values.size)) and values.size in values.shape:
                return Tensor(shape, cast(index[values.shape.index(values.size)], values.dtype))
        if values.size > SMALL_TABLE and (square := values.squeeze()).shape == (len(square),) * 2:  # noqa: SIM102
            if (square[~np.eye(len(square), dtype=bool)] == square[0, 1]).all():
                row, column = (part for part in index if part.op == "axis")
                diagonal = self.constant(square.diagonal())[[column]]
                return Tensor(shape, select(apply("==", row, column), diagonal, square[0, 1]))
        bounds = None if values.dtype.kind == "f" else (int(values.min()), int(values.max()))
        table = Array(values.shape, values.dtype, bounds, table=np.ascontiguousarray(values))
        return Tensor(
            shape, self._tables.setdefault((values.shape, values.dtype, values.tobytes()), table)[index]
        )

    def define(self, shape: Sequence[int], formula: Formula) -> Tensor:
        """The tensor with this formula, kept in memory unless it later proves to have only one reader."""
        tensor = view(shape, formula)
        entry = tensor.entry
        # A value that is the same along an axis is computed once, and broadcast.
        stored = tuple(extent if axis in entry.axes else 1 for axis, extent in enumerate(shape))
        is_table = entry.axes and (len(entry.axes) == 1 or math.prod(stored) <= SMALL_TABLE)
        if entry.size <= CHEAP and not entry.loads and not is_table:
            return tensor
        if entry.is_known:
            return Tensor(tensor.shape, self.constant(Tensor(stored, entry).values()).entry)
        return Tensor(tensor.shape, self.stored(Tensor(stored, entry))[axes_of(stored)])

    def stored(self, tensor: Tensor) -> Array:
        """An array with the tensor's entries in row-major order, which must not be changed."""
        if tensor.entry.op == "load" and Tensor.of(tensor.entry.value) == tensor:
            return tensor.entry.value
        if tensor not in self._computed:
            array = self._computed[tensor] = Array(tensor.shape, tensor.dtype, tensor.entry.bounds)
            self.definitions[array] = tensor.entry
            self.add(Assign(array, tensor.shape, axes_of(tensor.shape), tensor.entry, defines=True))
        return self._computed[tensor]

    def reduce(self, op: str, shape: Shape, over: Shape, formula: Callable[[Index, Index], Expr]) -> Tensor:
        """For each index of `shape`, join the formula's values at all the indices of `over`."""
        terms = view(shape + over, lambda index: formula(index[: len(shape)], index[len(shape) :]))
        if not terms.size:
            return Tensor(shape, neutral(op, terms.dtype))
        if math.prod(over) == 1:
            return self.define(shape, lambda index: terms[index + axes_of(over)])
        if (key := (op, shape, terms)) not in self._computed:
            array = self._computed[key] = Array(shape, terms.dtype)
            self.add(Assign(array, terms.shape, axes_of(shape), terms.entry, combine=op))
            # Bounds on the finished result spare the clamping of an index that is made from it.
            if terms.dtype.kind == "i" and op in ("+", "max", "min"):
                low, high = (bound * (math.prod(over) if op == "+" else 1) for bound in terms.entry.bounds)
                fits = limits(terms.dtype)[0] <= low and high <= limits(terms.dtype)[1]
                array.bounds = (low, high) if fits else None
        return Tensor.of(self._computed[key])

    def variable(self, start: Tensor | Expr) -> Array:
        """A copy that may be changed."""
        start = start if isinstance(start, Tensor) else Tensor((), start)
        array = Array(start.shape, start.dtype)
        self.fill(array, start)
        return array

    def blank(self, shape: Shape, dtype: np.dtype) -> Array:
        """An array whose entries must all be assigned."""
        self.add(Declare(array := Array(shape, dtype)))
        return array

    def fill(self, array: Array, tensor: Tensor) -> None:
        self.assign(array, array.shape, axes_of(array.shape), tensor.entry)

    def fill_together(self, arrays: Sequence[Array], tensors: Sequence[Tensor]) -> None:
        """Fill arrays from tensors that may read them. The copies that this takes are mostly merged away later."""
        for array, copy in zip(arrays, [self.variable(tensor) for tensor in tensors], strict=True):
            self.fill(array, Tensor.of(copy))

    def assign(self, array: Array, shape: Shape, index: Sequence[Any], value: Any) -> None:
        """Set `array[index] = value` at each point of `shape`, whose axes both may use."""
        if math.prod(shape):
            place = tuple(as_expr(part, INDEX) for part in index)
            self.add(Assign(array, shape, place, as_expr(value, array.dtype)))

    def store(self, array: Array, index: Sequence[Any], value: Any) -> None:
        self.assign(array, (), index, value)

    def add(self, statement: Statement) -> None:
        statement.origin = self.origin
        self.body.append(statement)

    def leave(self, condition: Expr, status: str = "") -> None:
        if not condition.is_number(0):
            self.add(Leave(condition, status))

    def counter(self, low: float, high: float) -> Expr:
        return Expr("counter", (), INDEX, next(self._counters), (low, max(low, high)))

    @contextmanager
    def inside(self, body: list[Statement]) -> Iterator[None]:
        """Write into another list of statements. What is computed there is not known afterwards."""
        outer = self.body, self._computed
        self.body, self._computed = body, self._computed.new_child()
        yield
        self.body, self._computed = outer

    @contextmanager
    def loop(self, start: Any, stop: Any) -> Iterator[Expr]:
        start, stop = as_expr(start, INDEX), as_expr(stop, INDEX)
        loop = For(self.counter(start.bounds[0], stop.bounds[1] - 1), start, stop, [])
        if start.bounds[0] < stop.bounds[1]:
            self.add(loop)
        with self.inside(loop.body):
            yield loop.counter

    @contextmanager
    def loops(self, shape: Shape) -> Iterator[Index]:
        with ExitStack() as nest:
            yield tuple(number(0, INDEX) if n == 1 else nest.enter_context(self.loop(0, n)) for n in shape)

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        # If the condition is known, the statements go straight into the body, or nowhere.
        branch = Branch(condition, self.body if condition.is_number(1) else [], [])
        if condition.op != "number":
            self.add(branch)
        with self.inside(branch.then):
            yield


def neutral(op: str, dtype: np.dtype) -> Expr:
    """The value that an operation starts from."""
    if op == "&":
        return ~number(0, dtype)
    return number({"*": 1, "max": limits(dtype)[0], "min": limits(dtype)[1]}.get(op, 0), dtype)
