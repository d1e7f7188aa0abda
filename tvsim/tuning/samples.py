"""A user's data as one labelled table, and the problem that fits it."""

import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data.clock import UNTIMED, Clock
from tvsim.engine.named import in_order
from tvsim.engine.results import provenance
from tvsim.errors import InputError
from tvsim.errors.tables import as_table
from tvsim.problems import Problem
from tvsim.problems.model_file import Model
from tvsim.problems.parts import Parts

# Squares of larger values, summed over a long series, would overflow.
LARGEST = 1e100
Labelled = str | os.PathLike | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset


def as_series(data: Any, after: Clock | None = None) -> xr.DataArray:
    """An array, table or file as floats with the dimensions (time, signal). NaN marks a missing entry.

    A plain array is taken as it is. Anything with labels goes through the rules of `read_series`.
    `after` is the clock of the rows before these, if they go on from others.
    """
    coords, attrs = {}, {"notes": ""}
    if isinstance(data, Labelled):
        from tvsim.data.labelled import read_labelled
        from tvsim.data.options import ReadOptions
        from tvsim.data.reader import read_file

        is_file = isinstance(data, str | os.PathLike)
        series = read_file(data, ReadOptions(), after) if is_file else read_labelled(data, after)
        coords = {name: series[name].variable for name in ("time", "signal", "row") if name in series.coords}
        attrs = {key: series.attrs[key] for key in ("notes", "calendar") if key in series.attrs}
        data, attrs = series.values, provenance(series) | attrs
    values = _as_table(data)
    row_numbers = xr.Variable("time", np.arange(len(values)), UNTIMED)
    return xr.DataArray(values, {"time": row_numbers} | coords, ("time", "signal"), attrs=attrs)


def _as_table(data: Any) -> np.ndarray:
    values = np.array(as_table(data, "the data"))
    if (is_huge := np.abs(values) > LARGEST).any():
        row, column = np.argwhere(is_huge)[0]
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


def as_sample(
    sample: Any, time: Any, names: list[str] | None, parts: Parts | None = None
) -> tuple[Any, list[str] | None, Any]:
    """A row's entries in the order of `names` or of the model's `parts`, their names if it has any, and its time."""
    if time is None and isinstance(sample, np.ndarray):
        return sample, None, None
    from tvsim.data.memory import read_row

    if parts:
        return read_row(in_order(parts, sample, "the sample", is_row=True), None, time)._replace(names=names)
    return read_row(sample, names, time)


def signal_names(series: xr.DataArray) -> list[str] | None:
    return list(series["signal"].values) if "signal" in series.coords else None


def matched(known: list[str] | None, given: list[str] | None, columns: int) -> list[int]:
    """Where each known name is among those given. Without names, the order is kept."""
    if not (known and given):
        return list(range(columns))
    from tvsim.data.memory import column_order

    return column_order(known, given)


def samples_in_day(clock: Clock) -> float | None:
    """The rows in 24 hours, if the rows are dated."""
    return 86_400 / clock.step if clock.dated and clock.step else None


def named_data(model: Any) -> Parts | None:
    """The parts of a sample, if the problem or model names them."""
    if isinstance(model, Problem):
        return model.data if model.data.is_named else None
    return model.named_data if isinstance(model, Model) else None


def as_model(model: Any) -> Any:
    return Model.read(model) if isinstance(model, str | os.PathLike) else model


def as_problem(model: Any, columns: int) -> Problem:
    """The problem, or the model of that name or file, for data with so many columns."""
    model = as_model(model)
    problem = model.problem(columns) if isinstance(model, Model) else model
    if not isinstance(problem, Problem):
        raise InputError(f"{model!r:.40} is neither a Problem nor the name or path of a model.")
    if problem.d != columns:
        n = columns - (problem.d - problem.n)
        fixed = problem.data.is_named or (isinstance(model, Model) and isinstance(model.table.d, int))
        resize = f", or resize the model with n={n} (--set n={n})" if n > 0 and not fixed else ""
        raise InputError(
            f"the model '{problem.name}' takes samples of {problem.d} entries, but the data have {columns}. "
            f"Choose {problem.d} columns (--columns){resize}."
        )
    return problem
