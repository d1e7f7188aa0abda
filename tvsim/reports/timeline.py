"""A window of a run, thinned if it holds more samples than a picture can."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.errors import InputError

MOST_POINTS = 50_000


class Timeline:
    """Each `stretch` of samples becomes two points, its least and its greatest value, so no peak is lost.

    Attributes
    ----------
    rows : ndarray
        The samples at whose times the points are drawn.
    time : ndarray
        Those times, on the local clock if they have a zone.
    """

    def __init__(self, index: pd.Index, window: Any = None, most: int = MOST_POINTS) -> None:
        self.index, self.span = index, _span(index, window)
        start, stop = self.span.start, self.span.stop
        self.stretch = 1 if stop - start <= most else -(-(stop - start) // (most // 2))
        self.rows = np.arange(start, stop, self.stretch)
        if self.stretch > 1:
            middles = np.minimum(self.rows + self.stretch // 2, stop - 1)
            self.rows = np.column_stack([self.rows, middles]).ravel()
        self.time = self.at(self.rows)

    @property
    def label(self) -> str:
        zone = _zone(self.index)
        return f"time ({zone})" if zone else "time"

    @property
    def note(self) -> str:
        if self.stretch == 1:
            return ""
        return f"thinned to the least and greatest of each {self.stretch:,} samples"

    def at(self, rows: Any) -> np.ndarray:
        times = self.index[rows]
        return (times.tz_localize(None) if isinstance(times, pd.DatetimeIndex) else times).to_numpy()

    def thin(self, series: xr.DataArray | np.ndarray, *, upper: bool = False) -> np.ndarray:
        """The series at these times. An `upper` bound keeps only its greatest values, and so stays one."""
        values = np.asarray(series[self.span], float)
        if self.stretch == 1:
            return values
        stretches = np.pad(values, (0, -len(values) % self.stretch), "edge").reshape(-1, self.stretch)
        gaps = np.isnan(stretches)
        greatest = np.where(gaps, -np.inf, stretches).argmax(1)
        least = greatest if upper else np.where(gaps, np.inf, stretches).argmin(1)
        return np.take_along_axis(stretches, np.sort(np.column_stack([least, greatest])), 1).ravel()


def _zone(index: pd.Index) -> Any:
    return index.tz if isinstance(index, pd.DatetimeIndex) else None


def _clock(index: pd.Index, ends: tuple[Any, ...]) -> pd.Index:
    """For ends without a zone, the local clock. It stands still through the hour that autumn repeats."""
    if _zone(index) is None or any(end and pd.Timestamp(end).tz for end in ends):
        return index
    return pd.DatetimeIndex(np.maximum.accumulate(index.tz_localize(None).to_numpy()))


def _span(index: pd.Index, window: Any) -> slice:
    if window is None:
        return slice(0, len(index))
    dated = isinstance(index, pd.DatetimeIndex)
    first, last = (f"{moment:%Y-%m-%d %H:%M}" if dated else moment for moment in index[[0, -1]])
    extent = f"The run goes from {first} to {last}."
    try:
        ends = (window.start, window.stop) if isinstance(window, slice) else tuple(window)
        if len(ends) != 2 or isinstance(window, str) or (not dated and any(isinstance(e, str) for e in ends)):
            raise TypeError
        start, stop, _ = _clock(index, ends).slice_indexer(*ends).indices(len(index))
    except (TypeError, ValueError, KeyError, AttributeError):
        kind = "dates" if dated else "numbers"
        raise InputError(f"window = {window!r:.60} must be two {kind}, (first, last). {extent}") from None
    if start >= stop:
        raise InputError(f"window = {window!r:.60} holds no sample. {extent}")
    return slice(start, stop)
