"""Tables whose time runs across the columns, as statistics offices publish them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tvsim.data import rows
from tvsim.data.cells import Kind, kind_of
from tvsim.data.columnar import table_of
from tvsim.data.notes import Notes, listed
from tvsim.data.table import RawTable, check_width

_FEWEST = 4  # names


def times_among(header: Sequence[str]) -> list[int]:
    """The positions of the names that are dates, or years one after another, if most names are."""
    found = [at for at, name in enumerate(header) if kind_of(name) is Kind.STAMP]
    years = [at for at, name in enumerate(header) if name.isdecimal() and 1700 <= int(name[:9]) <= 2100]
    if len(years) > len(found) and set(np.diff([int(header[at]) for at in years])) in ({1}, {-1}):
        found = years
    return found if len(found) >= _FEWEST and 2 * len(found) > sum(map(bool, header)) else []


def turned(table: RawTable, kinds: list[Kind], notes: Notes) -> RawTable | None:
    """The table with a row for each time and a column for each of its rows, if text names those."""
    times = times_among(table.names)
    texts = [at for at, kind in enumerate(kinds) if kind is Kind.TEXT and at not in times]
    if not (times and texts):
        return None
    columns = rows.keep_data(table.load(texts + times, notes), kinds, True, notes)
    count = len(columns[times[0]].lines)
    check_width(count, notes)
    variety = {at: len(columns[at].distinct()[0]) for at in texts}
    namers = [at for at in texts if variety[at] == count][:1] or [at for at in texts if variety[at] > 1]
    labels = rows.joined([columns[at] for at in namers or texts[:1]]).text().to_pylist()
    cells = pa.chunked_array([chunk for at in times for chunk in columns[at].text().chunks]).combine_chunks()
    signals = [(label, cells.take(np.arange(k, len(cells), count))) for k, label in enumerate(labels)]
    notes.warn(f"took the names from {listed([table.names[times[0]]])} on as times, and each row as a signal")
    index = ("time", pa.array([table.names[at] for at in times]))
    return replace(table_of([index], signals, notes), unit="time", separator=table.separator)
