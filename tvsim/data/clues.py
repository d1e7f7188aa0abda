"""What a column's first cells give away about the time, whatever the language of its name."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from tvsim.data import day_parts, names
from tvsim.data.cells import Kind, kind_of, kind_of_most
from tvsim.data.dates import compact_format, read_clock, read_date
from tvsim.data.day_parts import DRESSED_HOUR, PERIODS_A_DAY, PERIODS_AN_HOUR, are_bare_clocks, periods_in

# The values of each part of a date, and the least at which it turns over.
_RANGES = {"month": (1, 12, 12), "day": (1, 31, 26), "hour": (0, 24, 18), "minute": (0, 59, 30)}
_RANGES |= {"yearday": (1, 366, 360)}
# In seconds: the steps that divide an hour, and whole hours that divide a day.
_CLOCK_STEPS = [s for s in range(1, 3600) if not 3600 % s] + [3600 * h for h in (1, 2, 3, 4, 6, 8, 12, 24)]
_FOLLOWS = {"day": ("month",), "hour": ("day", "yearday"), "minute": ("hour",)}  # the others follow the year
_MOST = {"quarter": 4, "week": 53}
# Forms that one cell cannot show: Jan-19 may be a day, and 190102 a number.
_SHORT_FORMS = ("%b-%y", "%b %y", "%y-%b", "%d%m%Y", "%m%d%Y", "%y%m%d", "%d%m%y")


@dataclass(frozen=True)
class Head:
    """A column's position, name and first cells, and what a row of units says below the name."""

    at: int
    name: str
    cells: Sequence[str]
    unit: str = ""

    @cached_property
    def kind(self) -> Kind:
        return kind_of_most([cell for cell in self.cells if cell][:12])

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if kind_of(cell) is self.kind]

    @cached_property
    def numbers(self) -> np.ndarray:
        """Its plain numbers, or none if some are spelt otherwise."""
        for is_clean in (True, False):  # most columns need no sifting
            with suppress(ValueError):
                cells = self.cells if is_clean else self.filled
                values = np.array([float(cell.replace(",", ".")) for cell in cells])
                if np.isfinite(values).all():
                    return values
        return np.zeros(0)

    @cached_property
    def steps(self) -> np.ndarray:
        return np.diff(self.numbers)

    @property
    def is_named(self) -> bool:
        return self.name != names.placeholder(self.at)

    def is_whole(self, low: float = 0, high: float = np.inf) -> bool:
        values = self.numbers
        return len(values) > 0 and bool(np.all((values % 1 == 0) & (values >= low) & (values <= high)))

    def rises_evenly(self, share: float = 0.75, tolerance: float = 0.01) -> bool:
        """Whether this share of its changes are the same step up."""
        rises = self.steps[self.steps != 0]
        usual = np.median(rises) if len(rises) else 0
        return bool(usual > 0 and np.mean(np.isclose(rises, usual, rtol=tolerance, atol=0)) >= share)

    def is_years(self) -> bool:
        gaps = int(np.count_nonzero(np.abs(self.steps) > 1))
        are_years = self.is_whole(1700, 2100) and gaps <= len(self.steps) / 10
        return are_years and (len(self.numbers) == 1 or _is_ordered(self.numbers))

    def is_year_by_year(self) -> bool:
        return len(self.numbers) > 4 and self.is_years() and set(self.steps) == {1}

    def rises(self) -> bool:
        return bool(
            len(self.numbers) > 3 and np.mean(self.steps >= 0) > 0.98 and self.numbers[-1] > self.numbers[0]
        )

    def is_ramp(self) -> bool:
        """Whether it rises as a clock does: with jitter and some gaps, but with no trend in its step."""
        if len(self.numbers) < 20 or not (self.rises() and self.rises_evenly(0.75, 0.3)):
            return False
        middle = np.median(self.steps)
        usual = self.steps[np.abs(self.steps - middle) < middle / 2]
        if 2 * len(usual) < len(self.steps):
            return False
        trend = np.ptp([third.mean() for third in np.array_split(usual, 3)])
        return self.rises_evenly(1) or bool(trend <= 5 * np.diff(usual).std() / np.sqrt(len(usual)))

    def is_stamp(self) -> bool:
        """Whether it is the clock of messages, which may have been recorded out of order."""
        is_whole = names.key(self.name).endswith("stamp")  # nanoseconds alone would rise too, once sorted
        return names.means_stamp(self.name) and (self._sorted() if is_whole else self).is_ramp()

    def _sorted(self) -> "Head":
        return replace(self, cells=[str(number) for number in np.sort(self.numbers)])

    def counts(self) -> bool:
        """Whether it numbers the rows, of which a few may be lost, and perhaps starts again."""
        return len(self.numbers) > 3 and self.is_whole() and np.mean(self.steps == 1) > 0.8

    def is_index(self) -> bool:
        """Whether it is what pandas or R writes beside the data, perhaps after rows were taken out."""
        is_named_so = names.key(self.name) in ("column1", "unnamed0", "indexlevel0", "row")
        return is_named_so and self.is_whole() and len(set(self.numbers)) == len(self.numbers)

    def only_counts(self, by_name_only: bool) -> bool:
        """Whether it is a counter. With no name to say so, one that starts from 0 or 1 may be a test signal."""
        if len(self.numbers) < 4:  # all that a stream has shown
            is_named_so = names.key(self.name).endswith(("index", "seq"))
            return is_named_so and self.is_whole() and set(self.steps) <= {1}
        if names.key(self.name).endswith("seq") and self._sorted().counts():  # messages overtake one another
            return True
        is_long_under_way = len(self.numbers) >= 20 and self.numbers[0] > 1 and not by_name_only
        return self.counts() and (is_long_under_way or names.means_counter(self.name))

    def is_elapsed_time(self) -> bool:
        """Whether its name or unit speaks of time, and it rises as a sampling clock does."""
        is_hinted = names.hints_at_time(self.name) or names.hints_at_time(f"({self.unit})")
        return is_hinted and self.rises() and (names.means_stamp(self.name) or self.rises_evenly(0.75, 0.55))

    def is_dates_in_digits(self) -> bool:
        """Whether it holds dates such as 202401 or 20240131, one after another."""
        first = self.filled[0] if self.kind is Kind.NUMBER else ""
        if not (form := compact_format(first)):
            return False
        # Another table may follow within the first rows.
        cells = [cell for cell in self.filled if len(cell) == len(first)]
        if 2 * len(cells) <= len(self.filled) or any(compact_format(cell) != form for cell in set(cells)):
            return False
        if names.means_date(self.name) or (len(first) > 7 and names.means_time(self.name)):
            return True
        if len(self.cells) == 1:  # all that a stream has shown
            return self.at == 0 and (len(first) > 7 or not self.is_named)
        # Other numbers are such dates by chance, but not at a steady step.
        times = pd.to_datetime(cells, format=form).asi8
        return _is_ordered(times) and _is_steady(np.unique(times), 0.5) and not names.means_id(self.name)

    @cached_property
    def unusual_format(self) -> str | None:
        """The form in which these cells, which are in none of the usual ones, are dates at a steady step."""
        in_digits = self.kind is Kind.NUMBER and names.means_date(self.name) and not self.is_dates_in_digits()
        may_be_dates = self.kind is Kind.TEXT or (in_digits and len(self.filled[0]) in (6, 8))
        if not may_be_dates or len(set(self.filled)) < 4:
            return None
        with warnings.catch_warnings(action="ignore"):  # on the order of day and month
            guesses = {guess_datetime_format(self.filled[0], day_first) or "" for day_first in (True, False)}
        found: dict[bytes, str] = {}
        for form in (*_SHORT_FORMS, *sorted(form for form in guesses if "%Y" in form and len(form) > 8)):
            times = pd.to_datetime(self.filled, format=form, errors="coerce", utc=True)
            if times.notna().all() and _is_ordered(times.asi8) and _is_steady(np.unique(times.asi8), 0.7):
                found.setdefault(times.asi8.tobytes(), form)
        return found.popitem()[1] if len(found) == 1 else None

    def is_serial_dates(self) -> bool:
        """Whether it counts days as spreadsheets do, and says so by its name or by steps such as 1/24."""
        key = names.key(self.name)
        if not self.may_be_serial_dates() or names.states_unit(self.name):
            return False
        steps = np.diff(np.unique(self.numbers))
        seconds = 86400 * np.median(steps) if len(steps) > 1 else 86400
        # Decimal steps, which any unit of time has, are multiples of 27 s when they are taken for days.
        usual = [s for s in _CLOCK_STEPS if key.startswith("timestamp") or (s >= 60 and s % 27)]
        steps_as_a_clock = np.isclose(seconds, usual, rtol=0, atol=min(1.2, seconds / 50)).any()
        return key.startswith("dat") or bool(steps_as_a_clock)

    def may_be_serial_dates(self) -> bool:
        return len(self.numbers) > 0 and bool(np.all((self.numbers > 20_000) & (self.numbers < 60_000)))

    def form_of_counts(self) -> str | None:
        """The time_format that would make dates of these numbers."""
        for form, least in (("unix", 1e9), ("unix_ms", 1e12), ("unix_us", 1e15), ("unix_ns", 1e18)):
            if len(self.numbers) and np.all((self.numbers >= least) & (self.numbers < 9 * least)):
                return form
        return "excel" if self.may_be_serial_dates() else None

    def is_whole_days(self) -> bool:
        dated = [cell for cell in self.cells if ":" in cell and cell[:1].isdecimal()]
        clocks = {cell.replace("T", " ").rpartition(" ")[2] for cell in dated}
        return all(read_clock(clock) == 0 for clock in clocks) and not any("M" in c[-2:] for c in self.cells)

    def is_hours(self) -> bool:
        """Whether it is named as an hour, and holds the numbers of hours."""
        dressed = self.kind is Kind.TEXT and all(map(DRESSED_HOUR.match, map(names.clean, self.filled)))
        is_named_so = names.calendar_part(self.name.rstrip("sn") if dressed else self.name) == "hour"
        return is_named_so and (self.kind is Kind.NUMBER or dressed)

    def is_months_in_words(self) -> bool:
        """Whether it holds what makes a date when it follows a year: March, M03 or Q1."""
        return self.kind is Kind.TEXT and all(read_date(f"2000 {cell}") for cell in set(self.filled))


def _is_ordered(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9)


def _is_steady(times: np.ndarray, share: float) -> bool:
    """Whether this share of the steps are about the shortest, as those of months or of working days are."""
    steps = np.diff(times)
    return len(steps) > 1 and bool(
        np.mean(steps < 1.11 * steps.min()) > share and steps.max() < 20 * steps.min()
    )


def _rows(heads: Sequence[Head]) -> list[tuple[str, ...]]:
    return list(zip(*(head.cells for head in heads), strict=True))


def repeats(heads: Sequence[Head], times: float = 1.5) -> bool:
    """Whether what these columns say stands on more than so many rows, on average."""
    rows = [row for row in _rows(heads) if any(row)]
    blanks = len(heads[0].cells) - len(rows)  # reports write each date once
    return times * len(set(rows)) < len(rows) + blanks


def tell_apart(times: Sequence[Head], heads: Sequence[Head]) -> bool:
    """Whether these columns tell the rows apart, with any that name the signals of a long table."""
    namers = [head for head in heads if head.kind is Kind.TEXT or names.means_id(head.name)]
    return not repeats([*times, *namers])


def calendar(heads: Sequence[Head]) -> dict[str, Head]:
    """The columns of year, month and day, by their names or by how they count."""
    named: dict[str, Head] = {}
    for head in heads:
        part = names.calendar_part(head.name)
        if head.kind is Kind.NUMBER and part and (part not in _MOST or head.is_whole(1, _MOST[part])):
            named.setdefault(part, head)
    year = named.get("year") or next((head for head in heads if head.is_years()), None)
    if year is None:
        return {}
    found, after = {"year": year}, {head.at - 1: head for head in heads}
    if in_words := next((head for head in heads if head.is_months_in_words()), None):
        named.setdefault("month", in_words)
    for part in ("month", "day", "yearday", "quarter", "week", "hour", "minute"):
        last = list(found)[-1]
        if last not in _FOLLOWS.get(part, ("year",)):
            continue
        # A year that is known only by its numbers stands right before the next part.
        if part in named and ("year" in named or last != "year" or named[part].at == year.at + 1):
            found[part] = named[part]
        elif (next_one := after.get(found[last].at)) and part in _RANGES and next_one not in named.values():
            found |= {part: next_one} if _carries(list(found.values()), next_one, *_RANGES[part]) else {}
    parts = list(found.values())
    is_borne_out = "year" in named or (len(set(_rows(parts))) > 2 and tell_apart(parts, heads))
    return found if len(found) > 1 and is_borne_out else {}


def _carries(above: list[Head], head: Head, low: int, high: int, turns_at: int) -> bool:
    """Whether a column counts within those above it, as a digit of a counter does."""
    if not (head.is_whole(low, high) and repeats(above) and len(head.numbers) > 3):
        return False
    rows = [row for row, cell in zip(_rows(above), head.cells, strict=True) if kind_of(cell) is head.kind]
    turns = np.array([one != other for one, other in pairwise(rows)])
    moves = head.steps[~turns & (head.steps != 0)]
    is_steady = not len(moves) or np.mean(moves == np.median(moves)) > 0.7
    tops = np.maximum(head.numbers[:-1], head.numbers[1:])[turns]
    return bool(is_steady and (not turns.any() or np.median(tops) >= turns_at))


def numbers_periods(days: Sequence[Head], head: Head, of_an_hour: bool, by_name_only: bool) -> bool:
    """Whether a column numbers the periods of each day or hour, which these other columns tell."""
    if not head.is_whole(0, 1500) or names.means_id(head.name) or len(head.numbers) < len(head.cells) - 5:
        return False
    is_named, seen = names.means_period(head.name), np.unique(head.numbers)
    if len(seen) < 2 or seen[0] > 1 + 1500 * is_named or (not is_named and (of_an_hour or by_name_only)):
        return False
    are_few = len(seen) < 0.9 * min(seen[-1] - seen[0], len(head.cells) / 20)
    if are_few or not (of_an_hour or repeats(days, 12)):
        return False
    count = seen[-1] + (seen[0] == 0)
    is_first_day = len(set(_rows(days))) == 1 and (is_named or len(seen) > 288)
    fills_the_whole = periods_in(count, PERIODS_AN_HOUR if of_an_hour else PERIODS_A_DAY) is not None
    return is_first_day or (fills_the_whole and (is_named or bool(np.mean(np.abs(head.steps) <= 1) > 0.8)))


def counts_nanoseconds(time: Head, heads: Sequence[Head]) -> bool:
    """Whether a time counts them since 1970, or from a start of its own in a table of stamped messages."""
    form, steps = time.form_of_counts(), time.steps
    is_finer_than_dates = np.any((steps > 0) & (steps < 1000))
    if is_finer_than_dates or not all(map(str.isdecimal, time.filled)):
        return False
    is_stamped = any(names.means_stamp(head.name) and not names.means_time(head.name) for head in heads)
    is_in_another_unit = form == "unix_us" or (form and not np.any(steps % 60_000))
    is_simulated = is_stamped and not is_in_another_unit and time.rises() and np.median(steps) >= 1e6
    return form == "unix_ns" or is_simulated


def seconds_and_nanoseconds(heads: Sequence[Head], in_any_order: bool = False) -> dict[str, Head]:
    """The first column of whole seconds, and the next, if that counts the nanoseconds within each."""
    for whole, part in pairwise(heads):
        are_in_range = whole.is_whole(0, 2**32) and part.is_whole(0, 1e9 - 1)
        if not are_in_range or len(whole.numbers) != len(part.numbers):
            continue
        is_named = names.means_stamp(whole.name) and names.means_stamp(part.name)
        are_since_1970 = not whole.is_named and whole.numbers[0] > 1e9 and part.numbers.max() > 1e8
        if (is_named or are_since_1970) and (in_any_order or np.all(1e9 * whole.steps + part.steps > 0)):
            return {"stamp": whole, "nanosecond": part}
    return {}


def is_bare_clock(head: Head) -> bool:
    """Whether a column holds times of day such as 1830, at a steady step."""
    if not head.is_whole(0, 240_000) or len(set(head.numbers)) < 3 or not are_bare_clocks(head.numbers):
        return False
    steps = np.diff(np.unique(day_parts.seconds_of_bare_clocks(head.numbers)))
    is_steady = 3600 % steps.min() == 0 and np.mean(steps == steps.min()) > 0.9
    return bool(is_steady) and not names.means_id(head.name)
