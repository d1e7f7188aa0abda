"""Prox-gradient steps: plain, guarded, and with momentum."""

import math

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_number
from tvsim.problems import Problem
from tvsim.problems.instance import Instance
from tvsim.solvers.base import Iterate, Solver


class Gradient(Solver):
    """x ← prox(x − size·∇f(x)). The size is below 2/L, and by default 1/L."""

    name = "gradient"
    #: The size times L must stay below this.
    longest = 2.0
    many_steps = 30

    def step_size(self, problem: Problem, size: float | None, letter: str, terms: int = 1) -> float:
        if size is None:
            # The positive weights of an extrapolation add up to 2^(terms − 1), and so may its Hessians.
            return 1 / (problem.L * (2 ** (terms - 1) if problem.hessian_depends_on_y else 1))
        size, L = as_number(size, letter, positive=True), problem.curvature.L
        if L is not None and size >= self.longest / L:
            how = "" if problem.curvature.L_source == "derived" else f" ({problem.curvature.L_source})"
            raise InputError(
                f"{letter} = {size:g} does not contract: this model has L = {L:.4g}{how}, "
                f"so {letter} must be below {self.longest / L:.3g}."
            )
        return size

    def step(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, directions = iterate.x, iterate.directions
        if directions is not None:
            directions = directions - size * at.hessian_product(x, directions)
        return Iterate(*at.prox(x - size * at.gradient(x), size, iterate.search, directions))


class GuardedGradient(Gradient):
    """A gradient step that meets more curvature than it can contract under is undone and halved."""

    def start(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        return iterate._replace(
            scratch=(at.gradient(iterate.x), namespace(iterate.x, size).asarray(size, float))
        )

    def step(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, (gradient, size) = iterate.x, iterate.scratch
        end, _, search = at.prox(x - size * gradient, size, iterate.search)
        xp, slope = namespace(x, gradient, size), at.gradient(end)
        # Under a true L every step passes, since size·L < 2. Rounding must not fail a step of next to nothing.
        length = 2 * xp.linalg.norm(end - x) + 1e-12 * xp.linalg.norm(x)
        safe = size * xp.linalg.norm(slope - gradient) <= length
        if search is not None:
            search = search._replace(feasible=search.feasible & safe)
        scratch = xp.where(safe, slope, gradient), xp.where(safe, size, size / 2)
        return Iterate(xp.where(safe, end, x), search=search, scratch=scratch)


class Accelerated(Gradient):
    """A gradient step from x + m·(x − x_before), with m = (1 − √(size·μ))/(1 + √(size·μ)).

    At the default size of 1/L, m = (√L − √μ)/(√L + √μ). The last move carries over to the next sample, except
    under a Kalman gain, whose Jacobians would not account for it.
    """

    name = "accelerated"
    longest = 4 / 3
    many_steps = 10

    def constants(self, problem: Problem, size: float) -> float:
        root = min(math.sqrt(size * problem.mu), 1.0)
        return (1 - root) / (1 + root)

    def memory_size(self, problem: Problem, jacobian: bool) -> int:
        return 0 if jacobian else problem.n

    def start(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        move = np.zeros(iterate.x.shape) if iterate.memory is None else iterate.memory
        return iterate._replace(memory=move, scratch=iterate.directions)

    def step(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, directions, _, move, directions_before = iterate
        ahead = None if directions is None else directions + constants * (directions - directions_before)
        end = super().step(at, size, None, iterate._replace(x=x + constants * move, directions=ahead))
        return end._replace(memory=end.x - x, scratch=directions)
