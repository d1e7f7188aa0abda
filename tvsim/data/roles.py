"""Which columns tell the time, and which only label the rows. Every way in for data decides it here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from tvsim.data import clues, names
from tvsim.data.cells import Kind
from tvsim.data.clues import Head
from tvsim.data.notes import Notes, quoted
from tvsim.data.options import ReadOptions, option
from tvsim.data.stamps import COUNTS

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_INDEX_NAMES = ("column1", "unnamed0", "indexlevel0", "row")

Parts = dict[str, Head]


@dataclass(frozen=True)
class Roles:
    """Positions of the columns that tell the time, by part: stamp, number, year, ..., clock, hour, period.

    `row_numbers` are other columns that only label the rows. `form` is that of unusual dates, for strptime.
    """

    time: dict[str, int]
    kinds: list[Kind]
    are_trips: bool = False
    row_numbers: list[int] = field(default_factory=list)
    form: str | None = None


def find_roles(
    header: list[str],
    sample: list[list[str]],
    options: ReadOptions,
    notes: Notes,
    units: Sequence[str] = (),
    index: int = 0,
) -> Roles:
    """Choose the time columns from their names and first cells. The first `index` columns are no signals."""
    heads = [Head(at, name, sample[at], "".join(units[at : at + 1])) for at, name in enumerate(header)]
    kinds = [head.kind for head in heads]
    indexes = [head for head in heads[:index] if head.kind is Kind.NUMBER]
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
    labels = {head.at for head in indexes + _labels_of_rows(heads, time)} - set(positions.values())
    return Roles(positions, kinds, pickup is not None, sorted(labels), form)


def _form(time: Parts, heads: list[Head], notes: Notes) -> str | None:
    """The form of dates that are in none of the usual ones."""
    form = "unix" if "nanosecond" in time else time["stamp"].unusual_format if "stamp" in time else None
    if head := time.get("number"):
        form, steps = _form_of_counts(head), np.diff(head.numbers)
        # A stamp that counts from a start of its own, a million or more a row, is in nanoseconds too.
        is_stamped = any(names.means_stamp(each.name) and not names.means_time(each.name) for each in heads)
        is_since_1970 = form == "unix_us" or (form and not np.any(steps % 60_000))
        is_fine = form == "unix_ns" or (
            is_stamped and not is_since_1970 and head.rises() and np.median(steps) >= 1e6
        )
        if (
            is_fine
            and all(map(str.isdecimal, head.filled))
            and not (notes.in_memory or np.any((steps > 0) & (steps < 1000)))
        ):
            notes.inform(
                f"read the times as nanoseconds since 1970; {option('time_format', 'number')} keeps them"
            )
            return "unix_ns"
        if form:
            notes.inform(
                f"kept the numbers of {quoted(head.name)}; {option('time_format', form)} makes them dates"
            )
        return None
    if form:
        notes.inform(f"read the dates in the form {form}; {option('time_format')} sets another")
    return form


def _labels_of_rows(heads: list[Head], time: Parts) -> list[Head]:
    """The columns that number the rows, or give their time a second way."""
    if not time:
        first = heads[0]
        return [first] if first.name in ("column_1", "Unnamed: 0") and _numbers_the_rows(first, heads) else []
    found = [head for head in heads if _numbers_the_rows(head, heads) or _repeats_the_time(head, time)]
    if "number" not in time and "month" in (parts := clues.calendar(heads)):
        found += [head for head in parts.values() if names.calendar_part(head.name)]
    measured = [head for head in heads if head.kind is Kind.NUMBER and head not in (*found, *time.values())]
    return (
        found
        if measured
        else [head for head in found if head.at == 0 or names.key(head.name) in _INDEX_NAMES]
    )


def _numbers_the_rows(head: Head, heads: Sequence[Head] = ()) -> bool:
    """Whether a column is the index or the counter that pandas, R or a logger writes beside the data."""
    if heads and not any(each.is_named for each in heads):
        return head.counts() and len(head.numbers) >= 20
    if names.key(head.name) in _INDEX_NAMES:
        return head.is_whole(0, np.inf) and len(set(head.numbers)) == len(head.numbers)
    # A column called index may as well hold prices, which a stream's first row cannot show.
    is_first = (
        len(head.numbers) < 4 and names.key(head.name).endswith(("index", "seq")) and head.is_whole(0, np.inf)
    )
    return names.means_counter(head.name) and (
        head.counts() or (is_first and set(np.diff(head.numbers)) <= {1})
    )


def _repeats_the_time(head: Head, time: Parts) -> bool:
    """Whether a column is a second clock or a part of one, such as the stamp that a sensor gave its message."""
    if head.is_elapsed_time() or ("date" in head.name.lower().split() and head.is_ramp()):
        return True
    if (
        "number" in time and head.cells == time["number"].cells
    ):  # an instrument may repeat it beside each channel
        return names.may_count_rows(head.name.rstrip("_0123456789")) or (
            len(head.cells) > 9 and (not head.is_named or bool(head.unit))
        )
    is_a_part = re.search(r"stamp|nsec|nanosec|^secs", head.name, re.IGNORECASE)
    return bool(is_a_part) and names.means_stamp(head.name) and head.kind is Kind.NUMBER


def _find_dates(heads: list[Head], options: ReadOptions) -> Parts:
    """The columns of the date and of the time of day, if there are any."""

    def best(kind: Kind) -> Head | None:
        def rank(head: Head) -> tuple[bool, bool, int, int]:
            variety = len(set(head.cells))
            is_the_time = names.means_time(head.name) and variety == max(
                len(set(h.cells)) for h in heads if h.kind is kind
            )
            return variety > 1, is_the_time, names.edge(head.name), variety

        return max((head for head in heads if head.kind is kind), key=rank, default=None)

    clock = best(Kind.CLOCK)
    timely = [
        head for head in heads if names.means_time(head.name) and head.kind not in (Kind.EMPTY, Kind.CLOCK)
    ]
    stamps = [head for head in timely if _are_dates(head, options)]
    # With no name to say so, dates in digits stand before all that is measured.
    varying = [
        head
        for head in heads
        if len(set(head.numbers)) >= min(len(head.cells), 2) and not names.means_id(head.name)
    ]
    leading = next(
        (
            head
            for head in varying
            if not (head.at == 0 and _numbers_the_rows(head) and not head.is_dates_in_digits())
        ),
        None,
    )
    stamps += [
        head
        for head in heads
        if (head is leading or names.means_date(head.name)) and head.is_dates_in_digits()
    ]
    stamps += [head for head in heads[:1] if names.hints_at_time(head.name) and head.is_serial_dates()]
    stamps += [head for head in [*timely, *heads[:1]] if head.unusual_format]
    if options.time_format in COUNTS:
        stamps += [
            head for head in heads if head.is_elapsed_time() or _form_of_counts(head) == options.time_format
        ] + heads[:1]
    elif options.time_format:
        stamps += [head for head in heads if head.kind is Kind.TEXT] + heads[:1]
    stamp, calendar = best(Kind.STAMP) or next(iter(stamps), None), clues.calendar(heads)
    date = {"stamp": stamp} if stamp else {k: v for k, v in calendar.items() if k not in _PARTS[3:]}
    if not date:
        return {"clock": clock} if clock else {}
    if not (stamp.is_whole_days() if stamp else date.keys() & {"day", "yearday"}):
        return date
    others = [head for head in heads if head not in date.values()]
    # A time of day in an unknown form must be refused, not skipped.
    odd = [head for head in timely if head in others and head.kind is Kind.TEXT and ":" in head.cells[0]]
    # With one row a day, a number called hour or time is a measurement.
    if not clock and stamp and len(set(stamp.cells)) == len(stamp.cells) > 2:
        return date
    counted = {} if stamp else {k: v for k, v in calendar.items() if k in _PARTS[3:]}
    of_day = {"clock": clock} if clock else _time_of_day(list(date.values()), others, counted, options)
    return date | (of_day or ({"clock": odd[0]} if odd else {}))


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
    found += sorted(filter(counts, several), key=lambda head: head.name == "column_1")
    for head in indexes[:1]:  # whole numbers may be any labels
        is_counter = head.is_named and (names.may_count_rows(head.name) or names.hints_at_time(head.name))
        is_still = len(set(head.cells)) == 1 < len(head.cells)
        if not is_still and (is_counter or head.rises_evenly() or not head.is_whole(0, np.inf)):
            found.append(head)
    if len(several) > 1:
        first = several[0]
        is_years = first.is_years() and len(first.numbers) > 4 and np.all(np.diff(first.numbers) == 1)
        if is_years or (not is_headed and first.is_ramp()):
            found.append(first)
    if (pair := clues.seconds_and_nanoseconds(several)) and not (found and found[0].at < pair["stamp"].at):
        return pair
    if not found and not notes.in_memory and len(several) > 1:
        rising = [head for head in several if head.rises() and names.hints_at_time(head.name)]
        rising += [
            head
            for head in several[:1]
            if head.is_ramp() or (head.rises() and len(head.numbers) >= 20 and not is_headed)
        ]
        if rising:
            name = rising[0].name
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
    if pair := clues.seconds_and_nanoseconds(named):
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


def _form_of_counts(head: Head) -> str | None:
    """The time_format that would make dates of these numbers."""
    for form, least in (("unix", 1e9), ("unix_ms", 1e12), ("unix_us", 1e15), ("unix_ns", 1e18)):
        if len(head.numbers) and np.all((head.numbers >= least) & (head.numbers < 9 * least)):
            return form
    return "excel" if head.may_be_serial_dates() else None
