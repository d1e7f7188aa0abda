"""Every method's score side by side."""

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.reports.charts.chart import COLOURS, GREY, MARKERS, Chart, Curve, style
from tvsim.reports.runs import hindsight_remark
from tvsim.reports.sources import is_study, is_synthetic, track_scores
from tvsim.reports.words import number, steps_label
from tvsim.studies.ranking import foremost

MOST_METHODS = 28
GROUP_WIDTH = 0.8


def comparison_chart(dataset: xr.Dataset) -> Chart:
    return _by_regime(dataset) if is_study(dataset) else _by_approach(dataset)


def _by_regime(whole: xr.Dataset) -> Chart:
    kind = "variant" if len(set(whole["variant"].values)) <= len(COLOURS) else "algorithm"
    colours, chosen = pd.factorize(whole[kind].values)[0], sorted(foremost(whole, MOST_METHODS))
    study = whole[["mean_error", "error_q25", "error_q75"]].isel(method=chosen)
    scores = study.mean("seed", skipna=False).transpose("method", "regime")
    mean, low, high = (scores[name].values for name in study.data_vars)
    steps = [steps_label(P, C) for P, C in zip(study["P"].values, study["C"].values, strict=True)]
    shapes = {label: MARKERS[i % len(MARKERS)] for i, label in enumerate(dict.fromkeys(steps))}
    regimes = [str(name) for name in study["regime"].values]

    curves, keys = [], {}
    for i, (label, variant) in enumerate(zip(study["method"].values, study[kind].values, strict=True)):
        colour = style(colours[chosen[i]])["colour"]
        places = np.arange(len(regimes)) + GROUP_WIDTH * ((i + 0.5) / len(chosen) - 0.5)
        cells = zip(mean[i], low[i], high[i], strict=True)
        hints = [f"{label}: {number(m)} ({number(a)}, {number(b)})" for m, a, b in cells]
        look = {"marker": shapes[steps[i]], "low": low[i], "high": high[i], "hints": hints, "listed": False}
        curves.append(Curve(str(label), places, mean[i], colour, "points", **look))
        keys[variant] = Curve(str(variant), [], [], colour, width=4)
    curves += keys.values()
    if 1 < len(shapes) <= len(MARKERS):
        curves += [Curve(k or "no P or C", [], [], GREY, "points", marker=m) for k, m in shapes.items()]

    seeds, count, failed = study.sizes["seed"], whole.sizes["method"], int(np.isnan(mean).sum())
    remarks = [
        "the mean, and a bar between the quartiles"
        + (f", averaged over {seeds:,} seeds" if seeds > 1 else ""),
        f"{len(chosen)} of {count:,} methods, the best of each kind first" if count > len(chosen) else "",
        f"{failed} without a result" if failed else "",
        hindsight_remark(whole.isel(method=method, seed=0) for method in chosen),
    ]
    chart = Chart("Error by method and regime", "regime", "distance to the reference", curves, ticks=regimes)
    chart.synthetic, chart.remarks = is_synthetic(whole), remarks
    chart.log_y = bool(failed < mean.size and 0 < 10 * np.nanmin(low) < np.nanmax(high))
    if chart.log_y:
        chart.y_range = np.nanmin([low, mean]) / 1.3, np.nanmax([high, mean]) * 1.3
    return chart


def _by_approach(track: xr.Dataset) -> Chart:
    scores, curves = track_scores(track), []
    labels = list(scores["label"])
    for i, (label, score) in enumerate(zip(labels, scores["score"], strict=True)):
        low, high = np.nanpercentile(track["excess_cost"][i].values, [25, 75])
        hint = f"{label}: {score:.4g} ({low:.4g}, {high:.4g})"
        look = style(i, low=[low], high=[high], hints=[hint], listed=False)
        curves.append(Curve(label, [i], [score], kind="points", **look))
    remarks = ["the mean after the training rows, and a bar between the quartiles"]
    axis = "excess cost on the next sample"
    return Chart("Cost by method", "method", axis, curves, is_synthetic(track), remarks, ticks=labels)
