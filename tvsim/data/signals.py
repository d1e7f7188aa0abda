"""Turn a table's cells into records: a time, a label and values for each row."""

from dataclasses import replace

import numpy as np

from tvsim.data import names, rows, zones
from tvsim.data.cells import Kind
from tvsim.data.notes import Notes, counted, listed, quoted
from tvsim.data.numbers import NumberReader, flag_markers
from tvsim.data.options import ReadOptions, option
from tvsim.data.records import Records, localize, ticks_of_numbers
from tvsim.data.roles import Roles
from tvsim.data.stamps import StampReader, Stamps
from tvsim.data.table import Column, Table


def read_records(
    table: Table, roles: Roles, options: ReadOptions, counting: bool, notes: Notes
) -> tuple[Records, list[str], list[str]]:
    """The table's rows, the labels that they carry, and the names of their values."""
    by = None if options.by is None else names.require(options.by, table.names, "by", notes)
    chosen = [] if counting else _chosen(table.names, options)
    others = [at for at in range(len(table.names)) if at not in (*roles.time.values(), by)]
    # Columns of text are read even when not chosen, since one may name the signals of a long table.
    texts = [at for at in others if roles.kinds[at] is Kind.TEXT and by is None and not roles.are_trips]
    wanted = [] if counting else [*chosen, *texts] if chosen else others
    wanted = sorted({*roles.time.values(), *wanted, *([] if by is None else [by])})
    columns = rows.keep_data(table.load(wanted, notes), roles.kinds, bool(roles.time), notes)
    numbers = NumberReader(options, table.separator, notes)
    scans = {
        at: numbers.scan(columns[at])
        for at in (chosen or others)
        if at in chosen or (at in columns and roles.kinds[at] not in (Kind.STAMP, Kind.CLOCK))
    }
    for scan in scans.values():
        numbers.shown |= scan.marks() if scan.is_numeric else set()
    records, known = _read_times(columns, table, roles, options, numbers, notes)
    columns = rows.select(columns, known)
    if not chosen:
        chosen = [
            at
            for at, scan in scans.items()
            if scan.is_numeric and not scan.empty.all() and at not in roles.row_numbers
        ]
    unused = {at: columns[at] for at in others if at in columns and at not in chosen}
    if by is None and roles.time:
        words = {at: column for at, column in unused.items() if roles.kinds[at] is Kind.TEXT}
        by = rows.find_label_column(records.ticks, words, notes)
    unused.pop(by, None)  # type: ignore[arg-type]
    if not counting:
        if not options.columns:
            empty = [at for at in unused if at in scans and scans[at].empty.all()]
            _note_unused(unused, empty, roles, notes)
        if not chosen:
            raise notes.error(
                f"there is no column of numbers among {listed(table.names)}. If each row is an event, count them "
                f"with {option('bin', '5min')}. Otherwise check {option('separator')} and {option('missing')}."
            )
        values = numbers.read([scans[at] for at in chosen])
        flag_markers([table.names[at] for at in chosen], values, notes)
        records = replace(records, values=np.column_stack(values)[known])
    labels = []
    if by is not None:
        labels, codes = rows.read_labels(columns[by], None if counting else records.ticks, notes)
        records = replace(records, labels=codes)
        if not roles.time:  # each signal's rows are its samples, in order
            order = np.argsort(codes, kind="stable")
            records.ticks[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    if options.timezone is not None:
        if records.scale:
            raise notes.error(
                f"{option('timezone')} needs dates, and there are none. Set {option('time_format')}."
            )
        zone = zones.zone_named(options.timezone, notes)
        events = counting or roles.are_trips
        records = replace(records, zone=zone) if records.zone else localize(records, zone, events, notes)
    return records, labels, [table.names[at] for at in chosen]


def _chosen(header: list[str], options: ReadOptions) -> list[int]:
    """The columns that the user names. Other names may be those of a long table's signals."""
    found = [names.find(name, header) for name in options.columns or ()]
    return list(dict.fromkeys(at for at in found if at is not None))


def _read_times(
    columns: dict[int, Column],
    table: Table,
    roles: Roles,
    options: ReadOptions,
    numbers: NumberReader,
    notes: Notes,
) -> tuple[Records, np.ndarray]:
    """Records that hold only times so far, and which rows have one."""
    some = next(iter(columns.values()))
    parts = {part: columns[at] for part, at in roles.time.items()}
    reader = StampReader(options, numbers, notes)
    plain, stamps = None, None
    if not parts:
        plain = np.arange(len(some.lines), dtype=float)
    elif "number" in parts:
        plain = reader.number(parts["number"])
    elif parts.keys() == {"clock"}:
        plain = reader.clock(parts["clock"])
        timed = ~np.isnan(plain)
        plain[timed] = np.unwrap(plain[timed], period=86400)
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
    rows_known = slice(None) if known.all() else known
    lines = some.lines[rows_known]
    bare = Records(lines, np.zeros(len(lines), np.int16), np.empty((len(lines), 0)), lines, table.unit)
    if stamps:
        zone = _zone(stamps, options, notes) or table.timezone
        return replace(
            bare, ticks=stamps.ticks[rows_known], zone=zone and zones.zone_named(zone, notes)
        ), known
    plain = np.asarray(plain)[known]
    ticks, scale = ticks_of_numbers(plain, notes)
    return replace(bare, ticks=ticks, scale=scale, numbers=plain), known


def _zone(stamps: Stamps, options: ReadOptions, notes: Notes) -> str | None:
    if stamps.offsets is None:
        return stamps.zone
    return options.timezone or zones.zone_of_offsets(
        stamps.ticks[stamps.known], stamps.offsets[stamps.known], notes
    )


def _note_unused(unused: dict[int, Column], empty: list[int], roles: Roles, notes: Notes) -> None:
    unnamed = [at for at in empty if unused[at].name == f"column_{at + 1}"]
    if unnamed:
        notes.inform(f"skipped {counted(len(unnamed), 'empty column')} with no name")
    if named := [unused[at].name for at in empty if at not in unnamed]:
        notes.warn(f"skipped {listed(named)}, with no values; {option('columns')} keeps a column")
    if counters := [unused[at].name for at in roles.row_numbers if at in unused]:
        notes.warn(f"skipped {listed(counters)}, which numbers the rows; {option('columns')} keeps a column")
    rest = [at for at in unused if at not in (*empty, *roles.row_numbers)]
    if times := [unused[at].name for at in rest if roles.kinds[at] in (Kind.STAMP, Kind.CLOCK)]:
        notes.inform(f"did not use the times in {listed(times)}; {option('time')} chooses among them")
    if texts := [unused[at] for at in rest if unused[at].name not in times]:
        example = next((text for text in texts[0].distinct()[0] if text), "")
        notes.warn(
            f"skipped {listed([column.name for column in texts])}, holding mostly text such as {quoted(example)}; "
            f"see {option('by')} for names of signals, and {option('missing')} for markers"
        )
