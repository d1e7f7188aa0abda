"""The report's plots that follow its switches, within a limit on the page's size."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from tvsim.design import Design
from tvsim.errors import InputError
from tvsim.reports.bounds import Checker, text_in
from tvsim.reports.charts import constraints, designs, response, series
from tvsim.reports.charts.chart import Chart, style
from tvsim.reports.page.figures import Figures
from tvsim.reports.runs import MOST_BY_DEFAULT, MethodRun, Run, study_run, track_run
from tvsim.reports.sources import HELD, PREDICTED, has_constraints, is_study
from tvsim.reports.timeline import Timeline
from tvsim.studies.ranking import foremost, leaders

#: The values in all time series together. Each takes a little over 5 bytes of the page.
MOST_VALUES = 2_400_000
MOST_POINTS = 20_000
MOST_METHODS, MOST_REGIMES, MOST_STATES, MOST_SIGNALS = 16, 12, 8, 40
#: The bound against ρ takes a search at every point, which is slow for large or many gains.
MOST_RHO_CURVES, LARGEST_RHO_GAIN = 20, 10
FIRST_POINTS = 600

CAPTIONS = {
    "outputs": "The plant's true outputs under the method with the least error. tvsim.plot_response draws any.",
    "inputs": "That method's decisions, which the plant takes as its inputs.",
    "decisions": "The noisy optimizer solves each sample on its own.",
    "error": "A pale line is the certified envelope of the method in that colour, if it has one.",
    "cost": "The cost on samples not yet seen, summed over the later rows. Above zero, the tuned filter is ahead.",
    "slack": "Zero is a limit that is met exactly, and below zero it is violated. Each row is in its own units. "
    "A method that filters the data meets its limits for the filtered sample, and so not always for the raw one. "
    "tvsim.plot_slack draws any row, for any method.",
    "prices": "The rise in least cost for each unit by which a row is tightened. For an equality, it is the rise as "
    "its right side grows: that of a balance is its price.",
    "gain": "0 trusts the prediction alone, and 1 the correction alone.",
    "schedule": "The gain that each design gives, as the data move faster.",
    "rho": "The bound that each gain can be certified for, at each contraction rate. It is drawn for the "
    f"methods that the page opens with, up to {MOST_RHO_CURVES} curves in all.",
}
OF_CONSTRAINTS = {"slack": constraints.slack_chart, "prices": constraints.price_chart}
OF_A_PLANT = {"outputs": "y", "inputs": "x"}


@dataclass
class Explorer:
    """`panels` maps a panel's name to its figures, by "regime" or "regime/state" positions."""

    regimes: list[str] = field(default_factory=list)
    states: list[str] = field(default_factory=list)
    switches: list[dict[str, Any]] = field(default_factory=list)
    panels: dict[str, dict[str, Any]] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    #: The times at which the page opens, if not the whole run.
    window: list[Any] | None = None


def explore(dataset: xr.Dataset, figures: Figures, checker: Checker) -> Explorer:
    explorer = Explorer()
    runs = _study_runs(dataset, explorer) if is_study(dataset) else _track_runs(dataset, explorer)

    def add(panel: str, key: object, chart: Chart) -> None:
        if panel in OF_CONSTRAINTS | OF_A_PLANT or any(curve.method for curve in chart.curves):
            explorer.panels.setdefault(panel, {})[str(key)] = figures.of(chart)

    if "x" in runs[0].methods[0].signals and "time" in runs[0].shared.dims:
        line = _timeline(runs, explorer)
        for place, run in enumerate(runs):
            noisy = _noisy(run, line, explorer)
            for state in range(len(explorer.states)):
                add("decisions", f"{place}/{state}", series.decisions_chart(run, line, state, noisy))
            if {"error", "excess_cost"} & set(run.methods[0].signals):
                add("error" if is_study(dataset) else "cost", place, series.error_chart(run, line))
            for panel, signal in OF_A_PLANT.items() if _has_response(run) else ():
                chart = response.signal_chart(best := run.of_best(), line, signal, most=MOST_SIGNALS)
                add(panel, place, replace(chart, remarks=[best.methods[0].label, *chart.remarks]))
            add("gain", place, series.gain_chart(run, line))
            for panel, chart_of in OF_CONSTRAINTS.items() if has_constraints(run.shared) else ():
                try:
                    add(panel, place, chart_of(run.of_best(), line))
                except InputError as error:
                    explorer.remarks.append(f"The plot of {panel} is left out of {run.subject}: {error}")
    else:
        explorer.remarks.append(
            'This study kept no time series. For them, run it again with --set keep="all".'
        )

    switched_on = {switch["name"] for switch in explorer.switches if switch["on"]}
    curves = 0
    for place, run in enumerate(runs):
        found = _named(run, "design", checker)
        if any(one.design.scheduled for one in found):
            add("schedule", place, designs.schedule_chart(found, run))
        first = replace(run, methods=[method for method in run.methods if method.label in switched_on])
        certified = _named(first, "certificate", checker)
        found = [one for one in certified if one.design.loop.n <= LARGEST_RHO_GAIN]
        if found and (curves := curves + len(found)) <= MOST_RHO_CURVES:
            add("rho", place, designs.rho_chart(found, run))
    if not explorer.panels:
        del explorer.remarks[:-1]  # the others speak of plots that are not there
    explorer.panels = {name: explorer.panels[name] for name in CAPTIONS if name in explorer.panels}
    return explorer


def _has_response(run: Run) -> bool:
    return "output" in run.methods[0].signals and not run.of_best().methods[0].failure


def _study_runs(study: xr.Dataset, explorer: Explorer) -> list[Run]:
    first = leaders(study)
    chosen = foremost(study, MOST_METHODS)
    labels = study["method"].values
    explorer.regimes = [str(name) for name in study["regime"].values[:MOST_REGIMES]]
    runs = [study_run(study, regime, labels[chosen].tolist()) for regime in explorer.regimes]
    methods = dict(zip(chosen, runs[0].methods, strict=True))
    explorer.switches = [_switch(methods[i], i in first[:MOST_BY_DEFAULT]) for i in sorted(chosen)]
    if len(labels) > len(chosen):
        explorer.remarks.append(
            f"These are {len(chosen)} of the {len(labels):,} methods, the best of each kind first."
        )
    if study.sizes["regime"] > MOST_REGIMES:
        explorer.remarks.append(f"These are the first {MOST_REGIMES} of {study.sizes['regime']:,} regimes.")
    if study.sizes["seed"] > 1:
        explorer.remarks.append(f"The plots below show the first of {study.sizes['seed']:,} seeds.")
    return runs


def _track_runs(track: xr.Dataset, explorer: Explorer) -> list[Run]:
    run = track_run(track, None)
    scored = [method for method in run.methods if "score" in method.signals]
    rivals = [method for method in scored if method.signals["approach"].item() not in (PREDICTED, HELD)]
    best = min(rivals, key=lambda method: method.signals["score"].item(), default=None)
    explorer.switches = [_switch(each, each is best or each is run.methods[0]) for each in run.methods]
    if "lower" in track:
        covered = float(track.attrs.get("interval_coverage", np.nan))
        coverage = "" if np.isnan(covered) else f" It covered {covered:.1%} of the optimizers after training."
        explorer.remarks.append(
            "The band is an interval for each sample's optimizer, from the samples before. It is calibrated on past "
            f"errors, and is not a certificate.{coverage}"
        )
    return [run]


def _named(run: Run, variable: str, checker: Checker) -> list[designs.Named]:
    every = (designs.Named(m.label, m.slot, checker.read(text_in(m.signals, variable))) for m in run.methods)
    return [one for one in every if isinstance(one.design, Design)]


def _switch(method: MethodRun, on: bool) -> dict[str, Any]:
    return {"name": method.label, "on": on, **style(method.slot)}


def _timeline(runs: list[Run], explorer: Explorer) -> Timeline:
    """Leave out entries of x before thinning the time, since a thinned series cannot be zoomed into."""
    names, length = runs[0].state_names, len(runs[0].time)
    sizes, for_a_state, others = runs[0].methods[0].signals.sizes, 0, 0
    for run in runs:
        for_a_state += len(run.methods) + 2 + 2 * ("lower" in run.shared)
        others += 1 + 2 * len(run.methods) + 2 * constraints.MOST_ROWS * has_constraints(run.shared)
        if _has_response(run):
            others += min(sizes["signal"], MOST_SIGNALS) + min(sizes["state"], MOST_SIGNALS)
    affordable = (MOST_VALUES // min(length, MOST_POINTS) - others) // for_a_state
    explorer.states = names[: np.clip(affordable, 1, MOST_STATES)]
    most = MOST_VALUES // (others + for_a_state * len(explorer.states))
    line = Timeline(runs[0].time, most=min(most, MOST_POINTS))
    if len(names) > len(explorer.states):
        explorer.remarks.append(
            f"To stay small, the page holds only {len(explorer.states)} of the {len(names):,} entries of x; "
            "tvsim.plot_decisions draws any."
        )
    if line.note:
        explorer.remarks.append(
            f"The {length:,} samples are {line.note}, so zooming in shows no more; the noisy optimizer shows "
            "single samples. The table uses every sample."
        )
    last_samples = FIRST_POINTS * length // len(line.time)
    if len(line.time) > 2 * FIRST_POINTS and not _ends_at_rest(runs[0], last_samples):
        ends = line.time[[-FIRST_POINTS, -1]]
        explorer.window = (np.datetime_as_string(ends, "ms") if ends.dtype.kind == "M" else ends).tolist()
    return line


def _ends_at_rest(run: Run, samples: int) -> bool:
    """Whether the optimizer stands still in the last samples, as at night on a feeder, which would show nothing."""
    if "reference" not in run.shared:
        return False
    last = run.shared["reference"].isel(time=slice(-samples, None))
    return bool((last.max("time") == last.min("time")).all())


def _noisy(run: Run, line: Timeline, explorer: Explorer) -> np.ndarray | None:
    try:
        return series.noisy_optimizer(run, line)
    except InputError as error:
        explorer.remarks.append(f"The noisy optimizer is left out of {run.subject}: {error}")
        return None
