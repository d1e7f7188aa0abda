"""A run's measured error beside the bound that is certified for it."""

from __future__ import annotations

import html
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from tvsim.analysis.certifiable import ContractLoop
from tvsim.analysis.target import Target, notes_on_mean
from tvsim.compiler.arrays import row_norms
from tvsim.compiler.waiting import waiting
from tvsim.design import CertificateError, GainDesign, certify_gain, residual_shapes
from tvsim.design.recipes import MEAN_DRIFT
from tvsim.engine import simulate
from tvsim.engine.labelled import on_rows_of
from tvsim.engine.results import provenance
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.errors.tables import as_table

_ROUNDING = 1e-6  # relative to the size of x; the reference is only this exact
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False, repr=False)
class CertifiedRun:
    """What `certify_run` returns. The theorem promises ``measured <= bound + transient``.

    Attributes
    ----------
    design : GainDesign
        The certificate, with its assumptions.
    measured : float
        The mean of ‖xₖ − x*ₖ‖ after the burn-in.
    transient : float
        What the error at the end of the burn-in can add to that mean. It falls as 1/samples.
    error, envelope : xarray.DataArray
        The error at each sample, and its bound from the run's own drift and noise. The envelope starts at the
        last sample of the burn-in, and is NaN before it.
    """

    design: GainDesign
    measured: float
    transient: float
    error: xr.DataArray
    envelope: xr.DataArray

    @property
    def bound(self) -> float:
        """The certified bound on the time-averaged error."""
        return self.design.bound

    @property
    def ratio(self) -> float:
        """Certified over measured."""
        return self.bound / self.measured if self.measured else math.inf

    def __repr__(self) -> str:
        return f"Measured mean error {self.measured:.5g}, certified {self.bound:.5g}, ratio {self.ratio:.3g}"

    def __str__(self) -> str:
        return f"{self!r}\n{self.design}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.design._repr_html_()}"


@waiting("certifying the run")
def certify_run(
    system: Any,
    y: Any,
    *,
    mean: Any,
    forecast: Any = None,
    reference: Any = None,
    result: xr.Dataset | None = None,
    burn_in: int = 50,
    method: str = "reduced",
) -> CertifiedRun:
    """Certify a diagram's gain with the residual recipe along one run, and measure that run's error.

    The result uses the reference path, so it judges a run afterwards; no filter can compute it live.

    Parameters
    ----------
    system : diagram
        `tv_contract`, `prediction_correction`, `online_gradient`, or the same blocks wired by hand.
    y, forecast : array_like
        As in `simulate`, for one run.
    mean : array_like
        The expected data, one a row. Where the gradient is not affine in y, give equally likely draws
        instead, with shape (time, draw, signal).
    reference : array_like, optional
        The optimizer at `mean`, if it is already known.
    result : xarray.Dataset, optional
        ``simulate(system, y, record=["w", "u"])``, if that has already been run.
    burn_in : int
        The number of samples at the start to leave out. Sample 0 has no prediction, so it never counts.
    method : {"reduced", "sdp"}
        As in `certify_gain`.

    Returns
    -------
    CertifiedRun

    Raises
    ------
    CertificateError
        If no certificate applies to the diagram, with the reason.

    Examples
    --------
    >>> ramp = np.arange(200.0)
    >>> certify_run(online_gradient(load_model("tracking", n=1), beta=0.5), ramp, mean=ramp)
    Measured mean error 1, certified 1, ratio 1
    """
    loop = ContractLoop.of(system)
    problem, factors = loop.problem, loop.factors
    y, forecast, mean, reference = on_rows_of(y, forecast=forecast, mean=mean, reference=reference)
    length = len(as_table(y, "y", problem.d))
    first = max(as_count(burn_in, "burn_in", 0, 10**12), 1)
    if first >= length:
        raise InputError(
            f"y has {length} samples, and the burn-in takes {first}. Lower burn_in, or run longer."
        )
    target = Target.of(problem, mean, length, reference)
    if result is None:
        result = simulate(system, y, forecast=forecast, record=loop.wires)
    if not isinstance(result, xr.Dataset) or not {"x", *loop.wires} <= set(result.data_vars):
        raise InputError(f"result lacks the inner signals. Pass simulate(..., record={loop.wires}).")
    x, w, u = (as_table(result[name], f"result.{name}", problem.n, length) for name in ("x", *loop.wires))

    previous = np.roll(x, 1, axis=0)
    w_bar = target.steps(previous, int(loop.prediction.steps), loop.prediction.step_size)
    u_bar = target.steps(w_bar, int(loop.correction.steps), loop.correction.step_size)
    error, start, predicted, corrected = (
        row_norms(points - target.path) for points in (x, previous, w_bar, u_bar)
    )
    slack = _ROUNDING * max(np.abs(target.path).max(), np.abs(x[first:]).max())
    contracts = predicted <= factors.zeta_p * start + slack
    contracts &= corrected <= factors.zeta_c * predicted + slack
    if not contracts[first:].all():
        raise CertificateError(
            f"At sample {first + contracts[first:].argmin()} the steps contract less than {problem.curvature} "
            "promise. Correct those, or build the diagram on problem.estimate_curvature(y)."
        )

    residuals, drift = ((w - w_bar)[first:], (u - u_bar)[first:]), target.drift[first - 1 :]
    shapes = residual_shapes(*residuals)
    design = certify_gain(
        loop.K,
        *shapes,
        zeta_p=factors.zeta_p,
        zeta_c=factors.zeta_c,
        drift=drift[1:].mean(),
        method=method,
        estimated=[MEAN_DRIFT, *problem.curvature.estimated],
    )
    origin = f"The estimates use the reference path, over samples {first} to {length - 1} of this run."
    design = replace(design, notes=(origin, *notes_on_mean(problem, mean)))

    whitened = [
        rows @ np.linalg.pinv(shape, _RANK_TOLERANCE, hermitian=True)
        for rows, shape in zip(residuals, (shapes.Q, shapes.R), strict=True)
    ]
    noise = np.r_[0, row_norms(np.hstack(whitened))]
    envelope = np.full(length, np.nan)
    envelope[first - 1 :] = design.envelope(drift, noise, initial_error=error[first - 1])
    if (exceeded := error > envelope + slack / (1 - design.rho)).any():
        raise CertificateError(
            f"The error exceeds its envelope at sample {exceeded.argmax()}, which this diagram cannot do. "
            "Check that result is a run of this very diagram."
        )

    coords = {"time": result["time"].values} if "time" in result.coords else None
    attrs = provenance(result)
    return CertifiedRun(
        design,
        measured=float(error[first:].mean()),
        transient=float(design.rho * error[first - 1] / (1 - design.rho) / (length - first)),
        error=xr.DataArray(error, coords, "time", name="error", attrs=attrs),
        envelope=xr.DataArray(envelope, coords, "time", name="envelope", attrs=attrs),
    )
