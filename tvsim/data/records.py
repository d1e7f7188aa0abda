"""Rows that have been read, and what happens to them before they are laid on a time axis."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from tvsim.data import limits, zones
from tvsim.data.notes import Notes, counted, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.zones import DAY, HOUR, SECOND

RANGE_HINT = "the options start and end (--start, --end) set the range"


@dataclass(frozen=True)
class Records:
    """A time, a label's index and some values for each row.

    `ticks` are integers: microseconds since 1970 (in UTC if there is a `zone`), or, where the file's times
    are numbers, those numbers times `scale`. The numbers themselves are then kept in `numbers`. `elapsed`
    and `nanoseconds` are as in `Stamps`. `label_names` are those of a long table, and `columns` name the values.
    `other_clock` is as in `Roles`.
    """

    ticks: np.ndarray
    labels: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    unit: str
    zone: str | None = None
    scale: float | None = None
    numbers: np.ndarray | None = None
    elapsed: np.ndarray | None = None
    nanoseconds: np.ndarray | None = None
    leap_days: bool = True
    label_names: Sequence[str] = ()
    columns: Sequence[str] = ()
    other_clock: str = ""

    @property
    def label_count(self) -> int:
        return len(self.label_names) or 1

    def take(self, rows: np.ndarray) -> "Records":
        if rows.dtype == bool and rows.all():
            return self
        arrays: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def dates(self, axis: np.ndarray) -> np.ndarray:
        """Ticks as dates, with the nanoseconds of the row at or before each."""
        if self.nanoseconds is None or not self.nanoseconds.any():
            return axis.view("M8[us]")
        order = np.argsort(self.ticks, kind="stable")
        rows = order[(np.searchsorted(self.ticks[order], axis, "right") - 1).clip(0)]
        return (1000 * axis + self.nanoseconds[rows]).view("M8[ns]")

    def where(self, row: int | np.integer) -> str:
        return f"{self.unit} {self.lines[row]}"

    def time(self, tick: float) -> str:
        """A time within a message."""
        return f"{tick / self.scale:.12g}" if self.scale else zones.shown(tick, self.zone)

    def span(self, ticks: float) -> str:
        """A length of time within a message."""
        if self.scale:
            return f"{ticks / self.scale:.6g}"
        units = (("d", DAY), ("h", HOUR), ("min", 60 * SECOND))
        name, length = next((unit for unit in units if ticks % unit[1] == 0), ("s", SECOND))
        return f"{ticks / length:.6g} {name}"

    def usual_span(self, steps: np.ndarray) -> str:
        """The step of most rows, or else the mean: jitter cancels in that, and not in the median."""
        middle = np.median(steps)
        is_usual = np.mean(np.isclose(steps, middle, 1e-4, 0)) > 0.5
        return self.span(middle if is_usual else float(f"{steps.mean():.4g}"))

    def cite(self, rows: np.ndarray, noun: str = "row") -> str:
        """How many rows a mask holds, and the first of them."""
        first = rows.argmax()
        count = np.count_nonzero(rows)
        which = f"{self.where(first)}: {self.time(self.ticks[first])}"
        return f"{counted(count, noun)} ({'first ' if count > 1 else ''}{which})"


def ticks_of_numbers(numbers: np.ndarray) -> tuple[np.ndarray, float]:
    """Numbers as integers, fine enough to show their spacing and too coarse to show rounding errors."""
    largest = np.abs(numbers).max()
    # Past 2⁵³ every float is whole, and has rounding errors all the same.
    if numbers.dtype.kind == "i" or (largest <= 2**53 and np.all(numbers == np.round(numbers))):
        return numbers.astype(np.int64), 1
    steps = np.diff(np.unique(numbers))
    digits = 6 - np.floor(np.log10(np.median(steps) if len(steps) else largest))
    digits = min(max(digits, 1), np.floor(15 - np.log10(largest)), 300)
    scale = 10.0 ** (digits or -1)  # a scale of 1 stands for whole numbers
    return np.round(numbers * scale).astype(np.int64), scale


def window(records: Records, options: ReadOptions, notes: Notes) -> tuple[int | None, int | None]:
    """The options start and end, as ticks."""

    def tick(name: str, text: str | None) -> int | None:
        if text is None:
            return None
        try:
            if records.scale:
                exact = Decimal(text) * Decimal(records.scale)
                return math.ceil(exact) if records.scale == 1 else round(exact)
            time = pd.Timestamp(datetime.datetime.fromisoformat(text)).as_unit("us")
            ticks = np.array([time.to_datetime64()]).view(np.int64)
        except (ValueError, ArithmeticError):
            like = "a number, as the file's times are" if records.scale else "a time like 2019-11-01 06:00"
            raise notes.error(f"{option(name)} is {quoted(text)}, but must be {like}.") from None
        if time.tz and not records.zone:
            raise notes.error(f"{option(name)} has a zone, but the file's times have none. Leave it out.")
        return int(ticks[0] if time.tz else zones.to_utc(ticks, records.zone)[0])

    return tick("start", options.start), tick("end", options.end)


def crop(records: Records, start: int | None, end: int | None, notes: Notes) -> Records:
    """Keep the rows from `start` up to `end`."""
    keep = np.ones(len(records.ticks), bool)
    if start is not None:
        keep &= records.ticks >= start
    if end is not None:
        keep &= records.ticks < end
    if not keep.any():
        raise notes.error(
            f"no row lies between {option('start')} and {option('end')}: the times run from "
            f"{records.time(records.ticks.min())} to {records.time(records.ticks.max())}."
        )
    if not keep.all():
        notes.inform(f"left out {counted(np.count_nonzero(~keep), 'row')} before start or from end on")
    return records.take(keep)


def drop_strays(
    records: Records, start: int | None, end: int | None, are_events: bool, notes: Notes
) -> Records:
    """Leave out the few rows that a long silence parts from all the others, unless a bound asks for them."""
    ticks = np.sort(records.ticks)
    if len(ticks) < 4:
        return records
    low = max(len(ticks) // (20 if are_events else 100), 1)
    high = len(ticks) - 1 - low
    body = int(ticks[high] - ticks[low])
    shortest = 0 if records.scale else 7 * DAY
    silence = max(body // 4 if are_events else body, 50 * body // (high - low), shortest)
    before = np.flatnonzero(np.diff(ticks[: low + 1]) > silence)
    after = np.flatnonzero(np.diff(ticks[high:]) > silence)
    first = ticks[before[-1] + 1] if len(before) and start is None else ticks[0]
    last = ticks[high + after[0]] if len(after) and end is None else ticks[-1]
    stray = (records.ticks < first) | (records.ticks > last)
    if not body or not stray.any():
        return records
    notes.warn(
        f"left out {records.cite(stray, 'stray row')} far from the others, which run from "
        f"{records.time(first)} to {records.time(last)}; {RANGE_HINT}"
    )
    return records.take(~stray)


def check_result(records: Records, times: int, notes: Notes) -> None:
    signals = records.label_count * max(len(records.columns), 1)
    if times * signals > limits.MAX_VALUES:
        raise notes.error(
            f"{times:,} times × {counted(signals, 'signal')} are past the limit of "
            f"{limits.MAX_VALUES:,} values. Widen {option('bin')}, or read less: {RANGE_HINT}."
        )


def combine(records: Records, slots: np.ndarray, times: int, how: str) -> np.ndarray:
    """The (time, label × column) table of the rows in these slots. An empty one counts 0, or is NaN."""
    labels = records.label_count
    cell = slots * labels
    cell += records.labels
    if how == "count":
        return np.bincount(cell, minlength=times * labels).reshape(times, labels).astype(float)
    order = np.argsort(records.ticks, kind="stable") if how in ("first", "last") else slice(None)
    groups = pd.DataFrame(records.values[order], copy=False).groupby(cell[order], sort=False)
    combined = groups.sum(min_count=1) if how == "sum" else groups.agg(how)
    table = np.full((times * labels, records.values.shape[1]), np.nan)
    table[combined.index] = combined.to_numpy()
    return table.reshape(times, -1)
