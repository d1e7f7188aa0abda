"""Tables whose time runs across the columns: whole dates, the hours of each day, or the months of each year."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data import rows
from tvsim.data.cells import Kind, kind_of
from tvsim.data.columnar import table_of
from tvsim.data.dates import read_date
from tvsim.data.day_parts import periods_in
from tvsim.data.notes import Notes, listed
from tvsim.data.options import ReadOptions, option
from tvsim.data.roles import Roles
from tvsim.data.table import RawTable, check_width

_FEWEST = 4  # names
_NUMBERED = re.compile(
    r"(h[er]?|hour( ending)?|hora|heure|stunde|period|\D*?)[ _]?(?P<number>\d{1,3})", re.IGNORECASE
)


def times_among(header: Sequence[str]) -> list[int]:
    """The positions of the names that are dates, or years one after another, if most names are."""
    found = [at for at, name in enumerate(header) if kind_of(name) is Kind.STAMP]
    years = [at for at, name in enumerate(header) if name.isdecimal() and 1700 <= int(name[:9]) <= 2100]
    if len(years) > len(found) and set(np.diff([int(header[at]) for at in years])) in ({1}, {-1}):
        found = years
    return found if len(found) >= _FEWEST and 2 * len(found) > sum(map(bool, header)) else []


def _times_in_names(table: RawTable, roles: Roles) -> tuple[str, dict[int, str], bool]:
    """The part of the time that names tell, their cells by position, and whether they can mean nothing else."""
    header = dict(enumerate(table.names))
    if not roles.time:
        return "time", {at: header[at] for at in times_among(table.names)}, Kind.TEXT in roles.kinds
    if roles.time.keys() == {"number"}:
        months = {at: name for at, name in header.items() if name.isalpha() and read_date(f"{name} 2000")}
        return "month", months if len(months) == 12 else {}, True
    if roles.time.keys() & {"clock", "hour", "period"}:
        return "", {}, False
    if len(clocks := {at: name for at, name in header.items() if kind_of(name) is Kind.CLOCK}) >= _FEWEST:
        return "time", clocks, True
    numbered = {at: match for at, name in header.items() if (match := _NUMBERED.fullmatch(name))}
    numbers = [int(match["number"]) for match in numbered.values()]
    if not periods_in(len(numbers)) or numbers[0] > 1 or set(np.diff(numbers)) != {1}:
        return "", {}, False
    are_named = all(match[1].lower().startswith(("h", "stunde", "period")) for match in numbered.values())
    return "hour", dict(zip(numbered, map(str, numbers), strict=True)), are_named


def stacked(
    table: RawTable, roles: Roles, options: ReadOptions, notes: Notes
) -> tuple[RawTable, ReadOptions] | None:
    """The long table with a row for each cell, if the names tell the time, and the options that read it."""
    part, times, is_sure = _times_in_names(table, roles)
    is_as_given = options.time or any(name in times.values() for name in options.columns or ())
    if not times or options.across is False or (is_as_given and not options.across):
        return None
    first = listed([table.names[min(times)]])
    if not (is_sure or options.across):
        notes.warn(f"read each column from {first} on as a signal; {option('across', True)} makes them times")
        return None
    notes.warn(f"took the names from {first} on as times; {option('across', False)} makes them signals")
    keys = list(roles.time.values())
    texts = [at for at, kind in enumerate(roles.kinds) if kind is Kind.TEXT and at not in (*times, *keys)]
    keys += [at for at, name in enumerate(table.names) if name == options.by and at not in (*keys, *texts)]
    if rest := [
        name
        for at, name in enumerate(table.names)
        if at not in (*times, *keys, *texts) and any(table.sample[at])
    ]:
        notes.warn(f"skipped {listed(rest)} beside them")
    columns = rows.keep_data(table.load([*keys, *texts, *times], notes), roles.kinds, True, notes)
    count = len(columns[min(times)].lines)
    row, place = np.divmod(np.arange(count * len(times)), len(times))
    cells = pa.chunked_array([chunk for at in times for chunk in columns[at].text().chunks]).combine_chunks()
    cells = cells.take(place * count + row)
    if roles.time:  # the hour that only one day has, or the months still to come
        filled = np.flatnonzero(pc.not_equal(cells, ""))
        cells, row, place = cells.take(filled), row[filled], place[filled]
        long = [
            ("year" if part == "month" and at == keys[0] else table.names[at], columns[at])
            for at in keys + texts
        ]
    else:
        check_width(count, notes)
        variety = {at: len(columns[at].distinct()[0]) for at in texts}
        namers = [at for at in texts if variety[at] == count][:1] or [at for at in texts if variety[at] > 1]
        numbers = replace(columns[min(times)], cells=pa.chunked_array([np.arange(count)]))
        long = [("signal", rows.joined([columns[at] for at in namers or texts[:1]] or [numbers]))]
        options = options.model_copy(update={"by": "signal"})
    named = [(name, column.cells.combine_chunks().take(row)) for name, column in long]
    named += [(part, pa.array(list(times.values())).take(place)), ("value", cells)]
    return table_of(
        [], named, notes, separator=table.separator, lines=columns[min(times)].lines[row], unit=table.unit
    ), options.model_copy(update={"time": None})
