"""Decisions, errors and gains over time."""

from typing import Any

import numpy as np
import xarray as xr

from tvsim.errors import InputError
from tvsim.reports.charts.chart import FAINT, GREY, INK, Chart, Curve, positive, style, unit_range
from tvsim.reports.runs import MethodRun, Run, hindsight_remark
from tvsim.reports.timeline import Timeline

#: The error axis ends this far under the least median: an active constraint makes some errors zero.
DEPTH = 30
#: Where outliers reach further, the axis ends this share of the decisions' range beyond them.
OUTLIER_ROOM = 0.5


def decisions_chart(run: Run, line: Timeline, state: int | str, noisy: np.ndarray | None) -> Chart:
    """`noisy` is the result of `noisy_optimizer`, which serves every state."""
    if not any("x" in method.signals for method in run.methods):
        raise InputError("this result holds no decisions x. Give a study, or a result of simulate or track.")
    entry = run.state_position(state)
    curves = [_interval(run, line, entry)] if "lower" in run.shared else []
    if noisy is not None:
        curves.append(Curve("noisy optimizer", line.time, noisy[:, entry], FAINT, width=0.8))
    curves += [_curve(m, line, m.signals["x"][:, entry]) for m in _best_last(run) if "x" in m.signals]
    if "reference" in run.shared:
        reference = line.thin(run.shared["reference"][:, entry])
        curves.append(Curve("reference (uses later data)", line.time, reference, INK, width=1.3))
    chart = chart_over_time("Decisions", f"decision {run.state_names[entry]}", curves, run, line)
    if "lower" in run.shared:
        chart.remarks.append("the interval is calibrated on past errors, and is not a certificate")
    if "outlier" in run.shared and "x" in run.methods[0].signals:
        _mark_outliers(chart, run, line, entry)
    return chart


def _interval(run: Run, line: Timeline, entry: int) -> Curve:
    """Each row's interval is for the next sample, so it is drawn a row later."""
    lower, upper = (np.r_[np.nan, run.shared[name][:-1, entry].values] for name in ("lower", "upper"))
    label = f"{100 * float(run.shared.attrs['interval_level']):g}% interval, a sample ahead"
    low, high = -line.thin(-lower, upper=True), line.thin(upper, upper=True)
    return Curve(label, line.time, high, kind="band", low=low, opacity=0.2, **style(0))


def _mark_outliers(chart: Chart, run: Run, line: Timeline, entry: int) -> None:
    """Crosses on the first method's decisions, and an axis that the wild values do not stretch."""
    rows = line.span.start + np.flatnonzero(run.shared["outlier"][line.span].values.any(1))
    if not len(rows):
        return
    rows = rows[np.unique(rows // line.stretch, return_index=True)[1]]
    x = run.methods[0].signals["x"][:, entry].values
    chart.curves.append(Curve("outlier in the data", line.at(rows), x[rows], INK, "points", marker="x"))
    low, high = np.nanmin(x[line.span]), np.nanmax(x[line.span])
    room = OUTLIER_ROOM * (high - low)
    beyond = (((curve.y > high + room) | (curve.y < low - room)).any() for curve in chart.curves)
    if room > 0 and any(beyond):
        chart.y_range = low - room, high + room
        chart.remarks.append("some values lie beyond the axis")


def noisy_optimizer(run: Run, line: Timeline) -> np.ndarray | None:
    """The optimizer of each drawn sample's own cost. NaN where the sample has a gap."""
    if "noisy" in run.shared:
        return run.shared["noisy"][line.span].values[line.rows - line.span.start]
    if "y" not in run.shared or run.problem is None:
        return None
    # Where a limit follows the last decision, each optimizer depends on all those before it.
    rows = np.arange(line.span.stop) if run.problem.depends_on_last else np.unique(line.rows)
    y = run.shared["y"][rows[0] : rows[-1] + 1].values[rows - rows[0]]
    complete, optimizers = np.isfinite(y).all(1), np.full((len(y), run.problem.variables.shown.size), np.nan)
    if complete.any():
        optimizers[complete] = run.problem.solve(y[complete])
    return optimizers[np.searchsorted(rows, line.rows)]


def error_chart(run: Run, line: Timeline) -> Chart:
    if "excess_cost" in run.methods[0].signals:
        return _cost_chart(run, line)
    errors, envelopes = [], []
    for method in _best_last(run):
        errors.append(_curve(method, line, _error(method, run), width=0.9))
        if "envelope" in method.signals:
            envelope = line.thin(method.signals["envelope"], upper=True)
            look = style(method.slot, width=2.2, opacity=0.4, method=method.label, listed=False)
            if np.isfinite(envelope).any():
                envelopes.append(Curve(f"{method.label}: envelope", line.time, envelope, **look))
    key = [Curve("certified envelope", [], [], GREY, width=2.2, opacity=0.5)] if envelopes else []
    chart = chart_over_time("Error", "distance to the reference", [*envelopes, *errors, *key], run, line)
    if shown := [values for curve in envelopes + errors if len(values := positive(curve.y))]:
        chart.log_y = True
        chart.y_range = min(map(np.median, shown)) / DEPTH, 1.5 * max(map(np.max, shown))
    return chart


def gain_chart(run: Run, line: Timeline) -> Chart:
    curves = []
    if "theta" in run.shared:
        curves.append(Curve("θ, the data's rate of change", line.time, line.thin(run.shared["theta"]), FAINT))
    for method in run.methods:
        if (gain := _gain(method.signals, len(run.time))) is not None:
            curves.append(_curve(method, line, gain))
    axis = "mean diagonal of K" + (", and θ" if "theta" in run.shared else "")
    chart = chart_over_time("Gain", axis, curves, run, line)
    chart.y_range = unit_range(curves)
    return chart


def _cost_chart(run: Run, line: Timeline) -> Chart:
    """Without a reference, methods are judged by their cost on samples that they had not yet seen."""
    first = run.methods[0]
    base = first.signals["excess_cost"].values
    curves = []
    for method in run.methods:
        difference = method.signals["excess_cost"].values - base
        scored = np.logical_or.accumulate(np.isfinite(difference))
        curves.append(_curve(method, line, np.where(scored, np.nancumsum(difference), np.nan), width=1.6))
    chart = chart_over_time("Running cost", "summed difference in cost", curves, run, line)
    chart.remarks, chart.marks = [*chart.remarks, f"each method less {first.label}"], {}
    return chart


def _best_last(run: Run) -> list[MethodRun]:
    """The methods with a result, in an order that keeps a noisy one from hiding a good one."""

    def score(method: MethodRun) -> float:
        return next((method.signals[k].item() for k in ("mean_error", "score") if k in method.signals), 0.0)

    return sorted((method for method in run.methods if not method.failure), key=score, reverse=True)


def _error(method: MethodRun, run: Run) -> Any:
    if "error" in method.signals:
        return method.signals["error"]
    if "reference" not in run.shared or "x" not in method.signals:
        raise InputError(
            "an error needs the optimizer that was tracked. Pass reference=, such as problem.solve(mean)."
        )
    return np.linalg.norm(method.signals["x"].values - run.shared["reference"].values, axis=1)


def _gain(signals: xr.Dataset, length: int) -> np.ndarray | None:
    if "gain" in signals and np.isfinite(gain := signals["gain"].values).any():
        return gain
    if "mean_gain" in signals:
        return np.full(length, mean) if np.isfinite(mean := signals["mean_gain"].item()) else None
    if "K" in signals:
        K = signals["K"].values
        return (np.diagonal(K, axis1=1, axis2=2) if K.ndim == 3 else K.reshape(length, -1)).mean(1)
    return None


def _curve(method: MethodRun, line: Timeline, series: Any, width: float = 1.1) -> Curve:
    look = style(method.slot, width=width, method=method.label)
    return Curve(method.label, line.time, line.thin(series), **look)


def chart_over_time(what: str, y_label: str, curves: list[Curve], run: Run, line: Timeline) -> Chart:
    failed = [method.label for method in run.methods if method.failure]
    more = f" and {len(failed) - 2} more" if len(failed) > 2 else ""
    remarks = [line.note, f"no result from {', '.join(failed[:2])}{more}" if failed else ""]
    remarks.append(hindsight_remark(method.signals for method in run.methods))
    title = f"{what}: {run.subject}" if run.subject else what
    chart = Chart(title, line.label, y_label, curves, run.synthetic, remarks)
    if line.span.start < (train := int(run.shared.attrs.get("train_rows", 0))) < line.span.stop:
        chart.marks["end of training"] = line.at([train])[0]
    return chart
