"""The slack and the prices of a problem's constraints, along the decisions of a run's first method."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from tvsim.errors import InputError, suggest
from tvsim.problems import Problem
from tvsim.reports.charts.chart import DASHES, Chart, Curve, style
from tvsim.reports.charts.series import chart_over_time
from tvsim.reports.runs import Names, Run
from tvsim.reports.sources import is_predictive
from tvsim.reports.timeline import Timeline

MOST_ROWS = 6
#: Samples times rows. Of a longer window, only the end is worked out.
MOST_ENTRIES = 10_000_000
#: As a share of its row's largest terms, a slack closer to zero than this counts as zero.
ROUNDING = 1e-7


def slack_chart(run: Run, line: Timeline, names: Names = None) -> Chart:
    """By default the rows that are violated, and then those that are most often met and released."""
    rows, signals = _problem(run).constraints, run.methods[0].signals
    slack, x = _evaluated(Problem.slack, run, line), signals["x"][line.span].values
    zero = ROUNDING * (abs(rows.matrix) @ _problem(run).variables.padded(abs(x).max(axis=0), "x"))
    violated, tight = slack < -zero, slack <= zero
    switches = (tight[1:] != tight[:-1]).sum(0)
    interest = np.where(rows.is_equality, 0, 1 + switches + tight.any(0)) + len(slack) * violated.sum(0)
    chosen = _chosen(rows.labels, interest, names)
    chart = _chart("Slack", "distance to the nearer limit", slack, chosen, run, line)
    count, data = int(violated.any(1).sum()), "plant's output" if "output" in signals else "raw samples"
    told = f"{count:,} of {len(slack):,} decisions violate a row" if count else "none is violated"
    chart.remarks.append(f"{told} at the {data}" if rows.depends_on_y else told)
    return chart


def price_chart(run: Run, line: Timeline, names: Names = None) -> Chart:
    """By default the rows with the largest multipliers. Those that a run recorded come before exact ones."""
    signals = run.methods[0].signals
    if recorded := "multiplier" in signals and "constraint" in signals.coords:
        labels, prices = list(map(str, signals["constraint"].values)), signals["multiplier"][line.span].values
    elif is_predictive(run.shared):
        raise InputError("a study of predictive control keeps no plans, and so no prices.")
    else:
        labels, prices = _problem(run).constraints.labels, _evaluated(Problem.multipliers, run, line)
    chosen = _chosen(labels, np.nansum(abs(prices), axis=0), names)
    chart = _chart("Prices", "rise in cost for a unit (multiplier)", prices, chosen, run, line)
    chart.remarks.append("" if recorded else "at each sample's own optimizer")
    return chart


def _problem(run: Run) -> Problem:
    if "x" not in run.methods[0].signals or run.methods[0].failure:
        raise InputError(f"{run.methods[0].label} has no decisions. Choose a method that has.")
    if run.problem is None or "y" not in run.shared:
        raise InputError("this result does not hold its problem and its data. Pass problem= and y=.")
    if not run.problem.constraints:
        raise InputError(
            "this problem has no constraints. A regularizer, such as a box, has no rows to draw."
        )
    return run.problem


def _evaluated(function: Callable[..., np.ndarray], run: Run, line: Timeline) -> np.ndarray:
    """A function of the decisions and the data, for the window's last samples. NaN at a gap or an outlier."""
    problem = _problem(run)
    start = max(line.span.start, line.span.stop - MOST_ENTRIES // len(problem.constraints))
    samples = slice(max(start - 1, 0), line.span.stop)  # a limit may depend on the decision before
    signals = run.methods[0].signals
    x, y = signals["x"][samples].values, pd.DataFrame(run.shared["y"][samples].values)
    if "output" in signals:  # what the plant truly gave, as the problem's data
        y = pd.DataFrame(problem.disturbance(x, signals["output"][samples].values))
    if "outlier" in run.shared:
        y = y.mask(run.shared["outlier"][samples].values > 0)
    values = function(problem, x, y.ffill().bfill().fillna(0).to_numpy())
    return np.where(y.isna().to_numpy().any(1, keepdims=True), np.nan, values)[start - samples.start :]


def _chart(
    what: str, y_label: str, values: np.ndarray, rows: dict[int, str], run: Run, line: Timeline
) -> Chart:
    curves = []
    for slot, (row, label) in enumerate(rows.items()):
        series = np.r_[np.full(line.span.stop - len(values), np.nan), values[:, row]]
        # Rows often coincide, and dashes let one show through another.
        look = style(slot, dash=DASHES[slot % len(DASHES)], width=1.2 if slot else 2)
        curves.append(Curve(label, line.time, line.thin(series), **look))
    chart = chart_over_time(f"{what} under {run.methods[0].label}", y_label, curves, run, line)
    if len(rows) < values.shape[1]:
        chart.remarks.append(f"{len(rows)} of {values.shape[1]:,} rows")
    if len(values) < line.span.stop - line.span.start:
        chart.remarks.append(f"only the last {len(values):,} samples")
    return chart


def _chosen(labels: list[str], interest: np.ndarray, names: Names) -> dict[int, str]:
    """A name is a row's label or its constraint's. The constraints take turns, each with its most telling row."""
    rows = pd.DataFrame({"label": labels, "interest": interest})
    rows["constraint"] = [re.sub(r"^\((.*)\)$", r"\1", re.sub(r"\[\d+\]$", "", label)) for label in labels]
    asked = [names] if isinstance(names, str) else list(names or [])
    for name in asked:
        if name not in (offered := dict.fromkeys([*rows["constraint"], *labels])):
            raise InputError(f"there is no constraint '{name}'. {suggest(str(name), offered)}")
    exact = rows.index[rows["label"].isin(asked)]
    if asked:
        rows = rows[rows["constraint"].isin(asked)]
    elif interest.any():
        rows = rows[rows["interest"] > 0]
    rows = rows.sort_values("interest", ascending=False, kind="stable")
    turns = rows.groupby("constraint").cumcount().sort_values(kind="stable")
    return {row: labels[row] for row in sorted({*exact, *turns.index[:MOST_ROWS]})}
