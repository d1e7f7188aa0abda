"""Wiring blocks into a diagram by the names of their signals."""

from __future__ import annotations

import copy
import html
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.algebra import Algebra, Operand, optional_ports
from tvsim.blocks.block import port_names, relabelled
from tvsim.blocks.evaluation import InOrder
from tvsim.blocks.miswiring import check_feeds, check_holds
from tvsim.blocks.sampling import as_state_space, discretized, initial_state
from tvsim.blocks.traits import traits_of
from tvsim.errors import InputError, suggest
from tvsim.storage.copying import Copyable

DATA_INPUTS = ("y", "forecast")
DENSE_ENTRIES = 1_000_000


class Diagram(Copyable, Algebra, control.InterconnectedSystem):
    """An interconnection made by `interconnect`.

    python-control's own constructor looks each label up by a search and fills dense matrices, which takes
    minutes and gigabytes at n = 1,000. This one keeps the links sparse, and expands them only on demand.

    `control.series`, `parallel`, `feedback` and the operators join it with other systems. `simulate` takes gaps
    in what they return, and only `without_missing()` ends that.

    Parameters
    ----------
    systems : python-control systems
    inputs, outputs : list of str
        The labels of the diagram's own signals.
    dt : float
    name : str or None

    Attributes
    ----------
    initial_state : ndarray
        Pass it to `control.input_output_response` to start where `simulate` starts.

    Examples
    --------
    >>> import control
    >>> method = online_gradient(load_model("tracking", n=1), beta=0.5)
    >>> delayed = control.series(method, control.tf(1, [1, 0], dt=1))
    >>> np.asarray(control.input_output_response(delayed, np.arange(3), 8.0).outputs)
    array([0., 4., 6.])
    """

    #: If set, `simulate` calls it with the inputs and the results of a run, for further variables and attributes.
    review: Any = None

    _in_order: InOrder | None = None

    def __init__(
        self,
        systems: Sequence[control.InputOutputSystem],
        inputs: list[str],
        outputs: list[str],
        dt: float,
        name: str | None,
    ) -> None:
        self.syslist, self.connection_type = list(systems), "implicit"
        self.syslist_index = {name: index for index, name in enumerate(unique_names(systems))}
        self.state_offset, self.input_offset, self.output_offset = (
            list(accumulate((getattr(system, count) for system in systems[:-1]), initial=0))
            for count in ("nstates", "ninputs", "noutputs")
        )
        states = [
            f"{key}_{label}" for key, i in self.syslist_index.items() for label in systems[i].state_labels
        ]
        control.NonlinearIOSystem.__init__(
            self,
            self._next_state,
            self._outputs,
            inputs=inputs,
            outputs=outputs,
            states=states,
            dt=dt,
            name=name,
        )
        consumed = [label for system in systems for label in system.input_labels]
        produced = [label for system in systems for label in system.output_labels]
        self.links = {
            "connect_map": _matches(consumed, produced),
            "input_map": _matches(consumed, inputs),
            "output_map": _matches(outputs, produced, extra_columns=len(consumed)),
        }

    @property
    def initial_state(self) -> np.ndarray:
        return np.concatenate([initial_state(system) for system in self.syslist])

    @cached_property
    def connect_map(self) -> Any:
        links = self.links["connect_map"]
        return links.toarray() if np.prod(links.shape) <= DENSE_ENTRIES else links

    @cached_property
    def input_map(self) -> np.ndarray:
        return self.links["input_map"].toarray()

    @cached_property
    def output_map(self) -> np.ndarray:
        return self.links["output_map"].toarray()

    def block(self, name: str) -> Any:
        """The subsystem of that name."""
        if name not in self.syslist_index:
            raise InputError(f"the diagram has no block '{name}'. {suggest(name, self.syslist_index)}")
        return self.syslist[self.syslist_index[name]]

    def renamed(self, **names: str) -> Self:
        """A copy whose own inputs and outputs have other labels, as in `diagram.renamed(y="demand")`."""
        return relabelled(copy.copy(self), names)

    @staticmethod
    def _joined(
        systems: list[Any], first: Operand, outputs: list[str], enter: Any, connect: Any, leave: Any
    ) -> Diagram:
        """A diagram whose links are given, and not found by their labels. It takes the inputs of `first`."""
        inputs, enter = first.labels, sparse.csr_array(enter)
        systems, dt = discretized([*map(_as_subsystem, systems)], unique_names(systems), None)
        diagram, sizes = Diagram(systems, inputs, outputs, dt, None), (enter.shape[0], leave.shape[1])
        diagram.connection_type, diagram.unlisted = "explicit", (first.flags, enter[:, len(inputs) :])
        diagram.links = {
            "connect_map": sparse.csr_array(sizes if connect is None else connect),
            "input_map": enter[:, : len(inputs)],
            "output_map": sparse.hstack([leave, sparse.csr_array((len(outputs), sizes[0]))], format="csr"),
        }
        return diagram

    def _update_params(self, params: Any) -> None:
        """python-control calls this before each simulation. The wiring cannot change during one."""
        super()._update_params(params)
        self._in_order = None

    def _out(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._in_order = in_order = self._in_order or InOrder(self)
        return in_order.outputs(t, x, u)

    def _rhs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._in_order = in_order = self._in_order or InOrder(self)
        following = in_order.next_state(t, x, u)
        # python-control's root finder can stall on a state that moves only by rounding.
        return np.where(abs(following - x) <= 8 * np.spacing(abs(np.asarray(x, float))), x, following)

    def _next_state(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        self._update_params(params)
        return self._rhs(t, x, u)

    def _outputs(self, t: float, x: np.ndarray, u: np.ndarray, params: Any) -> np.ndarray:
        self._update_params(params)
        return self._out(t, x, u)

    def _rows(self) -> list[tuple[str, str, str]]:
        systems = [(f"{self.name} (whole)", self), *((key, self.block(key)) for key in self.syslist_index)]
        return [
            (key, _summary(system.input_labels), _summary(system.output_labels)) for key, system in systems
        ]

    def __str__(self) -> str:
        width = max(len(row[0]) for row in self._rows())
        lines = (f"  {name:<{width}}  {inputs} -> {outputs}" for name, inputs, outputs in self._rows())
        return "\n".join([f"Diagram with {self.nstates} states, dt = {self.dt}", *lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{html.escape(text)}</td>" for text in row) for row in self._rows())
        head = "<tr><th>block</th><th>inputs</th><th>outputs</th></tr>"
        return f"<table>{head}{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def interconnect(
    blocks: Iterable[control.InputOutputSystem],
    *,
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
    name: str = "diagram",
    dt: float | None = None,
) -> Diagram:
    """Connect every input to the output of the same name.

    Unlike `control.interconnect`, it refuses an input that nothing feeds, two producers of one signal,
    and sizes or sampling periods that differ.

    Parameters
    ----------
    blocks : python-control systems
        tvsim's blocks or any others, in any order.
    inputs : names, optional
        The signals that come from outside. The default is `y`, `forecast`, and a Kalman gain's `Q` and `R`,
        where used and not produced.
        Inputs that may stay zero, such as `missing`, are added at the end.
    outputs : names, optional
        The default is `x`, or without it every signal that no block consumes.
    name : str
    dt : float, optional
        The sampling period, which is the blocks' own by default. A system in continuous time is sampled with a
        zero-order hold, with a note. With the blocks' default period of 1, that must be asked for here.

    Examples
    --------
    >>> import control
    >>> lag = control.tf(0.5, [1, -0.5], dt=1, inputs="x[0]", outputs="level")
    >>> method = solve_each_sample(load_model("tracking", n=1))
    >>> simulate(interconnect([method, lag], outputs="level"), [8.0, 8.0, 8.0]).level.values
    array([0., 4., 6.])
    """
    systems = [_as_subsystem(block) for block in blocks]
    if not systems:
        raise InputError("a diagram needs at least one block.")
    names = unique_names(systems)
    check_holds(systems, names)
    systems, dt = discretized(systems, names, dt)
    producers: dict[str, str] = {}
    for system, key in zip(systems, names, strict=True):
        for label in system.output_labels:
            if producers.setdefault(label, key) != key:
                raise InputError(
                    f"'{producers[label]}' and '{key}' both produce {label}. Remove one, or rename its signal."
                )
    unfed = list(dict.fromkeys(label for s in systems for label in s.input_labels if label not in producers))
    optional = [port for system in systems for port in optional_ports(system)]
    outside = [*DATA_INPUTS, *(port for system in systems for port in traits_of(system).outside_inputs)]
    wanted = outside if inputs is None else [inputs] if isinstance(inputs, str) else inputs
    if inputs is not None:
        _select(wanted, unfed, "an input that is left unfed", strict=True)
    external = _select([*wanted, *optional], unfed, "", strict=False)
    check_feeds(systems, names, producers, external)

    if outputs is None:
        consumed = {label for system in systems for label in system.input_labels}
        chosen = _select(["x"], list(producers), "", strict=False)
        chosen = chosen[: len(chosen) - max(traits_of(system).auxiliaries for system in systems)]
        chosen = (
            chosen or [label for label in producers if label not in consumed] or systems[-1].output_labels
        )
    else:
        asked = [outputs] if isinstance(outputs, str) else outputs
        chosen = _select(asked, list(producers), "an output of any block", strict=True)
    return Diagram(systems, external, chosen, dt, name)


def unique_names(systems: Sequence[control.InputOutputSystem]) -> list[str]:
    names: list[str] = []
    for system in systems:
        name, copies = system.name, 0
        while name in names:
            copies += 1
            name = f"{system.name}_{copies}"
        names.append(name)
    return names


def _as_subsystem(block: Any) -> control.NonlinearIOSystem:
    block = as_state_space(block)
    if not isinstance(block, control.NonlinearIOSystem):
        raise InputError(f"{block!r:.40} is not a python-control system, so it cannot be wired.")
    if None in (block.ninputs, block.noutputs, block.nstates):
        raise InputError(f"'{block.name}' must declare its inputs, outputs and states to be wired.")
    return block


def _select(names: Iterable[str], labels: list[str], what: str, *, strict: bool) -> list[str]:
    """The labels that the names stand for: `x` is all of `x[0]`, `x[1]`, ..."""
    ports = port_names(labels)
    chosen: list[str] = []
    for name in names:
        found = [labels[i] for i in ports[name]] if name in ports else [name] if name in labels else []
        if strict and not found:
            raise InputError(f"'{name}' is not {what}. {suggest(name, ports)}")
        chosen += sorted(found, key=len)  # so that x[9] comes before x[10]
    return list(dict.fromkeys(chosen))


def _matches(rows: list[str], columns: list[str], extra_columns: int = 0) -> sparse.csr_array:
    """A 1 wherever a row's label is a column's."""
    position = {label: index for index, label in enumerate(columns)}
    found = np.array([position.get(label, -1) for label in rows], dtype=int)
    starts = np.concatenate([[0], np.cumsum(found >= 0)])
    shape = len(rows), len(columns) + extra_columns
    return sparse.csr_array((np.ones(starts[-1]), found[found >= 0], starts), shape=shape)


def _summary(labels: list[str]) -> str:
    return (
        ", ".join(f"{name}[{len(positions)}]" for name, positions in port_names(labels).items()) or "nothing"
    )
