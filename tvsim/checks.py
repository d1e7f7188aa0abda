"""Checks on the numbers that a user gives. Each returns them in the form that the code works with."""

from typing import Any

import numpy as np

from tvsim.errors import InputError


def as_floats(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """A private float copy of a user's numbers."""
    try:
        if value is None or np.asarray(value).dtype.kind in "USc":
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a real number, or a rectangular table of them: got {value!r:.60}."
        ) from None
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        raise InputError(f"{name} must hold finite numbers only.")
    return array


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    array = as_floats(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but it has shape {array.shape}.")
    if positive and array.item() <= 0:
        raise InputError(f"{name} = {array.item():g} must be positive.")
    return array.item()


def as_count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} = {value!r:.30} must be a whole number from {least} to {most:,}.")
    return int(value)


def as_covariance(value: Any, name: str, size: int, *, varying: bool = False) -> np.ndarray:
    """A matrix from one variance for all entries, one for each, or the matrix. If `varying`, also one a sample."""
    matrix = as_floats(value, name)
    if matrix.size == 1 or matrix.shape == (size,):
        matrix = matrix.ravel() * np.eye(size)
    elif matrix.shape[1:] == (1, 1):
        matrix = matrix * np.eye(size)
    if matrix.shape[-2:] != (size, size) or matrix.ndim > 2 + varying or not matrix.size:
        raise InputError(
            f"{name} has shape {matrix.shape}. Give a variance, {size} of them, or a {size} by {size} matrix"
            + (", or one such matrix a sample." if varying else ".")
        )
    rounding = 1e-9 * abs(matrix).max((-1, -2))
    if (abs(matrix - matrix.mT).max((-1, -2)) > rounding).any():
        raise InputError(f"{name} must be symmetric, since it is a covariance.")
    if (np.linalg.eigvalsh(matrix)[..., 0] < -rounding).any():
        raise InputError(
            f"{name} has a negative eigenvalue. A covariance has no negative variance in any direction."
        )
    return (matrix + matrix.mT) / 2
