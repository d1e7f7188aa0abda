"""Gather rows, such as trips, into bins of equal width."""

import re

import numpy as np
import pandas as pd

from tvsim.data import zones
from tvsim.data.notes import Notes, counted, option, quoted
from tvsim.data.records import RANGE_HINT, Records, check_result, combine
from tvsim.data.zones import DAY, HOUR

TRIP_BIN = "5min"
_TLC_ZONE = "America/New_York"


def bin_width(text: str, records: Records, notes: Notes) -> float:
    """The option bin, in ticks. It is an int wherever it is whole, so that large times stay exact."""
    width = 0.0
    try:
        if records.scale:
            width = float(text) * records.scale
        elif re.fullmatch(r"[\d.]* ?([mu]s|s|sec|seconds?|m|min|minutes?|[hH]|hours?|[dD]|days?|[wW])", text):
            spelt = re.sub("[dw]$", lambda unit: unit[0].upper(), text.replace("H", "h"))
            width = pd.Timedelta(spelt if text[0] in "0123456789." else f"1{spelt}") / pd.Timedelta(1, "us")
    except (ValueError, OverflowError):
        pass
    if not 1 <= width < 1e18:
        like = "a number, as the file's times are" if records.scale else "like 5min, 1h or 1d"
        raise notes.error(f"{option('bin')} is {quoted(text)}, but must be a positive width, {like}.")
    return round(width) if abs(width - round(width)) < 1e-14 * width or not records.scale else width


def month_of_trips(records: Records) -> tuple[int, int] | None:
    """The calendar month that a file of trips covers, if all but a few lie in it and they fill it."""
    middle = np.array([np.median(records.ticks[:: len(records.ticks) // 9999 + 1])], np.int64)
    month = zones.to_wall(middle, records.zone).view("M8[us]").astype("M8[M]")[0]
    start, end = zones.to_utc((month + np.arange(2)).astype("M8[us]").view(np.int64), records.zone)
    inside = records.ticks[(records.ticks >= start) & (records.ticks < end)]
    if len(inside) < 0.995 * len(records.ticks) or inside.min() > start + DAY or inside.max() < end - DAY:
        return None
    return int(start), int(end)


def crop_to_month(records: Records, start: int, end: int, notes: Notes) -> Records:
    outside = (records.ticks < start) | (records.ticks >= end)
    if outside.any():
        strays = records.ticks[outside]
        notes.warn(
            f"left out {records.cite(outside, 'stray trip')} outside the file's month, "
            f"as far off as {records.time(strays[np.abs(strays - start).argmax()])}; "
            f"{RANGE_HINT}"
        )
    return records.take(~outside)


def are_samples(records: Records) -> bool:
    """Whether the rows come like readings, evenly and equally many at a time, and not like events."""
    times, counts = np.unique(records.ticks[:5000], return_counts=True)
    steps = np.diff(times)
    are_even = (np.mean(np.abs(some / np.median(some) - 1) < 1e-4) > 0.9 for some in (steps, counts))
    return len(steps) > 1 and all(are_even)


def into_bins(
    records: Records, width: float, how: str, start: int | None, end: int | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The start of each bin, and the table of what falls into it."""
    earliest = records.ticks.min() if start is None else start
    ends = np.array([earliest, records.ticks.max() if end is None else end - 1])
    # Long bins follow the clock, so that a day stays a day when daylight saving starts.
    clock = records.zone if width > HOUR else None
    ticks, (first, last) = zones.to_wall(records.ticks, clock), zones.to_wall(ends, clock)
    since_midnight = first if records.scale else zones.to_wall(ends, records.zone)[0] % DAY
    # A time on the edge of a bin may have been rounded down to its tick, by up to half of one.
    slack = 0.51 if isinstance(width, float) and records.scale != 1 else 0
    origin = first + slack - (since_midnight + slack) % width
    times = int((last + slack - origin) // width) + 1
    check_result(records, times, notes)
    slots = ticks - (origin - slack)
    slots //= width
    slots = slots.astype(np.int64, copy=False)
    table = combine(records, slots, times, how)
    axis = zones.to_utc(origin + width * np.arange(times), clock)
    rows = np.bincount(slots, minlength=times)
    done = "counted" if how == "count" else f"took the {how} of"
    notes.inform(f"{done} {counted(len(slots), 'row')} in {counted(times, 'bin')} of {records.span(width)}")
    filled = np.flatnonzero(rows)
    silences = np.diff(filled) - 1
    if how == "count" and len(silences) and silences.max() > max(times // 10, 20 * times // len(filled)):
        since = records.time(axis[filled[silences.argmax()] + 1])
        notes.warn(f"no row falls in the {counted(silences.max(), 'bin')} from {since}, which count as 0")
    if how == "sum" and not are_samples(records):
        table[np.repeat(combine(records, slots, times, "count") == 0, records.values.shape[1], 1)] = 0
        notes.inform("the rows come like events, so a bin with none sums to 0")
    elif how == "sum" and np.ptp(rows[filled]):
        notes.warn(f"the bins hold from {rows[filled].min()} to {rows.max()} rows, so some sums are partial")
    return axis, table


def note_clock_changes(axis: np.ndarray, notes: Notes) -> None:
    """Say where daylight saving bends the counts of the TLC's trips, whose times are New York's."""
    hours = np.arange(axis[0] // HOUR, axis[-1] // HOUR + 1)[:100_000] * HOUR
    first = zones.to_utc(hours, _TLC_ZONE)
    effects = {
        "repeat, so its bins hold two hours' trips": first
        != zones.to_utc(hours, _TLC_ZONE, second_pass=True),
        "skip, so it is empty": zones.to_wall(first, _TLC_ZONE) != hours,
    }
    for effect, odd in effects.items():
        for hour in hours[odd]:
            notes.inform(
                f"the hour from {zones.shown(hour)} is one that New York's clocks {effect}; "
                f"{option('timezone', _TLC_ZONE)} gives true time"
            )
