"""Time zones and daylight saving. Times here are microseconds since 1970."""

import datetime
import re
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from tvsim.data.dates import read_offset
from tvsim.data.notes import Notes, option, quoted
from tvsim.errors import suggest

SECOND = 10**6
HOUR, DAY = 3600 * SECOND, 86400 * SECOND
_COMMON = [f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")]
_COMMON += ["Europe/London", "Europe/Berlin", "Europe/Athens", "Australia/Sydney"]
# Databases write the years 1 and 9999 for "no date". Past these bounds the nearest offset serves.
_FIRST, _LAST = -200 * 365 * DAY, 250 * 365 * DAY


def zone_named(name: str, notes: Notes) -> str:
    """A zone's name as pandas knows it: from the tz database, or a fixed offset."""
    if re.search(r"[+-]\d", name) and not np.isnan(offset := read_offset(name)):
        return _fixed(int(offset))
    try:
        return zoneinfo.ZoneInfo(name).key
    except (KeyError, ValueError, OSError):
        known = zoneinfo.available_timezones()
        cities = [zone for zone in known if zone.lower().endswith("/" + name.lower().replace(" ", "_"))]
        hint = f"Did you mean '{min(cities)}'?" if cities else suggest(name, known)
    raise notes.error(f"{option('timezone')} names {quoted(name)}, which is no time zone. {hint}")


def zone_name(zone: datetime.tzinfo) -> str:
    """The name of a time's zone, as `zone_named` spells it."""
    return str(pa.lib.tzinfo_to_string(zone)).replace("+00:00", "UTC")


def _fixed(seconds: int) -> str:
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"


def zone_of_offsets(ticks: np.ndarray, offsets: np.ndarray, notes: Notes) -> str:
    """A zone in which these instants have these offsets, so that they are written back as they came."""
    if offsets.min() == offsets.max():
        return _fixed(int(offsets[0]) // SECOND)
    order = np.argsort(ticks, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))[:20]
    rows = [row for row in order[np.r_[0, -1, changes, changes + 1]] if _FIRST < ticks[row] < _LAST]
    for name in _all_zones():
        if all(_offset(name, ticks[row]) == offsets[row] for row in rows):
            notes.inform(f"the offsets from UTC are those of {name}; {option('timezone')} names another zone")
            return name
    notes.inform(f"the offsets from UTC fit no one zone, so times are in UTC; {option('timezone')} names one")
    return "UTC"


def _all_zones() -> Iterator[str]:
    yield from _COMMON
    yield from sorted(zoneinfo.available_timezones())  # listing them is slow, and seldom needed


def changing_near(ticks: np.ndarray) -> Iterator[str]:
    """The zones whose clocks change within a day of any of these times."""
    near = ticks.clip(_FIRST, _LAST).tolist()
    return (
        name for name in _all_zones() if any(_offset(name, t - DAY) != _offset(name, t + DAY) for t in near)
    )


def _offset(zone: str, tick: int) -> int:
    """How far a zone's clock is ahead of UTC at one instant. For so few, pandas is slow."""
    offset = datetime.datetime.fromtimestamp(tick / SECOND, zoneinfo.ZoneInfo(zone)).utcoffset()
    return offset // datetime.timedelta(microseconds=1) if offset else 0


def to_wall(ticks: np.ndarray, zone: str | None) -> np.ndarray:
    """What the zone's clock shows at these instants."""
    if zone is None:
        return ticks
    if not _FIRST <= ticks.min(initial=0) <= ticks.max(initial=0) <= _LAST:
        near = ticks.clip(_FIRST, _LAST)
        return ticks + to_wall(near, zone) - near
    return pd.DatetimeIndex(ticks.view("M8[us]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8


def to_utc(wall: np.ndarray, zone: str | None, second_pass: bool = False) -> np.ndarray:
    """The instants at which the clock shows these times. One that it skips is read as if it had not moved."""
    if zone is None:
        return wall
    if not _FIRST <= wall.min(initial=0) <= wall.max(initial=0) <= _LAST:
        near = wall.clip(_FIRST + DAY, _LAST - DAY)
        return wall + to_utc(near, zone, second_pass) - near
    times = pd.DatetimeIndex(wall.view("M8[us]"))
    instants = times.tz_localize(zone, ambiguous=np.full(len(wall), not second_pass), nonexistent="NaT")
    ticks = instants.asi8.copy()
    if (skipped := instants.isna()).any():
        earlier = wall[skipped] - 2 * DAY
        ticks[skipped] = wall[skipped] + to_utc(earlier, zone) - earlier
    return ticks


def shown(tick: float, zone: str | None = None) -> str:
    """A time within a message, on the zone's clock."""
    wall = to_wall(np.array([tick], np.int64), zone).view("M8[us]")[0]
    return str(wall).replace("T", " ").removesuffix(".000000")
