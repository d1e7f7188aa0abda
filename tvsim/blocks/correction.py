"""The correction Ψ: from the prediction `w` to `u`, on the new sample."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import numpy as np

from tvsim.blocks import feasible_set
from tvsim.blocks.block import Signals
from tvsim.blocks.descent import Jacobian, Stepping, as_steps, refresh_port
from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.solvers import Solver


class Correction(Stepping):
    """Ψ: a solver's steps on the new sample's cost and set. The residual u − w is the measurement.

    Inputs `w` and `y`; output `u`. With constraints, a run can also record each row's `multiplier` and whether it
    `gave_way`, and whether the sample was `infeasible` or `unconverged`.

    Parameters
    ----------
    problem : Problem
    steps : int
        C.
    step_size : float, optional
        β. For gradient steps it is below 2/L, and the default is 1/L.
    solver : str or Solver, optional
        "gradient", "accelerated", "newton" or "admm". The default is "gradient"; for a problem with constraints
        and no step size, it is "newton".
    jacobian : bool or "on request"
        Also output `H` = I − ∂u/∂w, for `KalmanGain`. "on request" skips it unless the input `refresh` asked for it
        at the last sample.
    guarded : bool
        Halve the step, within a sample, wherever the cost curves more than L says. It suits an estimated L.
    gaps : {None, "hold", "forecast"}
        Add the input `missing`, a flag for each entry of y. A wholly missing sample gives u = w. In a partly
        missing one, each gap takes its last value seen ("hold") or that of the input `y_hat` ("forecast").
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> problem = build_model("sum((x - y)**2)", n=2, constraints=["sum(x) == 1"])
    >>> loop = interconnect([Prediction(problem, 0), Correction(problem, solver="newton"), StaticGain(problem, 1)])
    >>> simulate(loop, [[3.0, 1.0]]).x.values.round(6)
    array([[ 1.5, -0.5]])
    """

    role = "correction"
    input_hints: ClassVar = feasible_set.HINTS

    def __init__(
        self,
        problem: Problem,
        steps: int = 1,
        step_size: float | None = None,
        *,
        solver: str | Solver | None = None,
        jacobian: Jacobian = False,
        guarded: bool = False,
        gaps: Literal["hold", "forecast"] | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        if gaps not in (None, "hold", "forecast"):
            raise InputError(f"gaps = {gaps!r} must be None, 'hold' or 'forecast'.")
        state = self._choose_steps(
            problem, as_steps(steps, "C"), step_size, "beta", solver, jacobian, guarded
        )
        self.should_arrive = bool(steps >= self.solver.many_steps)
        self.gaps, rows = gaps, len(problem.constraints)
        data = {None: ["y"], "hold": ["y", "missing"], "forecast": ["y", "missing", "y_hat"]}[gaps]
        outputs = {"u": problem.n} | ({"H": (problem.n, problem.n)} if jacobian else {})
        if rows:
            outputs |= feasible_set.set_port(problem) | {"multiplier": rows}
        if self.solver.searches(problem):
            self.status_port = "status"
            outputs[self.status_port] = feasible_set.status_size(rows)
        super().__init__(
            inputs={"w": problem.n}
            | dict.fromkeys(data, problem.d)
            | feasible_set.last_port(problem)
            | refresh_port(state),
            outputs=outputs,
            state=({"y_last": np.zeros(problem.d)} if gaps == "hold" else {}) | state,
            name=name,
            dt=dt,
        )

    @property
    def ends_in_set(self) -> bool:
        """Whether u always meets the constraints, or else, with no sample, is off only in bounds on its entries."""
        whole_steps = (
            not self.guarded and self.solver.max_iterations is None and self.solver.ends_in_set(self.problem)
        )
        without_y = self.gaps is None or self.problem.polyhedron.is_a_box_without_y
        return bool(self.problem.constraints and self.steps and whole_steps and without_y)

    def emit(
        self,
        w: Array,
        y: Array,
        missing: Array = None,
        y_last: Array = None,
        y_hat: Array = None,
        last: Array = None,
        memory: Array = None,
        duals: Array = None,
        asked: Array = None,
        basis: Any = None,
    ) -> Signals:
        has_y: Any = True
        if missing is not None:
            y = namespace(y, missing).where(missing > 0.5, y_last if y_hat is None else y_hat, y)
            has_y = (missing < 0.5).any()
        at = self._instance(feasible_set.sample_of(y, last, has_y=has_y))
        end, H = self._take_steps(at, w, self.steps * has_y, memory, duals, basis, asked)
        signals = {"u": end.x, "H": H, "sample": y}
        if self.should_arrive:
            signals["outcome"] = feasible_set.as_outcome(has_y, end.x, y, last)
        if (search := end.search) is not None:
            gave_way = at.gave_way(search)
            signals |= {
                "set": feasible_set.as_set(search.feasible, has_y, y, last),
                "multiplier": at.multipliers(search) if self.problem.constraints else None,
                "status": feasible_set.as_status(search, gave_way),
                "gave_way": gave_way,
                "infeasible": gave_way.any(),
                "unconverged": search.unconverged | search.unbounded,
            }
        return signals | self._carried(end)

    def _jacobian_from(self, slope: Array) -> Array:
        return np.eye(len(slope)) - slope

    def advance(self, sample: Array, refresh: Array = None) -> Signals:
        return ({"y_last": sample} if self.gaps == "hold" else {}) | (
            {} if refresh is None else {"asked": refresh}
        )
