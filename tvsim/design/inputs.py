"""Checks on the numbers and matrices that a user hands to a design."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvsim.errors import InputError, suggest

Array = NDArray[np.float64]

LARGEST_ENTRY = 1e100  # squares of products must not overflow
LARGEST_SIZE = 2000


def as_array(name: str, value: Any) -> Array:
    """A finite, real copy of `value`."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangular array.") from None
    if given.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers, not {given.dtype.name} values.")
    if not (np.abs(given) <= np.float64(LARGEST_ENTRY)).all():
        raise InputError(f"{name} must be finite and below {LARGEST_ENTRY:g}. Look for NaN or infinity.")
    return np.array(given, dtype=float)


def as_within(name: str, value: Any, upper: float = math.inf, remedy: str = "") -> Array:
    """An array whose entries lie in [0, upper]."""
    array = as_array(name, value)
    outside = array[(array < 0) | (array > upper)]
    if outside.size:
        allowed = "be negative" if upper == math.inf else f"lie outside [0, {upper:g}]"
        raise InputError(f"{name} = {outside[0]:g} must not {allowed}. {remedy}".rstrip())
    return array


def as_nonnegative(name: str, value: Any, upper: float = math.inf, remedy: str = "") -> float:
    """One number in [0, upper]."""
    array = as_within(name, value, upper, remedy)
    if array.ndim:
        raise InputError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def as_positive(name: str, value: Any) -> float:
    """One number above zero."""
    if (number := as_nonnegative(name, value)) == 0:
        raise InputError(f"{name} must be above zero.")
    return number


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} = {value!r} is not known. {suggest(str(value), choices)}")
    return value


def as_matrices(size: int | None = None, /, **given: Any) -> tuple[list[Array], bool]:
    """Square matrices of one size, and whether all were scalars. A vector stands for a diagonal."""
    arrays = {name: as_array(name, value) for name, value in given.items()}
    sizes = {} if size is None else {"the gain": size}
    for name, array in arrays.items():
        if array.ndim > 2 or array.size == 0 or len(set(array.shape)) > 1:
            raise InputError(f"{name} has shape {array.shape}. Give a number, a diagonal or a square matrix.")
        if array.ndim:
            sizes[name] = len(array)
    if len(set(sizes.values())) > 1:
        listed = ", ".join(f"{name} is {n}×{n}" for name, n in sizes.items())
        raise InputError(f"The sizes differ: {listed}. Give matrices of one size, or scalars.")
    n = max(sizes.values(), default=1)
    if n > LARGEST_SIZE:
        raise InputError(
            f"n = {n} is past the limit of {LARGEST_SIZE} for a matrix gain. "
            "Give the norms of Q and R as scalars: that design holds for any n."
        )
    matrices = [a if a.ndim == 2 else np.diag(np.broadcast_to(a, n)) for a in arrays.values()]
    return matrices, not sizes
