"""Charts as Plotly figures, whose long arrays are stored once and in binary."""

import base64
import html
from typing import Any

import numpy as np

from tvsim.reports.charts.chart import GREY, Chart, Curve

DASHES = {"solid": "solid", "dashed": "dash", "dashdot": "dashdot", "dotted": "dot"}
GRID = {"gridcolor": "#ebebeb", "linecolor": GREY, "ticks": "outside", "zeroline": False, "automargin": True}


class Figures:
    """Makes figures that refer to `arrays` by position. Every regime has the same times, for one."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, bytes], int] = {}

    @property
    def arrays(self) -> list[tuple[str, str]]:
        return [(kind, base64.b64encode(content).decode()) for kind, content in self._places]

    def of(self, chart: Chart) -> dict[str, Any]:
        dated = any(np.asarray(curve.x).dtype.kind == "M" for curve in chart.curves)
        across = _axis(chart.x_label, "date" if dated else "linear")
        up = _axis(chart.y_label, "log" if chart.log_y else "linear")
        if chart.y_range:
            up["range"] = np.log10(chart.y_range).tolist() if chart.log_y else list(chart.y_range)
        if chart.log_y:
            decades = np.ptp(up["range"]) if chart.y_range else 0
            up |= {"minorloglabels": "complete", "tickformat": "~g"}
            up["dtick"] = "D2" if decades < 4 else int(1 + decades // 10)
        lines = [_upright(_numbers(place).item(), "dash", label) for label, place in chart.marks.items()]
        if chart.ticks is not None:
            count = len(chart.ticks)
            across |= {"tickvals": list(range(count)), "ticktext": list(map(_text, chart.ticks))}
            across |= {"range": [-0.5, count - 0.5], "showgrid": False}
            lines += [_upright(edge - 0.5, "solid") for edge in range(1, count)]
        subtitle = {"text": _text(chart.subtitle), "font": {"color": GREY}}
        title = {"text": _text(chart.title), "subtitle": subtitle, "x": 0.01, "font": {"size": 15}}
        layout = {"title": title, "xaxis": across, "yaxis": up, "shapes": lines}
        return {"data": [self._trace(curve) for curve in chart.curves], "layout": layout}

    def _trace(self, curve: Curve) -> dict[str, Any]:
        name = _text(curve.legend or curve.label)
        trace: dict[str, Any] = {"name": name, "showlegend": curve.listed, "opacity": curve.opacity}
        x, y = _outline(curve) if curve.kind == "band" else (curve.x, curve.y)
        trace |= {"x": self._stored(x, "<f8"), "y": self._stored(y, "<f4"), "meta": curve.method}
        if curve.kind == "band":
            return trace | {"mode": "none", "fill": "toself", "fillcolor": curve.colour, "hoverinfo": "skip"}
        if curve.kind == "line":
            line = {"color": curve.colour, "width": 1.2 * curve.width, "dash": DASHES[curve.dash]}
            line |= {"shape": "hv"} if curve.steps else {}
            return trace | {"mode": "lines", "line": line, "hovertemplate": "%{x}<br>%{y:.4g}"}
        trace |= {"mode": "markers", "marker": {"color": curve.colour, "symbol": curve.marker, "size": 9}}
        if curve.hints:
            trace |= {"hovertext": list(map(_text, curve.hints)), "hoverinfo": "text"}
        if curve.low is not None:
            above, below = np.subtract(curve.high, curve.y), np.subtract(curve.y, curve.low)
            bars = {"array": self._stored(above, "<f8"), "arrayminus": self._stored(below, "<f8")}
            look = {"symmetric": False, "width": 0, "thickness": 3, "color": f"{curve.colour}77"}
            trace["error_y"] = bars | look
        return trace

    def _stored(self, values: Any, kind: str) -> dict[str, int]:
        numbers = _numbers(values) if len(values) else np.array([np.nan])  # Plotly lists no empty trace
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
        kind = kind if _fits_single_precision(numbers) else "<f8"
        return {"stored": self._places.setdefault((kind, numbers.astype(kind).tobytes()), len(self._places))}


def _axis(label: str, kind: str) -> dict[str, Any]:
    return {"title": {"text": _text(label)}, "type": kind, **GRID}


def _outline(band: Curve) -> tuple[np.ndarray, np.ndarray]:
    """Out along the top of a band, and back along its bottom."""
    known = np.isfinite(band.low) & np.isfinite(band.y)
    return np.r_[band.x[known], band.x[known][::-1]], np.r_[band.y[known], band.low[known][::-1]]


def _fits_single_precision(numbers: np.ndarray) -> bool:
    """False for huge or tiny values, and for small changes about a high level."""
    finite = numbers[np.isfinite(numbers)][::7]
    if len(finite) < 2:
        return False
    spread = np.subtract(*np.percentile(finite, [75, 25]))
    in_range = 1e-30 < np.nanmax(abs(numbers)) < 1e30
    return bool(in_range and (not spread or abs(np.median(finite)) < 1e4 * spread))


def _numbers(values: Any) -> np.ndarray:
    """Dates become milliseconds since 1970."""
    values = np.asarray(values)
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "ms")
    return values.astype(float)


def _upright(x: float, dash: str, label: str = "") -> dict[str, Any]:
    line = {"color": GREY if label else "#d9d9d9", "width": 1, "dash": dash}
    words = {"text": label, "textposition": "end", "textangle": 0, "xanchor": "left", "yanchor": "top"}
    return {"type": "line", "x0": x, "x1": x, "yref": "paper", "y0": 0, "y1": 1, "line": line, "label": words}


def _text(text: str) -> str:
    """Plotly reads some HTML in its labels, and fills in templates."""
    return html.escape(text, quote=False).replace("%{", "%&#123;")
