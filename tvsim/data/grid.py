"""Lay rows of samples on an even time axis."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tvsim.data import zones
from tvsim.data.clock import SETTLED, Clock, steps_in, usual_step
from tvsim.data.notes import Notes, counted, option
from tvsim.data.records import RANGE_HINT, Records, check_result, combine
from tvsim.data.zones import DAY, HOUR, SECOND
from tvsim.errors import InputError

_MOSTLY_GAPS = 20  # an axis this many times longer than its rows is not the data's


@dataclass(frozen=True)
class Grid:
    """An axis, the slot of each distinct time on it, and its step in words."""

    axis: np.ndarray
    slots: np.ndarray
    step: str


def onto_grid(
    records: Records, how: str | None, notes: Notes, after: Clock | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axis, the table of these rows, and the row at each time or -1. `how` combines those that share a time."""
    labels, by_label = records.label_count, np.argsort(records.labels, kind="stable")
    if np.any((np.diff(records.ticks[by_label]) < 0) & (np.diff(records.labels[by_label]) == 0)):
        notes.inform("sorted the rows by time")
    if how is None:
        records = _drop_copies(records, notes)
    times, inverse = np.unique(records.ticks, return_inverse=True)
    grid = _find_grid(times, records, notes) if after is None else _going_on(times, records, notes, after)
    grid = grid if records.leap_days or records.scale else _without_leap_days(grid)
    check_result(records, len(grid.axis), notes)
    slots = grid.slots[inverse]
    distance = np.abs(records.ticks - grid.axis[slots])
    if how is None and distance.any():
        nearest_first = np.argsort(distance, kind="stable")
        extra = np.zeros(len(slots), bool)
        extra[nearest_first] = pd.Index((slots * labels + records.labels)[nearest_first]).duplicated()
        if extra.any():
            remedy = f"{option('combine')} keeps them"
            if records.other_clock:
                remedy += f". If they were only recorded late, {records.other_clock} puts them in place"
            notes.warn(f"left out {records.cite(extra)} between the steps of {grid.step}; {remedy}")
            records, slots, distance = records.take(~extra), slots[~extra], distance[~extra]
    if (moved := distance > (2 if records.scale and records.scale > 1 else 0)).any():
        farthest = records.span(distance.max())
        notes.warn(f"moved {records.cite(moved)} by at most {farthest} onto the grid of {grid.step}")
    _note_gaps(grid, slots, records, notes)
    if how is None:
        table = np.full((len(grid.axis), labels, records.values.shape[1]), np.nan)
        table[slots, records.labels] = records.values
    else:
        table = combine(records, slots, len(grid.axis), how)
        if shared := len(slots) - len(np.unique(slots * labels + records.labels)):
            notes.inform(f"took the {how} where rows share a time, as {shared:,} do with an earlier one")
    axis = grid.axis
    if records.scale and records.scale != 1 and records.numbers is not None:
        axis = axis / records.scale
        axis[slots[~moved]] = records.numbers[~moved]
    rows = np.full(len(axis), -1)
    rows[slots] = records.lines.astype(int) - 1
    return axis, table.reshape(len(axis), -1), rows


def _drop_copies(records: Records, notes: Notes) -> Records:
    """Leave out rows that repeat another in full, and refuse those that repeat only its time."""
    order = np.lexsort((records.ticks, records.labels))
    same = (np.diff(records.ticks[order]) == 0) & (np.diff(records.labels[order]) == 0)
    if not same.any():
        return records
    earlier, later = order[:-1][same], order[1:][same]
    a, b = records.values[earlier], records.values[later]
    differ = ~((a == b) | (np.isnan(a) & np.isnan(b))).all(axis=1)
    if differ.any():
        k = differ.argmax()
        remedy = (
            f"Name the column that tells them apart with {option('by')} or {option('time')}, "
            f"count rows as events with {option('bin', '5min')}, "
            f"take them as they come with {option('time', 'none')}, or"
        )
        if _may_be_clock_changes(np.unique(records.ticks[later[differ]]), records):
            remedy = (
                f"This looks like the end of daylight saving: name the zone with {option('timezone')}, or"
            )
        elif records.other_clock:
            remedy = f"If one was only recorded late, {records.other_clock} puts it in place. {remedy}"
        restarts = np.flatnonzero(np.diff(records.ticks) < 0) + 1
        if 0 < len(restarts) < 4 and 2 * differ.sum() > restarts[0] and records.unit == "line":
            last = records.lines[restarts[-1]]
            remedy = f"If another series starts on line {last}, read it with {option('skip_rows', last - 1)}. {remedy}"
        raise notes.error(
            f"{records.where(earlier[k])} and {records.where(later[k])} have the same time, "
            f"{records.time(records.ticks[later[k]])}, but different values. "
            f"{remedy} merge them with {option('combine', 'mean')}."
        )
    copy = np.zeros(len(order), bool)
    copy[later] = True
    notes.warn(f"left out {records.cite(copy)} that only repeat an earlier row")
    return records.take(~copy)


def _going_on(times: np.ndarray, records: Records, notes: Notes, after: Clock) -> Grid:
    """For rows that follow others. A few may show no grid or a false one, and are then left for the clock to place."""
    as_given = Grid(times, np.arange(len(times)), "")
    try:
        grid = _find_grid(times, records, notes)
    except InputError:
        return as_given
    if after.step is None or len(times) > SETTLED or len(times) == 1:
        return grid
    steps = np.diff(grid.axis) / (records.scale or SECOND) / after.step
    is_whole = abs(steps.sum() - len(steps) * max(np.round(steps.mean()), 1)) < 0.25
    return grid if is_whole and np.allclose(grid.axis[grid.slots] - times, 0, atol=2) else as_given


def _find_grid(times: np.ndarray, records: Records, notes: Notes) -> Grid:
    if len(times) == 1:
        return Grid(times, np.zeros(1, int), "")
    grid = None
    if not records.scale and np.median(np.diff(times)) > HOUR:
        grid = _on_calendar(times, records)
    grid = grid or _with_fixed_step(times, records)
    # What look like many gaps, evenly spread, are the steps that were rounded up.
    if grid is None or len(grid.axis) > len(times) + 7:
        rounded = _with_rounding(times, records)
        grid = rounded if rounded and (grid is None or len(rounded.axis) == len(times)) else grid
    grid = grid or _with_jitter(times, records, notes)
    if grid is None:
        steps = np.diff(times)
        raise notes.error(
            f"the times are not evenly spaced: the steps run from {records.span(steps.min())} to "
            f"{records.span(steps.max())}, the longest after {records.time(times[steps.argmax()])}. "
            f"Gather the rows with {option('bin')} and {option('combine')}, or take them as they come with "
            f"{option('time', 'none')}; {RANGE_HINT}."
        )
    return grid


def _on_calendar(times: np.ndarray, records: Records) -> Grid | None:
    """Steps that are even on the wall and not in seconds: months, and days across daylight saving."""
    wall = zones.to_wall(times, records.zone)
    if np.diff(wall).min() >= 28 * DAY:
        for month_end in (0, DAY):
            months = (wall + month_end).view("M8[us]").astype("M8[M]")
            within = wall - months.astype("M8[us]").view(np.int64)
            if np.ptp(within) == 0:
                counts = (months - months[0]).astype(int)
                step = np.gcd.reduce(counts)
                starts = (months[0] + np.arange(0, counts[-1] + 1, step)).astype("M8[us]").view(np.int64)
                axis = zones.to_utc(starts + within[0], records.zone)
                return Grid(axis, counts // step, counted(step, "month"))
    if np.ptp(wall - times) and np.any(np.diff(times) % _most_common(np.diff(times))[0]):
        grid = _with_fixed_step(wall, records) if np.diff(wall).min() > 0 else None
        if grid and np.array_equal(grid.axis[grid.slots], wall):
            return Grid(zones.to_utc(grid.axis, records.zone), grid.slots, grid.step)
    return None


def _without_leap_days(grid: Grid) -> Grid:
    dates = pd.DatetimeIndex(grid.axis.view("M8[us]"))
    keep = (dates.month != 2) | (dates.day != 29)
    keep[grid.slots] = True
    return Grid(grid.axis[keep], (np.cumsum(keep) - 1)[grid.slots], grid.step)


def _most_common(values: np.ndarray) -> np.ndarray:
    """Distinct values, the most frequent first, and the smallest first among equals."""
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[np.argsort(-counts, kind="stable")]


def _with_fixed_step(times: np.ndarray, records: Records) -> Grid | None:
    """The most usual step on which most times lie exactly, and all but a few nearly."""
    for step in _most_common(np.diff(times))[:3]:
        phase = _most_common(times % step)[0]
        slots = (times - phase + step // 2) // step
        distance = np.abs(times - phase - slots * step)
        # A few stamps may be off. One that is half way is the sign of a finer step, unless it is rare.
        astray = np.count_nonzero(distance > step // 10) + 2 * np.count_nonzero(2 * distance == step)
        allowed = max(len(times) // 20, min(len(times) // 4, 2))
        fits = 2 * np.count_nonzero(distance) < len(times) and astray <= allowed
        if fits and slots[-1] - slots[0] < _MOSTLY_GAPS * len(times):
            axis = phase + step * np.arange(slots[0], slots[-1] + 1)
            return Grid(axis, slots - slots[0], records.span(step))
    return None


def _with_rounding(times: np.ndarray, records: Records) -> Grid | None:
    """An even step that the times are too coarse to show, as 0.03, 0.07, 0.10 are for 30 a second."""
    steps, second = np.diff(times), records.scale or SECOND
    grain = np.gcd.reduce(steps)
    is_decimal = np.log10(grain) % 1 == 0 and grain < second
    if len(times) < 8 or not is_decimal or steps.min() > 50 * grain:
        return None
    are_single = steps <= steps.min() + grain
    counts = np.where(are_single, 1, np.round(steps / steps[are_single].mean()))
    slots = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    fitted = np.polyfit(slots, times - times[0], 1)[0]
    # Instruments take a whole number of samples a second, or else steps of few digits.
    for step in (second / max(round(second / fitted), 1), *(float(f"{fitted:.{n}g}") for n in range(2, 9))):
        errors = times - times[0] - step * slots
        if np.ptp(errors) <= 1.001 * grain and slots[-1] < _MOSTLY_GAPS * len(times):
            # A first time that is too far from the line to be exact was rounded like the others.
            start = 0 if np.abs(errors).max() <= 0.501 * grain or errors.max() <= 0 else errors.mean()
            since = start + step * np.arange(slots[-1] + 1)
            axis = times[0] + (since if records.scale else np.round(since).astype(np.int64))
            return Grid(axis, slots, records.span(step))
    return None


def _with_jitter(times: np.ndarray, records: Records, notes: Notes) -> Grid | None:
    """A logger whose clock wanders: its times are kept, and only its gaps are filled."""
    usual = usual_step(np.diff(times))[0]
    is_own = np.append(True, steps_in(np.diff(times), usual) > 0)  # any other row shares a sample
    own = times[is_own]
    counts = np.maximum(steps_in(np.diff(own), usual), 1)
    jitter, shared = np.abs(np.diff(own) / usual - counts), np.count_nonzero(~is_own)
    burst = min(int(np.append(is_own[1:], True).argmax()), len(times) // 8)
    if shared - burst > len(times) // 20 or np.mean(jitter > 0.25) > (0.2 if len(own) > SETTLED else 0.05):
        return None
    if counts.sum() >= _MOSTLY_GAPS * len(times):
        return None
    slots = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    axis = times[0] + np.interp(np.arange(slots[-1] + 1), slots, own - times[0]).astype(np.int64)
    axis[slots] = own
    shown = records.usual_span(np.diff(axis))
    if jitter.max() > 1e-4:
        notes.inform(f"the times are only roughly {shown} apart, and were kept as they are")
    slots = np.round(np.interp(times - times[0], own - times[0], slots)).astype(np.int64)
    return Grid(axis, slots, f"about {shown}")


def _note_gaps(grid: Grid, slots: np.ndarray, records: Records, notes: Notes) -> None:
    absent = grid.axis[np.bincount(slots, minlength=len(grid.axis)) == 0]
    if not len(absent):
        return
    hint = ""
    if _may_be_clock_changes(absent, records):
        hint = f". If daylight saving began then, name the zone with {option('timezone')}"
    notes.warn(
        f"filled {counted(len(absent), 'absent time')} on the grid of {grid.step} with missing values, "
        f"from {records.time(absent[0])}{hint}"
    )


def _may_be_clock_changes(ticks: np.ndarray, records: Records) -> bool:
    """Whether these are times of no known zone, all in the small hours of Sundays in spring or autumn."""
    if records.zone or records.scale:
        return False
    times = pd.DatetimeIndex(ticks[:50].view("M8[us]"))
    return bool(np.all((times.day_of_week == 6) & (times.hour <= 3) & times.month.isin((3, 4, 9, 10, 11))))
