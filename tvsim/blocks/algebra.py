"""python-control's block algebra and `linearize` for diagrams, whose optional inputs stay out of the way."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, port_names
from tvsim.blocks.flattening import leaves
from tvsim.blocks.miswiring import needs_estimate, warn_of_output_as_disturbance
from tvsim.blocks.structure import problems_of
from tvsim.errors import InputError


class Operand(NamedTuple):
    """A system with all its inputs. `fed` spreads those in use, `labels`, over them, and `flags` names the rest."""

    system: Any
    fed: sparse.csr_array
    labels: list[str]
    flags: list[str]

    @classmethod
    def of(cls, given: Any, size: int | None = None) -> Operand:
        """The inputs that python-control sees if there are `size` of them, and else those that are not optional."""
        system = given.with_unlisted() if isinstance(given, Algebra) else given
        optional = () if given.ninputs == size else optional_ports(given)
        used = [i for i, label in enumerate(given.input_labels) if label.partition("[")[0] not in optional]
        labels, taken = [given.input_labels[i] for i in used], set(used)
        flags = [label for label, i in system.input_index.items() if i not in taken]
        return cls(system, _eye(system.ninputs)[:, used], labels, flags)

    def entering(self, flags: list[str]) -> sparse.csr_array:
        """`fed`, and then a column for each of these flags, which is zero for one that the system lacks."""
        rows = np.array([self.system.input_index[flag] if flag in self.flags else -1 for flag in flags], int)
        at = np.flatnonzero(rows >= 0)
        picks = sparse.csr_array((np.ones(len(at)), (rows[at], at)), (self.system.ninputs, len(flags)))
        return sparse.hstack([self.fed, picks], format="csr")

    def check(self, size: int, source: Any) -> Operand:
        if len(self.labels) != size:
            raise InputError(
                f"'{self.system.name}' takes {len(self.labels)} inputs, but {size} are needed to join it "
                f"with '{source.name}'."
            )
        return self


class Algebra:
    """Operators that keep inputs such as `missing`, so that `simulate` takes gaps in whatever they return.

    python-control counts a system's inputs, and cannot leave one out. So a result lists those inputs only where
    python-control's own operator would; elsewhere they are `unlisted`, and only the engine feeds them.
    The results come from the diagram's `_joined`.
    """

    #: The labels of those inputs, and the columns of `input_map` that they would have.
    unlisted: tuple[list[str], Any] = ([], None)

    def with_unlisted(self: Any) -> Any:
        """The diagram with all its inputs."""
        if not self.unlisted[0]:
            return self
        twin = copy.copy(self)
        vars(twin).pop("input_map", None)
        twin.links = self.links | {
            "input_map": sparse.hstack([self.input_map, self.unlisted[1]], format="csr")
        }
        twin.set_inputs([*self.input_labels, *self.unlisted[0]])
        twin.unlisted = Algebra.unlisted
        return twin

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        # A transfer function's `feedback` takes its return path for a matrix, and shows this as the cause.
        if dtype != np.dtype(object):
            raise InputError(
                "a diagram is not a matrix. To put it in the return path of a transfer function, write "
                "control.feedback(control.ss(plant), method.without_missing())."
            )
        holder = np.empty((), object)
        holder[()] = self
        return holder

    def __mul__(self: Any, other: Any) -> Any:
        own = Operand.of(self)
        if (gain := _as_system(other, len(own.labels))) is None:
            return NotImplemented
        if gain is other or not np.array_equal(gain.D, np.diag(gain.D.diagonal())):
            return self._series(Operand.of(gain), self)
        # A factor for each entry goes on its wire. As a system of its own, it would take a gap for a zero.
        own = own.check(gain.noutputs, gain)._replace(fed=own.fed @ sparse.csr_array(gain.D))
        # python-control calls a product's inputs u. Data with names keep y, by which tables are matched to them.
        if not any(problem.data.is_named for block, _ in leaves(self, {}) for problem in problems_of(block)):
            own = own._replace(labels=gain.input_labels)
        return self._joined(
            [own.system], own, self.output_labels, own.entering(own.flags), None, _eye(self.noutputs)
        )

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
        own = Operand.of(self, self.ninputs)
        enter, leave = own.entering(own.flags), -_eye(self.noutputs)
        return self._joined([own.system], own, self.output_labels, enter, None, leave)

    def feedback(self: Any, other: Any = 1, sign: float = -1, params: Any = None) -> Any:
        """The loop with `other` in its return path, as in `control.feedback`."""
        if (other := _as_system(other, self.noutputs)) is None:
            raise InputError("the return path must be a python-control system, a number or a matrix.")
        if needs_estimate([self, other]):
            warn_of_output_as_disturbance()
        forward = Operand.of(self, other.noutputs).check(other.noutputs, other)
        back = Operand.of(other, self.noutputs).check(self.noutputs, self)
        connect = sparse.block_array([[None, sign * forward.fed], [back.fed, None]])
        enter = _above_zeros(forward.entering(forward.flags), back.system.ninputs)
        leave = _eye(self.noutputs + other.noutputs)[: self.noutputs]
        loop = self._joined([forward.system, back.system], forward, self.output_labels, enter, connect, leave)
        loop.params = dict(params or {})
        return loop

    def without_missing(self: Any) -> Any:
        """The same diagram without its optional inputs, for code that counts them, as `feedback(G, diagram)` does."""
        own = Operand.of(self)
        outputs = self.output_labels
        return self._joined([own.system], own._replace(flags=[]), outputs, own.fed, None, _eye(len(outputs)))

    def linearize(
        self: Any,
        x0: Any,
        u0: Any = None,
        t: float = 0,
        params: Any = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **names: Any,
    ) -> control.StateSpace:
        """The slopes at a state and an input, as in `control.linearize`, but exact for blocks.

        Optional inputs such as `missing` are left out, unless `u0` gives a value for each.
        """
        own = Operand.of(self, None if u0 is None or np.isscalar(u0) else len(_flat(u0)))
        own = own._replace(fed=own.fed[: self.ninputs])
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
        if copy_names:
            labels = {"inputs": own.labels, "outputs": self.output_labels, "states": self.state_labels}
            names = {"name": f"{self.name}$linearized"} | labels | names
        return control.ss(whole.A, whole.B @ own.fed, whole.C, whole.D @ own.fed, self.dt, **names)

    def _series(self: Any, first: Operand, system: Any) -> Any:
        p, q = first.system.noutputs, system.noutputs
        second = Operand.of(system, p).check(p, first.system)
        connect = sparse.block_array(
            [[None, sparse.csr_array((first.system.ninputs, q))], [second.fed, None]]
        )
        enter, leave = _above_zeros(first.entering(first.flags), second.system.ninputs), _eye(p + q)[p:]
        return self._joined([first.system, second.system], first, system.output_labels, enter, connect, leave)

    def _parallel(self: Any, other: Any, own_sign: int, other_sign: int) -> Any:
        if (other := _as_system(other, self.noutputs)) is None:
            return NotImplemented
        if other.noutputs != self.noutputs:
            raise InputError(
                f"'{self.name}' has {self.noutputs} outputs, but '{other.name}' has {other.noutputs}."
            )
        own = Operand.of(self, other.ninputs)
        beside = Operand.of(other, len(own.labels)).check(len(own.labels), self)
        own_and_shared = own._replace(flags=list(dict.fromkeys(own.flags + beside.flags)))
        enter = sparse.vstack([each.entering(own_and_shared.flags) for each in (own, beside)])
        leave = sparse.hstack([own_sign * _eye(self.noutputs), other_sign * _eye(self.noutputs)])
        return self._joined(
            [own.system, beside.system], own_and_shared, self.output_labels, enter, None, leave
        )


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


def _above_zeros(matrix: sparse.csr_array, rows: int) -> sparse.csr_array:
    return sparse.vstack([matrix, sparse.csr_array((rows, matrix.shape[1]))], format="csr")


def _flat(parts: Any) -> np.ndarray:
    return np.hstack([np.zeros(0), *map(np.ravel, parts)])


def _eye(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")
