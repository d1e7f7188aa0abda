"""The correction Ψ: from the prediction `w` to `u`, on the new sample."""

from typing import Literal

import numpy as np

from tvsim.arrays import Array, namespace
from tvsim.blocks.block import Block, Signals
from tvsim.blocks.descent import as_step_size, as_steps, choose_solver
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.problems.instance import Instance


class Correction(Block):
    """Ψ: prox-gradient steps on the new sample's gradient. The residual u − w is the measurement.

    Inputs `w` and `y`; output `u`.

    Parameters
    ----------
    problem : Problem
    steps : int
        C.
    step_size : float, optional
        β, below 2/L. The default is 1/L.
    jacobian : bool
        Also output `H` = I − ∂u/∂w, for `KalmanGain`.
    guarded : bool
        Halve the step, within a sample, wherever the cost curves more than L says. It suits an estimated L.
    gaps : {None, "hold", "forecast"}
        Add the input `missing`, a flag for each entry of y. A wholly missing sample gives u = w. In a partly
        missing one, each gap takes its last value seen ("hold") or that of the input `y_hat` ("forecast").
    """

    role = "correction"

    def __init__(
        self,
        problem: Problem,
        steps: int = 1,
        step_size: float | None = None,
        *,
        jacobian: bool = False,
        guarded: bool = False,
        gaps: Literal["hold", "forecast"] | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        if gaps not in (None, "hold", "forecast"):
            raise InputError(f"gaps = {gaps!r} must be None, 'hold' or 'forecast'.")
        self.problem, self.jacobian, self.gaps = problem, jacobian, gaps
        self.steps, self.step_size = as_steps(steps, "C"), as_step_size(step_size, "beta", problem)
        self.guarded, self.solver = bool(guarded), choose_solver(guarded, jacobian)
        data = {None: ["y"], "hold": ["y", "missing"], "forecast": ["y", "missing", "y_hat"]}[gaps]
        super().__init__(
            inputs={"w": problem.n} | dict.fromkeys(data, problem.d),
            outputs={"u": problem.n} | ({"H": (problem.n, problem.n)} if jacobian else {}),
            state={"y_last": np.zeros(problem.d)} if gaps == "hold" else {},
            name=name,
            dt=dt,
        )

    def emit(
        self, w: Array, y: Array, missing: Array = None, y_last: Array = None, y_hat: Array = None
    ) -> Signals:
        steps = self.steps
        if missing is not None:
            y = namespace(y, missing).where(missing > 0.5, y_last if y_hat is None else y_hat, y)
            steps = steps * (missing < 0.5).any()
        end = self.solver.run(Instance(self.problem, y), w, steps, self.step_size, self.jacobian)
        return {"u": end.x, "H": np.eye(len(w)) - end.directions.T if self.jacobian else None, "sample": y}

    def advance(self, sample: Array) -> Signals:
        return {"y_last": sample} if self.gaps == "hold" else {}
