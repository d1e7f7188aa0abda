"""The ride-hailing filters as plain NumPy loops, written without tvsim."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

Array = np.ndarray
WEIGHTS = {0: [], 1: [1.0], 2: [2.0, -1.0], 3: [3.0, -3.0, 1.0]}


@dataclass
class Rides:
    n: int = 5
    varsigma: float = 0.05
    alpha: float = 0.28
    beta: float = 0.23

    def __post_init__(self) -> None:
        self.identity = np.eye(self.n)
        self.quadratic = (1 + 2 * self.varsigma * self.n) * self.identity - 2 * self.varsigma
        self.shift = np.log(0.02)

    def descend(self, x: Array, y: Array, steps: int, size: float) -> Array:
        """Gradient steps, from one point or from one a row."""
        for _ in range(steps):
            x = x - size * (x @ self.quadratic - y + expit(x + self.shift))
        return x

    def descend_with_jacobian(self, x: Array, y: Array, steps: int, size: float) -> tuple[Array, Array]:
        jacobian = self.identity
        for _ in range(steps):
            rise = expit(x + self.shift)
            if self.n < 50:
                curved = self.quadratic @ jacobian + (rise * (1 - rise))[:, None] * jacobian
            else:  # the Hessian is a diagonal plus a constant, which saves a matrix product
                diagonal = 1 + 2 * self.varsigma * self.n + rise * (1 - rise)
                curved = diagonal[:, None] * jacobian - 2 * self.varsigma * jacobian.sum(0)
            x, jacobian = x - size * (x @ self.quadratic - y + rise), jacobian - size * curved
        return x, jacobian

    def prediction_correction(self, y: Array, forecast: Array, P: int, C: int) -> Array:
        x, path = np.zeros(self.n), np.empty(y.shape)
        for k in range(len(y)):
            w = self.descend(x, forecast[k], P if k else 0, self.alpha)
            path[k] = x = self.descend(w, y[k], C, self.beta)
        return path

    def agt(self, y: Array, C: int) -> Array:
        x, path = np.zeros(self.n), np.empty(y.shape)
        for k in range(len(y)):
            if k > 1:
                rise = expit(x + self.shift)
                x = x + np.linalg.solve(self.quadratic + np.diag(rise * (1 - rise)), y[k - 1] - y[k - 2])
            path[k] = x = self.descend(x, y[k], C, self.beta)
        return path

    def ekf_steps(self, y: Array, forecast: Array, P: int, C: int, Q: Array, R: Array) -> Iterator[Array]:
        x, S = np.zeros(self.n), self.identity
        for k in range(len(y)):
            if k:
                x, F = self.descend_with_jacobian(x, forecast[k], P, self.alpha)
                S = F @ S @ F.T + Q
            u, slope = self.descend_with_jacobian(x, y[k], C, self.beta)
            H = self.identity - slope
            seen = H @ S
            K = np.linalg.solve(seen @ H.T + R, seen).T
            rest = self.identity - K @ H
            S = rest @ S @ rest.T + K @ R @ K.T
            x, S = x + K @ (u - x), (S + S.T) / 2
            yield x

    def ekf(self, y: Array, forecast: Array, P: int, C: int, Q: Array, R: Array) -> Array:
        return np.array(list(self.ekf_steps(y, forecast, P, C, Q, R)))


def extrapolate(y: Array, order: int) -> Array:
    """Each sample's forecast from those before it."""
    forecast = np.zeros(y.shape)
    for k in range(1, order):
        forecast[k] = WEIGHTS[k] @ y[:k][::-1]
    forecast[order:] = sum(w * y[order - 1 - i : len(y) - 1 - i] for i, w in enumerate(WEIGHTS[order]))
    return forecast
