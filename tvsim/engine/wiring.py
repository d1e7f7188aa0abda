"""Any interconnection, however nested, as a flat list of systems and the matrices that link them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import labels, port_names
from tvsim.blocks.diagram import initial_state, unique_names
from tvsim.blocks.sampling import as_state_space
from tvsim.copying import Copyable
from tvsim.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Wiring(Copyable):
    """The signals of a diagram are its inputs, followed by the outputs of each system in turn.

    Attributes
    ----------
    systems : list
        The innermost systems, in the order of the diagram's state vector.
    names : list of str
        Their names, made unique.
    parts : ndarray
        For each, the position of the outermost subsystem that holds it.
    params : list of dict
        The parameters that python-control would hand to each.
    feeds, taps : sparse matrices
        From the signals to the inputs of all systems, and to the diagram's outputs.
    """

    systems: list[Any]
    names: list[str]
    parts: np.ndarray
    params: list[dict[str, Any]]
    feeds: sparse.csr_array
    taps: sparse.csr_array
    input_labels: list[str]
    output_labels: list[str]
    dt: float

    @classmethod
    def of(cls, system: Any, params: dict[str, Any] | None = None) -> Self:
        if isinstance(system, cls):
            return system
        system = as_state_space(system)
        if not isinstance(system, control.NonlinearIOSystem):
            raise InputError(
                f"{system!r:.40} is not a diagram. Build one, as with tvsim.tv_ekf(problem, ...)."
            )
        if system.dt == 0:
            raise InputError(f"'{system.name}' has dt = 0, continuous time. Give it a sampling period dt.")
        params = system.params | (params or {})
        ends = system.input_labels, system.output_labels, 1 if system.dt in (None, True) else system.dt
        if not _is_nested(system):
            identity = sparse.eye_array(system.ninputs + system.noutputs, format="csr")
            links = identity[: system.ninputs], identity[system.ninputs :]
            return cls([system], [system.name], np.zeros(1, int), [params], *links, *ends)

        connect, enter, leave = (_link(system, name) for name in ("connect_map", "input_map", "output_map"))
        if any(map(_is_nested, system.syslist)) or (leave.indices >= connect.shape[1]).any():
            parts = [cls.of(part, params) for part in system.syslist]
            systems, settings = [s for p in parts for s in p.systems], [s for p in parts for s in p.params]
            feeds, taps = _flatten(parts, enter, connect, leave)
            owners = np.repeat(np.arange(len(parts)), [len(part.systems) for part in parts])
            return cls(systems, unique_names(systems), owners, settings, feeds, taps, *ends)
        signals = system.ninputs + connect.shape[1]
        feeds = _shifted(enter, 0, signals) + _shifted(connect, system.ninputs, signals)
        taps = _shifted(leave, system.ninputs, signals)
        systems, settings = list(system.syslist), [part.params | params for part in system.syslist]
        return cls(systems, unique_names(systems), np.arange(len(systems)), settings, feeds, taps, *ends)

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        """All that a plan depends on: wirings that agree in it are equal, whatever their blocks' settings."""
        links = [part.tobytes() for m in (self.feeds, self.taps) for part in (m.indptr, m.indices, m.data)]
        blocks = [
            (type(s), s.name, getattr(s, "ports", None), getattr(s, "pattern", None), *s.output_labels)
            for s in self.systems
        ]
        return *links, *blocks, tuple(self.input_labels), tuple(self.output_labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wiring) and self._layout == other._layout

    def __hash__(self) -> int:
        return hash(self._layout)

    @property
    def wires(self) -> list[str]:
        """The label of each signal."""
        return [*self.input_labels, *(label for system in self.systems for label in system.output_labels)]

    @property
    def initial_state(self) -> np.ndarray:
        return np.concatenate([initial_state(system) for system in self.systems])

    def showing_all(self) -> Self:
        """The same diagram with one output, `signals`, that holds the value of every wire."""
        size = self.feeds.shape[1]
        return replace(
            self, taps=sparse.eye_array(size, format="csr"), output_labels=labels((("signals", (size,)),))
        )

    def readers(self, signals: list[int]) -> set[int]:
        """The positions of the systems that any of these signals feeds."""
        rows = self.feeds[:, signals].nonzero()[0]
        return set((np.searchsorted(self.offsets("ninputs"), rows, side="right") - 1).tolist())

    def sources(self, signals: Any) -> list[int]:
        """The positions of the systems that produce any of these signals."""
        return sorted(
            set((np.searchsorted(self.offsets("noutputs"), signals, side="right") - 1).tolist()) - {-1}
        )

    def upstream(self, signals: Any) -> np.ndarray:
        """Whether each system has a path of wires to any of these signals."""
        found, pending, fed = np.zeros(len(self.systems), bool), self.sources(signals), self.spans("ninputs")
        while pending:
            if not found[index := pending.pop()]:
                found[index] = True
                pending += self.sources(self.feeds[fed[index]].nonzero()[1])
        return found

    def find(self, name: str, failure: str) -> list[int]:
        """The signals of a wire: "x", one entry "x[0]", or either after its block's name and a dot."""
        owner, _, wire = name.rpartition(".")
        wires = self.wires
        span = self.spans("noutputs")[self.names.index(owner)] if owner in self.names else slice(len(wires))
        found = [i for i in range(len(wires))[span] if wire in (wires[i], wires[i].partition("[")[0])]
        if not found or (owner and owner not in self.names):
            raise InputError(f"{failure}: it is not a wire. {suggest(name, port_names(wires))}")
        return [i for i in found if i >= len(self.input_labels)] or found

    def spans(self, count: str) -> list[slice]:
        """Each system's own part of all "nstates" or "ninputs", or of the signals for "noutputs"."""
        return [slice(*ends) for ends in pairwise(self.offsets(count).tolist())]

    def offsets(self, count: str) -> np.ndarray:
        """Where each system's "nstates", "ninputs" or "noutputs" start, and where the last ends."""
        first = len(self.input_labels) if count == "noutputs" else 0
        return np.cumsum([first, *(getattr(system, count) for system in self.systems)])


def _is_nested(system: Any) -> bool:
    return isinstance(system, control.InterconnectedSystem) and not isinstance(system, control.StateSpace)


def _link(system: Any, name: str) -> sparse.csr_array:
    """A diagram keeps sparse links until python-control, or its user, asks for the dense ones."""
    return sparse.csr_array(vars(system)[name]) if name in vars(system) else system.links[name]


def _shifted(link: sparse.csr_array, offset: int, width: int) -> sparse.csr_array:
    """The link with its columns moved right. `sparse.hstack` would cost a short run a tenth of its time."""
    return sparse.csr_array((link.data, link.indices + offset, link.indptr), shape=(link.shape[0], width))


def _flatten(parts: Sequence[Wiring], enter: Any, connect: Any, leave: Any) -> tuple[Any, Any]:
    def stacked(matrix: str) -> tuple[Any, Any]:
        """A matrix of all parts, split into its columns for their inputs and for their inner signals."""
        pairs = [(getattr(part, matrix), len(part.input_labels)) for part in parts]
        outer = sparse.block_diag([m[:, :inputs] for m, inputs in pairs], format="csr")
        inner = sparse.block_diag([m[:, inputs:] for m, inputs in pairs], format="csr")
        return outer, sparse.hstack([sparse.csr_array((inner.shape[0], enter.shape[1])), inner], format="csr")

    (passed_on, produced), (fed_outer, fed_inner) = stacked("taps"), stacked("feeds")
    inputs = term = enter @ sparse.eye_array(enter.shape[1], produced.shape[1]) + connect @ produced
    for _ in range(len(parts) + 1):  # a part may pass its inputs straight on to its outputs
        term = connect @ passed_on @ term
        inputs = inputs + term
    if term.nnz:
        raise InputError("the diagram has an algebraic loop of bare connections.")
    taps = leave @ sparse.vstack([passed_on @ inputs + produced, inputs])
    return sparse.csr_array(fed_outer @ inputs + fed_inner), sparse.csr_array(taps)
