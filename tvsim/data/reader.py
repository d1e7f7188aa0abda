"""Read a data file into an array of samples."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.data.options import parse_options
from tvsim.files import PathLike


def read_series(path: PathLike, **options: Any) -> xr.DataArray:
    """Read a clean CSV file as an array with dimensions (time, signal)."""
    chosen = parse_options(options)
    table = pd.read_csv(path)
    time = np.arange(len(table))
    if not pd.api.types.is_numeric_dtype(table.iloc[:, 0]):
        time = pd.to_datetime(table.pop(table.columns[0])).to_numpy()
    table = table[chosen.columns or table.columns]
    digest = hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return xr.DataArray(
        table.to_numpy(float),
        coords={"time": time, "signal": np.array(table.columns, dtype=object)},
        dims=("time", "signal"),
        attrs={"origin": Path(path).name, "sha256": digest, "notes": ""},
    )
