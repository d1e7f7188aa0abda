"""Where each block and wire goes, in inches.

The blocks stand in one row. A wire to the next block is straight, one that skips ahead runs in a lane above
the row, and feedback runs in a lane below it. So no wire can pass through a block.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from tvsim.reports.diagram.graph import Node, Wire

Point = tuple[float, float]
HALF_HEIGHT = 0.36
LANE = 0.3
PORT = 0.42
ABOVE, BELOW = 1, -1


class Label(NamedTuple):
    text: str
    at: Point
    across: str = "center"
    upright: str = "bottom"


class Line(NamedTuple):
    """One wire's way from its source to its arrowhead."""

    name: str
    points: list[Point]


@dataclass
class Bus:
    """Signals that leave one column for the same others, and share a lane."""

    source: int
    side: int
    marks: dict[int, str]
    signals: list[str]
    #: Whether it forks from the straight wire, which carries the same signals.
    forks: bool = False
    lane: int = 0

    @property
    def reach(self) -> tuple[float, float]:
        start = self.source + (0.5 if self.forks else 0.25 * self.side)
        ends = [start, *(target - 0.25 * self.side for target in self.marks)]
        return min(ends), max(ends)


@dataclass
class Placement:
    nodes: list[Node]
    wires: list[Wire]
    #: The width of a block's text, and of a wire's.
    node_width: Callable[[Node], float]
    text_width: Callable[[str], float]
    #: The left and right edge of each column.
    edges: list[tuple[float, float]] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    dots: list[Point] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.last = len(self.nodes) + 1
        self.straight = [
            [w for w in self.wires if (w.source, w.target) == (c, c + 1)] for c in range(self.last)
        ]
        self.buses = self._buses()
        self._assign_lanes()
        self._place_columns()
        for column, wires in enumerate(self.straight):
            if wires:
                self._route_straight(column, wires)
        for bus in self.buses:
            self._route_bus(bus)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """Left, right, bottom and top."""
        heights = [-HALF_HEIGHT, HALF_HEIGHT, *(self._height(bus) for bus in self.buses)]
        return -0.1, self.edges[-1][1] + 0.1, min(heights) - 0.15, max(heights) + 0.3

    def _buses(self) -> list[Bus]:
        reached: dict[tuple[int, int, str], dict[int, str]] = {}
        for wire in (wire for wire in self.wires if wire.target != wire.source + 1):
            side = ABOVE if wire.target > wire.source else BELOW
            marks = reached.setdefault((wire.source, side, wire.signal), {})
            marks[wire.target] = _joined([marks.get(wire.target, ""), wire.mark])
        buses: dict[object, Bus] = {}
        for (source, side, signal), marks in reached.items():
            bus = buses.setdefault((source, side, *sorted(marks.items())), Bus(source, side, marks, []))
            bus.signals.append(signal)
        for bus in buses.values():
            taken = any(b.forks for b in buses.values() if (b.source, b.side) == (bus.source, bus.side))
            bus.forks = not taken and set(bus.signals) == {wire.signal for wire in self.straight[bus.source]}
        return list(buses.values())

    def _assign_lanes(self) -> None:
        """Short buses take the inner lanes, so that long ones pass around them."""
        placed: list[Bus] = []
        for bus in sorted(self.buses, key=lambda bus: bus.reach[1] - bus.reach[0]):
            left, right = bus.reach
            beside = [b for b in placed if b.side == bus.side and b.reach[0] <= right and left <= b.reach[1]]
            bus.lane = 1 + max((other.lane for other in beside), default=0)
            placed.append(bus)

    def _ports(self, column: int, side: int) -> list[tuple[Bus, bool]]:
        """The buses that meet a block's top or bottom from left to right, and whether each enters it."""
        buses = sorted((bus for bus in self.buses if bus.side == side), key=lambda bus: bus.lane)
        entering = [(bus, True) for bus in buses if column in bus.marks]
        leaving = [(bus, False) for bus in buses if bus.source == column and not bus.forks]
        return entering + leaving[::-1] if side == ABOVE else leaving + entering[::-1]

    def _port(self, column: int, bus: Bus, entering: bool) -> Point:
        ports, (left, right) = self._ports(column, bus.side), self.edges[column]
        place = next(i for i, (other, enters) in enumerate(ports) if other is bus and enters == entering)
        return left + (right - left) * (place + 0.5) / len(ports), bus.side * HALF_HEIGHT

    def _place_columns(self) -> None:
        self.edges, x = [(0.0, 0.0)], 0.0
        for column, wires in enumerate(self.straight):
            own = [bus for bus in self.buses if bus.source == column]
            texts = [_joined([w.signal for w in wires]), *(_joined(bus.signals) for bus in own if not column)]
            x += max(map(self.text_width, texts)) + self.text_width(_joined([w.mark for w in wires]))
            x += 0.6 if any(bus.forks for bus in own) else 0.4
            width = 0.0
            if column < len(self.nodes):
                ports = max(len(self._ports(column + 1, side)) for side in (ABOVE, BELOW))
                width = max(self.node_width(self.nodes[column]) + 0.3, PORT * ports, 0.8)
            self.edges.append((x, x + width))
            x += width

    def _height(self, bus: Bus) -> float:
        return bus.side * (HALF_HEIGHT + 0.08 + LANE * bus.lane)

    def _name(self, source: int, target: int, signals: str) -> str:
        names = ["input", *(node.name for node in self.nodes), "output"]
        return f"{names[source]} → {names[target]}: {signals}"

    def _route_straight(self, column: int, wires: list[Wire]) -> None:
        start, end = self.edges[column][1], self.edges[column + 1][0]
        text = _joined([wire.signal for wire in wires])
        self.lines.append(Line(self._name(column, column + 1, text), [(start, 0), (end, 0)]))
        self.labels.append(Label(text, (start + (0.1 if column else 0), 0.04), "left"))
        marks = [f"{wire.signal}: {wire.mark}" for wire in wires if wire.mark]
        shared = len({wire.mark for wire in wires}) == 1
        mark = wires[0].mark if shared else "\n".join(marks)
        self.labels.append(Label(mark, (end - 0.05, -0.08), "right", "top"))

    def _route_bus(self, bus: Bus) -> None:
        height, text = self._height(bus), _joined(bus.signals)
        if bus.forks:
            start = self.edges[bus.source][1] + self.text_width(text) + 0.22, 0.0
            self.dots.append(start)
        else:
            start = self._port(bus.source, bus, entering=False) if bus.source else (0.0, height)
        output = self.edges[-1][0], height
        ends = {at: output if at == self.last else self._port(at, bus, entering=True) for at in bus.marks}
        farthest = max(ends.values(), key=lambda end: abs(end[0] - start[0]))
        for target, end in ends.items():
            way = list(dict.fromkeys([start, (start[0], height), (end[0], height), end]))
            self.lines.append(Line(self._name(bus.source, target, text), way))
            self.dots += [] if end == farthest else [(end[0], height)]
            if target == self.last:
                self.labels.append(Label(bus.marks[target], (end[0], height - 0.08), "right", "top"))
                self.labels.append(Label(text, (end[0] - 0.15, height + 0.04), "right"))
            else:
                beside = end[0] + 0.08, end[1] + 0.13 * bus.side
                self.labels.append(Label(bus.marks[target], beside, "left", "center"))
        inset = 0.08 * bus.side * bool(bus.source or bus.forks)
        across = "left" if bus.side == ABOVE else "right"
        self.labels.append(Label(text, (start[0] + inset, height + 0.04), across))


def _joined(texts: list[str]) -> str:
    distinct = list(dict.fromkeys(filter(None, texts)))
    return ", ".join(distinct if len(distinct) <= 5 else [*distinct[:3], f"{len(distinct) - 3} more"])
