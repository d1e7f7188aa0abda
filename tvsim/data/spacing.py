"""Gaps among rows that come one at a time, and so cannot be laid on an axis together."""

from typing import Any, NamedTuple, Self

import pandas as pd

from tvsim.data.notes import Notes, counted

_LONGEST_GAP = 10_000  # rows; a later time is more likely mistyped, and cannot be taken back
_UNEVEN = 0.11  # as months are


class Spacing(NamedTuple):
    """What the times so far have shown. `step` is known once two steps in a row are equal.

    `absent` is the number of times that were passed over just before the latest row.
    """

    step: Any = None
    absent: int = 0
    previous: Any = None
    last_step: Any = None
    longest_step: Any = None
    undated: int = 0

    def skipped(self, rows: int) -> Self:
        """After so many rows that have no time, each of which takes a step."""
        return self._replace(absent=0, undated=self.undated + rows)

    def after(self, time: Any, where: str, notes: Notes) -> Self:
        """After a row at this time, a Timestamp or a number. Messages call the row `where`."""
        if time is None:
            return self.skipped(1)
        previous, now = self.previous, self._replace(absent=0, previous=time, undated=0)
        dated = isinstance(time, pd.Timestamp)
        if previous is None or dated != isinstance(previous, pd.Timestamp):
            return now if dated == isinstance(self.step, pd.Timedelta) else now._replace(step=None)
        if dated and (time.tz is None) != (previous.tz is None):
            raise notes.error(f"{where}: some times have an offset from UTC and some none. Give all one.")
        if time <= previous:
            notes.warn(f"{where} is not later than the one before, but was taken as the next sample")
            return now
        span, step = (time - previous) / (self.undated + 1), self.step
        if step is None and self.last_step is not None and abs(span / self.last_step - 1) < _UNEVEN:
            step = span
            if self.longest_step > 1.5 * step:
                notes.warn("some times were absent among the first rows, before their spacing was known")
        absent = 0 if step is None else max(round((time - previous) / step) - 1 - self.undated, 0)
        if absent > _LONGEST_GAP:
            raise notes.error(
                f"{where} is at {time}, {absent + 1:,} steps after the one before. Correct its time. "
                "If it is right, start again from there with a saved filter (--resume)."
            )
        if absent:
            notes.warn(f"{counted(absent, 'time')} absent before {where}")
        return type(self)(step, absent, time, span, max(span, self.longest_step or span))
