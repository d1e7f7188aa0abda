"""A loop's outputs with their set points and limits, and its inputs with theirs."""

from typing import Any

import numpy as np
import xarray as xr

from tvsim.errors import InputError
from tvsim.feedback.aims import ProblemAims
from tvsim.reports.charts.chart import GREY, INK, Chart, Curve, style
from tvsim.reports.charts.series import chart_over_time
from tvsim.reports.runs import MethodRun, Names, Run, position_of
from tvsim.reports.timeline import Timeline

#: Outputs, or inputs, up to this number have a panel each. More share one, and beyond the second number are not named.
MOST_PANELS, MOST_NAMED = 4, 8
#: The axis reaches a limit that is within so many times the range of what is drawn.
NEAR = 3
#: Each thing that is drawn beside a signal: its variable, its entry in the legend, and its look.
GUIDES: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("{}_set_point", "set point", {"colour": INK, "dash": "dashed", "width": 1.1}),
    ("{}_lower", "limit", {"colour": GREY, "dash": "dotted", "width": 1.4}),
    ("{}_upper", "limit", {"colour": GREY, "dash": "dotted", "width": 1.4}),
)


def response_charts(run: Run, line: Timeline, outputs: Names = None, inputs: Names = None) -> list[Chart]:
    """The outputs' panels, and then the inputs'."""
    charts = []
    for signal, asked in (("y", outputs), ("x", inputs)):
        names = _Signals(run, _finished(run)[0]).names[signal]
        chosen = [asked] if isinstance(asked, str) else names if asked is None else asked
        entries = [position_of(name, names, "output" if signal == "y" else "input") for name in chosen]
        panels = [[entry] for entry in entries] if len(entries) <= MOST_PANELS else [entries]
        charts += [signal_chart(run, line, signal, panel) for panel in panels]
    if not charts:
        raise InputError("outputs and inputs are both empty. Name at least one signal.")
    return charts


def signal_chart(
    run: Run, line: Timeline, signal: str, entries: list[int] | None = None, most: int | None = None
) -> Chart:
    """Some entries of the output "y" or of the input "x", by default the first `most`. Inputs are drawn as steps."""
    methods, curves = [_Signals(run, method) for method in _finished(run)], []
    first, kind = methods[0], "outputs" if signal == "y" else "inputs"
    names = first.names[signal]
    entries = list(range(len(names)))[:most] if entries is None else entries
    for each in methods:
        for place, entry in enumerate(entries):
            alone, label = len(methods) == 1, each.method.label
            slot = place if alone and len(entries) <= MOST_NAMED else each.method.slot
            look = style(slot, width=1.4 if len(entries) <= MOST_NAMED else 0.7, steps=signal == "x")
            look["listed"] = 1 < len(entries) <= MOST_NAMED if alone else not place
            values = line.thin(each.values[signal][:, entry])
            key = names[entry] if alone else f"{label}: {names[entry]}"
            curves.append(Curve(key, line.time, values, legend=key if alone else label, **look))
    guides: dict[bytes, Curve] = {}
    for variable, legend, look in GUIDES:
        key = variable.format(signal)
        for entry in entries if key in first.values else ():
            if np.isfinite(values := line.thin(first.values[key][:, entry])).any():
                label = f"{names[entry]} {key[2:].replace('_', ' ')}"
                curve = Curve(label, line.time, values, steps=True, legend=legend, **look)
                curve.listed = all(other.legend != legend for other in guides.values())
                guides.setdefault(values.tobytes(), curve)  # entries often share one
    axis = names[entries[0]] if len(entries) == 1 else f"{len(entries)} {kind}"
    chart = chart_over_time(kind.capitalize(), axis, [*curves, *guides.values()], run, line)
    _leave_out_far_limits(chart)
    return chart


def _finished(run: Run) -> list[MethodRun]:
    if not (methods := [method for method in run.methods if not method.failure and "x" in method.signals]):
        raise InputError("this result holds no decisions x. Give a run of a loop, or a study with a plant.")
    return methods


def _leave_out_far_limits(chart: Chart) -> None:
    """A limit far from the signal would flatten it."""
    drawn = np.concatenate([curve.y for curve in chart.curves if curve.legend != "limit"])
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    reach = NEAR * (high - low) or np.inf
    limits = np.concatenate([[low, high], *(curve.y for curve in chart.curves if curve.legend == "limit")])
    near = limits[(limits >= low - reach) & (limits <= high + reach) & np.isfinite(limits)]
    if len(near) < np.isfinite(limits).sum():
        room = 0.06 * np.ptp(near)
        chart.y_range = near.min() - room, near.max() + room


class _Signals:
    """One method's tables `x` and `y` with their guides, and the `names` of their columns."""

    def __init__(self, run: Run, method: MethodRun) -> None:
        signals, length = method.signals, len(run.time)
        self.method, self.names = method, {"x": run.state_names if "state" in signals.coords else []}
        self.values = self._of_study(run, signals) if "output" in signals else self._of_run(signals)
        self.values = {name: np.reshape(table, (length, -1)) for name, table in self.values.items()}
        for signal in "xy":
            size = self.values[signal].shape[1]
            plain = [signal] if size == 1 else [f"{signal}[{entry}]" for entry in range(size)]
            stored = str(signals.attrs.get(f"{signal}_names", "")).splitlines()
            self.names[signal] = stored if stored not in ([], plain) else self.names.get(signal) or plain

    def _of_run(self, signals: xr.Dataset) -> dict[str, np.ndarray]:
        """A loop that was wired by hand may give its outputs other names."""
        if "kind" in signals.attrs or "error" in signals:
            raise InputError("this result has no plant. Draw it with plot_decisions.")
        keys = ("x", "y", "set_point", "x_lower", "x_upper", "y_lower", "y_upper")
        values = {key.replace("set", "y_set"): signals[key].values for key in keys if key in signals}
        if "y" not in values:
            others = {str(k): v.values.reshape(len(v), -1) for k, v in signals.data_vars.items() if k != "x"}
            if not others:
                raise InputError(
                    "this result has no output of a plant. Name it in the diagram's outputs, beside x."
                )
            values["y"] = np.hstack(list(others.values()))
            self.names["y"] = [
                f"{name}[{entry}]" if table.shape[1] > 1 else name
                for name, table in others.items()
                for entry in range(table.shape[1])
            ]
        return values

    def _of_study(self, run: Run, signals: xr.Dataset) -> dict[str, np.ndarray]:
        problem, output = run.problem, signals["output"].values
        assert problem is not None
        aims, y, x = ProblemAims(problem), output[:, problem.output], signals["x"].values
        inputs = {name: output[:, problem.data.span(name)] for name in problem.data.shapes}
        guides = aims.limits(problem.n, [""] * y.shape[1], inputs).bounds()
        if (set_points := aims.set_points(inputs)) is not None:
            guides["y_set_point"] = set_points
        if "signal" in signals.coords and signals["signal"].attrs.get("long_name") == "bus":
            self.names["y"] = [f"bus {bus}" for bus in signals["signal"].values]
        values = {"x": x, "y": y}
        return values | {key: np.broadcast_to(guide, values[key[0]].shape) for key, guide in guides.items()}
