"""A study's results as plain text."""

import json
import math
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.problems.curvature import Curvature
from tvsim.studies import summarize
from tvsim.studies.designs import cells, stored_design

COLUMNS_A_TABLE = 4
WIDTH = 110


class Panel(NamedTuple):
    """A part of a table. `rows` holds each row's entries by its name, with None for an empty place."""

    title: str
    columns: list[str]
    rows: dict[str, list[Any]]


def study_table(study: xr.Dataset) -> str:
    """The paper's table: for each regime, the methods against (P, C)."""
    summary, seeds = summarize(study), study.sizes["seed"]
    legend = "Mean error (25th, 75th percentile). < marks the best for each (P, C), and * a lead of over 10%."
    if seeds > 1:
        legend = (
            f"Mean error over {seeds} seeds +- its 95% confidence interval (25th, 75th percentile). < marks the best "
            "for each (P, C) where the paired differences support it, and * a lead of over 10%."
        )
    parts = [heading(study), _wrap(legend) + "\n\n" + _grid(summary, _errors)]
    if (certified := summary[summary["bound"].notna()]).size:
        title = (
            "Certified bound / measured mean error = their ratio. `tvsim design` prints what each assumes."
        )
        parts.append(f"{title}\n\n{_grid(certified, _bounds)}")
    if remarks := notes(study):
        parts.append("\n".join(_wrap(f"- {note}", subsequent_indent="  ") for note in remarks))
    return "\n\n".join(parts)


def design_sheet(study: xr.Dataset) -> str:
    parts = [heading(study)]
    for cell in cells(study):
        title = f"{cell.regime.item()}: {cell.method.item()}"
        lines = [title, "-" * len(title)]
        if design := stored_design(cell, "design"):
            lines.append(
                f"K was designed by the {design.recipe} recipe ({design.method}), from the reference path."
            )
        if certificate := stored_design(cell, "certificate"):
            measured = cell.mean_error.item()
            ratio = f"; the bound is {number(certificate.bound / measured)} times that" if measured else ""
            lines += [str(certificate), f"The measured mean error is {number(measured)}{ratio}."]
        else:
            lines += [str(design or ""), cell.uncertified.item() or cell.status.item()]
        parts.append("\n".join(filter(None, lines)))
    return "\n\n".join(parts)


def heading(study: xr.Dataset) -> str:
    attrs, problem = study.attrs, json.loads(study.attrs["problem"])
    return (
        f"{attrs['title']}\n"
        f"Data:  {attrs['origin']}, {attrs['samples']:,} samples, scored after the first {attrs['burn_in']:,}\n"
        f"Model: {problem['name']}, n = {problem['n']}, {Curvature(**problem['curvature'])}"
    )


def notes(study: xr.Dataset) -> list[str]:
    """What a reader must know beside the numbers: who used hindsight, and which cells failed."""
    found = ["The data are synthetic."] if study.attrs["synthetic"] else []
    if not study.attrs["synthetic"] or json.loads(study.attrs["scenario"])["data"]["source"] == "demand":
        found.append(
            "Errors are distances to the optimizer at a centred average of the data, which uses later samples."
        )
    if missing := study.attrs.get("missing"):
        found.append(
            f"{missing:,} values are missing. The reference bridges them with straight lines, which are scored too."
        )
    first = study[["hindsight"]].isel(seed=0).to_dataframe().reset_index()
    first = first.assign(hindsight=first["hindsight"].str.split("; ")).explode("hindsight")
    for hindsight, rows in first[first["hindsight"] != ""].groupby("hindsight", sort=False):
        regimes = rows["regime"].unique()
        where = f" in {', '.join(regimes)}" if len(regimes) < study.sizes["regime"] else ""
        found.append(f"{', '.join(rows['algorithm'].unique())}{where}: {hindsight}.")
    errors = study["mean_error"]
    if study.sizes["seed"] > 1 and (alike := (errors.max("seed") == errors.min("seed")).all("method")).any():
        found.append(
            f"{', '.join(study['regime'].values[alike.values])}: nothing is drawn at random, so the seeds are "
            "one and the same run, and their intervals say nothing."
        )
    status = study["status"].to_series()
    failed = status[status != "ok"]
    found += [
        f"{regime}, {method}, seed {seed}: {why}." for (regime, method, seed), why in failed[:10].items()
    ]
    return found + [f"{len(failed) - 10} more cells failed; see the dataset's status."] * (len(failed) > 10)


def number(value: float) -> str:
    """One decimal for errors like the paper's, and three digits for others."""
    return f"{value:.1f}" if 1 <= abs(value) < 1e5 else f"{value:.3g}"


def steps_label(P: int, C: int, beside: Iterable[tuple[int, int]] = ()) -> str:
    return (
        f"(P, C) = ({P}, {C})"
        if (P and C) or any(map(all, beside))
        else f"P = {P}"
        if P
        else f"C = {C}"
        if C
        else "error"
    )


def failure(status: str) -> str:
    return "diverged" if status.startswith("diverged") else "no gain"


def _errors(row: Any) -> str:
    if row.status != "ok":
        return failure(row.status)
    interval = "" if math.isnan(row.interval) else f" +- {row.interval:.2g}"
    return f"{number(row.mean)}{interval} ({number(row.q25)}, {number(row.q75)}){' <' * row.best}{'*' * row.starred}"


def _bounds(row: Any) -> str:
    return f"{number(row.bound)} / {number(row.mean)} = {number(row.ratio)}"


def arrange(summary: pd.DataFrame) -> Iterator[Panel]:
    """The paper's layout: for each regime, the methods against a few values of (P, C) at a time."""
    groups = list(dict.fromkeys(zip(summary["P"], summary["C"], strict=True)))
    entries = {(row.regime, row.variant, (row.P, row.C)): row for row in summary.itertuples()}
    for regime, rows in summary.groupby("regime", sort=False):
        for start in range(0, len(groups), COLUMNS_A_TABLE):
            shown = groups[start : start + COLUMNS_A_TABLE]
            lines = {
                variant: [entries.get((regime, variant, group)) for group in shown]
                for variant in rows["variant"].unique()
            }
            filled = {variant: line for variant, line in lines.items() if any(line)}
            yield Panel(str(regime), [steps_label(*group, groups) for group in shown], filled)


def _grid(summary: pd.DataFrame, describe: Any) -> str:
    """One table for each regime, with columns that line up across them."""
    lines: list[list[str]] = []
    for regime, columns, rows in arrange(summary):
        lines.append([regime, *columns])
        lines += [[f"  {name}", *(describe(e) if e else "" for e in row)] for name, row in rows.items()]
        lines.append([])
    widths = np.max([[*map(len, line), *[0] * (COLUMNS_A_TABLE + 1 - len(line))] for line in lines], axis=0)
    padded = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return "\n".join(padded).rstrip()


def _wrap(text: str, **options: Any) -> str:
    return textwrap.fill(text, WIDTH, **options)
