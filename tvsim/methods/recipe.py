"""A method with the settings that training rows gave it, and the diagram that they stand for."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.block import port_names
from tvsim.blocks.forecasters import GradientSample, Mixture
from tvsim.blocks.forecasters.cascade import Cascade
from tvsim.blocks.forecasters.known_noise import KnownNoise
from tvsim.engine import Stepper
from tvsim.problems import Problem
from tvsim.solvers import Gradient, Newton

TOLERANCE, EXACT = 1e-4, 1e-14
MOST_STEPS, _FEWEST_GUARDED, _NEWTON_STEPS = 1000, 50, 50
_MANY_ROWS = 4000
_FROM_FORECASTER = ("y_hat", "y_filtered", "variance", "log_likelihood", "shares", "gain", "outlier")


@dataclass(frozen=True, eq=False)
class Recipe:
    """Prediction and correction share the step size. `method` is a subclass of `Method`."""

    problem: Problem
    method: Any
    P: int
    C: int
    step_size: float | None
    solver: str = Gradient.name
    x0: Any = None
    K: Any = 1.0
    Q: Any = None
    R: Any = None
    forecaster: Cascade | Mixture | None = None
    sampler: GradientSample | None = None
    known_noise: KnownNoise | None = None

    def but(self, **changes: Any) -> Self:
        return replace(self, **changes)

    @cached_property
    def system(self) -> Diagram:
        return self.method.wired(self)

    @cached_property
    def inputs(self) -> dict[str, int]:
        return _input_sizes(self.system)

    def stepper(self, rows: int = 0) -> Stepper:
        """A run from the start that records what scores and reports need. It is tuned on so many `rows`."""
        record = ["w", "u"]
        if self.forecaster is not None:
            record += [f"{self.forecaster.name}.{signal}" for signal in _FROM_FORECASTER]
        if self.sampler is not None:
            record += ["pull", "pull_missing"]
        if self.known_noise is not None:
            record += ["y_denoised"]
        return Stepper(self.system, record=record, engine=engine_for(rows))


def engine_for(rows: int) -> str:
    """Tuning runs its rows some six times, so with many of them optimized code pays from the start."""
    return "quick" if rows < _MANY_ROWS else "compiled"


def run(stepper: Stepper, y: np.ndarray, given: dict[str, np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """Advance a recipe's stepper. `measured` is what the filter saw, and `expected` what it had forecast.

    Every input is always fed. A later gap then compiles no other code, and changes no earlier digit.
    """
    sizes, given = _input_sizes(stepper.system), (given or {}) | {"y": y, "missing": np.isnan(y)}
    if "regressors" in sizes:
        regressors = given.get("regressors", np.full((len(y), sizes["regressors"]), np.nan))
        given |= {"regressors": np.nan_to_num(regressors), "regressors_missing": np.isnan(regressors)}
    inputs = {name: given[name] if name in given else np.zeros((len(y), sizes[name])) for name in sizes}
    signals = {name.rpartition(".")[2]: values for name, values in stepper.run(**inputs).items()}
    for name in ("w", "u"):  # without the auxiliary variables
        signals[name] = signals[name][:, : signals["x"].shape[1]]
    if "pull" in signals:
        measured = np.where(signals["pull_missing"] > 0.5, np.nan, signals["pull"])
    elif "y_hat" in signals:
        measured = y
    else:
        measured = np.where(np.isnan(y).all(axis=1, keepdims=True), np.nan, signals["u"])
    if "y_denoised" in signals:
        signals["y_filtered"] = signals.pop("y_denoised")
    signals["outlier"] = signals["outlier"] > 0.5 if "outlier" in signals else np.zeros(y.shape, bool)
    return signals | {"measured": measured, "expected": signals.get("y_hat", signals["w"])}


def _input_sizes(system: Diagram) -> dict[str, int]:
    return {name: len(positions) for name, positions in port_names(system.input_labels).items()}


def converging_steps(problem: Problem, solver: str | None, tolerance: float = TOLERANCE) -> dict[str, Any]:
    """The settings P, C, step_size and solver that shrink the distance to an optimizer by the tolerance.

    Unless a solver is given, they are gradient steps if those get there within `MOST_STEPS`, and else Newton's.
    """
    if problem.curvature.mu is None and solver in (None, Newton.name):  # a flat cost
        return {"P": _NEWTON_STEPS, "C": _NEWTON_STEPS, "step_size": None, "solver": Newton.name}
    mu, L, derived = problem.mu, problem.L, problem.curvature.L_source == "derived"
    size = 2 / (mu + L) if derived else 1 / L  # an estimate needs a margin, and steps to spare for its guard
    factor = 1 - (size * mu if solver in (None, Gradient.name) else math.sqrt(mu / L) / 2)
    steps = math.ceil(math.log(tolerance, max(factor, tolerance))) if factor < 1 else math.inf
    if solver is None:
        solver = Newton.name if problem.constraints or steps > MOST_STEPS else Gradient.name
    steps = min(steps if derived else max(steps, _FEWEST_GUARDED), MOST_STEPS)
    steps = _NEWTON_STEPS if solver == Newton.name else steps
    return {"P": steps, "C": steps, "step_size": size if solver == Gradient.name else None, "solver": solver}
