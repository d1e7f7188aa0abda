"""Write samples or decisions, one a row."""

import contextlib
import csv
import io
import math
import numbers
import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.compiler.waiting import waiting
from tvsim.data.names import tidy
from tvsim.data.notes import Notes
from tvsim.data.zones import zone_name
from tvsim.errors import InputError
from tvsim.storage.files import PathLike, atomic_path
from tvsim.storage.numerals import PLAIN_NUMBER

_FORMULA_STARTS = tuple("=+-@＝＋－＠")
_CONTROL = re.compile(r"[\x00-\x1f]")
_NO_TEXT = re.compile("[\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384


def safe_cell(text: str) -> str:
    """Text for a CSV cell that a spreadsheet will not run: a would-be formula gets a leading apostrophe."""
    text = _CONTROL.sub(" ", text)
    # A spreadsheet may split at another separator than ours, so that a cell starts within this one.
    text = re.sub(r'([,;][\s"]*)(?=[=+@-])', r"\1'", text)
    runs = text.lstrip().lstrip('"').startswith(_FORMULA_STARTS) and not PLAIN_NUMBER.fullmatch(text)
    return f"'{text}" if runs else text


def format_header(names: Iterable[object], separator: str = ",") -> str:
    """The header line, with no line end: ``time``, then the names, quoted and made safe."""
    line = io.StringIO()
    cells = ["time", *(safe_cell(str(name)) for name in names)]
    csv.writer(line, delimiter=separator, lineterminator="").writerow(cells)
    return line.getvalue()


def format_row(time: Any, values: Iterable[float], separator: str = ",", timezone: str | None = None) -> str:
    """One line, with no line end: the time, then the values at full precision. NaN is an empty cell.

    Parameters
    ----------
    time : number or timestamp
        A timestamp with a zone is written with its offset.
    values : iterable of float
    separator : str
    timezone : str, optional
        Take a timestamp without a zone as UTC, and write it in this zone.
    """
    cells = ("" if math.isnan(value) else repr(value) for value in map(float, values))
    return separator.join([_format_time(time, timezone), *cells])


def _format_time(time: Any, timezone: str | None) -> str:
    if time is None:
        return ""
    if isinstance(time, numbers.Real):
        return str(time)
    stamp = pd.Timestamp(time)
    if timezone:
        stamp = (stamp if stamp.tz else stamp.tz_localize("UTC")).tz_convert(timezone)
    return stamp.isoformat(sep=" ")


@waiting("writing the table")
def write_series(array: xr.DataArray, path: PathLike) -> None:
    """Write an array as a table: a header, then the time and the values on each row.

    The file is replaced only once it is whole. Times are written in the zone ``array.attrs["timezone"]``,
    if there is one.

    Parameters
    ----------
    array : xarray.DataArray
        Its dimensions are ``time`` and one more, whose labels name the columns.
    path : path
        Its suffix chooses the format: .csv, .tsv, .parquet, .xlsx or .nc.

    Examples
    --------
    >>> import tempfile, xarray, tvsim
    >>> flow = xarray.DataArray([[1.5], [2.0]], {"time": [0.0, 0.1], "signal": ["flow"]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     tvsim.write_series(flow, f"{folder}/flow.csv")
    ...     print(tvsim.read_series(f"{folder}/flow.csv").equals(flow))
    True
    """
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"{path}: cannot write this kind of file. End its name in {', '.join(_WRITERS)}.")
    if not isinstance(array, xr.DataArray):
        raise InputError(f"{path}: give a DataArray, such as result.x or read_series(table).")
    if array.ndim != 2 or "time" not in array.dims:
        raise InputError(f"{path}: a table needs the dimension time and one more, not {array.dims}.")
    array = _storable(array.transpose("time", ...))
    if suffix == ".xlsx" and (array.shape[0] >= _SHEET_ROWS or array.shape[1] >= _SHEET_COLUMNS):
        raise InputError(f"{path}: a worksheet cannot hold {array.shape} values. Write .csv or .parquet.")
    with atomic_path(path) as scratch:
        _WRITERS[suffix](array, scratch)


def _storable(array: xr.DataArray) -> xr.DataArray:
    """The array with times and names that every format can hold."""
    times, other = array["time"].to_index(), array.dims[1]
    if isinstance(times, pd.PeriodIndex):
        array = array.assign_coords(time=times.start_time)
    elif isinstance(times, pd.TimedeltaIndex):
        array = array.assign_coords(time=times.total_seconds())
    elif isinstance(times, pd.DatetimeIndex) and (zone := times.tz):
        array = array.assign_coords(time=times.tz_convert(None)).assign_attrs(timezone=zone_name(zone))
    labels = array[other].to_numpy().tolist()
    if any(isinstance(label, str) and _NO_TEXT.search(label) for label in labels):
        array = array.assign_coords({other: [_NO_TEXT.sub("\ufffd", str(label)) for label in labels]})
    return array


def _names(array: xr.DataArray) -> list[str]:
    dimension = array.dims[1]
    labels = array[dimension].to_numpy().tolist()
    return [label if isinstance(label, str) else f"{dimension}_{label}" for label in labels]


def _times(array: xr.DataArray) -> pd.Index:
    times = pd.Index(array["time"].to_numpy())
    if isinstance(times, pd.DatetimeIndex) and (zone := array.attrs.get("timezone")):
        return times.tz_localize("UTC").tz_convert(zone)
    return times


def write_lines(array: xr.DataArray, file: IO[str], separator: str = ",") -> None:
    """Write the header and the rows as text."""
    print(format_header(_names(array), separator), file=file)
    for time, values in zip(_times(array), array.to_numpy(), strict=True):
        print(format_row(time, values.tolist(), separator), file=file)


def _write_text(array: xr.DataArray, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        write_lines(array, file, "\t" if path.suffix.lower() == ".tsv" else ",")


def _write_parquet(array: xr.DataArray, path: Path) -> None:
    names = _names(array)
    header = ["timestamp" if "time" in names else "time", *names]
    if len(set(header)) < len(header):
        header = tidy(header, Notes("Parquet"))
    table = pd.DataFrame(array.to_numpy(), columns=header[1:])
    table.insert(0, header[0], _times(array))
    table.to_parquet(path, index=False)


def _write_workbook(array: xr.DataArray, path: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("series")

    def cell(text: str, kind: str) -> WriteOnlyCell:
        made = WriteOnlyCell(sheet, text)
        made.data_type = kind  # left alone, openpyxl runs "=..." and rounds numbers to 16 digits
        return made

    try:
        sheet.append([cell(_CONTROL.sub(" ", name), "s") for name in ["time", *_names(array)]])
        for time, values in zip(_times(array), array.to_numpy().astype(float).tolist(), strict=True):
            when = cell(repr(float(time)), "n") if isinstance(time, float) else time
            if isinstance(time, pd.Timestamp) and (time.tz or time.microsecond % 1000):
                when = _format_time(time, None)  # it is past a worksheet's dates
            cells = (cell(repr(v), "n" if math.isfinite(v) else "s") if v == v else None for v in values)
            sheet.append([when, *cells])
    except OSError:
        # openpyxl would else close its scratch file when it is collected, and fail again at some later time.
        with contextlib.suppress(Exception):
            sheet.close()
        raise
    book.save(path)


def _write_netcdf(array: xr.DataArray, path: Path) -> None:
    is_valid = isinstance(array.name, str) and re.fullmatch(r"\w([^/]*[^/\s])?", array.name)
    name = array.name if is_valid and array.name not in array.coords else "series"
    stored = array.drop_encoding().rename(name)
    stored.attrs = {
        key: value if type(value) in (str, float) or isinstance(value, np.number) else str(value)
        for key, value in array.attrs.items()
        if value is not None
    }
    stored.to_netcdf(path, engine="netcdf4")


_WRITERS = {
    ".csv": _write_text,
    ".tsv": _write_text,
    ".parquet": _write_parquet,
    ".xlsx": _write_workbook,
    ".nc": _write_netcdf,
}
