"""Parameters from the columns of a CSV file beside the model."""

import csv
import io
import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tvsim.errors import InputError, suggest
from tvsim.storage.documents import MAX_BYTES, Table, blame
from tvsim.storage.files import user_path
from tvsim.storage.numerals import Number, read_number
from tvsim.storage.text import decode

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.IGNORECASE)


class Columns(Table):
    """`column` gives a vector. `columns` gives a matrix: a list, or "first:last". The default is all of numbers."""

    file: str
    column: str | int | None = None
    columns: str | list[str | int] | None = None


class ParameterFiles:
    """The files of one model, each read once."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._sheets = folder, dict[Path, Sheet]()

    def resolved(self, value: Any, place: str) -> Any:
        """The numbers that a table such as `{file = "units.csv", column = "most"}` names. Other values pass."""
        if not isinstance(value, Mapping):
            return value
        with blame(place):
            wanted = Columns.parse({k: str(v) if isinstance(v, Path) else v for k, v in value.items()})
            path = self.folder / user_path(wanted.file)
            with blame(path):
                if path not in self._sheets:
                    self._sheets[path] = Sheet(path)
                return self._sheets[path].select(wanted).tolist()


class Sheet:
    def __init__(self, path: Path) -> None:
        try:
            if not path.is_file():
                raise InputError("no such file. It is sought beside the file that names it.")
            if path.stat().st_size > MAX_BYTES:
                raise InputError(f"larger than the limit of {MAX_BYTES // 10**6} MB.")
            text = decode(path.read_bytes(), path.name)
            lines = [
                (number, line)
                for number, line in enumerate(io.StringIO(text, newline=None), 1)
                if line.strip(" \t\n,;") and not line.lower().startswith(("# ", "sep="))
            ]
            # A comma may be a decimal mark, so it separates only if nothing else does.
            common = (mark for mark in "\t;" if 2 * sum(mark in line for _, line in lines) > len(lines))
            delimiter = next(common, ",")
            reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=True)
            self.rows = [(lines[reader.line_num - 1][0], row) for row in reader]
        except (OSError, csv.Error) as error:
            raise InputError(f"cannot be read as CSV: {getattr(error, 'strerror', error)}.") from None
        if not self.rows:
            raise InputError("it is empty.")
        self.decimal = _decimal_mark([cell for _, row in self.rows for cell in row], delimiter)
        self._drop_trimmings(path.name)
        self.first = [cell.strip() for cell in self.rows[0][1]]
        while len(self.first) > 1 and not any(
            "".join(row[len(self.first) - 1 :]).strip() for _, row in self.rows
        ):
            self.first.pop()  # a delimiter at the end of each line
        for line, row in self.rows:
            if len(row) < len(self.first) or "".join(row[len(self.first) :]).strip():
                raise InputError(f"line {line} has {len(row)} cells, but the first has {len(self.first)}.")

    def _drop_trimmings(self, name: str) -> None:
        """Titles above the names, units below them, and a total at the foot."""
        filled = [sum(bool(cell.strip()) for cell in row) for _, row in self.rows]
        top = next(index for index, count in enumerate(filled) if count > 1 or max(filled) <= 2)
        dropped = dict.fromkeys(range(top), "a title")
        if len(self.rows) > top + 2:
            names, units, values = (row for _, row in self.rows[top : top + 3])
            has_units = any(
                cell.strip().strip("-?").lower() not in ("", "n/a", "na", "nan") for cell in units[1:]
            )
            if has_units and not any(map(_bare_number, names + units)) and any(map(_bare_number, values)):
                dropped[top + 1] = "units"
            if _TOTAL.fullmatch(self.rows[-1][1][0].strip()):
                dropped[len(self.rows) - 1] = "a total"
        for index, what in dropped.items():
            logging.getLogger("tvsim").warning(f"{name}: skipped line {self.rows[index][0]} as {what}")
        self.rows = [row for index, row in enumerate(self.rows) if index not in dropped]

    def select(self, wanted: Columns) -> np.ndarray:
        if wanted.column is not None and wanted.columns is not None:
            raise InputError("give column for a vector, or columns for a matrix, but not both.")
        keys = wanted.columns if wanted.column is None else [wanted.column]
        by_name = any(isinstance(key, str) for key in keys or [])
        rows = self.rows[by_name or not all(map(_bare_number, self.first)) :]
        if isinstance(keys, str):
            first, _, last = (
                (keys, "", keys) if keys in self.first or ":" not in keys else keys.partition(":")
            )
            start, end = (
                self._position(first.strip() or 0),
                self._position(last.strip() or len(self.first) - 1),
            )
            positions = list(range(start, end + 1))
        elif keys is None:
            named = (i for i, name in enumerate(self.first) if name)  # pandas leaves its index unnamed
            positions = [i for i in named if any(_bare_number(row[i]) for _, row in rows)]
        else:
            positions = [self._position(key) for key in keys]
        if not rows or not positions:
            raise InputError("these columns hold no numbers.")
        table = np.array([[self._number(row[i]) for i in positions] for _, row in rows])
        for row, column in np.argwhere(~np.isfinite(table))[:1]:
            (line, cells), position = rows[row], positions[column]
            fault = "is not a number"
            if not self.decimal and (both := _bare_number(cells[position])) and _is_in_doubt(both):
                fault = f"may be {both.point:g} or {both.comma:g}. Write it without a mark for thousands, or add a 0"
            raise InputError(
                f"line {line}, column '{self.first[position]}': {cells[position]!r:.30} {fault}."
            )
        return table if wanted.column is None else table[:, 0]

    def _position(self, key: str | int) -> int:
        if isinstance(key, int):
            if not 0 <= key < len(self.first):
                raise InputError(f"it has no column {key}: they count from 0 to {len(self.first) - 1}.")
            return key
        if self.first.count(key) > 1:
            raise InputError(
                f"several columns are named '{key}'. Choose one by its position, counted from 0."
            )
        alike = [name for name in self.first if name.lower() == key.lower()]
        key = alike[0] if len(alike) == 1 else key
        if key not in self.first:
            raise InputError(f"it has no column '{key}'. {suggest(key, self.first)}")
        return self.first.index(key)

    def _number(self, cell: str) -> float:
        if self.decimal == ".":
            with suppress(ValueError):  # the quick way, for large matrices
                return float(cell)
        if not (number := _bare_number(cell)):
            return np.nan
        if self.decimal:
            return number.point if self.decimal == "." else number.comma
        return np.nan if _is_in_doubt(number) else np.fmin(number.point, number.comma)


def _bare_number(cell: str) -> Number | None:
    """A cell's number, unless it has a unit, which a parameter would lose."""
    number = read_number(cell.strip())
    return None if number and number.unit else number


def _is_in_doubt(number: Number) -> bool:
    """Whether both decimal marks give it a value, and these differ."""
    return abs(number.point - number.comma) > 0


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The mark that the cells demand. With none or both, a cell such as 1.400 is in doubt."""
    if delimiter != ";" and not any("," in cell for cell in cells):
        return "."
    numbers = filter(None, map(_bare_number, set(cells)))
    marks = {"." if np.isnan(each.comma) else "," for each in numbers if np.isnan(each.point + each.comma)}
    if (
        not marks
        and delimiter == ","
        and not any("," in cell and read_number(cell.strip()) for cell in cells)
    ):
        return "."  # the commas are in names
    return marks.pop() if len(marks) == 1 else None
