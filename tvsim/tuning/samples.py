"""A user's data as one labelled table, and the problem that fits it."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.engine.simulation import provenance
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.problems.model_file import Model
from tvsim.tuning.preprocessing import interpolated

# Squares of larger values, summed over a long series, would overflow.
LARGEST = 1e100


def as_series(data: Any) -> xr.DataArray:
    """An array, table or file as floats with the dimensions (time, signal). NaN marks a missing entry."""
    if isinstance(data, str | os.PathLike):
        from tvsim.data import read_series

        data = read_series(data)
    time, names, attrs = None, None, {}
    if isinstance(data, xr.DataArray):
        data = data.transpose("time", ...) if "time" in data.dims else data
        labels = [data[dim].values if dim in data.indexes else None for dim in data.dims]
        time, names = [*labels, None, None][:2]
        attrs = provenance(data)
    elif isinstance(data, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(data)
        for column in frame.select_dtypes(exclude=["number", "bool"]).columns[:1]:
            raise InputError(f"the column '{column}' is not numeric. Drop it, or make it the index.")
        if zone := getattr(frame.index, "tz", None):
            attrs["timezone"], frame = str(zone), frame.tz_convert(None)
        time = frame.index.to_numpy() if frame.index.dtype.kind in "iufM" else None
        names = None if isinstance(frame.columns, pd.RangeIndex) else frame.columns
        data = frame.to_numpy(float, na_value=np.nan)
    values = _as_table(data)
    coords: dict[str, Any] = {"time": np.arange(len(values)) if time is None else time}
    if names is not None:
        coords["signal"] = np.array([str(name) for name in names], object)
    return xr.DataArray(values, coords, ("time", "signal"), attrs=attrs)


def _as_table(data: Any) -> np.ndarray:
    try:
        values: np.ndarray = np.ma.asarray(
            data.values if isinstance(data, xr.DataArray) else data, float
        ).filled(np.nan)
    except (TypeError, ValueError):
        raise InputError("the data must be a table of numbers, one sample a row.") from None
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"the data have shape {values.shape}. Give one sample a row, and at least one.")
    values = np.array(values).reshape(len(values), -1)
    for row, column in np.argwhere(np.abs(values) > LARGEST)[:1]:
        raise InputError(
            f"row {row}, column {column} is {values[row, column]:g}. Correct it, or mark it as missing."
        )
    return values


def as_row(sample: Any, size: int | None = None) -> np.ndarray:
    """One sample as a vector."""
    row = _as_table([sample] if np.isscalar(sample) else sample).ravel()
    if size is not None and len(row) != size:
        raise InputError(f"the sample has {len(row)} entries, but the model takes {size}.")
    return row


def signal_names(series: xr.DataArray) -> list[str] | None:
    return list(series["signal"].values) if "signal" in series.coords else None


def samples_in_day(series: xr.DataArray) -> float | None:
    """The rows in 24 hours, if the rows are dated."""
    time = series["time"].values
    if time.dtype.kind != "M" or len(time) < 2 or not (step := np.median(np.diff(time))) > np.timedelta64(0):
        return None
    return float(np.timedelta64(1, "D") / step)


def as_problem(model: Any, columns: int) -> Problem:
    """The problem, or the model of that name or file, for data with so many columns."""
    if isinstance(model, str | os.PathLike):
        model = Model.read(model)
    problem = model.problem(columns) if isinstance(model, Model) else model
    if not isinstance(problem, Problem):
        raise InputError(f"{model!r:.40} is neither a Problem nor the name or path of a model.")
    if problem.d != columns:
        n = columns - (problem.d - problem.n)
        fixed = isinstance(model, Model) and isinstance(model.table.d, int)
        resize = f", or resize the model with n={n} (--set n={n})" if n > 0 and not fixed else ""
        raise InputError(
            f"the model '{problem.name}' takes samples of {problem.d} entries, but the data have {columns}. "
            f"Choose {problem.d} columns (--columns){resize}."
        )
    return problem


def with_curvature(problem: Problem, y: np.ndarray) -> Problem:
    """The problem with μ and L, estimated over these rows where they cannot be derived."""
    complete = np.isfinite(y).all(axis=1)
    return problem.estimate_curvature(y[complete] if complete.any() else interpolated(y))
