"""The table of results as plain text, CSV, Markdown or LaTeX."""

import re
import textwrap
from itertools import zip_longest
from typing import Any

import pandas as pd
import xarray as xr

from tvsim.data import safe_cell
from tvsim.errors import InputError, suggest
from tvsim.reports.bounds import MEAN_SQUARE, lacking, requests
from tvsim.reports.sources import as_dataset, is_study, is_synthetic, track_scores
from tvsim.reports.table import BOLD, Entry, result_table
from tvsim.reports.words import notes_on
from tvsim.storage.files import PathLike, atomic_path, check_output
from tvsim.studies.ranking import COLUMNS, summarize

WIDTH = 110
_ASCII = str.maketrans({"±": "+-", "†": "*"})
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
    result : study, result of `track` or its dataset, or the path of a stored one
    format : {"markdown", "latex", "csv"}
        Markdown and LaTeX have the paper's layout, with its notes; LaTeX needs the package booktabs.
        CSV has one row for each entry, at full precision, with the columns of `summarize`.

    Returns
    -------
    str

    Examples
    --------
    >>> changes = {"data.samples": 100, "methods": [{"algorithm": "solve_each_sample"}]}
    >>> print(format_table(run_study("tracking", overrides=changes)))
    **...
    | :-- | --: |
    | solve_each_sample | ...
    """
    if format not in FORMATS:
        raise InputError(f"'{format}' is not a format for a table. {suggest(str(format), FORMATS)}")
    return FORMATS[format][1](as_dataset(result))


def write_table(result: Any, path: PathLike) -> None:
    """Write what `format_table` gives to a file.

    Parameters
    ----------
    result : study, result of `track` or its dataset, or the path of a stored one
    path : path
        Its name ends in .csv, .md or .tex, which chooses the format.

    Examples
    --------
    >>> study = run_study("tracking", overrides={"data.samples": 100, "methods": [{"algorithm": "online_gradient"}]})
    >>> write_table(study, "study.tex")
    """
    renderers = dict(FORMATS.values())
    target = check_output(path, list(renderers))
    text = renderers[target.suffix.lower()](as_dataset(result))
    with atomic_path(target) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def as_text(study: xr.Dataset) -> str:
    """For a terminal, under a heading that names the data. Its own signs are ASCII."""

    def show(entry: Entry) -> str:
        marks = " <*" if entry.starred else " <" if entry.best else ""
        return f"{entry.value} {entry.detail}{marks}".translate(_ASCII).strip()

    parts = []
    for legend, panels in result_table(study, bounds=True).sections:
        legend = legend.replace(BOLD, "< marks the best for each (P, C)").translate(_ASCII)
        lines: list[list[str]] = []
        for title, columns, rows in panels:
            lines += [[], [title, *columns], *([f"  {name}", *map(show, row)] for name, row in rows.items())]
        widths = [max(map(len, column)) for column in zip_longest(*lines, fillvalue="")]
        grid = ("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
        parts.append("\n".join([textwrap.fill(legend, WIDTH), *grid]))
    notes = notes_on(study) + lacking(study, MEAN_SQUARE) + requests(study)
    parts.append("\n".join(textwrap.fill(f"- {note}", WIDTH, subsequent_indent="  ") for note in notes))
    return "\n\n".join(filter(None, parts))


def _csv(dataset: xr.Dataset) -> str:
    table = summarize(dataset) if is_study(dataset) else track_scores(dataset)
    # Further measures come last, so that no column ever moves.
    place = len(COLUMNS.split()) if is_study(dataset) else table.shape[1]
    origin = str(dataset.attrs["origin"])
    table.insert(place, "data", f"synthetic: {origin}" if is_synthetic(dataset) else origin)
    if is_study(dataset):
        used = dataset["hindsight"].isel(seed=0).transpose("regime", "method").to_series()
        table.insert(place, "hindsight", used[pd.MultiIndex.from_frame(table[["regime", "method"]])].values)
    safe = table.map(lambda cell: safe_cell(cell) if isinstance(cell, str) else cell)
    return safe.to_csv(index=False, lineterminator="\n")


def _markdown(dataset: xr.Dataset) -> str:
    def plain(text: str) -> str:
        # An underscore within a word has no meaning, and names are full of them.
        signs = r"[\\`*\[\]<>|&$~#!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|^[-+]"
        return re.sub(signs, r"\\\g<0>", _one_line(text))

    def show(entry: Entry) -> str:
        value = f"**{entry.value}**" if entry.best else entry.value
        return f"{value}{'†' if entry.starred else ''} {entry.detail}".strip()

    table = result_table(dataset)
    parts = [f"**{plain(table.title)}**"]
    for legend, panels in table.sections:
        parts.append(plain(legend))
        for title, columns, rows in panels:
            lines = [[plain(title), *columns], [":--", *["--:"] * len(columns)]]
            lines += [[plain(name), *map(show, row)] for name, row in rows.items()]
            parts.append("\n".join(f"| {' | '.join(line)} |" for line in lines))
    parts.append("\n".join(f"- {plain(note)}" for note in table.notes))
    return "\n\n".join(filter(None, parts)) + "\n"


def _latex(dataset: xr.Dataset) -> str:
    def plain(text: str) -> str:
        return re.sub("-(?=-)", "-{}", _one_line(text).translate(_LATEX)).replace("†", r"$\dagger$")

    def show(entry: Entry) -> str:
        value = rf"\textbf{{{entry.value}}}" if entry.best else entry.value
        detail = rf" {{\scriptsize {plain(entry.detail)}}}" if entry.detail else ""
        return value + (r"$^\dagger$" if entry.starred else "") + detail

    table, lines = result_table(dataset), [r"% Needs \usepackage{booktabs}."]
    for section in table.sections:
        body: list[str] = []
        for title, columns, rows in section.panels:
            body += [r"\midrule" if body else r"\toprule"]
            body += [" & ".join([rf"\textit{{{plain(title)}}}", *map(plain, columns)]) + r" \\", r"\midrule"]
            body += [" & ".join([plain(name), *map(show, row)]) + r" \\" for name, row in rows.items()]
        lines += [
            r"\begin{table}\centering\small",
            rf"\caption{{{plain(table.title.rstrip('.'))}. {plain(section.legend)}}}",
            rf"\begin{{tabular}}{{l{'r' * max(len(panel.columns) for panel in section.panels)}}}",
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            rf"\par\smallskip{{\footnotesize\raggedright {plain(' '.join(table.notes))}\par}}",
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return " ".join("".join(sign if sign.isprintable() else " " for sign in text).split())


#: Each format's suffix, and what renders it.
FORMATS = {"csv": (".csv", _csv), "markdown": (".md", _markdown), "latex": (".tex", _latex)}
