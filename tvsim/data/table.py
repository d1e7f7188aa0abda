"""The form in which every file format hands over its cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data import limits
from tvsim.data.notes import Notes, option, quoted

Row = tuple[int, list[str]]  # a line's number and its cells
Block = tuple[np.ndarray, list[pa.Array]]  # line numbers, and the cells of some columns on those lines

SAMPLE_ROWS = 300


@dataclass(frozen=True, eq=False)
class Column:
    """A column's cells (text, numbers or timestamps) with the place of each in the file."""

    name: str
    cells: pa.ChunkedArray
    lines: np.ndarray
    unit: str = "line"

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type))

    def text(self) -> pa.ChunkedArray:
        """The cells as text, with an empty string for no value."""
        return self.cells if self.is_text else self.cells.cast(pa.string()).fill_null("")

    def integers(self) -> np.ndarray | None:
        """The cells, if all are whole numbers. Floats would round nanoseconds."""
        try:
            whole = self.cells.cast(pa.int64())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None
        return None if whole.null_count else whole.to_numpy()

    def distinct(self) -> tuple[list[str], np.ndarray]:
        """The distinct cells as text, in order of appearance, and each row's index among them."""
        cells = self.text()
        known = pc.unique(cells)
        return known.to_pylist(), pc.index_in(cells, value_set=known).to_numpy()

    def where(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def cite(self, row: int | np.integer) -> str:
        """The start of a message on one cell."""
        return f"{self.where(row)}, column {quoted(self.name)}: {quoted(self.cells[int(row)].as_py())}"


@dataclass(frozen=True)
class RawTable:
    """A file's table, of which only the first rows have been read.

    `sample` holds those rows as text, a list for each column. `blocks` reads all rows of some columns.
    The first `index` columns are known to label the rows. `leap_days` is whether its calendar has them.
    `clock` is the first time and the step, where the file's settings state them. `by` is the column that is
    known to name each row's signal.
    """

    names: list[str]
    sample: list[list[str]]
    blocks: Callable[[list[int]], Iterator[Block]]
    unit: str = "row"
    separator: str | None = None
    timezone: str | None = None
    units: Sequence[str] = ()
    index: int = 0
    leap_days: bool = True
    by: str | None = None
    clock: tuple[float, float] | None = None

    def load(self, wanted: list[int], notes: Notes, stamp: int | None = None) -> dict[int, Column]:
        """Read some columns, by position. The column `stamp` becomes timestamps if it is all ISO."""
        pieces: dict[int, list[pa.Array]] = {at: [] for at in wanted}
        numbers, rows, size = [], 0, 0
        for lines, arrays in (block for block in self.blocks(wanted) if len(block[0])):
            numbers.append(lines.astype(np.uint32))
            for at, array in zip(wanted, arrays, strict=True):
                pieces[at].append(array)
            if stamp is not None and not _pack_stamps(pieces[stamp]):
                stamp = None
            rows, size = rows + len(lines), size + sum(piece[-1].nbytes for piece in pieces.values())
            check_size(rows, len(wanted), notes, size)
        if not rows:
            raise notes.error("there are no rows of data. Check the export.")
        lines = np.concatenate(numbers)
        return {at: Column(self.names[at], pa.chunked_array(pieces[at]), lines, self.unit) for at in wanted}


def _pack_stamps(pieces: list[pa.Array]) -> bool:
    """Turn the newest piece into timestamps, a third of its size. If it is not ISO, turn the others back."""
    if not pa.types.is_string(pieces[-1].type):
        return False
    try:
        pieces[-1] = pieces[-1].cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        pieces[:] = [piece.cast(pa.string()) for piece in pieces]
        return False
    return True


def block_of(rows: Sequence[Row], wanted: list[int]) -> Block:
    """Some columns of rows of text. A row that stops short has empty cells."""
    arrays = [pa.array([row[at] if at < len(row) else "" for _, row in rows], pa.string()) for at in wanted]
    return np.array([line for line, _ in rows]), arrays


def check_width(columns: int, notes: Notes) -> None:
    if columns > limits.MAX_COLUMNS:
        raise notes.error(
            f"{columns:,} columns or signals are past the limit of {limits.MAX_COLUMNS:,}. "
            "A table needs a row for each time and a column for each signal."
        )


def check_size(rows: int, columns: int, notes: Notes, size: int = 0) -> None:
    if rows > limits.MAX_ROWS or rows * columns > limits.MAX_CELLS or size > limits.MAX_LOADED_BYTES:
        raise notes.error(
            f"the table is past the limit of {limits.MAX_ROWS:,} rows, {limits.MAX_CELLS:,} cells or "
            f"{limits.MAX_LOADED_BYTES >> 30} GB in memory. Split the file, read less with "
            f"{option('columns')}, or count its rows with {option('bin')}."
        )
