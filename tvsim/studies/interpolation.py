"""A data file at a finer step than its own."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.errors import InputError
from tvsim.errors.memory import require_memory


def interpolated(series: xr.DataArray, step: str | float, most: int | None) -> xr.DataArray:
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
    logging.getLogger("tvsim").warning(f"{series.attrs['origin']}: {note}")
    attrs = series.attrs | {"notes": "\n".join(filter(None, [series.attrs["notes"], note]))}
    coords = {"time": times[0] + new * width, "signal": series["signal"].values}
    return xr.DataArray(np.column_stack(columns), coords, series.dims, attrs=attrs)


def _duration(step: str | float) -> np.timedelta64:
    """A bare number counts in seconds."""
    try:
        return pd.Timedelta(seconds=float(step)).to_numpy()
    except ValueError:
        return pd.Timedelta(step).to_numpy()
