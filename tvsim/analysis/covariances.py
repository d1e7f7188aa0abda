"""The noise that a user describes to an analysis."""

from typing import Any

import numpy as np

from tvsim.arrays import as_floats
from tvsim.errors import InputError


def as_covariance(value: Any, name: str, size: int) -> np.ndarray:
    """A matrix from one variance for all entries, one for each, or the matrix itself."""
    given = as_floats(value, name)
    if given.shape not in ((), (size,), (size, size)):
        raise InputError(
            f"{name} has shape {given.shape}. Give a variance, {size} of them, or {size} by {size}."
        )
    matrix = given if given.ndim == 2 else given * np.eye(size)
    rounding = 1e-9 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding or np.linalg.eigvalsh(matrix)[0] < -rounding:
        raise InputError(f"{name} must be symmetric, with no negative variance in any direction.")
    return matrix
