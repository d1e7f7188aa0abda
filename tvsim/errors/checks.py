"""Checks on the numbers that a user gives. Each returns them in the form that the code works with."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from tvsim.errors import InputError, suggest

LARGEST = 1e100  # past it, squares of products overflow
_ROUNDING = 1e-9  # in a correlation


def as_floats(value: Any, name: str, *, infinite: bool = False) -> np.ndarray:
    """A private float copy of a user's numbers."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be a rectangular table, but its rows differ in length.") from None
    try:
        if value is None or given.dtype.kind in "USc":
            raise TypeError
        array = np.array(given, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must hold real numbers: got {value!r:.60}.") from None
    if np.isnan(array).any() or (not infinite and np.isinf(array).any()):
        demand = "a number, not NaN" if infinite else "finite. Look for NaN or infinity"
        raise InputError(f"{name} must be {demand}.")
    return array


def as_moderate(value: Any, name: str) -> np.ndarray:
    """Floats that can be multiplied and squared."""
    array = as_floats(value, name)
    if (abs(array) > LARGEST).any():
        raise InputError(f"{name} must be below {LARGEST:g}. Choose larger units.")
    return array


def as_within(value: Any, name: str, upper: float = math.inf, remedy: str = "") -> np.ndarray:
    """Floats in [0, upper]."""
    array = as_moderate(value, name)
    if (outside := array[(array < 0) | (array > upper)]).size:
        allowed = "be negative" if upper == math.inf else f"lie outside [0, {upper:g}]"
        raise InputError(f"{name} = {outside[0]:g} must not {allowed}. {remedy}".rstrip())
    return array


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    array = as_floats(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, but it has shape {array.shape}.")
    if positive and array.item() <= 0:
        raise InputError(f"{name} = {array.item():g} must be positive.")
    return array.item()


def as_nonnegative(value: Any, name: str, upper: float = math.inf, remedy: str = "") -> float:
    return as_number(as_within(value, name, upper, remedy), name)


def as_positive(value: Any, name: str) -> float:
    return as_number(as_moderate(value, name), name, positive=True)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {value!r:.40} is not known. {suggest(str(value), choices)}")
    return value


def as_count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} = {value!r:.30} must be a whole number from {least} to {most:,}.")
    return int(value)


def as_covariance(
    value: Any, name: str, size: int, *, varying: bool = False, weight: bool = False
) -> np.ndarray:
    """A matrix from one variance for all entries, one for each, or the matrix. If `varying`, also one a sample.

    A `weight` obeys the same rules, and differs only in the messages.
    """
    matrix, (whole, part) = as_floats(value, name), ("weight",) * 2 if weight else ("covariance", "variance")
    if matrix.size == 1 or matrix.shape == (size,):
        matrix = matrix.ravel() * np.eye(size)
    elif matrix.shape[1:] == (1, 1):
        matrix = matrix * np.eye(size)
    if matrix.shape[-2:] != (size, size) or matrix.ndim > 2 + varying or not matrix.size:
        raise InputError(
            f"{name} has shape {matrix.shape}. Give a {part}, {size} of them, or a {size} by {size} matrix"
            + (", or one such matrix a sample." if varying else ".")
        )
    # Each entry is judged by the deviations of its row and its column, so that their units do not decide.
    deviations = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    deviations = np.where(deviations > 0, deviations, deviations.max(-1, keepdims=True) + 1e-150)
    correlations = matrix / deviations[..., None] / deviations[..., None, :]
    if (abs(correlations - correlations.mT) > _ROUNDING).any():
        raise InputError(f"{name} must be symmetric, since it is a {whole}.")
    if (np.linalg.eigvalsh(correlations)[..., 0] < -_ROUNDING * size).any():
        raise InputError(
            f"{name} has a negative eigenvalue. There can be no negative {part} in any direction."
        )
    return (matrix + matrix.mT) / 2
