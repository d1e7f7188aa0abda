"""Columns of dates and times of day, read as microseconds since 1970 on the file's own clock."""

import datetime
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data import cells, dates
from tvsim.data.day_parts import OTHER_TIME, DayPartReader
from tvsim.data.notes import Notes, listed, option, quoted
from tvsim.data.numbers import NumberReader
from tvsim.data.options import ReadOptions
from tvsim.data.table import Column
from tvsim.data.zones import DAY, SECOND

_OF_A_DATE = ("year", "quarter", "month", "week", "yearday", "day")
_EPOCH = datetime.date(1970, 1, 1)
# The microseconds in a unit, and the units before 1970.
COUNTS = {
    "unix": (SECOND, 0),
    "unix_ms": (1000, 0),
    "unix_us": (1, 0),
    "unix_ns": (1e-3, 0),
    "excel": (DAY, 25569),
}


@dataclass(frozen=True)
class Stamps:
    """Times as written, and which rows have one. With `offsets` or `zone`, `ticks` are in UTC.

    `elapsed` is the part of a tick that has truly passed since midnight, and was not read off a clock.
    `nanoseconds`, from 0 to 999, are what the ticks are too coarse to hold.
    """

    ticks: np.ndarray
    known: np.ndarray
    offsets: np.ndarray | None = None
    zone: str | None = None
    elapsed: np.ndarray | None = None
    nanoseconds: np.ndarray | None = None

    def first(self) -> pd.Timestamp:
        """The first time, with its offset if it has one."""
        time = pd.Timestamp(int(self.ticks[0]), unit="us")
        if self.nanoseconds is not None and self.nanoseconds[0]:
            time += pd.Timedelta(int(self.nanoseconds[0]), "ns")
        if self.offsets is None and self.zone is None:
            return time
        offset = datetime.timedelta(microseconds=0 if self.offsets is None else int(self.offsets[0]))
        return time.tz_localize("UTC").tz_convert(datetime.timezone(offset))


def are_dates(parts: Collection[str]) -> bool:
    """Whether these parts of a time make dates, and not plain numbers or seconds."""
    return "stamp" in parts or "year" in parts


class StampReader:
    """Reads the columns that tell the time, and remembers the conventions that they have shown."""

    def __init__(self, options: ReadOptions, numbers: NumberReader, form: str | None = None) -> None:
        self.options, self.numbers, self.notes = options, numbers, numbers.notes
        self.format, self.day_parts = options.time_format or form, DayPartReader(numbers)
        self.orders = {None: dates.ORDERS, True: ("dmy",), False: ("mdy",)}[options.day_first]

    def read(self, parts: dict[str, Column]) -> Stamps:
        """Put the parts of the time together."""
        stamps = self._stamps(parts["stamp"]) if "stamp" in parts else self._calendar(parts)
        if parts.keys() & {"clock", "hour", "period"}:
            stamps = self._with_time_of_day(stamps, parts)
        if "nanosecond" in parts:
            nanoseconds = np.nan_to_num(self.numbers.column(parts["nanosecond"]))
            within, rest = np.divmod(nanoseconds.astype(np.int64), 1000)
            stamps = replace(stamps, ticks=stamps.ticks + within, nanoseconds=rest)
        if _end_at_midnight(stamps.ticks):
            self.notes.warn(
                "took 00:00 as the midnight that ends the day, since it follows that day's other rows"
            )
            stamps = replace(stamps, ticks=stamps.ticks + DAY * (stamps.ticks % DAY == 0))
        return stamps

    def _with_time_of_day(self, stamps: Stamps, parts: dict[str, Column]) -> Stamps:
        # Reports write each date once, or merge its cells.
        latest = np.maximum.accumulate(np.where(stamps.known, np.arange(len(stamps.known)), 0))
        days, dated = stamps.ticks[latest], stamps.known[latest]
        seconds, have_passed = self.day_parts.read(parts, days)
        timed = ~np.isnan(seconds)
        if np.any(timed & ~stamps.known & dated):
            self.notes.warn("rows with a time of day but no date got the date of the row above")
        within = np.round(np.nan_to_num(seconds) * SECOND).astype(np.int64)
        offsets = None if stamps.offsets is None else stamps.offsets[latest]
        elapsed = None if have_passed is None else within * have_passed
        return Stamps(days + within, dated & timed, offsets, stamps.zone, elapsed)

    def _calendar(self, parts: dict[str, Column]) -> Stamps:
        fields = pd.DataFrame({part: self._field(parts[part]) for part in _OF_A_DATE if part in parts})
        known = fields.drop(columns="year").notna().all(axis=1).to_numpy()
        year = fields["year"].ffill()  # reports write each year once
        year = year.mask(year < 100, year + np.where(year < 69, 2000, 1900))
        month = fields.get("month", 3 * fields.get("quarter", 1) - 2)
        whole = pd.DataFrame({"year": year, "month": month, "day": fields.get("day", 1)}).clip(-1, 10_000)
        later = pd.Series(fields.get("yearday", 1), fields.index).where(lambda day: day.between(1, 366)) - 1
        days = pd.to_datetime(whole, errors="coerce") + pd.to_timedelta(later, "D")
        if "week" in fields:  # by ISO 8601, the first is the one with 4 January
            weeks = fields["week"].where(fields["week"].between(1, 53))
            days += pd.to_timedelta(7 * weeks - 4 - (days.dt.day_of_week + 3) % 7, "D")
        if (bad := known & days.isna().to_numpy()).any():
            place = parts["year"].where(bad.argmax())
            raise self.notes.error(
                f"{place}: the year, month and day are no date. Correct them, {OTHER_TIME}"
            )
        return Stamps(days.to_numpy("datetime64[us]").view(np.int64), known)

    def _field(self, column: Column) -> np.ndarray:
        """The numbers of a part of the date, or of the months that it names."""
        if (scan := self.numbers.scan(column)).is_numeric:
            return self.numbers.read([scan])[0]
        texts, codes = column.distinct()
        found = (dates.read_date(f"2000 {text}").get("ymd") for text in texts)
        return np.array([date.month if date else np.nan for date in found])[codes]

    def _stamps(self, column: Column) -> Stamps:
        if pa.types.is_timestamp(column.cells.type):
            return _typed(column.cells)
        if self.format in COUNTS:
            return self._counted(column, self.format)
        if self.format:
            return self._formatted(column, self.format)
        text = column.text()
        with suppress(pa.ArrowInvalid):
            return _typed(text.cast(pa.timestamp("us")))
        first = next((cell.as_py() for cell in text if cell.as_py().lower() not in self.numbers.words), "")
        if form := dates.compact_format(first):
            return self._formatted(column, form)
        if cells.kind_of(first) is cells.Kind.NUMBER:
            self.notes.inform(f"read the numbers of {quoted(column.name)} as a spreadsheet's dates")
            return self._counted(column, "excel")
        return self._free_form(column, text)

    def _counted(self, column: Column, form: str) -> Stamps:
        if form == "unix_ns" and (whole := column.integers()) is not None:
            return _typed(pa.chunked_array([whole]).cast(pa.timestamp("ns", "UTC")))
        unit, before = COUNTS[form]
        ticks = (self.numbers.column(column) - before) * unit
        if (bad := (ticks < -300 * 365 * DAY) | (ticks > 1000 * 365 * DAY)).any():
            raise self._not_a_time(column, bad.argmax())
        grain = 1
        if form == "excel":  # a fraction of a day is seldom written in full
            steps = np.diff(np.unique(ticks[np.isfinite(ticks)]))
            grain = SECOND if not len(steps) or np.median(steps) > 0.8 * SECOND else 1000
        rounded = np.round(np.nan_to_num(ticks) / grain).astype(np.int64) * grain
        return Stamps(rounded, ~np.isnan(ticks), zone=None if form == "excel" else "UTC")

    def _formatted(self, column: Column, form: str) -> Stamps:
        texts, codes = column.distinct()
        texts, form = dates.for_strptime(texts, form)
        zoned = "%z" in form.lower()
        try:
            times = pd.to_datetime(texts, format=form, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise self.notes.error(f"{option('time_format')} cannot be used: {error}") from None
        empty = self.numbers.are_missing(texts)
        if (bad := (times.isna() & ~empty)[codes]).any():
            raise self._not_a_time(column, bad.argmax())
        return Stamps(times.as_unit("us").asi8[codes], ~empty[codes], zone="UTC" if zoned else None)

    def _free_form(self, column: Column, text: pa.ChunkedArray) -> Stamps:
        """Cut each cell into date, clock and zone. Few of those differ, so each is read just once."""
        (days_written, date_codes), (clocks, clock_codes), (zones, zone_codes) = _cut(text)

        def each(read: Callable[[str], float], texts: list[str]) -> np.ndarray:
            return np.array([read(text) if text else 0 for text in texts], float)

        empty = self.numbers.are_missing(days_written)
        readings = [{} if empty[k] else dates.read_date(date) for k, date in enumerate(days_written)]
        seconds, offsets = each(dates.read_clock, clocks), each(dates.read_offset, zones)
        undated = np.array([not reading for reading in readings]) & ~empty
        if (bad := undated[date_codes] | np.isnan(seconds)[clock_codes]).any():
            raise self._not_a_time(column, bad.argmax())
        order = self._order(column, readings, date_codes)
        days = np.array([(reading[order] - _EPOCH).days if reading else 0 for reading in readings])
        ticks = (days * DAY)[date_codes]
        within, rest = np.divmod(np.round(seconds * 1e9).astype(np.int64), 1000)
        ticks += within[clock_codes]
        # Seven decimals and ten are those of a float, and no finer clock's.
        has_nanoseconds = any(re.search(r"[.,]\d{8,9}$", clock) for clock in clocks[:99])
        is_fine = has_nanoseconds and np.abs(days).max() < 100_000
        stamps = Stamps(ticks, ~empty[date_codes], nanoseconds=rest[clock_codes] if is_fine else None)
        if unknown := [zone for zone, offset in zip(zones, offsets, strict=True) if np.isnan(offset)]:
            if self.options.timezone is None:
                self.notes.warn(
                    f"kept the times as written, as {listed(unknown)} is no sure zone; {option('timezone')} names one"
                )
            return stamps
        are_bare = zone_codes == (zones.index("") if "" in zones else -1)
        # Where only the repeated hour's two passes have their zone, the order of the rows says as much.
        mark_passes = len(zones) == 3 and all(map(str.isalpha, filter(None, zones))) and are_bare.mean() > 0.5
        if mark_passes or not any(zones):
            return stamps
        if (bare := stamps.known & are_bare).any():
            raise self.notes.error(
                f"{column.cite(bare.argmax())} has no offset from UTC, while other times have. Give it one."
            )
        shifts = offsets.astype(np.int64)[zone_codes] * SECOND
        return replace(stamps, ticks=ticks - shifts, offsets=shifts)

    def _order(self, column: Column, readings: list[dict[str, datetime.date]], codes: np.ndarray) -> str:
        """The order of day, month and year: the only one that fits all dates, or that spaces them evenly."""
        orders = self.orders
        for k, reading in enumerate(readings):
            fitting = tuple(order for order in orders if order in reading or not reading)
            if not fitting:
                raise self.notes.error(
                    f"{column.cite((codes == k).argmax())} is no date with the "
                    f"{'day' if orders[0] == 'dmy' else 'month'} first, which the other dates or "
                    f"{option('day_first')} call for. Write all dates one way."
                )
            orders = fitting
        self.orders = orders
        meanings: dict[tuple[datetime.date, ...], str] = {}
        for order in orders:
            meanings.setdefault(tuple(reading[order] for reading in readings if reading), order)
        if len(meanings) == 1:
            return orders[0]
        has_hours = len(codes) > len(readings)
        even = [order for days, order in meanings.items() if _are_even(sorted(set(days)), has_hours)]
        likely = even if len(even) == 1 else [order for order in meanings.values() if order != "ymd"]
        if len(likely) > 1:
            k = next(k for k, reading in enumerate(readings) if reading and reading["dmy"] != reading["mdy"])
            raise self.notes.error(
                f"{column.cite((codes == k).argmax())} may be {readings[k]['dmy']} or {readings[k]['mdy']}. "
                f"Pass {option('day_first', True)} or {option('day_first', False)}."
            )
        order = likely[0]
        self.notes.warn(
            f"the dates fit several orders, and were read as {'/'.join(order)}, from "
            f"{min(reading[order] for reading in readings if reading)}. "
            f"If that is wrong, set {option('day_first')} or {option('time_format')}"
        )
        self.orders = (order,)
        return order

    def _not_a_time(self, column: Column, row: np.integer) -> Exception:
        form = f"in the form {quoted(self.format)}" if self.format else "in a known form"
        return self.notes.error(
            f"{column.cite(row)} is not a time {form}. Correct it, give its form with "
            f"{option('time_format')}, or choose another column, or 'none', with {option('time')}."
        )


def _end_at_midnight(ticks: np.ndarray) -> bool:
    """Whether each 00:00 comes right after the last hours of its own date, in rows that otherwise rise."""
    times = ticks[:20_000]
    times = times[np.r_[True, np.diff(times) != 0]]
    steps, at_midnight = np.diff(times), times[1:] % DAY == 0
    if len(times) < 8 or not at_midnight.any() or times[0] % DAY == 0:
        return False
    are_late = (steps > -DAY) & (steps <= -DAY * 3 // 4)
    return bool(are_late[at_midnight].all() and np.mean(steps[~at_midnight] > 0) > 0.95)


def read_stamp(text: str) -> pd.Timestamp:
    """One time by itself, as a row in memory may spell it."""
    options, notes = ReadOptions(), Notes("the row")
    column = Column("time", pa.chunked_array([[text.strip()]]), np.ones(1, int), "entry")
    return StampReader(options, NumberReader(options, None, notes)).read({"stamp": column}).first()


def _typed(times: pa.ChunkedArray) -> Stamps:
    ticks = times.cast(pa.int64()).fill_null(0).to_numpy()
    ticks, rest = np.divmod(ticks, 1000) if times.type.unit == "ns" else (ticks, None)
    return Stamps(ticks, times.is_valid().to_numpy(), zone=times.type.tz, nanoseconds=rest)


def _cut(text: pa.ChunkedArray) -> list[tuple[list[str], np.ndarray]]:
    """The distinct dates, clocks and zones in some cells, with each row's index among them."""
    fields: list[list[pa.Array]] = [[], [], []]
    for chunk in text.chunks:
        once = pc.replace_substring_regex(chunk, "\n", " ").dictionary_encode()
        date, clock, zone, year = pc.extract_regex(once.dictionary, dates.STAMP).flatten()
        pieces = pc.binary_join_element_wise(date, year, ""), clock, zone
        for found, piece in zip(fields, pieces, strict=True):
            found.append(piece.fill_null("").dictionary_encode().take(once.indices))
    merged = [pa.chunked_array(found).combine_chunks() for found in fields]
    return [(array.dictionary.to_pylist(), array.indices.to_numpy()) for array in merged]


def _are_even(found: list[datetime.date], has_hours: bool) -> bool:
    """Whether dates follow day by day, if each has several rows; otherwise by any fixed days or months."""
    days = np.diff([date.toordinal() for date in found])
    if has_hours:
        return len(days) > 0 and bool(np.all(days == 1))
    months = np.diff([12 * date.year + date.month for date in found])
    monthly = len({date.day for date in found}) == 1 and len(set(months)) == 1
    return len(set(days)) == 1 or monthly
