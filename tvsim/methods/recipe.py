"""A method with the settings that training rows gave it, and the diagram that they stand for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.forecasters import GradientSample, Mixture
from tvsim.engine import Stepper
from tvsim.problems import Problem

TOLERANCE = 1e-4
MOST_STEPS, _FEWEST_GUARDED = 1000, 50
_FROM_FORECASTER = ("y_hat", "y_filtered", "variance", "log_likelihood", "shares", "gain", "outlier")


@dataclass(frozen=True, eq=False)
class Recipe:
    """Prediction and correction share the step size. `method` is a subclass of `Method`."""

    problem: Problem
    method: Any
    P: int
    C: int
    step_size: float
    x0: Any = None
    K: Any = 1.0
    Q: Any = None
    R: Any = None
    forecaster: Mixture | None = None
    sampler: GradientSample | None = None

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    @cached_property
    def system(self) -> Diagram:
        return self.method.wired(self)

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
