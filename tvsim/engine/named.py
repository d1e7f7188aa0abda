"""Samples that come by the names of a problem's data, and results that go by the names of its variables."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.errors import InputError
from tvsim.problems.parts import Parts

_TIME = re.compile(r"t|.*(time|date|stamp).*", re.IGNORECASE)


def by_names(
    parts: Parts, y: Any, inputs: dict[str, Any], is_row: bool = False
) -> tuple[Any, dict[str, Any]]:
    """The data and the other inputs, of which a forecast has the data's parts too."""
    forecast = (
        {"forecast": in_order(parts, inputs["forecast"], "forecast", is_row)} if "forecast" in inputs else {}
    )
    return in_order(parts, y, "y", is_row), inputs | forecast


def in_order(parts: Parts, values: Any, what: str, is_row: bool = False) -> Any:
    """A row or a table with its entries in the problem's order. It keeps its times, and an array is left alone."""
    if not isinstance(values, Mapping | pd.DataFrame | pd.Series | xr.DataArray):
        return values
    packed, times = parts.pack(values, what), _times(parts, values, what, is_row)
    if is_row:
        return packed if times is None else {"time": times} | dict(enumerate(packed.ravel()))
    if packed.ndim == 1:
        packed = packed[None]
    if packed.ndim > 2:
        return xr.DataArray(packed, None if times is None else {"time": times}, ("seed", "time", "signal"))
    if times is None or len(times) != len(packed):
        return packed
    table = pd.DataFrame(packed, times)
    table.attrs = (
        dict(values.attrs) if isinstance(values, xr.Dataset) or not isinstance(values, Mapping) else {}
    )
    return table


def _times(parts: Parts, values: Any, what: str, is_row: bool) -> Any:
    """The time of a row, or those of a table, if it has any."""
    if isinstance(values, xr.Dataset | xr.DataArray):
        return values["time"].values[()] if "time" in values.coords else None
    if (
        is_row
        and isinstance(values, pd.Series)
        and isinstance(values.name, pd.Timestamp | pd.Timedelta | float)
    ):
        return values.name
    if not is_row:
        tables = values.values() if isinstance(values, Mapping) else [values]
        indexes = [each.index for each in tables if isinstance(each, pd.DataFrame | pd.Series)]
        if any(not index.equals(indexes[0]) for index in indexes):
            raise InputError(f"the parts of {what} have different times. Join them into one table first.")
        if indexes and not isinstance(indexes[0], pd.RangeIndex):
            return indexes[0]
    key = next((key for key in values.keys() if key not in parts.shapes and _TIME.fullmatch(str(key))), None)  # noqa: SIM118
    if key is None or is_row:
        return None if key is None else values[key]
    return pd.Index(np.atleast_1d(values[key]) if isinstance(values, Mapping) else values[key], name="time")


def with_variables(run: xr.Dataset, parts: Parts) -> xr.Dataset:
    """A result with the entries of x labelled, and each variable under its name. One that is taken gets a `_`."""
    run = run.assign_coords(state=parts.columns)
    for name, values in parts.unpack(run["x"].values).items():
        if name == "x" and len(parts.items) == 1 and values.ndim <= run["x"].ndim:
            continue
        while name in run.variables or name in run.dims:
            name += "_"
        inner = [f"{name}_entry", f"{name}_entry_2"][: values.ndim - run["x"].ndim + 1]
        run[name] = (*run["x"].dims[:-1], *inner), values
    return run
