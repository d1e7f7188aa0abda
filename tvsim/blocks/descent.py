"""The steps of a solver, which both prediction and correction take."""

from typing import Any, Literal

import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import when
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.problems import Problem, rowwise
from tvsim.problems.constraints.projection import dual_size
from tvsim.problems.instance import Instance
from tvsim.problems.rowwise import Row
from tvsim.problems.sample import Sample
from tvsim.solvers import Gradient, Newton, Solver, as_solver
from tvsim.solvers.base import Iterate
from tvsim.solvers.gradient import GuardedGradient

MAX_STEPS = 1_000_000
Jacobian = bool | Literal["on request"]


class Stepping(Block):
    """A block that takes a solver's steps. The solver's `memory` and the constraints' `duals` are states of it."""

    runs_in_numpy = True
    solver: Solver

    @property
    def takes_disturbance(self) -> bool:  # type: ignore[override]
        return self.problem.sensitivity is not None

    def _choose_steps(
        self,
        problem: Problem,
        steps: np.ndarray,
        size: float | None,
        letter: str,
        solver: str | Solver | None,
        jacobian: Jacobian,
        guarded: bool,
        terms: int = 1,
    ) -> Signals:
        """Keep the settings, and return the initial values of the states that they need."""
        if isinstance(jacobian, str) and jacobian != "on request":
            raise InputError(f"jacobian = {jacobian!r} must be False, True or 'on request'.")
        asked, jacobian = {"asked": 1.0} if jacobian == "on request" else {}, bool(jacobian)
        self.problem, self.steps, self.jacobian, self.guarded = problem, steps, jacobian, bool(guarded)
        self.solver = (
            _guarded(as_solver(solver, problem, size), jacobian)
            if guarded
            else as_solver(solver, problem, size)
        )
        self.step_size = self.solver.step_size(problem, size, letter, terms) if steps or size else 0.0
        self.constants = self.solver.constants(problem, self.step_size) if self.step_size else None
        if not self.step_size:
            self.solver = Gradient()  # it takes no step
        if self.solver.name != Gradient.name:
            self.uncertified = f"it takes steps of the solver '{self.solver.name}'"
        sizes = {"memory": self.solver.memory_size(problem, jacobian)}
        sizes["duals"] = dual_size(problem.polyhedron) if self.solver.searches(problem) else 0
        return {name: np.zeros(size) for name, size in sizes.items() if size} | asked

    def workspace(self, xp: Any) -> Signals:
        if "duals" not in dict(self.ports.state):
            return {}
        return {"basis": self.solver.empty_basis(self.problem, xp)}

    def _take_steps(
        self, at: Instance, x: Array, steps: Array, memory: Array, duals: Array, basis: Any, asked: Array
    ) -> tuple[Iterate, Array]:
        """Where the steps end, and the block's Jacobian if it has one. One that nobody asked for is zero."""
        xp, search = (
            namespace(x, at.y),
            at.search(duals, basis) if self.solver.searches(self.problem) else None,
        )

        def run(directions: Array) -> tuple[Iterate, Array]:
            first = Iterate(x, directions, search, memory)
            end = self.solver.run(at, steps, self.step_size, self.constants, first)
            return end, None if directions is None else self._jacobian_from(end.directions.T)

        n = len(x)
        if asked is None:
            return run(xp.eye(n) if self.jacobian else None)
        jacobian = when((asked > 0.5).all(), lambda _: run(xp.eye(n))[1], xp.zeros((n, n)), xp)
        return run(None)[0], jacobian

    def _jacobian_from(self, slope: Array) -> Array:
        """The block's output, from the slope of the steps' end in their start."""
        return slope

    def _instance(self, sample: Sample) -> Instance:
        return Instance(self.problem, sample, self.solver.max_iterations)

    def _carried(self, end: Iterate) -> Signals:
        """The solver's next states. A block emits them under the states' own names, which updates those."""
        values = {"memory": end.memory, "duals": end.search and end.search.duals}
        states = {name: values[name] for name, _ in self.ports.state if name in values}
        return states | {"basis": end.search and end.search.basis}


def refresh_port(state: Signals) -> dict[str, int]:
    """The input by which a gain asks for the next sample's Jacobian, if the block has the state `asked`."""
    return {"refresh": 1} if "asked" in state else {}


def descend(
    problem: Problem,
    x: Array,
    y: Array,
    weights: Array,
    steps: Array,
    size: float | None,
    jacobian: bool = False,
    *,
    solver: str | Solver | None = None,
    x_last: Array = None,
) -> tuple[Array, Array]:
    """The end of `steps` steps from each row of x on that row of y, and for a single x its Jacobian if asked for.

    `x_last` is as in `Problem.solve`, with x as given. The solver's memory carries over from row to row.
    """
    solver = as_solver(solver, problem, size)
    size = solver.step_size(problem, size, "the step size") if size is None else size
    if type(solver) is Gradient and not (problem.constraints or problem.depends_on_last):
        first = Iterate(x, np.eye(problem.n) if jacobian else None)
        end = solver.run(Instance(problem, Sample(y, weights)), steps, size, None, first)
        return end.x, end.directions.T if jacobian else None
    leading, table = problem.table(x, y if weights is None else y[..., 0, :], x_last)
    if weights is not None:
        table["y"] = np.broadcast_to(y, (*leading, *y.shape[-2:])).reshape(-1, *y.shape[-2:])
        table["weights"] = np.broadcast_to(weights, (*leading, y.shape[-2])).reshape(table["y"].shape[:2])
    carry = {
        "steps": np.asarray(steps),
        "size": np.asarray(size),
        "constants": solver.constants(problem, size),
    }
    carry |= {
        "memory": np.zeros(problem.n) if solver.memory_size(problem, False) else None,
        **rowwise.no_duals(problem),
    }
    return rowwise.over_rows(_descend_row, problem, carry, table, solver).reshape(*leading, -1), None


def _descend_row(problem: Problem, carry: Row, row: Row, solver: Solver) -> tuple[Row, Array]:
    at = Instance(problem, rowwise.sample(row))
    first = Iterate(
        row["x"], None, at.search(carry["duals"]) if solver.searches(problem) else None, carry["memory"]
    )
    end = solver.run(at, carry["steps"], carry["size"], carry["constants"], first)
    return carry | {
        "memory": end.memory,
        "duals": (end.search.duals if end.search else carry["duals"]),
    }, end.x


def _guarded(solver: Solver, jacobian: bool) -> Solver:
    if isinstance(solver, Newton):  # its damping is its guard
        return solver
    if jacobian:
        raise InputError("guarded steps have no Jacobian: choose guarded or jacobian.")
    if solver.name != Gradient.name:
        raise InputError(f"the solver '{solver.name}' has no guarded steps: choose 'gradient' or 'newton'.")
    return GuardedGradient(solver.max_iterations)


def as_steps(steps: int, letter: str) -> np.ndarray:
    """A step count as an array, so that it is data to compiled code."""
    return np.asarray(as_count(steps, letter, 0, MAX_STEPS))


def as_step_size(size: float | None, letter: str, problem: Problem, terms: int = 1) -> Any:
    """The size of a gradient step that contracts. The default is 1/L."""
    return Gradient().step_size(problem, size, letter, terms)
