"""Which columns tell the time."""

from dataclasses import dataclass, field

import numpy as np

from tvsim.data import names
from tvsim.data.cells import Kind, kind_of, kind_of_most, read_clock, read_date
from tvsim.data.notes import Notes, listed, quoted
from tvsim.data.options import ReadOptions, option

_PARTS = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Roles:
    """Positions of the columns that tell the time, by part: stamp, clock, number, year, ..., second."""

    time: dict[str, int]
    kinds: list[Kind]
    are_trips: bool = False
    row_numbers: list[int] = field(default_factory=list)


def find_roles(header: list[str], sample: list[list[str]], options: ReadOptions, notes: Notes) -> Roles:
    """Choose the time columns from their names and first cells."""
    kinds = [kind_of_most([cell for cell in cells if cell][:12]) for cells in sample]
    pickup = names.pickup_column(header)
    if options.time is not None and [name.lower() for name in options.time] == ["none"]:
        return Roles({}, kinds)
    if options.time is not None:
        named = [names.require(name, header, "time", notes) for name in options.time]
        time = _assemble(named, header, sample, kinds, options, notes)
    elif pickup is not None:
        time = {"stamp": pickup}
    else:
        claimed = {names.find(name, header) for name in [*(options.columns or ()), options.by] if name}
        free = [at for at in range(len(header)) if at not in claimed or kinds[at] in (Kind.STAMP, Kind.CLOCK)]
        time = _find_time(free, header, sample, kinds, options, notes)
    if len(time) > 1:
        notes.inform(f"took the time from {listed([header[at] for at in time.values()], 6)} together")
    counters = [
        at
        for at in range(len(header))
        if time
        and at not in time.values()
        and names.key(header[at]) in ("column1", "unnamed0", "indexlevel0", "index", "no", "row")
        and _are_row_numbers(
            sample[at], names.key(header[at]) != "column1" or header[-1] != f"column_{len(header)}"
        )
    ]
    return Roles(time, kinds, pickup is not None, counters)


def _are_row_numbers(cells: list[str], plausible: bool) -> bool:
    filled = [cell for cell in cells if cell]
    return plausible and bool(filled) and all(map(str.isdecimal, filled)) and len(set(filled)) == len(filled)


def _find_time(
    free: list[int],
    header: list[str],
    sample: list[list[str]],
    kinds: list[Kind],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, int]:
    def best(kind: Kind) -> int | None:
        found = [at for at in free if kinds[at] is kind]
        return max(
            found,
            key=lambda at: (names.edge(header[at]), len(set(sample[at])), names.means_time(header[at])),
            default=None,
        )

    parts: dict[str, int] = {}
    for at in free:
        if kinds[at] is Kind.NUMBER and (part := names.calendar_part(header[at])):
            parts.setdefault(part, at)
    clock, stamp = best(Kind.CLOCK), best(Kind.STAMP)
    hours = {part: parts[part] for part in _PARTS[3:] if part in parts} if "hour" in parts else {}
    of_day = hours if clock is None else {"clock": clock}
    timely = [at for at in free if names.means_time(header[at]) and kinds[at] not in (Kind.EMPTY, Kind.CLOCK)]
    if stamp is None:
        stamp = next(
            (at for at in timely if _are_dates(header[at], sample[at], kinds[at], options, notes)), None
        )
    if stamp is None and options.time_format:
        stamp = next((at for at in free if kinds[at] is Kind.TEXT), free[0] if free else None)
    if stamp is not None:
        of_day = {part: at for part, at in of_day.items() if at != stamp}
        return {"stamp": stamp} | (of_day if _are_whole_days(sample[stamp]) else {})
    if "year" in parts and "month" in parts:
        dated = {part: parts[part] for part in _PARTS[:3] if part in parts}
        return dated | (of_day if "day" in parts else {})
    if clock is not None:
        return {"clock": clock}
    counters = [at for at in free if names.may_count_rows(header[at]) and _counts(at, header, sample)]
    counters.sort(key=lambda at: header[at] == "column_1")
    if numbers := timely or counters:
        notes.inform(
            f"took {quoted(header[numbers[0]])} as the time; {option('time', 'none')} makes it a signal"
        )
        return {"number": numbers[0]}
    return {}


def _assemble(
    named: list[int],
    header: list[str],
    sample: list[list[str]],
    kinds: list[Kind],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, int]:
    """The parts that the columns named by the user play."""
    first, *rest = named
    dated = kinds[first] is not Kind.NUMBER or _are_dates(
        header[first], sample[first], kinds[first], options, notes
    )
    if not rest:
        return {"clock" if kinds[first] is Kind.CLOCK else "stamp" if dated else "number": first}
    if kinds[first] is Kind.CLOCK:
        first, rest = rest[0], [first, *rest[1:]]
    date = {"stamp": first}
    if not dated and names.calendar_part(header[first]) == "year":
        date, rest = dict(zip(_PARTS[:3], named, strict=False)), named[3:]
    if len(rest) == 1 and kinds[rest[0]] is Kind.CLOCK:
        return date | {"clock": rest[0]}
    if len(rest) > 3 or any(kinds[at] is not Kind.NUMBER for at in rest):
        raise notes.error(
            f"{option('time')} takes one column; or a date and then a time of day or an hour; "
            "or year, month, day and hour."
        )
    return date | dict(zip(_PARTS[3:], rest, strict=False))


def _are_dates(name: str, cells: list[str], kind: Kind, options: ReadOptions, notes: Notes) -> bool:
    """Whether a column that is named like a time holds dates, though its cells do not look like them."""
    if options.time_format or kind is not Kind.NUMBER:
        return True
    numbers = [cell for cell in cells if kind_of(cell) is Kind.NUMBER]
    if all(cell.isdecimal() and read_date(cell) for cell in numbers):
        return True
    whole = [cell.replace(",", ".").partition(".")[0] for cell in numbers]
    if all(cell.isdecimal() and len(cell) in (10, 13) for cell in whole):
        form = "unix" if len(whole[0]) == 10 else "unix_ms"
        notes.inform(f"kept the numbers of {quoted(name)}; {option('time_format', form)} makes them dates")
    are_serials = all(cell.isdecimal() and 20_000 < int(cell) < 60_000 for cell in whole)
    return are_serials and names.key(name).startswith(("dat", "timestamp"))


def _are_whole_days(cells: list[str]) -> bool:
    clocks = {
        cell.replace("T", " ").rpartition(" ")[2] for cell in cells if ":" in cell and cell[:1].isdecimal()
    }
    return all(read_clock(clock) == 0 for clock in clocks) and not any("M" in cell[-2:] for cell in cells)


def _counts(at: int, header: list[str], sample: list[list[str]]) -> bool:
    """Whether a column rises evenly, as a counter of samples does."""
    if header[-1] == f"column_{len(header)}" and at == 0:  # no header at all, so no name to go by
        return False
    try:
        values = np.array(
            [float(cell.replace(",", ".")) for cell in sample[at] if kind_of(cell) is Kind.NUMBER]
        )
    except ValueError:
        return False
    if len(header) == 1 or not len(values) or not np.isfinite(values).all():
        return False
    if len(values) == 1:
        return at == 0 and header[at] != "T"
    steps = np.diff(values)
    rises = steps[steps != 0]
    return (
        len(rises) > 0
        and np.mean(np.isclose(rises, np.median(rises), rtol=0.01)) >= 0.75
        and np.median(rises) > 0
    )
