"""Linear systems in any units: a transfer function's state space, and a zero-order hold.

Time is scaled and the states are balanced first, so the time constants may run from microseconds to days.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import block_diag, matrix_balance

from tvsim.errors import InputError

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
# The exponential's series is summed for a matrix of at most this norm, where so many terms reach rounding.
_SERIES_NORM, _SERIES_TERMS = 0.25, 13


def realized(system: Any) -> Matrices:
    """A, B, C and D of a transfer function: entry by entry, since python-control needs Slycot for several."""
    p, m = system.noutputs, system.ninputs
    entries = [(system.num[i][j], system.den[i][j]) for i in range(p) for j in range(m)]
    if any(len(numerator) > len(denominator) for numerator, denominator in entries):
        raise InputError(f"'{system.name}' has more zeros than poles, so it cannot be run. Add poles.")
    if not all(np.isfinite(np.r_[entry]).all() for entry in entries):
        raise InputError(f"the coefficients of '{system.name}' must be finite numbers.")
    parts = [_companion_form(*entry, continuous=system.dt == 0) for entry in entries]
    A, B, C, D = (block_diag(*matrices) for matrices in zip(*parts, strict=True))
    spread, gather = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    return A, B @ spread, gather @ C, gather @ D @ spread


def balanced(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """T⁻¹AT with rows and columns of like size, and the diagonal of T. Its powers of two add no rounding."""
    if not len(A):
        return A, np.ones(0)
    with np.errstate(invalid="ignore"):  # SciPy also casts the scales to a permutation, which is not used
        matrix, (scales, _) = matrix_balance(A, permute=False, separate=True)
    return matrix, scales


def held(A: np.ndarray, B: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """A and B of ẋ = Ax + Bu over one period with u held: exp(A·dt), and the integral of exp(At)·B."""
    rate, scales = balanced(A * dt)
    halvings = max(math.frexp(np.linalg.norm(rate, 1) / _SERIES_NORM)[1], 0)
    short, identity = rate / 2.0**halvings, np.eye(len(A))
    mean = identity  # of exp(At) over the short time h: Σ (Ah)ᵏ/(k + 1)!
    for term in range(_SERIES_TERMS, 1, -1):
        mean = identity + short @ mean / term
    # Double the time on E = exp(Ah) − I. SciPy's expm squares I + E, which rounds a slow pole away beside a fast one.
    change = short @ mean
    for _ in range(halvings):
        change, mean = 2 * change + change @ change, mean + change @ mean / 2
    back = scales[:, None] / scales
    return identity + back * change, dt * (back * mean) @ B


def _companion_form(numerator: np.ndarray, denominator: np.ndarray, continuous: bool) -> Matrices:
    """`control.ss` would drop coefficients below 1e-14, which a slow plant in seconds has."""
    order = len(denominator) - 1
    a, b = (
        denominator[1:] / denominator[0],
        np.r_[np.zeros(order + 1 - len(numerator)), numerator] / denominator[0],
    )
    # With s = speed·σ, for the geometric mean of the poles off zero, the form is the same in every unit of time.
    moving = np.trim_zeros(a, "b")
    speed = abs(moving[-1]) ** (1 / len(moving)) if continuous and len(moving) else 1.0
    powers = speed ** np.arange(1, order + 1)
    A = np.eye(order, k=-1)
    A[:1] = -a / powers
    A, scales = balanced(A) if continuous else (A, np.ones(order))
    scales = scales / scales[-1:]  # the last state then rests at the input's value
    B, C = np.eye(order, 1) / scales[:, None], (b[1:] - b[0] * a) / powers * scales
    return speed * A, speed * B, C[None], b[None, :1]
