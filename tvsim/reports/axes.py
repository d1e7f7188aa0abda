"""Drawing a chart with Matplotlib."""

import textwrap
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter
from matplotlib.transforms import ScaledTranslation

from tvsim.errors import InputError
from tvsim.reports.charts.chart import GREY, Chart, Curve

#: Options under which text is shown as it is, whatever the user's rcParams say.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
MARKERS = {
    "circle": "o", "square": "s", "triangle-up": "^", "diamond": "D", "triangle-down": "v",
    "cross": "P", "star": "*", "x": "x",
}  # fmt: skip
LONGEST_LABEL = 48
MOST_IN_LEGEND = 24
CHARACTERS_AN_INCH = 13
#: A line with more points than DENSE is drawn thinner, or it would run together. A HEAVY one is left as it is.
DENSE, HEAVY = 1000, 1.3


class Drawing(NamedTuple):
    """What a plot drew: its figure, its axes, and each artist by its label."""

    figure: Any
    ax: Any
    artists: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Drawing of {', '.join(self.artists)}>"


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        return plt.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}. Give one Matplotlib Axes, or leave it out.")
    return ax


def shortened(text: str, length: int = LONGEST_LABEL) -> str:
    """One line that keeps both ends of a long name, since settings come last."""
    text = " ".join(text.split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - length // 2 :]}"


def draw(chart: Chart, ax: Axes | None) -> Drawing:
    ax = axes_or_new(ax, (5.2, 5.6) if chart.square else (9, 4.4))
    lines = [_draw_curve(ax, curve) for curve in chart.curves]
    pairs = list(zip(chart.curves, lines, strict=True))
    for label, place in chart.marks.items():
        ax.axvline(place, color=GREY, linewidth=0.8, linestyle="dashed")
        corner = {"xycoords": ("data", "axes fraction"), "xytext": (3, -2), "textcoords": "offset points"}
        ax.annotate(label, (place, 1), va="top", fontsize="small", color=GREY, **corner)  # type: ignore[arg-type]
    room = _room(ax)
    _scale(ax, chart, room)
    _title(ax, chart, room)
    _legend(ax, [(curve.legend or curve.label, line) for curve, line in pairs if curve.listed], room)
    return Drawing(ax.figure, ax, {curve.label: line for curve, line in pairs if len(curve.y)})


def draw_stacked(charts: list[Chart], title: str, axes: Any) -> Drawing:
    """Charts over one time axis, under one title and above one legend. The drawing's `ax` holds an Axes for each."""
    if axes is None:
        size = 9, 1.3 + 1.7 * len(charts)
        axes = plt.subplots(len(charts), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(charts) or not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"ax must hold {len(charts)} Matplotlib Axes, one for each panel. Or leave it out.")
    artists: dict[str, Any] = {}
    listed: dict[str, Any] = {}
    for ax, chart in zip(axes, charts, strict=True):
        top = {"title": title} if ax is axes[0] else {"title": "", "remarks": [], "synthetic": False}
        curves = [replace(curve, listed=False) for curve in chart.curves]
        drawn = draw(replace(chart, curves=curves, **top), ax).artists  # type: ignore[arg-type]
        listed |= {curve.legend or curve.label: drawn[curve.label] for curve in chart.curves if curve.listed}
        artists |= drawn
        if ax is not axes[-1]:
            ax.set_xlabel("")
    axes[0].figure.align_ylabels(axes)
    _legend(axes[-1], list(listed.items()), _room(axes[-1]))
    return Drawing(axes[0].figure, axes, artists)


def _room(ax: Axes) -> int:
    """The characters that fit across the axes."""
    return int(CHARACTERS_AN_INCH * ax.bbox.width / ax.figure.dpi)


def _draw_curve(ax: Axes, curve: Curve) -> Any:
    look: dict[str, Any] = {"color": curve.colour, "alpha": curve.opacity, "label": curve.label}
    y = np.where(np.isfinite(curve.y), curve.y, np.nan)
    if curve.kind == "line":
        width = curve.width * (0.6 if len(y) > DENSE and curve.width < HEAVY else 1)
        drawn = "steps-post" if curve.steps else "default"
        return ax.plot(curve.x, y, linestyle=curve.dash, linewidth=width, drawstyle=drawn, **look)[0]
    if curve.kind == "band":
        return ax.fill_between(curve.x, curve.low, y, linewidth=0, **look)
    if curve.low is not None:
        ax.vlines(curve.x, curve.low, curve.high, color=curve.colour, linewidth=2.5, alpha=0.45)
    edge = 1.6 if curve.marker == "x" else 0
    return ax.plot(curve.x, y, MARKERS[curve.marker], markersize=6, mew=edge, zorder=3, **look)[0]


def _scale(ax: Axes, chart: Chart, room: int) -> None:
    if chart.log_x:
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
    if chart.log_y:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(2.5, 0.5)))
    if chart.y_range:
        ax.set_ylim(chart.y_range)
    if chart.square:
        ax.set_aspect("equal", adjustable="datalim")
    if chart.ticks is not None:
        width = room // len(chart.ticks)
        names = [shortened(name) for name in chart.ticks]
        crowded = any(len(word) > width for name in names for word in name.split())
        slant: dict[str, Any] = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
        names = names if crowded else [textwrap.fill(name, max(width, 1)) for name in names]
        ax.set_xticks(range(len(names)), names, **slant, **LITERAL)
        ax.set_xlim(-0.5, len(names) - 0.5)
        for edge in range(1, len(names)):
            ax.axvline(edge - 0.5, color="0.85", linewidth=0.8, zorder=0)
    elif chart.curves and np.asarray(chart.curves[0].x).dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=max(5, room // 9), tz="UTC")
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator, tz="UTC", usetex=False))
    if chart.x_label.startswith("time"):
        ax.margins(x=0)
    ax.grid(axis="both" if chart.ticks is None else "y", color="0.92", linewidth=0.8)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that `LogFormatter` would, as 0.2 in place of 2e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def _title(ax: Axes, chart: Chart, room: int) -> None:
    ax.set_xlabel(shortened(chart.x_label), **LITERAL)
    ax.set_ylabel(shortened(chart.y_label), **LITERAL)
    lines = textwrap.wrap(chart.subtitle, max(room, 20))
    ax.set_title(shortened(chart.title, max(room, 30)), loc="left", pad=6 + 12 * len(lines), **LITERAL)
    if lines:
        above: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 4), "textcoords": "offset points"}
        ax.annotate("\n".join(lines), (0, 1), va="bottom", fontsize="small", color=GREY, **above, **LITERAL)


def _legend(ax: Axes, entries: list[tuple[str, Any]], room: int) -> None:
    """Under the axes, where it hides no data."""
    if not entries:
        return
    labels = [shortened(label) for label, _ in entries[:MOST_IN_LEGEND]]
    lengths, room = [len(label) + 6 for label in labels], int(1.35 * room)  # its type is smaller
    columns = len(labels) if sum(lengths) <= room else max(room // max(lengths), 1)
    labelled = ax.xaxis.get_tightbbox() or ax.bbox
    drop = (ax.bbox.y0 - labelled.y0) / ax.figure.dpi + 0.05
    under = ax.transAxes + ScaledTranslation(0, -drop, ax.figure.dpi_scale_trans)
    legend = ax.legend(
        [line for _, line in entries[:MOST_IN_LEGEND]],
        ["-"] * len(labels),  # Matplotlib would leave out a label that starts with an underscore
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=under,
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        title=f"the first {len(labels)} of {len(entries)}" if len(entries) > len(labels) else None,
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.8))
