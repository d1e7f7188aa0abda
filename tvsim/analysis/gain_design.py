"""The one route from a problem and its noise to a `GainDesign`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from tvsim.analysis.calibration import Calibration, Steps, order_of
from tvsim.analysis.certifiable import require_certifiable
from tvsim.analysis.target import Target, notes_on_mean
from tvsim.blocks import as_predictor
from tvsim.blocks.predictors import Predictor
from tvsim.blocks.traits import traits_of
from tvsim.compiler.waiting import waiting
from tvsim.design import (
    ErrorBounds,
    GainDesign,
    contraction_factors,
    design_lpv_gain,
    design_static_gain,
    gradient_error_bounds,
    worst_case_shapes,
)
from tvsim.design.recipes import MEAN_DRIFT
from tvsim.engine.labelled import on_rows_of
from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_covariance
from tvsim.errors.tables import as_table
from tvsim.problems import Problem
from tvsim.solvers import Gradient

_SMOOTHING = 6.0


def estimate_error_bounds(
    problem: Problem,
    y: Any,
    *,
    mean: Any = None,
    predictor: Predictor = 2,
    forecast: Any = None,
    smoothing: float = _SMOOTHING,
) -> ErrorBounds:
    """Estimate τ and σ as root mean squares at the optimizer, and Δ as its mean drift.

    The estimates use the whole series, later samples included.

    Parameters
    ----------
    problem : Problem
    y, forecast : array_like
        As in `simulate`, for one run.
    mean : array_like, optional
        The expected data, as in `certify_run`.
    predictor : int, "forecast" or block
        As in `tv_contract`.
    smoothing : float
        Without `mean`, the expected cost is a centred Gaussian average with this standard deviation, in samples.

    Returns
    -------
    ErrorBounds

    Examples
    --------
    Extrapolation of order 1 lags a ramp by one sample.

    >>> ramp = 2.0 * np.arange(100)
    >>> estimate_error_bounds(load_model("tracking", n=1), ramp, mean=ramp, predictor=1)
    ErrorBounds(tau=2.0, sigma=0.0, drift=2.0)
    """
    return _calibrate(problem, y, mean, predictor, forecast, smoothing).error_bounds


def _calibrate(
    problem: Problem, y: Any, mean: Any, predictor: Predictor, forecast: Any, smoothing: float = _SMOOTHING
) -> Calibration:
    y, mean, forecast = on_rows_of(y, mean=mean, forecast=forecast)
    rows = as_table(y, "y", problem.d)
    source = as_predictor(predictor, problem, gaps=True)
    first = order_of(source)
    complete = np.isfinite(rows).all(axis=1)
    if complete[first:].sum() < 2:
        raise InputError(f"y has too few complete samples to estimate from. Give at least {first + 2}.")
    target = (
        Target.smoothed(problem, rows, smoothing) if mean is None else Target.of(problem, mean, len(rows))
    )
    if forecast is not None:
        forecast = as_table(forecast, "forecast", problem.d, len(rows))
        if not np.isfinite(forecast[1:]).all():
            raise InputError(
                "the predicted gradient is not finite at some sample. Fill the gaps in the forecast."
            )
    return Calibration(target, rows, source, forecast)


@waiting("designing the gain")
def design_gain(
    problem: Problem,
    *,
    P: int = 1,
    C: int = 1,
    predictor: Predictor = 2,
    alpha: float | None = None,
    beta: float | None = None,
    covariance: Any = None,
    forecast_covariance: Any = None,
    path_bound: float | None = None,
    dt: float = 1,
    y: Any = None,
    mean: Any = None,
    forecast: Any = None,
) -> GainDesign:
    """The gain for `tv_contract` with the least worst-case bound, from stated noise or from data.

    Parameters
    ----------
    problem, P, C, predictor, alpha, beta, dt
        As in `tv_contract`. Build the diagram with the same values.
    covariance, forecast_covariance : float or array
        Of the noise in y, and of the forecast's error if the predictor is "forecast". A number is the variance
        of each entry. The noise need not be white.
    path_bound : float
        A bound on the norms of the first `predictor` time derivatives of the data's mean; for a forecast, of
        the first.
    y, mean, forecast : array_like, optional
        Data to estimate from, in place of the three above, as in `estimate_error_bounds`.

    Returns
    -------
    GainDesign
        Give it to `tv_contract` as K.

    Raises
    ------
    CertificateError
        If the paper's theorems do not cover this loop, with the reason.

    Examples
    --------
    A forecast that is far better than the samples gets a gain near zero.

    >>> problem = load_model("ride_hailing")
    >>> noise = dict(covariance=50**2, forecast_covariance=1, path_bound=1)
    >>> design = design_gain(problem, P=5, C=5, predictor="forecast", **noise)
    >>> design.certified, design.K < 0.01
    (True, True)
    """
    source = as_predictor(predictor, problem)
    steps, notes = Steps.of(problem, source, P, C, alpha, beta, Gradient()), []
    require_certifiable(problem, P, steps.terms)  # first, since no description of the noise would mend it
    stated = [value is not None for value in (covariance, path_bound, forecast_covariance)]
    noise: Calibration | ErrorBounds
    if y is not None and not any(stated):
        noise = _calibrate(problem, y, mean, predictor, forecast)
        errors = noise.error_bounds
        centre = "the given mean" if mean is not None else "a centred Gaussian average for its mean"
        notes.append(f"The estimates use the whole series, and {centre}.")
    elif all(stated[:2]) and y is None and mean is None and forecast is None:
        noise = errors = _stated_errors(problem, source, covariance, forecast_covariance, path_bound, dt)
    else:
        raise InputError("describe the noise one way: give covariance and path_bound, or give data as y.")

    design = design_from(problem, noise, steps)
    settings = (
        f"The loop has P = {P}, C = {C}, alpha = {steps.alpha:.4g} and beta = {steps.beta:.4g}, on a cost with "
        f"{problem.curvature}; τ = {errors.tau:.4g} and σ = {errors.sigma:.4g}."
    )
    return replace(design, notes=(settings, *notes, *notes_on_mean(problem, mean)))


def design_from(
    problem: Problem,
    noise: Calibration | ErrorBounds,
    steps: Steps,
    *,
    recipe: str = "worst_case",
    constant_share: float | None = None,
    **schedule: Any,
) -> GainDesign:
    """A gain for measured or stated noise. The "data" recipe needs it measured, and certifies nothing.

    With `constant_share`, that share of Q is constant and the rest grows with θ, and `schedule` holds the
    settings of `design_lpv_gain`.
    """
    P, C, alpha, beta, solver, terms = steps
    if solver.name == Gradient.name:
        factors = contraction_factors(problem.mu, problem.L, P=P, C=C, alpha=alpha, beta=beta)
    elif recipe == "data":  # as a tuning rule, it may take another solver's steps as exact
        factors = contraction_factors(1, 1, P=P, C=C)
    else:
        raise CertificateError(f"No certificate applies to the solver '{solver.name}'. Use gradient steps.")
    measured, errors = (None, noise) if isinstance(noise, ErrorBounds) else (noise, noise.error_bounds)
    if measured and recipe == "data":
        (Q, R, _), estimated = measured.data_shapes, [MEAN_DRIFT]
    else:
        require_certifiable(problem, P, terms, measured.y if measured else None)
        Q, R, recipe = worst_case_shapes(factors, errors)
        estimated = [*problem.curvature.estimated] + (["tau", "sigma", MEAN_DRIFT] if measured else [])
    loop: dict[str, Any] = {"zeta_p": factors.zeta_p, "zeta_c": factors.zeta_c, "drift": errors.drift}
    if constant_share is None:
        return design_static_gain(Q, R, recipe, **loop, estimated=estimated)
    Q0, Q1 = constant_share * Q, (1 - constant_share) * Q
    return design_lpv_gain(Q0, Q1, R, recipe, **loop, **schedule, estimated=estimated)


def _stated_errors(
    problem: Problem, source: Any, covariance: Any, forecast_covariance: Any, path_bound: Any, dt: float
) -> ErrorBounds:
    if not problem.affine_in_y or problem.hessian_depends_on_y:
        raise InputError(
            "the gradient's slope in y is not constant, so no formula gives τ and σ. Give data as y."
        )
    if (role := traits_of(source).role) not in ("extrapolation", "forecast"):
        raise InputError("no formula gives the error of this predictor. Give data as y.")
    if (role == "forecast") != (forecast_covariance is not None):
        raise InputError("forecast_covariance goes with predictor='forecast': give both, or neither.")

    def size(value: Any, name: str) -> float:
        return math.sqrt(np.trace(as_covariance(value, name, problem.d)))

    coupling = float(np.linalg.norm(problem.mixed_derivative(np.ones(problem.n), np.ones(problem.d)), 2))
    errors = gradient_error_bounds(
        mu=problem.mu,
        coupling=coupling,
        path_bound=path_bound,
        noise_rms=size(covariance, "covariance"),
        order=order_of(source),
        dt=dt,
    )
    if role == "forecast":
        return errors._replace(tau=coupling * size(forecast_covariance, "forecast_covariance"))
    return errors
