"""The linearization of a diagram at the equilibrium for constant inputs."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import control
import numpy as np
from scipy import sparse

from tvsim.analysis.equilibrium import Equilibrium
from tvsim.analysis.tangent import Model
from tvsim.blocks.block import Block, split
from tvsim.compiler.waiting import waiting
from tvsim.engine.loop import Loop
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_floats, as_number

log = logging.getLogger("tvsim")


class Linearization(control.StateSpace):
    """A `control.StateSpace` in deviations from an equilibrium.

    Attributes
    ----------
    operating_inputs, operating_outputs : ndarray
        The values from which the inputs and the outputs deviate.
    operating_state : ndarray
        The whole diagram's state at the equilibrium, in python-control's order.
    active : tuple of str
        The constraints that are active there.
    exact : bool
        False if any system had to be differentiated numerically.
    notes : tuple of str
        What was held fixed or approximated.
    """

    operating_inputs: np.ndarray
    operating_outputs: np.ndarray
    operating_state: np.ndarray
    active: tuple[str, ...]
    exact: bool
    notes: tuple[str, ...]


@waiting("linearizing")
def linearize(
    system: Any, y: Any, *, theta: float | None = None, record: Sequence[str] = (), **inputs: Any
) -> Linearization:
    """Linearize a diagram at the equilibrium, stable or not, that a constant sample gives it.

    The equilibrium is checked before it is used. What JAX can trace is differentiated exactly, and linear systems
    keep their matrices. Any other system is differentiated numerically, which the result says. A Kalman gain is
    held at its steady state. States that the inputs cannot move or the outputs cannot show, such as counters,
    flags and covariances, are left out.

    Parameters
    ----------
    system : python-control system
    y : array_like
        The operating point: one sample, or one number for all its entries.
    theta : float, optional
        Where to hold a scheduled gain. The default is the diagram's own θ at rest.
    record : names, optional
        Wires, such as "w", to add to the outputs.
    **inputs
        The constant values of other inputs. `forecast` defaults to y.

    Returns
    -------
    Linearization
        A `control.StateSpace`, from the diagram's inputs but `missing` to its outputs.

    Examples
    --------
    >>> linear = linearize(online_gradient(load_model("tracking", n=1), beta=0.25), 8.0)
    >>> linear.poles().real, linear.operating_outputs
    (array([0.75]), array([8.]))
    """
    loop = Loop.of(system)
    wiring = loop.wiring
    wires, names = wiring.wires, [record] if isinstance(record, str) else dict.fromkeys(record)
    extra = [at for name in names for at in wiring.find(name, f"cannot record '{name}'")]
    extra = [at for at in extra if wires[at] not in wiring.output_labels]
    taps = sparse.vstack([wiring.taps, sparse.eye_array(len(wires), format="csr")[extra]], format="csr")
    point = OperatingPoint(loop, y, inputs, taps, theta)
    fed, shown = [wires[at] for at in point.varied], [*wiring.output_labels, *(wires[at] for at in extra)]
    values = point.tangent.signals[point.varied], taps @ point.tangent.signals
    return point.as_system(point.model, fed, shown, f"{wiring.name}_linearized", *values)


class OperatingPoint:
    """A diagram at the equilibrium for constant inputs: its `tangent`, and its `model` from them to the taps."""

    def __init__(self, loop: Loop, y: Any, inputs: dict[str, Any], taps: Any, theta: float | None) -> None:
        if loop.most_samples < np.inf:
            raise InputError(
                "a time-varying Q or R has no steady state. Build the filter with constant ones."
            )
        if theta is not None and not 0 <= as_number(theta, "theta") <= 1:
            raise InputError(f"theta = {theta:g} must lie in [0, 1].")
        search = Equilibrium(loop, _constant_inputs(loop, y, inputs), taps, theta)
        self.loop, self.theta, self.varied, self.approximated = (
            loop,
            theta,
            search.varied,
            search.approximated,
        )
        self.tangent, self.model = search.find()

    def as_system(
        self, model: Model, inputs: list[str], outputs: list[str], name: str, fed: Any, shown: Any
    ) -> Linearization:
        states = [f"{part.name}_{label}" for part in self.loop.parts for label in part.system.state_labels]
        states = [states[position] for position in model.live]
        linear = Linearization(
            *model[:4], self.loop.wiring.dt, inputs=inputs, outputs=outputs, states=states, name=name
        )
        linear.operating_inputs, linear.operating_outputs = fed, shown
        linear.operating_state, linear.active = self.tangent.state, self._active()
        linear.exact, linear.notes = not self.approximated, self._notes(linear.active)
        if not linear.exact:
            log.warning(linear.notes[0])
        return linear

    def _active(self) -> tuple[str, ...]:
        """What each block that takes steps from w on a sample y says of its problem's constraints."""
        wiring, found = self.loop.wiring, []
        fed, spans = wiring.feeds @ self.tangent.signals, wiring.spans("ninputs")
        for part in self.loop.parts:
            signals = split(fed[spans[part.place]], part.system.ports.inputs) if part.problems else {}
            if signals.keys() >= {"w", "y"}:
                found += part.problems[0].active(signals["w"], signals["y"], x_last=signals["w"])
                found += _held_by_regularizer(part.problems[0], signals["w"], signals["y"])
        return tuple(dict.fromkeys(found))

    def _notes(self, active: tuple[str, ...]) -> tuple[str, ...]:
        notes = []
        if names := ", ".join(f"'{name}'" for name in self.approximated):
            notes.append(f"Not exact: {names} had to be differentiated by central differences.")
        held = "its value at rest" if self.theta is None else f"θ = {self.theta:g}"
        notes += [part.traits.linearization_note.replace("{theta}", held) for part in self.loop.parts]
        if any(not problem.is_smooth for problem in self.loop.problems):
            notes.append("The model holds only while the same constraints stay active.")
            notes.append(f"Active here: {', '.join(active) or 'none'}.")
        return tuple(dict.fromkeys(filter(None, notes)))


def _held_by_regularizer(problem: Any, x: np.ndarray, y: np.ndarray) -> list[str]:
    """The entries that the prox holds still near the optimizer x, or the regularizer if it holds a mix of them."""
    if not problem.is_regularized:
        return []
    step, g = 1 / np.linalg.norm(problem.hessian(x, y), 2), problem.regularizer
    pushes = [-step * problem.gradient(x, y)]
    if problem.constraints:  # their forces add to the gradient, so look just to either side of x
        hair = 1e-9 * (abs(x) + abs(pushes[0])) + np.finfo(float).tiny
        step, pushes = 1e-6 * step, [hair, -hair]
    slopes = np.asarray(np.prod([g.prox_jacobian(x + push, step) for push in pushes], axis=0))
    held, kind = np.flatnonzero(abs(slopes).sum(axis=0) < 1e-9), type(g).__name__
    mixed = np.linalg.matrix_rank(slopes, 1e-9) + len(held) < len(x)
    return [f"x[{entry}] = {x[entry] + 0:.6g} ({kind})" for entry in held] + [kind] * bool(mixed)


def as_sample(value: Any, name: str, size: int) -> np.ndarray:
    """One value of a signal, from its entries or from one number for all."""
    sample = as_floats(value, name)
    if sample.size not in (1, size):
        raise InputError(
            f"{name} has shape {sample.shape}. Give one sample of {size} entries, or one number."
        )
    return np.broadcast_to(sample.ravel(), size).copy()


def _constant_inputs(loop: Loop, y: Any, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """The value of each input, the data first. Flags such as `missing` stay zero, and are not inputs."""
    ports = loop.inputs
    if not ports:
        raise InputError("the diagram has no input for the data.")
    if unknown := given.keys() - ports.keys():
        name = min(unknown)
        raise InputError(f"this diagram has no input '{name}'. {suggest(name, ports)}")
    values = {loop.data: y} | ({"forecast": y} if "forecast" in ports else {}) | given
    for name in ports.keys() - values.keys():
        if name not in loop.optional:
            raise InputError(f"this diagram needs the input '{name}': pass its constant value as {name}=...")
        if name not in Block.optional_inputs:
            values[name] = 0.0
    return {name: as_sample(value, name, len(ports[name])) for name, value in values.items()}
