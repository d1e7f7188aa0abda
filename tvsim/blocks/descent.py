"""Prox-gradient steps, which both prediction and correction take."""

import numpy as np

from tvsim.arrays import Array, namespace, repeat
from tvsim.checks import as_count, as_number
from tvsim.errors import InputError
from tvsim.problems import Problem

MAX_STEPS = 1_000_000


def descend(
    problem: Problem, x: Array, y: Array, weights: Array, steps: Array, size: Array, jacobian: bool
) -> tuple[Array, Array]:
    """The end of `steps` steps from x, and its Jacobian in x if asked for."""
    xp, g = namespace(x, y, steps, size), problem.regularizer

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, directions = carry
        forward = x - size * problem.gradient(x, y, weights)
        if jacobian:
            # Row j follows a nudge of the start's entry j, so the Hessian is never formed.
            directions = directions - size * problem.hessian_product(x, y, directions, weights)
            directions = g.prox_derivative(forward, size, directions)
        return g.prox(forward, size), directions

    end, directions = repeat(steps, step, (x, xp.eye(problem.n) if jacobian else None), xp)
    return end, None if directions is None else directions.T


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
