"""A certificate in words, for a terminal or a notebook."""

import html
import textwrap
from typing import Any

import numpy as np

Description = tuple[str, list[tuple[str, str]], tuple[str, ...]]


class Described:
    """A result that prints as a title, rows of figures and its assumptions, in a terminal or a notebook."""

    def describe(self) -> Description:
        """The title, the rows of a label and a text, and the assumptions, as they are printed."""
        raise NotImplementedError

    def __str__(self) -> str:
        title, rows, assumptions = self.describe()
        width = max(len(label) for label, _ in rows)
        figures = [
            f"  {label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 4)) for label, text in rows
        ]
        items = [
            textwrap.fill(each, 100, initial_indent="  - ", subsequent_indent="    ") for each in assumptions
        ]
        return "\n".join([title, *figures, "Assumptions", *items])

    def _repr_html_(self) -> str:
        title, rows, assumptions = self.describe()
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
