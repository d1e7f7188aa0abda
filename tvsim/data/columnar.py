"""Tables whose columns carry their types: Parquet and netCDF."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from tvsim.data import names
from tvsim.data.notes import Notes, listed
from tvsim.data.options import ReadOptions, option
from tvsim.data.table import SAMPLE_ROWS, Block, Table, check_size, check_width


def open_parquet(file: IO[bytes], notes: Notes) -> Table:
    """Read a Parquet file's first rows, and leave the rest for the table to ask for."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
    stored = parquet.schema_arrow.names
    check_width(len(stored), notes)
    check_size(parquet.metadata.num_rows, 1, notes)
    head = next(parquet.iter_batches(SAMPLE_ROWS, use_threads=False), None)
    if head is None or len(set(stored)) < len(stored):
        raise notes.error("there are no rows of data, or columns share a name. Check the export.")

    def blocks(wanted: list[int]) -> Iterator[Block]:
        check_size(parquet.metadata.num_rows, len(wanted), notes)
        row, chosen = 1, [stored[at] for at in wanted]
        for batch in parquet.iter_batches(2**16, columns=chosen, use_threads=False):
            yield np.arange(row, row + len(batch)), [_plain(batch[name]) for name in chosen]
            row += len(batch)

    return Table(names.tidy(stored, notes), [_sample(_plain(array)) for array in head], blocks, unit="row")


def open_netcdf(path: Path, options: ReadOptions, notes: Notes) -> Table:
    """Lay a netCDF file's variables side by side along their time dimension."""
    with path.open("rb") as file:
        # netCDF4 would pad a classic file that is cut short with zeros.
        engine = "scipy" if file.read(4) in (b"CDF\1", b"CDF\2") else "netcdf4"
    with xr.open_dataset(path, engine=engine, decode_timedelta=False, create_default_indexes=False) as stored:
        known = [str(name) for name in stored.data_vars]
        if options.sheet is not None:
            known = [known[names.require(options.sheet, known, "sheet", notes)]]
        variables = [stored[name] for name in known]
        time = _time_dimension(variables, notes)
        variables = [
            v.squeeze([d for d in v.dims if d != time and v.sizes[d] == 1 and v.ndim > 2]) for v in variables
        ]
        usable = [v for v in variables if time in v.dims and v.ndim <= 2]
        if not usable:
            raise notes.error(
                f"no variable has just the dimension '{time}' and at most one more. Extract one."
            )
        if others := [name for name in known if name not in {v.name for v in usable}]:
            notes.warn(f"skipped the variables {listed(others)}, which are not tables along '{time}'")
        rows = stored.sizes[time]
        width = sum(v.size // max(rows, 1) for v in usable)
        check_width(width, notes)
        check_size(rows, width, notes)
        columns = [("time", stored[time].to_numpy())] if time in stored.coords else []
        several = sum(v.ndim == 2 for v in usable) > 1
        for variable in usable:
            columns += _columns_of(variable.transpose(time, ...), several)
        if several:
            notes.inform(f"read several variables side by side; {option('sheet')} chooses one")
        zone = usable[0].attrs.get("timezone", stored.attrs.get("timezone"))
    arrays = [_plain(pa.array(v.astype(str) if v.dtype.kind in "OS" else v)) for _, v in columns]
    return Table(
        names.tidy([name for name, _ in columns], notes),
        [_sample(array) for array in arrays],
        lambda wanted: iter([(np.arange(1, rows + 1), [arrays[at] for at in wanted])]),
        unit="row",
        timezone=zone if isinstance(zone, str) else None,
    )


def _time_dimension(variables: list[xr.DataArray], notes: Notes) -> Any:
    ranks = {
        dimension: (
            dimension in variable.coords and variable[dimension].dtype.kind == "M",
            names.means_time(str(dimension)),
        )
        for variable in variables
        for dimension in variable.dims
    }
    if not ranks:
        raise notes.error("there is no variable with a dimension in it. Check the export.")
    time = max(ranks, key=ranks.__getitem__)
    if not any(ranks[time]):
        notes.inform(f"took the dimension '{time}' as time")
    return time


def _columns_of(variable: xr.DataArray, prefixed: bool) -> list[tuple[str, np.ndarray]]:
    values = variable.to_numpy()
    if variable.ndim == 1:
        return [(str(variable.name), values)]
    prefix = f"{variable.name} " if prefixed else ""
    labels = variable[variable.dims[1]].to_numpy().tolist()
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels]
    return [(prefix + text, column) for text, column in zip(texts, values.T, strict=True)]


def _plain(array: pa.Array) -> pa.Array:
    """An array as numbers, timestamps or trimmed text."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_integer(kind):
        return array
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind):
        return array.cast(pa.float64())
    if pa.types.is_decimal(kind):  # Arrow's direct cast is off in the last digit
        return array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return array.cast(pa.timestamp("us", getattr(kind, "tz", None)), safe=False)
    if pa.types.is_duration(kind):
        return pa.array(array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), from_pandas=True)
    try:
        return pc.utf8_trim_whitespace(array.cast(pa.string())).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        return pa.repeat(str(kind), len(array))


def _sample(array: pa.Array) -> list[str]:
    return array[:SAMPLE_ROWS].cast(pa.string()).fill_null("").to_pylist()
