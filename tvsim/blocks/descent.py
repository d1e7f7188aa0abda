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


def descend_guarded(problem: Problem, x: Array, y: Array, weights: Array, steps: Array, size: Array) -> Array:
    """As `descend`, but a step that meets more curvature than it can contract under is undone and halved."""
    xp = namespace(x, y, steps, size)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, gradient, size = carry
        end = problem.regularizer.prox(x - size * gradient, size)
        slope = problem.gradient(end, y, weights)
        # Under a true L every step passes, since size·L < 2. Rounding must not fail a step of next to nothing.
        length = 2 * xp.linalg.norm(end - x) + 1e-12 * xp.linalg.norm(x)
        safe = size * xp.linalg.norm(slope - gradient) <= length
        return xp.where(safe, end, x), xp.where(safe, slope, gradient), xp.where(safe, size, size / 2)

    return repeat(steps, step, (x, problem.gradient(x, y, weights), xp.asarray(size, float)), xp)[0]


def as_guard(guarded: bool, jacobian: bool) -> bool:
    if guarded and jacobian:
        raise InputError("guarded steps have no Jacobian: choose guarded or jacobian.")
    return bool(guarded)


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
