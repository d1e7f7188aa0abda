"""A table of parameters in a text file. Its dialect is read as a data file's, but no value may be missing."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from tvsim.data import names
from tvsim.data.cells import MISSING, Kind, kind_of
from tvsim.data.delimited import check_row, split_table
from tvsim.data.layout import filled_width, find_layout
from tvsim.data.notes import Notes
from tvsim.data.numbers import NumberReader
from tvsim.data.options import parse_options
from tvsim.data.table import SAMPLE_ROWS, Column
from tvsim.errors import suggest
from tvsim.storage.numerals import read_number
from tvsim.storage.text import read_text

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Sheet:
    """The columns of a file. `given` are the reader's options. Its notes are logged only if it `may_quote`."""

    def __init__(self, path: Path, may_quote: bool = True, **given: Any) -> None:
        self.notes = notes = Notes(str(path), flags=False, logged=may_quote)
        options = parse_options(given)
        lines = read_text(path).split("\n")[options.skip_rows :]
        lines = ["" if line.startswith("# ") else line for line in lines]
        rows, separator = split_table(lines, options, notes)
        rows = [(line, cells) for line, cells in rows if any(cells)]
        # A unit may be called #1, which is no comment here.
        head = [
            (line, [cells[0].lstrip("#"), *cells[1 : filled_width(cells)]])
            for line, cells in rows[:SAMPLE_ROWS]
        ]
        if options.header is None and head:
            top = max((cells for _, cells in head), key=lambda cells: min(len(cells), 3))
            has_header = not all(map(read_number, filter(None, top))) or not top[0]
            options = options.model_copy(update={"header": has_header})
        layout = find_layout(head, options, notes)
        self.names, self.has_header = layout.names, options.header
        rows = [row for row in rows if row[0] >= layout.first_line]
        if len(rows) > 1 and MISSING.issuperset(rows[0][1]):
            notes.warn(f"skipped line {rows.pop(0)[0]} as units")
        if len(rows) > 1 and _TOTAL.fullmatch(rows[-1][1][0]):
            notes.warn(f"skipped line {rows.pop()[0]} as a total")
        for line, cells in rows:
            check_row((line, cells), len(self.names), notes, whole=True)
        self.rows, self.lines = [cells for _, cells in rows], np.array([line for line, _ in rows])
        self.reader = NumberReader(options, separator, notes)
        self.scans = [self.reader.scan(self._column(at)) for at in range(len(self.names))]
        self.reader.look_at(self.scans)

    def cells(self, key: str | int) -> list[str]:
        at = self._position(key)
        return [cells[at] for cells in self.rows]

    def numbers(self, keys: str | Sequence[str | int] | None) -> np.ndarray:
        """The matrix of some columns: a list, the range "first:last", or else all that hold numbers."""
        if isinstance(keys, str):
            first, _, last = (
                (keys, "", keys) if keys in self.names or ":" not in keys else keys.partition(":")
            )
            keys = range(self._position(first or 0), self._position(last or len(self.names) - 1) + 1)
        elif keys is None:  # pandas leaves its index unnamed
            named = [
                at for at in range(len(self.names)) if names.is_given(self.names, at) or not self.has_header
            ]
            keys = [at for at in named if Kind.NUMBER in map(kind_of, self.cells(at))]
        if not keys:
            raise self.notes.error("these columns hold no numbers.")
        scans = [self.scans[self._position(key)] for key in keys]
        for scan in scans:
            # A parameter would lose its unit.
            bad = ~np.isfinite(np.fmin(*scan.under.values())) | bool(scan.unit)
            if bad.any():
                raise self.notes.error(f"{scan.column.cite(bad.argmax())} is not a number.")
        return np.column_stack(self.reader.read(scans))

    def _column(self, at: int) -> Column:
        return Column(self.names[at], pa.chunked_array([self.cells(at)], pa.string()), self.lines)

    def _position(self, key: str | int) -> int:
        if isinstance(key, int):
            if not 0 <= key < len(self.names):
                raise self.notes.error(f"it has no column {key}: they count from 0 to {len(self.names) - 1}.")
            return key
        at = names.find(key, self.names)
        if at is None:
            raise self.notes.error(f"it has no column '{key}'. {suggest(key, self.names)}")
        if any(name == f"{self.names[at]}_{k}" for k, name in enumerate(self.names, 1) if k > at + 1):
            raise self.notes.error(f"several columns are named '{key}'. Choose one by its position, from 0.")
        return at
