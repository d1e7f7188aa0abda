"""The solvers by name, and which suits a problem."""

import logging
from collections.abc import Mapping
from typing import Any

from tvsim.errors import InputError, suggest
from tvsim.problems import Problem
from tvsim.problems.curvature import is_flat
from tvsim.solvers.admm import ADMM
from tvsim.solvers.base import Solver
from tvsim.solvers.gradient import Accelerated, Gradient
from tvsim.solvers.newton import Newton

SOLVERS: Mapping[str, type[Solver]] = {kind.name: kind for kind in (Gradient, Accelerated, Newton, ADMM)}
# Beyond this L/μ, or so many samples to forget an error, gradient steps count as slow.
SLOW = 100


def suited_solver(problem: Problem) -> str:
    """The name of the solver to use if none is chosen: Newton's for constraints or a large L/μ."""
    return Newton.name if _wants_exact_steps(problem) or _condition(problem) > SLOW else Gradient.name


def as_solver(solver: str | Solver | None, problem: Problem, *sizes: Any) -> Solver:
    """A solver from its name. With constraints or a flat cost the default is Newton's, unless a size is given."""
    if isinstance(solver, Solver):
        return solver
    if solver is None:
        return Newton() if _wants_exact_steps(problem) and all(size is None for size in sizes) else Gradient()
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise InputError(f"solver = {solver!r:.40} is not a solver. {suggest(str(solver), SOLVERS)}")
    return SOLVERS[solver]()


def note_slow_steps(problem: Problem, reach: float) -> None:
    """Say if gradient steps, whose sizes add up to `reach` a sample, will take long to forget an error."""
    if problem.hessian_depends_on_y:  # then μ is that of one sample, but the mean Hessian sets the pace
        return
    if _condition(problem) > SLOW and 0 < reach * problem.mu * SLOW < 1:
        logging.getLogger("tvsim").warning(
            "Gradient steps will converge slowly: L/mu = %.3g, so an error lasts about %.0f samples. "
            'Use solver="newton", "admm" or "accelerated". With solver="gradient" this note is left out.',
            _condition(problem),
            1 / (reach * problem.mu),
        )


def note_exact_steps(problem: Problem) -> None:
    """Say that the default does not filter, where a limit may be there only as a precaution."""
    is_precaution = not problem.constraints.moves or problem.hessian_depends_on_y
    if problem.constraints and is_precaution and not is_flat(problem.smooth):
        logging.getLogger("tvsim").warning(
            "With constraints the default steps are exact, so each decision follows its sample's noise. "
            'To average the noise, use solver="gradient". With solver="newton" this note is left out.'
        )


def _wants_exact_steps(problem: Problem) -> bool:
    return bool(problem.constraints) or is_flat(problem.smooth)


def _condition(problem: Problem) -> float:
    mu, L, *_ = problem.curvature
    return L / mu if mu and L else 1.0
