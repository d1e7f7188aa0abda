"""A problem at one sample: the one place where the cost, g and the set meet the data."""

from tvsim.arrays import Array
from tvsim.problems.problem import Problem


class Instance:
    """Minimize Σⱼ weights[j]·f(x; y[j]) + g(x). Solvers and gains see a problem through this alone.

    Of `problem` it calls `gradient`, `hessian_product`, and the regularizer's `prox`, `prox_derivative` and
    `project`, so a stand-in for the problem sees every call.
    """

    def __init__(self, problem: Problem, y: Array = None, weights: Array = None) -> None:
        self.problem, self.y, self.weights = problem, y, weights

    def gradient(self, x: Array) -> Array:
        return self.problem.gradient(x, self.y, self.weights)

    def hessian_product(self, x: Array, directions: Array) -> Array:
        return self.problem.hessian_product(x, self.y, directions, self.weights)

    def prox(self, v: Array, step: Array, directions: Array = None) -> tuple[Array, Array]:
        """The prox of step·g at v, and its Jacobian times each direction."""
        g = self.problem.regularizer
        return g.prox(v, step), None if directions is None else g.prox_derivative(v, step, directions)

    def project(self, x: Array) -> Array:
        """The nearest point that is allowed."""
        return self.problem.regularizer.project(x)
