"""Which columns tell the time."""

from dataclasses import dataclass, field

import numpy as np

from tvsim.data import names
from tvsim.data.cells import Kind, compact_format, kind_of, kind_of_most, read_clock
from tvsim.data.notes import Notes, listed, quoted
from tvsim.data.options import ReadOptions, option

_PARTS = ("year", "month", "day", "hour", "minute", "second")
_MONTH_NAMES = ("month", "monat", "period", "yearmonth", "yyyymm")
_INDEX_NAMES = ("column1", "unnamed0", "indexlevel0", "index", "row")


@dataclass(frozen=True)
class Roles:
    """Positions of the columns that tell the time, by part: stamp, clock, number, year, ..., second."""

    time: dict[str, int]
    kinds: list[Kind]
    are_trips: bool = False
    row_numbers: list[int] = field(default_factory=list)


def find_roles(
    header: list[str], sample: list[list[str]], options: ReadOptions, notes: Notes, index: int = 0
) -> Roles:
    """Choose the time columns from their names and first cells. The first `index` columns are no signals."""
    kinds = [kind_of_most([cell for cell in cells if cell][:12]) for cells in sample]
    pickup = names.pickup_column(header, sample)
    if options.time is not None and [name.lower() for name in options.time] == ["none"]:
        return Roles({}, kinds, False, [at for at in range(index) if kinds[at] is Kind.NUMBER])
    if options.time is not None:
        named = [names.require(name, header, "time", notes) for name in options.time]
        time = _assemble(named, header, sample, kinds, options, notes)
    elif pickup is not None:
        time = {"stamp": pickup}
    else:
        claimed = {names.find(name, header) for name in [*(options.columns or ()), options.by] if name}
        free = [at for at in range(len(header)) if at not in claimed or kinds[at] in (Kind.STAMP, Kind.CLOCK)]
        time = _find_time(free, header, sample, kinds, options, notes)
        if not time and index and kinds[0] is Kind.NUMBER:
            time = (
                {"number": 0} if names.is_given(header, 0) or not all(map(str.isdecimal, sample[0])) else {}
            )
    if len(time) > 1:
        notes.inform(f"took the time from {listed([header[at] for at in time.values()], 6)} together")
    counters = [
        at
        for at in range(len(header) if time else max(index, header[0] in ("column_1", "Unnamed: 0")))
        if at not in time.values()
        and (kinds[at] is Kind.NUMBER if at < index else _numbers_the_rows(header, at, sample[at]))
    ]
    return Roles(time, kinds, pickup is not None, counters)


def _numbers_the_rows(header: list[str], at: int, cells: list[str]) -> bool:
    """Whether a column is the index that pandas or R writes beside the data."""
    if names.key(header[at]) not in _INDEX_NAMES or not names.are_given(header):
        return False
    filled = [cell for cell in cells if cell]
    if not filled or not all(map(str.isdecimal, filled)) or len(set(filled)) < len(filled):
        return False
    # A column called index may as well hold prices.
    return names.key(header[at]) != "index" or bool(np.all(np.diff([float(cell) for cell in filled]) == 1))


def _find_time(
    free: list[int],
    header: list[str],
    sample: list[list[str]],
    kinds: list[Kind],
    options: ReadOptions,
    notes: Notes,
) -> dict[str, int]:
    def rank(at: int) -> tuple[bool, int, int, bool]:
        variety = len(set(sample[at]))
        return variety > 1, names.edge(header[at]), variety, names.means_time(header[at])

    def best(kind: Kind) -> int | None:
        found = [at for at in free if kinds[at] is kind]
        return max(found, key=rank, default=None)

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
    if stamp is None:
        stamp = next((at for at in free if _are_months(header[at], sample[at])), None)
    if stamp is None and options.time_format:
        stamp = next((at for at in free if kinds[at] is Kind.TEXT), free[0] if free else None)
    if stamp is not None:
        odd_clocks = [at for at in timely if kinds[at] is Kind.TEXT and ":" in sample[at][0]]
        if odd_clocks and not of_day:  # a time of day in an unknown form must be refused, not skipped
            of_day = {"clock": odd_clocks[0]}
        # With one row a day, a number called hour or time is a measurement.
        one_a_day = len(set(sample[stamp])) == len(sample[stamp]) > 2
        if stamp in of_day.values() or (one_a_day and clock is None):
            of_day = {}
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
    says_date = names.key(name).startswith(("dat", "timestamp"))
    if all(compact_format(cell) and (says_date or len(cell) > 6) for cell in numbers):
        return True
    whole = [cell.replace(",", ".").partition(".")[0] for cell in numbers]
    if all(cell.isdecimal() and len(cell) in (10, 13) for cell in whole):
        form = "unix" if len(whole[0]) == 10 else "unix_ms"
        notes.inform(f"kept the numbers of {quoted(name)}; {option('time_format', form)} makes them dates")
    are_serials = all(cell.isdecimal() and 20_000 < int(cell) < 60_000 for cell in whole)
    return are_serials and says_date


def _are_months(name: str, cells: list[str]) -> bool:
    """Whether a column holds months such as 202401, which as numbers would leap at each new year."""
    forms = {compact_format(cell) for cell in cells if cell}
    return names.key(name) in _MONTH_NAMES and forms == {"%Y%m"}


def _are_whole_days(cells: list[str]) -> bool:
    clocks = {
        cell.replace("T", " ").rpartition(" ")[2] for cell in cells if ":" in cell and cell[:1].isdecimal()
    }
    return all(read_clock(clock) == 0 for clock in clocks) and not any("M" in cell[-2:] for cell in cells)


def _counts(at: int, header: list[str], sample: list[list[str]]) -> bool:
    """Whether a column rises evenly, as a counter of samples does."""
    if not names.are_given(header):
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
