"""A method as a controller, and a controller in a loop with its plant."""

from typing import Any

import numpy as np

from tvsim.blocks.algebra import optional_ports
from tvsim.blocks.block import port_names
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.predictors import MAX_ORDER
from tvsim.blocks.sampling import initial_state
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.feedback.aims import Aims
from tvsim.feedback.blocks import DisturbanceEstimate, Lead, OutputDisturbance, RestingModel, Sensor
from tvsim.feedback.plants import Plant
from tvsim.feedback.review import Review


def as_controller(method: Diagram, model: Plant, extrapolate: int = 1, settled: bool = False) -> Diagram:
    """The method, tracking on d̂ = y − model·x in place of y.

    A `settled` model starts at rest for the initial point, unless it has an initial state of its own.
    """
    if model.other_inputs:
        raise InputError(
            f"the model has {model.system.ninputs} inputs, but must take the {model.n} decisions alone."
        )
    start = start_of(method, model.n)
    blocks = model.blocks(start, "model", "y_model", prefix="model_")
    if settled and model.system.nstates and not initial_state(model.system).any():
        if model.is_linear:
            blocks[-1] = RestingModel(blocks[-1], start)
        elif start.any():
            blocks[-1].initial_state = model.rest(start, {}).state
    blocks.append(DisturbanceEstimate(model.system.noutputs, dt=model.dt))
    if as_count(extrapolate, "extrapolate", 1, MAX_ORDER) > 1:
        blocks.append(Lead(model.system.noutputs, extrapolate, dt=model.dt))
    blocks.append(method.renamed(y="d_next" if extrapolate > 1 else "d_hat"))
    return interconnect(blocks, inputs=_required(method), outputs="x", name="controller")


def close_loop(controller: Diagram, plant: Plant, aims: Aims | None = None, optimum: Any = None) -> Diagram:
    """The disturbance adds to the plant's output, unless the plant has an input of that name.

    Runs of the loop show its `aims`, and compare their rest with the `optimum`, as `Review` says.
    """
    own, d = port_names(plant.other_inputs), plant.system.noutputs
    blocks = plant.blocks(start_of(controller, plant.n), "plant", "y" if "disturbance" in own else "response")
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
