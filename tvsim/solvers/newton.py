"""Exact steps on the cost's quadratic model."""

import logging
import math
from typing import Any

from tvsim.compiler.arrays import Array
from tvsim.problems import Problem
from tvsim.problems.active_set import Basis
from tvsim.problems.constraints.projection import empty_basis
from tvsim.problems.instance import Instance
from tvsim.problems.newton import newton_steps
from tvsim.solvers.base import Iterate, Solver


class Newton(Solver):
    """The exact minimum of the quadratic model, plus g, on the set. It is damped where the cost is not quadratic.

    It has no step size, and needs neither μ nor L. Its Jacobian is that of a start near the optimizer.
    """

    name = "newton"
    many_steps = math.inf

    def step_size(self, problem: Problem, size: float | None, letter: str, terms: int = 1) -> float:
        if size is not None:
            logging.getLogger("tvsim").warning(
                "%s is not used: Newton steps have no size. Leave it out.", letter
            )
        return 1.0

    def searches(self, problem: Problem) -> bool:
        return not problem.is_smooth or problem.polyhedron.scaling.is_flat

    def empty_basis(self, problem: Problem, xp: Any) -> Basis:
        return empty_basis(problem.polyhedron, problem.polyhedron.scaling.is_full, xp)

    def ends_in_set(self, problem: Problem) -> bool:
        return problem.is_quadratic  # a damped step stops short of it

    def run(self, at: Instance, steps: Array, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, search, left, _ = newton_steps(at, iterate.x, iterate.search, steps)
        return Iterate(x, None if iterate.directions is None else left * iterate.directions, search)
