"""The table of results, apart from the format that shows it."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from tvsim.reports.finding import finding_of
from tvsim.reports.sources import has_constraints, is_study, track_scores
from tvsim.reports.words import notes_on, number, steps_label, times, title_of
from tvsim.studies.ranking import LEAST_LEAD, RATIOS, STARRED_LEAD, foremost, summarize

COLUMNS_A_PANEL = 4
BOLD = "Bold is the best in its column"


class Entry(NamedTuple):
    value: str = ""
    detail: str = ""
    best: bool = False
    starred: bool = False


class Panel(NamedTuple):
    title: str
    columns: list[str]
    rows: dict[str, list[Entry]]


class Section(NamedTuple):
    legend: str
    panels: list[Panel]


class ResultTable(NamedTuple):
    title: str
    sections: list[Section]
    notes: list[str]


class Measure(NamedTuple):
    """A section of a study's table, shown if `summarize` gives its `column`.

    `value` and `detail` are templates, which name that function's columns.
    """

    column: str
    legend: str
    value: str
    detail: str = ""
    #: A stored bound is shown only after its proof is checked again, which the report does apart.
    is_bound: bool = False

    @property
    def heading(self) -> str:
        return self.column.replace("_", " ")

    def entry(self, row: Any) -> Entry:
        numbers: dict[str, str] = defaultdict(lambda: "none")
        for column, value in row._asdict().items():
            if isinstance(value, float) and pd.notna(value):
                numbers[column] = times(value) if column in RATIOS else number(value)
        return Entry(self.value.format_map(numbers), self.detail.format_map(numbers))


#: The sections that follow the errors.
MEASURES = (
    Measure(
        "true_violation",
        "Mean violation of each sample's worst constraint, at the mean of the data and not at the noisy sample.",
        "{true_violation}",
    ),
    Measure(
        "mean_violation",
        "Mean violation of each sample's worst constraint, at the plant's output (the largest).",
        "{mean_violation}",
        "({violation})",
    ),
    Measure("mean_cost", "Mean cost of the decision and that output.", "{mean_cost}"),
    Measure(
        "gain_margin",
        "Gain margin of the linearized loop, as a factor (phase margin in degrees). An unstable loop has none.",
        "{gain_margin}",
        "({phase_margin})",
    ),
    Measure(
        "bound",
        "Certified bound / measured mean error = their ratio. `tvsim design` prints what each assumes.",
        "{bound} / {mean} = {ratio}",
        is_bound=True,
    ),
    Measure(
        "rms_bound",
        "Certified mean-square bound / measured root-mean-square error = their ratio.",
        "{rms_bound} / {rms_error} = {rms_ratio}",
        is_bound=True,
    ),
)


def result_table(
    dataset: xr.Dataset, *, bounds: bool = False, most_methods: int | None = None
) -> ResultTable:
    """The table of a study, or of a result of `track`."""
    if not is_study(dataset):
        return ResultTable(title_of(dataset), [_costs(dataset)], notes_on(dataset))
    summary, count, seeds = summarize(dataset), dataset.sizes["method"], dataset.sizes["seed"]
    over = f" over {seeds:,} seeds ± its 95% confidence interval" if seeds > 1 else ""
    rule = "the paired differences support it" if seeds > 1 else f"it leads by {LEAST_LEAD:.0%} or more"
    legend = f"Mean error{over} (25th, 75th percentile). {BOLD} where {rule}, and † a lead of over {STARRED_LEAD:.0%}."
    if most_methods and count > most_methods:
        summary = summary[summary["method"].isin(dataset["method"].values[foremost(dataset, most_methods)])]
        legend += f" These are {most_methods} of {count:,} methods; `tvsim report --table` writes them all."
    sections = [Section(legend, list(_panels(summary, _error, "error")))]
    for measure in (m for m in MEASURES if m.column in summary and (bounds or not m.is_bound)):
        rows = summary.dropna(subset=measure.column) if measure.is_bound else summary
        section = Section(measure.legend, list(_panels(rows, measure.entry, measure.heading)))
        if not measure.is_bound and len(summary[["P", "C"]].drop_duplicates()) == 1:
            sections[0] = _beside(sections[0], section, measure.heading)
        elif section.panels:
            sections.append(section)
    return ResultTable(title_of(dataset), sections, [f"Data: {dataset.attrs['origin']}.", *notes_on(dataset)])


def _beside(first: Section, second: Section, heading: str) -> Section:
    """With only one (P, C), a further measure fits beside the errors as one more column."""
    panels = [
        Panel(title, [*columns, heading], {name: row + other.rows[name] for name, row in rows.items()})
        for (title, columns, rows), other in zip(first.panels, second.panels, strict=True)
    ]
    if len(first.panels[0].columns) == 1 and (steps := first.panels[0].columns[0]) != "error":
        panels = [panel._replace(columns=[f"error at {steps}", heading]) for panel in panels]
    return Section(f"{first.legend} {second.legend}", panels)


def _error(row: Any) -> Entry:
    if row.status != "ok":
        return Entry("diverged" if row.status.startswith("diverged") else "no gain")
    interval = "" if pd.isna(row.interval) else f"± {row.interval:.2g} "
    return Entry(number(row.mean), f"{interval}({number(row.q25)}, {number(row.q75)})", row.best, row.starred)


def _panels(summary: pd.DataFrame, entry: Callable[[Any], Entry], heading: str) -> Iterator[Panel]:
    """The paper's layout: for each regime, the methods against a few values of (P, C) at a time."""
    groups = list(dict.fromkeys(zip(summary["P"], summary["C"], strict=True)))
    both = any(map(all, groups))
    for regime, rows in summary.groupby("regime", sort=False):
        entries = {(row.variant, (row.P, row.C)): entry(row) for row in rows.itertuples()}
        for start in range(0, len(groups), COLUMNS_A_PANEL):
            shown = groups[start : start + COLUMNS_A_PANEL]
            lines = {
                variant: [entries.get((variant, group), Entry()) for group in shown]
                for variant in rows["variant"].unique()
                if any((variant, group) in entries for group in shown)
            }
            yield Panel(str(regime), [steps_label(*group, both) or heading for group in shown], lines)


def _costs(track: xr.Dataset) -> Section:
    best = finding_of(track).best
    rows = {
        f"{label} ({setting})" if setting else label: [
            Entry(f"{score:.5g}", f"± {error:.2g}" if error > 0 else "", label == best)
        ]
        for _, label, setting, score, error in track_scores(track).itertuples(index=False)
    }
    legend = (
        f"Mean excess cost on the next sample, over the {track.sizes['time'] - track.attrs['train_rows']:,} rows "
        "after training; bold is the winner, if its lead is clear. Every score includes the samples' own noise, "
        "which no method can remove. ± is the standard error of the difference from the first row."
    )
    if has_constraints(track):
        legend += " Where the limits move, each cost includes the price of what the decision violates."
    return Section(legend, [Panel("method", ["excess cost"], rows)])
