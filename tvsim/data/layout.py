"""Find the table among a file's first rows: titles, the header, units, and where the data start."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from tvsim.data import names
from tvsim.data.across import times_among
from tvsim.data.cells import VALUES, Kind, kind_of, kind_of_most
from tvsim.data.extent import TableEnd, first_table, settings_beside
from tvsim.data.notes import Notes, counted, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.table import Block, RawTable, Row, check_width
from tvsim.storage.numerals import rough_value

_UNIT = re.compile(
    r"[(\[].*[)\]]|units?|[-%$€]|°.?|deg ?[A-Z]|[kMG]?Wh?|k?[gm]|k?m/[sh]|h?Pa|pp[mb]|UTC|TS|[mµun]?s|m?V|mA"
    r"|(?i:yyyy.*|sec(ond)?s?|volts?|amp(ere)?s?)"
)


@dataclass(frozen=True)
class TableLayout:
    """The columns' names, the line on which the data start, and the first cells of each column.

    `titles` are all rows above the data, and `units` the one below the names, if there is one. `end` finds
    where the table ends. `arrange` puts a row's cells in their columns, where they do not stand there already.
    """

    names: list[str]
    first_line: int
    sample: list[list[str]]
    titles: list[Row]
    units: list[str]
    end: TableEnd
    arrange: Callable[[Row], Row] | None = None

    def data_among(self, rows: Iterable[Row]) -> Iterator[Row]:
        return self.end.keep(map(self.arrange, rows) if self.arrange else rows)

    def table(self, blocks: Callable[[list[int]], Iterator[Block]], **more: Any) -> RawTable:
        return RawTable(self.names, self.sample, blocks, units=self.units, **more)


def body_of(rows: Sequence[Row]) -> list[list[str]]:
    """Some rows that are most likely data: they lie well below any titles."""
    filled = [cells for _, cells in rows if any(cells) and not is_comment(cells)]
    return filled[len(filled) // 2 :][:30]


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and kind_of(cells[0]) is Kind.TEXT


def filled_width(cells: Sequence[str]) -> int:
    return next((at for at in range(len(cells), 0, -1) if cells[at - 1]), 0)


def find_layout(rows: Sequence[Row], options: ReadOptions, notes: Notes, unit: str = "line") -> TableLayout:
    """Tell the header and the data from whatever else is in the first rows, after any `skip_rows`."""
    check_width(max((filled_width(cells) for _, cells in rows), default=0), notes)
    filled = [(line, cells) for line, cells in first_table(rows) if any(cells)]
    if not filled:
        raise notes.error("there is no table in it: it is empty. Check the export.")
    arrange: Callable[[Row], Row] | None = None
    if aside := settings_beside(filled):
        notes.warn(f"skipped the settings beside the data, from {quoted(filled[0][1][0])}")
        arrange = partial(_without, aside)
        filled = list(map(arrange, filled))
    body = body_of(filled) or [filled[-1][1]]
    # With only a row or two of data, as at the start of a stream, titles reach into the lower half.
    body = [cells for cells in body if any(kind_of(cell) in VALUES for cell in cells)] or body
    kinds = [kind_of_most(column) for column in _columns(body, max(map(filled_width, body)))]
    if options.header is not None and options.skip_rows is not None:
        start = int(options.header)
    elif options.header is not False and (
        across := [at for at, row in enumerate(filled[:-1]) if times_among(row[1][:40])]
    ):
        start = across[0] + 1
    else:
        start = _first_data_row([cells for _, cells in filled], kinds, options)
    above, data = filled[:start], filled[start:]
    if not data:
        raise notes.error(f"there are no rows of data below {unit} {filled[-1][0]}. Check the export.")
    at = None if options.header is False else _header_among([cells for _, cells in above], kinds)
    if at is None and options.header is not False and (options.header or _is_numeric_header(data, notes)):
        at, above, data = start, filled[: start + 1], data[1:]
    if not data:
        raise notes.error("there is a header but no rows of data. Check the export.")
    if skipped := [row for position, row in enumerate(above) if position != at]:
        line, cells = skipped[0]
        notes.warn(
            f"skipped {counted(len(skipped), unit)} of titles or units above the data, "
            f"from {unit} {line}: {quoted(' '.join(filter(None, cells)))}"
        )
    if at is None:
        header, first_line, units = [""] * max(len(kinds), len(data[0][1])), data[0][0], list[str]()
        notes.inform(f"found no header. If {unit} {data[0][0]} holds names, pass {option('header', True)}")
    else:
        cells, groups = above[at][1], above[at - 1][1] if at else []
        header = _names_from(_uncommented(cells, len(kinds)) or cells, groups)
        # Blank lines below the header are data too: in a table with no times they may be missing samples.
        first_line, units = above[-1][0] + 1, next((cells for _, cells in above[at + 1 :]), [])
    end = TableEnd(kinds, [] if at is None else above[at][1], data[0][1], notes, unit)
    if at is not None and _have_slipped(header, [cells for _, cells in data]):
        header, units, arrange = list(filter(None, header)), [], _packer(header, above[at][0], notes, unit)
        data, end = list(map(arrange, data)), TableEnd([], [], [], notes, unit)
    sample = _columns([row for _, row in data], len(header))
    return TableLayout(names.tidy(header, notes), first_line, sample, above, units, end, arrange)


def _without(columns: set[int], row: Row) -> Row:
    return row[0], ["" if at in columns else cell for at, cell in enumerate(row[1])]


def _have_slipped(header: list[str], rows: list[list[str]]) -> bool:
    """Whether separators were doubled to line the columns up, so that values stand between the names."""
    named = {at for at, name in enumerate(header) if name}
    if not named or all(header[min(named) : max(named)]):
        return False
    first = min(named)
    places = [{at for at, cell in enumerate(cells) if cell and at >= first} for cells in rows]
    off = [len(filled) == len(named) and filled != named for filled in places]
    return 10 * sum(off) > len(off)


def _packer(header: list[str], line: int, notes: Notes, unit: str) -> Callable[[Row], Row]:
    count = sum(map(bool, header))
    notes.warn(
        "the names do not stand above their values, so each row's values were matched to them in order"
    )

    def packed(row: Row) -> Row:
        cells = list(filter(None, row[1]))
        if len(cells) not in (0, count):
            raise notes.error(
                f"{unit} {row[0]} has {counted(len(cells), 'value')} for {count} names, and the names do not stand "
                f"above their columns. Write NaN for a missing value, or read the columns by position with "
                f"{option('header', False)} and {option('skip_rows', line)}."
            )
        return row[0], cells

    return packed


def _columns(rows: Sequence[list[str]], width: int) -> list[list[str]]:
    return [[cells[at] if at < len(cells) else "" for cells in rows] for at in range(width)]


def _first_data_row(rows: list[list[str]], kinds: list[Kind], options: ReadOptions) -> int:
    markers = {marker.lower() for marker in options.missing or ()}
    stamps = [at for at, kind in enumerate(kinds) if kind is Kind.STAMP]

    def tally(cells: list[str]) -> tuple[int, int]:
        """How many of the cells that should hold a value do, and how many hold something else."""
        pairs = [
            (kind_of(cell), kind)
            for cell, kind in zip(cells, kinds, strict=False)
            if kind in VALUES and cell.lower() not in markers and kind_of(cell) is not Kind.EMPTY
        ]
        fitting = sum(found is kind for found, kind in pairs)
        return fitting, len(pairs) - fitting

    def is_names(cells: list[str]) -> bool:
        found = {kind_of(cell) for cell in cells} - {Kind.EMPTY}  # a column may be called NA
        return _spans(cells, kinds) and found == {Kind.TEXT}

    if not any(kind in VALUES for kind in kinds):  # perhaps times in a form that time_format gives
        return int(options.header is not False and Kind.TEXT in map(kind_of, rows[0]))

    def names_follow(position: int) -> bool:
        return any(map(is_names, rows[position + 1 : position + 20]))

    for position, cells in enumerate(rows):
        fitting, other = tally(cells)
        if is_comment(cells) or names.means_time(cells[0]):
            continue
        if any(at < len(cells) and kind_of(cells[at]) is Kind.STAMP for at in stamps):
            if (_spans(cells, kinds) and not other) or not names_follow(position):
                return position
        elif position and is_names(rows[position - 1]):
            # Right below the names, a row with a bad cell is data, and gets its error later.
            if (fitting >= max(other, 1) and not names_follow(position)) or not (other or stamps):
                return position
        elif not other and not stamps and (fitting or not (position or names_follow(position))):
            return position
    return len(rows)


def _spans(cells: list[str], kinds: list[Kind]) -> bool:
    """Whether a row is as wide as a header must be. A title is not."""
    used = sum(kind is not Kind.EMPTY for kind in kinds)
    count = sum(map(bool, cells))
    return 2 * count > used or (count == 1 and used == 2 and not cells[0])


def _header_among(rows: list[list[str]], kinds: list[Kind]) -> int | None:
    """Which of the rows above the data names the columns: the fullest that is not units, and the lowest."""

    def merit(at: int) -> tuple[bool, bool, bool, int, int, int]:
        cells = [cell for cell in rows[at] if cell]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells)
        is_pair = len(cells) == 2 and not cells[1].isdecimal()
        is_setting = is_pair and (kind_of(cells[1]) in VALUES or ":" in cells[1])
        has_time, fullness = any(map(names.means_time, cells)), min(len(cells), len(kinds))
        return has_time, not is_setting, 2 * units < len(cells), fullness, -units * (units > 1), at

    rows = [_uncommented(cells, len(kinds)) for cells in rows]
    near = range(max(len(rows) - 4, 0), len(rows))
    wide = [at for at in near if _spans(rows[at], kinds)]
    # A narrow row of several names is a header that does not fit, which the rows below it will show.
    narrow = [at for at in near[-1:] if sum(map(bool, rows[at])) > 1]
    return max(wide or narrow, key=merit, default=None)


def _uncommented(cells: list[str], width: int) -> list[str]:
    """A comment's cells if they can name the columns, as NumPy's header does. Other comments have none."""
    if cells[0].startswith("# "):
        bare = [cells[0].lstrip("# "), *cells[1:]]
        return bare if filled_width(bare) >= width else []
    if cells[0] == "#" and filled_width(cells) != width:  # cut at spaces
        return cells[1:] if filled_width(cells) == width + 1 else []
    return cells


def _names_from(header: list[str], groups: list[str]) -> list[str]:
    """The header's cells, each after its group's name if they are not distinct without it."""
    filled = [cell for cell in header if cell]
    if len(set(filled)) == len(filled) or sum(map(bool, groups)) < 2:
        return header
    group, joined = "", []
    for at, cell in enumerate(header):
        group = groups[at] if at < len(groups) and groups[at] else group
        joined.append(f"{group} {cell}".strip())
    return joined


def could_be_ids(cells: Sequence[str]) -> bool:
    """Whether a row is distinct whole numbers, as a header of sensors' numbers is."""
    return len(set(cells)) == len(cells) and all(v.is_integer() and v >= 0 for v in map(rough_value, cells))


def _is_numeric_header(rows: list[Row], notes: Notes) -> bool:
    line, first = rows[0]
    first = first[: filled_width(first)]
    unnamed_index = len(first) > 1 and not first[0]
    ids = first[unnamed_index:]
    if not could_be_ids(ids) or len(rows) < 4:
        return False
    below = _columns([cells for _, cells in rows[1:31]], len(first))[unnamed_index:]
    far, fractional = [], []
    for name, column in zip(ids, below, strict=True):
        values = np.array([value for value in map(rough_value, column) if abs(value) < 1e100])
        far.append(len(values) > 2 and abs(rough_value(name) - values.mean()) > 8 * values.std() > 0)
        # A header that is spelt like its values, as 3.0 above 2.5, is only suspect if it is far from them.
        fractional.append(name.isdecimal() and np.count_nonzero(values % 1) > 0.9 * len(column))
    positions = ids == [str(at) for at in range(len(ids))]  # as pandas numbers its columns
    unlike = np.mean(far) > 0.8
    if (unlike and (len(ids) > 2 or positions)) or (positions and (unnamed_index or all(fractional))):
        notes.warn(
            f"took the numbers on line {line} as column names, since they are unlike the values below. "
            f"If they are data, pass {option('header', False)}"
        )
        return True
    if unlike or (all(fractional) and len(ids) > 2):
        raise notes.error(
            f"the whole numbers on line {line} may be column names or data. "
            f"Pass {option('header', True)} or {option('header', False)}."
        )
    return False
