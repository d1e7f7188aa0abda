"""A smooth cost f(x; y) with its derivatives, ready to evaluate."""

from functools import cached_property

import numpy as np
from sympy import Expr

from tvsim.compiler.arrays import Array, namespace
from tvsim.problems.symbolic.evaluate import evaluate
from tvsim.problems.symbolic.graph import NONLINEAR, Graph
from tvsim.problems.symbolic.hessian_bounds import hessian_bounds
from tvsim.problems.symbolic.smoothness import check_no_cusp, check_smooth


class SymbolicCost:
    """The expressions that a problem evaluates. dx, dx2 and dy are the directions of derivatives."""

    def __init__(self, graph: Graph, value: Expr) -> None:
        check_smooth(graph, value)
        self.graph, self.value = graph, value
        self.n, self.d = graph.sizes[graph.x], graph.sizes[graph.y]
        sizes = {"x": self.n, "y": self.d, "dx": self.n, "dx2": self.n, "dy": self.d}
        self._symbols = {name: graph.variable(name, size) for name, size in sizes.items()}
        self.gradient = graph.gradient(value)
        check_no_cusp(graph, value, self.gradient)
        self.hessian_product = graph.tangent(self.gradient, graph.x, self._symbols["dx"])
        self.affine_in_y = graph.degree(self.gradient, graph.y) < NONLINEAR
        self.hessian_depends_on_y = graph.y in graph.variables(self.hessian_product)
        self.is_quadratic = graph.x not in graph.variables(self.hessian_product)
        self.has_diagonal_hessian = graph.carriers(self.hessian_product, self._symbols["dx"]) == [
            self._symbols["dx"]
        ]
        self.hessian_bounds = hessian_bounds(graph, value)

    @cached_property
    def mixed_product(self) -> Expr:
        return self.graph.tangent(self.gradient, self.graph.y, self._symbols["dy"])

    @cached_property
    def third_product(self) -> Expr:
        return self.graph.tangent(self.hessian_product, self.graph.x, self._symbols["dx2"])

    def evaluate(self, expression: Expr, size: int, **values: Array) -> Array:
        """The value in full, also where the expression is constant or ignores an argument."""
        result = evaluate(self.graph, expression, {self._symbols[name]: v for name, v in values.items()})
        shape = (*np.broadcast_shapes(*(value.shape[:-1] for value in values.values())), size)
        if np.shape(result) == shape and not any(result is value for value in values.values()):
            return result
        return result + namespace(*values.values()).zeros(shape)
