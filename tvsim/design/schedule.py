"""Gains that depend on θ."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.design.matrices import Array, as_matrices
from tvsim.errors import InputError
from tvsim.errors.checks import as_moderate, as_within

MOST_CELLS = 1024


class Schedule(NamedTuple):
    """K(θ) = (Y0[c] + θ·Y1[c])⁻¹ (W0[c] + θ·W1[c]) in cell c = min(⌊θ·cells⌋, cells − 1).

    Build one with `table`, `affine` or `rational`, and call it with θ.

    Attributes
    ----------
    Y0, Y1, W0, W1 : ndarray
        Each has shape (cells, n, n). With n = 1 the gain is that number times I.

    Examples
    --------
    >>> Schedule.affine(0.25, 0.5)(0.5)
    array([[0.5]])
    """

    Y0: Array
    Y1: Array
    W0: Array
    W1: Array

    @classmethod
    def table(cls, gains: Any) -> "Schedule":
        """One constant gain for each of equal cells of [0, 1]: a list of numbers, or of matrices."""
        W0 = as_moderate(gains, "gains")
        if W0.ndim == 1:
            W0 = W0[:, None, None]
        _check_shape("gains", W0)
        identity = np.broadcast_to(np.eye(W0.shape[1]), W0.shape)
        return as_schedule((identity, np.zeros_like(W0), W0, np.zeros_like(W0)))

    @classmethod
    def affine(cls, K0: Any, K1: Any) -> "Schedule":
        """K(θ) = K0 + θ·K1."""
        (W0, W1), _ = as_matrices(K0=K0, K1=K1)
        return cls.rational(1, 0, W0, W1)

    @classmethod
    def rational(cls, Y0: Any, Y1: Any, W0: Any, W1: Any) -> "Schedule":
        """K(θ) = (Y0 + θ·Y1)⁻¹ (W0 + θ·W1)."""
        matrices, _ = as_matrices(Y0=Y0, Y1=Y1, W0=W0, W1=W1)
        return as_schedule([matrix[None] for matrix in matrices])

    @property
    def schedule(self) -> "Schedule":
        """Itself, so that a bare schedule goes wherever a scheduled design does."""
        return self

    @property
    def scheduled(self) -> bool:
        """True, as for a scheduled design."""
        return True

    @property
    def cells(self) -> int:
        """The number of equal cells that divide [0, 1]."""
        return len(self.Y0)

    def cell(self, theta: Any) -> Any:
        """The index of the cell that holds each θ."""
        return np.minimum((as_within(theta, "theta", 1) * self.cells).astype(int), self.cells - 1)

    def __call__(self, theta: Any) -> Array:
        """The gain at each θ, with shape θ.shape + (n, n)."""
        return gain_in_cell(self, self.cell(theta), theta)


def gain_in_cell(schedule: Schedule, cell: Any, theta: Any) -> Array:
    """A cell's formula at θ, which may be the upper end that the cell itself leaves out."""
    Y0, Y1, W0, W1 = (part[cell] for part in schedule)
    theta = np.asarray(theta, dtype=float)[..., None, None]
    try:
        return np.linalg.solve(Y0 + theta * Y1, W0 + theta * W1)
    except np.linalg.LinAlgError:
        raise InputError("Y0 + θ·Y1 is singular in [0, 1], so K(θ) has a pole. Change Y0 or Y1.") from None


def as_schedule(parts: Any) -> Schedule:
    """A checked, read-only copy of four arrays."""
    arrays = [as_moderate(part, name) for name, part in zip(Schedule._fields, parts, strict=True)]
    for name, array in zip(Schedule._fields, arrays, strict=True):
        _check_shape(name, array)
        if array.shape != arrays[0].shape:
            raise InputError(
                f"{name} has shape {array.shape}, but Y0 has {arrays[0].shape}. Make them equal."
            )
        array.setflags(write=False)
    return Schedule(*arrays)


def _check_shape(name: str, array: Array) -> None:
    if array.ndim != 3 or array.shape[1] != array.shape[2] or array.size == 0 or len(array) > MOST_CELLS:
        raise InputError(f"{name} has shape {array.shape}. Give (cells, n, n), with 1 to {MOST_CELLS} cells.")
