"""Roots and inverses that are as exact for an entry in small units as for one in large units."""

import numpy as np

#: A direction with less than this share of the entries' own variances is rounding.
_LEAST_VARIANCE = 1e-14


def root_and_whitener(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a stack of second moments, F with FFᵀ = moments and few columns, and the matrix that takes Fz back to z."""
    sizes = np.sqrt(np.maximum(moments.diagonal(0, -2, -1), 0))[..., None]
    inverse = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    variances, axes = np.linalg.eigh(inverse * moments * inverse.mT)
    matters = variances > _LEAST_VARIANCE * variances[..., -1:]
    deviations = np.sqrt(np.where(matters, variances, 1))[..., None, :]
    axes, kept = axes * matters[..., None, :], matters.reshape(-1, matters.shape[-1]).any(0)
    return (sizes * axes * deviations)[..., kept], (inverse * axes / deviations)[..., kept].mT


def generalized_inverse(matrices: np.ndarray) -> np.ndarray:
    """The pseudo-inverse after each row and each column is brought to a length of one."""
    rows, columns = np.ones_like(matrices[..., :1]), np.ones_like(matrices[..., :1, :])
    for _ in range(4):
        columns = columns / _lengths(rows * matrices * columns, -2)
        rows = rows / _lengths(rows * matrices * columns, -1)
    return columns.mT * np.linalg.pinv(rows * matrices * columns, 1e-13) * rows.mT


def _lengths(matrices: np.ndarray, axis: int) -> np.ndarray:
    lengths = np.linalg.norm(matrices, axis=axis, keepdims=True)
    return lengths + (lengths == 0)
