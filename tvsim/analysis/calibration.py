"""The paper's Q and R: moments of errors along the reference path, which a live filter does not have."""

from functools import cached_property
from typing import Any

import numpy as np

from tvsim.analysis.target import Target
from tvsim.blocks.block import role_of
from tvsim.blocks.descent import descend
from tvsim.design import ErrorBounds, NoiseShapes, data_shapes
from tvsim.engine import Stepper
from tvsim.errors import InputError


class Calibration:
    """Errors of a predictor and of the samples `y`, measured at the optimizer of the expected cost."""

    def __init__(self, target: Target, y: np.ndarray, predictor: Any, forecast: np.ndarray | None) -> None:
        self.target, self.problem, self.y = target, target.problem, y
        self.predictor, self.forecast = predictor, forecast
        self._moments: dict[tuple[str, int, float], np.ndarray] = {}

    @cached_property
    def predictions(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The samples on which each gradient after the first is predicted, and their weights if several."""
        if role_of(self.predictor) == "forecast":
            if self.forecast is None:
                raise InputError("predictor='forecast' needs forecast=..., one row a sample.")
            return self.forecast[1:], None
        outputs = Stepper(self.predictor).run(self.y)
        if "y_hat" not in outputs:
            raise InputError(
                f"the predictor '{self.predictor.name}' has no output y_hat. Name its output so."
            )
        return outputs["y_hat"][1:], outputs["weights"][1:] if "weights" in outputs else None

    def prediction_covariance(self, P: int, alpha: float) -> np.ndarray:
        """TV-EKF's Q: the second moment of x*ₖ − Φ(x*ₖ₋₁)."""
        if ("Q", P, alpha) not in self._moments:
            path = self.target.path
            predicted = descend(self.problem, path[:-1], *self.predictions, P, alpha, False)[0]
            self._moments["Q", P, alpha] = second_moment(path[1:] - predicted)
        return self._moments["Q", P, alpha]

    def correction_covariance(self, C: int, beta: float) -> np.ndarray:
        """TV-EKF's R: the second moment of Ψ(x*ₖ, yₖ)."""
        if ("R", C, beta) not in self._moments:
            corrected = descend(self.problem, self.target.path, self.y, None, C, beta, False)[0]
            self._moments["R", C, beta] = second_moment(corrected - self.target.path)
        return self._moments["R", C, beta]

    @cached_property
    def gradient_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the predicted gradient, and of the sampled one."""
        gradient, target = self.problem.gradient, self.target
        expected = gradient(target.path, target.samples, target.weights)
        predicted = gradient(target.path[1:], *self.predictions) - expected[1:]
        if len(predicted) > (order := order_of(self.predictor)):
            predicted = predicted[order - 1 :]  # before that, the order is lower
        return _complete(predicted), _complete(gradient(target.path, self.y) - expected)

    @cached_property
    def data_shapes(self) -> NoiseShapes:
        """The "data" recipe. Over μ, a gradient's error is in units of x, whatever y stands for."""
        return data_shapes(*(errors / self.problem.mu for errors in self.gradient_errors))

    @cached_property
    def error_bounds(self) -> ErrorBounds:
        """τ and σ as root mean squares, and the mean drift."""
        tau, sigma = (float(np.sqrt((errors**2).sum(1).mean())) for errors in self.gradient_errors)
        return ErrorBounds(tau, sigma, float(self.target.drift[1:].mean()))


def order_of(predictor: Any) -> int:
    """The samples that a predictor needs before it is at its full order."""
    return int(predictor.order) if role_of(predictor) == "extrapolation" else 1


def second_moment(errors: np.ndarray) -> np.ndarray:
    rows = _complete(errors)
    return rows.T @ rows / len(rows)


def _complete(rows: np.ndarray) -> np.ndarray:
    if np.isfinite(rows).all():
        return rows
    complete = rows[np.isfinite(rows).all(1)]
    if not len(complete):
        raise InputError(
            "no sample is complete, so the noise cannot be estimated. Leave out the emptiest columns."
        )
    return complete
