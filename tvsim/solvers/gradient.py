"""Prox-gradient steps."""

from tvsim.arrays import Array, namespace
from tvsim.problems.instance import Instance
from tvsim.solvers.base import Iterate, Solver


class Gradient(Solver):
    """x ← prox(x − size·∇f(x))."""

    def step(self, at: Instance, size: Array, iterate: Iterate) -> Iterate:
        x, directions = iterate.x, iterate.directions
        if directions is not None:
            directions = directions - size * at.hessian_product(x, directions)
        return Iterate(*at.prox(x - size * at.gradient(x), size, directions))


class GuardedGradient(Gradient):
    """A gradient step that meets more curvature than it can contract under is undone and halved."""

    def start(self, at: Instance, size: Array, iterate: Iterate) -> Iterate:
        return iterate._replace(
            scratch=(at.gradient(iterate.x), namespace(iterate.x, size).asarray(size, float))
        )

    def step(self, at: Instance, size: Array, iterate: Iterate) -> Iterate:
        x, (gradient, size) = iterate.x, iterate.scratch
        xp, end = namespace(x, gradient, size), at.prox(x - size * gradient, size)[0]
        slope = at.gradient(end)
        # Under a true L every step passes, since size·L < 2. Rounding must not fail a step of next to nothing.
        length = 2 * xp.linalg.norm(end - x) + 1e-12 * xp.linalg.norm(x)
        safe = size * xp.linalg.norm(slope - gradient) <= length
        scratch = xp.where(safe, slope, gradient), xp.where(safe, size, size / 2)
        return Iterate(xp.where(safe, end, x), scratch=scratch)
