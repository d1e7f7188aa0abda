"""Turn a table's cells into records: a time, a label and values for each row."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from tvsim.data import daylight, names, rows, zones
from tvsim.data.cells import Kind, kind_of
from tvsim.data.notes import Notes, counted, listed, option, quoted
from tvsim.data.numbers import NumberReader, flag_markers
from tvsim.data.options import ReadOptions
from tvsim.data.records import Records, ticks_of_numbers
from tvsim.data.roles import Roles, note_counters
from tvsim.data.stamps import StampReader, are_dates
from tvsim.data.table import Column, RawTable


def read_records(table: RawTable, roles: Roles, options: ReadOptions, notes: Notes) -> Records:
    """The table's rows. If they are to be counted, their values are not read."""
    counting = options.combine == "count"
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
    records, known = _read_times(columns, table, roles, StampReader(options, numbers, roles.form))
    records, columns = replace(records, other_clock=roles.other_clock), rows.select(columns, known)

    unread = {at: columns[at] for at in texts if at not in used}
    namers = rows.find_label_columns(records.ticks, unread, notes) if by is None else [by]
    if not chosen:
        unused = set(others).difference(used, namers, (at for at in roles.row_numbers if at < table.index))
        _note_unused({at: columns[at] for at in sorted(unused)}, empty, roles, notes)
    if not used and not counting:
        raise notes.error(
            f"there is no column of numbers among {listed(table.names)}. If each row is an event, count "
            f"them with {option('bin', '5min')}. Otherwise see {option('separator')} and {option('missing')}."
        )
    if namers:
        names_column = rows.joined([columns[at] for at in namers])
        labels, codes = rows.read_labels(names_column, None if counting else records.ticks, notes)
        ticks = records.ticks if roles.time else _turns(codes)
        records = replace(records, ticks=ticks, labels=codes, label_names=labels)
    if used:
        records = replace(
            records, values=np.column_stack(values)[known], columns=[table.names[at] for at in used]
        )
        flag_markers(records.columns, values, notes)
    if used and roles.time and not chosen:
        leading = [at < min(roles.time.values()) < used[-1] for at in used]
        records = rows.without_identifiers(records, leading, notes)
    return _on_true_time(records, options, counting or roles.are_trips, notes)


def _turns(labels: np.ndarray) -> np.ndarray:
    """How many earlier rows have each row's label: the time of a long table that states none."""
    return pd.Series(labels).groupby(labels).cumcount().to_numpy()


def _on_true_time(records: Records, options: ReadOptions, are_events: bool, notes: Notes) -> Records:
    """With no jumps for daylight saving, as far as the option timezone or the rows themselves show them."""
    if options.timezone is None:
        may_jump = not (records.scale or records.zone or are_events)
        return daylight.unfold(records, options.combine is not None, notes) if may_jump else records
    if records.scale:
        raise notes.error(
            f"{option('timezone')} needs dates, but there are none. See {option('time_format')}."
        )
    zone = zones.zone_named(options.timezone, notes)
    return (
        replace(records, zone=zone) if records.zone else daylight.localize(records, zone, are_events, notes)
    )


def _read_times(
    columns: dict[int, Column], table: RawTable, roles: Roles, reader: StampReader
) -> tuple[Records, np.ndarray]:
    """Records that hold only times so far, and which rows have one."""
    some, options, notes = next(iter(columns.values())), reader.options, reader.notes
    lines, parts = some.lines, {part: columns[at] for part, at in roles.time.items()}
    bare = Records(lines, np.zeros(len(lines), np.int16), np.empty((len(lines), 0)), lines, table.unit)
    if are_dates(parts):
        stamps = reader.read(parts)
        known, zone = _noted(stamps.known, some, notes), stamps.zone or table.timezone
        if stamps.offsets is not None:
            zone = options.timezone or zones.zone_of_offsets(
                stamps.ticks[known], stamps.offsets[known], notes
            )
        zone = zone and zones.zone_named(zone, notes)
        dated = replace(bare, ticks=stamps.ticks, elapsed=stamps.elapsed, nanoseconds=stamps.nanoseconds)
        return replace(dated, zone=zone, leap_days=table.leap_days).take(known), known
    if "number" in parts:
        plain = reader.numbers.column(parts["number"])
        if np.nanmax(np.abs(plain), initial=0) > 2**53 and parts["number"].cells.type != pa.float64():
            plain = plain if (exact := parts["number"].integers()) is None else exact
    elif "clock" in parts:
        plain = reader.day_parts.clock(parts["clock"])
        timed = ~np.isnan(plain)
        plain[timed] = np.unwrap(plain[timed], period=86400) if not np.any(plain > 86400) else plain[timed]
        notes.inform("there are times of day but no dates, so time is in seconds since the first midnight")
    else:
        start, step = table.clock if table.clock and not options.time else (0, 1)
        plain = start + step * np.arange(len(lines), dtype=float)
        if (start, step) != (0, 1):
            notes.inform(f"took the step from the file's settings; {option('time', 'none')} numbers the rows")
    known = _noted(~np.isnan(plain), some, notes)
    ticks, scale = ticks_of_numbers(plain[known])
    return replace(bare.take(known), ticks=ticks, scale=scale, numbers=plain[known]), known


def _noted(known: np.ndarray, column: Column, notes: Notes) -> np.ndarray:
    """The rows that have a time, after a note on the others."""
    if not known.any():
        raise notes.error(f"no row has a time. Choose another column, or 'none', with {option('time')}.")
    if not known.all():
        notes.warn(
            f"left out {counted(np.sum(~known), 'row')} with no time, from {column.where(known.argmin())}"
        )
    return known


def _note_unused(unused: dict[int, Column], empty: list[int], roles: Roles, notes: Notes) -> None:
    if unnamed := {at for at in empty if unused[at].name == names.placeholder(at)}:
        notes.inform(f"skipped {counted(len(unnamed), 'empty column')} with no name")
    if named := [unused[at].name for at in empty if at not in unnamed]:
        notes.warn(f"skipped {listed(named)}, with no values; {option('columns')} keeps a column")
    if counters := [unused[at].name for at in roles.row_numbers if at in unused]:
        note_counters(counters, roles, notes)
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
