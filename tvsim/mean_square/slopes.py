"""The range of the cost's Hessian, in coordinates that make it diagonal."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgejsv

from tvsim.problems import Problem

_EQUAL = 1e-11
#: Slopes may be off by this share, which is well within the room that a bound leaves for rounding.
_UNCOUPLED = 1e-9
#: A matrix whose diagonal spans more than this is too much for the usual eigenvalue routine.
_GRADED = 1e4
_UNRELATED = 0.6180339887  # mixes two commuting matrices so that no eigenvalues meet by accident


class Slopes(NamedTuple):
    """diag(low) ⪯ basisᵀ·∇²f·basis ⪯ diag(high), everywhere. `origin` says in words how that is known."""

    basis: np.ndarray
    low: np.ndarray
    high: np.ndarray
    origin: str
    #: Which of μ and L this rests on an estimate of.
    estimated: tuple[str, ...] = ()

    @property
    def is_quadratic(self) -> bool:
        return np.array_equal(self.low, self.high)

    def merged(self, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coordinate's mode, and each mode's low and high. Past `most` modes, nearby ones share a range."""
        logarithms, spacing = np.log([self.low, self.high]).T, _EQUAL
        while (
            modes := np.unique(np.round(logarithms / spacing), return_inverse=True, axis=0)[1]
        ).max() >= most:
            spacing = max(1.25 * spacing, 0.01)
        low, high = np.full(modes.max() + 1, np.inf), np.zeros(modes.max() + 1)
        np.minimum.at(low, modes, self.low)
        np.maximum.at(high, modes, self.high)
        return modes, low, low if self.is_quadratic and spacing == _EQUAL else high


def slopes_of(problem: Problem) -> list[Slopes]:
    """The range that the cost's form gives, and [μ, L] unless that range lies within it."""
    known, n = problem.curvature, problem.n
    lower, upper = problem.smooth.bounds
    found = []
    if lower is not None:
        basis, low, high = _diagonal(lower, upper, n)
        if upper is None:
            high = np.maximum(low, problem.L)
        origin = f"The cost's form gives a quadratic part with eigenvalues {_span(low)}, and "
        if np.array_equal(low, high):
            origin = f"The cost is quadratic, with eigenvalues {_span(low)}."
        elif upper is None:
            origin += f"the Hessian is at most L = {problem.L:.4g} ({known.L_source})."
        else:
            origin += f"the rest has slopes from 0 to {(high - low).max():.4g}."
        if low.min() > _EQUAL * high.max() or (low.min() > 0 and _is_definite(lower, n)):
            estimated = ("L",) if upper is None and "L" in known.estimated else ()
            found.append(Slopes(basis, low, high, origin, estimated))
            mu, L = known.mu or 0.0, known.L or np.inf
            if low.min() >= mu * (1 - 1e-9) and high.max() <= L * (1 + 1e-9):
                return found
    low, high = np.full(n, problem.mu), np.full(n, problem.L)
    return [*found, Slopes(np.eye(n), low, high, f"The Hessian lies within {known}.", known.estimated)]


def _diagonal(
    lower: np.ndarray, upper: np.ndarray | None, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthogonal basis, and two diagonals in it: one below `lower`, and one above `upper`."""
    lower = np.broadcast_to(lower, (n, n))
    upper = lower if upper is None else np.broadcast_to(upper, (n, n))
    # Where the two commute, the eigenvectors of a mix make both diagonal.
    for basis, low, high in _rotations(lower, upper):
        if _coupling(low) <= _UNCOUPLED and _coupling(high) <= _UNCOUPLED:
            low, high = low.diagonal(), high.diagonal()
            return basis, low, np.where(high - low > _EQUAL * high, high, low)
    basis = _eigenvectors(lower)
    low = basis.T @ lower @ basis
    coupling = _coupling(low) * (_coupling(low) > _UNCOUPLED)
    spread = max(np.linalg.eigvalsh(upper - lower)[-1], 0)
    return basis, (1 - coupling) * low.diagonal(), (1 + coupling) * low.diagonal() + spread


def _rotations(lower: np.ndarray, upper: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Bases to try, the cheapest first, each with the two matrices in it."""

    def rotated(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low = basis.T @ lower @ basis
        return basis, low, low if upper is lower else basis.T @ upper @ basis

    yield np.eye(len(lower)), lower, upper
    yield rotated(np.linalg.eigh(mixed := lower + _UNRELATED * (upper - lower))[1])
    if mixed.diagonal().max() > _GRADED * mixed.diagonal().min():
        yield rotated(_eigenvectors(mixed))


def _eigenvectors(matrix: np.ndarray) -> np.ndarray:
    """Jacobi's method finds those of the small eigenvalues too, where only units set them apart."""
    if matrix.diagonal().max() > _GRADED * matrix.diagonal().min():
        with contextlib.suppress(np.linalg.LinAlgError):
            return dgejsv(np.linalg.cholesky(matrix).T, joba=0)[2]
    return np.linalg.eigh(matrix)[1]


def _coupling(matrix: np.ndarray) -> float:
    """A c for which the matrix lies within 1 ± c times its diagonal. Entry (i, j) counts beside √(HᵢᵢHⱼⱼ)."""
    roots = np.sqrt(abs(matrix.diagonal()))
    off, scales = abs(matrix - np.diag(matrix.diagonal())), np.outer(roots, roots)
    return float(np.divide(off, scales, out=np.where(off > 0, 1.0, 0.0), where=scales > 0).sum(1).max())


def _is_definite(matrix: np.ndarray, n: int) -> bool:
    """By more than rounding, once it is scaled to a unit diagonal."""
    matrix = np.broadcast_to(matrix, (n, n))
    roots = np.sqrt(matrix.diagonal())
    return _coupling(matrix) < 0.5 or bool(np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0] > _EQUAL)


def _span(values: np.ndarray) -> str:
    least, most = f"{values.min():.4g}", f"{values.max():.4g}"
    return f"of {least}" if least == most else f"from {least} to {most}"
