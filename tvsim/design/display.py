"""A certificate in words, for a terminal or a notebook."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

Rows = Sequence[tuple[str, str]]


def as_text(title: str, rows: Rows, assumptions: Sequence[str]) -> str:
    width = max(len(label) for label, _ in rows)
    lines = [title]
    lines += [f"  {label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 4)) for label, text in rows]
    lines.append("Assumptions")
    lines += [
        textwrap.fill(each, 100, initial_indent="  - ", subsequent_indent="    ") for each in assumptions
    ]
    return "\n".join(lines)


def as_html(title: str, rows: Rows, assumptions: Sequence[str]) -> str:
    cells = "".join(
        f"<tr><th>{html.escape(label)}</th><td><pre>{html.escape(text)}</pre></td></tr>"
        for label, text in rows
    )
    items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in assumptions)
    return f"<div><b>{html.escape(title)}</b><table>{cells}</table><ul>{items}</ul></div>"


def gain_text(K: Any, largest: int = 8) -> str:
    """A gain's entries, or a summary of its diagonal if it is larger."""
    if np.size(K) == 1:
        return f"{np.ravel(K)[0]:.4f}"
    if len(K) <= largest:
        return "\n".join(" ".join(f"{entry:z7.4f}" for entry in row) for row in K)
    n, entries = len(K), K.diagonal()
    return f"{n}×{n}, diagonal {entries.min():.4f} to {entries.max():.4f}, mean {entries.mean():.4f}"
