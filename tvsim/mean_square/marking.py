"""One sample of a diagram, traced from its own blocks with the calls of the gradient and the prox marked."""

import copy
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from tvsim.blocks import KalmanGain, ScheduledGain, StaticGain
from tvsim.blocks.block import Block, Signals, Structure
from tvsim.compiler.arrays import Array
from tvsim.engine.plan import Plan
from tvsim.errors import CertificateError, InputError
from tvsim.problems import Problem
from tvsim.problems.regularizers import Regularizer

#: Its first operand is the call's argument, and the others are details. The kinds of call:
#:
#: gradient   p ↦ ∇f(p; 0)
#: data       y ↦ By, the rest of the gradient; the detail is the total weight of the samples in y
#: prox       the detail is the step
#: project    onto the domain of g
#: hessian    the Hessian at the argument, which only `solve_definite` may take: that is the call "inverse"
#: gain       r ↦ Kₖr for a gain that varies; the details are a Kalman gain's F and H
MARK = Primitive("marked_call")
MARK.def_abstract_eval(lambda argument, *_, kind, block, shape: argument.update(shape=shape))


class _MarkedBlock:
    """What a plan asks of a block, with the block's place in the diagram on every operation."""

    def __init__(self, block: Block, place: int, name: str) -> None:
        self.place, self.name, self.feedthrough = place, name, block.feedthrough
        self.block = jax.tree.map(
            lambda each: self._stand_in(each) if isinstance(each, Problem) else each, block
        )

    def emitted(self, signals: Signals) -> Signals:
        if type(self.block) not in (KalmanGain, ScheduledGain):
            return self._call(self.block.emitted, signals)
        w, jacobians = signals["w"], [signals[name] for name in ("F", "H") if name in signals]
        blended = w + self._mark("gain", w.shape, signals["u"] - w, *jacobians)
        return self._call(StaticGain(self.block.problem, 1).emitted, signals | {"u": blended})

    def advanced(self, signals: Signals) -> Signals:
        if type(self.block) is KalmanGain:  # its state only serves to compute the gain
            return {name: signals[name] for name, _ in self.block.ports.state}
        return self._call(self.block.advanced, signals)

    def _call(self, method: Any, signals: Signals) -> Signals:
        try:
            with jax.named_scope(str(self.place)):
                return method(signals)
        except InputError:
            raise
        except Exception as error:
            raise CertificateError(
                f"No certificate covers block '{self.name}': JAX cannot trace it ({type(error).__name__}), so "
                "it cannot be shown to be linear. Write it in jax.numpy, or as a control.ss."
            ) from None

    def _mark(self, kind: str, shape: tuple[int, ...], *operands: Array) -> Array:
        return MARK.bind(
            *(jnp.asarray(each, float) for each in operands), kind=kind, block=self.place, shape=shape
        )

    def _stand_in(self, problem: Problem) -> Problem:
        """A private copy. A call on anything but one vector stays unmarked, and is then judged by its form."""
        n, g = problem.n, problem.regularizer

        def gradient(x: Array, y: Array, weights: Array = None) -> Array:
            if np.shape(x) != (n,) or np.ndim(y) != 1 + np.ndim(weights):
                return problem.gradient(x, y, weights)
            total, data = (1.0, y) if weights is None else (jnp.sum(weights), jnp.matmul(weights, y))
            return total * self._mark("gradient", (n,), x) + self._mark("data", (n,), data, total)

        def prox(v: Array, step: Array = 1.0) -> Array:
            return (
                self._mark("prox", (n,), v, step)
                if (np.shape(v), np.ndim(step)) == ((n,), 0)
                else g.prox(v, step)
            )

        def project(x: Array) -> Array:
            has_domain = type(g).project is not Regularizer.project
            return self._mark("project", (n,), x) if has_domain and np.shape(x) == (n,) else g.project(x)

        def hessian(x: Array, y: Array, weights: Array = None) -> Array:
            if problem.is_quadratic or np.shape(x) != (n,) or np.ndim(y) != 1 + np.ndim(weights):
                return problem.hessian(x, y, weights)
            return self._mark("hessian", (n, n), x, 1.0 if weights is None else jnp.sum(weights))

        def on_set(v: Array, metric: Any, search: Any, directions: Array = None, **options: Any) -> Any:
            if metric.factor is not None or np.ndim(metric.step):
                return problem._prox_on_set(v, metric, search, directions, **options)
            x = self._mark("prox" if options.get("penalized", True) else "project", (n,), v, metric.step)
            # The true Jacobian depends on the active rows, so it must not pass for a constant.
            return x, None if directions is None else jnp.sign(x) * directions, search

        marked = copy.copy(problem)
        vars(marked).update(gradient=gradient, hessian=hessian, _prox_on_set=on_set)
        if problem.is_regularized:
            marked.regularizer = copy.copy(g)
            vars(marked.regularizer).update(prox=prox, project=project)
        return marked


@lru_cache(maxsize=32)
def marked_sample(plan: Plan, structure: Structure, names: tuple[str, ...]) -> Any:
    """The program from the leaves of (numbers, states, inputs) to those of (next states, x)."""

    def sample(numbers: list[Array], states: list[Signals], inputs: Signals) -> tuple[list[Signals], Array]:
        blocks: list[Any] = [
            _MarkedBlock(block, place, names[place]) for place, block in enumerate(structure.filled(numbers))
        ]
        states, values = plan.step(blocks, states, inputs)
        return states, plan.read(values)["x"]

    numbers: list[Any] = [leaf for leaf in structure.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
    states = [
        {name: np.zeros(shape) for name, shape in block.ports.state} for block in structure.filled(numbers)
    ]
    return jax.make_jaxpr(sample)(numbers, states, {name: np.zeros(shape) for name, shape in plan.inputs})
