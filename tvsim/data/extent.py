"""Which rows and cells belong to the table: not another table below it, nor settings beside it."""

from collections.abc import Iterable, Iterator, Sequence

from tvsim.data.cells import VALUES, Kind, kind_of
from tvsim.data.dates import compact_format
from tvsim.data.notes import Notes, option, quoted
from tvsim.data.table import Row

_SURELY_A_TABLE = 10  # rows; fewer may describe the table below them


def _has_values(cells: Sequence[str]) -> bool:
    return any(kind_of(cell) in VALUES for cell in reversed(cells))


def _words(cells: Sequence[str]) -> int:
    return sum(kind_of(cell) is Kind.TEXT for cell in cells)


def first_table(rows: Sequence[Row]) -> Sequence[Row]:
    """The first rows of a file, up to where an empty line and words follow a run of data."""
    run, after_gap, below = 0, False, sum(_has_values(cells) for _, cells in rows)
    for at, (_, cells) in enumerate(rows):
        first = next(filter(None, cells), "")
        if not first:
            after_gap = True
        elif kind_of(first) in VALUES:
            run, after_gap, below = run + 1, False, below - 1
        elif after_gap and (run >= _SURELY_A_TABLE or run >= max(3, below / 3)):
            return rows[:at]
        else:
            run, below = 0, below - _has_values(cells)
    return rows


def settings_beside(rows: Sequence[Row]) -> set[int]:
    """The columns in which an instrument lists its settings, beside data that start on the first line."""
    if len(rows) < 4 or rows[-1][1][0] or kind_of(rows[0][1][0]) is not Kind.TEXT:
        return set()
    width = max(len(cells) for _, cells in rows)
    data = {at for at in range(width) if all(_has_values(cells[at : at + 1]) for _, cells in rows)}
    filled_last = {at for at, cell in enumerate(rows[-1][1]) if cell}
    return set(range(width)) - data if data and min(data) > 1 and filled_last == data else set()


class TableEnd:
    """Follows the rows below a header, and holds back those that may start something else."""

    def __init__(
        self, kinds: Sequence[Kind], header: list[str], first: list[str], notes: Notes, unit: str
    ) -> None:
        self.values = [at for at, kind in enumerate(kinds) if kind in VALUES and len(kinds) > 1]
        self.header, self.notes, self.unit = list(filter(None, header)), notes, unit
        self.is_over = self.has_words = False
        self.held: list[Row] = []
        self.first = self._key(first)

    def keep(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Those of the next rows that are part of the table."""
        for line, cells in rows:
            if self.is_over:
                return
            if self.values and not self._is_data(cells):
                self.held.append((line, cells))
                self.has_words |= any(cells)
                continue
            if self.held:
                yield from self._settle(cells)
            if not self.is_over:
                yield line, cells

    def rest(self) -> list[Row]:
        """What is still held at the end of the file, unless it is a footer."""
        if not self.is_over and self.held and not any(self.held[0][1]):
            self._end()
        return [] if self.is_over else self.held

    def _key(self, cells: list[str]) -> str:
        """A row's first value, which is most often its time."""
        return "".join(cells[at] for at in self.values[:1] if at < len(cells))

    def _is_data(self, cells: list[str]) -> bool:
        found = [kind_of(cells[at]) for at in self.values[: None if self.has_words else 1] if at < len(cells)]
        if Kind.TEXT in found:
            return False
        return _has_values(cells) or (any(cells) and not self.has_words and not _words(cells))

    def _settle(self, cells: list[str]) -> list[Row]:
        """The rows that were held, now that this row of data follows them."""
        held, key = self.held, self._key(cells)
        filled = [list(filter(None, row)) for _, row in held if any(row) and not row[0].startswith("#")]
        is_dated = kind_of(self.first) is Kind.STAMP or compact_format(self.first)
        is_by_year = is_dated and len(key) == 4 and key.isdecimal()
        is_titled = len(held) > 1 and any(cells != self.header for cells in filled)
        has_other_names = self.header not in filled and any(_words(cells) > 1 for cells in filled)
        if (filled and is_by_year) or (is_titled and (has_other_names or key == self.first)):
            self._end()
            return []
        if is_titled and self.header in filled:
            place = f"{self.unit} {held[0][0]}"
            self.notes.warn(f"skipped the titles from {place}, below which the table goes on")
            held = []
        self.held, self.has_words = [], False
        return held

    def _end(self) -> None:
        if start := next((row for row in self.held if any(row[1])), None):
            self.notes.warn(
                f"the table ends above {self.unit} {start[0]}: {quoted(' '.join(filter(None, start[1])))}. "
                f"To read what follows instead, pass {option('skip_rows', start[0] - 1)}"
            )
            self.is_over = True
