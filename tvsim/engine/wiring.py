"""Any interconnection, however nested, as a flat list of systems and the matrices that link them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from operator import attrgetter
from typing import Any, Self

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, labels, port_names
from tvsim.blocks.diagram import Diagram, unique_names
from tvsim.blocks.sampling import as_state_space, initial_state
from tvsim.errors import InputError, suggest
from tvsim.storage.copying import Copyable

_MOST_REMEMBERED = 50_000  # links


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
        outermost = system.syslist if _is_nested(system) else [system]
        params = system.params | (params or {})
        leaves = [(place, *leaf) for place, part in enumerate(outermost) for leaf in _leaves(part, params)]
        parts, systems, settings = map(list, zip(*leaves, strict=True))
        ends = system.input_labels, system.output_labels, 1 if system.dt in (None, True) else system.dt
        links = _Links(system)
        feeds, taps = _remembered(links) if links.size <= _MOST_REMEMBERED else links.flat()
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
        return [slice(*ends) for ends in pairwise(self.offsets(count).tolist())]

    def offsets(self, count: str) -> np.ndarray:
        """Where each system's "nstates", "ninputs" or "noutputs" start, and where the last ends."""
        first = len(self.input_labels) if count == "noutputs" else 0
        return np.cumsum([first, *map(attrgetter(count), self.systems)])


def _is_nested(system: Any) -> bool:
    return isinstance(system, control.InterconnectedSystem) and not isinstance(system, control.StateSpace)


def _leaves(system: Any, params: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """The innermost systems, each with the parameters that reach it."""
    params = system.params | params
    return (
        [leaf for part in system.syslist for leaf in _leaves(part, params)]
        if _is_nested(system)
        else [(system, params)]
    )


class _Links:
    """How a system is wired, level by level. Flattening takes longer than a run, so equal ones share the work."""

    def __init__(self, system: Any) -> None:
        self.inputs, self.outputs, nested = system.ninputs, system.noutputs, _is_nested(system)
        self.parts = [_Links(part) for part in system.syslist] if nested else []
        # A diagram keeps sparse links until python-control, or its user, asks for the dense ones.
        self.maps = [
            sparse.csr_array(vars(system)[name]) if name in vars(system) else system.links[name]
            for name in (("input_map", "connect_map", "output_map") if nested else ())
        ]
        self.size: int = sum(matrix.nnz for matrix in self.maps) + sum(part.size for part in self.parts)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        maps = [part.tobytes() for m in self.maps for part in (m.indptr, m.indices, m.data)]
        return self.inputs, self.outputs, *maps, *(part._key for part in self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Links) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def flat(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`feeds` and `taps`."""
        if not self.maps:
            identity = sparse.eye_array(self.inputs + self.outputs, format="csr")
            return identity[: self.inputs], identity[self.inputs :]
        enter, connect, leave = self.maps
        if any(part.maps for part in self.parts) or (leave.indices >= connect.shape[1]).any():
            feeds, taps = self._flatten()
        else:
            signals = self.inputs + connect.shape[1]
            feeds = _shifted(enter, 0, signals) + _shifted(connect, self.inputs, signals)
            taps = _shifted(leave, self.inputs, signals)
        for matrix in (feeds, taps):
            matrix.sum_duplicates()  # now, since SciPy would do it in place while threads read
        return feeds, taps

    def _flatten(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        (enter, connect, leave), flat = self.maps, [part.flat() for part in self.parts]

        def stacked(matrices: Sequence[Any]) -> tuple[Any, Any]:
            """A matrix of all parts, split into its columns for their inputs and for their inner signals."""
            pairs = list(zip(matrices, (part.inputs for part in self.parts), strict=True))
            outer = sparse.block_diag([m[:, :inputs] for m, inputs in pairs], format="csr")
            inner = sparse.block_diag([m[:, inputs:] for m, inputs in pairs], format="csr")
            return outer, sparse.hstack(
                [sparse.csr_array((inner.shape[0], self.inputs)), inner], format="csr"
            )

        (fed_outer, fed_inner), (passed_on, produced) = map(stacked, zip(*flat, strict=True))
        inputs = term = enter @ sparse.eye_array(self.inputs, produced.shape[1]) + connect @ produced
        for _ in range(len(self.parts) + 1):  # a part may pass its inputs straight on to its outputs
            term = connect @ passed_on @ term
            inputs = inputs + term
        if term.nnz:
            raise InputError("the diagram has an algebraic loop of bare connections.")
        taps = leave @ sparse.vstack([passed_on @ inputs + produced, inputs])
        return sparse.csr_array(fed_outer @ inputs + fed_inner), sparse.csr_array(taps)


_remembered = lru_cache(maxsize=64)(_Links.flat)


def _shifted(link: sparse.csr_array, offset: int, width: int) -> sparse.csr_array:
    """The link with its columns moved right. `sparse.hstack` takes several times as long."""
    return sparse.csr_array((link.data, link.indices + offset, link.indptr), shape=(link.shape[0], width))
