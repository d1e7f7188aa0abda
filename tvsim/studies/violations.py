"""How well a run's decisions keep to the problem's limits."""

from typing import Any

import numpy as np

from tvsim.blocks.block import Signals
from tvsim.engine.loop import Loop
from tvsim.problems import Problem
from tvsim.studies.trial import Stretch, Trial


def worst_violation(problem: Problem, x: np.ndarray, y: np.ndarray, x_last: np.ndarray | None) -> np.ndarray:
    """Of each sample's worst constraint, in that constraint's own units. A limit with no data is void."""
    worst = abs(x - problem.regularizer.project(x)).max(axis=1)
    if not problem.constraints:
        return worst
    return np.fmax(worst, np.fmax.reduce(-problem.slack(x, y, x_last=x_last), axis=1))


class Violations:
    """Measured against the data that each decision was corrected with, and against their mean.

    The two differ where a limit moves with noisy data: meeting each sample's demand is missing the true one.
    """

    def __init__(self, loop: Loop, trial: Trial) -> None:
        self.problem, self.trial = trial.problem, trial
        self.last, self.largest, self.at_mean = trial.truth.x0, 0.0, 0.0
        correction = loop.correction if self.problem.constraints.depends_on_y else None
        #: What the run must record.
        self.signals = [f"{correction.name}.sample"] if correction else []

    def add(self, stretch: Stretch, outputs: Signals) -> None:
        problem, x, seen = self.problem, outputs["x"], stretch.y
        if self.signals:
            seen = np.where(np.isnan(seen).all(axis=1, keepdims=True), np.nan, outputs[self.signals[0]])
        if problem.is_regularized or problem.constraints:
            self.largest = max(self.largest, worst_violation(problem, x, seen, self.last).max())
        if problem.constraints.depends_on_y:
            scored = self.trial.scored(stretch)
            self.at_mean += worst_violation(problem, x, stretch.target.mean, self.last)[scored].sum()
        self.last = x[-1]

    def variables(self) -> dict[str, Any]:
        return {"violation": self.largest, "true_violation": self.at_mean / self.trial.scored_samples}
