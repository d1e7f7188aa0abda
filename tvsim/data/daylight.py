"""Rows on a clock that changes for daylight saving, put on true time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tvsim.data import zones
from tvsim.data.notes import Notes, option
from tvsim.data.records import Records
from tvsim.data.zones import DAY, HOUR

_MOST_CHANGES = 2000  # repeated times; 30 autumns of one-minute rows


class _Reading(NamedTuple):
    """The rows' instants in one zone, and the rows in the hours that its clocks skip and repeat.

    `lead` is the step if each row is labelled by the end of its interval, and otherwise 0.
    """

    ticks: np.ndarray
    skipped: np.ndarray
    twice: np.ndarray
    lead: int


def localize(records: Records, zone: str, are_events: bool, notes: Notes) -> Records:
    """Turn the times on a zone's clock into UTC."""
    reading = _read(records, zone, 0, are_events) if are_events else _best_reading(records, zone)[1]
    ticks, skipped, twice, lead = reading
    if lead:
        notes.inform("the changes of clock show that each row is labelled by the end of its interval")
    if skipped.any() and are_events:
        notes.warn(f"moved {records.cite(skipped)} on by the hour that clocks in {zone} skip")
    elif np.nan_to_num(records.values[skipped]).any():
        raise notes.error(
            f"{records.cite(skipped)} fall in the hour that clocks in {zone} skip. If this clock ignores "
            f"daylight saving, give {option('timezone')} a fixed offset such as +01:00, or leave it out."
        )
    elif skipped.any():
        notes.warn(f"left out {records.cite(skipped)}, empty or zero, in the hour that {zone} skips")
    if twice.any():
        how = "shared evenly between its two passes" if are_events else "taken in the order of the file"
        notes.warn(f"{records.cite(twice)} in the hour that clocks in {zone} repeat were {how}")
    return replace(records, ticks=ticks, zone=zone).take(~skipped | are_events)


def unfold(records: Records, merges: bool, notes: Notes) -> Records:
    """Keep to the first row's clock, if the rows show that it changed as some zone's did.

    They show it by repeating an hour, unless the caller `merges` such rows, or by numbering the periods of
    a day that is an hour too long or too short.
    """
    signs = _odd_days(records) if records.elapsed is not None else np.zeros(0, np.int64)
    if not len(signs) and not merges:
        signs = np.unique(records.ticks[_clashes(records, records.ticks)])
    if not 0 < len(signs) <= _MOST_CHANGES:
        return records
    tried = set()
    for zone in zones.changing_near(signs[:: len(signs) // 20 + 1]):
        # Most zones share their changes with others.
        hours = (signs[:, None] + HOUR * np.arange(-24, 25)).ravel()
        ends = np.linspace(records.ticks.min(), records.ticks.max(), 999).astype(np.int64)
        shifts = zones.to_utc(np.r_[hours, ends], zone) - np.r_[hours, ends]
        if (changes := (shifts - shifts[0]).tobytes()) in tried:
            continue
        tried.add(changes)
        misfits, (ticks, skipped, twice, _) = _best_reading(records, zone)
        ticks = ticks - (ticks - records.ticks)[ticks.argmin()]
        if not misfits and (moved := ticks != records.ticks).any() and _are_in_order(records, twice):
            notes.warn(
                f"the rows show a change of clock by {records.time(records.ticks[moved].min())}, so all times "
                f"were put on the clock of the first; {option('timezone')} gives true times"
            )
            return replace(records, ticks=ticks).take(~skipped)
    return records


def _best_reading(records: Records, zone: str) -> tuple[int, _Reading]:
    """The rows as starts of their intervals, or as ends if fewer then misfit; and how many do."""

    def judged(lead: int) -> tuple[int, _Reading]:
        reading = _read(records, zone, lead)
        in_no_hour = np.nan_to_num(records.values[reading.skipped]).any(axis=1).sum()
        return int(in_no_hour + (_clashes(records, reading.ticks, reading.skipped)).sum()), reading

    as_starts = judged(0)
    goes_on = not as_starts[1].skipped[records.ticks.argmax()]
    steps = np.diff(np.unique(records.ticks)) if as_starts[0] and goes_on else ()
    if not len(steps) or (step := int(np.median(steps))) > HOUR:
        return as_starts
    return min(as_starts, judged(step), key=lambda pair: pair[0])


def _read(records: Records, zone: str, lead: int, are_events: bool = False) -> _Reading:
    elapsed = lead if records.elapsed is None else np.where(records.elapsed, records.elapsed, lead)
    wall = records.ticks - elapsed
    ticks, later = zones.to_utc(wall, zone), zones.to_utc(wall, zone, second_pass=True)
    ticks, later = np.minimum(ticks, later), np.maximum(ticks, later)
    skipped, twice = zones.to_wall(ticks, zone) != wall, ticks != later
    rows = np.flatnonzero(twice)
    if len(rows) and np.sign(np.diff(wall)).sum() < 0:  # newest first
        rows = rows[::-1]
    same = pd.DataFrame({"label": records.labels[rows], "time": 0 if are_events else wall[rows]})
    second = rows[same.groupby(["label", "time"]).cumcount().to_numpy() % 2 == 1]
    ticks[second] = later[second]
    return _Reading(ticks + elapsed, skipped, twice, lead)


def _clashes(records: Records, ticks: np.ndarray, ignored: np.ndarray | bool = False) -> np.ndarray:
    """The rows that have an earlier row's time and label, but not its values."""
    clashing = np.zeros(len(ticks), bool)
    if not np.all(np.diff(ticks) > 0):
        times = np.where(ignored, -np.arange(len(ticks)), ticks)
        keys = pd.DataFrame({"time": times, "label": records.labels})
        rows = np.flatnonzero(keys.duplicated(keep=False))
        keys = keys.iloc[rows]
        digests = pd.util.hash_pandas_object(pd.DataFrame(records.values[rows]), index=False).to_numpy()
        clashing[rows] = keys.duplicated() & ~keys.assign(values=digests).duplicated()
    return clashing


def _odd_days(records: Records) -> np.ndarray:
    """Noon of the days whose numbered periods run an hour past their usual end, or stop an hour short."""
    assert records.elapsed is not None
    rows = np.flatnonzero(records.elapsed)
    last = pd.Series(records.elapsed[rows]).groupby((records.ticks - records.elapsed)[rows]).max()
    is_short = (last.index + DAY <= records.ticks.max()) & (last >= 22 * HOUR) & (last < 23 * HOUR)
    return last.index[(last >= DAY) | is_short].to_numpy() + DAY // 2


def _are_in_order(records: Records, twice: np.ndarray) -> bool:
    """Whether each signal's rows in a repeated hour stand together, so that their order means something."""
    order = np.argsort(records.labels, kind="stable")
    places = np.flatnonzero(twice[order])
    rows = order[places]
    groups = pd.Series(places).groupby([records.labels[rows], records.ticks[rows] // (7 * DAY)])
    return bool((groups.max() - groups.min() < groups.size()).all())
