"""A method as a controller, and a controller in a loop with its plant."""

import numpy as np

from tvsim.blocks.algebra import optional_ports
from tvsim.blocks.block import port_names
from tvsim.blocks.diagram import Diagram, interconnect
from tvsim.blocks.predictors import MAX_ORDER
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_count
from tvsim.feedback.blocks import DisturbanceEstimate, Lead, OutputDisturbance, Sensor
from tvsim.feedback.plants import Plant


def as_controller(method: Diagram, model: Plant, extrapolate: int = 1) -> Diagram:
    """The method, tracking on d̂ = y − model·x in place of y."""
    if model.other_inputs:
        raise InputError(
            f"the model has {model.system.ninputs} inputs, but must take the {model.n} decisions alone."
        )
    blocks = [
        *model.blocks(_start(method, model.n), "model", "y_model", prefix="model_"),
        DisturbanceEstimate(model.system.noutputs, dt=model.dt),
    ]
    if as_count(extrapolate, "extrapolate", 1, MAX_ORDER) > 1:
        blocks.append(Lead(model.system.noutputs, extrapolate, dt=model.dt))
    blocks.append(method.renamed(y="d_next" if extrapolate > 1 else "d_hat"))
    return interconnect(blocks, inputs=_required(method), outputs="x", name="controller")


def close_loop(controller: Diagram, plant: Plant) -> Diagram:
    """The disturbance adds to the plant's output, unless the plant has an input of that name."""
    own, d = port_names(plant.other_inputs), plant.system.noutputs
    blocks = plant.blocks(_start(controller, plant.n), "plant", "y" if "disturbance" in own else "response")
    if "disturbance" not in own:
        blocks.append(OutputDisturbance(d, dt=plant.dt))
    blocks = [Sensor(d, dt=plant.dt), controller.renamed(y="measured"), *blocks]
    inputs = ["disturbance", *own, *(name for name in _required(controller) if name != "y")]
    return interconnect(blocks, inputs=inputs, outputs=["x", "y"], name="feedback_loop")


def _required(diagram: Diagram) -> list[str]:
    return [name for name in port_names(diagram.input_labels) if name not in optional_ports(diagram)]


def _start(diagram: Diagram, n: int) -> np.ndarray:
    """The initial point that a method was built with."""
    starts = Loop.of(diagram).starts
    return starts[0].system.initial_state[:n] if starts else np.zeros(n)
