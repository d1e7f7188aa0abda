"""Prox-gradient steps, which both prediction and correction take."""

import numpy as np

from tvsim.arrays import Array
from tvsim.checks import as_count, as_number
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.problems.instance import Instance
from tvsim.solvers import Gradient, GuardedGradient, Solver

MAX_STEPS = 1_000_000


def descend(
    problem: Problem, x: Array, y: Array, weights: Array, steps: Array, size: Array, jacobian: bool
) -> tuple[Array, Array]:
    """The end of `steps` steps from x, and its Jacobian in x if asked for."""
    end = Gradient().run(Instance(problem, y, weights), x, steps, size, jacobian)
    return end.x, end.directions.T if jacobian else None


def choose_solver(guarded: bool, jacobian: bool) -> Solver:
    if guarded and jacobian:
        raise InputError("guarded steps have no Jacobian: choose guarded or jacobian.")
    return GuardedGradient() if guarded else Gradient()


def as_steps(steps: int, letter: str) -> np.ndarray:
    """A step count as an array, so that it is data to compiled code."""
    return np.asarray(as_count(steps, letter, 0, MAX_STEPS))


def as_step_size(size: float | None, letter: str, problem: Problem, terms: int = 1) -> float:
    """A step size that contracts. The default is 1/L."""
    if size is None:
        # The positive weights of an extrapolation add up to 2^(terms − 1), and so may its Hessians.
        return 1 / (problem.L * (2 ** (terms - 1) if problem.hessian_depends_on_y else 1))
    size, L = as_number(size, letter, positive=True), problem.curvature.L
    if L is not None and size >= 2 / L:
        how = "" if problem.curvature.L_source == "derived" else f" ({problem.curvature.L_source})"
        raise InputError(
            f"{letter} = {size:g} does not contract: this model has L = {L:.4g}{how}, "
            f"so {letter} must be below {2 / L:.3g}."
        )
    return size
