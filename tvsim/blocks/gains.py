"""Gains K that are fixed or scheduled: x = w + K(u − w), projected onto the domain of g and the correction's set."""

from __future__ import annotations

from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals
from tvsim.blocks.correction import Correction
from tvsim.blocks.feasible_set import HINTS, instance, project, set_port
from tvsim.compiler.arrays import Array, matvec, mean_diagonal, namespace, solve_definite
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats, as_number
from tvsim.problems import Problem


@runtime_checkable
class Scheduled(Protocol):
    """A gain that depends on θ: a `Schedule`, or a scheduled design's `K`."""

    schedule: Any


@runtime_checkable
class Designed(Protocol):
    """A design. Its `K` is a number, a matrix, or a gain that depends on θ."""

    K: Any


def is_scheduled(K: Any) -> bool:
    return isinstance(K.K if isinstance(K, Designed) else K, Scheduled)


class StaticGain(Block):
    """A constant gain: x = w + K(u − w), projected onto what is allowed. Inputs `w` and `u`; output `x`.

    Parameters
    ----------
    problem : Problem
    K : float, array_like or GainDesign
        A number (times I), n numbers (a diagonal), a matrix, or a static design.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> simulate(StaticGain(load_model("tracking", n=1), K=0.25), [0.0], u=[8.0]).x.values.ravel()
    array([2.])
    """

    runs_in_numpy = True
    role, varies = "gain", False
    input_hints: ClassVar = HINTS
    only_clips = False

    def __init__(self, problem: Problem, K: Any, *, name: str | None = None, dt: float = 1) -> None:
        if is_scheduled(K):
            raise InputError("this gain is scheduled: use ScheduledGain.")
        n, gain = problem.n, as_floats(K.K if isinstance(K, Designed) else K, "K")
        self.problem, self.K = problem, gain.reshape(()) if gain.size == 1 else gain
        if self.K.shape not in ((), (n,), (n, n)):
            raise InputError(f"K has shape {gain.shape}, but it must be a number, {n} numbers or {n} by {n}.")
        super().__init__(inputs={"w": n, "u": n} | set_port(problem), outputs={"x": n}, name=name, dt=dt)

    @classmethod
    def after(cls, correction: Correction) -> Self:
        """K = I. Where the correction leaves nothing to project, no search is compiled a second time."""
        gain = cls(correction.problem, 1, dt=correction.dt)
        if correction.ends_in_set:
            gain.only_clips = True
        return gain

    def emit(self, w: Array, u: Array, set: Array = None) -> Signals:
        if self.only_clips and set is not None:
            return {"x": instance(self.problem, set).clip(u, set[0] > 0.5), "K": self.K}
        change = matvec(self.K, u - w) if self.K.ndim == 2 else self.K * (u - w)
        is_u = set is not None and np.all((np.eye(len(w)) if self.K.ndim == 2 else 1) == self.K)
        x = w + change if set is None else namespace(w, u).where(is_u, u, w + change)
        return {"x": project(self.problem, x, set, is_u), "K": self.K}


class ScheduledGain(Block):
    """A gain K(θ) from `design_lpv_gain`. Inputs `w`, `u` and `theta`; output `x`.

    Parameters
    ----------
    problem : Problem
    design : GainDesign or Schedule
    name : str, optional
    dt : float
        The sampling period.
    """

    runs_in_numpy = True
    role, varies = "gain", True
    input_hints: ClassVar = HINTS | {"theta": "Add ChangeRate(problem, scale)."}
    linear_in = ("w", "u")
    linearization_note = "The scheduled gain is held at {theta}."

    def __init__(self, problem: Problem, design: Any, *, name: str | None = None, dt: float = 1) -> None:
        if not is_scheduled(design):
            raise InputError(
                "a scheduled gain needs a design from design_lpv_gain. For a fixed K use StaticGain."
            )
        # In each cell of θ, K(θ) = (Y₀ + θY₁)⁻¹(W₀ + θW₁).
        self.problem, self.schedule = problem, tuple(np.array(part, float) for part in design.schedule)
        if (size := self.schedule[0].shape[-1]) not in (1, problem.n):
            raise InputError(f"the design is for n = {size}, but the problem has n = {problem.n}.")
        # A designed Y is definite, and is solved without pivoting. A user's own need not be.
        ends = np.array([self.schedule[0], self.schedule[0] + self.schedule[1]])
        self.definite = bool(np.allclose(ends, ends.mT, 1e-12, 0) and (np.linalg.eigvalsh(ends) > 0).all())
        sizes = {"w": problem.n, "u": problem.n, "theta": 1} | set_port(problem)
        super().__init__(inputs=sizes, outputs={"x": problem.n}, name=name, dt=dt)

    def emit(self, w: Array, u: Array, theta: Array, set: Array = None) -> Signals:
        xp, cells = namespace(w, theta), len(self.schedule[0])
        theta = xp.clip(theta[0], 0.0, 1.0)
        cell = xp.minimum(xp.floor(theta * cells), cells - 1).astype(int)
        Y0, Y1, W0, W1 = (xp.asarray(part)[cell] for part in self.schedule)
        K = (solve_definite if self.definite else xp.linalg.solve)(Y0 + theta * Y1, W0 + theta * W1)
        change = K[0] * (u - w) if K.size == 1 else matvec(K, u - w)
        return {"x": project(self.problem, w + change, set), "K": K, "gain": mean_diagonal(K)}


class ChangeRate(Block):
    """θ = min(1, ‖yₖ − yₖ₋₁‖∞ / scale), which says how fast the data move. It is 0 at the first sample.

    Inputs `y`, and `missing` if `gaps`; output `theta`.

    Parameters
    ----------
    problem : Problem
    scale : float or array_like
        A number, or calibration data whose largest change sets it.
    gaps : bool
        Add the input `missing`. A missing entry has not changed.
    name : str, optional
    dt : float
        The sampling period.
    """

    runs_in_numpy = True

    def __init__(
        self,
        problem: Problem,
        scale: ArrayLike,
        *,
        gaps: bool = False,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        if np.ndim(scale):
            scale = np.nanmax(abs(np.diff(np.asarray(scale, float), axis=0)), initial=0.0)
        self.scale = as_number(scale, "the scale of theta", positive=True)
        super().__init__(
            inputs={"y": problem.d} | ({"missing": problem.d} if gaps else {}),
            outputs={"theta": 1},
            state={"y_last": np.zeros(problem.d), "seen": np.zeros(problem.d)},
            name=name,
            dt=dt,
        )

    def emit(self, y: Array, y_last: Array, seen: Array, missing: Array = 0.0) -> Signals:
        xp = namespace(y)
        sample = xp.where(missing > 0.5, y_last, y)
        return {"theta": xp.minimum(1.0, (seen * abs(sample - y_last)).max() / self.scale), "sample": sample}

    def advance(self, sample: Array, seen: Array, missing: Array = 0.0) -> Signals:
        return {"y_last": sample, "seen": namespace(seen).where(missing > 0.5, seen, 1.0)}
