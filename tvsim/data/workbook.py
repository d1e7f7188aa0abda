"""Tables in Excel workbooks."""

import datetime
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

from tvsim.data import limits, names
from tvsim.data.cells import VALUES, kind_of
from tvsim.data.layout import filled_width, find_layout
from tvsim.data.notes import Notes, listed, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.settings import stated_clock
from tvsim.data.table import SAMPLE_ROWS, RawTable, Row, block_of, check_width


def open_workbook(file: IO[bytes], options: ReadOptions, notes: Notes) -> RawTable:
    """Read the sheet that holds the data."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # on styles and extensions, which hold no data
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        rows = list(_rows(_choose_sheet(book.worksheets, options, notes), notes))
    rows = rows[options.skip_rows or 0 :]
    while rows and not rows[-1][1]:
        rows.pop()
    width = max((len(cells) for _, cells in rows), default=0)
    check_width(width, notes)
    head = [(line, cells + [""] * (width - len(cells))) for line, cells in rows[:SAMPLE_ROWS]]
    layout = find_layout(head, options, notes, "row")
    data = [*layout.data_among(row for row in rows if row[0] >= layout.first_line), *layout.end.rest()]
    clock = stated_clock(cells for _, cells in layout.titles)
    return layout.table(lambda wanted: iter([block_of(data, wanted)]), clock=clock)


def _choose_sheet(sheets: list[Any], options: ReadOptions, notes: Notes) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        return sheets[names.require(options.sheet, titles, "sheet", notes)]
    if len(sheets) == 1:
        return sheets[0]
    sizes = [
        sum(any(kind_of(cell) in VALUES for cell in cells) for _, cells in itertools.islice(rows, 100))
        for rows in (_rows(sheet, notes) for sheet in sheets)
    ]
    # A cover sheet may hold a date or two.
    tables = [title for title, size in zip(titles, sizes, strict=True) if 5 * size >= max(sizes)]
    if len(tables) != 1:
        raise notes.error(
            f"the sheets {listed(tables)} may each hold the data. Choose with {option('sheet')}."
        )
    others = [title for title in titles if title != tables[0]]
    notes.warn(f"read the sheet {quoted(tables[0])} and not {listed(others)}; {option('sheet')} chooses")
    return sheets[titles.index(tables[0])]


def _rows(sheet: Any, notes: Notes) -> Iterator[Row]:
    sheet.reset_dimensions()  # some exporters state them wrongly, which would cut the table short
    size = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        size += len(values) or 5
        if size > limits.MAX_WORKBOOK_CELLS:
            raise notes.error(
                f"the sheet is past the limit of {limits.MAX_WORKBOOK_CELLS:,} cells. Save it as CSV."
            )
        cells = [_as_text(value) for value in values]
        yield number, cells[: filled_width(cells)]


def _as_text(value: Any) -> str:
    """A cell in a spelling that has only one reading, so that sheets and text follow the same rules."""
    if value is None:
        return ""
    if isinstance(value, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value).strip()
