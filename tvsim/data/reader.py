"""Read a data file into an array of samples."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from tvsim.compiler.waiting import waiting
from tvsim.data import bins, names
from tvsim.data.across import stacked
from tvsim.data.cells import Kind
from tvsim.data.clock import UNTIMED, Clock
from tvsim.data.grid import onto_grid
from tvsim.data.memory import InMemory, open_in_memory
from tvsim.data.notes import Notes, listed, option
from tvsim.data.options import ReadOptions, parse_options
from tvsim.data.records import Records, crop, drop_strays, window
from tvsim.data.roles import Roles, find_roles
from tvsim.data.signals import read_records
from tvsim.data.source import open_table
from tvsim.data.table import RawTable
from tvsim.errors import InputError
from tvsim.storage.files import PathLike, user_path

_PROVENANCE = ("origin", "sha256", "synthetic")


@waiting("reading the data")
def read_series(path: PathLike | InMemory, **options: Any) -> xr.DataArray:
    """Read a table of samples, or count a file of events, onto an even time axis.

    Parameters
    ----------
    path : path, DataFrame, Series, DataArray or Dataset
        A file is text such as CSV, or xlsx, Parquet, netCDF, .mat, .npy or .npz, perhaps zipped or gzipped.
        The contents decide, not the name. A table in memory is read by the same rules, but keeps its
        columns that have no values.
    **options
        Such as ``columns``, ``time``, ``sheet`` or ``missing``: see the page on reading data. Most files need none.

    Returns
    -------
    xarray.DataArray
        Floats with the dimensions (time, signal), and NaN where a value is missing. ``time`` holds dates,
        or the file's own numbers, or 0, 1, ... if it has no times. Dates with a zone are given in UTC, with
        the zone in ``attrs["timezone"]``. The other attributes are ``origin``, ``sha256`` and ``notes``: a
        line for the time and its step, and for each thing that was skipped, moved, filled or assumed.

    Raises
    ------
    InputError
        If the file is damaged, too large or ambiguous. The message names the place and the remedy.

    Examples
    --------
    >>> import pandas as pd
    >>> load = pd.Series([4.0, 2.0, 1.0], pd.PeriodIndex(["2024-04", "2024-02", "2024-01"], freq="M"))
    >>> read_series(load).values.ravel()
    array([ 1.,  2., nan,  4.])
    """
    chosen = parse_options(options)
    if isinstance(path, InMemory):
        return read_in_memory(path, chosen)[0]
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{path!r:.40} is neither a file's path nor a table of pandas or xarray.")
    return read_file(path, chosen)


def read_file(path: PathLike, chosen: ReadOptions, after: Clock | None = None) -> xr.DataArray:
    """`after` is the clock of the rows before these, if they go on from others."""
    file = user_path(path)
    # Bytes of a name that are not text could not be stored with the result.
    notes = Notes(file.name.encode(errors="surrogateescape").decode(errors="replace"))
    series, _ = _read(open_table(file, chosen, notes), chosen, notes, after)
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    series.attrs = {"origin": notes.origin, "sha256": digest} | series.attrs
    return series


def read_in_memory(
    data: InMemory, options: ReadOptions, after: Clock | None = None
) -> tuple[xr.DataArray, np.ndarray | None]:
    """The series of a table in memory, and which of its rows each is."""
    notes = Notes(str(data.attrs.get("origin", f"the {type(data).__name__}")), in_memory=True)
    series, rows = _read(nullcontext(open_in_memory(data, options, notes)), options, notes, after)
    return series.assign_attrs({key: data.attrs[key] for key in _PROVENANCE if key in data.attrs}), rows


def _read(
    opening: AbstractContextManager[RawTable], chosen: ReadOptions, notes: Notes, after: Clock | None
) -> tuple[xr.DataArray, np.ndarray | None]:
    """The series, and which of the table's rows each of its own is, unless they were binned."""
    with opening as table:
        roles = find_roles(table, chosen, notes)
        if long := stacked(table, roles, chosen, notes):
            table, chosen = long, chosen.model_copy(update={"time": None, "by": long.by or chosen.by})
            roles = find_roles(table, chosen, notes)
        width = chosen.bin or (bins.TRIP_BIN if roles.are_trips else None)
        counts_unasked = width and not (chosen.combine or roles.are_trips)
        chosen = chosen.model_copy(update={"bin": width, "combine": chosen.combine or (width and "count")})
        _check_request(table.names, roles, chosen, notes)
        records = read_records(table, roles, chosen, notes)
    pa.default_memory_pool().release_unused()  # the cells are done with, but Arrow would keep their room
    signals = _signal_names(records.label_names, records.columns or ["trips" if roles.are_trips else "count"])
    picked = _pick(signals, records, table.names, chosen, notes)
    if counts_unasked:
        _check_are_events(records, roles, notes)
    axis, values, rows = _lay_out(records, roles, chosen, notes, after)
    signals, values = [signals[k] for k in picked], np.ascontiguousarray(values[:, picked])
    _note_values(signals, values, bool(roles.time), notes)
    if not (width or notes.in_memory):
        _note_time([table.names[at] for at in roles.time.values()], axis, records, notes)
    is_timed = roles.time or (table.clock and not chosen.time)
    time = ("time", axis if records.scale else records.dates(axis), {} if is_timed else UNTIMED)
    series = xr.DataArray(values, {"time": time, "signal": np.array(signals, object)}, ("time", "signal"))
    attrs = {
        "notes": str(notes),
        "timezone": records.zone,
        "calendar": None if records.leap_days else "noleap",
    }
    series.attrs = {key: value for key, value in attrs.items() if value is not None}
    return series, rows


def _check_request(header: list[str], roles: Roles, options: ReadOptions, notes: Notes) -> None:
    if options.combine == "count" and not roles.time:
        raise notes.error(f"rows cannot be counted with no time column. Name one with {option('time')}.")
    if options.combine == "count" and options.columns and options.by is None:
        raise notes.error(
            f"rows are being counted, so {option('columns')} has nothing to choose from. "
            f"Split the counts with {option('by')}, or gather values with {option('combine', 'sum')} or mean."
        )
    for given_by, chosen in (("columns", options.columns or []), ("by", [options.by] if options.by else [])):
        if times := [name for name in chosen if names.find(name, header) in roles.time.values()]:
            raise notes.error(f"{listed(times)} tells the time. Take it out of {option(given_by)}.")


def _check_are_events(records: Records, roles: Roles, notes: Notes) -> None:
    others = [kind for at, kind in enumerate(roles.kinds) if at not in roles.time.values()]
    if Kind.NUMBER in others and len(records.ticks) > 4 and bins.are_samples(records):
        raise notes.error(
            "the rows are evenly spaced, so counting them in bins would say nothing. "
            f"Say what a bin should hold with {option('combine', 'sum')}, mean or count."
        )


def _signal_names(labels: Sequence[str], columns: Sequence[str]) -> Sequence[str]:
    if labels and len(columns) > 1:
        return [f"{label} {column}" for label in labels for column in columns]
    return labels or columns


def _pick(
    signals: Sequence[str], records: Records, header: list[str], options: ReadOptions, notes: Notes
) -> list[int]:
    """The signals that are asked for by a label, where the option columns names more than columns."""
    picked: list[int] = []
    labels, each = records.label_names, max(len(records.columns), 1)
    for name in options.columns or ():
        if names.find(name, records.columns) is not None:
            continue
        if (label := names.find(name, labels)) is not None:
            picked += range(label * each, (label + 1) * each)
        elif (signal := names.find(name, signals)) is not None:
            picked.append(signal)
        else:
            raise names.unknown(name, [*header, *labels], "columns", notes)
    return list(dict.fromkeys(picked or range(len(signals))))


def _lay_out(
    records: Records, roles: Roles, options: ReadOptions, notes: Notes, after: Clock | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The time axis, the values on it, and the rows that they came from."""
    width, how = options.bin, options.combine
    start, end = window(records, options, notes)
    records = crop(records, start, end, notes)
    if roles.are_trips and start is None and end is None and (month := bins.month_of_trips(records)):
        start, end = month
        records = bins.crop_to_month(records, start, end, notes)
    elif after is None or width or len(records.ticks) > 100:  # a few rows are the clock's to judge
        records = drop_strays(records, start, end, width is not None, notes)
    if width is None or how is None:
        return onto_grid(records, how, notes, after)
    axis, values = bins.into_bins(records, bins.bin_width(width, records, notes), how, start, end, notes)
    if roles.are_trips and not (records.zone or records.scale):
        bins.note_clock_changes(axis, notes)
    return axis / records.scale if records.scale not in (None, 1) else axis, values, None


def _note_time(columns: list[str], axis: np.ndarray, records: Records, notes: Notes) -> None:
    steps = np.diff(axis) * (records.scale or 1)
    about = "about " if len(steps) and np.ptp(steps) > 1e-4 * np.median(steps) else ""
    step = f", in steps of {about}{records.usual_span(steps)}" if len(steps) else ""
    if columns:
        undo = f"; {option('time', 'none')} makes it a signal" if records.scale else ""
        notes.inform(f"took {listed(columns, 6)} as the time{step}{undo}")
    else:
        notes.inform(f"no column is the time, so it runs from {axis[0]:g}{step}; {option('time')} names one")


def _note_values(signals: list[str], values: np.ndarray, timed: bool, notes: Notes) -> None:
    missing = np.isnan(values).sum(axis=0)
    if missing.sum() == values.size and not notes.in_memory:
        raise notes.error(f"every value is missing. Check {option('columns')} and {option('missing')}.")
    if missing.any():
        worst = listed([signals[missing.argmax()]])
        notes.inform(f"values missing: {missing.sum():,} of {values.size:,}, most of all in {worst}")
    if not timed and not notes.in_memory and np.isnan(values[0]).all():
        notes.warn(f"the first row has no values. If it holds units, leave it out with {option('start', 1)}")
    if not timed and len(values) > 5 and not np.isnan(values[:-1]).all():
        sums, last = np.nansum(values[:-1], axis=0), values[-1]
        largest = np.fmax.reduce(np.abs(values[:-1]))  # each column is held to its own size
        is_sum = np.all(np.abs(sums - last) <= 1e-4 * (np.abs(last) + largest))
        if is_sum and np.any(np.abs(last) > 3 * largest):
            notes.warn(
                f"the last row is the sum of the others. If it is a total, leave it out with {option('end')}"
            )
