"""Where in time a filter stands, so that a resumed run keeps the phase of its daily profile."""

import logging
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

LONGEST_BRIDGE = 1_000_000
_MONTH = 30 * 86_400 * 10**6
_UNEVEN = 0.11  # as months are

log = logging.getLogger("tvsim")


class Clock(NamedTuple):
    """The time of the last dated row and the spacing of the rows, in microseconds; None if unknown.

    `zone` is that of the local clock, if it ever changes.
    """

    last: int | None = None
    step: int | None = None
    zone: str | None = None

    def after(self, times: Any) -> Self:
        """The clock once rows with these times have been seen. Rows without dates make it forget the time."""
        ticks = _ticks(times)
        if ticks is None:
            return self._replace(last=None)
        step = self.step or (int(np.median(np.diff(ticks))) if len(ticks) > 1 else 0)
        return self._replace(last=int(ticks[-1]), step=step if step > 0 else None)

    def ticked(self, time: Any = None) -> Self:
        """The clock after one more row, which is one step later unless it is dated."""
        if (ticks := _ticks([time])) is not None:
            return self._replace(last=int(ticks[0]))
        return self.skipped(1)

    def skipped(self, rows: int) -> Self:
        if not rows:
            return self
        return self._replace(
            last=self.last + rows * self.step if self.last is not None and self.step else None
        )

    def changes(self, times: Any) -> np.ndarray:
        """For each of the next rows, the rows by which the local clock is put forward before the one after it."""
        ticks = _ticks(times)
        if ticks is None and self.last is not None and self.step:
            ticks = self.last + self.step * np.arange(1, len(times) + 1)
        if ticks is None or self.zone is None or not self.step:
            return np.zeros((len(times), 1))
        return np.diff(_offsets(np.append(ticks, ticks[-1] + self.step), self.zone))[:, None] / self.step

    def in_zone(self, zone: str | None) -> Self:
        """The clock with this zone, if that changes its offset within a few years of the last row."""
        if zone is None or self.last is None:
            return self
        changes = np.ptp(_offsets(self.last + _MONTH * np.arange(-60, 24), zone))
        return self._replace(zone=zone) if changes else self

    def already_seen(self, times: Any) -> int:
        """The rows up to the filter's last one, if these times include it, as those of a growing file do."""
        ticks = _ticks(times)
        found = [] if ticks is None or self.last is None else np.flatnonzero(ticks == self.last).tolist()
        return found[0] + 1 if found else 0

    def has_passed(self, time: Any, rows: int) -> bool:
        """Whether a time lies among the last so many rows, as when a feed sends some again."""
        ticks = _ticks([time])
        if ticks is None or self.last is None or self.step is None:
            return False
        return 0 <= self.last - int(ticks[0]) < rows * self.step

    def check_spacing(self, times: Any) -> None:
        step = type(self)().after(times).step
        if step and self.step and len(times) > 2 and abs(step / self.step - 1) > _UNEVEN:
            tuned, given = (pd.Timedelta(each, "us") for each in (self.step, step))
            log.warning(
                f"the filter was tuned on rows {tuned} apart, but these are {given} apart, "
                "so its profiles lose their phase. Tune again on such rows"
            )

    def absent_before(self, time: Any) -> int:
        """The rows that are missing between the last one and a row at this time."""
        ticks = _ticks([time])
        if ticks is None or self.last is None or self.step is None:
            return 0
        absent, last = round((int(ticks[0]) - self.last) / self.step) - 1, pd.Timestamp(self.last, unit="us")
        if not 0 <= absent <= LONGEST_BRIDGE:
            log.warning(
                f"the filter's last row was at {last}, but the row at {time} is taken as the next one"
            )
            return 0
        if absent:
            log.warning(f"the filter's last row was at {last}: the {absent:,} since then count as missing")
        return absent


def _offsets(ticks: np.ndarray, zone: str) -> np.ndarray:
    from tvsim.data.zones import to_wall

    return to_wall(ticks, zone) - ticks


def _ticks(times: Any) -> np.ndarray | None:
    if not isinstance(times[0], pd.Timestamp | np.datetime64):
        return None
    return pd.to_datetime(times, utc=True).as_unit("us").asi8
