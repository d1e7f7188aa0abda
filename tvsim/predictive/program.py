"""The plan over the horizon as a problem, with the states eliminated.

The data are `deviation`, the distance of the state ξ from the steady target, and that target's `holding` input
and `aim` for the outputs. The Riccati recursion completes the square: up to a constant, the cost is Σ‖eₖ‖² with
eₖ = Wₖ(uₖ − holding + Kₖξₖ), the weighted distance of an input from the best one without limits.

Exact steps take e as the decision. The Hessian is then the identity and the rows follow the closed loop A − BKₖ,
so nothing grows with the horizon, even for an unstable plant. Inexact methods take the inputs themselves.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.errors import InputError
from tvsim.predictive.model import root
from tvsim.predictive.objective import Design, Limits
from tvsim.problems import Box, Problem, build_model

# Past this condition of the Hessian's root, the Hessian of the inputs keeps fewer than four digits.
_MOST_CONDITION = 1e6
_ROUNDING = 1e-13


class Rows(NamedTuple):
    """A signal's values between two limits. Each row of `form` gives one value from (decision, data)."""

    label: str
    form: np.ndarray
    limits: np.ndarray
    hard: bool


class Plan:
    """The signals at each step, as matrices that multiply (decision, deviation, holding, aim).

    `largest_pole` is that of the model's loop where no limit acts.
    """

    def __init__(self, design: Design, horizon: int, *, of_inputs: bool) -> None:
        (n, m, p), (A, B, C) = design.model.sizes, design.model.with_past_inputs
        self.of_inputs, self.size, self.names = of_inputs, m * horizon, design.names
        self.data = {"deviation": len(A), "holding": m, "aim": p}
        identity, feedback = np.eye(self.size + len(A) + m + p), _riccati(design, horizon)
        decision, state, holding, aim = np.split(identity, np.cumsum([self.size, len(A), m]))
        steps = []
        for own, (K, W) in zip(np.split(decision, horizon), feedback, strict=True):
            u = own - holding if of_inputs else np.linalg.solve(W, own) - K @ state
            residual, move = W @ (u + K @ state), u - state[n : n + m]
            state = A @ state + B @ u
            steps.append((residual, holding + u, move, aim + C @ state))
        self.residuals, self.inputs, self.moves, self.outputs = map(np.array, zip(*steps, strict=True))
        self.largest_pole = abs(np.linalg.eigvals(A - B @ feedback[0][0])).max()

    def problem(self, limits: Limits) -> Problem:
        names = self.names
        rows = [
            *signal_rows("rate", names.input, self.moves, limits.rate),
            *signal_rows("output", names.output, self.outputs, limits.output),
        ]
        if not self.of_inputs:
            rows = [*signal_rows("input", names.input, self.inputs, limits.input), *rows]
            return least_squares("mpc", self.size, self.data, rows)
        residuals = np.concatenate(self.residuals)
        factor = residuals[:, : self.size]
        condition = np.linalg.cond(factor / abs(factor).max(axis=0)) if np.isfinite(factor).all() else np.inf
        if condition > _MOST_CONDITION:
            raise InputError(
                "over this horizon the inputs' Hessian is too ill-conditioned for a method's steps, as happens for "
                "an unstable plant. Shorten the horizon, or leave out method and solver for exact steps."
            )
        box = Box(*np.tile(limits.input, len(self.inputs))) if np.isfinite(limits.input).any() else None
        return least_squares("mpc", self.size, self.data, rows, residuals, box)


class FirstMove(Block):
    """From the method's `decision` and its `data` to the input `x` that is applied. A run can record the `plan`.

    Given `limits`, it meets them to the last digit, and also where a solver stopped short.
    """

    runs_in_numpy = True

    def __init__(self, plan: Plan, limits: Limits | None, last_input: np.ndarray, *, dt: float) -> None:
        self.first, self.limits = np.hsplit(plan.inputs[0], [plan.size]), limits
        self.first[0], self.whole = self.first[0][:, : len(last_input)], np.concatenate(plan.inputs)
        inputs = {"decision": plan.size, "data": sum(plan.data.values())}
        state = {"last": last_input} if limits else {}
        super().__init__(inputs=inputs, outputs={"x": len(last_input)}, state=state, dt=dt)

    def emit(self, decision: Array, data: Array, last: Array = None) -> Signals:
        xp, m = namespace(decision, data), len(self.first[0])
        x = matvec(self.first[0], decision[:m]) + matvec(self.first[1], data)
        if self.limits:
            x = xp.clip(xp.clip(x, *(last + self.limits.rate)), *self.limits.input)
        return {"x": x, "plan": matvec(self.whole, xp.concatenate([decision, data])).reshape(-1, m)}

    def advance(self, x: Array) -> Signals:
        return {"last": x} if self.limits else {}


def _riccati(design: Design, horizon: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Kₖ and Wₖ, for each step."""
    (A, B, C), (state, cross, inputs) = design.model.with_past_inputs, design.weights.stage(design.model)
    P, state, feedback = design.last_weight, state + C.T @ design.weights.Q @ C, []
    for step in reversed(range(horizon)):
        curvature = inputs + B.T @ P @ B
        if len(root(curvature)) < len(curvature):
            raise InputError(
                f"nothing weighs some input at step {step}, so no plan is the best. Raise R or R_rate."
            )
        K = np.linalg.solve(curvature, B.T @ P @ A + cross.T)
        closed = A - B @ K  # in this form P stays semidefinite under rounding
        P = closed.T @ P @ closed + K.T @ inputs @ K - cross @ K - K.T @ cross.T + state
        feedback.append((K, np.linalg.cholesky(curvature).T))
    return feedback[::-1]


def signal_rows(kind: str, names: Sequence[str], forms: np.ndarray, limits: np.ndarray) -> list[Rows]:
    """For each signal that has a limit. `forms` is (step, signal, column). Only outputs give way."""
    every = zip(names, forms.swapaxes(0, 1), limits.T, strict=True)
    return [
        Rows(f"{kind} {name}", form, pair, kind != "output")
        for name, form, pair in every
        if np.isfinite(pair).any()
    ]


def least_squares(
    name: str,
    n: int,
    data: dict[str, int],
    rows: Iterable[Rows],
    residuals: Any = None,
    box: Box | None = None,
) -> Problem:
    """Minimize the squared `residuals`, by default x itself. A row that no decision moves is left out."""
    parameters: dict[str, Any] = {}

    def constant(value: np.ndarray) -> str:
        parameters[key := f"c{len(parameters)}"] = value
        return key

    def affine(form: np.ndarray) -> str:
        return f"{constant(form[:, :n])} @ x + {constant(form[:, n:])} @ y"

    constraints, hard = {}, []
    for label, form, (lower, upper), is_hard in rows:
        reach = abs(form[:, :n])
        if len(form := form[(reach > _ROUNDING * reach.max(axis=0)).any(axis=1)]):
            below = f"{constant(lower)} <= " if lower > -np.inf else ""
            above = f" <= {constant(upper)}" if upper < np.inf else ""
            constraints[label] = below + affine(form) + above
            hard += [label] if is_hard else []
    cost = "sum(x**2)" if residuals is None else f"sum(({affine(residuals)})**2)"
    return build_model(
        cost,
        n=n,
        data=data,
        parameters=parameters,
        constraints=constraints,
        hard=hard,
        regularizer=box,
        name=name,
    )
