"""A diagram's inputs where they come with times and names. Plain arrays never load the reader."""

import logging
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.blocks.block import Signals
from tvsim.errors import InputError
from tvsim.errors.tables import as_numbers, as_table, is_labelled

if TYPE_CHECKING:
    from tvsim.engine.stepper import Stepper

_SPANS_TO_JUDGE = 8  # fewer may be those of a burst


def read_inputs(
    y: Any, inputs: dict[str, Any], size: int = 0, dt: Any = None
) -> tuple[Any, dict[str, np.ndarray]]:
    """The data, sorted and filled as a file would be, and the other inputs as arrays on the same rows.

    A table of `size` numeric columns holds only signals, whatever their names suggest. A step that is not
    the period `dt` gets a warning.
    """
    y, inputs, timed = _laid_out(y, inputs, size)
    if timed is not None and dt not in (None, 1):
        from tvsim.data.clock import Clock

        Clock.of(timed).check_period(dt)
    return y, inputs


def _laid_out(
    y: Any, inputs: dict[str, Any], size: int, after: Any = None
) -> tuple[Any, dict[str, np.ndarray], Any]:
    """Also one run as the reader gives it, if there is one. `after` is the clock of any rows before these."""
    try:
        series, timed = _read(y, size, after)
    except InputError as reason:
        as_numbers(y, "y")
        logging.getLogger("tvsim").warning(
            "The rows of y are taken in their order, one period apart: %s", reason
        )
        series = timed = None
    if series is None:
        return y, {name: _aligned(values, name, y) for name, values in inputs.items()}, timed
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
    return series, others, timed


def on_rows_of(y: Any, **others: Any) -> tuple[Any, ...]:
    """The data and whatever else has a row for each sample, as `simulate` lays them out. The rest stay."""
    tables = {name: values for name, values in others.items() if is_labelled(y) and np.ndim(values)}
    y, laid = read_inputs(y, tables)
    return y, *(others | laid).values()


def _read(y: Any, size: int, after: Any) -> tuple[xr.DataArray | None, xr.DataArray | None]:
    """A table as the reader lays it out, unless that would change nothing; and one of its runs in any case."""
    if isinstance(y, pd.DataFrame | pd.Series):
        if pd.DataFrame(y).select_dtypes(["number", "bool"]).empty:
            return None, None
    elif not (isinstance(y, xr.DataArray) and y.size and (y.ndim < 3 or "time" in y.dims) and y.indexes):
        return None, None
    from tvsim.data.labelled import read_labelled

    if isinstance(y, xr.DataArray) and (
        "seed" in y.dims or y.ndim > 2
    ):  # a batch, whose runs share their times
        one = read_labelled(y.isel({dim: 0 for dim in y.dims if dim != "time"}, drop=True))
        if "row" not in one.coords:
            return None, one
        laid = y.isel(time=one["row"].values).assign_coords(time=one["time"].values, row=one["row"].variable)
        return laid.where(laid["row"] >= 0), one
    series = read_labelled(y, after)
    if isinstance(y, pd.DataFrame) and series.shape[1] < size == y.select_dtypes(["number", "bool"]).shape[1]:
        signals = y.select_dtypes(["number", "bool"])
        series = read_labelled(signals.set_axis(range(size), axis=1), after).assign_coords(
            signal=signals.columns
        )
    is_same = "row" not in series.coords and series.size == y.size and series["time"].dtype.kind != "M"
    return None if is_same else series, series


def _aligned(values: Any, name: str, y: Any) -> np.ndarray:
    """Another input as an array, after comparing its labels with the data's."""
    array, (times, columns), (y_times, y_columns) = as_numbers(values, name), _labels(values), _labels(y)
    if times is not None and y_times is not None and len(times) == len(y_times) and (times != y_times).any():
        row = (times != y_times).argmax()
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
        index = table.index
        index = index.tz_convert(None) if isinstance(index.dtype, pd.DatetimeTZDtype) else index
        times, columns = index.to_numpy(), table.columns if isinstance(table, pd.DataFrame) else []
    elif isinstance(table, xr.DataArray):
        times = table["time"].values if "time" in table.indexes else times
        columns = next((table.indexes[dim] for dim in table.indexes if dim not in ("seed", "time")), [])
    return times if times.dtype.kind == "M" else None, list(map(str, columns))


class Feed(NamedTuple):
    """What a stepper's labelled rows have shown: the order of their names, and where they fall in time.

    `held` are the other inputs of the latest row, and `samples` the stepper's count after it.
    """

    names: list[str] | None = None
    clock: Any = None
    held: dict[str, Any] | None = None
    samples: int = 0
    period_is_checked: bool = False

    def into(
        self, stepper: "Stepper", y: Any, inputs: dict[str, Any], size: int, is_row: bool
    ) -> tuple[Self, Any]:
        """Step on a row or run a table, with any absent samples. Returns the feed after it, and the result."""
        from tvsim.data.clock import Clock, Stretch
        from tvsim.data.memory import read_row
        from tvsim.data.notes import Notes

        notes, clock = Notes("Stepper"), (self.clock or Clock()).skipped(stepper.samples - self.samples)
        if is_row:
            y, names, time = read_row(y)
            rows = {name: read_row(value) for name, value in inputs.items()}
            inputs = {name: _in_order(row.values, row.names, names) for name, row in rows.items()}
        else:
            y, inputs, series = _laid_out(y, inputs, size, clock)
            names, y = _labels(y)[1], as_table(y, "y", size)
            if name := next((name for name, table in inputs.items() if table.shape[:1] != y.shape[:1]), None):
                raise InputError(f"{name} has shape {inputs[name].shape}, but y has {len(y)} rows.")
        known, held = self.names or names, self.held or {}
        y = _in_order(y, names, known)
        inputs = {k: _in_order(v, names, known) if v.shape == y.shape else v for k, v in inputs.items()}
        if is_row:
            after, absent = clock.after(time, as_numbers(y, "y"), "the row", notes)
            stretches = [] if absent is None else [Stretch(absent, slice(0, 1), after)]
        else:
            stretches = clock.along(series, y, notes)
        standing, results = stepper.signals, []
        for absent, part, clock in stretches:  # noqa: B007
            for _ in range(absent):
                stepper.step(np.full(size, np.nan), **held)
            if is_row:
                stepper.step(y, **(held := inputs))
            else:
                results.append(stepper.run(y[part], **{name: table[part] for name, table in inputs.items()}))
                held = {name: table[part][-1] for name, table in inputs.items()}
                stepper.signals = {name: values[-1] for name, values in results[-1].items()}
        is_due = not self.period_is_checked and clock.step is not None and clock.samples >= _SPANS_TO_JUDGE
        if is_due:
            clock.check_period(stepper.system.dt)
        feed = type(self)(known, clock, held, stepper.samples, self.period_is_checked or is_due)
        return feed, None if is_row else by_row(stretches, results, standing, len(y))


def by_row(stretches: list[Any], results: list[Signals], standing: Signals, rows: int) -> Signals:
    """The signals of a table's stretches on the table's own rows. Where a row was left out, the latest stand."""
    is_taken = np.zeros(rows, bool)
    for stretch in stretches:
        is_taken[stretch.rows] = True
    if len(results) == 1 and is_taken.all():
        return results[0]
    first = {
        name: np.full_like(values[0], np.nan if values.dtype.kind == "f" else 0)
        for each in results[:1]
        for name, values in each.items()
    } | standing
    return {
        name: np.concatenate([[value], *(each[name] for each in results)])[is_taken.cumsum()]
        for name, value in first.items()
    }
