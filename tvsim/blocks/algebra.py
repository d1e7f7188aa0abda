"""python-control's block algebra and `linearize` for diagrams, whose optional inputs stay out of the way."""

import copy
from typing import Any, NamedTuple

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, port_names
from tvsim.errors import InputError


class Operand(NamedTuple):
    """A system, with a matrix that spreads the inputs in use, `labels`, over all its inputs."""

    system: Any
    fed: sparse.csr_array
    labels: list[str]

    @classmethod
    def of(cls, system: Any, size: int | None = None) -> "Operand":
        """All inputs if there are `size` of them, and else those that are not optional."""
        optional = () if system.ninputs == size else optional_ports(system)
        used = [i for i, label in enumerate(system.input_labels) if label.partition("[")[0] not in optional]
        return cls(system, _eye(system.ninputs)[:, used], [system.input_labels[i] for i in used])

    def check(self, size: int, source: Any) -> "Operand":
        if len(self.labels) != size:
            raise InputError(
                f"'{self.system.name}' takes {len(self.labels)} inputs, but {size} are needed to join it "
                f"with '{source.name}'."
            )
        return self


class Algebra:
    """Operators that leave inputs such as `missing` at zero.

    What python-control can join without help keeps those inputs, since a script may feed them. The results come
    from the diagram's `_joined`.
    """

    def __mul__(self: Any, other: Any) -> Any:
        other = _as_system(other, len(Operand.of(self).labels))
        return NotImplemented if other is None else self._series(Operand.of(other), self)

    def __rmul__(self: Any, other: Any) -> Any:
        if (other := _as_system(other, self.noutputs)) is None:
            return NotImplemented
        whole = not isinstance(other, control.LTI) and other.ninputs == self.noutputs
        return self._series(Operand.of(self, self.ninputs if whole else None), other)

    def __add__(self: Any, other: Any) -> Any:
        return self._parallel(other, 1, 1)

    __radd__ = __add__

    def __sub__(self: Any, other: Any) -> Any:
        return self._parallel(other, 1, -1)

    def __rsub__(self: Any, other: Any) -> Any:
        return self._parallel(other, -1, 1)

    def __neg__(self: Any) -> Any:
        leave = -_eye(self.noutputs)
        return self._joined([self], self.input_labels, self.output_labels, _eye(self.ninputs), None, leave)

    def feedback(self: Any, other: Any = 1, sign: float = -1, params: Any = None) -> Any:
        """The loop with `other` in its return path, as in `control.feedback`."""
        if (other := _as_system(other, self.noutputs)) is None:
            raise InputError("the return path must be a python-control system, a number or a matrix.")
        forward = Operand.of(self, other.noutputs).check(other.noutputs, other)
        back = Operand.of(other, self.noutputs).check(self.noutputs, self)
        connect = sparse.block_array([[None, sign * forward.fed], [back.fed, None]])
        enter = sparse.vstack([forward.fed, sparse.csr_array((other.ninputs, other.noutputs))])
        leave = _eye(self.noutputs + other.noutputs)[: self.noutputs]
        loop = self._joined([self, other], forward.labels, self.output_labels, enter, connect, leave)
        loop.params = dict(params or {})
        return loop

    def without_missing(self: Any) -> Any:
        """The same diagram without its optional inputs, for code that counts them, as `feedback(G, diagram)` does."""
        own = Operand.of(self)
        return self._joined([self], own.labels, self.output_labels, own.fed, None, _eye(self.noutputs))

    def linearize(
        self: Any, x0: Any, u0: Any = None, t: float = 0, params: Any = None, eps: float = 1e-6, **names: Any
    ) -> control.StateSpace:
        """The slopes at a state and an input, as in `control.linearize`, but exact for blocks.

        Optional inputs such as `missing` are left out, unless `u0` gives a value for each.
        """
        own = Operand.of(self, None if u0 is None or np.isscalar(u0) else len(_flat(u0)))
        if isinstance(x0, control.OperatingPoint):
            x0, u0 = x0.states, own.fed.T @ x0.inputs if u0 is None else u0
        state, inputs = _padded(x0, self.nstates), own.fed @ _padded(u0, len(own.labels))
        self._update_params(params)
        fed = self._compute_static_io(t, state, inputs)[0]
        twin, settings = copy.copy(self), self.params | (params or {})
        twin.syslist = [
            part
            if isinstance(part, control.StateSpace)
            else part.linearize(state[x : x + part.nstates], fed[u : u + part.ninputs], t, settings, eps)
            for part, x, u in zip(self.syslist, self.state_offset, self.input_offset, strict=True)
        ]
        # Differences of linear parts around zero are exact for a step of 1.
        whole = control.NonlinearIOSystem.linearize(twin, 0, 0, eps=1.0)
        if names.pop("copy_names", False):
            labels = {"inputs": own.labels, "outputs": self.output_labels, "states": self.state_labels}
            names = {"name": f"{self.name}$linearized"} | labels | names
        return control.ss(whole.A, whole.B @ own.fed, whole.C, whole.D @ own.fed, self.dt, **names)

    def _series(self: Any, first: Operand, system: Any) -> Any:
        p, q = first.system.noutputs, system.noutputs
        second = Operand.of(system, p).check(p, first.system)
        connect = sparse.block_array(
            [[None, sparse.csr_array((first.system.ninputs, q))], [second.fed, None]]
        )
        enter = sparse.vstack([first.fed, sparse.csr_array((system.ninputs, len(first.labels)))])
        leave = _eye(p + q)[p:]
        return self._joined([first.system, system], first.labels, system.output_labels, enter, connect, leave)

    def _parallel(self: Any, other: Any, own_sign: int, other_sign: int) -> Any:
        if (other := _as_system(other, self.noutputs)) is None:
            return NotImplemented
        if other.noutputs != self.noutputs:
            raise InputError(
                f"'{self.name}' has {self.noutputs} outputs, but '{other.name}' has {other.noutputs}."
            )
        own = Operand.of(self, other.ninputs)
        enter = sparse.vstack([own.fed, Operand.of(other, len(own.labels)).check(len(own.labels), self).fed])
        leave = sparse.hstack([own_sign * _eye(self.noutputs), other_sign * _eye(self.noutputs)])
        return self._joined([self, other], own.labels, self.output_labels, enter, None, leave)


def optional_ports(system: control.InputOutputSystem) -> list[str]:
    """The inputs that may stay zero, by the names that they show."""
    if isinstance(system, Block):
        ports = zip(port_names(system.input_labels), system.ports.inputs, strict=False)
        return [label for label, (port, _) in ports if port in system.optional_inputs]
    if isinstance(system, control.InterconnectedSystem):
        return [port for inner in system.syslist for port in optional_ports(inner)]
    return []


def _as_system(other: Any, size: int) -> Any:
    """A number stands for that many times the identity."""
    if isinstance(other, control.NonlinearIOSystem | control.TransferFunction):
        return other
    if not isinstance(other, int | float | np.number | np.ndarray):
        return None
    return control.ss([], [], [], other if np.ndim(other) else other * np.eye(size), None, name="gain")


def _padded(values: Any, size: int) -> np.ndarray:
    """As python-control reads a vector: one number for all entries, or parts that zeros complete."""
    if values is None or np.isscalar(values):
        return np.full(size, values or 0.0, float)
    vector = _flat(values)
    if len(vector) > size:
        raise InputError(f"the operating point has {len(vector)} entries where the diagram has {size}.")
    return np.pad(vector, (0, size - len(vector)))


def _flat(parts: Any) -> np.ndarray:
    return np.hstack([np.zeros(0), *map(np.ravel, parts)])


def _eye(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")
