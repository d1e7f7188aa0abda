"""The choices that make a tuned filter, and the diagram that they stand for."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tvsim.blocks import (
    Correction,
    Diagram,
    Prediction,
    StaticGain,
    interconnect,
)
from tvsim.blocks.forecasters import GradientSample, Mixture
from tvsim.engine import Stepper
from tvsim.methods import online_gradient, tv_contract, tv_ekf
from tvsim.problems import Problem

ALGORITHMS = {
    "filtered_data": "forecast and filter the data, and solve for their filtered mean",
    "filtered_gradient": "forecast and filter the sampled gradients, and solve their quadratic model",
    "tv_contract": "prediction and correction, blended by a constant gain",
    "tv_ekf": "prediction and correction, blended by a Kalman gain",
    "online_gradient": "correction steps alone",
}
TOLERANCE = 1e-4
MOST_STEPS, _FEWEST_GUARDED = 1000, 50
_FROM_FORECASTER = ("y_hat", "y_filtered", "variance", "log_likelihood", "shares", "gain", "outlier")


@dataclass(frozen=True, eq=False)
class Recipe:
    """One of `ALGORITHMS` with its settings. Prediction and correction share the step size."""

    problem: Problem
    algorithm: str
    P: int
    C: int
    step_size: float
    x0: Any = None
    K: Any = 1.0
    Q: Any = None
    R: Any = None
    forecaster: Mixture | None = None
    sampler: GradientSample | None = None

    @cached_property
    def system(self) -> Diagram:
        problem, size = self.problem, self.step_size
        if self.algorithm == "online_gradient":
            return online_gradient(problem, C=self.C, beta=size, x0=self.x0)
        if self.algorithm in ("tv_contract", "tv_ekf"):
            predictor = 1 if self.forecaster is None else self.forecaster
            shared: dict[str, Any] = {"P": self.P, "C": self.C, "alpha": size, "beta": size, "x0": self.x0}
            if self.algorithm == "tv_ekf":
                return tv_ekf(problem, Q=self.Q, R=self.R, predictor=predictor, **shared)
            return tv_contract(problem, K=self.K, predictor=predictor, **shared)

        assert self.forecaster is not None
        front: list[Any] = [self.forecaster]
        if self.sampler is not None:
            problem = self.sampler.model()
            front = [self.sampler, self.forecaster.renamed(y="pull", missing="pull_missing")]
        guarded = problem.curvature.L_source != "derived"
        loop = [
            Prediction(problem, self.P, size, guarded=guarded, x0=self.x0),
            Correction(problem, self.C, size, guarded=guarded).renamed(y="y_filtered"),
            StaticGain(problem, self.K),
        ]
        return interconnect([*front, *loop], name=self.algorithm)

    def stepper(self) -> Stepper:
        """A run from the start that records what scores and reports need."""
        record = ["w", "u"]
        if self.forecaster is not None:
            record += [f"{self.forecaster.name}.{signal}" for signal in _FROM_FORECASTER]
        if self.sampler is not None:
            record += ["pull", "pull_missing"]
        return Stepper(self.system, record=record)


def advance(stepper: Stepper, y: np.ndarray) -> dict[str, np.ndarray]:
    """Run with the flags always fed. A later gap then compiles no other code, and changes no earlier digit."""
    return stepper.run(y, missing=np.isnan(y))


def run(stepper: Stepper, y: np.ndarray) -> dict[str, np.ndarray]:
    """Advance a recipe's stepper. `measured` is what the filter saw, and `expected` what it had forecast."""
    signals = {name.rpartition(".")[2]: values for name, values in advance(stepper, y).items()}
    if "pull" in signals:
        measured = np.where(signals["pull_missing"] > 0.5, np.nan, signals["pull"])
    elif "y_hat" in signals:
        measured = y
    else:
        measured = np.where(np.isnan(y).all(axis=1, keepdims=True), np.nan, signals["u"])
    return signals | {"measured": measured, "expected": signals.get("y_hat", signals["w"])}


def converging_steps(problem: Problem) -> tuple[int, float]:
    """The number and size of steps that shrink the distance to an optimizer by `TOLERANCE`."""
    mu, L, derived = problem.mu, problem.L, problem.curvature.L_source == "derived"
    size = 2 / (mu + L) if derived else 1 / L  # an estimate needs a margin, and steps to spare for its guard
    factor = max(1 - size * mu, TOLERANCE)
    steps = MOST_STEPS if factor**MOST_STEPS > TOLERANCE else math.ceil(math.log(TOLERANCE, factor))
    return steps if derived else max(steps, _FEWEST_GUARDED), size
