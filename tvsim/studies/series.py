"""A study's data, from a file or from memory, and at a finer step if the scenario asks for one."""

import hashlib
import logging
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data import read_series
from tvsim.engine.named import in_order
from tvsim.errors import InputError
from tvsim.errors.memory import require_memory
from tvsim.storage.documents import blame
from tvsim.studies.scenario import Scenario

log = logging.getLogger("tvsim")


def load_series(scenario: Scenario, data: Any) -> xr.DataArray | None:
    """The given data, or else the scenario's file; None if the data are to be drawn."""
    table, earlier, file = scenario.table.data, scenario.earlier, scenario.data_file
    if data is None and earlier.get("sha256") and not (file and file.is_file()):
        raise InputError(f"{scenario.origin} was run on {earlier['origin']}. Give that file with --data.")
    data = file if data is None else data
    if table.reader and not isinstance(data, str | os.PathLike):
        raise InputError(
            f"{scenario.origin}: data.{min(table.reader)} is for a file. Give --data or data.file."
        )
    if data is None and table.interpolate is not None:
        raise InputError(f"{scenario.origin}: data.interpolate is for a file. Give --data or data.file.")
    if data is None:
        return None
    parts = None if scenario.table.plant else scenario.model.named_data
    if isinstance(data, str | os.PathLike):
        series = read_series(data, **table.reader)
    else:
        from tvsim.tuning.samples import as_series

        series = as_series(in_order(parts, data, "the data") if parts else data)
        checksum = hashlib.sha256(series.values.tobytes()).hexdigest()
        own = data.attrs if isinstance(data, xr.DataArray | pd.DataFrame | pd.Series) else {}
        series.attrs = {"origin": "an array", "sha256": checksum, "notes": ""} | own | series.attrs
    origin = series.attrs["origin"]
    if parts:
        series = parts.picked(series, origin)
    if len(empty := series["signal"].values[series.isnull().all("time").values]):
        raise InputError(f"{origin}: the column '{empty[0]}' has no values. Leave it out with --columns.")
    if earlier and earlier["sha256"] != series.attrs["sha256"]:
        log.warning(
            f"These data differ from those of {scenario.origin}, which was run on {earlier['origin']}."
        )
    if table.interpolate is not None:
        with blame(scenario.origin):
            return _interpolated(series, table.interpolate, table.samples)
    if table.samples and table.samples < len(series):
        log.warning(f"{origin}: data.samples takes the first {table.samples:,} of its {len(series):,} rows.")
    return series[: table.samples]


def _interpolated(series: xr.DataArray, step: str | float, most: int | None) -> xr.DataArray:
    """Straight lines between the rows, at this step: a duration such as "10s", or a number if the times are."""
    times = series["time"].values
    dated = times.dtype.kind == "M"
    try:
        width: Any = _duration(step) if dated else float(step)
        if not width > 0 * width:
            raise ValueError
        position = (times - times[0]) / width
    except (ValueError, TypeError):
        example = '"10s"' if dated else "0.1"
        raise InputError(
            f"data.interpolate = {step!r} must be a positive step of time, such as {example}."
        ) from None
    length = min(int(position[-1] + 1e-9) + 1, most or np.inf)
    require_memory(24 * length * series.shape[1], "the interpolated data", "Lengthen data.interpolate.")
    new = np.arange(length)
    columns = [np.interp(new, position[~np.isnan(v)], v[~np.isnan(v)]) for v in series.values.T]
    note = f"Interpolated to steps of {step}. Straight lines between the rows flatter extrapolation."
    log.warning(f"{series.attrs['origin']}: {note}")
    attrs = series.attrs | {"notes": "\n".join(filter(None, [series.attrs["notes"], note]))}
    coords = {"time": times[0] + new * width, "signal": series["signal"].values}
    return xr.DataArray(np.column_stack(columns), coords, series.dims, attrs=attrs)


def _duration(step: str | float) -> np.timedelta64:
    """A bare number counts in seconds."""
    try:
        return pd.Timedelta(seconds=float(step)).to_numpy()
    except ValueError:
        return pd.Timedelta(step).to_numpy()
