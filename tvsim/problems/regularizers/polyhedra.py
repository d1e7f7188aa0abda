"""Sets cut out by linear equalities and inequalities."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import sparse

from tvsim.compiler.arrays import SMALL, Array, matvec, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats, as_number
from tvsim.problems.regularizers.base import Constraint, Pieces, as_entries
from tvsim.problems.scaling import natural_scale


class Simplex(Constraint):
    """The set x ≥ 0 with Σ xᵢ = total.

    Parameters
    ----------
    total : float
        Above zero.

    Examples
    --------
    >>> Simplex().project(np.array([1.0, 0.5, -1.0]))
    array([0.75, 0.25, 0.  ])
    """

    kind = "simplex"

    def __init__(self, total: float = 1.0) -> None:
        self.total = as_number(total, "total", positive=True)

    def pieces(self, n: int) -> Pieces:
        return Pieces(box=(0.0, np.inf), matrix=np.ones(n), limits=([self.total], [self.total]))

    def project(self, x: Array) -> Array:
        xp = namespace(x)
        x = xp.asarray(x)
        x = x - x.max(-1, keepdims=True)  # changes nothing, but keeps the digits of a large x
        # The threshold is the largest (sum of the k largest entries − total) / k.
        if x.shape[-1] <= SMALL:  # comparing all pairs compiles into the loop, and a sort does not
            larger = 1.0 * (x[..., None, :] >= x[..., None])
            sums, counts = (larger * x[..., None, :]).sum(-1), larger.sum(-1)
        else:
            sums, counts = xp.sort(x)[..., ::-1].cumsum(-1), np.arange(1, x.shape[-1] + 1)
        return xp.maximum(x - ((sums - self.total) / counts).max(-1, keepdims=True), 0.0)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        support = 1.0 * (self.project(v) > 0)
        mean = (support * direction).sum(-1, keepdims=True) / support.sum(-1, keepdims=True)
        return support * (direction - mean)


class Halfspace(Constraint):
    """The set a·x ≤ b.

    Parameters
    ----------
    a : array_like
        One coefficient for each entry of x, not all zero.
    b : float

    Examples
    --------
    >>> Halfspace([1, 1], 2).project(np.array([3.0, 1.0]))
    array([2., 0.])
    """

    kind = "halfspace"

    def __init__(self, a: ArrayLike, b: float) -> None:
        self.a, self.b = np.atleast_1d(as_entries(a, "a")), as_number(b, "b")
        if not self.a.any():
            raise InputError("a must not be zero in the halfspace a·x ≤ b.")
        self._normal = self.a / (self.a @ self.a)

    def pieces(self, n: int) -> Pieces:
        return Pieces(matrix=self.a, limits=([-np.inf], [self.b]))

    def _along(self, x: Array) -> Array:
        return (x * self.a).sum(-1, keepdims=True)

    def project(self, x: Array) -> Array:
        return x - self._normal * namespace(x).maximum(self._along(x) - self.b, 0.0)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return direction - (self._along(v) > self.b) * self._normal * self._along(direction)


class LinearEqualities(Constraint):
    """The set A x = b. Rows may depend on one another, if they agree.

    Parameters
    ----------
    A : array_like
        A row for each equality, and a column for each entry of x.
    b : array_like

    Examples
    --------
    >>> LinearEqualities([[1, 1]], [4]).project(np.array([2.0, 0.0])).round(6)
    array([3., 1.])
    """

    kind = "linear_equalities"

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A, self.b = np.atleast_2d(as_floats(A, "A")), np.atleast_1d(as_entries(b, "b"))
        if self.A.ndim != 2 or len(self.A) != len(self.b):
            raise InputError(
                f"A has shape {self.A.shape}, but b has {len(self.b)} entries: one a row is needed."
            )
        # Which rows are independent, and whether the others agree, is judged in the units that they give to x.
        scaled = self.A * natural_scale(np.zeros(self.A.shape[1]), sparse.csr_array(self.A))[0]
        lengths = np.linalg.norm(scaled, axis=1).clip(1e-300)
        scaled, targets = scaled / lengths[:, None], self.b / lengths
        triangle, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)
        free = order[: (abs(triangle.diagonal()) > 1e-12).sum()]
        self._inverse = _right_inverse(self.A, free)
        point = np.linalg.lstsq(scaled[free], targets[free])[0]
        if (abs(scaled @ point - targets) > 1e-9 * abs(scaled) @ abs(point) + 1e-13 * abs(point).max()).any():
            raise InputError("no x satisfies A x = b: the equalities contradict one another.")

    def pieces(self, n: int) -> Pieces:
        return Pieces(matrix=self.A, limits=(self.b, self.b))

    def sizes(self) -> dict[str, int]:
        return {"A": self.A.shape[1]}

    def project(self, x: Array) -> Array:
        return x - matvec(self._inverse, matvec(self.A, x) - self.b)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return direction - matvec(self._inverse, matvec(self.A, direction))


def _right_inverse(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The pseudoinverse of these independent rows, with zero columns for the others.

    With the large columns first, and pivoting, QR keeps the digits of the small ones.
    """
    inverse, lengths = np.zeros(matrix.shape[::-1]), np.linalg.norm(matrix[rows], axis=1)
    if len(rows):
        unit = matrix[rows] / lengths[:, None]
        columns = np.argsort(-abs(unit).max(0))
        basis, triangle, order = scipy.linalg.qr(unit.T[columns], mode="economic", pivoting=True)
        inverse[np.ix_(columns, rows[order])] = (
            scipy.linalg.solve_triangular(triangle, basis.T).T / lengths[order]
        )
    return inverse
