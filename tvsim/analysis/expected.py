"""The expected tracking error, from the linearization."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvsim.analysis.linearization import Linearization, as_sample, linearize
from tvsim.blocks.block import port_names
from tvsim.blocks.realization import balanced
from tvsim.compiler.waiting import waiting
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_covariance
from tvsim.problems import Problem

_FOLLOWS = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class ExpectedError:
    """The steady error x − x* of the linearized diagram. It is a prediction, not a bound.

    Attributes
    ----------
    covariance : ndarray
        Its covariance, from the noise.
    lag : ndarray
        The mean of x* − x, from the slope and from any offset at rest.
    linearization : Linearization
    """

    covariance: np.ndarray
    lag: np.ndarray
    linearization: Linearization

    @property
    def rms(self) -> float:
        """The root mean square of ‖x − x*‖."""
        return math.sqrt(max(np.trace(self.covariance), 0) + self.lag @ self.lag)

    def __repr__(self) -> str:
        noise, lag = math.sqrt(max(np.trace(self.covariance), 0)), np.linalg.norm(self.lag)
        headline = (
            f"Expected root-mean-square error {self.rms:.5g}: {noise:.5g} from noise, {lag:.5g} from lag"
        )
        return "\n".join([f"{headline} (linearized; not a bound)", *self.linearization.notes])


@waiting("computing the expected error")
def expected_error(
    system: Any,
    y: Any,
    *,
    covariance: Any = 0.0,
    forecast_covariance: Any = None,
    slope: Any = 0.0,
    theta: float | None = None,
    **inputs: Any,
) -> ExpectedError:
    """The steady error of any diagram near an operating point, under white noise and a steady drift.

    Parameters
    ----------
    system, y, theta, **inputs
        As in `linearize`. The diagram needs the input `y` and the output `x`, or comes from `feedback_loop`.
    covariance, forecast_covariance : float or array
        Of the white noise in y, and of the independent white noise in the forecast, if the diagram takes one.
        A number is the variance of each entry.
    slope : float or array
        The drift of the data: how much their mean changes in each sample.

    Returns
    -------
    ExpectedError
        Its `rms`, `covariance` and `lag`. It predicts the error, and does not bound it.

    Examples
    --------
    With x ← x + β(y − x), noise of variance 1 leaves a variance of β/(2 − β).

    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.4)
    >>> round(expected_error(loop, 0.0, covariance=1.0).rms, 6)
    0.5
    """
    loop = Loop.of(system)
    problem, linear = loop.problem, linearize(loop, y, theta=theta, **inputs)
    fed, shown = port_names(linear.input_labels), port_names(linear.output_labels)
    data = "disturbance" if loop.having("disturbance") else "y"
    if len(fed.get(data, ())) != problem.d or len(shown.get("x", ())) != problem.n:
        raise InputError(
            "the diagram needs the problem's data as its input y, or as a disturbance at the plant's output, "
            "and the decision as its output x."
        )
    if ("forecast" in fed) != (forecast_covariance is not None):
        raise InputError(
            "give forecast_covariance (0 for an exact forecast) if, and only if, there is a forecast."
        )
    if (radius := np.abs(linear.poles()).max(initial=0)) >= 1:
        raise InputError(
            f"the diagram is not stable here: it has a pole of size {radius:.4g}, so its error has no steady "
            "state. Lower the step sizes, or move the gain towards I."
        )

    noise, ramp = np.zeros((linear.ninputs,) * 2), np.zeros(linear.ninputs)
    given = {"covariance": (data, covariance), "forecast_covariance": ("forecast", forecast_covariance)}
    for label, (name, value) in given.items():
        if name in fed:
            noise[np.ix_(fed[name], fed[name])] = as_covariance(value, label, problem.d)
            ramp[fed[name]] = as_sample(slope, "slope", problem.d)

    from scipy.linalg import solve_discrete_lyapunov

    A, units = balanced(linear.A)  # states in like units, for the Lyapunov equation
    B, C, D = linear.B / units[:, None], linear.C[shown["x"]] * units, linear.D[shown["x"]]
    spread = solve_discrete_lyapunov(A, B @ noise @ B.T) if len(A) else A
    steady = C @ spread @ C.T + D @ noise @ D.T

    # With G(z) = C(zI − A)⁻¹B + D, the response to the ramp k·v tends to k·G(1)v + G′(1)v.
    rate = np.linalg.solve(np.eye(len(A)) - A, B @ ramp)
    sample = linear.operating_inputs[fed[data]]
    optimizer = problem.solve(sample)
    speed = _optimizer_speed(problem, optimizer, sample, ramp[fed[data]])
    missed = np.linalg.norm(C @ rate + D @ ramp - speed)
    # Where limits hold the optimizer still, the yardstick is the speed that it would have without them.
    pull = problem.mixed_derivative(optimizer, sample) @ ramp[fed[data]]
    free_speed = np.linalg.lstsq(problem.hessian(optimizer, sample), pull)[0]
    if missed > _FOLLOWS * (np.linalg.norm(speed) + np.linalg.norm(free_speed)):
        raise InputError(
            f"the diagram does not follow this slope: it falls behind by {missed:.4g} more in each sample. "
            "Give its filters a gain of 1 at rest, or leave slope out."
        )
    lag = optimizer - linear.operating_outputs[shown["x"]] + C @ np.linalg.solve(np.eye(len(A)) - A, rate)
    return ExpectedError((steady + steady.T) / 2, lag, linear)


def _optimizer_speed(problem: Problem, x: np.ndarray, y: np.ndarray, ramp: np.ndarray) -> np.ndarray:
    """∂x*/∂y times the ramp, from x* = prox(x* − s·∇f(x*; y)); with constraints, from exact solutions nearby."""
    if problem.constraints and ramp.any():
        time = 1e-5 * max(abs(y[ramp != 0] / ramp[ramp != 0]).min(), 1)  # in samples
        return (problem.solve(y + time * ramp) - problem.solve(y - time * ramp)) / (2 * time)
    hessian, identity = problem.hessian(x, y), np.eye(problem.n)
    step = 1 / np.linalg.norm(hessian, 2)
    prox = problem.regularizer.prox_jacobian(x - step * problem.gradient(x, y), step)
    return np.linalg.solve(
        identity - prox @ (identity - step * hessian), -step * prox @ problem.mixed_derivative(x, y) @ ramp
    )
