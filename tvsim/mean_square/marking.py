"""One sample of a diagram, traced from its own blocks with the calls of the gradient and the prox marked."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive

from tvsim.blocks import KalmanGain, ScheduledGain, StaticGain
from tvsim.blocks.block import Block, Signals
from tvsim.blocks.structure import Structure
from tvsim.compiler.arrays import Array
from tvsim.engine.plan import Plan
from tvsim.errors import CertificateError, InputError
from tvsim.problems import Problem
from tvsim.problems.cost import Cost, ProxOnSet
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.sample import Sample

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
        self.block = jax.tree.map(self._stand_in, block)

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
        arrays = (jnp.asarray(each, float) for each in operands)
        return MARK.bind(*arrays, kind=kind, block=self.place, shape=shape)

    def _stand_in(self, problem: Any) -> Any:
        """A problem with marked parts. Any other setting stays as it is."""
        if not isinstance(problem, Problem):
            return problem
        g = problem.regularizer
        g = _MarkedRegularizer(g, self._mark) if problem.is_regularized else g
        on_set = partial(_marked_prox_on_set, problem.prox_on_set, self._mark)
        return problem.with_parts(_MarkedCost(problem.smooth, self._mark), g, on_set)


class _MarkedCost(Cost):
    """A call on anything but one vector stays unmarked, here and below, and is then judged by its form."""

    def __init__(self, true: Cost, mark: Callable[..., Array]) -> None:
        # It is made within a trace, where a function's Hessian cannot be evaluated again.
        self.true, self.mark, self.constant_hessian = true, mark, true.constant_hessian
        self.n, self.d, self.form, self.bounds = true.n, true.d, true.form, true.bounds

    def value(self, x: Array, sample: Sample) -> Array:
        return self.true.value(x, sample)

    def gradient(self, x: Array, sample: Sample) -> Array:
        if not _is_single(x, sample):
            return self.true.gradient(x, sample)
        total = _total_weight(sample)
        return total * self.mark("gradient", x.shape, x) + self.mark("data", x.shape, sample.mean, total)

    def hessian_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        return self.true.hessian_product(x, sample, directions)

    def hessian(self, x: Array, sample: Sample) -> Array:
        if self.form.is_quadratic or not _is_single(x, sample):
            return self.true.hessian(x, sample)
        return self.mark("hessian", (self.n, self.n), x, _total_weight(sample))


class _MarkedRegularizer(Regularizer):
    def __init__(self, true: Regularizer, mark: Callable[..., Array]) -> None:
        self.true, self.mark = true, mark

    def prox(self, v: Array, step: Array = 1.0) -> Array:
        if np.ndim(v) != 1 or np.ndim(step):
            return self.true.prox(v, step)
        return self.mark("prox", v.shape, v, step)

    def project(self, x: Array) -> Array:
        has_domain = type(self.true).project is not Regularizer.project
        return self.mark("project", x.shape, x) if has_domain and np.ndim(x) == 1 else self.true.project(x)

    def prox_derivative(self, v: Array, step: Array, direction: Array) -> Array:
        return self.true.prox_derivative(v, step, direction)

    def value(self, x: Array) -> Array:
        return self.true.value(x)


def _marked_prox_on_set(
    true: ProxOnSet,
    mark: Callable[..., Array],
    shape: Any,
    v: Array,
    metric: Any,
    search: Any,
    directions: Array = None,
    **options: Any,
) -> tuple[Array, Array, Any]:
    if metric.factor is not None or np.ndim(metric.step):
        return true(shape, v, metric, search, directions, **options)
    x = mark("prox" if options.get("penalized", True) else "project", v.shape, v, metric.step)
    search = search._replace(feasible=np.True_)
    # The true Jacobian depends on the active rows, so it must not pass for a constant.
    return x, None if directions is None else jnp.sign(x) * directions, search


def _is_single(x: Array, sample: Sample) -> bool:
    return np.ndim(x) == 1 and np.ndim(sample.y) == 1 + np.ndim(sample.weights)


def _total_weight(sample: Sample) -> Array:
    return 1.0 if sample.weights is None else jnp.sum(sample.weights)


@lru_cache(maxsize=32)
def marked_sample(plan: Plan, structure: Structure, names: tuple[str, ...]) -> Any:
    """The program from the leaves of (numbers, states, inputs) to those of (next states, x, y)."""

    def sample(numbers: list[Array], states: list[Signals], inputs: Signals) -> tuple[Any, ...]:
        blocks: list[Any] = [
            _MarkedBlock(block, place, names[place]) for place, block in enumerate(structure.filled(numbers))
        ]
        states, values = plan.step(blocks, states, inputs)
        shown = plan.read(values)
        return states, shown["x"], shown.get("y", np.zeros(0))

    numbers: list[Any] = [leaf for leaf in structure.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
    states = [
        {name: np.zeros(shape) for name, shape in block.ports.state} for block in structure.filled(numbers)
    ]
    return jax.make_jaxpr(sample)(numbers, states, {name: np.zeros(shape) for name, shape in plan.inputs})
