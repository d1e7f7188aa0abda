"""The order in which a diagram's blocks run, and where each of their inputs comes from."""

import graphlib
import math
from functools import lru_cache
from typing import Any, NamedTuple

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, Shape, Signals, port_names
from tvsim.compiler.arrays import Array, namespace
from tvsim.engine.banded import Banded
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError, suggest

OUTSIDE = -1


class Tap(NamedTuple):
    """A share of one signal: the whole of it, or the (row, entry, gain) triples of a matrix on it."""

    block: int
    signal: str
    entries: tuple[tuple[int, int, float], ...] | None = None


class Route(NamedTuple):
    name: str
    shape: Shape | None  # None keeps the source's shape
    taps: tuple[Tap, ...]

    def read(self, values: dict[int, Signals]) -> Array:
        shares = []
        for block, signal, entries in self.taps:
            if block not in values:  # it runs later, and the outputs that are needed now do not depend on it
                continue
            share = values[block].get(signal)
            if share is None:
                known = [name for name, value in values[block].items() if value is not None]
                raise InputError(f"there is no signal '{signal}' to record. {suggest(signal, known)}")
            if self.shape is None:
                return namespace(share).asarray(share, float)
            if entries is None and len(self.taps) == 1 and share.shape == self.shape:
                return share
            share, shape = share.ravel(), (math.prod(self.shape), share.size)
            shares.append(share if entries is None else _matrix(entries, shape).times(share))
        return sum(shares[1:], shares[0]).reshape(self.shape) if shares else np.zeros(self.shape or ())


class Plan(NamedTuple):
    """A diagram's wiring in a hashable form. Equal plans of like blocks share compiled code.

    A block stands in `order` more than once if some of its outputs are needed to make its other inputs.
    """

    inputs: tuple[tuple[str, Shape], ...]
    order: tuple[int, ...]
    feeds: tuple[tuple[Route, ...], ...]
    outputs: tuple[Route, ...]

    def step(
        self, blocks: list[Block], states: list[Signals], inputs: Signals
    ) -> tuple[list[Signals], dict[int, Signals]]:
        """One sample: the next states, and all that each block emitted. Inputs left out are zero.

        A block's states may come with its `workspace`, which is then passed on too.
        """
        values = {
            OUTSIDE: {name: np.zeros(shape) for name, shape in self.inputs if name not in inputs} | inputs
        }
        for index in self.order:
            block, direct = blocks[index], blocks[index].feedthrough
            fed = {route.name: route.read(values) for route in self.feeds[index] if route.name in direct}
            values[index] = block.emitted(states[index] | fed)
        next_states = []
        for index, block in enumerate(blocks):
            fed = {route.name: route.read(values) for route in self.feeds[index]}
            following = block.advanced(states[index] | fed | values[index])
            workspace = {name: values[index][name] for name in states[index] if name not in following}
            next_states.append(following | workspace)
        return next_states, values

    def read(self, values: dict[int, Signals], record: tuple[str, ...] = ()) -> Signals:
        """The outputs, and the emitted values named in `record`."""
        result = {route.name: route.read(values) for route in self.outputs}
        for name in record:
            owners = [index for index in set(self.order) if values[index].get(name) is not None]
            if len(owners) != 1:
                known = {key for index in self.order for key, v in values[index].items() if v is not None}
                hint = "Several blocks have it: write block.signal." if owners else suggest(name, known)
                raise InputError(f"cannot record '{name}'. {hint}")
            result[name] = Route(name, None, (Tap(owners[0], name),)).read(values)
        return result


def input_ports(wiring: Wiring) -> dict[str, list[int]]:
    return vector_ports(wiring.input_labels)


def output_rows(wiring: Wiring, record: tuple[str, ...]) -> dict[str, tuple[sparse.csr_array, Any]]:
    """For each output, and each recorded signal that is a wire: a matrix on the signals, and its rows."""
    labels, ports = wiring.wires, vector_ports(wiring.output_labels)
    if list(ports) == ["y"] and np.array_equal(wiring.taps.indptr, np.arange(len(ports["y"]) + 1)):
        # python-control calls unnamed outputs y, which here means data: name them after their sources.
        sources = [labels[column] for column in wiring.taps.indices]
        ports = vector_ports(sources) if len(set(sources)) == len(sources) else ports
    rows = {name: (wiring.taps, positions) for name, positions in ports.items()}
    if record:
        identity, wires = sparse.eye_array(len(labels), format="csr"), port_names(labels)
        rows |= {name: (identity, wires[name]) for name in record if name in wires and name not in rows}
    return rows


def make_plan(wiring: Wiring, record: tuple[str, ...] = ()) -> Plan:
    """Plan a diagram of blocks. An algebraic loop raises `graphlib.CycleError`, with the blocks' names."""
    inputs = tuple((name, (len(positions),)) for name, positions in input_ports(wiring).items())
    sources: list[tuple[int, str, Shape]] = [(OUTSIDE, name, shape) for name, shape in inputs]
    for index, block in enumerate(wiring.systems):
        sources += [(index, name, shape) for name, shape in block.ports.outputs]
    starts = np.cumsum([0, *(math.prod(shape) for *_, shape in sources)])

    def route(name: str, shape: Shape | None, matrix: sparse.csr_array, first: int, size: int) -> Route:
        bounds = matrix.indptr[first : first + size + 1]
        columns, gains = matrix.indices[bounds[0] : bounds[-1]], matrix.data[bounds[0] : bounds[-1]]
        rows = np.repeat(np.arange(size), np.diff(bounds))
        owners, taps = np.searchsorted(starts, columns, side="right") - 1, []
        for owner in sorted(set(owners.tolist())):
            block, signal, source_shape = sources[owner]
            own = owners == owner
            entries = rows[own], columns[own] - starts[owner], gains[own]
            whole = own.sum() == size == math.prod(source_shape) and (entries[2] == 1).all()
            if whole and (entries[0] == np.arange(size)).all() and (entries[1] == entries[0]).all():
                taps.append(Tap(block, signal))
                shape = source_shape if shape is None else shape
            else:
                taps.append(Tap(block, signal, tuple(zip(*(part.tolist() for part in entries), strict=True))))
        return Route(name, (size,) if shape is None else shape, tuple(taps))

    feeds, first = [], 0
    for block in wiring.systems:
        routes = []
        for name, shape in block.ports.inputs:
            routes.append(route(name, shape, wiring.feeds, first, math.prod(shape)))
            first += math.prod(shape)
        feeds.append(tuple(routes))
    needs = {
        index: [
            t.block for r in feeds[index] if r.name in block.feedthrough for t in r.taps if t.block != OUTSIDE
        ]
        for index, block in enumerate(wiring.systems)
    }
    outputs = [
        route(k, None, matrix, rows[0], len(rows))
        for k, (matrix, rows) in output_rows(wiring, record).items()
    ]
    for name in record:
        owner, dot, signal = name.partition(".")
        if dot and owner not in wiring.names:
            raise InputError(f"cannot record '{name}': no such block. {suggest(owner, wiring.names)}")
        if dot:
            outputs.append(Route(name, None, (Tap(wiring.names.index(owner), signal),)))
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError:
        order = _order_by_entries(wiring)
    return Plan(inputs, tuple(order), tuple(feeds), tuple(outputs))


def on_cycles(wiring: Wiring, among: np.ndarray) -> list[str]:
    """The names of the systems whose outputs, `among` these signals, feed one another within a sample."""
    from scipy.sparse.csgraph import connected_components

    direct = sparse.block_diag([sparse.csr_array(_direct(system)) for system in wiring.systems], format="csr")
    outside = len(wiring.input_labels)
    chosen = np.flatnonzero(among[outside:])
    links = sparse.csr_array(direct @ abs(wiring.feeds[:, outside:]))[chosen][:, chosen]
    links.eliminate_zeros()
    groups = connected_components(links, connection="strong")[1]
    looped = outside + chosen[(np.bincount(groups)[groups] > 1) | (links.diagonal() != 0)]
    return [wiring.names[index] for index in wiring.sources(looped)]


def _direct(system: Any) -> np.ndarray:
    """Whether each output may depend on each input of the same sample."""
    if isinstance(system, Block):
        return system.direct_links
    if isinstance(system, control.StateSpace):
        return system.D != 0
    return np.ones((system.noutputs, system.ninputs), bool)


def _order_by_entries(wiring: Wiring) -> list[int]:
    """Run whole blocks while any is ready, and else one that can give a part of its outputs."""
    unknown = np.arange(wiring.feeds.shape[1]) >= len(wiring.input_labels)
    direct, fed, made = [*map(_direct, wiring.systems)], wiring.spans("ninputs"), wiring.spans("noutputs")
    order, pending = [], list(range(len(direct)))
    while pending:
        waiting = abs(wiring.feeds) @ unknown > 0
        left = {index: direct[index] @ waiting[fed[index]] for index in pending}
        whole = [index for index in pending if not left[index].any()]
        if not (ready := whole or [index for index in pending if (unknown[made[index]] > left[index]).any()]):
            raise graphlib.CycleError("an algebraic loop", on_cycles(wiring, unknown))
        order.append(ready[0])
        unknown[made[ready[0]]] = left[ready[0]]
        if whole:
            pending.remove(ready[0])
    return order


def vector_ports(labels: list[str]) -> dict[str, list[int]]:
    """The positions of each vector signal, where its labels stand together."""
    ports = port_names(labels)
    if any(positions[-1] - positions[0] >= len(positions) for positions in ports.values()):
        return {
            label: [position] for position, label in enumerate(labels)
        }  # interleaved, so each stands alone
    return ports


@lru_cache(maxsize=256)
def _matrix(entries: tuple[tuple[int, int, float], ...], shape: Shape) -> Banded:
    return Banded.from_triples(shape, *(np.array(part) for part in zip(*entries, strict=True)))
