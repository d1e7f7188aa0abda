"""From the user's systems to the plant that is run and the model that is believed."""

import copy
import logging
from dataclasses import replace
from typing import Any, NamedTuple, Self

import control
import jax
import numpy as np

from tvsim.analysis.jacobians import Jacobian
from tvsim.blocks.block import port_names
from tvsim.blocks.diagram import initial_state
from tvsim.blocks.realization import held
from tvsim.errors import InputError
from tvsim.feedback.plants import Plant, as_system
from tvsim.predictive.model import Model, Rest, hidden_modes
from tvsim.predictive.objective import as_vector

# A point is no rest if a state's motion there is above this share of its terms.
_AT_REST = 1e-2


class Process(NamedTuple):
    """The plant, ready to start, with the controller's model of it and that model's rest and initial ξ."""

    plant: Plant
    model: Model
    rest: Rest
    start: np.ndarray

    @classmethod
    def of(
        cls, plant: Any, model: Any, dt: float | None, delay: int, around: Any, state: Any, last_input: Any
    ) -> Self:
        real = merged_system(plant, "plant")
        believed = real if model is None else merged_system(model, "model")
        m = port_names(believed.input_labels).get("disturbance", [believed.ninputs])[0]
        if not m or believed.noutputs != real.noutputs or m > real.ninputs:
            raise InputError(
                f"the model must have the plant's {real.noutputs} outputs, and as inputs the first of its "
                f"{real.ninputs}, with one named `disturbance` last. It has {believed.noutputs} and {m}."
            )
        sampled = Plant.of(real, m, real.noutputs, believed.dt or None if dt is None else dt, delay)
        try:
            at_state, at_input = (0.0, 0.0) if around is None else around
        except (TypeError, ValueError):
            raise InputError("around must be a pair (state, input) at which the plant rests.") from None
        at_state = as_vector(at_state, "the state in around", real.nstates)
        at_input = as_vector(at_input, "the input in around", real.ninputs if np.size(at_input) > m else m)
        if state is None:
            state = initial_state(real) if around is None else at_state
        system = copy.copy(sampled.system)
        system.initial_state = as_vector(state, "initial_state", real.nstates)

        # A model with other states than the plant's counts them from the rest, and starts there.
        is_linear, shares_states = isinstance(believed, control.StateSpace), believed.nstates == real.nstates
        if not shares_states and not is_linear:
            raise InputError("a model that is not linear must have the plant's states. Linearize it first.")
        own = (at_state, system.initial_state) if shares_states else np.zeros((2, believed.nstates))
        output = _output_at_rest(real if is_linear else believed, at_state, at_input)
        A, B, C, D = _sampled_slopes(believed, own[0], at_input, sampled.dt)
        last = at_input[:m] if last_input is None else as_vector(last_input, "last_input", m)
        rest = Rest(np.r_[own[0], np.tile(at_input[:m], sampled.delay + 1)], at_input[:m], output)
        linear = Model(A, B[:, :m], C, D[:, :m], sampled.delay)
        start = np.r_[own[1], np.tile(last, sampled.delay + 1)]
        return cls(replace(sampled, system=system), linear, rest, start)

    @property
    def last_input(self) -> np.ndarray:
        return self.start[-self.plant.n :]


def merged_system(given: Any, what: str) -> Any:
    """A transfer function's entries each get their own states, so an integrator that they share must be merged."""
    system = as_system(given, what)
    if not isinstance(given, control.TransferFunction):
        return system
    # In continuous time any short period shows which modes last, and which of them are copies.
    speed = abs(np.linalg.eigvals(system.A)).max(initial=0) or 1.0
    A, B = held(system.A, system.B, 1 / speed) if system.dt == 0 else (system.A, system.B)
    model = Model(A, B, system.C, system.D)
    peaks = model.step_sizes(1).max(axis=1)
    scales = model.scales(1, np.diag(np.where(peaks > 0, peaks, 1.0) ** -2), np.zeros((system.ninputs,) * 2))
    scaled = model.scaled(scales)
    scaled, moved = scaled.without(hidden_modes(scaled.A, scaled.B))
    basis = moved @ scaled.without(hidden_modes(scaled.A.T, scaled.C.T))[1]
    if basis.shape[1] == system.nstates:
        return system
    into, back = basis.T / scales.state, scales.state[:, None] * basis
    names = {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}
    return control.ss(into @ system.A @ back, into @ system.B, system.C @ back, system.D, system.dt, **names)


def _output_at_rest(system: Any, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.ravel(system.output(0, state, _all_inputs(system, inputs))).astype(float)


def _sampled_slopes(system: Any, state: np.ndarray, inputs: np.ndarray, dt: float) -> tuple[np.ndarray, ...]:
    """A, B, C and D in discrete time. At a rest, linearizing and sampling commute."""
    n, inputs = system.nstates, _all_inputs(system, inputs)
    if system.dt and system.dt is not True and not np.isclose(system.dt, dt, rtol=1e-12, atol=0):
        raise InputError(f"the model has dt = {system.dt}, but the loop has dt = {dt}.")
    slopes = Jacobian(system, system.params)(0.0, state, inputs)
    if not np.isfinite(slopes).all():
        raise InputError(
            f"'{system.name}' has no finite slopes at the state {state.tolist()} and the input {inputs.tolist()}. "
            "Give around=(state, input), a rest near where it will work."
        )
    A, B, C, D = slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:]
    if n and not isinstance(system, control.StateSpace):
        kept = np.eye(n) * (system.dt != 0)
        with jax.enable_x64(True):
            motion = np.ravel(system.dynamics(0, state, inputs)) - kept @ state
        if (abs(motion) > _AT_REST * (abs(A - kept) @ abs(state) + abs(B) @ abs(inputs))).any():
            logging.getLogger("tvsim").warning(
                "'%s' does not rest at the point about which it is linearized, so the model is poor. "
                "Give around=(state, input), as control.find_operating_point finds it.",
                system.name,
            )
    return *(held(A, B, dt) if system.dt == 0 and n else (A, B)), C, D


def _all_inputs(system: Any, inputs: np.ndarray) -> np.ndarray:
    return np.r_[inputs, np.zeros(system.ninputs)][: system.ninputs]
