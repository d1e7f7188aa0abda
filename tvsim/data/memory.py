"""Tables and rows that are already in memory: those of pandas and xarray, and mappings."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data import names
from tvsim.data.cells import Kind, kind_of
from tvsim.data.columnar import as_array, index_columns, table_of
from tvsim.data.netcdf import table_along_time
from tvsim.data.notes import Notes, listed, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.stamps import read_stamp
from tvsim.data.table import RawTable
from tvsim.errors import InputError

InMemory: TypeAlias = pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset
_MOMENTS = (datetime.date, np.datetime64, pd.Period, datetime.timedelta, np.timedelta64)


@runtime_checkable
class _NamedTuple(Protocol):
    def _asdict(self) -> dict[str, Any]: ...


def open_in_memory(data: InMemory, options: ReadOptions, notes: Notes) -> RawTable:
    """The table that these data would be as a file."""
    if isinstance(data, xr.Dataset):
        return table_along_time(data, options, notes)
    if isinstance(data, xr.DataArray):
        if data.ndim not in (1, 2):
            raise notes.error(f"it has the dimensions {data.dims}. Give time and at most one more.")
        name = data.name if data.name is not None and data.name not in data.coords else "column_1"
        return table_along_time(data.to_dataset(name=name), options, notes)
    frame = pd.DataFrame(data)
    columns = [(str(label), as_array(values)) for label, values in frame.items()]
    return table_of(index_columns(frame.index), columns, notes)


class Sample(NamedTuple):
    """One row: its entries, their names if it has any, and its time if it has one."""

    values: Any
    names: list[str] | None = None
    time: Any = None


def read_row(row: Any, known: Sequence[str] | None = None, time: Any = None) -> Sample:
    """Part a row's labels and time from its entries, which come in the order of the names `known`.

    The row is a Series, a mapping, a named tuple, a DataArray or a table of one row. Anything else has no
    labels, and is returned as it is. A `time` that is given wins over the row's own.
    """
    entries, own = _entries(row)
    if entries is None:
        return Sample(row, None, as_moment(time))
    signals = []
    wanted = {names.clean(name) for name in known or ()}
    for label, value in entries:
        name = names.clean(str(label))
        kind = kind_of(value.strip()) if isinstance(value, str) else Kind.NUMBER
        if isinstance(value, _MOMENTS) or kind is Kind.STAMP:
            if not isinstance(own, _MOMENTS):
                own = value if isinstance(value, _MOMENTS) else as_moment(value)
        elif name not in wanted and not isinstance(own, _MOMENTS) and names.means_time(name):
            own = value
        elif name in wanted or kind in (Kind.NUMBER, Kind.EMPTY):
            absent = value is None or value is pd.NA or kind is Kind.EMPTY
            signals.append((name, np.nan if absent else value))
    given, values = [name for name, _ in signals], [value for _, value in signals]
    time = as_moment(own if time is None else time)
    # Whole numbers may name sensors, but as often they are left over from a slice.
    if not any(isinstance(label, str | tuple) for label, _ in entries) and set(given) != wanted:
        return Sample(values, None if known or given == [*map(str, range(len(given)))] else given, time)
    if not known or len(known) != len(given):
        return Sample(values, given, time)
    return Sample([values[at] for at in column_order(known, given)], list(known), time)


def _entries(row: Any) -> tuple[list[tuple[Any, Any]] | None, Any]:
    """A labelled row's labels and entries, and the label of the row itself."""
    own = None
    if isinstance(row, xr.DataArray):
        row = row.isel(time=0) if row.sizes.get("time") == 1 else row
        own = row["time"].values[()] if "time" in row.coords and not row["time"].ndim else None
        if isinstance(own, np.datetime64) and (zone := row.attrs.get("timezone")):
            own = pd.Timestamp(own, tz="UTC").tz_convert(zone)
        return (list(row.to_series().items()), own) if row.ndim == 1 else ([(0, row.values)], own)
    if isinstance(row, pd.Series) and len(row) == 1 and isinstance(row.index[0], _MOMENTS):
        return [(0, row.iloc[0])], row.index[0]
    if isinstance(row, pd.DataFrame) and len(row) == 1:
        row = row.astype(object).iloc[0]
    if isinstance(row, tuple) and isinstance(row, _NamedTuple):
        fields = row._asdict()
        own = fields.pop("Index", None)
        # itertuples numbers the columns whose names are not identifiers.
        row = dict(enumerate(fields.values())) if any(name[0] == "_" for name in fields) else fields
    if not isinstance(row, pd.Series | Mapping):
        return None, None
    own = row.name if isinstance(row, pd.Series) else own
    # A whole number only says which row of its table this was.
    is_time = isinstance(own, (*_MOMENTS, float)) or (isinstance(own, str) and kind_of(own) is Kind.STAMP)
    return list(row.items()), as_moment(own) if is_time else None


def as_moment(time: Any) -> Any:
    """A time as a Timestamp, a number or None. A duration is its seconds, a period its start."""
    if isinstance(time, datetime.timedelta | np.timedelta64):
        time = pd.Timedelta(time) / pd.Timedelta(1, "s")
    if time is None or isinstance(time, numbers.Real):
        return None if time != time else time
    if isinstance(time, str):
        return read_stamp(time)
    if isinstance(time, xr.DataArray):
        return as_moment(time.values[()])
    if not isinstance(time, _MOMENTS) or pd.isna(time):
        return None
    return time.start_time if isinstance(time, pd.Period) else pd.Timestamp(time)


def column_order(known: Sequence[str] | None, given: Sequence[str] | None) -> list[int]:
    """Where each of the signals `known` is among as many columns of new data."""
    mine, theirs = ([names.clean(name) for name in each or ()] for each in (known, given))
    if len(set(theirs)) == len(theirs) and sorted(mine) == sorted(theirs):
        return [theirs.index(name) for name in mine]
    for at, (one, other) in enumerate(zip(mine, theirs, strict=False)):
        if one != other and names.is_given(mine, at) and names.is_given(theirs, at):
            raise InputError(
                f"the filter was tuned on the column {quoted(one)}, but these data have {quoted(other)} there. "
                f"Choose the same columns (--columns), or rename them: {listed(mine)}."
            )
    return list(range(max(len(mine), len(theirs))))
