"""A matrix as blocks of rows, so that its memory and its products grow with the nonzeros."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.compiler.loops import entry, gathered

# An entry that is looked up by its column takes about so many times as long as one of a dense row.
LOOKUP = 8


class Dense(NamedTuple):
    values: Array

    def times(self, x: Array) -> Array:
        return matvec(self.values, x)

    def row(self, index: Array, n: int) -> Array:
        return entry(self.values, index)


class Narrow(NamedTuple):
    """Each row's nonzeros, padded with zeros to one width, and their columns."""

    values: Array
    columns: np.ndarray

    def times(self, x: Array) -> Array:
        return (self.values * gathered(x, self.columns)).sum(-1)

    def row(self, index: Array, n: int) -> Array:
        places = entry(self.columns, index)[:, None] == np.arange(n)
        return (places * entry(self.values, index)[:, None]).sum(0)


class Diagonal(NamedTuple):
    values: Array

    def times(self, x: Array) -> Array:
        return self.values * x

    def row(self, index: Array, n: int) -> Array:
        return (np.arange(n) == index) * self.values


Block = Dense | Narrow | Diagonal


class Matrix(NamedTuple):
    """The blocks, one below the other, with n columns."""

    blocks: tuple[Block, ...]
    n: int

    @classmethod
    def of(cls, rows: sparse.csr_array) -> tuple["Matrix", np.ndarray]:
        """The rows as a dense and a narrow block, and the order in which they then stand."""
        (m, n), counts = rows.shape, np.diff(rows.indptr)
        widths = np.unique(np.r_[0, counts])
        fitting = np.searchsorted(np.sort(counts), widths, "right")
        work = LOOKUP * widths * fitting + n * (m - fitting)
        # A second block must pay for itself.
        width = widths[work.argmin()] if work.min() < 0.75 * m * n else -1
        wide, narrow = np.flatnonzero(counts > width), np.flatnonzero(counts <= width)
        short, filled = rows[narrow], np.arange(max(width, 1)) < counts[narrow, None]
        values, columns = np.zeros(filled.shape), np.zeros(filled.shape, np.int32)
        values[filled], columns[filled] = short.data, short.indices
        matrix = cls((), n).above(Dense(rows[wide].toarray().astype(float)), Narrow(values, columns))
        return matrix, np.r_[wide, narrow]

    @property
    def height(self) -> int:
        return sum(len(block.values) for block in self.blocks)

    def above(self, *blocks: Block) -> "Matrix":
        return Matrix((*self.blocks, *(block for block in blocks if len(block.values))), self.n)

    def mapped(self, function: Callable[[Array], Array]) -> "Matrix":
        """With a function that keeps zero, such as `abs`, applied to each entry."""
        return Matrix(tuple(block._replace(values=function(block.values)) for block in self.blocks), self.n)

    def times(self, x: Array) -> Array:
        parts = [block.times(x) for block in self.blocks] or [np.zeros(0)]
        return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts, -1)

    def norms(self, scale: Array) -> Array:
        """Each row's length, with each entry of x measured in its `scale`."""
        squares = self.mapped(lambda values: values**2).times(scale**2)
        return namespace(squares).sqrt(squares)

    def row(self, index: Array) -> Array:
        xp, start, row = namespace(index), 0, None
        for block in self.blocks:
            if xp is np and index < start + len(block.values):
                return block.row(index - start, self.n)
            if xp is not np:  # which takes the nearest row for an index outside the block
                found = block.row(index - start, self.n)
                row = found if row is None else xp.where(index >= start, found, row)
            start += len(block.values)
        return row
