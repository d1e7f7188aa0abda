"""Turn a table's cells into records: a time, a label and values for each row."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
import pyarrow as pa

from tvsim.data import daylight, names, rows, zones
from tvsim.data.cells import Kind, kind_of
from tvsim.data.notes import Notes, counted, listed, quoted
from tvsim.data.numbers import NumberReader, flag_markers
from tvsim.data.options import ReadOptions, option
from tvsim.data.records import Records, ticks_of_numbers
from tvsim.data.roles import Roles
from tvsim.data.stamps import StampReader, Stamps
from tvsim.data.table import Column, RawTable


def read_records(
    table: RawTable, roles: Roles, options: ReadOptions, counting: bool, notes: Notes
) -> tuple[Records, list[str], list[str]]:
    """The table's rows, the labels that they carry, and the names of their values."""
    by = None if options.by is None else names.require(options.by, table.names, "by", notes)
    keys = [*roles.time.values(), *([] if by is None else [by])]
    others = [] if counting else [at for at in range(len(table.names)) if at not in keys]
    # Names that are not those of columns may be those of a long table's signals.
    found = dict.fromkeys(names.find(name, table.names) for name in options.columns or ())
    chosen = [at for at in found if at is not None and at in others]
    may_be_long = by is None and roles.time and not roles.are_trips
    texts = [at for at in others if may_be_long and (roles.kinds[at] is Kind.TEXT or at < table.index)]
    stamp = None if options.time_format or roles.form else roles.time.get("stamp")
    columns = table.load(sorted({*keys, *texts, *(chosen or others)}), notes, stamp)
    columns = rows.keep_data(columns, roles.kinds, bool(roles.time), notes)

    numbers = NumberReader(options, table.separator, notes)
    candidates = chosen or [at for at in others if roles.kinds[at] not in (Kind.STAMP, Kind.CLOCK)]
    scans = {at: numbers.scan(columns[at]) for at in candidates}
    empty = [at for at, scan in scans.items() if scan.empty.all() and not notes.in_memory]
    no_signals = {*empty, *roles.row_numbers}
    used = chosen or [at for at in scans if scans[at].is_numeric and at not in no_signals]
    values = numbers.read([scans[at] for at in used])
    records, known = _read_times(columns, table, roles, options, numbers, notes)
    columns = rows.select(columns, known)

    namers = (
        [by]
        if by is not None
        else rows.find_label_columns(
            records.ticks, {at: columns[at] for at in texts if at not in used}, notes
        )
    )
    if not chosen:
        unused = set(others).difference(used, namers, (at for at in roles.row_numbers if at < table.index))
        _note_unused({at: columns[at] for at in sorted(unused)}, empty, roles, notes)
    if not used and not counting:
        raise notes.error(
            f"there is no column of numbers among {listed(table.names)}. If each row is an event, count "
            f"them with {option('bin', '5min')}. Otherwise see {option('separator')} and {option('missing')}."
        )
    labels: list[str] = []
    if namers:
        names_column = rows.joined([columns[at] for at in namers])
        labels, codes = rows.read_labels(names_column, None if counting else records.ticks, notes)
        records = replace(records, labels=codes, ticks=records.ticks if roles.time else _turns(codes))
    header = [table.names[at] for at in used]
    if used:
        flag_markers(header, values, notes)
        records = replace(records, values=np.column_stack(values)[known])
    if used and roles.time and not chosen:
        leading = [at < min(roles.time.values()) < used[-1] for at in used]
        if (idle := rows.find_identifiers(records.values, records.labels, header, leading)).any():
            notes.warn(
                f"skipped {listed(list(compress(header, idle)))}, which only says whose rows these are; "
                f"{option('columns')} keeps a column"
            )
            records, header = replace(records, values=records.values[:, ~idle]), list(compress(header, ~idle))
    if options.timezone is not None:
        records = _in_zone(records, options.timezone, counting or roles.are_trips, notes)
    elif not (records.scale or records.zone or counting or roles.are_trips):
        records = daylight.unfold(records, options.combine is not None, notes)
    return records, labels, header


def _turns(labels: np.ndarray) -> np.ndarray:
    """How many earlier rows have each row's label: the time of a long table that states none."""
    return pd.Series(labels).groupby(labels).cumcount().to_numpy()


def _in_zone(records: Records, name: str, are_events: bool, notes: Notes) -> Records:
    if records.scale:
        raise notes.error(
            f"{option('timezone')} needs dates, but there are none. See {option('time_format')}."
        )
    zone = zones.zone_named(name, notes)
    return (
        replace(records, zone=zone) if records.zone else daylight.localize(records, zone, are_events, notes)
    )


def _read_times(
    columns: dict[int, Column],
    table: RawTable,
    roles: Roles,
    options: ReadOptions,
    numbers: NumberReader,
    notes: Notes,
) -> tuple[Records, np.ndarray]:
    """Records that hold only times so far, and which rows have one."""
    some = next(iter(columns.values()))
    parts = {part: columns[at] for part, at in roles.time.items()}
    reader = StampReader(options, numbers, notes, roles.form)
    plain, stamps = None, None
    if not parts:
        start, step = table.clock if table.clock and not options.time else (0, 1)
        plain = start + step * np.arange(len(some.lines), dtype=float)
        if (start, step) != (0, 1):
            notes.inform(f"took the step from the file's settings; {option('time', 'none')} numbers the rows")
    elif "number" in parts:
        plain = numbers.column(parts["number"])
        if np.nanmax(np.abs(plain), initial=0) > 2**53 and parts["number"].cells.type != pa.float64():
            plain = plain if (exact := parts["number"].integers()) is None else exact
    elif parts.keys() == {"clock"}:
        plain = reader.day_parts.clock(parts["clock"])
        timed = ~np.isnan(plain)
        plain[timed] = np.unwrap(plain[timed], period=86400) if not np.any(plain > 86400) else plain[timed]
        notes.inform("there are times of day but no dates, so time is in seconds since the first midnight")
    else:
        stamps = reader.read(parts)
    known = stamps.known if stamps else ~np.isnan(np.asarray(plain))
    if not known.any():
        raise notes.error(f"no row has a time. Choose another column, or 'none', with {option('time')}.")
    if not known.all():
        notes.warn(
            f"left out {counted(np.sum(~known), 'row')} with no time, from {some.where(known.argmin())}"
        )
    lines = some.lines
    bare = Records(lines, np.zeros(len(lines), np.int16), np.empty((len(lines), 0)), lines, table.unit)
    if stamps:
        zone = _zone(stamps, options, notes) or table.timezone
        zone = zone and zones.zone_named(zone, notes)
        dated = replace(bare, ticks=stamps.ticks, elapsed=stamps.elapsed, nanoseconds=stamps.nanoseconds)
        return replace(dated, zone=zone, leap_days=table.leap_days).take(known), known
    plain = np.asarray(plain)[known]
    ticks, scale = ticks_of_numbers(plain)
    return replace(bare.take(known), ticks=ticks, scale=scale, numbers=plain), known


def _zone(stamps: Stamps, options: ReadOptions, notes: Notes) -> str | None:
    if stamps.offsets is None:
        return stamps.zone
    return options.timezone or zones.zone_of_offsets(
        stamps.ticks[stamps.known], stamps.offsets[stamps.known], notes
    )


def _note_unused(unused: dict[int, Column], empty: list[int], roles: Roles, notes: Notes) -> None:
    if unnamed := {at for at in empty if unused[at].name == f"column_{at + 1}"}:
        notes.inform(f"skipped {counted(len(unnamed), 'empty column')} with no name")
    if named := [unused[at].name for at in empty if at not in unnamed]:
        notes.warn(f"skipped {listed(named)}, with no values; {option('columns')} keeps a column")
    if counters := [unused[at].name for at in roles.row_numbers if at in unused]:
        stamp = next((name for name in counters if names.key(name).endswith("stamp")), None)
        other = f", and {option('time', stamp)} takes that clock" if stamp else ""
        notes.warn(
            f"skipped {listed(counters)}, which only numbers the rows or repeats their time; "
            f"{option('columns')} keeps a column{other}"
        )
    rest = sorted(unused.keys() - {*empty, *roles.row_numbers})
    if times := [unused[at].name for at in rest if roles.kinds[at] in (Kind.STAMP, Kind.CLOCK)]:
        notes.inform(f"did not use the times in {listed(times)}; {option('time')} chooses among them")
    if texts := [unused[at] for at in rest if unused[at].name not in times]:
        example = next((text for text in texts[0].distinct()[0] if kind_of(text) is Kind.TEXT), "")
        for_times = "" if roles.time else f", and {option('time_format')} for times"
        notes.warn(
            f"skipped {listed([column.name for column in texts])}, holding mostly text such as {quoted(example)}; "
            f"see {option('by')} for names of signals, and {option('missing')} for markers{for_times}"
        )
