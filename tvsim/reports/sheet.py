"""The table of results with its words, ready for any markup."""

import math
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from tvsim.errors import InputError
from tvsim.reports.runs import foremost
from tvsim.reports.sources import has_scores, is_study, is_synthetic
from tvsim.reports.text import Panel, arrange, failure, notes, number
from tvsim.studies import summarize


class Entry(NamedTuple):
    value: str = ""
    detail: str = ""
    best: bool = False
    starred: bool = False


class Sheet(NamedTuple):
    title: str
    legend: str
    panels: list[Panel]
    notes: list[str]


def result_sheet(dataset: xr.Dataset, most_methods: int | None = None) -> Sheet:
    return _study_sheet(dataset, most_methods) if is_study(dataset) else _track_sheet(dataset)


def title_of(dataset: xr.Dataset) -> str:
    attrs = dataset.attrs
    return str(attrs["title"]) if is_study(dataset) else f"Tracking {attrs['model']} on {attrs['origin']}"


def track_scores(track: xr.Dataset) -> pd.DataFrame:
    if not has_scores(track):
        raise InputError("this result compares no methods. Track data that go on after the training rows.")
    return pd.DataFrame(
        {name: track[name].values for name in ("approach", "label", "setting", "score", "score_error")}
    )


def track_notes(track: xr.Dataset) -> list[str]:
    return ["The data are synthetic."] * is_synthetic(track) + str(track.attrs.get("notes", "")).splitlines()


def _study_sheet(study: xr.Dataset, most_methods: int | None) -> Sheet:
    summary, seeds, count = summarize(study), study.sizes["seed"], study.sizes["method"]
    legend = "Mean error (25th, 75th percentile). Bold is the best in its column"
    if seeds > 1:
        legend = (
            f"Mean error over {seeds:,} seeds ± its 95% confidence interval (25th, 75th percentile). Bold is the "
            "best in its column where the paired differences support it"
        )
    legend += ", and † a lead of over 10%."
    if most_methods and count > most_methods:
        summary = summary[summary["method"].isin(study["method"].values[foremost(study, most_methods)])]
        legend += f" These are {most_methods} of {count:,} methods; `tvsim report --table` writes them all."
    panels = [
        panel._replace(rows={name: list(map(_entry, row)) for name, row in panel.rows.items()})
        for panel in arrange(summary)
    ]
    return Sheet(title_of(study), legend, panels, [f"Data: {study.attrs['origin']}.", *notes(study)])


def _entry(row: Any) -> Entry:
    if row is None or row.status != "ok":
        return Entry(failure(row.status) if row else "")
    interval = "" if math.isnan(row.interval) else f"± {row.interval:.2g} "
    return Entry(number(row.mean), f"{interval}({number(row.q25)}, {number(row.q75)})", row.best, row.starred)


def _track_sheet(track: xr.Dataset) -> Sheet:
    scores = track_scores(track)
    rows = {
        f"{label} ({setting})" if setting else label: [
            Entry(f"{score:.5g}", f"± {error:.2g}" if error > 0 else "", score == scores["score"].min())
        ]
        for _, label, setting, score, error in scores.itertuples(index=False)
    }
    legend = (
        f"Mean excess cost on the next sample, over the {track.sizes['time'] - track.attrs['train_rows']:,} rows "
        "after training; bold is the least. Every score includes the samples' own noise, which no method can "
        "remove. ± is the standard error of the difference from the first row."
    )
    return Sheet(title_of(track), legend, [Panel("method", ["excess cost"], rows)], track_notes(track))
