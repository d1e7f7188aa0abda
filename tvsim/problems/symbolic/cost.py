"""The cost that sympy differentiates."""

from functools import cached_property

import numpy as np
from sympy import Expr, Symbol

from tvsim.compiler.arrays import Array, namespace
from tvsim.problems.cost import Cost, Form
from tvsim.problems.sample import Sample
from tvsim.problems.symbolic.evaluate import Formula
from tvsim.problems.symbolic.graph import NONLINEAR, Graph
from tvsim.problems.symbolic.hessian_bounds import hessian_bounds
from tvsim.problems.symbolic.smoothness import check_no_cusp, check_smooth
from tvsim.problems.symbolic.terms import voidable

HAS_LAST = Symbol("has_last", real=True)


class SymbolicCost(Cost):
    """An expression in a graph, with its derivatives as formulas in the directions dx, dx2 and dy."""

    left_out = (*Cost.left_out, "_sympy")
    #: The graph, the gradient and the Hessian's product. Compiled code lacks them, and lets JAX differentiate.
    _sympy: tuple[Graph, Expr, Expr] | None = None

    def __init__(self, graph: Graph, value: Expr) -> None:
        check_smooth(graph, value)
        n, d, dx = graph.sizes[graph.x], graph.sizes[graph.y], graph.dx
        check_no_cusp(graph, value, gradient := graph.gradient(value))
        bounds = hessian_bounds(graph, value)
        if graph.last in graph.variables(value):
            value = voidable(graph, value, graph.variable(HAS_LAST.name, 1))
            gradient = graph.gradient(value)
        product = graph.tangent(gradient, graph.x, dx)
        self._sympy = graph, gradient, product
        self._value, self._gradient = _formula(graph, value), _formula(graph, gradient)
        self._product = _formula(graph, product, dx)
        form = Form(
            affine_in_y=graph.degree(gradient, graph.y) < NONLINEAR,
            hessian_depends_on_y=graph.y in graph.variables(product),
            is_quadratic=graph.x not in graph.variables(product),
            has_diagonal_hessian={*graph.carriers(product, dx)} <= {dx},
            depends_on_last=HAS_LAST in graph.variables(value),
            hessian_depends_on_last=HAS_LAST in graph.variables(product),
        )
        super().__init__(n, d, form, bounds)

    def value(self, x: Array, sample: Sample) -> Array:
        return self._averaged(self._value, 1, sample, x)[..., 0][()]

    def gradient(self, x: Array, sample: Sample) -> Array:
        return self._averaged(self._gradient, self.n, sample, x)

    def hessian_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        return self._averaged(self._product, self.n, sample, x, directions)

    def mixed_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        if self._sympy is None:
            return super().mixed_product(x, sample, directions)
        return self._averaged(self._mixed, self.n, sample, x, directions)

    def third_product(self, x: Array, sample: Sample, first: Array, second: Array) -> Array:
        if self._sympy is None:
            return super().third_product(x, sample, first, second)
        return self._averaged(self._third, self.n, sample, x, first, second)

    @cached_property
    def _mixed(self) -> Formula:
        assert self._sympy
        graph, gradient, _ = self._sympy
        dy = graph.variable("dy", self.d)
        return _formula(graph, graph.tangent(gradient, graph.y, dy), dy)

    @cached_property
    def _third(self) -> Formula:
        assert self._sympy
        graph, _, product = self._sympy
        dx, dx2 = graph.dx, graph.variable("dx2", self.n)
        return _formula(graph, graph.tangent(product, graph.x, dx2), dx, dx2)

    def _averaged(self, formula: Formula, size: int, sample: Sample, *vectors: Array) -> Array:
        def in_full(sample: Sample, x: Array, *directions: Array) -> Array:
            """Also where the formula is constant, or ignores an argument."""
            last = sample.last_or(x) if self.form.depends_on_last else (x, x)
            values = sample.y, x, *last, *directions
            (result,) = formula(*values)
            shape = (*np.broadcast_shapes(*(value.shape[:-1] for value in values)), size)
            if np.shape(result) == shape and not any(result is each for each in (*values, *formula.numbers)):
                return result
            return result + namespace(result, *values).zeros(shape)

        return sample.average(in_full, *vectors)


def _formula(graph: Graph, expression: Expr, *directions: Expr) -> Formula:
    return Formula(graph, [expression], [graph.y, graph.x, graph.last, HAS_LAST, *directions])
