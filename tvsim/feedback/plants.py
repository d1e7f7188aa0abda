"""A user's plant, checked, sampled and labelled for the loop."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import control
import numpy as np

from tvsim.analysis.linearization import OperatingPoint, as_sample
from tvsim.blocks.block import Block, labels, port_names
from tvsim.blocks.diagram import interconnect
from tvsim.blocks.realization import balanced
from tvsim.blocks.sampling import as_state_space, discretized, initial_state
from tvsim.compiler.arrays import Array, namespace
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_floats
from tvsim.feedback.blocks import Delay
from tvsim.feedback.frequency import Response
from tvsim.storage.copying import Copyable

MAX_DELAY = 100_000
# A mode with less damping than this swings for longer than any run.
_LEAST_DAMPING = 1e-8
# A sum that is this small beside its terms is zero but for rounding.
_ROUNDING = 1e-13
IN_USE = {"x", "y", "measured", "noise", "missing", "response", "x_delayed", "x_held", "forecast"}


@dataclass(frozen=True)
class Plant(Copyable):
    """A system in discrete time whose first n inputs are the decision, which reaches it `delay` samples late."""

    system: Any
    n: int
    delay: int
    dt: float

    @classmethod
    def of(cls, given: Any, n: int, d: int, dt: float | None, delay: int = 0, what: str = "plant") -> Self:
        system = as_system(given, what)
        if system.ninputs < n or system.noutputs != d:
            raise InputError(
                f"the {what} has {system.ninputs} inputs and {system.noutputs} outputs, but the problem has "
                f"n = {n} decisions and d = {d} outputs."
            )
        if system.dt == 0 and system.nstates and dt is None:
            raise InputError(f"the {what} is in continuous time. Give the sampling period, as in dt=0.1.")
        (system,), period = discretized([system], [what], dt)
        return cls(system, n, as_count(delay, "delay", 0, MAX_DELAY), period)

    @classmethod
    def stable(
        cls, given: Any, n: int, d: int, dt: float | None, delay: int = 0, what: str = "plant"
    ) -> Self:
        """As `of`, for a plant that must come to rest. A linear one that does not is refused."""
        if isinstance(system := as_system(given, what), control.StateSpace) and system.ninputs >= n:
            steady_gain(system[:, :n], what)
        return cls.of(system, n, d, dt, delay, what)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.system, control.StateSpace)

    @property
    def other_inputs(self) -> list[str]:
        """The labels of the inputs after the decision's. Those without a name of their own are `plant_input`."""
        rest = self.system.input_labels[self.n :]
        taken = {label.partition("[")[0] for label in rest} & {"u", *IN_USE}
        return labels((("plant_input", (len(rest),)),)) if taken else rest

    @property
    def signal_names(self) -> tuple[list[str], list[str]]:
        """Those of the decision and of the output. python-control's default labels give way to x and y."""

        def named(given: list[str], default: str, own: str) -> list[str]:
            numbered = labels(((default, (len(given),)),))
            if given not in (numbered, labels(((own, (len(given),)),))):
                return list(given)
            return [own] if len(given) == 1 else labels(((own, (len(given),)),))

        return named(self.system.input_labels[: self.n], "u", "x"), named(self.system.output_labels, "y", "y")

    @property
    def gain(self) -> np.ndarray:
        """A linear plant's, at rest."""
        return steady_gain(self.system[:, : self.n], "plant")

    def response(self) -> Response:
        """A linear plant as the loop sees it. Its feedthrough is a sample late, so all is written as one late."""
        A, B, C, D = control.ssdata(self.system[:, : self.n])
        return Response(A, B, C @ A, C @ B + D, self.delay + 1)

    def as_model(self, gain: np.ndarray | None = None) -> Self:
        """A linear plant from the decision alone. With another `gain` at rest, the difference feeds through."""
        if not self.is_linear:
            return self
        A, B, C, D = control.ssdata(self.system[:, : self.n])
        difference = 0.0 if gain is None or np.allclose(gain, self.gain, 1e-9, 0) else gain - self.gain
        system = control.ss(A, B, C, D + difference, self.system.dt, states=self.system.state_labels)
        system.initial_state = initial_state(self.system)
        return replace(self, system=system)

    def rest(self, x: np.ndarray, inputs: Mapping[str, Any]) -> "Rest":
        """Where it settles for this decision and these inputs of the loop. Those that are left out are zero."""
        own = {name: inputs.get(name, 0.0) for name in port_names(self.other_inputs)}
        blocks = replace(self, delay=0).blocks(x, "plant", "y")
        loop = Loop.of(interconnect(blocks, inputs=["x", *own], outputs="y"))
        point = OperatingPoint(loop, x, own, loop.wiring.taps, None)
        A, B, C, D, _ = point.model
        tangent = replace(self, system=control.ss(A, B[:, : self.n], C, D[:, : self.n], self.dt))
        at_output = 0.0 if "disturbance" in own else inputs.get("disturbance", 0.0)
        added = as_sample(at_output, "disturbance", len(C))
        state = point.tangent.state[loop.wiring.spans("nstates")[-1]]
        return Rest(tangent, loop.wiring.taps @ point.tangent.signals + added, state)

    def blocks(self, start: np.ndarray, name: str, output: str, prefix: str = "") -> list[Any]:
        """From `x` to `output`. A sample is measured before its decision acts, so what feeds through is one late."""
        applied, held, blocks = "x", f"{prefix}x_held", []
        if self.delay:
            applied = f"{prefix}x_delayed"
            delay = Delay(start, self.delay, name=f"{prefix}delay", dt=self.dt)
            blocks.append(delay.renamed(delayed=applied))
        system, wires = _with_held_inputs(self.system, self.n, applied, held)
        if held in wires:
            hold = Delay(start, 1, name=f"{prefix}hold", dt=self.dt)
            blocks.append(hold.renamed(x=applied, delayed=held))
        system.name = name
        system.set_inputs([*labels(tuple((wire, (self.n,)) for wire in wires)), *self.other_inputs])
        system.set_outputs(labels(((output, (system.noutputs,)),)))
        return [*blocks, system]


class Rest(NamedTuple):
    """A plant that has settled: its linear form there, its output with the disturbance, and its own state."""

    tangent: Plant
    output: np.ndarray
    state: np.ndarray


def as_system(given: Any, what: str) -> Any:
    """A python-control system with a state space. A matrix is a plant without dynamics."""
    if not isinstance(given, control.InputOutputSystem):
        if callable(given):
            raise InputError(
                f"the {what} must be a python-control system or a matrix. Wrap it in control.nlsys."
            )
        matrix = np.atleast_2d(as_floats(given, f"the {what}"))
        if matrix.ndim != 2:
            raise InputError(
                f"the {what} has shape {matrix.shape}, but a matrix has one row for each output."
            )
        return control.ss([], [], [], matrix, None, name=what)
    system = as_state_space(given)
    if not isinstance(system, control.NonlinearIOSystem) or None in (system.ninputs, system.nstates):
        raise InputError(f"the {what} must have a state space, and declare its inputs, outputs and states.")
    if system.name.startswith("sys["):
        system = copy.copy(system)
        system.name = what
    return system


def steady_gain(system: control.StateSpace, what: str) -> np.ndarray:
    """The gain at rest of a linear system, which must be stable and have one."""
    if not all(np.isfinite(matrix).all() for matrix in control.ssdata(system)):
        raise InputError(f"the {what}'s matrices must hold finite numbers only.")
    (A, scales), rest = balanced(system.A), 0.0 if system.dt == 0 else 1.0
    B, C, shift = system.B / scales[:, None], system.C * scales, rest * np.eye(system.nstates)
    remedy = "Stabilize it with an inner loop first, and optimize that loop's set point."
    try:
        inverse = np.linalg.inv(shift - A)
        # Skeel's condition number says how near each entry's own rounding is to making it singular, in any units.
        integrates = abs(np.linalg.eigvals(abs(inverse) @ (shift + abs(A)))).max(initial=0) * _ROUNDING > 1
    except np.linalg.LinAlgError:
        integrates = True
    if integrates:
        raise InputError(f"the {what} has no steady gain: it integrates, with a pole at {rest:g}. {remedy}")
    # The eigenvalues of A resolve the fast poles, and those of the inverse the slow ones.
    fast, slow = (sorted(np.linalg.eigvals(matrix), key=abs) for matrix in (shift - A, inverse))
    for distance, reciprocal in zip(fast, reversed(slow), strict=True):
        is_fast = abs(distance / fast[-1]) >= abs(reciprocal / slow[-1])
        pole = rest - (distance if is_fast else 1 / reciprocal)
        decay = -pole.real if system.dt == 0 else 1 - abs(pole)
        if decay <= _LEAST_DAMPING * abs(pole - rest):
            shown = pole if abs(pole.imag) > _LEAST_DAMPING * abs(pole) else pole.real
            raise InputError(f"the {what} is unstable: it has a pole at {shown:.4g}. {remedy}")
    settled = np.linalg.solve(shift - A, B)
    gain = C @ settled + system.D
    gain[abs(gain) <= 1e3 * _ROUNDING * (abs(C) @ abs(inverse) @ abs(B) + abs(system.D))] = 0
    if not gain.any():
        raise InputError(
            f"the {what} has no steady gain: at rest its output does not depend on the decision. "
            "Choose an output that the decision moves for good."
        )
    return gain


def _with_held_inputs(system: Any, n: int, applied: str, held: str) -> tuple[Any, list[str]]:
    """A copy whose state takes the decision as applied, and whose output takes it as held; and which it needs."""
    if isinstance(system, control.StateSpace):
        A, B, C, D = control.ssdata(system)
        parts = {applied: (B[:, :n], 0 * D[:, :n]), held: (0 * B[:, :n], D[:, :n])}
        parts = {wire: pair for wire, pair in parts.items() if pair[0].any() or pair[1].any()}
        B, D = (np.hstack([*(pair[i] for pair in parts.values()), M[:, n:]]) for i, M in enumerate((B, D)))
        result, wires = control.ss(A, B, C, D, system.dt, states=system.state_labels), list(parts)
    elif isinstance(system, Block):
        if system.ports.inputs[0][1] != (n,):
            raise InputError(f"the first input of '{system.name}' must be the decision, with {n} entries.")
        return copy.copy(system), [held if system.ports.inputs[0][0] in system.feedthrough else applied]
    elif not system.nstates or system.outfcn is None:
        return copy.copy(system), [applied if system.nstates else held]
    else:
        sizes = {"inputs": system.ninputs + n, "outputs": system.noutputs, "states": system.state_labels}
        functions = _OnOneCopy(system.updfcn, n, 0), _OnOneCopy(system.outfcn, n, n)
        result, wires = (
            control.nlsys(*functions, params=system.params, dt=system.dt, **sizes),
            [applied, held],
        )
    result.initial_state = initial_state(system)
    return result, wires


class _OnOneCopy(NamedTuple):
    """A plant's function, for inputs that begin with two copies of the decision. It takes the one at `start`."""

    function: Any
    n: int
    start: int

    def __call__(self, t: Array, x: Array, u: Array, params: dict[str, Any]) -> Array:
        own = namespace(u).concatenate([u[self.start : self.start + self.n], u[2 * self.n :]])
        return self.function(t, x, own, params)
