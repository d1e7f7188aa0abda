"""Contraction factors, bounds on the gradient errors, and the scalar gain of Theorem 1."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_count, as_nonnegative, as_positive, as_within

_MOST_STEPS = 10**9


class Contraction(NamedTuple):
    """How far the steps of each block contract, as `contraction_factors` returns it.

    Attributes
    ----------
    rho_p, rho_c : float
        The factors of one prediction step and of one correction step.
    zeta_p, zeta_c : float
        Those of all P and of all C steps.
    prediction_gain, correction_gain : float
        ξp/μ and β/(1 − ρc), which turn an error in the gradient into one in x. Each is zero without steps.
    """

    rho_p: float
    rho_c: float
    zeta_p: float
    zeta_c: float
    prediction_gain: float
    correction_gain: float


class ErrorBounds(NamedTuple):
    """Bounds on what drives the tracking error.

    Attributes
    ----------
    tau, sigma : float
        τ and σ, on the error of the predicted gradient and of the sampled one.
    drift : float
        Δ, on the optimizer's movement in one sample.
    """

    tau: float
    sigma: float
    drift: float


class ScalarGain(NamedTuple):
    """A gain K = χI and its bound by Theorem 1.

    Attributes
    ----------
    chi, bound : float
        χ, and the bound on the expected error in the long run.
    """

    chi: float
    bound: float


def step_contraction(size: float, mu: float, L: float) -> float:
    """The factor by which one gradient step shrinks a distance."""
    return max(abs(1 - size * mu), abs(1 - size * L))


def contraction_factors(
    mu: float,
    L: float,
    *,
    P: int,
    C: int,
    alpha: float | None = None,
    beta: float | None = None,
    gradient: bool = True,
) -> Contraction:
    """The contraction of P prediction steps and C correction steps.

    Parameters
    ----------
    mu, L : float
        The cost is μ-strongly convex and L-smooth.
    P, C : int
        The numbers of steps.
    alpha, beta : float, optional
        The step sizes. The default is 1/L, as in the blocks.
    gradient : bool
        Whether the predictor is the gradient of such a cost, as every forecast is. If False it is only
        μ-strongly monotone and L-Lipschitz, which needs α < 2μ/L².

    Returns
    -------
    Contraction
        One step contracts by max(|1 − size·μ|, |1 − size·L|).

    Examples
    --------
    >>> contraction_factors(mu=1, L=2, P=0, C=3).zeta_c
    0.125
    """
    mu, L = as_positive(mu, "mu"), as_positive(L, "L")
    if mu > L:
        raise InputError(f"mu = {mu:g} exceeds L = {L:g}. They are the least and the largest curvature.")
    P, C = as_count(P, "P", 0, _MOST_STEPS), as_count(C, "C", 0, _MOST_STEPS)
    alpha = (1 / L if gradient else mu / L**2) if alpha is None else as_positive(alpha, "alpha")
    beta = 1 / L if beta is None else as_positive(beta, "beta")

    rho_p, rho_c = step_contraction(alpha, mu, L), step_contraction(beta, mu, L)
    if not gradient:
        rho_p = math.sqrt(max(1 - 2 * alpha * mu + (alpha * L) ** 2, 0))
    for name, step, steps, rho, limit in (
        ("alpha", alpha, P, rho_p, 2 / L if gradient else 2 * mu / L**2),
        ("beta", beta, C, rho_c, 2 / L),
    ):
        if steps and rho >= 1:
            raise CertificateError(
                f"{name} = {step:g} does not contract: with mu = {mu:g} and L = {L:g}, "
                f"{name} must lie well inside (0, {limit:.3g})."
            )
    zeta_p, zeta_c = rho_p**P, rho_c**C
    return Contraction(
        rho_p, rho_c, zeta_p, zeta_c, (1 + zeta_p) / mu if P else 0.0, beta / (1 - rho_c) if C else 0.0
    )


def gradient_error_bounds(
    *, mu: float, coupling: float, path_bound: float, noise_rms: float, order: int, dt: float = 1.0
) -> ErrorBounds:
    """τ, σ and Δ for extrapolation, where the gradient is affine in the data.

    They bound what drives the tracking error. For a bound on that error itself, see `certify`.

    Parameters
    ----------
    mu : float
        The cost is μ-strongly convex.
    coupling : float
        C₀, a bound on ‖∇_yx f‖.
    path_bound : float
        D, a bound on the first `order` derivatives of the data's mean.
    noise_rms : float
        Σ, a bound on the root mean square of the noise's norm, which is √trace(covariance).
    order : int
        The order m of the extrapolation.
    dt : float
        The sampling period h.

    Returns
    -------
    ErrorBounds
        σ = C₀Σ, τ = C₀Dhᵐ + (2ᵐ − 1)σ and Δ = C₀Dh/μ.

    Examples
    --------
    >>> gradient_error_bounds(mu=1, coupling=1, path_bound=20, noise_rms=50, order=2)
    ErrorBounds(tau=170.0, sigma=50.0, drift=20.0)
    """
    coupling, noise = as_nonnegative(coupling, "coupling"), as_nonnegative(noise_rms, "noise_rms")
    order, dt = as_count(order, "order", 1, 30), as_positive(dt, "dt")
    speed, sigma = coupling * as_nonnegative(path_bound, "path_bound"), coupling * noise
    return ErrorBounds(speed * dt**order + (2**order - 1) * sigma, sigma, speed * dt / as_positive(mu, "mu"))


def error_bounds(
    *, mu: float, coupling: float, path_bound: float, noise: float, order: int, dt: float = 1.0
) -> ErrorBounds:
    """The earlier name of `gradient_error_bounds`, with `noise` for `noise_rms`.

    Parameters
    ----------
    mu, coupling, path_bound, noise, order, dt
        As there.

    Examples
    --------
    >>> error_bounds(mu=1, coupling=1, path_bound=2, noise=3, order=1).sigma
    3.0
    """
    return gradient_error_bounds(
        mu=mu, coupling=coupling, path_bound=path_bound, noise_rms=noise, order=order, dt=dt
    )


def noiseless_error_bounds(*, mu: float, bound: float, dt: float = 1.0) -> ErrorBounds:
    """τ, σ and Δ for extrapolation of order 2 without noise, where the Hessian is free of the data.

    Parameters
    ----------
    mu : float
        The cost is μ-strongly convex. Its gradient need not be affine in y.
    bound : float
        D, which bounds ẏ, ÿ, ∇_yx f and ∇_yyx f.
    dt : float
        The sampling period h.

    Returns
    -------
    ErrorBounds
        τ = (D² + D³)h², σ = 0 and Δ = D²h/μ.

    Examples
    --------
    >>> noiseless_error_bounds(mu=1, bound=2, dt=0.5)
    ErrorBounds(tau=3.0, sigma=0.0, drift=2.0)
    """
    D, dt = as_nonnegative(bound, "bound"), as_positive(dt, "dt")
    return ErrorBounds((D**2 + D**3) * dt**2, 0.0, D**2 * dt / as_positive(mu, "mu"))


def errors_in_x(factors: Contraction, errors: ErrorBounds) -> tuple[float, float]:
    """ξp·τ/μ and σc: what the prediction and the correction each add to the error."""
    tau, sigma = as_nonnegative(errors.tau, "tau"), as_nonnegative(errors.sigma, "sigma")
    return factors.prediction_gain * tau, factors.correction_gain * sigma


def scalar_gain_bound(chi: Any, factors: Contraction, errors: ErrorBounds) -> Any:
    """Theorem 1's bound on limsup E‖xₖ − x*ₖ‖ for K = χI, at each χ in [0, 1].

    It is infinite where the loop does not contract.

    Parameters
    ----------
    chi : float or array
    factors : Contraction
        From `contraction_factors`.
    errors : ErrorBounds
        From `gradient_error_bounds` or `estimate_error_bounds`.

    Returns
    -------
    float or ndarray
        The bound at each χ.

    Examples
    --------
    >>> factors = contraction_factors(mu=1, L=1, P=1, C=1)
    >>> scalar_gain_bound([0, 1], factors, ErrorBounds(tau=2, sigma=50, drift=1))
    array([ 2., 50.])
    """
    chi = as_within(chi, "chi", 1)
    predicted, sampled = errors_in_x(factors, errors)
    b = factors.zeta_p * as_nonnegative(errors.drift, "drift") + predicted
    kept = 1 - chi * (1 - factors.zeta_c)
    slack = 1 - kept * factors.zeta_p
    bound = np.divide(kept * b + chi * sampled, slack, out=np.full(chi.shape, np.inf), where=slack > 0)
    return bound if bound.ndim else float(bound)


def best_scalar_gain(factors: Contraction, errors: ErrorBounds) -> ScalarGain:
    """The χ with the least bound by Theorem 1. The bound is monotone, so χ is 0 or 1; a tie gives 1.

    Parameters
    ----------
    factors : Contraction
        From `contraction_factors`.
    errors : ErrorBounds
        From `gradient_error_bounds` or `estimate_error_bounds`.

    Returns
    -------
    ScalarGain

    Examples
    --------
    >>> best_scalar_gain(contraction_factors(mu=1, L=1, P=1, C=1), ErrorBounds(tau=2, sigma=50, drift=1))
    ScalarGain(chi=0.0, bound=2.0)
    """
    bounds = {chi: scalar_gain_bound(chi, factors, errors) for chi in (1.0, 0.0)}
    if bounds[chi := min(bounds, key=bounds.__getitem__)] == math.inf:
        raise CertificateError("Nothing contracts, so no gain has a bound. Make P or C at least 1.")
    return ScalarGain(chi, bounds[chi])
