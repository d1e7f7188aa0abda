"""The blocks of an interconnection, the wires between them, and a good order from left to right."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import control
import numpy as np
from scipy import sparse

from tvsim import blocks
from tvsim.blocks.block import labels as port_labels, port_names
from tvsim.blocks.sampling import as_state_space
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError

MOST_BLOCKS = 40
SYMBOLS = {
    "J": (blocks.Extrapolation, blocks.Forecast),
    "Φ": (blocks.Prediction, blocks.TaylorPrediction, blocks.WindowedPrediction),
    "Ψ": (blocks.Correction,),
    "K": (blocks.StaticGain, blocks.KalmanGain),
    "K(θ)": (blocks.ScheduledGain,),
    "θ": (blocks.ChangeRate,),
}
#: A plant and its model may be systems of any kind, so they are known by the names that `feedback_loop` gives them.
PLANT = "plant"
SYMBOLS_BY_NAME = {PLANT: "G", "model": "Ĝ"}


class Node(NamedTuple):
    """`symbol` is the paper's letter for it, if any. `within` names the inner diagram that holds it."""

    name: str
    symbol: str
    within: str


class Wire(NamedTuple):
    """A signal between two columns. Column 0 is the inputs, the nodes follow, and the last is the outputs.

    `mark` stands at the arrowhead: a sign or gain, and z⁻¹ if the signal acts only from the next sample on.
    """

    source: int
    target: int
    signal: str
    mark: str
    direct: bool


def read_graph(system: Any) -> tuple[list[Node], list[Wire]]:
    if not isinstance(system, control.NonlinearIOSystem | control.TransferFunction):
        raise InputError(
            f"a {type(system).__name__} is not a diagram. Build one, as with tvsim.interconnect."
        )
    owners = list(_owners(system))
    if len(owners) > MOST_BLOCKS:
        raise InputError(
            f"the diagram has {len(owners)} blocks, and {MOST_BLOCKS} can be drawn. Draw its parts."
        )
    wiring = Wiring.of(_opened(system))
    nodes = [
        Node(name, _symbol(name, part), owner)
        for name, part, owner in zip(wiring.names, wiring.systems, owners, strict=True)
    ]
    wires = list(dict.fromkeys(_wires(wiring)))
    order = _order(len(nodes), wires)
    column = {old: new for new, old in enumerate([0, *order, len(nodes) + 1])}
    wires = [wire._replace(source=column[wire.source], target=column[wire.target]) for wire in wires]
    return [nodes[old - 1] for old in order], wires


def _symbol(name: str, part: Any) -> str:
    by_kind = (symbol for symbol, kinds in SYMBOLS.items() if isinstance(part, kinds))
    return next(by_kind, SYMBOLS_BY_NAME.get(name, ""))


def _owners(system: Any, within: str = "", top: bool = True) -> Iterator[str]:
    if not isinstance(system, control.InterconnectedSystem):
        yield within
        return
    for part in system.syslist:
        yield from _owners(part, "" if top else system.name, top=False)


def _opened(system: Any) -> Any:
    """A stand-in that `Wiring` reads to the bottom: it keeps linear diagrams whole, and refuses dt = 0."""
    if isinstance(system, control.InterconnectedSystem):
        shell = object.__new__(control.InterconnectedSystem)
        vars(shell).update(vars(system), syslist=[_opened(part) for part in system.syslist], dt=1)
        return shell
    system = as_state_space(system)
    if system.dt == 0:
        system = copy.copy(system)
        system.dt = 1
    return system


def _wires(wiring: Wiring) -> Iterator[Wire]:
    signals, start = [], 0
    for source, labels in enumerate([wiring.input_labels, *(part.output_labels for part in wiring.systems)]):
        for name, at in port_names(labels).items():
            signals.append((source, name, np.add(at, start), [labels[i] for i in at]))
        start += len(labels)
    starts = wiring.offsets("ninputs")
    sinks = [
        (part, part.input_labels, wiring.feeds[starts[i] : starts[i + 1]])
        for i, part in enumerate(wiring.systems)
    ]
    for target, (part, labels, links) in enumerate([*sinks, (None, wiring.output_labels, wiring.taps)], 1):
        for rows in port_names(labels).values():
            fed = sparse.csr_array(links[rows])
            fed.eliminate_zeros()
            direct, sign = _acts_at_once(part, rows), _junction_sign(part, rows)
            delay = "z⁻¹" if isinstance(part, blocks.Block) and not direct else ""
            for source, name, columns, entries in signals:
                if (used := np.isin(fed.indices, columns)).any():
                    taken = np.flatnonzero(np.isin(columns, fed.indices))
                    signal = name if len(taken) == len(columns) else _some_of(name, entries, taken)
                    gain = _gain(fed.data[used] * (sign or 1), bool(sign) or np.diff(fed.indptr).max() > 1)
                    yield Wire(source, target, signal, f"{gain} {delay}".strip(), direct)


def _some_of(name: str, entries: list[str], taken: np.ndarray) -> str:
    return ", ".join(entries[i] for i in taken) if len(taken) < 3 else f"{len(taken)} of {name}"


def _gain(gains: np.ndarray, summed: bool) -> str:
    if np.ptp(gains):
        return "×M"
    return {1.0: "+" if summed else "", -1.0: "−"}.get(gains[0], f"×{gains[0]:.3g}".replace("-", "−"))


def _junction_sign(part: Any, rows: list[int]) -> float:
    """+1 or −1 for an input of a summing junction, and 0 for any other."""
    if not isinstance(part, control.StateSpace) or part.nstates or len(rows) == part.ninputs:
        return 0
    entries = set(part.D[:, rows].flat) - {0}
    return entries.pop() if len(entries) == 1 and np.isin(part.D, (-1, 0, 1)).all() else 0


def _acts_at_once(part: Any, rows: list[int]) -> bool:
    if isinstance(part, blocks.Block):
        own_label = port_labels(part.ports.inputs)[rows[0]]  # a renamed signal shows another
        return own_label.partition("[")[0] in part.feedthrough
    if isinstance(part, control.StateSpace):
        return bool(part.D[:, rows].any())
    return part is None or not part.nstates


def _order(count: int, wires: list[Wire]) -> list[int]:
    """Move one block at a time while that turns wires forwards or shortens them."""
    links = {(wire.source, wire.target): False for wire in wires}
    links |= {(wire.source, wire.target): True for wire in wires if wire.direct}
    sources, targets = np.array(list(links), int).reshape(-1, 2).T
    # A loop is best cut where a signal waits for the next sample.
    backwards = count * np.where(list(links.values()), 4, 2)

    def cost(order: list[int]) -> int:
        column = np.argsort([0, *order, count + 1])
        lengths = column[targets] - column[sources]
        return int((abs(lengths) + 2 * (lengths != 1) + backwards * (lengths < 0)).sum())

    def moves(order: list[int]) -> Iterator[list[int]]:
        for i, block in enumerate(order):
            rest = order[:i] + order[i + 1 :]
            yield from ([*rest[:j], block, *rest[j:]] for j in range(count))
            yield order[i:] + order[:i]

    order = list(range(1, count + 1))
    while cost(better := min(moves(order), key=cost)) < cost(order):
        order = better
    return order
