"""A problem at one sample: the one place where the cost, g and the set meet the data."""

from functools import cached_property
from typing import Any

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import when
from tvsim.problems.constraints import Constraints
from tvsim.problems.constraints.polyhedron import Limits, Polyhedron
from tvsim.problems.constraints.projection import Metric, Search, constrained_prox, dual_size, split_duals
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.smooth import SmoothCost


class Terms(SmoothCost):
    """f, g and the constraints."""

    regularizer: Regularizer
    constraints: Constraints
    polyhedron: Polyhedron

    def _prox_on_set(self, *arguments: Any, **options: Any) -> tuple[Array, Array, Search]:
        return constrained_prox(self.polyhedron, *arguments, **options)


class Instance:
    """Minimize Σⱼ weights[j]·f(x; y[j]) + g(x) on the set at the weighted y. Solvers and gains see only this.

    Gradient steps call nothing but the problem's `gradient`, `hessian_product` and `_prox_on_set`, and its
    regularizer's `prox`, `prox_derivative` and `project`. So a stand-in for the problem sees every call.

    Parameters
    ----------
    x_last : array, optional
        The last decision.
    has_y, has_last : bool arrays
        Where one is false, the limits that depend on y, or on `x_last`, are void.
    limit : int, optional
        The most iterations in one search for the active rows.
    """

    def __init__(
        self,
        problem: Terms,
        y: Array = None,
        weights: Array = None,
        x_last: Array = None,
        has_y: Array = True,
        has_last: Array = True,
        limit: int | None = None,
    ) -> None:
        self.problem, self.y, self.weights, self.x_last = problem, y, weights, x_last
        self.has_y, self.has_last, self.limit = has_y, has_last, limit

    def cost(self, x: Array) -> Array:
        return self.problem.cost(x, self.y, self.weights)

    def gradient(self, x: Array) -> Array:
        return self.problem.gradient(x, self.y, self.weights)

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return self.problem.hessian_product(x, self.y, directions, self.weights)

    def hessian(self, x: Array) -> Array:
        """The Hessian, or its diagonal if that is all of it. Negative weights are left out, so it is definite."""
        problem, weights = self.problem, self.weights
        if problem.constant_hessian is not None:
            return problem.constant_hessian
        if weights is not None and problem.hessian_depends_on_y:
            weights = namespace(weights).maximum(weights, 0.0)
        if problem.has_diagonal_hessian:
            return problem.hessian_product(x, self.y, np.ones(problem.n), weights)
        return problem.hessian(x, self.y, weights)

    def search(self, duals: Array = None) -> Search:
        """The start of the searches for this sample's active rows, from the last one's multipliers."""
        duals = np.zeros(dual_size(self.problem.polyhedron)) if duals is None else duals
        xp, (lower, upper) = namespace(duals, self.y, self.x_last), self._limits
        limits = xp.where(xp.isnan(lower), -np.inf, lower), xp.where(xp.isnan(upper), np.inf, upper)
        return Search(limits, xp.asarray(duals), xp.asarray(False), xp.asarray(False))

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
        return self.problem._prox_on_set(v, metric, search, directions, limit=self.limit)

    def project(self, x: Array, is_allowed: Array = False) -> Array:
        """The nearest point that is allowed. One that is known to be allowed is spared the search."""
        if not self.problem.constraints:
            return self.problem.regularizer.project(x)

        def nearest(x: Array) -> Array:
            return self.problem._prox_on_set(x, Metric(1.0), self.search(), penalized=False)[0]

        xp = namespace(x, is_allowed)
        return when(xp.logical_not(is_allowed), nearest, x, xp)

    def clip(self, x: Array, is_allowed: Array) -> Array:
        """`project`, for a set that is a box."""
        shape, xp = self.problem.polyhedron, namespace(x, is_allowed)

        def clipped(x: Array) -> Array:
            return xp.clip(xp.clip(x, *shape.box(self.search().limits)), *shape.constant_box)

        return when(xp.logical_not(is_allowed), clipped, x, xp)

    def multipliers(self, search: Search) -> Array:
        """Each row's multiplier, as the rise in cost."""
        shape = self.problem.polyhedron
        return shape.row_multipliers(search.limits, *split_duals(shape, search.duals))

    def gave_way(self, x: Array, search: Search) -> Array:
        """For each row, whether its limits had to be widened, or were undefined."""
        (lower, upper), slack = self._limits, self.problem.constraints.accuracy(x)
        return ~((search.limits[0] >= lower - slack) & (search.limits[1] <= upper + slack))

    @cached_property
    def _limits(self) -> Limits:
        rows, y = self.problem.constraints, self.y
        if self.weights is not None:
            y = (self.weights[:, None] * y).sum(0)
        xp = namespace(y, self.x_last, self.has_y, self.has_last)
        void = (rows.on_y & xp.logical_not(self.has_y)) | (rows.on_last & xp.logical_not(self.has_last))
        lower, upper = rows.limits(y, self.x_last)
        return xp.where(void[0], -np.inf, lower), xp.where(void[1], np.inf, upper)
