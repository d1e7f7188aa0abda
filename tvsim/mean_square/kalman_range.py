"""Bounds on a Kalman gain whose Jacobians F and H may be any matrices within two balls, at every sample."""

from typing import NamedTuple

import numpy as np

from tvsim.mean_square.proof import is_definite

_MOST_SAMPLES = 3000
_WIDENINGS = (1e-4, 1e-3, 1e-2, 1e-1)


class Ball(NamedTuple):
    """The matrices within `radius` of `centre`, in the spectral norm."""

    centre: np.ndarray
    radius: float
    symmetric: bool = False


Interval = tuple[np.ndarray, np.ndarray]


def kalman_range(
    F: Ball, H: Ball, Q: np.ndarray, R: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, int] | None:
    """The centre and the radius of K, and the first sample at which they hold; or None.

    `floor` is the share of the innovation's covariance that the filter adds to R.
    """
    identity, is_noisy = np.eye(len(Q)), is_definite(R[None], 1e3 * R.diagonal()[None])

    def added(high: np.ndarray) -> float:
        return floor * ((_norm(H.centre) + H.radius) ** 2 * _norm(high) + _norm(R))

    def advance(low: np.ndarray, high: np.ndarray) -> Interval:
        """Bounds on the next prior. Any gain leaves a larger covariance than the Kalman gain does."""
        noise = R + added(high) * identity
        K = np.linalg.solve(H.centre @ high @ H.centre.T + noise, H.centre @ high).T
        high = _bounds(identity - K @ H.centre, H.radius * K, high)[1] + K @ noise @ K.T
        if is_noisy:
            information = _bounds(H.centre.T, H.radius * identity, np.linalg.inv(R))[1]
            posterior = np.linalg.solve(identity + low @ information, low)
            low = _bounds(F.centre, F.radius * identity, posterior)[0] + Q
        if not is_noisy or np.linalg.eigvalsh(low)[0] < 0:
            low = Q
        return low, _bounds(F.centre, F.radius * identity, high)[1] + Q

    try:
        priors = [(identity, identity)]
        while len(priors) < _MOST_SAMPLES and _norm(priors[-1][1]) < 1e100:
            priors.append(advance(*priors[-1]))
            change = max(_norm(now - last) for now, last in zip(*priors[-2:], strict=True))
            if change <= 1e-8 * _norm(priors[-1][1]):
                break
        low, high = priors[-1]
        for widening in _WIDENINGS:
            least = 1e-6 * widening * (_norm(high) or _norm(R))
            wide = (1 - widening) * low, (1 + widening) * high + least * identity
            if _within(advance(*wide), wide):
                start = next(sample for sample, prior in enumerate(priors) if _within(prior, wide))
                found = _gains(H, wide, R, added(wide[1]))
                return found and (*found, start)
    except np.linalg.LinAlgError:
        pass
    return None


def _bounds(centre: np.ndarray, left: np.ndarray, S: np.ndarray) -> Interval:
    """Bounds on M·S·Mᵀ for all M = centre + left·Δ with ‖Δ‖ ≤ 1, by Young's inequality."""
    main, extra = centre @ S @ centre.T, _norm(S) * left @ left.T
    main = (main + main.T) / 2
    if not (extra.any() and main.any()):
        return main, main + extra
    t = np.sqrt(np.trace(extra) / np.trace(main))
    return (1 - t) * main - (1 / t - 1) * extra if t < 1 else 0 * main, (1 + t) * main + (1 + 1 / t) * extra


def _within(inner: Interval, outer: Interval) -> bool:
    gaps = np.array([inner[0] - outer[0], outer[1] - inner[1]])
    roots = np.sqrt(outer[1].diagonal())  # each entry beside its own variances
    return bool(roots.all() and np.linalg.eigvalsh(gaps / np.outer(roots, roots)).min() >= -1e-14)


def _gains(H: Ball, prior: Interval, R: np.ndarray, floor: float) -> tuple[np.ndarray, np.ndarray] | None:
    """c = Kr solves c = S·Hᵀt and Hc + Rt = r. Each uncertain matrix in that is one call of a small S-procedure."""
    from scipy.optimize import minimize

    n, S, spread = len(R), (prior[0] + prior[1]) / 2, _root((prior[1] - prior[0]) / 2)
    r, in_Ht, in_S, in_H, in_R = np.split(np.eye(5 * n), 5)
    covariance = H.centre @ S @ H.centre.T + R
    direct = H.radius * S @ in_Ht + spread @ in_S
    t = np.linalg.solve(covariance, r - H.centre @ direct - H.radius * in_H - floor * in_R)
    c = S @ H.centre.T @ t + direct
    probes = [t, spread @ (H.centre.T @ t + H.radius * in_Ht), c, t]
    departure = c * (np.arange(5 * n) >= n)
    terms = [p.T @ p - v.T @ v for p, v in zip(probes, (in_Ht, in_S, in_H, in_R), strict=True)]
    # Where H is symmetric, one matrix acts on both t and c, and so on every mix of them.
    mixed = H.symmetric * (t.T @ c - in_Ht.T @ in_H)

    # The best multipliers if the calls did not feed one another.
    sizes = np.array([_norm(probe[:, :n]) for probe in probes])
    effects = np.array([_norm(part) for part in np.split(c, 5, axis=1)[1:]])
    effects = np.maximum(effects, 1e-9 * (effects @ sizes) / sizes)
    guess = (effects @ sizes) * effects / sizes
    units = np.r_[np.ones(n), np.repeat(guess**-0.5, n)]

    def squared_radius(at: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Its size on a typical innovation, and the matrix; or how far the multipliers are from proving one."""
        multipliers = guess * np.exp(at[:4])
        cross = np.tanh(at[4]) * np.sqrt(multipliers[0] * multipliers[2])
        form = departure.T @ departure + np.tensordot(multipliers, terms, 1) + cross * (mixed + mixed.T)
        form *= np.outer(units, units)
        if (excess := np.linalg.eigvalsh(form[n:, n:])[-1] / np.exp(at[:4]).min()) > -1e-9:
            return 1e3 + np.arcsinh(excess), None
        square = form[:n, :n] - form[:n, n:] @ np.linalg.solve(form[n:, n:], form[n:, :n])
        return np.log(np.trace(square @ covariance)), square

    simplex = np.array([0.5, 0.5, 0.5, 0.5, 0]) + np.vstack([np.zeros(5), np.diag([1, 1, 1, 1, -1]) / 2])
    options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 3e-4, "maxfev": 500}
    best = minimize(lambda at: squared_radius(at)[0], simplex[0], method="Nelder-Mead", options=options).x
    square = squared_radius(best)[1]
    return None if square is None else (c[:, :n], (1 + 1e-9) * _root(square))


def _root(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.maximum(values, 0))) @ axes.T


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2))
