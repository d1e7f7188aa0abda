"""Columns that tell the time within a day: a clock, an hour, or the number of a period."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from tvsim.data import dates, names
from tvsim.data.notes import option, quoted
from tvsim.data.numbers import NumberReader
from tvsim.data.table import Column

PERIODS_A_DAY = (24, 48, 72, 96, 144, 288, 480, 1440)
PERIODS_AN_HOUR = (2, 4, 6, 12, 60)
# An hour's number with what may surround it: H01, 00 - 01, or 02X for the repeated one. Arrow runs this too.
DRESSED_HOUR = re.compile(r"^(?:HE?|h)? ?(\d\d?)(?:\D?[-–]\D?\d\d?| ?[A-Za-z*時时])?$")
OTHER_TIME = f"or choose other columns, or 'none', with {option('time')}."


class DayPartReader:
    """Reads the time since midnight, and remembers whether hours count from 0 or from 1."""

    def __init__(self, numbers: NumberReader) -> None:
        self.numbers, self.notes = numbers, numbers.notes
        self.first_hour: int | None = None

    def read(self, parts: dict[str, Column], days: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Seconds since midnight, and where these have truly passed, whatever the clock showed.

        That is so where periods are numbered, and a day has more or fewer of them than usual.
        """
        if "clock" in parts:
            return self.clock(parts["clock"]), None
        if "hour" in parts:
            seconds, length = self._hours(parts["hour"])
            if "period" in parts:
                within, length = self._periods(parts["period"], 3600, PERIODS_AN_HOUR)
                seconds = seconds + within
        else:
            seconds, length = self._periods(parts["period"], 86400, PERIODS_A_DAY)
        for part, unit in (("minute", 60), ("second", 1)):
            if part in parts:
                counts = self.numbers.column(parts[part])
                seconds = seconds + unit * self._within(parts[part], counts, 59.999999)
        if "hour" in parts and not self.first_hour:
            return seconds, None
        ends = pd.Series(seconds).groupby(days).transform("max").to_numpy() + length
        return seconds, (ends > 86400 + 1800) | (ends <= 86400 - 3600)

    def clock(self, column: Column) -> np.ndarray:
        """Seconds since midnight; NaN where there is none."""
        texts, codes = column.distinct()
        seconds = np.array([dates.read_clock_or_stopwatch(text) for text in texts])[codes]
        if (bad := np.isnan(seconds) & ~self.numbers.are_missing(texts)[codes]).any():
            cell = column.cite(bad.argmax())
            raise self.notes.error(f"{cell} is not a time of day like 18:30. Correct it, {OTHER_TIME}")
        return seconds

    def _within(self, column: Column, values: np.ndarray, most: float) -> np.ndarray:
        if (bad := (values < 0) | (values > most)).any():
            fault = f"{column.cite(bad.argmax())} is part of the time, so must lie from 0 to {int(most)}"
            raise self.notes.error(f"{fault}. Correct it, {OTHER_TIME}")
        return values

    def _hours(self, column: Column) -> tuple[np.ndarray, float]:
        """The start of each hour, or of whatever else this column turns out to count, and its length."""
        if column.is_text:
            bare = pc.replace_substring_regex(column.cells, DRESSED_HOUR.pattern, r"\1")
            column = replace(column, cells=bare)
        hours = self.numbers.column(column)
        known = hours[~np.isnan(hours)]
        if (most := known.max(initial=0)) > 25 and are_bare_clocks(known):
            self.notes.inform(f"read {quoted(column.name)} as a clock with no colons")
            self.first_hour = 0
            return seconds_of_bare_clocks(hours), 0
        if most > 25 and len(np.unique(known)) > 25:
            self.first_hour = 1
            return self._periods(column, 86400, PERIODS_A_DAY)
        self._within(column, hours, 25)
        # An extra hour that is numbered 25 but listed in its place repeats the one before it.
        in_place = (hours == 25) & (np.roll(hours, -1) - np.roll(hours, 1) == 1) & (np.roll(hours, 1) < 4)
        hours = np.where(in_place, np.roll(hours, 1), hours)
        if self.first_hour is None:
            says_ending = names.key(column.name) == "he" or names.edge(column.name) < 0
            self.first_hour = int((most >= 24 or says_ending or hours[0] == 1) and 0 not in hours)
        if self.first_hour:
            self.notes.inform(f"took {quoted(column.name)} to run from 1 to 24, so hour 1 is stamped 00:00")
        elif 24 in hours:
            self.notes.inform(f"took 24 in {quoted(column.name)} as the midnight that ends the day")
        return 3600 * (hours - self.first_hour), 3600

    def _periods(self, column: Column, span: int, usual: tuple[int, ...]) -> tuple[np.ndarray, float]:
        """The start of each numbered part of a day or an hour, and their length, in seconds."""
        numbers = self.numbers.column(column)
        numbers = self._within(column, numbers, 1500) - (0 not in numbers)
        whole, count = "an hour" if span == 3600 else "a day", periods_in(np.nanmax(numbers) + 1, usual)
        if count is None:
            raise self.notes.error(
                f"{quoted(column.name)} counts {np.nanmax(numbers) + 1:g} periods, which do not make {whole}. "
                f"If it names the signals, give it to {option('by')}. Or take the rows as they come with "
                f"{option('time', 'none')} and {option('columns')}."
            )
        say = self.notes.inform if names.means_period(column.name) else self.notes.warn
        say(
            f"took {quoted(column.name)} to number {count} periods {whole}, each stamped at its start. "
            f"If it names the signals, give it to {option('by')}"
        )
        return numbers * span / count, span / count


def periods_in(most: float, usual: tuple[int, ...] = PERIODS_A_DAY) -> int | None:
    """How many periods make the whole, if so many were seen. A change of clock adds or takes a 24th."""
    return next((count for count in usual if abs(most - count) in (0, count / 24)), None)


def seconds_of_bare_clocks(numbers: np.ndarray) -> np.ndarray:
    digits = numbers if np.nanmax(numbers) > 2400 else 100 * numbers
    return digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100


def are_bare_clocks(numbers: np.ndarray) -> bool:
    """Whether numbers are times of day such as 1830 or 183000."""
    pairs = np.r_[numbers % 100, numbers // 100 % 100 * (numbers.max() > 2400)]
    are_sexagesimal = np.all((pairs < 60) & (pairs % 1 == 0))
    return bool(100 <= numbers.max() <= 240_000 and numbers.min() >= 0 and are_sexagesimal)
