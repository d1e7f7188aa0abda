"""Which columns tell the time, and which only label the rows. Every way in for data decides it here."""

from collections.abc import Iterator
from dataclasses import dataclass

from tvsim.data import clues, names
from tvsim.data.cells import Kind
from tvsim.data.clues import Head
from tvsim.data.notes import Notes, listed, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.stamps import COUNTS
from tvsim.data.table import RawTable

_PARTS = ("year", "month", "day", "hour", "minute", "second")

Parts = dict[str, Head]


@dataclass(frozen=True)
class Roles:
    """Positions of the columns that tell the time, by part: stamp, number, year, ..., clock, hour, period.

    `row_numbers` are other columns that only label the rows. `form` is that of unusual dates, for strptime.
    `other_clock` is the option that takes the messages' own stamps as the time, if they are among those columns.
    """

    time: dict[str, int]
    kinds: list[Kind]
    are_trips: bool
    row_numbers: list[int]
    form: str | None = None
    other_clock: str = ""


def find_roles(table: RawTable, options: ReadOptions, notes: Notes) -> Roles:
    """Choose the time columns from their names and first cells."""
    header, sample = table.names, table.sample
    heads = [Head(at, name, sample[at], "".join(table.units[at : at + 1])) for at, name in enumerate(header)]
    kinds = [head.kind for head in heads]
    indexes = [head for head in heads[: table.index] if head.kind is Kind.NUMBER]
    if options.time is not None and [name.lower() for name in options.time] == ["none"]:
        return Roles({}, kinds, False, [head.at for head in indexes])
    pickup = names.pickup_column(header, sample)
    if options.time is not None:
        named = [heads[names.require(name, header, "time", notes)] for name in options.time]
        time = _assemble(named, options, notes)
    elif pickup is not None:
        time = {"stamp": heads[pickup]}
    else:
        claimed = {names.find(name, header) for name in [*(options.columns or ()), options.by] if name}
        free = [head for head in heads if head.at not in claimed or head.kind in (Kind.STAMP, Kind.CLOCK)]
        dates = {} if options.time_format == "number" else _find_dates(free, options)
        time = dates or _find_numbers(free, heads, indexes, notes)
    form = None if options.time_format else _form(time, heads, notes)
    if form and "number" in time:
        time = {"stamp": time["number"]}
    positions = {part: head.at for part, head in time.items()}
    labels = {head.at for head in indexes + _labels_of_rows(heads, time, notes)} - set(positions.values())
    stamps = _own_stamps([head for head in heads if head.at in labels])
    other_clock = option("time", stamps) if stamps else ""
    return Roles(positions, kinds, pickup is not None, sorted(labels), form, other_clock)


def note_counters(counters: list[str], roles: Roles, notes: Notes) -> None:
    other = f", and {roles.other_clock} takes that clock" if roles.other_clock else ""
    notes.warn(
        f"skipped {listed(counters)}, which only numbers the rows or repeats their time; "
        f"{option('columns')} keeps a column{other}"
    )


def _own_stamps(heads: list[Head]) -> list[str]:
    """The names of the columns that say when each message was made, if its sender filled them in."""
    whole = [head for head in heads if names.key(head.name).endswith("stamp")]
    stamps = whole[:1] or list(clues.seconds_and_nanoseconds(heads, in_any_order=True).values())
    return [head.name for head in stamps] if any(head.numbers.any() for head in stamps) else []


def _form(time: Parts, heads: list[Head], notes: Notes) -> str | None:
    """The form of dates that are in none of the usual ones."""
    if "stamp" in time:
        if form := "unix" if "nanosecond" in time else time["stamp"].unusual_format:
            notes.inform(f"read the dates in the form {form}; {option('time_format')} sets another")
        return form
    if "number" in time and not notes.in_memory and clues.counts_nanoseconds(time["number"], heads):
        notes.inform(f"read nanoseconds since 1970; {option('time_format', 'number')} keeps the numbers")
        return "unix_ns"
    if "number" in time and (form := time["number"].form_of_counts()):
        notes.inform(f"kept the times as numbers; {option('time_format', form)} makes them dates")
    return None


def _labels_of_rows(heads: list[Head], time: Parts, notes: Notes) -> list[Head]:
    """The columns that only count, or give the time a second way. Beside nothing else, they are the data."""
    index = [heads[0]] if heads[0].is_index() and any(head.is_named for head in heads) else []
    if not time:
        return index if heads[0].name in ("column_1", "Unnamed: 0") else []
    found = [head for head in heads if head.only_counts(notes.in_memory) or _repeats_the_time(head, time)]
    if "number" not in time and "month" in (parts := clues.calendar(heads)):
        found += [head for head in parts.values() if names.calendar_part(head.name)]
    taken = {head.at for head in (*found, *time.values())}
    signals_remain = any(head.kind is Kind.NUMBER and head.at not in taken for head in heads)
    return found + index if signals_remain else index


def _repeats_the_time(head: Head, time: Parts) -> bool:
    """Whether a column is a second clock or a part of one, such as the stamp that a sensor gave its message."""
    if "number" in time and head.cells == time["number"].cells:  # as an instrument may, beside each channel
        is_named_so = names.may_count_rows(head.name.rstrip("_0123456789"))
        return is_named_so or (len(head.cells) > 9 and bool(head.unit))
    if names.means_stamp(head.name) or names.means_time(head.name):
        # All that a stream has shown is one row, in which a clock counts from 1970.
        rises = head.rises() if len(head.cells) > 1 else head.numbers.max(initial=0) >= 1e9
        return rises or (head.kind is Kind.NUMBER and names.means_part_of_stamp(head.name))
    is_suspect = "date" in head.name.lower().split() or (not head.is_named and head.is_whole())
    return head.is_elapsed_time() or (is_suspect and head.is_ramp())


def _best(heads: list[Head], kind: Kind) -> Head | None:
    """Of several columns of dates or of clocks: the one called the time, or else a start, or the finest."""
    variety = {head.at: len(set(head.cells)) for head in heads if head.kind is kind}

    def rank(head: Head) -> tuple[bool, bool, int, int]:
        is_the_time = names.means_time(head.name) and variety[head.at] == max(variety.values())
        return variety[head.at] > 1, is_the_time, names.edge(head.name), variety[head.at]

    return max((head for head in heads if head.kind is kind), key=rank, default=None)


def _disguised_dates(heads: list[Head], timely: list[Head], options: ReadOptions) -> Iterator[Head]:
    """The columns that hold dates though no cell by itself says so, the likeliest first."""
    yield from (head for head in timely if _are_dates(head, options))
    # With no name to say so, dates in digits stand before all that is measured.
    varying = (h for h in heads if len(set(h.numbers)) >= min(len(h.cells), 2) and not names.means_id(h.name))
    measured = (h for h in varying if h.at or h.is_dates_in_digits() or not (h.is_index() or h.counts()))
    leading = next(measured, None)
    yield from (h for h in heads if (h is leading or names.means_date(h.name)) and h.is_dates_in_digits())
    yield from (head for head in heads[:1] if names.hints_at_time(head.name) and head.is_serial_dates())
    yield from (head for head in [*timely, *heads[:1]] if head.unusual_format)
    if form := options.time_format:
        yield from (
            h for h in heads if (h.form_of_counts() == form if form in COUNTS else h.kind is Kind.TEXT)
        )
        yield from heads[:1]


def _find_dates(heads: list[Head], options: ReadOptions) -> Parts:
    """The columns of the date and of the time of day, if there are any."""
    timely = [h for h in heads if names.means_time(h.name) and h.kind not in (Kind.EMPTY, Kind.CLOCK)]
    stamp = _best(heads, Kind.STAMP) or next(_disguised_dates(heads, timely, options), None)
    clock, calendar = _best(heads, Kind.CLOCK), {} if stamp else clues.calendar(heads)
    date = {"stamp": stamp} if stamp else {k: v for k, v in calendar.items() if k not in _PARTS[3:]}
    if date and not (stamp.is_whole_days() if stamp else date.keys() & {"day", "yearday"}):
        return date
    if clock or not date:
        return date | ({"clock": clock} if clock else {})
    # With one row a day, a number called hour or time is a measurement.
    if stamp and len(set(stamp.cells)) == len(stamp.cells) > 2:
        return date
    others = [head for head in heads if head not in date.values()]
    # A time of day in an unknown form must be refused, not skipped.
    odd = [head for head in timely if head in others and head.kind is Kind.TEXT and ":" in head.cells[0]]
    counted = {k: v for k, v in calendar.items() if k in _PARTS[3:]}
    within = _time_of_day(list(date.values()), others, counted, options)
    return date | (within or ({"clock": odd[0]} if odd else {}))


def _time_of_day(days: list[Head], heads: list[Head], found: Parts, options: ReadOptions) -> Parts:
    """The columns of numbers that tell apart the rows of one day."""
    hours = [head for head in heads if head.is_hours()]
    if clues.repeats(days, 12):
        hours += [head for head in heads if names.ends_in_hour(head.name) and head.is_whole(0, 25)]
    if hour := found.get("hour") or next(iter(hours), None):
        within = {names.calendar_part(head.name): head for head in heads[::-1] if head.kind is Kind.NUMBER}
        found = {"hour": hour} | found | {part: within[part] for part in _PARTS[4:] if part in within}
    if len(found) > 1 or not clues.repeats([*days, *found.values()]):
        return found
    merges = bool(options.combine or options.bin)
    for head in heads:
        if head is not hour and clues.numbers_periods([*days, *found.values()], head, bool(hour), merges):
            return found | {"period": head}
        if not hour and head.at == days[-1].at + 1 and clues.is_bare_clock(head):
            return {"hour": head}
    return found


def _find_numbers(free: list[Head], heads: list[Head], indexes: list[Head], notes: Notes) -> Parts:
    """The column of numbers that is the time, the likeliest first."""
    if notes.in_memory and len(heads) == 1:
        return {}
    is_headed = any(head.is_named for head in heads)
    several = [head for head in free if head.kind is Kind.NUMBER] if len(heads) > 1 else []

    def counts(head: Head) -> bool:
        if not (is_headed and (names.may_count_rows(head.name) or names.may_count_rows(head.unit))):
            return False
        return head.at == 0 and head.name != "T" if len(head.numbers) == 1 else head.rises_evenly()

    found = [head for head in free if names.means_time(head.name) and head.kind is Kind.NUMBER]
    found += [head for head in several if head.is_elapsed_time() and clues.tell_apart([head], heads)]
    # A message that was recorded late may still have been stamped on time.
    is_steady = not found or found[0].rises_evenly(0.9, 0.25)
    found = found if is_steady else [h for h in found + several if h.is_stamp()] + found
    pair = clues.seconds_and_nanoseconds(several)
    if pair and not (found and is_steady and found[0].at < pair["stamp"].at):
        return pair
    found += sorted(filter(counts, several), key=lambda head: head.name == "column_1")
    for head in indexes[:1]:  # whole numbers may be any labels
        is_counter = head.is_named and (names.may_count_rows(head.name) or names.hints_at_time(head.name))
        is_still = len(set(head.cells)) == 1 < len(head.cells)
        if not is_still and (is_counter or head.rises_evenly() or not head.is_whole()):
            found.append(head)
    first = next((head for head in several[:-1] if len(set(head.numbers)) > 1), None)
    if first and (first.is_year_by_year() or (not is_headed and first.is_ramp())):
        found.append(first)
    suspects = [
        h for h in several if names.hints_at_time(h.name) or (h is first and (not is_headed or h.is_ramp()))
    ]
    if not (found or notes.in_memory) and (name := next((h.name for h in suspects if h.rises()), None)):
        notes.warn(
            f"{quoted(name)} only rises, but was read as a signal; {option('time', name)} makes it the time"
        )
    return {"number": found[0]} if found else {}


def _assemble(named: list[Head], options: ReadOptions, notes: Notes) -> Parts:
    """The parts that the columns named by the user play."""
    first, *rest = named
    dated = _are_dates(first, options) or first.is_dates_in_digits() or bool(first.unusual_format)
    if not rest:
        dated = dated and options.time_format != "number"
        return {"clock" if first.kind is Kind.CLOCK else "stamp" if dated else "number": first}
    if pair := clues.seconds_and_nanoseconds(named, in_any_order=True):
        return pair
    if first.kind is Kind.CLOCK:
        first, rest = rest[0], [first, *rest[1:]]
    date = {"stamp": first}
    if not dated and (names.calendar_part(first.name) == "year" or first.is_whole(0, 2100)):
        finer = names.calendar_part(rest[0].name) if rest[0].is_whole(1, 31) else "yearday"
        is_one_part = finer in ("quarter", "week", "yearday") and rest[0].kind is Kind.NUMBER
        date = dict(zip(("year", str(finer)) if is_one_part else _PARTS[:3], named, strict=False))
        rest = named[len(date) :]
    if len(rest) == 1 and rest[0].kind is Kind.CLOCK:
        return date | {"clock": rest[0]}
    if len(rest) > 3 or any(head.kind is not Kind.NUMBER and not head.is_hours() for head in rest):
        raise notes.error(
            f"{option('time')} takes one column; or a date and then a time of day, an hour or the number of a "
            "period; or year, month, day and hour."
        )
    parts = ("hour", "period") if len(rest) == 2 and names.means_period(rest[1].name) else _PARTS[3:]
    return date | dict(zip(parts, rest, strict=False))


def _are_dates(head: Head, options: ReadOptions) -> bool:
    """Whether a column that is named as a time holds dates, though its cells may not look like them."""
    if options.time_format or head.kind is not Kind.NUMBER:
        return not head.is_hours() or bool(options.time_format) or head.kind is Kind.STAMP
    return head.is_dates_in_digits() or head.is_serial_dates()
