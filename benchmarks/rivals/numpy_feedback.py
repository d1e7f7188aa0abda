"""Feedback optimization as one would write it in NumPy."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

LOWEST, HIGHEST, MOST_MVAR = 0.95, 1.05, 0.6


def linear_loop(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, disturbance: np.ndarray, beta: float
) -> np.ndarray:
    """Gradient feedback for ‖x‖²/20 + ‖y − 0.5‖²/2, on a plant whose steady gain is 1."""
    state, x, decisions = np.zeros(len(A)), np.zeros(B.shape[1]), np.empty_like(disturbance)
    for k, d in enumerate(disturbance):
        decisions[k] = x = x - beta * (x / 10 + (C @ state + d - 0.5))
        state = A @ state + B @ x
    return decisions


class Feeder:
    """The AC power flow by fixed-point sweeps from the last solution, with 1 MW of solar power at each control bus."""

    def __init__(self, lines: np.ndarray, kv: float, control: list[int]) -> None:
        row = {int(bus): index for index, bus in enumerate(lines[:, 0])}
        paths = np.zeros((len(lines), len(lines)))
        for index, bus in enumerate(row):
            while bus in row:
                paths[index, row[bus]], bus = 1, int(lines[row[bus], 1])
        self.Z = paths * (lines[:, 2] + 1j * lines[:, 3]) @ paths.T / kv**2
        self.loads, self.at = lines[:, 4] + 1j * lines[:, 5], [row[bus] for bus in control]
        self.S = self.Z.imag[:, self.at]

    def run(self, controller: Callable[[np.ndarray, np.ndarray], np.ndarray], profiles: np.ndarray) -> tuple:
        V, x = np.ones(len(self.Z), complex), np.zeros(len(self.at))
        decisions, voltages = np.empty((len(profiles), len(x))), np.empty((len(profiles), len(V)))
        for k, (load, solar) in enumerate(profiles):
            drawn, change = load * self.loads, 1.0
            drawn[self.at] -= solar + 1j * x
            while change > 1e-10:
                V, before = 1 - self.Z @ (drawn / V).conj(), V
                change = abs(V - before).max()
            voltages[k] = y = abs(V)
            decisions[k] = x = controller(x, y)
        return decisions, voltages

    def exact_step(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The shortest x with G·x ≥ h, by Lawson and Hanson's reduction to nonnegative least squares."""
        n = len(self.at)
        G, last = np.vstack([self.S, -self.S, np.eye(n), -np.eye(n)]), np.eye(n + 1)[-1]
        table = np.vstack([G.T, np.full(len(G), -MOST_MVAR)])

        def step(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            d = y - self.S @ x
            if d.min() >= LOWEST and d.max() <= HIGHEST:
                return np.zeros(n)
            table[-1, : 2 * len(d)] = np.concatenate([LOWEST - d, d - HIGHEST])
            residual = table @ nnls(table, last)[0] - last
            return -residual[:-1] / residual[-1]

        return step

    def primal_dual(self) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The classical controller: multipliers integrate the violations, with the textbook step 1/‖S‖²."""
        multipliers, rate = np.zeros((2, len(self.S))), np.linalg.norm(self.S, 2) ** -2

        def step(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            np.maximum(multipliers + rate * np.array([LOWEST - y, y - HIGHEST]), 0, out=multipliers)
            return np.clip((multipliers[0] - multipliers[1]) @ self.S, -MOST_MVAR, MOST_MVAR)

        return step
