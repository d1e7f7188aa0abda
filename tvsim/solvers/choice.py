"""The solvers by name, and which suits a problem."""

import logging
from collections.abc import Mapping
from typing import Any

from tvsim.errors import InputError, suggest
from tvsim.problems import Problem
from tvsim.solvers.admm import ADMM
from tvsim.solvers.base import Solver
from tvsim.solvers.gradient import Accelerated, Gradient
from tvsim.solvers.newton import Newton

SOLVERS: Mapping[str, type[Solver]] = {kind.name: kind for kind in (Gradient, Accelerated, Newton, ADMM)}
# Beyond this L/μ, or so many samples to forget an error, gradient steps count as slow.
SLOW = 100


def suited_solver(problem: Problem) -> str:
    """The name of the solver to use if none is chosen: Newton's for constraints or a large L/μ."""
    return Newton.name if problem.constraints or _condition(problem) > SLOW else Gradient.name


def as_solver(solver: str | Solver | None, problem: Problem, *sizes: Any) -> Solver:
    """A solver from its name. The default is Newton's for a problem with constraints, unless a size is given."""
    if isinstance(solver, Solver):
        return solver
    if solver is None:
        return Newton() if problem.constraints and all(size is None for size in sizes) else Gradient()
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver = {solver!r:.40} is not a solver. {suggest(str(solver), SOLVERS)}")
    return SOLVERS[solver]()


def note_slow_steps(problem: Problem, reach: float) -> None:
    """Say if gradient steps, whose sizes add up to `reach` a sample, will take long to forget an error."""
    if _condition(problem) > SLOW and 0 < reach * problem.mu * SLOW < 1:
        logging.getLogger("tvsim").warning(
            "Gradient steps will converge slowly: L/mu = %.3g, so an error lasts about %.0f samples. "
            'Use solver="newton", "admm" or "accelerated". With solver="gradient" this note is left out.',
            _condition(problem),
            1 / (reach * problem.mu),
        )


def _condition(problem: Problem) -> float:
    mu, L, *_ = problem.curvature
    return L / mu if mu and L else 1.0
