"""The square matrices that a design takes, however a user gives them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvsim.errors import InputError
from tvsim.errors.checks import as_moderate

Array = NDArray[np.float64]

LARGEST_SIZE = 2000


def as_matrices(size: int | None = None, /, **given: Any) -> tuple[list[Array], bool]:
    """Square matrices of one size, and whether all were scalars. A vector stands for a diagonal."""
    arrays = {name: as_moderate(value, name) for name, value in given.items()}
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
