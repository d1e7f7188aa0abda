"""The table of results as CSV, Markdown or LaTeX."""

import re
from typing import Any

import pandas as pd
import xarray as xr

from tvsim.data import safe_cell
from tvsim.errors import InputError, suggest
from tvsim.files import PathLike, atomic_path, check_output
from tvsim.reports.sheet import Entry, Sheet, result_sheet, track_scores
from tvsim.reports.sources import as_dataset, is_study, is_synthetic
from tvsim.studies import summarize

SUFFIXES = {".csv": "csv", ".md": "markdown", ".tex": "latex"}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after \\ or a rule, these would start an argument
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
    }
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
)


def format_table(result: Any, format: str = "markdown") -> str:
    """The table of a study, or of a result of `track`.

    Parameters
    ----------
    result : dataset, result of `track`, or the path of a stored one
    format : {"markdown", "latex", "csv"}
        Markdown and LaTeX have the paper's layout, with its notes; LaTeX needs the package booktabs.
        CSV has one row for each entry, at full precision, with the columns of `summarize`.
    """
    if format not in SUFFIXES.values():
        raise InputError(f"'{format}' is not a format for a table. {suggest(str(format), SUFFIXES.values())}")
    dataset = as_dataset(result)
    if format == "csv":
        return _csv(dataset)
    return (_markdown if format == "markdown" else _latex)(result_sheet(dataset))


def write_table(result: Any, path: PathLike) -> None:
    """Write `format_table` to a file whose name ends in .csv, .md or .tex."""
    target = check_output(path, list(SUFFIXES))
    text = format_table(result, SUFFIXES[target.suffix.lower()])
    with atomic_path(target) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def _csv(dataset: xr.Dataset) -> str:
    table = summarize(dataset) if is_study(dataset) else track_scores(dataset)
    if is_study(dataset):
        used = dataset["hindsight"].isel(seed=0).transpose("regime", "method").to_series()
        table["hindsight"] = used[pd.MultiIndex.from_frame(table[["regime", "method"]])].values
    table["data"] = ("synthetic: " if is_synthetic(dataset) else "") + str(dataset.attrs["origin"])
    safe = table.map(lambda cell: safe_cell(cell) if isinstance(cell, str) else cell)
    return safe.to_csv(index=False, lineterminator="\n")


def _markdown(sheet: Sheet) -> str:
    def plain(text: str) -> str:
        # An underscore within a word has no meaning, and names are full of them.
        return re.sub(
            r"[\\`*\[\]<>|&$~#!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|^[-+]", r"\\\g<0>", _one_line(text)
        )

    def show(entry: Entry) -> str:
        value = f"**{entry.value}**" if entry.best else entry.value
        return f"{value}{'†' * entry.starred} {entry.detail}".strip()

    parts = [f"**{plain(sheet.title)}**", plain(sheet.legend)]
    for title, columns, rows in sheet.panels:
        lines = [[plain(title), *columns], [":--", *["--:"] * len(columns)]]
        lines += [[plain(name), *map(show, row)] for name, row in rows.items()]
        parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    parts.append("\n".join(f"- {plain(note)}" for note in sheet.notes))
    return "\n\n".join(filter(None, parts)) + "\n"


def _latex(sheet: Sheet) -> str:
    def plain(text: str) -> str:
        return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX)).replace("†", r"$\dagger$")

    def show(entry: Entry) -> str:
        value = rf"\textbf{{{entry.value}}}" if entry.best else entry.value
        detail = rf" {{\scriptsize {plain(entry.detail)}}}" if entry.detail else ""
        return value + r"$^\dagger$" * entry.starred + detail

    body: list[str] = []
    for title, columns, rows in sheet.panels:
        body += [r"\midrule" if body else r"\toprule"]
        body += [" & ".join([rf"\textit{{{plain(title)}}}", *map(plain, columns)]) + r" \\", r"\midrule"]
        body += [" & ".join([plain(name), *map(show, row)]) + r" \\" for name, row in rows.items()]
    width = max(len(panel.columns) for panel in sheet.panels)
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\begin{table}\centering\small",
        rf"\caption{{{plain(sheet.title.rstrip('.'))}. {plain(sheet.legend)}}}",
        rf"\begin{{tabular}}{{l{'r' * width}}}",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        rf"\par\smallskip{{\footnotesize\raggedright {plain(' '.join(sheet.notes))}\par}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())
