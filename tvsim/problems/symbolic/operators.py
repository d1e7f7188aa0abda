"""The operations that mix a vector's entries. All act on the last axis; a scalar has length 1."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.compiler.parametric import Parametric
from tvsim.errors.memory import require_memory


class Operator(Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """The lengths of the result and of the argument."""

    def __call__(self, vector: Array) -> Array: ...

    def transposed(self) -> "Operator": ...


@dataclass(frozen=True)
class Spread:
    """A scalar repeated, or a vector as it is."""

    shape: tuple[int, int]

    def __call__(self, vector: Array) -> Array:
        return namespace(vector).broadcast_to(vector, (*vector.shape[:-1], self.shape[0]))

    def transposed(self) -> Operator:
        return self if self.shape[0] == self.shape[1] else Sum(self.shape[::-1])


@dataclass(frozen=True)
class Sum:
    shape: tuple[int, int]

    def __call__(self, vector: Array) -> Array:
        if isinstance(vector, np.ndarray):  # NumPy's own sum is slow along a short axis
            return vector @ np.ones((self.shape[1], 1))
        return vector.sum(-1, keepdims=True)

    def transposed(self) -> Operator:
        return Spread(self.shape[::-1])


@dataclass(frozen=True)
class LogSumExp(Sum):
    """The one operator that is not linear. Its slope is that of a sum, weighted by the softmax."""

    def __call__(self, vector: Array) -> Array:
        xp, peak = namespace(vector), vector.max(-1, keepdims=True)
        return peak + xp.log(xp.exp(vector - peak).sum(-1, keepdims=True))


@dataclass(frozen=True)
class Slice:
    shape: tuple[int, int]
    start: int

    def __call__(self, vector: Array) -> Array:
        return vector[..., self.start : self.start + self.shape[0]]

    def transposed(self) -> Operator:
        return Pad(self.shape[::-1], self.start)


@dataclass(frozen=True)
class Pad:
    shape: tuple[int, int]
    start: int

    def __call__(self, vector: Array) -> Array:
        margins = (self.start, self.shape[0] - self.shape[1] - self.start)
        return namespace(vector).pad(vector, [(0, 0)] * (vector.ndim - 1) + [margins])

    def transposed(self) -> Operator:
        return Slice(self.shape[::-1], self.start)


@dataclass(frozen=True)
class Stretch:
    """A table of the shape `source`, which lies row by row, repeated along its axes of length 1."""

    source: tuple[int, ...]
    target: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.target), math.prod(self.source)

    def __call__(self, vector: Array) -> Array:
        leading = vector.shape[:-1]
        table = namespace(vector).broadcast_to(vector.reshape(leading + self.source), leading + self.target)
        return table.reshape(*leading, self.shape[0])

    def transposed(self) -> Operator:
        return Fold(self.target, self.source)


@dataclass(frozen=True)
class Fold(Stretch):
    """A table summed along the axes on which `target` has length 1."""

    def __call__(self, vector: Array) -> Array:
        axes = tuple(axis for axis in range(-len(self.target), 0) if self.target[axis] == 1)
        table = vector.reshape(vector.shape[:-1] + self.source).sum(axes)
        return table.reshape(*vector.shape[:-1], self.shape[0])

    def transposed(self) -> Operator:
        return Stretch(self.target, self.source)


@dataclass(frozen=True)
class Transpose:
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows * self.columns, self.rows * self.columns

    def __call__(self, vector: Array) -> Array:
        return vector.reshape(*vector.shape[:-1], self.rows, self.columns).mT.reshape(vector.shape)

    def transposed(self) -> Operator:
        return Transpose(self.columns, self.rows)


@dataclass(frozen=True, eq=False)
class Matrix(Parametric):
    entries: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def __call__(self, vector: Array) -> Array:
        return matvec(self.entries, vector)

    def transposed(self) -> Operator:
        return type(self)(self.entries.T)


class Sparse(Matrix):
    """A constraint's matrix, while its coefficients are read in NumPy. A formula that needs it takes a `Matrix`."""

    def __call__(self, vector: Array) -> Array:
        return (self.entries @ vector.reshape(-1, self.shape[1]).T).T.reshape(*vector.shape[:-1], -1)


def as_dense(value: Any) -> Any:
    """A sparse matrix as an array, and anything else as it is."""
    if not sparse.issparse(value):
        return value
    require_memory(
        8 * math.prod(value.shape), "a sparse matrix in full", "It stays sparse in a constraint's A @ x."
    )
    return value.toarray()
