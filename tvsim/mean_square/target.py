"""What the error is measured from: the optimizer for the mean data, or with a plant the loop's equilibrium."""

from typing import NamedTuple

import numpy as np

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import ONE, Closed, is_whole
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.matrices import generalized_inverse
from tvsim.problems import Problem
from tvsim.problems.instance import Instance
from tvsim.problems.sample import Sample

_NEWTON_STEPS, _HALVINGS = 60, 30
_JACOBIAN_ENTRIES = 4_000_000
AT_REST = 1e-7


class Path(NamedTuple):
    """x*, with h* = ∇f(x*; 0) and a g* such that −g* is a subgradient of g at x*. One sample a row."""

    x: np.ndarray
    h: np.ndarray
    g: np.ndarray

    def added(self, offset: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
        """The offset, plus a matrix times each of x*, h* and g*."""
        return sum((each @ part.T for each, part in zip(self, parts, strict=True)), offset)


def has_plant(closed: Closed) -> bool:
    """Whether the decisions move the data that the last gradient is taken on."""
    calls = [call for call in closed.network.calls if call.kind == "data" and is_whole(call)]
    return bool(calls) and not closed.upstream[calls[-1].argument].all()


def data_form(closed: Closed, problem: Problem, inputs: Inputs) -> np.ndarray | None:
    """The target's data as a form in the columns, or None if they are the input y itself."""
    if "y" in inputs.signals and inputs.signals["y"].mean.shape[1] == problem.d and not has_plant(closed):
        return None
    if closed.data is None:
        raise CertificateError(
            "The diagram has no input y and takes no gradient step, so its target is not defined. Name the data y."
        )
    return closed.at_rest(closed.data)


def mean_data(closed: Closed, problem: Problem, inputs: Inputs) -> np.ndarray:
    """The data of the target at each sample, in a loop without a plant."""
    if (form := data_form(closed, problem, inputs)) is None:
        return inputs.signals["y"].mean
    data = on_means(closed, form[0], inputs)
    return np.broadcast_to(data, (len(data), problem.d))


def optimizers(problem: Problem, y: np.ndarray) -> Path:
    x = problem.solve(y)
    g = np.zeros((1, problem.n)) if problem.is_smooth else problem.gradient(x, y)
    return Path(x, problem.gradient(x, np.zeros(problem.d)), g)


def equilibria(closed: Closed, problem: Problem, inputs: Inputs) -> Path:
    """The rest of a loop with a plant for each sample's mean inputs, by Newton's method."""
    forms = closed.at_rest(_resting_at_zero(closed))[0]
    offset = on_means(closed, forms, inputs)
    n, parts = problem.n, [forms[:, at] for at in closed.references]
    if not len(forms):  # a linear loop's error is the same from any reference
        return _on_graph(problem, np.zeros((1, n)), 1.0)

    # With the plant's true sensitivity, the loop rests at the optimizer for the disturbance.
    mean = inputs.signals[inputs.main].mean
    is_modelled = problem.sensitivity is not None and closed.shows_decision and mean.shape[1] == problem.d
    if is_modelled and is_at_rest(closed, inputs, path := optimizers(problem, mean)):
        return path
    step = next((call.details[0] for call in closed.network.calls if call.kind == "prox"), 0) or 1.0
    pieces = np.array_split(offset[:, :n], min(1 + len(offset) * n**2 // _JACOBIAN_ENTRIES, len(offset)))
    z = np.concatenate([_newton(problem, piece, [part[:n] for part in parts], step) for piece in pieces])
    if not is_at_rest(closed, inputs, path := _on_graph(problem, z, step)):
        raise CertificateError(
            "No equilibrium was found at which every step of this loop leaves the decision in place, so there is "
            "nothing to measure the error from. Give its filters a gain of 1 at rest."
        )
    return path


def on_means(closed: Closed, forms: np.ndarray, inputs: Inputs) -> np.ndarray:
    """What the inputs' means add to forms, one sample a row. In a loop that splits, a number stands for each entry."""
    data = forms[:, closed.inputs[ONE]].T
    for name in closed.network.inputs:
        gain, mean = forms[:, closed.inputs[name]], inputs.signals[name].mean
        data = data + (gain.item() * mean if gain.size == 1 else mean @ gain.T)
    return data


def output_at_rest(closed: Closed, inputs: Inputs, path: Path) -> np.ndarray:
    """The target of an output that is not the decision. It has no columns otherwise."""
    if closed.shows_decision:
        return np.zeros((1, 0))
    form = closed.at_rest(closed.x)[0]
    return path.added(on_means(closed, form, inputs), [form[:, at] for at in closed.references])


def is_at_rest(closed: Closed, inputs: Inputs, path: Path) -> bool:
    """Whether the error and the probes rest at zero on this path, each beside its own terms."""
    forms, means = _resting_at_zero(closed), [inputs.signals[name].mean for name in closed.network.inputs]
    parts = [*means, np.ones((1, 1)), *path, output_at_rest(closed, inputs, path)]
    known = np.hstack([np.broadcast_to(each, (max(map(len, parts)), each.shape[1])) for each in parts])
    sums, terms = (each[0, :, closed.known] for each in (closed.at_rest(forms), closed.terms_at_rest(forms)))
    sizes = terms @ abs(known).max(0)
    # A search for the optimizer mixes the entries, and so hands the largest one's rounding on to all.
    return bool((abs(known @ sums.T) <= AT_REST * sizes + 1e-13 * sizes.max(initial=0)).all())


def _resting_at_zero(closed: Closed) -> np.ndarray:
    """The forms that an equilibrium makes zero. The first n of them determine it."""
    if closed.shows_decision:
        return np.concatenate([closed.watched[:, : closed.size], closed.probes], axis=1)
    return np.roll(closed.probes, closed.size, axis=1)


def prox(problem: Problem, z: np.ndarray, step: float, jacobian: bool = False) -> np.ndarray:
    """The prox on the set at each row, or its Jacobian there."""
    if not problem.constraints:
        return (problem.regularizer.prox_jacobian if jacobian else problem.regularizer.prox)(z, step)
    at, directions = Instance(problem, Sample(np.zeros(problem.d))), np.eye(problem.n) if jacobian else None
    return np.array([at.prox(row, step, at.search(), directions)[jacobian] for row in z])


def _on_graph(problem: Problem, z: np.ndarray, step: float) -> Path:
    """Whatever z is, these are points of the gradient's and the prox's graphs, which the proof needs."""
    x = prox(problem, z, step)
    return Path(x, problem.gradient(x, np.zeros(problem.d)), (x - z) / step)


def _newton(problem: Problem, offset: np.ndarray, parts: list[np.ndarray], step: float) -> np.ndarray:
    """Solve for the prox's argument z, in which the conditions of optimality are smooth but for kinks."""

    def residual(z: np.ndarray) -> np.ndarray:
        return _on_graph(problem, z, step).added(offset, parts)

    z, identity = np.zeros_like(offset), np.eye(problem.n)
    miss = residual(z)
    for _ in range(_NEWTON_STEPS):
        size = np.linalg.norm(miss, axis=1)
        if not (unsettled := size > 1e-13 * max(abs(offset).max(), abs(z).max())).any():
            break
        # Where all samples have the same Jacobian, one serves.
        points = z[:1] if problem.is_quadratic and problem.is_smooth else z
        x, slope = prox(problem, points, step), prox(problem, points, step, jacobian=True)
        jacobian = (parts[0] + parts[1] @ problem.hessian(x, np.zeros(problem.d))) @ slope
        inverse = generalized_inverse(jacobian + parts[2] @ (slope - identity) / step)
        change = (inverse @ miss[..., None])[..., 0]
        for _ in range(_HALVINGS):
            miss = residual(z - change)
            if not (worse := unsettled & ~(np.linalg.norm(miss, axis=1) < size)).any():
                break
            change[worse] /= 2
        z = z - change
        miss = residual(z)
    return z
