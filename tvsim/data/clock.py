"""Where a row falls in time: the one set of rules for tables, live rows and saved filters."""

import logging
import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data.notes import Notes, counted
from tvsim.data.zones import to_wall

#: A step is settled once so many spans between rows have shown it. Until then the latest 100 are kept.
SETTLED, _REMEMBERED = 32, 100
_SURE_GAP, _LONGEST_GAP = 10_000, 1_000_000  # in samples
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
_MONTH = 30 * 86_400 * 10**6  # in microseconds
_EXACT, _AS_MONTHS_DIFFER = 1e-4, 0.11  # as shares of a step
#: The attributes of a series' `time` where that only counts its rows.
UNTIMED = {"long_name": "row"}


def times_of(series: xr.DataArray) -> np.ndarray | None:
    return None if series["time"].attrs == UNTIMED else series["time"].values


def filled_times(times: list[Any]) -> np.ndarray | None:
    """A time for each of these successive samples, where some have None, as a table's grid would fill them in."""
    at = np.flatnonzero([time is not None for time in times])
    ticks = [_tick(times[k]) for k in at]
    if len(at) < min(len(times), 2) or len({dated for _, dated in ticks}) > 1:
        return None
    (last, dated), rows = ticks[-1], np.arange(len(times))
    offsets = np.array([tick - last for tick, _ in ticks], float)
    spans = np.diff(offsets) / np.diff(at)
    step = usual_step(spans[spans > 0])[0] if (spans > 0).any() else 0.0
    offsets = np.interp(rows, at, offsets) + step * (rows - rows.clip(at[0], at[-1]))
    return pd.Timestamp(times[at[-1]]).asm8 + offsets.round().astype("m8[ns]") if dated else last + offsets


def steps_in(span: Any, step: float) -> Any:
    """The nearest whole number of steps. Half a step is none."""
    return np.ceil(span / step - 0.501)


def usual_step(spans: np.ndarray) -> tuple[float, np.ndarray]:
    """The step that these positive spans between rows show, and those of them that are one step long."""
    # Gaps only lengthen spans, so a low quantile is one step even if half the rows are absent.
    singles = spans[steps_in(spans, np.partition(spans, len(spans) // 3)[len(spans) // 3]) == 1]
    middle = np.median(singles)
    is_exact = np.mean(abs(singles - middle) < _EXACT * middle) > 0.5
    return float(middle if is_exact else singles.mean()), singles


class Stretch(NamedTuple):
    """Rows of a table that are successive samples, the samples absent before them, and the clock after them."""

    absent: int
    rows: slice
    clock: "Clock"


class Clock(NamedTuple):
    """What the times of the rows so far have shown.

    A time is a date or a number. A duration is its seconds. Dates are kept as whole nanoseconds in UTC, and
    their spans and step are in seconds.
    """

    #: The time of the latest row that had one, and the samples since then.
    last: int | float | None = None
    untimed: int = 0
    step: float | None = None
    dated: bool = False
    #: The zone of the local clock, if that ever changes.
    zone: str | None = None
    #: The latest spans between rows, or None once the step is settled.
    spans: tuple[float, ...] | None = ()
    #: `last` lies so many `samples` after `origin`. That gives the step more exactly, as a long gap needs it.
    origin: int | float = 0
    samples: int = 0
    #: The time and the values of the first row, which tell a recording sent again from a new one.
    first: int | float | None = None
    first_values: tuple[float, ...] = ()
    #: Whether jitter has been noted, and whether live dates come with an offset from UTC.
    rough: bool = False
    has_offset: bool | None = None
    #: Whether the next row comes after a pause of any length: after tuning or loading, or as a table's first.
    paused: bool = False
    #: Whether the rows come from a stream, which makes no pauses: a very long one is a mistyped time.
    streaming: bool = False

    @classmethod
    def of(cls, series: xr.DataArray) -> Self:
        """The settled clock after a table whose rows are successive samples."""
        if (times := times_of(series)) is None:
            return cls()
        (first, _), (last, dated), zone = _tick(times[0]), _tick(times[-1]), series.attrs.get("timezone")
        clock = cls(last, dated=dated, origin=last, paused=True)
        clock = clock._replace(first=first, first_values=tuple(series.values[0].ravel().tolist()))
        if dated and zone and np.ptp(_offsets(last // 1000 + _MONTH * np.arange(-60, 24), zone)):
            clock = clock._replace(zone=zone)
        spans = _spans(times)
        return clock._settled(*usual_step(spans[spans > 0])) if (spans > 0).any() else clock

    def in_stream(self, resumed: bool) -> Self:
        """For the rows of a stream. Only the first of one that is `resumed` may come after any pause."""
        return self._replace(streaming=True, paused=resumed)

    def between_calls(self) -> Self:
        """After a caller's pause between two rows, which may last for any time, unless it reads a stream."""
        return self if self.streaming else self._replace(paused=True)

    def saved(self) -> dict[str, Any]:
        """What a file keeps. The next rows may reach its reader in another way."""
        return {name: value for name, value in self._asdict().items() if name != "streaming"}

    def skipped(self, samples: int) -> Self:
        """After so many samples that have no time, each of which takes a step."""
        return self._replace(untimed=self.untimed + samples)

    def after(self, time: Any, values: Any, where: str, notes: Notes) -> tuple[Self, int | None]:
        """The clock after a row, and the samples absent before it, or None if the row is to be left out."""
        if time is None:
            return self.skipped(1), 0
        (tick, dated), clock = _tick(time), self
        if not math.isfinite(tick):
            raise notes.error(f"{where} is at {time}. Give it a finite time, or none.")
        if dated != self.dated:
            clock = type(self)(dated=dated, streaming=self.streaming)
        elif self.spans is None and self._starts_again(tick, values):
            clock = self._restarted(where, time, notes)
        if isinstance(time, pd.Timestamp):
            if clock.has_offset not in (None, time.tz is not None):
                raise notes.error(f"{where}: some times have an offset from UTC and some none. Give all one.")
            clock = clock._replace(has_offset=time.tz is not None)
        now = clock._replace(last=tick, untimed=0, paused=False)
        if clock.last is None:
            values = tuple(np.ravel(np.asarray(values, float)).tolist())
            return now._replace(origin=tick, samples=0, first=tick, first_values=values), 0

        span = clock._since_last(tick)
        if clock._has_seen(span):
            notes.warn(f"left out {where}, at {time}: that time was already seen{clock._if_reset}")
            return self, None
        steps = clock._steps(span, f"{where} is at {time}", notes)
        if absent := max(steps - 1 - clock.untimed, 0):
            notes.warn(f"{counted(absent, 'time')} absent before {where}, at {time}, which count as missing")
        if clock.spans is not None:
            return now._learnt(span / (clock.untimed + 1), notes), absent
        if not clock.rough and clock.step and abs(span / clock.step - steps) > 0.01 * steps:
            notes.inform(f"the times are only roughly {clock.shown} apart: each row is the nearest sample")
            now = now._replace(rough=True)
        if abs(span) > 2 * steps * (clock.step or 0):  # a pause too long to bridge says nothing of the step
            return now._replace(origin=tick, samples=0), absent
        return now._replace(samples=clock.samples + steps), absent

    def before(self, times: np.ndarray, y: np.ndarray, notes: Notes) -> tuple[Self, int]:
        """The clock that meets a sorted table, and how many of the table's first rows it has already seen."""
        (tick, dated), (end, _) = _tick(times[0]), _tick(times[-1])
        if dated != self.dated or self.last is None or self.first is None:
            return self, 0
        is_table = len(times) > 1  # one row is judged as a live one
        may_start_again = is_table or self.spans is None
        if (is_table and end < self.first) or (may_start_again and self._starts_again(tick, y[0])):
            return self._restarted("the table", times[0], notes), 0
        seen = bisect_left(times, True, key=lambda time: not self._has_seen(self._since_last(_tick(time)[0])))
        if seen:
            notes.warn(f"left out the first {seen:,} rows, whose times were already seen{self._if_reset}")
        return self._replace(paused=self.paused or is_table), seen

    def along(self, series: xr.DataArray | None, y: np.ndarray, notes: Notes) -> list[Stretch]:
        """Where a table's rows fall: just where `after` would put them one by one. `y` holds their values."""
        if series is None or (times := times_of(series)) is None:
            return [Stretch(0, slice(0, len(y)), self.skipped(len(y)))]
        (clock, row), spans = self.before(times, y, notes), _spans(times)
        if series.attrs.get("calendar") == "noleap":  # its 29 February is no gap
            spans = np.minimum(spans, clock.step or np.inf)
        step = usual_step(spans)[0] if len(spans) > 2 and clock.spans is None else None
        if clock.step and step and abs(step / clock.step - 1) > _AS_MONTHS_DIFFER:
            notes.warn(
                f"the rows so far were {clock.shown} apart, but these are {clock._replace(step=step).shown} "
                "apart, and are placed by the first step. To change it, start again on such rows"
            )
        stretches: list[Stretch] = []
        breaks = None
        while row < len(times):
            clock, absent = clock.after(times[row], y[row], "the row", notes)
            start, row = row, row + 1
            if absent is None:
                continue
            if clock.spans is None and clock.step:  # the rows up to the next break need no thought
                if breaks is None:
                    breaks = np.append(np.flatnonzero(steps_in(spans, clock.step) != 1) + 1, len(times))
                end = int(breaks[np.searchsorted(breaks, row)])
                clock, row = clock.through(times[row:end]), end
            if stretches and not absent and stretches[-1].rows.stop == start:
                absent, start = stretches[-1].absent, stretches.pop().rows.start
            stretches.append(Stretch(absent, slice(start, row), clock))
        return stretches

    def through(self, times: np.ndarray) -> Self:
        """After rows that are known to be the next samples."""
        if not len(times):
            return self
        return self._replace(last=_tick(times[-1])[0], untimed=0, samples=self.samples + len(times))

    def changes(self, times: Sequence[Any] | np.ndarray | None, samples: int) -> np.ndarray:
        """For each of the next samples, the samples by which the local clock is put forward before the one after."""
        if self.zone is None or self.last is None or self.step is None:
            return np.zeros((samples, 1))
        step = round(self.step * 1e6)
        ticks = self.last // 1000 + step * (self.untimed + np.arange(samples + 1))
        if times is not None and _tick(times[0])[1]:
            ticks[1:] = pd.to_datetime(times, utc=True).as_unit("us").asi8
        return np.diff(_offsets(ticks + step, self.zone))[:, None] / step

    @property
    def shown(self) -> str:
        """The step within a message."""
        return f"{self.step:.6g}{' s' if self.dated else ''}"

    def check_period(self, dt: Any, whose: str = "the diagram", remedy: str = "") -> None:
        """Warn if the step is not the stated period. The default of 1 states nothing."""
        if self.step is None or not dt or dt == 1:
            return
        singles = len(self.spans or ()) or self.samples
        if abs(self.step / dt - 1) > 0.01 + self.rough * 0.5 / max(singles, 1):
            remedy = remedy or f"Build it with dt={self.step:.6g}, or resample the data."
            logging.getLogger("tvsim").warning(
                f"The data are {self.shown} apart, but {whose} has the period dt = {dt:g}, and takes each row as "
                f"one period. {remedy}"
            )

    @property
    def _if_reset(self) -> str:
        return "" if self.dated else ". If the clock was reset, send the rows without times (--time none)"

    def _since_last(self, tick: Any) -> float:
        return (tick - self.last) / (1e9 if self.dated else 1)

    def _has_seen(self, span: Any) -> Any:
        """A row is late or repeated if it falls in a sample that has been taken."""
        return span <= 0 if self.spans is not None or not self.step else steps_in(span, self.step) < 1

    def _starts_again(self, tick: Any, values: Any) -> bool:
        """Whether a row with a number for its time opens a new recording: at the first time, with other values."""
        if self.dated or self.last in (None, self.first) or not self.first_values:
            return False
        if abs(tick - self.first) > (self.step or 0) / 2 or np.size(values) != len(self.first_values):
            return False
        return not np.allclose(np.asarray(values, float), self.first_values, 1e-3, 0, equal_nan=True)

    def _restarted(self, where: str, time: Any, notes: Notes) -> Self:
        notes.warn(f"the times start again with {where}, at {time}, which is taken as the next sample")
        return self._replace(last=None)

    def _steps(self, span: float, what: str, notes: Notes) -> int:
        """The samples from the latest timed row to this one."""
        if self.step is None:
            return 1
        steps = int(steps_in(span, self.step))
        if self.spans is not None:
            # Rows from a buffer come in a burst, whose spacing is not the step. So few rows vouch for no long gap.
            repeats = steps > 3 and steps_in(span, self.spans[-1]) == 1
            if steps - 1 - self.untimed <= self.samples**2 and not repeats:
                return steps
            notes.warn(f"{what}, long after a burst of rows, and was taken as the next sample")
            return 1
        if steps > 1 and self.samples >= SETTLED:
            steps = max(int(steps_in(span, -self._since_last(self.origin) / self.samples)), 1)
        if steps - self.untimed > min(max(_SURE_GAP, self.samples), _LONGEST_GAP) + 1 and not self.paused:
            raise notes.error(
                f"{what}, {steps:,} steps after the one before. Correct its time. If it is right, send the "
                "absent samples as missing, or start again from there with a saved filter (--resume)."
            )
        if steps - self.untimed > _LONGEST_GAP + 1:
            notes.warn(f"{what}, {steps:,} steps after the one before, and was taken as the next sample")
            return 1
        return steps

    def _learnt(self, span: float, notes: Notes) -> Self:
        """With one more span. There is a step once two agree, unless most are unlike them."""
        spans = (*(self.spans or ()), span)[-_REMEMBERED:]
        step, singles = usual_step(np.array(spans))
        misfits = abs(np.divide(spans, step) - np.maximum(steps_in(np.array(spans), step), 1)) > 0.25
        if len(singles) < max(2, 0.4 * len(spans)) or misfits.mean() > 0.3:
            return self._replace(spans=spans, step=None, samples=0)
        if self.step is None and max(spans) > 1.5 * step:
            notes.warn("some times were absent among the first rows, before their spacing was known")
        clock = self._settled(step, singles)
        if clock.rough and not self.rough:
            notes.inform(f"the times are only roughly {clock.shown} apart: each row is the nearest sample")
        return clock if len(singles) >= SETTLED else clock._replace(spans=spans)

    def _settled(self, step: float, singles: np.ndarray) -> Self:
        elapsed = float(singles.sum()) * (1e9 if self.dated else 1)
        rough = self.rough or bool(np.ptp(singles) > 0.01 * step)
        origin = (self.last or 0) - (round(elapsed) if self.dated or elapsed.is_integer() else elapsed)
        return self._replace(step=step, spans=None, origin=origin, samples=len(singles), rough=rough)


def _tick(time: Any) -> tuple[Any, bool]:
    """A time as an exact number, and whether it is a date."""
    if isinstance(time, pd.Timestamp | np.datetime64):
        stamp = pd.Timestamp(time)
        return int(stamp.asm8.astype(np.int64)) * _NANOSECONDS[stamp.unit], True
    if isinstance(time, pd.Timedelta | np.timedelta64):
        return float(time / np.timedelta64(1, "s")), False
    return time.item() if isinstance(time, np.generic) else time, False


def _spans(times: np.ndarray) -> np.ndarray:
    spans = np.diff(times)
    return spans / np.timedelta64(1, "s") if spans.dtype.kind == "m" else spans.astype(float)


def _offsets(ticks: np.ndarray, zone: str) -> np.ndarray:
    return to_wall(ticks, zone) - ticks
