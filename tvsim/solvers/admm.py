"""The alternating direction method of multipliers, which splits the cost from g and the set."""

import math
from typing import Any

import numpy as np

from tvsim.compiler.arrays import Array, inverse_factor, matvec
from tvsim.errors.checks import as_number
from tvsim.problems import Problem
from tvsim.problems.instance import Instance
from tvsim.solvers.base import Iterate, Solver

# A cost that is only convex has μ = 0. Any ρ converges, and the default takes this share of L for μ.
FLAT_SHARE = 0.1


class ADMM(Solver):
    """With ρ = 1/size, and by default √(μL), one step on the point p, the decision x and the dual u is

        p ← p − (M + ρI)⁻¹(∇f(p) + u + ρ(p − x)),    x ← prox(p + u/ρ),    u ← u + ρ(p − x).

    M is the Hessian of a quadratic cost, for which p is exact, and otherwise a matrix above every Hessian.
    Each x is in the set. The dual carries over to the next sample.
    """

    name = "admm"

    def step_size(self, problem: Problem, size: float | None, letter: str, terms: int = 1) -> float:
        if size is not None:
            return as_number(size, letter, positive=True)
        mu = problem.curvature.mu or (problem.L * FLAT_SHARE if problem.is_quadratic else problem.mu)
        return 1 / math.sqrt(mu * problem.L)

    def constants(self, problem: Problem, size: float) -> Array:
        """(M + ρI)⁻¹, or its diagonal. It is None where M changes with the sample."""
        if problem.is_quadratic and problem.constant_hessian is None:
            return None
        ceiling = problem.constant_hessian if problem.is_quadratic else problem.hessian_ceiling
        return _inverse(np.full(problem.n, problem.L) if ceiling is None else ceiling, size)

    def memory_size(self, problem: Problem, jacobian: bool) -> int:
        return problem.n

    def start(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, directions = iterate.x, iterate.directions
        inverse = _inverse(at.hessian(x), size) if constants is None else None
        tangents = None if directions is None else (directions, 0 * directions)
        dual = np.zeros(x.shape) if iterate.memory is None else iterate.memory
        return iterate._replace(memory=dual, scratch=(x, inverse, tangents))

    def step(self, at: Instance, size: Array, constants: Array, iterate: Iterate) -> Iterate:
        x, directions, search, dual, (point, kept, tangents) = iterate
        inverse = kept if constants is None else constants

        def forward(point: Array, gradient: Array, x: Array, dual: Array) -> tuple[Array, Array]:
            """The next point, and the prox's argument. It is linear, so it serves the Jacobian too."""
            residual = gradient + dual + (point - x) / size
            point = point - (inverse * residual if inverse.ndim < 2 else matvec(inverse, residual))
            return point, point + size * dual

        moved: Any = (None, None)
        if tangents is not None:
            moved = forward(tangents[0], at.hessian_product(point, tangents[0]), directions, tangents[1])
        point, argument = forward(point, at.gradient(point), x, dual)
        x, directions, search = at.prox(argument, size, search, moved[1])
        if tangents is not None:
            tangents = moved[0], (moved[1] - directions) / size
        return Iterate(x, directions, search, (argument - x) / size, (point, kept, tangents))


def _inverse(hessian: Array, size: Array) -> Array:
    if hessian.ndim < 2:
        return 1 / (hessian + 1 / size)
    factor = inverse_factor(hessian + np.eye(len(hessian)) / size)
    return matvec(factor.T, factor.T)
