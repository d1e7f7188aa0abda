"""What a solver is: a step, and what it keeps from one step to the next."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from tvsim.compiler.arrays import Array, namespace, repeat
from tvsim.errors.checks import as_count
from tvsim.problems import Problem
from tvsim.problems.active_set import Basis
from tvsim.problems.constraints.projection import empty_basis
from tvsim.problems.instance import Instance


class Iterate(NamedTuple):
    """A point, with the solver's own variables.

    Row j of `directions` follows a nudge of the start's entry j, so the Jacobian needs no Hessian. `search` has
    the multipliers of the constraints. They and `memory` carry over to the next sample; `scratch` lasts for one.
    """

    x: Array
    directions: Array = None
    search: Any = None
    memory: Array = None
    scratch: Array = None


@dataclass(frozen=True)
class Solver:
    """A rule for one step towards the optimizer. A subclass defines `step`, or all of `run`.

    Parameters
    ----------
    max_iterations : int, optional
        The limit on each search for the active constraints. The default is 100, and 10 for each row and entry.
    """

    name: ClassVar[str]
    #: From so many steps a sample on, a run says if they ended far from the optimizer.
    many_steps: ClassVar[float] = 10
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            as_count(self.max_iterations, "max_iterations", 1, 10**7)

    def step_size(self, problem: Problem, size: float | None, letter: str, terms: int = 1) -> float:
        """The given step size once checked, or the default. The gradient is a sum of so many `terms`."""
        raise NotImplementedError

    def constants(self, problem: Problem, size: float) -> Array:
        """Numbers that `step` needs beside the size. Like it, they are data to compiled code."""
        return None

    def searches(self, problem: Problem) -> bool:
        """Whether a step searches for active rows."""
        return bool(problem.constraints)

    def empty_basis(self, problem: Problem, xp: Any) -> Basis:
        """Room for the factorization of the active rows, in the metric of its steps."""
        return empty_basis(problem.polyhedron, False, xp)

    def ends_in_set(self, problem: Problem) -> bool:
        """Whether every step ends in the set."""
        return True

    def memory_size(self, problem: Problem, jacobian: bool) -> int:
        """How many numbers of its own carry over to the next sample."""
        return 0

    def start(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        """Fill in `scratch`, before a sample's first step."""
        return iterate

    def step(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        """The next iterate."""
        raise NotImplementedError

    def run(self, at: Instance, steps: Array, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        """Take so many steps."""
        xp, first = namespace(iterate.x, at.y, steps, size), self.start(at, size, constants, iterate)
        return repeat(steps, lambda iterate: self.step(at, size, constants, iterate), first, xp)
