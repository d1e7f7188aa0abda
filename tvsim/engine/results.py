"""A run's signals as a dataset, with their dimensions, their times and what is known about the run."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.blocks.block import Signals
from tvsim.blocks.diagram import Diagram
from tvsim.engine import shortfall, tally
from tvsim.engine.loop import Loop
from tvsim.engine.named import with_variables
from tvsim.engine.stepper import Stepper

# The built-in blocks' signals that have an entry for each entry of the decision.
IN_UNITS_OF_X = {"x", "w", "u", "K", "S", "F", "H"}
BY_CONSTRAINT = {"multiplier", "gave_way"}


def as_dataset(
    system: Any, loop: Loop, steppers: list[Stepper], y: Any, fed: Signals, results: Signals
) -> xr.Dataset:
    """What the steppers made of the inputs `fed`, one stepper a seed. `y` is the data as they were labelled."""
    leading = ("seed", "time") if fed[loop.data].ndim == 3 else ("time",)
    attrs = _attributes(loop, steppers) | provenance(y)
    if shortfall.signals(loop):
        outcomes = results.pop(shortfall.SIGNAL)
        attrs |= shortfall.attributes(loop, outcomes[0] if "seed" in leading else outcomes)
    n = _decision_size(loop, {name: values.shape[len(leading) :] for name, values in results.items()})
    variables = {name: _labelled(name, values, leading, n) for name, values in results.items()}
    coords = _coordinates(y, fed[loop.data].shape[len(leading) - 1], system.dt, attrs)
    rows = next(iter(steppers[0].tally.wires.values()), [])
    for name in BY_CONSTRAINT.intersection(results):
        if results[name].shape[len(leading) :] == (len(rows),):
            variables[name], coords["constraint"] = ((*leading, "constraint"), results[name]), rows
    if isinstance(system, Diagram) and system.review and results.keys() >= {"x", "y"}:
        tables = {name: values[:, None] if values.ndim == 1 else values for name, values in fed.items()}
        further, remarks = system.review(tables, results)
        for name, (like, values) in further.items():
            dims, shape = variables[like][0], variables[like][1].shape
            variables[name] = dims, np.broadcast_to(values, results[like].shape).reshape(shape)
        attrs |= remarks
    # Given bare arrays, xarray would load Dask to see whether they are its own.
    wrapped = {name: xr.Variable(*pair, fastpath=True) for name, pair in variables.items()}
    indexes = {name: pd.Index(values, name=name, copy=False) for name, values in coords.items()}
    result, named = xr.Dataset(wrapped, indexes, attrs), loop.named_variables
    return with_variables(result, named) if named and "x" in result and named.size == n else result


def _attributes(loop: Loop, steppers: list[Stepper]) -> dict[str, Any]:
    attrs = {"engine": steppers[0].engine, "missing": sum(each.missing for each in steppers)}
    if steppers[0].note:
        attrs["note"] = steppers[0].note
    for problem in loop.problems:
        if problem.curvature.estimated:
            attrs["curvature"] = str(problem.curvature)
    return attrs | tally.attributes([each.tally for each in steppers])


def provenance(source: Any) -> dict[str, Any]:
    """The attributes that say where data came from, which every result made from them keeps."""
    attrs = source.attrs if isinstance(source, xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series) else {}
    return {key: attrs[key] for key in ("origin", "sha256", "timezone", "synthetic") if key in attrs}


def _decision_size(loop: Loop, shapes: dict[str, tuple[int, ...]]) -> int | None:
    sizes = [*shapes.get("x", ())]
    if not sizes:
        sizes += [problem.n for problem in loop.problems]
        sizes += [size for name, shape in shapes.items() if name in IN_UNITS_OF_X for size in shape]
    return sizes[0] if sizes else None


def _labelled(
    name: str, values: np.ndarray, leading: tuple[str, ...], n: int | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """A signal with its dimensions. A user's block may reuse a built-in name for a signal of another size."""
    shape = values.shape[len(leading) :]
    like_x = name in IN_UNITS_OF_X and all(size == n for size in shape)
    if shape in ((1,), (1, 1)) and (name == "K" or not like_x):
        return leading, values.reshape(values.shape[: len(leading)])
    base = "state" if like_x else f"{name}_entry"
    inner = (base if axis == 0 else f"{base}_{axis + 1}" for axis in range(len(shape)))
    return (*leading, *inner), values


def _coordinates(y: Any, length: int, dt: Any, attrs: dict[str, Any]) -> dict[str, Any]:
    if isinstance(y, pd.DataFrame | pd.Series) and not isinstance(y.index, pd.MultiIndex):
        if not isinstance(y.index, pd.DatetimeIndex) or y.index.tz is None:
            return {"time": y.index.to_numpy()}
        attrs["timezone"] = str(y.index.tz)  # netCDF cannot store a zone, so times are kept in UTC
        return {"time": y.index.tz_convert(None).to_numpy()}
    given = {
        dim: y[dim].values for dim in ("seed", "time") if isinstance(y, xr.DataArray) and dim in y.indexes
    }
    return {"time": np.arange(length) * (dt or 1)} | given
