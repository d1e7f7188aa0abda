"""A problem at one sample: the one place where the cost, g and the set meet the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import when
from tvsim.problems.active_set import Metric
from tvsim.problems.constraints.projection import Search, dual_size, split_duals
from tvsim.problems.sample import Sample

if TYPE_CHECKING:
    from tvsim.problems.problem import Problem


class Instance:
    """Minimize f(x; sample) + g(x) on the set at the sample. Solvers and gains see only this.

    Parameters
    ----------
    problem : Problem
    sample : Sample
    limit : int, optional
        The most iterations in one search for the active rows.
    """

    def __init__(self, problem: "Problem", sample: Sample, limit: int | None = None) -> None:
        self.problem, self.sample, self.limit = problem, sample, limit
        self.y, self.weights = sample.y, sample.weights

    def cost(self, x: Array) -> Array:
        return self.problem.smooth.value(x, self.sample)

    def gradient(self, x: Array) -> Array:
        return self.problem.smooth.gradient(x, self.sample)

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return self.problem.smooth.hessian_product(x, self.sample, directions)

    def hessian(self, x: Array) -> Array:
        """The Hessian, or its diagonal if that is all of it. Negative weights are left out, so it is definite."""
        f, sample = self.problem.smooth, self.sample
        if f.constant_hessian is not None:
            return f.constant_hessian
        if sample.weights is not None and f.form.hessian_depends_on_y:
            sample = sample._replace(weights=namespace(sample.weights).maximum(sample.weights, 0.0))
        if f.form.has_diagonal_hessian:
            return f.hessian_product(x, sample, np.ones(f.n))
        return f.hessian(x, sample)

    def search(self, duals: Array = None, basis: Any = None) -> Search:
        """The start of the searches for this sample's active rows, from the last one's multipliers and basis."""
        shape = self.problem.polyhedron
        region, undefined = shape.region(self.sample)
        xp = namespace(duals, shape.scaling.scale, *region, *self.sample)
        duals, no = xp.zeros(dual_size(shape)) if duals is None else xp.asarray(duals), xp.asarray(False)
        return Search(region, undefined, duals, no, no, no, basis)

    def prox(
        self, v: Array, step: Array, search: Search | None = None, directions: Array = None
    ) -> tuple[Array, Array, Search | None]:
        """The prox of step·g on the set at v, its Jacobian times each direction, and the search so far."""
        if search is not None and self.problem.constraints:
            return self.prox_in(Metric(step), v, search, directions)
        g = self.problem.regularizer
        return g.prox(v, step), None if directions is None else g.prox_derivative(v, step, directions), search

    def prox_in(
        self, metric: Metric, v: Array, search: Search, directions: Array = None
    ) -> tuple[Array, Array, Search]:
        """As `prox`, in any metric."""
        return self.problem.prox_on_set(
            self.problem.polyhedron, v, metric, search, directions, limit=self.limit
        )

    def project(self, x: Array, is_allowed: Array = False) -> Array:
        """The nearest point that is allowed. One that is known to be allowed is spared the search."""
        if not self.problem.constraints:
            return self.problem.regularizer.project(x)

        def nearest(x: Array) -> Array:
            return self.problem.prox_on_set(
                self.problem.polyhedron, x, Metric(1.0), self.search(), penalized=False
            )[0]

        xp = namespace(x, is_allowed)
        return when(xp.logical_not(is_allowed), nearest, x, xp)

    def clip(self, x: Array, is_allowed: Array) -> Array:
        """`project`, for a set that is a box."""
        shape, xp = self.problem.polyhedron, namespace(x, is_allowed)

        def clipped(x: Array) -> Array:
            return xp.clip(xp.clip(x, *shape.box(*self.search().region[:2])), *shape.constant_box)

        return when(xp.logical_not(is_allowed), clipped, x, xp)

    def multipliers(self, search: Search) -> Array:
        """Each row's multiplier, as the rise in cost."""
        shape = self.problem.polyhedron
        return shape.multipliers(search.region, *split_duals(shape, search.duals))

    def gave_way(self, search: Search) -> Array:
        """For each row, whether its limits had to be widened, or were undefined."""
        return self.problem.polyhedron.as_stated(1.0 * search.gave_way) > 0
