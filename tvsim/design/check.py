"""Checking and repairing a certificate in NumPy, whatever produced it.

With X = I, a Schur complement turns M(θ) ⪰ 0 into ‖Y(θ)⁻¹N(θ)‖² ≤ 1, where

    N = [(Y − W)/√λ₁,  W/√λ₂,  (Y − W)Q/γ₂,  WR/γ₂].

The largest value of that squared norm is called the *load*. It has no units. Multiplying λ₁, λ₂ and γ₂²
by the load makes any multipliers valid, at the price of a wider bound.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tvsim.design.loop import LoopModel, Multipliers
from tvsim.design.matrices import Array
from tvsim.design.schedule import Schedule, gain_in_cell
from tvsim.errors import CertificateError

_MARGIN = 1e-8  # room for rounding, so that a saved certificate also passes on another machine
_DEEPEST = 40
_MOST_PIECES = 512
_MOST_ENTRIES = 200_000  # pieces × n², which bounds the memory


class Load(NamedTuple):
    """An upper bound on the load, and the place of the largest load seen."""

    upper: float
    cell: int
    theta: float


def peak_load(loop: LoopModel, schedule: Schedule, proof: Multipliers, cells: Sequence[int]) -> Load:
    """Bound the load over every θ of the given cells, ends included."""
    return max(_cell_load(loop, schedule, proof, cell) for cell in cells)


def least_rho(loop: LoopModel, lambda1: float, lambda2: float) -> float:
    """The ρ of ρ² = λ₁ζp² + λ₂ζp²ζc²."""
    prediction, correction = loop.factors
    return math.hypot(math.sqrt(lambda1) * prediction, math.sqrt(lambda2) * correction)


def repair(loop: LoopModel, schedule: Schedule, proof: Multipliers, cells: Sequence[int]) -> Multipliers:
    """Scale the multipliers until they just hold. The ρ that results may be 1 or more."""
    if loop.noise_size == 0:
        proof = proof._replace(gamma2=0.0)
    load = peak_load(loop, schedule, proof, cells).upper * (1 + _MARGIN)
    if not math.isfinite(load):
        return proof._replace(rho=math.inf)
    lambda1, lambda2 = proof.lambda1 * load, proof.lambda2 * load
    rho = least_rho(loop, lambda1, lambda2) * (1 + 1e-14)
    return Multipliers(rho, proof.gamma2 * math.sqrt(load), lambda1, lambda2)


def verify(loop: LoopModel, schedule: Schedule, proof: Multipliers, cells: Sequence[int]) -> None:
    """Raise `CertificateError` unless the multipliers prove their claim on the given cells."""
    if not all(0 <= number < math.inf for number in proof) or proof.rho >= 1:
        raise _broken(f"it needs ρ < 1 and finite multipliers that are not negative, but has {proof}")
    if proof.rho < (needed := least_rho(loop, proof.lambda1, proof.lambda2)):
        raise _broken(f"it claims ρ = {proof.rho:.9g}, but its multipliers give {needed:.9g}")
    load = peak_load(loop, schedule, proof, cells)
    if not load.upper <= 1:
        is_static = schedule.cells == 1 and _is_constant(loop, schedule, 0)
        place = "" if is_static else f" near θ = {load.theta:.4g}"
        raise _broken(f"its matrix inequality fails{place}, by a factor of {load.upper:.9g}")


def is_curved(loop: LoopModel, schedule: Schedule, cell: int) -> bool:
    """Whether the load can peak inside a cell. Otherwise it is convex in θ, and peaks at an end."""
    return bool(schedule.Y1[cell].any() or (schedule.W1[cell].any() and (loop.Q1.any() or loop.R1.any())))


def telling_points(loop: LoopModel, schedule: Schedule, cell: int) -> Array:
    """The θ that decide a cell's load, or a first guess at them if it is curved."""
    count = 1 if _is_constant(loop, schedule, cell) else 9 if is_curved(loop, schedule, cell) else 2
    return np.linspace(cell, cell + 1, count) / schedule.cells


def _is_constant(loop: LoopModel, schedule: Schedule, cell: int) -> bool:
    return not any(slope.any() for slope in (schedule.Y1[cell], schedule.W1[cell], loop.Q1, loop.R1))


def _broken(reason: str) -> CertificateError:
    return CertificateError(f"The certificate does not hold: {reason}. Design or certify the gain again.")


def _numerator(Y: Array, W: Array, Q: Array, R: Array, proof: Multipliers) -> Array:
    """N, in which a zero multiplier allows only a zero block."""
    blocks = (Y - W, W, (Y - W) @ Q, W @ R)
    divisors = (math.sqrt(proof.lambda1), math.sqrt(proof.lambda2), proof.gamma2, proof.gamma2)
    return np.concatenate([b / d if b.any() else b for b, d in zip(blocks, divisors, strict=True)], axis=-1)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _cell_load(loop: LoopModel, schedule: Schedule, proof: Multipliers, cell: int) -> Load:
    def largest_at(theta: Array) -> Load:
        K = gain_in_cell(schedule, cell, theta)
        N = _numerator(np.eye(loop.n), K, loop.Q(theta), loop.R(theta), proof)
        loads = _largest_eigenvalue(N @ N.mT)
        return Load(float(loads.max()), cell, float(theta[loads.argmax()]))

    points = telling_points(loop, schedule, cell)
    seen = largest_at(points)
    if not is_curved(loop, schedule, cell) or seen.upper == math.inf:
        return seen

    # Halve each piece whose bound is still above the largest load seen. The gap falls fourfold each time.
    low, high, settled = points[:-1], points[1:], seen.upper
    for _ in range(_DEEPEST):
        middle = (low + high) / 2
        seen = max(seen, largest_at(middle))
        upper = _bernstein_bound(loop, schedule, proof, cell, low, high)
        loose = upper > seen.upper * (1 + _MARGIN / 4)
        settled = max(settled, upper[~loose].max(initial=0))
        if not 0 < 2 * loose.sum() <= min(_MOST_PIECES, _MOST_ENTRIES / loop.n**2):
            break
        low, high = np.r_[low[loose], middle[loose]], np.r_[middle[loose], high[loose]]
    return seen._replace(upper=float(max(settled, upper.max())))


def _bernstein_bound(
    loop: LoopModel, schedule: Schedule, proof: Multipliers, cell: int, low: Array, high: Array
) -> Array:
    """For each piece [low, high], a c with c·YYᵀ − NNᵀ ⪰ 0 on all of it.

    That matrix is a quartic in θ, so on the piece it is a convex combination of its five Bernstein
    coefficients. It is enough that each of those is positive semidefinite.
    """
    Y0, Y1, W0, W1 = (part[cell] for part in schedule)
    ends = np.stack([low, high])
    centre = Y0 + np.multiply.outer((low + high) / 2, Y1)  # dividing by it keeps Y near I
    Y = np.linalg.solve(centre, Y0 + np.multiply.outer(ends, Y1))
    W = np.linalg.solve(centre, W0 + np.multiply.outer(ends, W1))
    Q, R = loop.Q(ends), loop.R(ends)
    N = [[_numerator(Y[i], W[i], Q[j], R[j], proof) for j in (0, 1)] for i in (0, 1)]
    top = _bernstein_square(N[0][0], (N[0][1] + N[1][0]) / 2, N[1][1])
    sizes, axes = np.linalg.eigh(_bernstein_square(Y[0], (Y[0] + Y[1]) / 2, Y[1]))
    whiten = axes / np.sqrt(np.where(sizes > 1e-3, sizes, np.nan))[..., None, :]
    return _largest_eigenvalue(whiten.mT @ top @ whiten).max(axis=0)


def _bernstein_square(A: Array, B: Array, C: Array) -> Array:
    """The Bernstein coefficients of PPᵀ, from those of a quadratic P."""
    product = np.stack([A @ A.mT, A @ B.mT, (A @ C.mT + 2 * B @ B.mT) / 3, B @ C.mT, C @ C.mT])
    return (product + product.mT) / 2


def _largest_eigenvalue(matrices: Array) -> Array:
    """Infinity for a matrix that is not finite."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    largest = np.linalg.eigvalsh(np.where(finite[..., None, None], matrices, 0))[..., -1]
    return np.where(finite, largest, np.inf)
