"""The errors of prediction and of the samples, told apart without the truth."""

from typing import NamedTuple

import numpy as np

from tvsim.problems import Problem
from tvsim.tuning.scoring import held, mean_of, settled

_SAMPLED_ENTRIES = 4_000_000


class Noise(NamedTuple):
    """Covariances in units of x: Q of the prediction's error, and R of one sample's optimizer. `drift` is Δ."""

    Q: np.ndarray
    R: np.ndarray
    drift: float

    @property
    def gain(self) -> np.ndarray:
        """K = Q(Q + R)⁻¹, which is I in a direction without noise."""
        return np.eye(len(self.Q)) - self.R @ np.linalg.pinv(self.Q + self.R, hermitian=True)

    @property
    def filtered(self) -> np.ndarray:
        """The covariance of the error that this gain leaves."""
        return _nearest_covariance(self.gain @ self.R)


def estimate_noise(problem: Problem, signals: dict[str, np.ndarray]) -> Noise:
    """Split the innovations' covariance into the part that the filter believed, Q, and the rest, R.

    That is exact for a Kalman filter in white noise. The optimizer's sensitivity to the data carries both to x.
    """
    x, filtered = signals["x"], signals["y_filtered"]
    rows = settled(len(x))
    if problem.constraints:  # no one slope holds across active sets, so compare the optimizers themselves
        measured, expected, kept = problem.solve(held(signals["measured"])), signals["w"], x
        measured[np.isnan(signals["measured"]).all(axis=1)] = np.nan
        sensitivity = np.eye(problem.n)
    else:
        measured, expected, kept = signals["measured"], signals["y_hat"], filtered
        sensitivity = np.linalg.solve(
            hessian_moments(problem, x, filtered)[0], problem.mixed_derivative(x[-1], filtered[-1])
        )
    innovation, believed = (measured - expected)[rows], (kept - expected)[rows]
    innovation[signals["outlier"][rows].any(axis=1)] = np.nan
    seen = np.isfinite(innovation).astype(float)
    innovation, believed, pairs = np.nan_to_num(innovation), believed * seen, np.maximum(seen.T @ seen, 1)
    Q, R = (
        sensitivity @ (part.T @ innovation / pairs) @ sensitivity.T
        for part in (believed, innovation - believed)
    )
    drift = mean_of(np.linalg.norm(np.diff(x[rows], axis=0), axis=1), empty=0.0)
    return Noise(_nearest_covariance(Q), _nearest_covariance(R), drift)


def noise_note(signals: dict[str, np.ndarray]) -> str:
    """How much of what could not be foreseen was smoothed away, on the data if they were filtered and else on x."""
    measured, expected = signals["measured"], signals["expected"]
    kept = signals.get("y_filtered", signals["x"])
    noise, total, count = 0.0, 0.0, 0
    for column in range(measured.shape[1]):
        rows = np.flatnonzero(np.isfinite(measured[:, column]) & ~signals["outlier"].any(axis=1))[1:]
        innovation = measured[rows, column] - expected[rows, column]
        noise += innovation @ (measured[rows, column] - kept[rows, column])
        total, count = total + innovation @ innovation, count + len(rows)
    remedy = "If you know the noise's variance, give noise= (--noise); 0 means exact."
    if not total or "y_filtered" not in signals:
        return f"Noise: not stated, so the steps smooth as the training rows suggested. {remedy}"
    noise = min(max(noise, 0.0), total)
    size = "" if "pull" in signals else f", a variance of {noise / count:.3g} on average"
    return (
        f"Noise: {noise / total:.0%} of the variation about the forecasts was taken for noise{size}. {remedy}"
    )


def hessian_moments(problem: Problem, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean H of the Hessians along a path, and the largest eigenvalue of the mean of (H⁻¹∇²f)².

    Steps of H⁻¹∇f converge fastest with the inverse of that eigenvalue as their gain, and diverge at twice that.
    """
    every = 1 + len(x) * problem.n**2 // _SAMPLED_ENTRIES
    hessians = problem.hessian(x[::every], y[::every])
    hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    if not len(hessians):
        return problem.L * np.eye(problem.n), 1.0
    mean = _nearest_covariance(hessians.mean(axis=0), least=problem.mu)
    root = np.linalg.inv(np.linalg.cholesky(mean))
    relative = root @ hessians @ root.T
    return mean, max(1.0, float(np.linalg.eigvalsh((relative @ relative).mean(axis=0))[-1]))


def _nearest_covariance(matrix: np.ndarray, least: float = 0.0) -> np.ndarray:
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    result = (axes * np.maximum(sizes, least)) @ axes.T
    return (result + result.T) / 2
