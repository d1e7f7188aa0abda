"""Tables in memory as a run takes them: read as a file is, and lined up with the run's other inputs."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data.clock import UNTIMED, Clock, times_of
from tvsim.data.memory import InMemory
from tvsim.data.notes import Notes
from tvsim.data.options import ReadOptions
from tvsim.data.reader import read_in_memory

_ROW_LABELS = "the index was taken to label the rows, which keep their order. If it is their time, name it so"


def read_labelled(data: InMemory, after: Clock | None = None) -> xr.DataArray:
    """Data in memory as `read_series` gives them, with no names made up for signals that have none.

    Where rows were moved or added, the coordinate ``row`` says which of the given rows each is, or -1.
    """
    if isinstance(data, xr.DataArray) and _is_read(data):
        return data.drop_vars("row", errors="ignore")
    series, rows = read_in_memory(data, ReadOptions(), after)
    given = data.size // series.shape[1] if isinstance(data, xr.DataArray) else len(data)
    if rows is not None and not np.array_equal(rows, np.arange(given)):
        series = series.assign_coords(row=("time", rows, {"given": given}))
    elif isinstance(data, pd.DataFrame | pd.Series):
        series = _with_own_index(series, data.index)
    elif "time" in data.indexes:
        series = _with_own_index(series, data.indexes["time"])
    return series if _is_named(data, list(series["signal"].values)) else series.drop_vars("signal")


def laid_like(other: Any, series: xr.DataArray) -> Any:
    """Another input, such as forecasts, on the rows of a series from `read_labelled`, with NaN where it has none.

    One with dates is matched by them, and so is one with numbers for times and other rows.
    Any other has a row for each that the series was made from.
    """
    if isinstance(other, xr.Dataset) or (isinstance(other, InMemory) and other.ndim < 3):
        table = read_labelled(other)
        if table["time"].dtype.kind == series["time"].dtype.kind == "M":
            return table.reindex(time=series["time"].values, method="nearest", tolerance="1us")
        is_timed = all(
            times_of(each) is not None and each["time"].dtype.kind in "iuf" for each in (table, series)
        )
        given = series["row"].attrs["given"] if "row" in series.coords else len(series)
        if is_timed and len(other) != given and (step := Clock.of(table).step):
            table = table.assign_coords(time=table["time"].astype(float))
            return table.reindex(time=series["time"].values, method="nearest", tolerance=step / 4)
    if "row" not in series.coords or np.shape(other)[:1] != (series["row"].attrs["given"],):
        return other
    rows, values = series["row"].values, np.asarray(other, float)
    laid = np.concatenate([values, np.full_like(values[:1], np.nan)])[rows]
    return pd.DataFrame(laid, columns=other.columns) if isinstance(other, pd.DataFrame) else laid


def _with_own_index(series: xr.DataArray, index: pd.Index) -> xr.DataArray:
    """The series with the labels that its rows came with, so that results line up with the user's table."""
    times = series["time"].values
    if isinstance(index, pd.DatetimeIndex) and times.dtype.kind == "M":
        own = (index.tz_convert(None) if index.tz else index).to_numpy()  # perhaps finer than microseconds
        are_the_same = np.all(abs(own - times) < np.timedelta64(1, "us"))
        return series.assign_coords(time=own) if are_the_same else series
    if times_of(series) is not None or index.dtype.kind not in "iu" or np.array_equal(index, times):
        return series
    Notes("the table").inform(_ROW_LABELS)
    series = series.assign_coords(time=("time", index.to_numpy(), UNTIMED))
    return series.assign_attrs(notes=f"{series.notes}\n{_ROW_LABELS}".strip())


def _is_named(data: InMemory, signals: list[str]) -> bool:
    """Whether the signals have names, and not just positions."""
    if isinstance(data, xr.DataArray):
        return data.ndim == 2 and (len(data.indexes) == 2 or signals != [*map(str, range(len(signals)))])
    if isinstance(data, xr.Dataset) or data.index.nlevels > 1:
        return True
    return not isinstance(pd.DataFrame(data).columns, pd.RangeIndex)


def _is_read(data: xr.DataArray) -> bool:
    """Whether the reader made this array, and no row has been moved or taken out of it since."""
    if data.dims != ("time", "signal") or "notes" not in data.attrs:
        return False
    times = data["time"].values
    if _ROW_LABELS in data.attrs["notes"]:
        return True
    if times.dtype.kind not in "iufM" or data.dtype != float:
        return False
    steps = np.diff(times).astype(float)
    usual = np.median(steps) if len(steps) else 1
    return bool(usual > 0 and np.all(np.abs(steps - usual) < usual / 2))
