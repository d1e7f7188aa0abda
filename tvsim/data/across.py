"""Tables whose time runs across the columns: whole dates, the hours of each day, or the months of each year."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data import names, rows
from tvsim.data.cells import Kind, kind_of
from tvsim.data.clues import Head
from tvsim.data.columnar import table_of
from tvsim.data.dates import read_date
from tvsim.data.day_parts import periods_in
from tvsim.data.notes import Notes, listed, option
from tvsim.data.options import ReadOptions
from tvsim.data.roles import Roles
from tvsim.data.table import Column, RawTable

_FEWEST = 4  # names
_HOUR = re.compile(r"(h|stunde|period).*|.*\dh|\d\d?\D+\d\d?|\d\d[0134][05]", re.IGNORECASE)


def times_among(header: Sequence[str]) -> list[int]:
    """The positions of the names that are dates, or years one after another, if most names are."""
    found = [at for at, name in enumerate(header) if kind_of(name) is Kind.STAMP]
    years = [at for at, name in enumerate(header) if name.isdecimal() and 1700 <= int(name[:9]) <= 2100]
    if len(years) > len(found) and set(np.diff([int(header[at]) for at in years])) in ({1}, {-1}):
        found = years
    return found if len(found) >= _FEWEST and 2 * len(found) > sum(map(bool, header)) else []


def _times_in_names(table: RawTable, roles: Roles) -> tuple[str, dict[int, str], bool]:
    """The part of the time that names tell, their cells by position, and whether they can mean nothing else."""
    header = {at: name for at, name in enumerate(table.names) if at not in roles.time.values()}
    parts, dates = roles.time.keys(), {at: table.names[at] for at in times_among(table.names)}
    if not parts:
        return "time", dates, Kind.TEXT in roles.kinds
    first = Head(at := min(roles.time.values()), table.names[at], table.sample[at])
    if parts == {"clock"} or (parts == {"number"} and first.is_hours()):
        return "date", dates, True
    if parts == {"number"}:
        months = {at: name for at, name in header.items() if name.isalpha() and read_date(f"{name} 2000")}
        return "month", months if len(months) == 12 and first.is_years() else {}, True
    are_days = parts & {"stamp", "day", "yearday"} and not parts & {"clock", "hour", "period"}
    if not (are_days and first.is_whole_days()):
        return "", {}, False
    if len(clocks := {at: name for at, name in header.items() if kind_of(name) is Kind.CLOCK}) >= _FEWEST:
        return "time", clocks, True
    numbers = {at: int(found[0]) for at, name in header.items() if (found := re.search(r"\d{1,4}", name))}
    if not periods_in(len({*numbers.values()})) or [*numbers.values()] != sorted(numbers.values()):
        return "", {}, False
    shift = 0 if names.is_given(table.names, min(numbers)) else min(numbers.values())
    is_sure = all(_HOUR.fullmatch(header[at]) for at in numbers)
    return "hour", {at: str(number - shift) for at, number in numbers.items()}, is_sure


def stacked(table: RawTable, roles: Roles, options: ReadOptions, notes: Notes) -> RawTable | None:
    """The long table with a row for each cell, if the names tell the time."""
    part, times, is_sure = _times_in_names(table, roles)
    is_as_given = options.time or {table.names[at] for at in times}.intersection(options.columns or ())
    if not times or options.across is False or (is_as_given and not options.across):
        return None
    first = listed([table.names[min(times)]])
    if not (is_sure or options.across):
        notes.warn(f"read each column from {first} on as a signal; {option('across', True)} makes them times")
        return None
    notes.warn(f"took the names from {first} on as times; {option('across', False)} makes them signals")
    rest = [at for at in range(len(table.names)) if at not in times and any(table.sample[at])]
    keys = [at for at in rest if roles.kinds[at] is not Kind.NUMBER or table.names[at] == options.by]
    keys = sorted({*keys, *roles.time.values()})
    if skipped := [table.names[at] for at in rest if at not in keys]:
        notes.warn(f"skipped {listed(skipped)} beside them")
    columns = rows.keep_data(table.load([*keys, *times], notes), roles.kinds, True, notes)
    lines, beside = columns[min(times)].lines, [columns[at] for at in keys]
    cells = pa.chunked_array([chunk for at in times for chunk in columns[at].text().chunks]).combine_chunks()
    # Day by day, without the hour that only one day has, or the months still to come.
    order = np.arange(len(cells)).reshape(len(times), -1).ravel("C" if part == "date" else "F")
    order = order[pc.not_equal(cells, "").to_numpy(False)[order] | (order == 0)] if roles.time else order
    place, row = np.divmod(order, len(lines))
    beside = beside if roles.time else [_row_names(beside, lines)]
    named = [(column.name, column.cells.combine_chunks().take(row)) for column in beside]
    named += [(part, pa.array(list(times.values())).take(place)), ("value", cells.take(order))]
    by = None if roles.time else beside[0].name
    return table_of([], named, notes, lines[row], separator=table.separator, unit=table.unit, by=by)


def _row_names(texts: list[Column], lines: np.ndarray) -> Column:
    """The first column that tells all rows apart, or else all that vary, or else the lines' numbers."""
    variety = [(column, len(column.distinct()[0])) for column in texts]
    distinct = [column for column, count in variety if count == len(lines)]
    namers = distinct[:1] or [column for column, count in variety if count > 1]
    return rows.joined(namers or [Column("row", pa.chunked_array([lines]), lines)])
