"""The errors of prediction and of the samples, told apart without the truth."""

from typing import NamedTuple

import numpy as np

from tvsim.problems import Problem
from tvsim.tuning.preprocessing import ROUNDING
from tvsim.tuning.scoring import held, mean_of, settled

_SAMPLED_ENTRIES = 4_000_000
_LIKELY_MOVEMENT = 0.05
_NO_VARIANCE = 1e-10  # of a direction, as a share of the variances of its entries


class Noise(NamedTuple):
    """Covariances in units of x: Q of the prediction's error, and R of one sample's optimizer. `drift` is Δ."""

    Q: np.ndarray
    R: np.ndarray
    drift: float

    @property
    def gain(self) -> np.ndarray:
        """K = Q(Q + R)⁻¹, which is I in a direction without noise."""
        units = _entry_units(self.Q + self.R)
        inverse = np.linalg.pinv((self.Q + self.R) / units, _NO_VARIANCE, hermitian=True) / units
        return np.eye(len(self.Q)) - self.R @ inverse

    @property
    def filtered(self) -> np.ndarray:
        """The covariance of the error that this gain leaves."""
        return _nearest_covariance(self.gain @ self.R, self.Q + self.R)


def estimate_noise(problem: Problem, signals: dict[str, np.ndarray]) -> Noise:
    """Split the innovations' covariance into the part that the filter believed, Q, and the rest, R.

    That is exact for a Kalman filter in white noise. The optimizer's sensitivity to the data carries both to x.
    """
    x, filtered = signals["x"], signals["y_filtered"]
    rows, hessian = settled(len(x)), hessian_moments(problem, x, filtered)[0]
    if problem.constraints:  # no one slope holds across active sets, so compare the optimizers themselves
        measured, expected, kept = problem.solve(held(signals["measured"])), signals["w"], x
        measured[np.isnan(signals["measured"]).all(axis=1)] = np.nan
        sensitivity = np.eye(problem.n)
    else:
        measured, expected, kept = signals["measured"], signals["y_hat"], filtered
        sensitivity = np.linalg.solve(hessian, problem.mixed_derivative(x[-1], filtered[-1]))
    innovation, believed = (measured - expected)[rows], (kept - expected)[rows]
    innovation[signals["outlier"][rows].any(axis=1)] = np.nan
    innovation[abs(innovation) <= ROUNDING * abs(measured[rows])] = 0.0
    seen = np.isfinite(innovation).astype(float)
    innovation, believed, pairs = np.nan_to_num(innovation), believed * seen, np.maximum(seen.T @ seen, 1)
    Q, R = (part.T @ innovation / pairs for part in (believed, innovation - believed))
    # A signal that never moved gets some Q and no R, so the gain will follow it if it does. The cost compares
    # it with the others: `prices` are what a unit of each signal's variance costs.
    variances, prices = np.diag(Q + R), (sensitivity * (hessian @ sensitivity)).sum(axis=0)
    is_still = (variances == 0) & (prices > 0)
    Q[is_still, is_still] = _LIKELY_MOVEMENT * (np.mean(variances * prices) / prices[is_still])
    Q, R = (sensitivity @ each @ sensitivity.T for each in (Q, R))
    drift = mean_of(np.linalg.norm(np.diff(x[rows], axis=0), axis=1), empty=0.0)
    return Noise(_nearest_covariance(Q, Q + R), _nearest_covariance(R, Q + R), drift)


def noise_note(signals: dict[str, np.ndarray]) -> str:
    """How much of what could not be foreseen was smoothed away, on the data if they were filtered and else on x."""
    measured, expected = signals["measured"], signals["expected"]
    kept = signals.get("y_filtered", signals["x"])
    shares, variances = [], []
    for column in range(measured.shape[1]):
        rows = np.flatnonzero(np.isfinite(measured[:, column]) & ~signals["outlier"].any(axis=1))[1:]
        values = measured[rows, column]
        innovation = values - expected[rows, column]
        if (total := innovation @ innovation) > ROUNDING**2 * (values @ values):
            shares.append(np.clip(innovation @ (values - kept[rows, column]) / total, 0.0, 1.0))
            variances.append(shares[-1] * total / len(rows))
    remedy = "If you know the noise's variance, give noise_variance= (--noise-variance); 0 means exact."
    if not shares or "y_filtered" not in signals:
        return f"Noise: not stated, so the steps smooth as the training rows suggested. {remedy}"
    size = "" if "pull" in signals else f", a variance of {np.mean(variances):.3g} on average"
    return f"Noise: {np.mean(shares):.0%} of the variation about the forecasts was taken for noise{size}. {remedy}"


def hessian_moments(problem: Problem, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean H of the Hessians along a path, and the largest eigenvalue of the mean of (H⁻¹∇²f)².

    Steps of H⁻¹∇f converge fastest with the inverse of that eigenvalue as their gain, and diverge at twice that.
    """
    every = 1 + len(x) * problem.n**2 // _SAMPLED_ENTRIES
    hessians = problem.hessian(x[::every], y[::every])
    hessians = hessians[np.isfinite(hessians).all(axis=(1, 2))]
    if not len(hessians):
        return problem.L * np.eye(problem.n), 1.0
    mean, least = hessians.mean(axis=0), problem.mu * np.eye(problem.n)
    mean = least + _nearest_covariance(mean - least, abs(mean) + least)
    root = np.linalg.inv(np.linalg.cholesky(mean))
    relative = root @ hessians @ root.T
    return mean, max(1.0, float(np.linalg.eigvalsh((relative @ relative).mean(axis=0))[-1]))


def _entry_units(covariance: np.ndarray) -> np.ndarray:
    """√(CᵢᵢCⱼⱼ), by which a matrix in the units of C is divided before its eigenvalues are compared."""
    deviations = np.sqrt(abs(np.diag(covariance)))
    deviations[deviations == 0] = deviations[deviations > 0].min() if deviations.any() else 1.0
    return np.outer(deviations, deviations)


def _nearest_covariance(matrix: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The matrix without its negative eigenvalues, with each entry measured by the diagonal of `like`."""
    units = _entry_units(like)
    sizes, axes = np.linalg.eigh((matrix + matrix.T) / (2 * units))
    axes[np.diag(like) == 0] = 0.0  # rounding must not give a variance to an entry that has none
    result = (axes * np.maximum(sizes, 0.0)) @ axes.T
    return (result + result.T) / 2 * units
