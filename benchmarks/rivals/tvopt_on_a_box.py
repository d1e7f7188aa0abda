"""A drifting quadratic ½xᵀHx − yᵀx on the box |x| ≤ 1, through tvopt's public interface."""

import numpy as np
from scipy.optimize import lsq_linear
from tvopt import costs, sets, solvers


class Quadratic(costs.Cost):
    """It keeps the inverse that its prox needs, which tvopt's own quadratic would compute again."""

    def __init__(self, H: np.ndarray, penalty: float) -> None:
        super().__init__(sets.R(len(H), 1))
        self.H, self.y, self.smooth = H, np.zeros((len(H), 1)), 2
        self.inverse = np.linalg.inv(np.eye(len(H)) + penalty * H)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.H @ x - self.y

    def proximal(self, x: np.ndarray, penalty: float) -> np.ndarray:
        return self.inverse @ (x + penalty * self.y)


def on_a_box(H: np.ndarray, y: np.ndarray, method: str, steps: int) -> np.ndarray:
    """Steps of Peaceman-Rachford ("prs") or forward-backward splitting ("fbs"), warm from the last sample."""
    mu, L = np.linalg.eigvalsh(H)[[0, -1]]
    penalty, path = 1 / np.sqrt(mu * L), np.empty(y.shape)
    cost, x = Quadratic(H, penalty), np.zeros((len(H), 1))
    z = x
    problem = {"f": cost, "g": costs.Indicator(sets.Box(-1, 1, len(H)))}
    for k, sample in enumerate(y):
        cost.y = sample[:, None]
        if method == "prs":
            x, z = solvers.prs(problem, penalty, x_0=z, num_iter=steps)
        else:
            x = solvers.fbs(problem, 2 / (mu + L), x_0=x, num_iter=steps)
        path[k] = x[:, 0]
    return np.clip(path, -1, 1)


def box_optimizers(H: np.ndarray, y: np.ndarray) -> np.ndarray:
    """By SciPy's bounded least squares, which is neither side's code."""
    factor = np.linalg.cholesky(H)
    return np.array(
        [lsq_linear(factor.T, b, (-1, 1), "bvls", 1e-14).x for b in np.linalg.solve(factor, y.T).T]
    )
