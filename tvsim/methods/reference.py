"""What a method may take its settings from, in a run whose reference path is known."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from tvsim.analysis.calibration import Calibration, Steps
from tvsim.analysis.gain_design import design_from
from tvsim.blocks import ChangeRate, Diagram
from tvsim.design import Design
from tvsim.engine import Stepper
from tvsim.problems import Problem


class Reference(ABC):
    problem: Problem
    #: `alpha`, `beta`, `solver`, `x0` and `dt`, for the methods that take them and give none.
    defaults: dict[str, Any]

    @property
    @abstractmethod
    def predictor(self) -> Any:
        """The block that predicts the gradient."""

    @property
    @abstractmethod
    def predictor_hindsight(self) -> str:
        """What the predictor knows that a live one would not."""

    @property
    @abstractmethod
    def calibration(self) -> Calibration:
        """The errors of the predictor and of the samples along the reference path."""

    @abstractmethod
    def tuned(self) -> tuple[Diagram, int]:
        """The filter that `tune` chooses, and the number of samples that it learnt from."""

    @abstractmethod
    def least_bound(self, build: Callable[..., Diagram], given: dict[str, Any]) -> dict[str, Any]:
        """Those of K, alpha and beta that are None in `given`, as `design_filter` chooses them for `build`."""

    def steps(self, P: int, C: int, alpha: float | None, beta: float | None, solver: str | None) -> Steps:
        return Steps.of(self.problem, self.predictor, P, C, alpha, beta, solver)

    def design(self, steps: Steps, **how: Any) -> Design:
        """A gain for the errors along the reference path, with the settings of `design_from`."""
        return design_from(self.problem, self.calibration, steps, **how)

    @cached_property
    def change_rate(self) -> ChangeRate:
        changes = np.nan_to_num(abs(np.diff(self.calibration.y, axis=0)))
        return ChangeRate(self.problem, changes.max() or 1.0, gaps=True, dt=self.defaults["dt"])

    @cached_property
    def nu(self) -> float:
        """The largest change of θ in one sample."""
        return float(abs(np.diff(Stepper(self.change_rate).run(self.calibration.y)["theta"], axis=0)).max())
