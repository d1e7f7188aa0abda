"""The range of the cost's Hessian, in coordinates that make it diagonal."""

from typing import NamedTuple

import numpy as np

from tvsim.problems import Problem

_EQUAL = 1e-11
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
    sources = {"mu": known.mu_source, "L": known.L_source}

    def estimates(*names: str) -> tuple[str, ...]:
        return tuple(name for name in names if sources[name] == "estimated")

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
        if low.min() > _EQUAL * high.max():
            found.append(Slopes(basis, low, high, origin, estimates("L") if upper is None else ()))
            mu, L = known.mu or 0.0, known.L or np.inf
            if low.min() >= mu * (1 - 1e-9) and high.max() <= L * (1 + 1e-9):
                return found
    low, high = np.full(n, problem.mu), np.full(n, problem.L)
    return [*found, Slopes(np.eye(n), low, high, f"The Hessian lies within {known}.", estimates("mu", "L"))]


def _diagonal(
    lower: np.ndarray, upper: np.ndarray | None, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis in which `lower` is diagonal, its diagonal there, and a diagonal above `upper`."""
    lower = np.broadcast_to(lower, (n, n))
    spread = np.zeros((n, n)) if upper is None else upper - lower
    if _is_diagonal(lower) and _is_diagonal(spread):
        return np.eye(n), lower.diagonal(), lower.diagonal() + np.maximum(spread.diagonal(), 0)
    if _is_diagonal(spread) and np.ptp(spread.diagonal()) <= _EQUAL * abs(spread).max():
        low, basis = np.linalg.eigh(lower)
        return basis, low, low + max(spread.diagonal().max(), 0)
    basis = np.linalg.eigh(lower + _UNRELATED * spread)[1]
    low, rest = basis.T @ lower @ basis, basis.T @ spread @ basis
    if _is_diagonal(low) and _is_diagonal(rest):
        return basis, low.diagonal(), low.diagonal() + np.maximum(rest.diagonal(), 0)
    low, basis = np.linalg.eigh(lower)
    return basis, low, low + np.linalg.eigvalsh(spread)[-1]


def _is_diagonal(matrix: np.ndarray) -> bool:
    return abs(matrix - np.diag(matrix.diagonal())).max() <= _EQUAL * abs(matrix.diagonal()).max()


def _span(values: np.ndarray) -> str:
    least, most = f"{values.min():.4g}", f"{values.max():.4g}"
    return f"of {least}" if least == most else f"from {least} to {most}"
