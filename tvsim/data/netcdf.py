"""netCDF files, by the CF conventions, and xarray's datasets."""

import errno
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data import names
from tvsim.data.columnar import Named, as_array, index_columns, table_of
from tvsim.data.notes import Notes, counted, listed, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.table import RawTable, check_size, check_width

_SINCE = re.compile(r"\s*(?P<unit>\w+?)s?\s+since\s+(?P<origin>.+)", re.IGNORECASE)


def open_netcdf(path: Path, options: ReadOptions, notes: Notes) -> RawTable:
    """Read a file's variables as they are stored, since xarray knows no default fills or valid ranges."""
    import netCDF4

    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    # From a disk, the library pads a classic file that is cut short with zeros. From memory it refuses.
    content: Any = np.memmap(path, mode="r") if is_classic else None
    try:
        store = xr.backends.NetCDF4DataStore(netCDF4.Dataset(path, memory=content))
        with xr.open_dataset(store, decode_cf=False, create_default_indexes=False) as stored:
            for variable in stored.variables.values() if is_classic else ():
                if variable.size:
                    variable[(-1,) * variable.ndim].load()
            with warnings.catch_warnings(action="ignore"):  # on several fill values, all of which are masked
                decoded = xr.decode_cf(
                    stored, decode_times=False, decode_timedelta=False, decode_coords="all"
                )
            return table_along_time(decoded, options, notes, stored)
    except (PermissionError, RuntimeError) as error:
        if os.strerror(errno.EPERM) not in str(error):  # how the library says that it would read past the end
            raise
        raise EOFError("it ends before its variables do") from None


def table_along_time(
    dataset: xr.Dataset, options: ReadOptions, notes: Notes, stored: xr.Dataset | None = None
) -> RawTable:
    """Lay variables side by side along their time dimension. `stored` holds them as a file does."""
    known = [str(name) for name in dataset.data_vars]
    variables = list(dataset.data_vars.values())
    if options.sheet is not None:
        variables = [variables[names.require(options.sheet, known, "sheet", notes)]]
    time, coordinate = _time_dimension(variables, notes)
    variables = [
        v.squeeze([d for d in v.dims if d != time and v.sizes[d] == 1 and v.ndim > 2]) for v in variables
    ]
    usable = [v for v in variables if time in v.dims and v.ndim <= 2]
    if not usable:
        raise notes.error(f"no variable has just the dimension '{time}' and at most one more. Extract one.")
    if others := [v.name for v in variables if v.name not in {each.name for each in usable}]:
        notes.warn(f"skipped the variables {listed(others)}, which are not tables along '{time}'")
    rows = dataset.sizes[time]
    width = sum(v.size // max(rows, 1) for v in usable)
    check_width(width, notes)
    check_size(rows, width, notes)
    columns: list[Named] = []
    several = sum(v.ndim == 2 for v in usable) > 1
    for variable in usable:
        columns += _columns_of(_valid(variable, stored, notes).transpose(time, ...), several)
    if several:
        notes.inform(f"read several variables side by side; {option('sheet')} chooses one")
    attrs = dataset.attrs | usable[0].attrs
    index, calendar = [], attrs.get("calendar")
    if coordinate is not None:
        times, own = _times(_valid(coordinate, stored, notes), notes)
        index, calendar = index_columns(times), own or calendar
    zone = attrs["timezone"] if isinstance(attrs.get("timezone"), str) else None
    return table_of(index, columns, notes, timezone=zone, leap_days=calendar != "noleap")


def _time_dimension(variables: list[xr.DataArray], notes: Notes) -> tuple[Any, xr.DataArray | None]:
    """The dimension along which time runs, and the coordinate that tells it."""

    def rank(found: tuple[Any, xr.DataArray | None]) -> tuple[bool, bool]:
        dimension, times = found
        is_dated = times is not None and (
            times.dtype.kind == "M"
            or isinstance(times.to_index(), pd.PeriodIndex | xr.CFTimeIndex)
            or bool(_SINCE.fullmatch(str(times.attrs.get("units"))))
        )
        return is_dated, names.means_time(str(dimension))

    own = [(d, v[d] if d in v.coords else None) for v in variables for d in v.dims]
    beside = [
        (c.dims[0], c) for v in variables for c in v.coords.values() if c.ndim == 1 and c.name not in v.dims
    ]
    if not own:
        raise notes.error("there is no variable with a dimension in it. Check the export.")
    best = max(own + beside, key=rank)
    if not any(rank(best)) and any(variable.ndim > 1 for variable in variables):
        notes.inform(f"took the dimension '{best[0]}' as time")
    return best


def _valid(variable: xr.DataArray, stored: xr.Dataset | None, notes: Notes) -> xr.DataArray:
    """With NaN where a `stored` value was never written, or lies outside the valid range."""
    if stored is None or variable.dtype.kind not in "iuf":
        return variable
    from netCDF4 import default_fillvals

    values, attrs = stored[variable.name].to_numpy(), stored[variable.name].attrs
    invalid = np.zeros(values.shape, bool)
    if "_FillValue" not in attrs and values.itemsize > 1:  # every value of a byte may be meant
        invalid = values == np.array(default_fillvals[values.dtype.str[1:]], values.dtype)
    limits = np.ravel(attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")]))
    for limit, is_beyond in zip(limits, (np.less, np.greater), strict=False):
        if not isinstance(limit, int | float | np.number):
            continue
        compared, unsigned = values, f"u{values.itemsize}"
        if str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
            compared, limit = values.astype(unsigned), np.array(limit).astype(unsigned)
        if values.dtype.kind == "f":
            limit = values.dtype.type(limit)
        elif isinstance(limit, float | np.floating):  # so it is in the units of the unpacked values
            compared = compared * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
        fills = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
        beyond = is_beyond(compared, limit) & ~invalid & ~np.isin(values, np.hstack([[], *fills]))
        if count := beyond.sum():
            notes.warn(f"took {counted(count, 'value')} of {quoted(variable.name)} past {limit:g} as missing")
        invalid |= beyond
    return variable.where(~invalid.reshape(variable.shape)) if invalid.any() else variable


def _times(coordinate: xr.DataArray, notes: Notes) -> tuple[pd.Index, str | None]:
    """A coordinate as dates, where it gives dates that exist, or else as numbers; and their calendar."""
    since = _SINCE.fullmatch(str(coordinate.attrs.get("units"))) if coordinate.dtype.kind in "iuf" else None
    times = numbers = coordinate.to_index().rename("time")
    if since:
        try:
            times = _decoded(coordinate, since["unit"].lower(), since["origin"])
        except (ValueError, OverflowError):
            notes.warn(f"kept the times as numbers, since {quoted(since[0])} gives no dates")
    if not isinstance(times, xr.CFTimeIndex):
        return times.rename("time"), None
    calendar = times.calendar
    try:
        dates = pd.DatetimeIndex([time.isoformat() for time in times], name="time")
    except ValueError:
        dates = None
    # In these calendars, short steps pass over the 31st, or fall on a day that does not exist.
    if dates is None or (calendar == "360_day" and len(set(dates.month)) > 1 < len(set(dates.day))):
        notes.warn(f"kept the times as numbers of the calendar {calendar}, whose dates do not all exist")
        return numbers if since else pd.Index((times - times[0]) / pd.Timedelta("1D"), name="time"), None
    notes.inform(f"the dates are those of the calendar {calendar}")
    return dates, calendar


def _decoded(coordinate: xr.DataArray, unit: str, origin: str) -> pd.Index:
    counts, calendar = coordinate.to_numpy(), coordinate.attrs.get("calendar", "standard")

    def decode(values: Any, unit: str) -> pd.Index:
        variable = xr.Variable("time", values, {"units": f"{unit}s since {origin}", "calendar": calendar})
        with warnings.catch_warnings(action="ignore"):  # on dates that only cftime can hold
            return xr.decode_cf(xr.Dataset(coords={"time": variable})).indexes["time"]

    if unit not in ("month", "year"):
        return decode(counts, unit)
    # Those who write these units mean the calendar's months; 0.5 is the middle of the first.
    months = np.floor(counts * (12 if unit == "year" else 1) + 1e-3)
    start = pd.Timestamp(decode([0], "day")[0].isoformat())
    return pd.DatetimeIndex([pd.NaT if np.isnan(n) else start + pd.DateOffset(months=int(n)) for n in months])


def _columns_of(variable: xr.DataArray, prefixed: bool) -> list[Named]:
    values = variable.to_numpy()
    if variable.ndim == 1:
        return [(str(variable.name), as_array(values))]
    other = variable.dims[1]
    # A station's name may stand beside its dimension, as the conventions for time series have it.
    beside = [c for c in variable.coords.values() if c.dims == (other,) and c.dtype.kind in "OSU"]
    labels = (beside[0] if beside and other not in variable.coords else variable[other]).to_numpy().tolist()
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    prefix = f"{variable.name} " if prefixed else ""
    return [(prefix + text, as_array(column)) for text, column in zip(texts, values.T, strict=True)]
