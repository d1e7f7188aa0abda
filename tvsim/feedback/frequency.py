"""Frequency responses of stable systems in discrete time, with frequencies in radians a sample."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import schur

from tvsim.blocks.realization import balanced

# A pole nearer to the unit circle than this share of its frequency gets points of its own.
_SHARP = 0.3


class Response:
    """C(zI − A)⁻¹B + D, `delay` samples late. After one Schur form, a frequency takes only a back substitution."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, delay: int = 0) -> None:
        A, scales = balanced(A)
        form: tuple[np.ndarray, np.ndarray] = schur(A, output="complex") if len(A) else (A, A)
        self.triangle, basis = form
        self.B, self.C, self.D = basis.conj().T @ (B / scales[:, None]), (C * scales) @ basis, D
        self.poles, self.delay = np.diag(self.triangle), delay

    @classmethod
    def static(cls, gain: np.ndarray) -> "Response":
        return cls(np.zeros((0, 0)), gain[:0], gain[:, :0], gain)

    @property
    def slowest(self) -> float:
        """The share by which its slowest mode, or its delay, fades in a sample."""
        return float(min(1 - abs(self.poles).max(initial=0), 1 / (1 + self.delay)))

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        """One matrix for each frequency."""
        z = np.exp(1j * frequencies)[:, None]
        states = np.zeros((len(self.poles), len(z), self.B.shape[1]), complex)
        for row in reversed(range(len(states))):
            pushed = self.B[row] + np.tensordot(self.triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] = pushed / (z - self.poles[row])
        response = np.tensordot(self.C, states, 1).swapaxes(0, 1) + self.D
        return response * np.exp(-1j * self.delay * frequencies)[:, None, None]


def frequencies_for(systems: Sequence[Response], density: int) -> np.ndarray:
    """From 0 to π, so close that no product of these systems turns far between two. `density` is for a decade."""
    lowest = max(min(system.slowest for system in systems) / 1e3, 1e-16)
    lag = max(
        system.delay + np.count_nonzero(abs(system.poles) < 0.5) // system.B.shape[1] for system in systems
    )
    evenly = max(2 * density, min(lag * density, 4000), 12 * lag)  # a delay turns at one rate
    points = [
        np.geomspace(lowest, np.pi, int(density * np.log10(np.pi / lowest))),
        np.linspace(0, np.pi, evenly),
    ]
    poles = np.concatenate([system.poles for system in systems]).round(12)
    for pole in np.unique(poles[(poles.imag >= 0) & (1 - abs(poles) < _SHARP * abs(np.angle(poles)))]):
        # Evenly in the pole's own phase near it, and then in the logarithm of the distance.
        width, centre = max(1 - abs(pole), 1e-15), abs(np.angle(pole))
        reach = np.arcsinh(centre / width)
        points.append(centre + width * np.sinh(np.linspace(-reach, reach, int(reach * density / 2))))
    return np.unique(np.clip(np.concatenate(points), 0, np.pi))
