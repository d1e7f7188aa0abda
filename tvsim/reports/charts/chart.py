"""A picture as plain data, which Matplotlib draws for a paper and Plotly for the report."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

#: Okabe and Ito's colours for colour-blind readers. Their yellow is too faint on white, so a wine stands in.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255")
DASHES = ("solid", "dashed", "dashdot", "dotted")
MARKERS = ("circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "star")
INK, GREY, FAINT = "#1A1A1A", "#6B6B6B", "#BDBDBD"


@dataclass
class Curve:
    """A line, points with bars from `low` to `high`, or a band from `low` up to `y`.

    `label` is its key among the drawn artists, and its entry in the legend if it is `listed`.
    `method` names the switch that shows it in the report.
    """

    label: str
    x: Any
    y: Any
    colour: str = INK
    kind: Literal["line", "points", "band"] = "line"
    dash: str = "solid"
    marker: str = "circle"
    width: float = 1.2
    opacity: float = 1.0
    low: Any = None
    high: Any = None
    method: str | None = None
    listed: bool = True
    #: Its entry in the legend, if that is not its label.
    legend: str = ""
    #: Whether a line holds each value until the next.
    steps: bool = False
    #: What the report says of each point under the pointer.
    hints: list[str] | None = None


@dataclass
class Chart:
    """`remarks` follow the title. `ticks` name the places 0, 1, ... on x, and `marks` are vertical lines."""

    title: str
    x_label: str
    y_label: str
    curves: list[Curve]
    synthetic: bool = False
    remarks: list[str] = field(default_factory=list)
    log_x: bool = False
    log_y: bool = False
    square: bool = False
    y_range: tuple[float, float] | None = None
    ticks: list[str] | None = None
    marks: dict[str, Any] = field(default_factory=dict)

    @property
    def subtitle(self) -> str:
        return "; ".join(filter(None, ["synthetic data" if self.synthetic else "", *self.remarks]))


def style(slot: int, **changes: Any) -> dict[str, Any]:
    """The colour of a method, and a dash once the colours run out."""
    rounds, place = divmod(slot, len(COLOURS))
    return {"colour": COLOURS[place], "dash": DASHES[rounds % len(DASHES)]} | changes


def unit_range(curves: list[Curve]) -> tuple[float, float]:
    """The range of an axis for gains: from 0 to 1, or further if a curve goes there."""
    heights = np.concatenate([[0, 1], *(curve.y for curve in curves)])
    return np.nanmin(heights) - 0.03, np.nanmax(heights) + 0.03


def positive(values: Any) -> np.ndarray:
    """The values that a logarithmic axis can show."""
    values = np.asarray(values, float)
    return values[np.isfinite(values) & (values > 0)]
