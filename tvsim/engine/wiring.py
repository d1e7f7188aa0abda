"""Any interconnection, however nested, as a flat list of systems and the matrices that link them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, Self

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, labels, port_names, spans
from tvsim.blocks.diagram import Diagram, unique_names
from tvsim.blocks.flattening import flat_links, is_nested, leaves
from tvsim.blocks.sampling import as_state_space, initial_state
from tvsim.errors import InputError, suggest
from tvsim.storage.copying import Copyable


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
    name: str

    @classmethod
    def of(cls, system: Any, params: dict[str, Any] | None = None) -> Self:
        if isinstance(system, cls):
            return system
        system = system.with_unlisted() if isinstance(system, Diagram) else as_state_space(system)
        if not isinstance(system, control.NonlinearIOSystem):
            raise InputError(
                f"{system!r:.40} is not a diagram. Build one, as with tvsim.tv_ekf(problem, ...)."
            )
        if system.dt == 0:
            raise InputError(f"'{system.name}' has dt = 0, continuous time. Give it a sampling period dt.")
        outermost = system.syslist if is_nested(system) else [system]
        params = system.params | (params or {})
        inner = [(place, *leaf) for place, part in enumerate(outermost) for leaf in leaves(part, params)]
        parts, systems, settings = map(list, zip(*inner, strict=True))
        ends = system.input_labels, system.output_labels, 1 if system.dt in (None, True) else system.dt
        feeds, taps = flat_links(system)
        return cls(systems, unique_names(systems), np.array(parts), settings, feeds, taps, *ends, system.name)

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        """All that a plan depends on: wirings that agree in it are equal, whatever their blocks' settings."""
        links = [part.tobytes() for m in (self.feeds, self.taps) for part in (m.indptr, m.indices, m.data)]
        blocks = [
            (type(s), s.name, s.port_layout if isinstance(s, Block) else None, *s.output_labels)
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

    def upstream(self, signals: Any, stop: Sequence[int] = ()) -> np.ndarray:
        """Whether each system has a path of wires to any of these signals, through no system in `stop`."""
        found, pending, fed = np.zeros(len(self.systems), bool), self.sources(signals), self.spans("ninputs")
        while pending:
            if not found[index := pending.pop()]:
                found[index] = True
                pending += [] if index in stop else self.sources(self.feeds[fed[index]].nonzero()[1])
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
        return spans(
            map(attrgetter(count), self.systems), len(self.input_labels) if count == "noutputs" else 0
        )

    def offsets(self, count: str) -> np.ndarray:
        """Where each system's "nstates", "ninputs" or "noutputs" start, and where the last ends."""
        parts = self.spans(count)
        return np.array([parts[0].start, *(part.stop for part in parts)])
