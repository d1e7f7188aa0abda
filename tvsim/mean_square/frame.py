"""The coordinates in which a loop is closed: one mode for each eigenvalue if it splits, and else a single one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tvsim.mean_square.closing import Sector
from tvsim.mean_square.matrices import root_and_whitener
from tvsim.mean_square.slopes import Slopes
from tvsim.problems import Problem


@dataclass(frozen=True)
class Frame:
    """All coordinates as one mode. Paths become arrays of shape (copies of the equations, entries, time)."""

    slopes: Slopes
    #: ∇f(x; y) = ∇f(x; 0) + By.
    B: np.ndarray

    @property
    def modes(self) -> np.ndarray:
        """The mode of each copy."""
        return np.zeros(1, int)

    @property
    def count(self) -> int:
        return int(self.modes.max()) + 1

    @cached_property
    def sectors(self) -> dict[str, Sector]:
        """By the kind of call. Each nonlinear one works along the basis, where a block's steps couple nothing."""
        basis, low, high = self.slopes[:3]
        half = Sector(np.eye(len(low))[None] / 2, basis[None] / 2, basis.T[None])
        sectors = {"data": Sector(self.B[None]), "prox": half, "project": half}
        for kind, (centre, *sides) in _ranges(low, high).items():
            spread = ((basis * sides[0])[None], (basis * sides[1]).T[None]) if sides else ()
            sectors[kind] = Sector(((basis * centre) @ basis.T)[None], *spread)
        return sectors

    def gain(self, centre: np.ndarray, radius: np.ndarray) -> Sector | None:
        """The sector of K = centre + Δ·radius, or None if it does not fit this frame."""
        n = len(self.B)
        centre, radius = (each * np.eye(n) if each.size == 1 else each for each in (centre, radius))
        if not (size := np.linalg.norm(radius, 2)):
            return Sector(centre[None])
        return Sector(centre[None], size * np.eye(n)[None], radius[None] / size)

    def decisions(self, path: np.ndarray, copies: slice = slice(None)) -> np.ndarray:
        return path.T[None]

    def data(self, path: np.ndarray, copies: slice = slice(None)) -> np.ndarray:
        return path.T[None]

    def direction(self, vector: np.ndarray) -> np.ndarray:
        """A change of the decision, as one column in each mode."""
        return vector[None, :, None]

    def noise(self, covariance: np.ndarray) -> np.ndarray:
        """A square root of an input's covariance in each mode."""
        if covariance.ndim == 1:
            return np.diag(np.sqrt(covariance))[None][..., covariance > 0]
        return root_and_whitener(covariance)[0][None]


@dataclass(frozen=True)
class SplitFrame(Frame):
    """One copy of scalar equations for each eigenvector. The data are taken as By."""

    most_modes: int

    @cached_property
    def _merged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.slopes.merged(self.most_modes)

    @cached_property
    def _mixing(self) -> np.ndarray:
        return self.B.T @ self.slopes.basis

    @property
    def modes(self) -> np.ndarray:
        return self._merged[0]

    @cached_property
    def sectors(self) -> dict[str, Sector]:
        _, low, high = self._merged
        one = np.ones((1, 1, 1))
        sectors = {
            kind: Sector(*(each[:, None, None] for each in parts))
            for kind, parts in _ranges(low, high).items()
        }
        half = Sector(one / 2, one / 2, one)
        return sectors | {"data": Sector(one), "prox": half, "project": half}

    def gain(self, centre: np.ndarray, radius: np.ndarray) -> Sector | None:
        by_mode = []
        for matrix in (centre, radius):
            values = np.full(self.count, matrix.flat[0])
            if matrix.size > 1:
                rotated = self.slopes.basis.T @ matrix @ self.slopes.basis
                values[self.modes] = rotated.diagonal()
                if abs(rotated - np.diag(values[self.modes])).max() > 1e-11 * abs(centre).max():
                    return None
            by_mode.append(values[:, None, None])
        size = abs(by_mode[1]).max()
        return Sector(by_mode[0], np.full((1, 1, 1), size), by_mode[1] / size) if size else Sector(by_mode[0])

    def decisions(self, path: np.ndarray, copies: slice = slice(None)) -> np.ndarray:
        return (self.slopes.basis[:, copies].T @ path.T)[:, None]

    def data(self, path: np.ndarray, copies: slice = slice(None)) -> np.ndarray:
        return (self._mixing[:, copies].T @ path.T)[:, None]

    def direction(self, vector: np.ndarray) -> np.ndarray:
        return self._root(np.square(vector @ self.slopes.basis))

    def noise(self, covariance: np.ndarray) -> np.ndarray:
        mixed = covariance[:, None] * self._mixing if covariance.ndim == 1 else covariance @ self._mixing
        return self._root((self._mixing * mixed).sum(0))[..., : int(covariance.any())]

    def _root(self, squares: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.bincount(self.modes, squares), 0))[:, None, None]


def data_matrix(problem: Problem) -> np.ndarray:
    return problem.mixed_derivative(np.ones(problem.n), np.ones(problem.d))


def _ranges(low: np.ndarray, high: np.ndarray) -> dict[str, list[np.ndarray]]:
    """For the Hessian and its inverse, the diagonals of centre, and of left and right unless they are constant.

    A matrix within diag(centre ± r) is centre + √r·Δ·√r. The units go to the side that leaves the probe and v in
    units of x, so that the cost's own do not reach the solver.
    """
    ranges = {}
    for kind, (least, most) in {"gradient": (low, high), "inverse": (1 / high, 1 / low)}.items():
        radius, ranges[kind] = (most - least) / 2, [(least + most) / 2]
        if radius.any():
            shares = np.sqrt(radius / radius.max())
            ranges[kind] += [shares * radius.max(), shares][:: 1 if kind == "gradient" else -1]
    return ranges
