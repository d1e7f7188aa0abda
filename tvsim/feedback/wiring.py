"""A method as a controller, and a controller in a loop with its plant."""

from typing import Any

import control
import numpy as np

from tvsim.blocks.algebra import optional_ports
from tvsim.blocks.block import labels, port_names
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.predictors import MAX_ORDER
from tvsim.blocks.sampling import initial_state
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.feedback.aims import Aims
from tvsim.feedback.blocks import (
    DisturbanceEstimate,
    Flags,
    Lead,
    OutputDisturbance,
    RestingModel,
    Sensor,
    Tangent,
)
from tvsim.feedback.limits import other_parts
from tvsim.feedback.plants import IN_USE, Plant
from tvsim.feedback.review import Review
from tvsim.problems import Problem

_WIRES = {*IN_USE, "disturbance", "d_hat", "d_next", "y_model", "sample", "sample_missing"}


def as_controller(method: Diagram, model: Plant, extrapolate: int = 1, settled: bool = False) -> Diagram:
    """The method, tracking on d̂ = y − model·x in place of y.

    A `settled` model starts at rest for the initial point, unless it has an initial state of its own.
    """
    if model.other_inputs:
        raise InputError(
            f"the model has {model.system.ninputs} inputs, but must take the {model.n} decisions alone."
        )
    start, problem = start_of(method, model.n), next(iter(Loop.of(method).problems), None)
    blocks = model.blocks(start, "model", "y_model", prefix="model_")
    if problem and callable(problem.sensitivity):
        blocks = [Tangent(problem, start, dt=model.dt)]
    if settled and model.system.nstates and not initial_state(model.system).any():
        if model.is_linear:
            blocks[-1] = RestingModel(blocks[-1], start)
        elif start.any():
            blocks[-1].initial_state = model.rest(start, {}).state
    blocks.append(DisturbanceEstimate(model.system.noutputs, dt=model.dt))
    if as_count(extrapolate, "extrapolate", 1, MAX_ORDER) > 1:
        blocks.append(Lead(model.system.noutputs, extrapolate, dt=model.dt))
    estimate, inputs = "d_next" if extrapolate > 1 else "d_hat", _required(method)
    if problem and problem.d > model.system.noutputs:
        if taken := [name for name in other_parts(problem) if name in _WIRES]:
            raise InputError(f"data: '{taken[0]}' is the name of a signal in the loop. Rename it.")
        blocks += fed_by_parts(method, problem, estimate)
        inputs += list(other_parts(problem))
    else:
        blocks.append(method.renamed(y=estimate))
    return interconnect(blocks, inputs=inputs, outputs="x", name="controller")


def fed_by_parts(method: Diagram, problem: Problem, y: str = "y") -> list[Any]:
    """The method, behind a junction that makes its sample from a signal for each named part. Part y takes this one."""
    parts = list(problem.data.shapes)[:-1] if callable(problem.sensitivity) else problem.data.shapes
    wires = [(y if name == "y" else name, shape) for name, shape in problem.data.shapes.items()]
    if y != "y" and "y" not in parts:  # all the data are the plant's output
        wires = [(y, (problem.output.stop,)), *wires[len(parts) :]]
    names = {"inputs": labels(tuple(wires)), "outputs": labels((("sample", (problem.d,)),)), "name": "sample"}
    blocks = [control.ss([], [], [], np.eye(problem.d), method.dt, **names)]
    if "missing[0]" not in method.input_index:
        return [*blocks, method.renamed(y="sample")]
    return [*blocks, Flags(problem, dt=method.dt), method.renamed(y="sample", missing="sample_missing")]


def close_loop(
    controller: Diagram, plant: Plant, aims: Aims | None = None, optimum: Any = None, start: Any = None
) -> Diagram:
    """The disturbance adds to the plant's output, unless the plant has an input of that name.

    Runs of the loop show its `aims`, and compare their rest with the `optimum`, as `Review` says. The plant's
    input before the first sample is `start`, or else the method's initial point.
    """
    own, d = port_names(plant.other_inputs), plant.system.noutputs
    start = start_of(controller, plant.n) if start is None else start
    blocks = plant.blocks(start, "plant", "y" if "disturbance" in own else "response")
    if "disturbance" not in own:
        blocks.append(OutputDisturbance(d, dt=plant.dt))
    blocks = [Sensor(d, dt=plant.dt), controller.renamed(y="measured"), *blocks]
    inputs = ["disturbance", *own, *(name for name in _required(controller) if name != "y")]
    loop = interconnect(blocks, inputs=inputs, outputs=["x", "y"], name="feedback_loop")
    loop.review = Review(plant, aims or Aims(), optimum)
    return loop


def _required(diagram: Diagram) -> list[str]:
    return [name for name in port_names(diagram.input_labels) if name not in optional_ports(diagram)]


def start_of(diagram: Diagram, n: int) -> np.ndarray:
    """The initial point that a method was built with."""
    starts = [part for part in Loop.of(diagram).starts if not isinstance(part.system, RestingModel)]
    return starts[0].system.initial_state[:n] if starts else np.zeros(n)
