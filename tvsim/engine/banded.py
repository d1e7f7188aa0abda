"""Products with matrices that have few diagonals, as delays, junctions and selections do."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import jax
import numpy as np

from tvsim.compiler.arrays import Array, matvec, namespace

# Past this share of its columns, shifting a vector once for each diagonal costs more than a dense product.
_SPARSE_SHARE = 0.25


@partial(jax.tree_util.register_dataclass, data_fields=["entries"], meta_fields=["offsets"])
@dataclass(frozen=True, eq=False)
class Banded:
    """A matrix as its nonzero diagonals, one a row of `entries`; or whole, where `offsets` is None."""

    entries: Array
    offsets: tuple[int, ...] | None

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        rows, columns = matrix.nonzero()
        return cls.from_triples(matrix.shape, rows, columns, matrix[rows, columns])

    @classmethod
    def from_triples(cls, shape: tuple[int, ...], rows: Array, columns: Array, gains: Array) -> Self:
        offsets, diagonal = np.unique(columns - rows, return_inverse=True)
        sparse = 0 < len(offsets) <= max(1, _SPARSE_SHARE * shape[1])
        entries = np.zeros((len(offsets), shape[0]) if sparse else shape)
        np.add.at(entries, (diagonal, rows) if sparse else (rows, columns), gains)
        return cls(entries, tuple(offsets.tolist()) if sparse else None)

    def times(self, vector: Array) -> Array:
        if self.offsets is None:
            return matvec(self.entries, vector)
        size = self.entries.shape[1]
        before, after = max(0, -self.offsets[0]), max(0, self.offsets[-1] + size - len(vector))
        if before or after:
            vector = namespace(vector).concatenate([np.zeros(before), vector, np.zeros(after)])
        terms = [self.entries[i] * vector[before + k : before + k + size] for i, k in enumerate(self.offsets)]
        return sum(terms[1:], terms[0])
