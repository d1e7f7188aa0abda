"""A diagram's inputs where they come with times and names. Plain arrays never load the reader."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.errors import InputError
from tvsim.errors.tables import as_numbers

LABELLED = (pd.Series, pd.DataFrame, xr.DataArray, Mapping)


def read_inputs(y: Any, inputs: dict[str, Any], size: int = 0) -> tuple[Any, dict[str, np.ndarray]]:
    """The data, sorted and filled as a file would be, and the other inputs as arrays on the same rows.

    A table of `size` numeric columns holds only signals, whatever their names suggest.
    """
    try:
        series = _read(y, size)
    except InputError as reason:
        as_numbers(y, "y")
        logging.getLogger("tvsim").warning(
            "The rows of y are taken in their order, one period apart: %s", reason
        )
        series = None
    if series is None:
        return y, {name: _aligned(values, name, y) for name, values in inputs.items()}
    from tvsim.data.labelled import laid_like

    is_given = series["row"].values >= 0 if "row" in series.coords else np.ones(series.sizes["time"], bool)
    held = np.maximum.accumulate(np.where(is_given, np.arange(len(is_given)), 0))
    others = {}
    for name, values in inputs.items():
        times, own = _labels(y)[0], _labels(values)[0]
        if times is not None and own is not None and not np.isin(times, own).all():
            _aligned(values, name, y)
        if np.ndim(values) == 3 and series.ndim == 3 and "row" in series.coords:  # a table for each run
            others[name] = as_numbers(values, name)[:, series["row"].values[held]]
            continue
        array = _aligned(laid_like(values, series) if np.ndim(values) else values, name, series)
        if not is_given.all() and array.shape[:1] == held.shape:
            # A row that was filled in has no other inputs of its own, so those of the row before stand.
            array = np.where(np.isnan(array), array[held], array)
        others[name] = array
    return series, others


def on_rows_of(y: Any, **others: Any) -> tuple[Any, ...]:
    """The data and whatever else has a row for each sample, as `simulate` lays them out. The rest stay."""
    tables = {name: values for name, values in others.items() if isinstance(y, LABELLED) and np.ndim(values)}
    y, laid = read_inputs(y, tables)
    return y, *(others | laid).values()


def _read(y: Any, size: int) -> xr.DataArray | None:
    """A table as the reader lays it out, unless that would change nothing."""
    if isinstance(y, pd.DataFrame | pd.Series):
        if pd.DataFrame(y).select_dtypes(["number", "bool"]).empty:
            return None
    elif not (isinstance(y, xr.DataArray) and y.size and (y.ndim < 3 or "time" in y.dims) and y.indexes):
        return None
    from tvsim.data.labelled import read_labelled

    if "seed" in getattr(y, "dims", ()) or y.ndim > 2:  # a batch, whose runs share their times
        one = read_labelled(y.isel({dim: 0 for dim in y.dims if dim != "time"}, drop=True))
        if "row" not in one.coords:
            return None
        laid = y.isel(time=one["row"].values).assign_coords(time=one["time"].values, row=one["row"].variable)
        return laid.where(laid["row"] >= 0)
    series = read_labelled(y)
    if isinstance(y, pd.DataFrame) and series.shape[1] < size == y.select_dtypes(["number", "bool"]).shape[1]:
        signals = y.select_dtypes(["number", "bool"])
        series = read_labelled(signals.set_axis(range(size), axis=1)).assign_coords(signal=signals.columns)
    is_same = "row" not in series.coords and series.size == y.size and series["time"].dtype.kind != "M"
    return None if is_same else series


def _aligned(values: Any, name: str, y: Any) -> np.ndarray:
    """Another input as an array, after comparing its labels with the data's."""
    array, (times, columns), (y_times, y_columns) = as_numbers(values, name), _labels(values), _labels(y)
    if times is not None and y_times is not None and len(times) == len(y_times):
        for row in np.flatnonzero(times != y_times)[:1]:
            raise InputError(
                f"row {row} of {name} is for {pd.Timestamp(times[row])}, but that of y is for "
                f"{pd.Timestamp(y_times[row])}. Give both the same times, or pass plain arrays."
            )
    return _in_order(array, columns, y_columns)


def _in_order(array: Any, names: list[str] | None, wanted: list[str] | None) -> np.ndarray:
    """An array's columns in another order, if they have the same names."""
    if names and wanted and sorted(set(names)) == sorted(wanted) and len(names) == len(wanted):
        return np.asarray(array)[..., [names.index(name) for name in wanted]]
    return np.asanyarray(array)


def _labels(table: Any) -> tuple[np.ndarray | None, list[str]]:
    """A table's dates, if it has any, and the names of its columns."""
    times = np.zeros(0)
    columns: Any = []
    if isinstance(table, pd.DataFrame | pd.Series):
        index = table.index.tz_convert(None) if getattr(table.index, "tz", None) else table.index
        times, columns = index.to_numpy(), getattr(table, "columns", [])
    elif isinstance(table, xr.DataArray):
        times = table["time"].values if "time" in table.indexes else times
        columns = next((table.indexes[dim] for dim in table.indexes if dim not in ("seed", "time")), [])
    return times if times.dtype.kind == "M" else None, list(map(str, columns))


class Feed(NamedTuple):
    """What a stepper's labelled rows have shown: the order of their names, and the spacing of their times.

    `held` are the other inputs of the latest row, and `samples` the stepper's count after it.
    """

    names: list[str] | None = None
    spacing: Any = None
    held: dict[str, Any] | None = None
    samples: int = 0

    def after(
        self, y: Any, inputs: dict[str, Any], is_row: bool, samples: int
    ) -> tuple[Self, int, Any, dict[str, Any]]:
        """The feed after a row or a table, the rows absent before it, and its inputs as plain arrays."""
        from tvsim.data.memory import read_row
        from tvsim.data.notes import Notes
        from tvsim.data.spacing import Spacing

        if is_row:
            y, names, time = read_row(y)
            times, rows = [time], {name: read_row(value) for name, value in inputs.items()}
            inputs = {name: _in_order(row.values, row.names, names) for name, row in rows.items()}
        else:
            y, inputs = read_inputs(y, inputs)
            (dates, names), zone = _labels(y), getattr(y, "attrs", {}).get("timezone")
            y = as_numbers(y, "y")
            times = [None] * len(y) if dates is None else pd.DatetimeIndex(dates, tz=zone and "UTC")
        known = self.names or names
        y = _in_order(y, names, known)
        inputs = {k: _in_order(v, names, known) if v.shape == y.shape else v for k, v in inputs.items()}
        notes, spacing = Notes("Stepper"), (self.spacing or Spacing()).skipped(samples - self.samples)
        spacing = spacing.after(times[0], f"the row at {times[0]}", notes)
        absent = spacing.absent
        if len(times) > 1 and times[0] is not None:  # a table's rows are even
            spacing = Spacing(times[-1] - times[-2], previous=times[-1])
        else:
            spacing = spacing.skipped(len(times) - 1)
        held = inputs if is_row else {name: values[-1] for name, values in inputs.items()}
        return type(self)(known, spacing, held, samples + absent + len(times)), absent, y, inputs
