"""Drawing a block diagram with Matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Circle, FancyBboxPatch, Polygon
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from tvsim.reports.axes import LITERAL, Drawing, axes_or_new, shortened
from tvsim.reports.charts.chart import COLOURS, GREY, INK
from tvsim.reports.diagram.graph import PLANT, Node, read_graph
from tvsim.reports.diagram.layout import HALF_HEIGHT, Line, Placement, Point
from tvsim.reports.sources import is_track_result

SYMBOL_SIZE, NAME_SIZE, SMALL_SIZE = 16, 10, 8
LONGEST_NAME = 26
ARROW = 0.11


def plot_diagram(system: Any, *, ax: Axes | None = None) -> Drawing:
    """The block diagram of an interconnection, from its wiring.

    Nested diagrams are opened. Wires that skip a block run above the row, and feedback runs below it.
    At an arrowhead, z⁻¹ means that the block uses the signal only from the next sample on; + and − mark
    signals that are added into one input, and × a gain (×M if its entries differ). A system named
    "plant", as in `feedback_loop`, stands out as G.

    Parameters
    ----------
    system : python-control system, or a result of `track`
        From `tvsim.interconnect`, `control.interconnect` or `control.feedback`, with up to 40 blocks.
    ax : Axes, optional
        The diagram is scaled to fit. The default is a new figure of the diagram's own size.

    Returns
    -------
    Drawing
        Its `artists` hold each block by its name, and each wire as "source → target: signals".

    Examples
    --------
    >>> "kalman_gain" in plot_diagram(tv_ekf(load_model("tracking", n=1), Q=1, R=1)).artists
    True
    """
    nodes, wires = read_graph(system.system if is_track_result(system) else system)
    wires = [wire._replace(signal=shortened(wire.signal, LONGEST_NAME)) for wire in wires]
    layout = Placement(nodes, wires, _node_width, lambda text: _width(text, NAME_SIZE))
    left, right, bottom, top = layout.bounds
    ax = axes_or_new(ax, (right - left + 0.1, top - bottom + 0.1))
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()

    artists = {line.name: _draw_line(ax, line) for line in layout.lines}
    for node, edges in zip(nodes, layout.edges[1:], strict=False):
        artists[node.name] = _draw_node(ax, node, *edges)
    for dot in layout.dots:
        ax.add_patch(Circle(dot, 0.035, color=INK, linewidth=0))
    for text, at, across, upright in layout.labels:
        if text:
            _write(ax, text, at, NAME_SIZE if upright == "bottom" else SMALL_SIZE + 1, ha=across, va=upright)
    return Drawing(ax.figure, ax, artists)


class _ScaledText(Text):
    """Text that grows and shrinks with the axes, so that it always fits its block."""

    full_size = 10.0

    def draw(self, renderer: Any) -> None:
        self.set_fontsize(self.full_size * self.get_transform().get_matrix()[0, 0] / self.figure.dpi)
        super().draw(renderer)


def _write(ax: Axes, words: str, at: Point, size: float, **options: Any) -> None:
    look: dict[str, Any] = {"color": INK, "ha": "center", "va": "center"} | options
    text = _ScaledText(at[0], at[1], words, fontsize=size, in_layout=False, **look, **LITERAL)
    text.full_size = size
    ax.add_artist(text)


def _width(text: str, size: float) -> float:
    font = FontProperties(size=size)
    return text_to_path.get_text_width_height_descent(text, font, False)[0] / 72 if text else 0


def _rows(node: Node) -> list[tuple[str, float, str]]:
    """The lines in a block: their words, size and colour."""
    rows = [
        (node.symbol, SYMBOL_SIZE, _colours(node)[1]),
        (shortened(node.name, LONGEST_NAME), NAME_SIZE, INK),
        (node.within and f"in {shortened(node.within, LONGEST_NAME)}", SMALL_SIZE, GREY),
    ]
    return [row for row in rows if row[0]]


def _colours(node: Node) -> tuple[str, str]:
    """A block's fill and its edge."""
    if PLANT in (node.name, node.within):
        return "#FBE9DC", COLOURS[1]
    return ("#E6F1F8", COLOURS[0]) if node.symbol else ("#F2F2F2", GREY)


def _node_width(node: Node) -> float:
    return max((_width(words, size) for words, size, _ in _rows(node)), default=0)


def _draw_node(ax: Axes, node: Node, left: float, right: float) -> FancyBboxPatch:
    fill, edge = _colours(node)
    shape = (left, -HALF_HEIGHT), right - left, 2 * HALF_HEIGHT, "round,pad=0,rounding_size=0.06"
    box = FancyBboxPatch(*shape, facecolor=fill, edgecolor=edge, linewidth=1.3, zorder=2)
    ax.add_patch(box)
    heights = [1.25 * size / 72 for _, size, _ in _rows(node)]
    middles = sum(heights) / 2 - np.cumsum(heights) + np.divide(heights, 2)
    for (words, size, colour), middle in zip(_rows(node), middles, strict=True):
        _write(ax, words, ((left + right) / 2, middle), size, color=colour)
    return box


def _draw_line(ax: Axes, line: Line) -> Any:
    points = np.array(line.points)
    tip, along = points[-1].copy(), np.sign(points[-1] - points[-2]) * ARROW
    across = 0.4 * along[::-1]
    ax.add_patch(Polygon([tip, tip - along + across, tip - along - across], color=INK, linewidth=0))
    points[-1] -= along / 2
    return ax.plot(*points.T, color=INK, linewidth=1.1, solid_joinstyle="miter", zorder=1)[0]
