"""What a predictive controller is asked for: its horizon, weights and limits, checked."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from tvsim.errors import InputError
from tvsim.errors.checks import as_covariance, as_floats
from tvsim.predictive.model import Model, Names, Rest, Scales

# By default an input weighs this share of what its step costs at the outputs' peak.
_DEFAULT_EFFORT = 0.1


class Weights(NamedTuple):
    """Matrices on the outputs, the inputs, and the inputs' moves."""

    Q: np.ndarray
    R: np.ndarray
    R_rate: np.ndarray

    @classmethod
    def of(cls, model: Model, horizon: int, Q: Any, R: Any, R_rate: Any) -> Self:
        _, m, p = model.sizes
        Q, R_rate = as_weight(Q, "Q", p), as_weight(R_rate, "R_rate", m)
        if R is None:
            effect = Q.diagonal() @ model.step_sizes(horizon) ** 2
            R = np.where(effect > 0, _DEFAULT_EFFORT * effect, 1.0)
        return cls(Q, as_weight(R, "R", m), R_rate)

    def stage(self, model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The inputs' cost at one step, as ξᵀ·first·ξ + 2ξᵀ·second·u + uᵀ·third·u. ξ holds the last input."""
        (n, m, _), size = model.sizes, len(model.with_past_inputs[0])
        last = np.eye(m, size, n)
        return last.T @ self.R_rate @ last, -last.T @ self.R_rate, self.R + self.R_rate

    def on_last_state(self, model: Model, scales: Scales, terminal: Any) -> np.ndarray:
        """The weight on ξ at the horizon. A terminal weight takes the place of Q there."""
        (A, B, C), n = model.with_past_inputs, len(model.A)
        if terminal is None:
            return C.T @ self.Q @ C
        if not isinstance(terminal, str):
            return block_diag(as_weight(terminal, "terminal", n), np.zeros((len(A) - n,) * 2))
        if terminal != "lqr":
            raise InputError(f'terminal = {terminal!r:.40} must be "lqr", a weight on the state, or None.')
        state, cross, inputs = self.stage(model)
        s, u = np.r_[scales.state, np.tile(scales.input, model.delay + 1)], scales.input
        weights = (C.T @ self.Q @ C + state) * np.outer(s, s), inputs * np.outer(u, u)
        try:
            P = solve_discrete_are(
                A * s / s[:, None], B * u / s[:, None], *weights, s=cross * np.outer(s, u), balanced=False
            )
        except (np.linalg.LinAlgError, ValueError):
            raise InputError(
                'terminal = "lqr" has no solution: Q must weigh an output of each integrating mode, and R or '
                "R_rate each input."
            ) from None
        return P / np.outer(s, s)


class Limits(NamedTuple):
    """Each holds a row of lower limits and one of upper limits, infinite where there is none."""

    input: np.ndarray
    rate: np.ndarray
    output: np.ndarray

    @classmethod
    def of(
        cls, model: Model, input_limits: Any, rate_limit: Any, output_limits: Any, last: np.ndarray
    ) -> Self:
        _, m, p = model.sizes
        rate = as_vector(np.inf if rate_limit is None else rate_limit, "rate_limit", m, infinite=True)
        if (rate <= 0).any():
            raise InputError(
                f"rate_limit = {rate.min():g} must be positive: it is the largest move in a sample."
            )
        inputs = _as_range(input_limits, "input_limits", m)
        if (last - rate > inputs[1]).any() or (last + rate < inputs[0]).any():
            raise InputError(
                f"last_input = {last.tolist()} is further from input_limits than rate_limit lets one move go. "
                "Give a last_input within them."
            )
        return cls(inputs, np.array([-rate, rate]), _as_range(output_limits, "output_limits", p))


class Design(NamedTuple):
    """What the observer, the target and the plan are all made from. `last_weight` is on ξ at the horizon."""

    model: Model
    scales: Scales
    rest: Rest
    weights: Weights
    last_weight: np.ndarray
    names: Names


def as_vector(value: Any, name: str, size: int, *, infinite: bool = False) -> np.ndarray:
    vector = np.squeeze(as_floats(value, name, infinite=infinite))
    if vector.shape not in ((), (size,)):
        raise InputError(f"{name} has shape {np.shape(value)}. Give one number, or {size}.")
    return vector + np.zeros(size)


def as_weight(value: Any, name: str, size: int) -> np.ndarray:
    return as_covariance(value, name, size, weight=True)


def _as_range(limits: Any, name: str, size: int) -> np.ndarray:
    try:
        lower, upper = (None, None) if limits is None else limits
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (lower, upper), each one number or {size}.") from None
    lower = as_vector(-np.inf if lower is None else lower, f"{name}[0]", size, infinite=True)
    upper = as_vector(np.inf if upper is None else upper, f"{name}[1]", size, infinite=True)
    if (wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        at = wrong.argmax()
        raise InputError(
            f"{name}: no number is at least {lower[at]:g} and at most {upper[at]:g}, as entry {at} asks."
        )
    return np.array([lower, upper])
