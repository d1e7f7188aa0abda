"""Three ways to get the noise shapes Q and R, which are in units of x and are not covariances."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tvsim.design.factors import Contraction, ErrorBounds, errors_in_x
from tvsim.design.matrices import Array
from tvsim.errors import InputError
from tvsim.errors.checks import as_moderate

#: Among a design's estimates, this makes its bound one on the time average.
MEAN_DRIFT = "the mean drift"
RECIPES = {
    "given": "Q and R are as given: w = w̄ + Qq and u = ū + Rr, with E‖(q, r)‖ ≤ 1.",
    "worst_case": "Q and R are worst cases: τ and σ bound the root-mean-square errors of the gradients.",
    "residual": (
        "Q and R are estimated from the residuals w − w̄ and u − ū along a run; "
        "the bound holds as far as those second moments do."
    ),
    "data": (
        "Q and R are estimated from the errors of the forecast and of the samples. That is a tuning rule: "
        "the figure bounds nothing until K is checked with the residual or worst-case recipe."
    ),
}


class NoiseShapes(NamedTuple):
    """Q, R and the recipe that made them. Pass all three on: ``design_static_gain(*shapes, ...)``.

    Attributes
    ----------
    Q, R : float or ndarray
        The shapes of the prediction's and the correction's noise, in units of x: not covariances.
    recipe : {"given", "worst_case", "residual", "data"}
        It decides what a design's bound means.
    """

    Q: Any
    R: Any
    recipe: str


def worst_case_shapes(factors: Contraction, errors: ErrorBounds) -> NoiseShapes:
    """Scalar Q and R that cover any noise within the root-mean-square bounds τ and σ.

    Parameters
    ----------
    factors : Contraction
        From `contraction_factors`.
    errors : ErrorBounds
        From `gradient_error_bounds` or `estimate_error_bounds`.

    Returns
    -------
    NoiseShapes
        Q = √2·ξp·τ/μ and R = √2·(ζc·ξp·τ/μ + σc).

    Examples
    --------
    >>> factors = contraction_factors(mu=1, L=1, P=1, C=1)
    >>> round(worst_case_shapes(factors, ErrorBounds(tau=2, sigma=50, drift=1)).R, 1)
    70.7
    """
    predicted, sampled = errors_in_x(factors, errors)
    Q, R = math.sqrt(2) * predicted, math.sqrt(2) * (factors.zeta_c * predicted + sampled)
    return NoiseShapes(Q, R, "worst_case")


def residual_shapes(prediction_residual: Any, correction_residual: Any) -> NoiseShapes:
    """Q and R from w − w̄ and u − ū along the run of the gain to be certified, one sample a row.

    The factor √(2n) makes the mean of ‖(q, r)‖² at most 1 over those samples.

    Parameters
    ----------
    prediction_residual, correction_residual : array_like
        w − w̄ and u − ū, where w̄ and ū are what the same steps give on the expected gradient.

    Returns
    -------
    NoiseShapes

    Examples
    --------
    >>> residual_shapes([3.0, -3.0], [1.0, 1.0]).Q.round(2)
    array([[4.24]])
    """
    Q, R = _root_moments(prediction_residual=prediction_residual, correction_residual=correction_residual)
    return NoiseShapes(math.sqrt(2 * len(Q)) * Q, math.sqrt(2 * len(R)) * R, "residual")


def data_shapes(forecast_error: Any, sample_error: Any) -> NoiseShapes:
    """Q and R from the errors of the forecast and of the samples, one sample a row.

    This is the rule of the paper's tables. It tunes a gain and certifies nothing.

    Parameters
    ----------
    forecast_error, sample_error : array_like
        In units of x.

    Returns
    -------
    NoiseShapes
        The square roots of their second moments.

    Examples
    --------
    >>> data_shapes([3.0, -3.0], [1.0, 1.0]).Q.round(2)
    array([[3.]])
    """
    Q, R = _root_moments(forecast_error=forecast_error, sample_error=sample_error)
    return NoiseShapes(Q, R, "data")


def _root_moments(**tables: Any) -> list[Array]:
    """The symmetric square root of each second moment. The mean stays in: a bias is an error too."""
    roots = []
    for name, table in tables.items():
        rows = as_moderate(table, name)
        if rows.ndim not in (1, 2) or rows.size == 0:
            raise InputError(f"{name} has shape {rows.shape}. Give one sample a row, and at least one.")
        _, sizes, axes = np.linalg.svd(rows.reshape(len(rows), -1), full_matrices=False)
        roots.append((axes.T * sizes) @ axes / math.sqrt(len(rows)))
    if len({len(root) for root in roots}) > 1:
        counts = " and ".join(f"{name} has {len(root)}" for name, root in zip(tables, roots, strict=True))
        raise InputError(f"The numbers of columns differ: {counts}. Each needs one for each entry of x.")
    return roots
