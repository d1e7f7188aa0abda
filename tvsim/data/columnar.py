"""Tables whose columns carry their types: Parquet files, and the columns of pandas and xarray."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data import names
from tvsim.data.notes import Notes
from tvsim.data.table import SAMPLE_ROWS, Block, RawTable, check_size, check_width

Named = tuple[str, pa.Array]


def open_parquet(file: IO[bytes], notes: Notes) -> RawTable:
    """Read a Parquet file's first rows, and leave the rest for the table to ask for."""
    import pyarrow.parquet

    parquet = pyarrow.parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
    schema, rows = parquet.schema_arrow, parquet.metadata.num_rows
    check_width(len(schema), notes)
    check_size(rows, 1, notes)
    head = next(parquet.iter_batches(SAMPLE_ROWS, use_threads=False), None)
    if head is None or len(set(schema.names)) < len(schema):
        raise notes.error("there are no rows of data, or columns share a name. Check the export.")
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    # pandas stores an even index of whole numbers as three numbers, which hold only while no row is taken out.
    spans = [entry for entry in index if type(entry) is dict]
    ranges = [pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"]) for span in spans]
    counters = [each for each in ranges if len(each) == rows and (each.name or each.start or each.step != 1)]
    stored = sorted(schema.names, key=lambda name: name not in index)
    header = [str(each.name or "") for each in counters]
    header += ["" if name.startswith("__index_level_") else name for name in stored]

    def cells(batch: pa.RecordBatch, at: int, first: int) -> pa.Array:
        if at < len(counters):
            return as_array(counters[at][first : first + len(batch)])
        return _plain(batch[stored[at - len(counters)]])

    def blocks(wanted: list[int]) -> Iterator[Block]:
        check_size(rows, len(wanted), notes)
        chosen = [stored[at - len(counters)] for at in wanted if at >= len(counters)]
        row = 0
        for batch in parquet.iter_batches(2**16, columns=chosen, use_threads=False):
            yield np.arange(row, row + len(batch)) + 1, [cells(batch, at, row) for at in wanted]
            row += len(batch)

    sample = [_sample(cells(head, at, 0)) for at in range(len(header))]
    labels = len(counters) + sum(name in index for name in stored)
    return RawTable(names.tidy(header, notes), sample, blocks, index=labels)


def index_columns(index: pd.Index) -> list[Named]:
    """The levels of an index, unless all it does is to count the rows from 0."""
    # Whole numbers repeat where tables were joined.
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    is_bare = all(level.name is None and level.dtype.kind in "iu" for level in levels)
    if is_bare and (levels[0].has_duplicates or index.equals(pd.RangeIndex(len(index)))):
        return []
    return [("" if level.name is None else str(level.name), as_array(level)) for level in levels]


def table_of(
    index: list[Named], columns: list[Named], notes: Notes, lines: np.ndarray | None = None, **more: Any
) -> RawTable:
    """The table of some columns, after those that label its rows. `lines` are where those came from."""
    arrays = [array for _, array in index + columns]
    if not columns or not len(arrays[0]):
        raise notes.error("there are no rows of data. Give one sample a row, and at least one.")
    lines = np.arange(1, len(arrays[0]) + 1) if lines is None else lines
    header, sample = names.tidy([name for name, _ in index + columns], notes), [*map(_sample, arrays)]

    def blocks(wanted: list[int]) -> Iterator[Block]:
        yield lines, [arrays[at] for at in wanted]

    return RawTable(header, sample, blocks, index=len(index), **more)


def as_array(values: pd.Series | pd.Index | np.ndarray) -> pa.Array:
    """A column of pandas or NumPy as numbers, timestamps or trimmed text."""
    if isinstance(values.dtype, pd.IntervalDtype):
        values = pd.IntervalIndex(values).left
    elif isinstance(values.dtype, pd.SparseDtype):
        values = np.asarray(values)
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # of mixed or foreign types
        array = pa.array([None if value is None else str(value) for value in values])
    return _plain(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)


def _plain(array: pa.Array) -> pa.Array:
    """An array as numbers, timestamps or trimmed text."""
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name == "pandas.period":
        return _plain(pa.array(pd.PeriodIndex(array.to_pandas()).start_time))
    if pa.types.is_integer(kind):
        return array
    if pa.types.is_floating(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return array.cast(pa.float64())
    if pa.types.is_decimal(kind):  # Arrow's direct cast is off in the last digit
        return array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_timestamp(kind):
        return array if kind.unit == "ns" else array.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_date(kind):
        return array.cast(pa.timestamp("us"), safe=False)
    if pa.types.is_duration(kind):
        return pa.array(array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"), from_pandas=True)
    try:
        return pc.utf8_trim_whitespace(array.cast(pa.string())).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, records and raw bytes
        return pa.repeat(str(kind), len(array))


def _sample(array: pa.Array) -> list[str]:
    return array[:SAMPLE_ROWS].cast(pa.string()).fill_null("").to_pylist()
