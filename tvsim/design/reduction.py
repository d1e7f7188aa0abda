"""Theorem 2 without a solver.

X = I loses nothing: divide any solution by the least eigenvalue of its X. With λ₁ = a·γ₂² and λ₂ = b·γ₂²,
what remains is

    (I − K)(I/a + QQᵀ)(I − K)ᵀ + K(I/b + RRᵀ)Kᵀ ⪯ γ₂² I,      ρ² = γ₂²·(a·ζp² + b·ζp²ζc²).

The *precision* 1/γ₂² is concave in (a, b), both for a given K and for the best K. So for each ratio
ρ²/γ₂² the best split between a and b is a concave problem in one variable, and the ratio is searched.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsim.compiler.threads import one_blas_thread
from tvsim.design.check import is_curved, peak_load, repair, telling_points
from tvsim.design.loop import LoopModel, Multipliers, error_bound
from tvsim.design.matrices import Array
from tvsim.design.schedule import Schedule, gain_in_cell
from tvsim.design.search import least_bound

_SPAN = (-80.0, 80.0)  # of log(ρ²/γ₂²), once the inputs are of order one
_LARGE = 40  # from this size on, one eigenvector is cheaper than all of them


class _Tangent(NamedTuple):
    share: float
    value: float
    slope: float


class Frontier(ABC):
    """The least γ₂ for each ρ."""

    least_share = 0.0
    least_factor = 1e-30

    def __init__(self, loop: LoopModel) -> None:
        self.unit = max(loop.noise_size, loop.drift) or 1.0
        self.loop = loop.in_units_of(self.unit)

    @abstractmethod
    def precision(self, a: float, b: float) -> tuple[float, float, float]:
        """1/γ₂², and its slopes in a and in b."""

    @one_blas_thread  # NumPy's and SciPy's pools take turns here, and each one's idle threads hold up the other
    def best(self) -> Multipliers:
        """The multipliers of the least bound, not yet checked."""

        def curve(log_ratio: float, precise: bool) -> tuple[float, float]:
            point = self._point(log_ratio, precise)
            return point.rho, point.gamma2 / self.unit

        return self._point(least_bound(curve, self.loop.drift, span=_SPAN, spacing=0.5, tolerance=1e-4))

    def least_rho(self) -> float:
        """The ρ that is approached as γ₂ grows."""
        return self._point(_SPAN[0]).rho

    @one_blas_thread
    def bound_at(self, rho: float) -> float:
        """The least bound with this ρ."""
        from scipy.optimize import brentq

        if not self.least_rho() < rho < 1:
            return math.inf
        log_ratio = 0.0
        while (short := self._point(log_ratio).rho < rho) and log_ratio < _SPAN[1]:
            log_ratio += 8
        if not short:
            log_ratio = brentq(lambda at: math.log(self._point(at).rho / rho), _SPAN[0], log_ratio, xtol=1e-8)
        return error_bound(rho, self._point(log_ratio).gamma2, self.loop.drift * self.unit)

    def _point(self, log_ratio: float, precise: bool = True) -> Multipliers:
        ratio = math.exp(log_ratio)
        most_a, most_b = (ratio / max(factor, self.least_factor) ** 2 for factor in self.loop.factors)

        def tangent(share: float) -> _Tangent:
            value, slope_a, slope_b = self.precision((1 - share) * most_a, share * most_b)
            return _Tangent(share, value, slope_b * most_b - slope_a * most_a)

        left, right = tangent(self.least_share), tangent(1 - self.least_share)
        top = max(left, right, key=lambda end: end.value)
        for _ in range(60):
            if left.slope <= 0 or right.slope >= 0:
                break
            # Two tangents of a concave function cross above its maximum, and at it if it is a kink.
            width = right.share - left.share
            step = (right.value - left.value - right.slope * width) / (left.slope - right.slope)
            gap = left.value + left.slope * step - top.value
            if not 0 < step < width or gap <= (1e-10 if precise else 1e-4) * abs(top.value - ratio):
                break
            middle = tangent(left.share + step)
            top = max(top, middle, key=lambda point: point.value)
            left, right = (middle, right) if middle.slope > 0 else (left, middle)

        square = 1 / max(top.value, 1e-200)
        lambda1, lambda2 = (1 - top.share) * most_a * square, top.share * most_b * square
        return Multipliers(math.sqrt(ratio * square), math.sqrt(square) * self.unit, lambda1, lambda2)


class BestGain(Frontier):
    """K is eliminated: with A = (I/a + QQᵀ)⁻¹ and B = (I/b + RRᵀ)⁻¹, the precision is λmin(A + B)."""

    def __init__(self, loop: LoopModel) -> None:
        super().__init__(loop)
        Q, R = self.loop.Q0, self.loop.R0
        self.diagonal = all(np.count_nonzero(shape) == np.count_nonzero(shape.diagonal()) for shape in (Q, R))
        if self.diagonal:
            self.q, self.r = Q.diagonal() ** 2, R.diagonal() ** 2
            return
        self.least_factor = 1e-6  # A + B has a condition number of up to 1/factor²
        (self.q_axes, q, _), (r_axes, r, _) = np.linalg.svd(Q), np.linalg.svd(R)
        self.q, self.r, self.r_axes = q**2, r**2, self.q_axes.T @ r_axes  # work in Q's axes

    def precision(self, a: float, b: float) -> tuple[float, float, float]:
        shrink_a, shrink_b = 1 / (1 + a * self.q), 1 / (1 + b * self.r)
        if self.diagonal:
            total = a * shrink_a + b * shrink_b
            least = total.argmin()
            return float(total[least]), float(shrink_a[least] ** 2), float(shrink_b[least] ** 2)
        matrix = (self.r_axes * (b * shrink_b)) @ self.r_axes.T
        matrix.flat[:: len(matrix) + 1] += a * shrink_a
        value, vector = _eigenpair(matrix, 0)
        along_a, along_b = shrink_a * vector, shrink_b * (vector @ self.r_axes)
        return value, float(along_a @ along_a), float(along_b @ along_b)

    def gain(self, proof: Multipliers) -> Array:
        """K = (A + B)⁻¹B."""
        n, square = self.loop.n, (proof.gamma2 / self.unit) ** 2
        if proof.lambda1 == 0 or proof.lambda2 == 0:
            return np.eye(n) * (proof.lambda1 == 0)
        A, B = 1 / (square / proof.lambda1 + self.q), 1 / (square / proof.lambda2 + self.r)
        if self.diagonal:
            return np.diag(B / (A + B))
        B = (self.r_axes * B) @ self.r_axes.T
        return self.q_axes @ np.linalg.solve(np.diag(A) + B, B) @ self.q_axes.T


class GivenGain(Frontier):
    """One set of multipliers for a schedule at the chosen (cell, θ) points."""

    least_share = 1e-15

    def __init__(self, loop: LoopModel, schedule: Schedule, points: Sequence[tuple[int, float]]) -> None:
        super().__init__(loop)
        self.points = points
        cells, theta = (np.array(column) for column in zip(*points, strict=True))
        K = gain_in_cell(schedule, cells, theta)
        rest = np.eye(loop.n) - K
        noise = np.concatenate([rest @ self.loop.Q(theta), K @ self.loop.R(theta)], axis=-1)
        self.prediction, self.correction, self.noise = rest @ rest.mT, K @ K.mT, noise @ noise.mT

    def precision(self, a: float, b: float) -> tuple[float, float, float]:
        matrices = self.prediction / a + self.correction / b + self.noise
        worst = np.linalg.eigvalsh(matrices)[:, -1].argmax() if len(matrices) > 1 else 0
        square, vector = _eigenpair(matrices[worst], self.loop.n - 1)
        slope_a = vector @ self.prediction[worst] @ vector / (a * square) ** 2
        slope_b = vector @ self.correction[worst] @ vector / (b * square) ** 2
        return 1 / square, float(slope_a), float(slope_b)


def sample_points(loop: LoopModel, schedule: Schedule, cells: Sequence[int]) -> list[tuple[int, float]]:
    """The (cell, θ) at which to impose the inequality first."""
    return [(cell, float(theta)) for cell in cells for theta in telling_points(loop, schedule, cell)]


def best_multipliers(loop: LoopModel, schedule: Schedule, cells: Sequence[int]) -> Multipliers:
    """The multipliers of the least bound that hold on all of the given cells. Their ρ may be 1 or more."""
    points = sample_points(loop, schedule, cells)
    curved = [cell for cell in cells if is_curved(loop, schedule, cell)]
    for _ in range(6):
        proof = GivenGain(loop, schedule, points).best()
        if not curved or proof.rho >= 1:
            break
        peak = peak_load(loop, schedule, proof, curved)
        if peak.upper <= 1 + 1e-5 * (1 - proof.rho):
            break
        points.append((peak.cell, peak.theta))
    return repair(loop, schedule, proof, cells)


def best_gain(loop: LoopModel) -> tuple[Schedule, Multipliers]:
    """The static gain with the least bound for Q0 and R0, and its multipliers."""
    frontier = BestGain(loop)
    proof = frontier.best()
    schedule = Schedule.table(frontier.gain(proof)[None])
    if min(loop.factors) < frontier.least_factor:
        return schedule, best_multipliers(loop, schedule, [0])
    return schedule, repair(loop, schedule, proof, [0])


def _eigenpair(matrix: Array, index: int) -> tuple[float, Array]:
    if len(matrix) >= _LARGE:
        from scipy.linalg import eigh

        values, vectors = eigh(matrix, subset_by_index=(index, index), check_finite=False)
        if values.size:  # LAPACK can return none from a cluster of equal eigenvalues
            return float(values[0]), vectors[:, 0]
    values, vectors = np.linalg.eigh(matrix)
    return float(values[index]), vectors[:, index]
