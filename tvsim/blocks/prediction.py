"""Predictions Φ: from the last decision `x` to `w`, before the new sample is seen."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals, as_start
from tvsim.blocks.descent import Jacobian, Stepping, as_step_size, as_steps, refresh_port
from tvsim.blocks.feasible_set import as_status, last_port, sample_of
from tvsim.blocks.predictors import MAX_MEMORY, MAX_ORDER
from tvsim.compiler.arrays import Array, namespace, solve_definite
from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_number
from tvsim.problems import Problem
from tvsim.problems.instance import Instance
from tvsim.problems.sample import Sample
from tvsim.solvers import Solver

SLOWEST_DEFAULT_PERIOD = 2 ** (-4 / 3)  # beyond it, the slope's default window has fewer than two samples


class FromLastDecision(Block):
    """A block that starts each sample from the last decision, and sample 0 from the initial point."""

    runs_in_numpy = True
    remembers_decision = True

    def __init__(
        self,
        problem: Problem,
        inputs: Mapping[str, Any],
        jacobian: bool,
        x0: ArrayLike | None,
        name: str | None,
        dt: float,
        outputs: Mapping[str, int] | None = None,
        state: Signals | None = None,
    ) -> None:
        self.problem, self.jacobian = problem, jacobian
        self.auxiliaries = problem.n - problem.variables.shown.size
        super().__init__(
            inputs={"x": problem.n, **inputs},
            outputs={"w": problem.n}
            | ({"F": (problem.n, problem.n)} if jacobian else {})
            | dict(outputs or {}),
            state={
                "x_last": as_start(_default_start(problem) if x0 is None else self._packed(x0), problem.n),
                "started": 0,
            }
            | (state or {}),
            name=name,
            dt=dt,
        )

    def state_at(self, x0: ArrayLike) -> Signals:
        return super().state_at(self._packed(x0))

    def advance(self, x: Array) -> Signals:
        return {"x_last": x, "started": 1.0}

    def _packed(self, x0: Any) -> Any:
        variables = self.problem.variables
        return variables.padded(x0, "x0") if variables.is_named else x0


class Prediction(FromLastDecision, Stepping):
    """Φ: a solver's steps on the predicted cost and set, from the last decision.

    Inputs `x` (used one sample later) and the predictor's `y_hat`; output `w`.

    Parameters
    ----------
    problem : Problem
    steps : int
        P. With 0 the block is a unit delay, and needs no predictor.
    step_size : float, optional
        α. For gradient steps it is below 2/L, and the default is 1/L.
    solver : str or Solver, optional
        "gradient", "accelerated", "newton" or "admm". The default is "gradient"; for a problem with constraints
        and no step size, it is "newton".
    terms : int
        The number of samples in `y_hat`. With more than one, the input `weights` weighs their gradients.
    jacobian : bool or "on request"
        Also output `F` = ∂w/∂x, for `KalmanGain`. "on request" skips it unless the input `refresh` asked for it
        at the last sample.
    guarded : bool
        Halve the step, within a sample, wherever the cost curves more than L says. It suits an estimated L.
    x0 : array_like, optional
        The initial point, which is `w` at sample 0. The default is zero, or a point of the set if the cost is
        undefined there, and then whatever depends on `x_last` is void at sample 0.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> problem = load_model("tracking", n=1)
    >>> parts = [Extrapolation(problem, 2), Prediction(problem, 1), Correction(problem, 0), StaticGain(problem, 1)]
    >>> simulate(interconnect(parts), [1.0, 2.0, 3.0]).x.values.ravel()
    array([0., 1., 3.])
    """

    role = "prediction"
    input_hints: ClassVar = {
        "y_hat": "Add a predictor such as Extrapolation or Forecast, and give Prediction terms=predictor.terms.",
        "x": "Add a gain such as StaticGain(problem, 1), built for the same problem.",
    }

    def __init__(
        self,
        problem: Problem,
        steps: int = 1,
        step_size: float | None = None,
        *,
        solver: str | Solver | None = None,
        terms: int = 1,
        jacobian: Jacobian = False,
        guarded: bool = False,
        x0: ArrayLike | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        count, self.terms = as_steps(steps, "P"), as_count(terms, "terms", 1, MAX_ORDER)
        state = self._choose_steps(problem, count, step_size, "alpha", solver, jacobian, guarded, terms)
        inputs = {"y_hat": problem.d} if terms == 1 else {"y_hat": (terms, problem.d), "weights": terms}
        state, outputs = state if steps else {}, last_port(problem)
        if outputs:
            state["has_last"] = x0 is not None
        if steps and self.solver.searches(problem):
            self.status_port = "prediction_status"
            outputs[self.status_port] = 1
        super().__init__(
            problem,
            inputs | refresh_port(state) if steps else {},
            self.jacobian,
            x0,
            name,
            dt,
            outputs,
            state,
        )

    def state_at(self, x0: ArrayLike) -> Signals:
        # With an initial point, the limits on the change hold from the first sample.
        return super().state_at(x0) | {"has_last": np.ones(1)}

    def emit(
        self,
        x_last: Array,
        started: Array,
        y_hat: Array = None,
        weights: Array = None,
        has_last: Array = None,
        memory: Array = None,
        duals: Array = None,
        asked: Array = None,
        basis: Any = None,
    ) -> Signals:
        last = None if has_last is None else namespace(x_last).concatenate([x_last, has_last.reshape(1)])
        if y_hat is None:
            return {"w": x_last, "F": np.eye(self.problem.n) if self.jacobian else None, "last": last}
        at = self._instance(sample_of(y_hat, last, weights))
        end, F = self._take_steps(at, x_last, self.steps * (started > 0.5), memory, duals, basis, asked)
        return {
            "w": end.x,
            "F": F,
            "last": last,
            "prediction_status": end.search and as_status(end.search, np.zeros(0)),
        } | self._carried(end)

    def advance(self, x: Array, has_last: Array = None, refresh: Array = None) -> Signals:
        flags = ({} if has_last is None else {"has_last": 1.0}) | (
            {} if refresh is None else {"asked": refresh}
        )
        return super().advance(x) | flags


class TaylorPrediction(FromLastDecision):
    """AGT's prediction: one Newton step on the change in the gradient between the last two samples.

    Inputs `x`, and `past` and `count` from `History(problem, 2)`; output `w`.

    Parameters
    ----------
    problem : Problem
        With no constraints or regularizer.
    jacobian : bool
        Whether it also outputs `F` = ∂w/∂x, for `KalmanGain`.
    x0 : array_like, optional
        The initial point. The default is zero.
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.
    """

    input_hints: ClassVar = {"past": "Add History(problem, 2)."}

    def __init__(
        self,
        problem: Problem,
        *,
        jacobian: bool = False,
        x0: ArrayLike | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        _require_unregularized(problem, "AGT")
        super().__init__(problem, {"past": (2, problem.d), "count": ()}, jacobian, x0, name, dt)

    def emit(self, x_last: Array, past: Array, count: Array) -> Signals:
        xp, problem, identity = namespace(x_last, past), self.problem, np.eye(self.problem.n)
        ready, difference = count > 1.5, np.array([1.0, -1.0])
        hessian = xp.where(ready, problem.hessian(x_last, past[0]), identity)
        step = solve_definite(hessian, xp.where(ready, problem.gradient(x_last, past, difference), 0.0))
        if not self.jacobian:
            return {"w": x_last - step}
        change = problem.hessian(x_last, past, difference) - problem.third_product(
            x_last, past[0], step, identity
        )
        return {"w": x_last - step, "F": identity - solve_definite(hessian, xp.where(ready, change, 0.0))}


class WindowedPrediction(FromLastDecision):
    """The step of Maity et al.: straight lines, fitted to the last gradients, give their level and slope.

    Inputs `x`, and `past` and `count` from `History(problem, block.length)`; output `w`.

    Parameters
    ----------
    problem : Problem
        With no constraints or regularizer.
    m, p : int, optional
        The windows for the level and for the slope (at least 2).
    eta : float, optional
        The step size. With dt ≤ 0.39, the three default to the authors' dt^(−4/5), dt^(−3/4) and dt^(4/5).
    x0 : array_like, optional
        The initial point. The default is zero.
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.
    """

    input_hints: ClassVar = {"past": "Add History(problem, max(m, p))."}

    def __init__(
        self,
        problem: Problem,
        m: int | None = None,
        p: int | None = None,
        eta: float | None = None,
        *,
        x0: ArrayLike | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        _require_unregularized(problem, "the windowed method")
        if None in (m, p, eta) and as_number(dt, "dt", positive=True) > SLOWEST_DEFAULT_PERIOD:
            raise InputError(f"m, p and eta must be given: their defaults need dt ≤ 0.39, and dt = {dt:g}.")
        self.m = as_count(int(dt**-0.8 + 1e-9) if m is None else m, "m", 1, MAX_MEMORY)
        self.p = as_count(int(dt**-0.75 + 1e-9) if p is None else p, "p", 2, MAX_MEMORY)
        self.step_size = as_step_size(dt**0.8 if eta is None else eta, "eta", problem)
        self.length = max(self.m, self.p)
        super().__init__(problem, {"past": (self.length, problem.d), "count": ()}, False, x0, name, dt)

    def emit(self, x_last: Array, past: Array, count: Array) -> Signals:
        xp, problem, age = namespace(x_last, past), self.problem, np.arange(self.length)
        m, p = xp.clip(count, 1, self.m), xp.clip(count, 2, self.p)
        level = xp.where(age < m, 2 * (2 * m - 1 - 3 * age) / (m * (m + 1)), 0.0)
        slope = xp.where((age < p) & (count > 1.5), 6 * (p - 1 - 2 * age) / (p * (p**2 - 1)), 0.0)
        past = xp.where((age < count)[:, None], past, past[0])  # the cost may be undefined on an unfilled row
        drift = solve_definite(problem.hessian(x_last, past, level), problem.gradient(x_last, past, slope))
        w = x_last - self.step_size * problem.gradient(x_last, past, level) - drift
        return {"w": xp.where(count > 0.5, w, x_last)}


def _default_start(problem: Problem) -> np.ndarray:
    """Zero, unless the cost is undefined there. Then a point of the set near zero, or near one, where it is not."""
    zero = np.zeros(problem.n)
    if problem.is_smooth or problem.is_quadratic:
        return zero
    at = Instance(problem, Sample(np.ones(problem.d), has_y=False))
    with np.errstate(all="ignore"):
        points = chain([zero], map(at.project, (zero, zero + 1)))
        return next((x for x in points if np.isfinite(at.cost(x) + at.gradient(x)).all()), zero)


def _require_unregularized(problem: Problem, method: str) -> None:
    if problem.smooth.form.depends_on_last or len(problem.constraints.priced):
        raise InputError(
            f"{method} predicts from the change in a smooth gradient with the data alone, so its cost can hold "
            "neither a kink nor the last decision. Use prediction_correction."
        )
    if problem.constraints:
        raise InputError(
            f"{method} takes no constraints. Use a method whose prediction takes proximal steps."
        )
    if problem.is_regularized:
        raise InputError(
            f"{method} needs g = 0, but this problem has {problem.regularizer!r}. "
            "Use a method whose prediction takes proximal steps."
        )
