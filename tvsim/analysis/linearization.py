"""The linearization of a diagram at the equilibrium for constant inputs."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import control
import numpy as np
from scipy import sparse

from tvsim.analysis.tangent import Tangent, tangent_at
from tvsim.blocks import Block, KalmanGain, ScheduledGain
from tvsim.blocks.block import port_names
from tvsim.blocks.diagram import optional_ports
from tvsim.blocks.prediction import FromLastDecision
from tvsim.checks import as_floats, as_number
from tvsim.engine import Stepper
from tvsim.engine.plan import input_ports
from tvsim.engine.wiring import Wiring
from tvsim.errors import DivergenceError, InputError, suggest

_STRETCH = 64
_MOST_SAMPLES = {"compiled": 2**18, "python-control": 2**12}
_NEWTON_STEPS = 25
_HALVINGS = 12
_AT_REST = 1e-12

log = logging.getLogger("tvsim")


class Linearization(control.StateSpace):
    """A `control.StateSpace` in deviations from an equilibrium.

    Attributes
    ----------
    operating_inputs, operating_outputs : ndarray
        The values from which the inputs and the outputs deviate.
    exact : bool
        False if any system had to be differentiated numerically.
    notes : tuple of str
        What was held fixed or approximated.
    """

    operating_inputs: np.ndarray
    operating_outputs: np.ndarray
    exact: bool
    notes: tuple[str, ...]


def linearize(
    system: Any, y: Any, *, theta: float | None = None, record: Sequence[str] = (), **inputs: Any
) -> Linearization:
    """Linearize a diagram at the equilibrium, stable or not, that a constant sample gives it.

    Blocks are differentiated exactly by JAX, and linear systems keep their matrices. Any other system is
    differentiated numerically, which the result says. A Kalman gain is held at its steady state. States that
    the inputs cannot move or the outputs cannot show, such as counters, flags and covariances, are left out.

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
    """
    wiring = Wiring.of(system)
    if any(getattr(block, "horizon", None) for block in wiring.systems):
        raise InputError("a time-varying Q or R has no steady state. Build the filter with constant ones.")
    if theta is not None and not 0 <= as_number(theta, "theta") <= 1:
        raise InputError(f"theta = {theta:g} must lie in [0, 1].")
    ports, values = input_ports(wiring), _constant_inputs(wiring, y, inputs)
    varied = sorted(position for name in values for position in ports[name])
    point = np.zeros(len(wiring.input_labels))
    for name, value in values.items():
        point[ports[name]] = value
    taps, output_labels = _outputs(wiring, [record] if isinstance(record, str) else record)

    def tangent(stepper: Stepper) -> Tangent:
        return tangent_at(wiring, stepper.state, point, stepper.samples * wiring.dt, varied, taps, theta)

    model = _Settling(system, wiring, values, tangent).settle()
    pairs = zip(wiring.names, wiring.systems, strict=True)
    states = [f"{name}_{label}" for name, part in pairs for label in part.state_labels]
    linear = Linearization(
        *model[:4],
        wiring.dt,
        inputs=[wiring.input_labels[position] for position in varied],
        outputs=output_labels,
        states=[states[position] for position in model.live],
        name=f"{system.name}_linearized",
    )
    linear.operating_inputs, linear.operating_outputs = point[varied], model.outputs
    linear.exact, linear.notes = not model.approximated, _notes(wiring, model, theta)
    if not linear.exact:
        log.warning(linear.notes[0])
    return linear


def as_sample(value: Any, name: str, size: int) -> np.ndarray:
    """One value of a signal, from its entries or from one number for all."""
    sample = as_floats(value, name)
    if sample.size not in (1, size):
        raise InputError(
            f"{name} has shape {sample.shape}. Give one sample of {size} entries, or one number."
        )
    return np.broadcast_to(sample.ravel(), size).copy()


class _Settling:
    """Running lets windows fill and gains converge. Newton's method then finds the equilibrium exactly."""

    def __init__(
        self,
        system: Any,
        wiring: Wiring,
        values: dict[str, np.ndarray],
        tangent: Callable[[Stepper], Tangent],
    ) -> None:
        (_, self.y), *others = values.items()
        self.others, self.tangent = dict(others), tangent
        blocks = [block for block in wiring.systems if isinstance(block, Block)]
        self.memory = max(
            (shape[0] for block in blocks for _, shape in block.ports.state if shape), default=0
        )
        problem = next((block.problem for block in blocks if isinstance(block, FromLastDecision)), None)
        fits = problem is not None and problem.d == len(self.y)
        self.stepper = Stepper(system, x0=problem.solve(self.y) if problem is not None and fits else None)

    def settle(self) -> Tangent:
        previous, stretch, repeats = None, _STRETCH, 1
        while self.stepper.samples < _MOST_SAMPLES[self.stepper.engine] + 2 * self.memory:
            try:
                for _ in range(repeats):
                    self._run(self.stepper, stretch)
            except DivergenceError:
                if stretch == 1:
                    raise
                stretch, repeats = 1, 1
                continue
            model = self._come_to_rest()
            if previous is not None and self.stepper.samples > self.memory and _agree(model, previous):
                return model
            previous, repeats = model, 2 * repeats
        raise InputError(
            f"the diagram's gains are still changing after {self.stepper.samples:,} samples of constant input, "
            "so it has no steady state to linearize at. With a Kalman gain, raise Q."
        )

    def _come_to_rest(self) -> Tangent:
        for _ in range(_NEWTON_STEPS):
            model, state = self.tangent(self.stepper), self.stepper.state
            motion = self._motion(state)[model.live]
            size = np.linalg.norm(motion)
            if size <= _AT_REST * (np.linalg.norm(np.r_[state[model.live], self.y]) or 1):
                return model
            step = np.zeros(len(state))
            step[model.live] = np.linalg.lstsq(np.eye(len(motion)) - model.A, motion)[0]
            for _ in range(_HALVINGS):
                if np.linalg.norm(self._motion(state + step)[model.live]) < size:
                    break
                step /= 2
            self.stepper.state = state + step
        raise InputError(
            "the diagram has no equilibrium that could be found for these constant inputs. "
            "Check for an integrator that they keep filling, or choose another operating point."
        )

    def _motion(self, state: np.ndarray) -> np.ndarray:
        """How far one sample moves the diagram from this state."""
        ahead = self.stepper.fork()
        ahead.state = state
        self._run(ahead, 1)
        return ahead.state - state

    def _run(self, stepper: Stepper, samples: int) -> None:
        others = {name: np.tile(value, (samples, 1)) for name, value in self.others.items()}
        stepper.run(np.tile(self.y, (samples, 1)), **others)


def _agree(first: Tangent, second: Tangent) -> bool:
    tolerance = 1e-6 if first.approximated else 1e-9
    return np.array_equal(first.live, second.live) and all(
        np.abs(a - b).max(initial=0) <= tolerance * np.abs(a).max(initial=0)
        for a, b in zip(first[:4], second[:4], strict=True)
    )


def _constant_inputs(wiring: Wiring, y: Any, given: dict[str, Any]) -> dict[str, np.ndarray]:
    """The value of each input, the data first. Flags such as `missing` stay zero, and are not inputs."""
    ports = input_ports(wiring)
    if not ports:
        raise InputError("the diagram has no input for the data.")
    data = "y" if "y" in ports else next(iter(ports))
    for name in given.keys() - ports.keys():
        raise InputError(f"this diagram has no input '{name}'. {suggest(name, ports)}")
    values = {data: y} | ({"forecast": y} if "forecast" in ports else {}) | given
    for name in ports.keys() - values.keys():
        if not any(name in optional_ports(block) for block in wiring.systems):
            raise InputError(f"this diagram needs the input '{name}': pass its constant value as {name}=...")
        if name not in Block.optional_inputs:
            values[name] = 0.0
    return {name: as_sample(value, name, len(ports[name])) for name, value in values.items()}


def _outputs(wiring: Wiring, record: Sequence[str]) -> tuple[sparse.csr_array, list[str]]:
    signals = [*wiring.input_labels, *(label for part in wiring.systems for label in part.output_labels)]
    wires, extra = port_names(signals), []
    for name in dict.fromkeys(record):
        if name not in wires:
            raise InputError(f"cannot record '{name}': it is not a wire. {suggest(name, wires)}")
        extra += [position for position in wires[name] if signals[position] not in wiring.output_labels]
    taps = sparse.vstack([wiring.taps, sparse.eye_array(len(signals), format="csr")[extra]], format="csr")
    return taps, [*wiring.output_labels, *(signals[position] for position in extra)]


def _notes(wiring: Wiring, model: Tangent, theta: float | None) -> tuple[str, ...]:
    def has(kind: type) -> bool:
        return any(isinstance(block, kind) for block in wiring.systems)

    problems = [block.problem for block in wiring.systems if hasattr(block, "problem")]
    names = ", ".join(f"'{name}'" for name in model.approximated)
    held = "its value at rest" if theta is None else f"θ = {theta:g}"
    notes = {
        f"Not exact: {names} had to be differentiated by central differences.": bool(names),
        "The Kalman gain is held at its steady state.": has(KalmanGain),
        f"The scheduled gain is held at {held}.": has(ScheduledGain),
        "The model holds only while the same constraints stay active.": any(
            p.is_regularized for p in problems
        ),
    }
    return tuple(note for note, applies in notes.items() if applies)
