"""The one way from a user's samples to an array of floats with one sample a row."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tvsim.errors import InputError
from tvsim.errors.loaded import is_a


def as_numbers(values: Any, name: str) -> np.ndarray:
    """Floats of any shape, with NaN for what is masked or missing. A DataArray's runs and times come first."""
    if type(values) is not np.ndarray:
        values = _unlabelled(values, name)
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        cause = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise InputError(f"{name} must hold numbers only, one sample a row: {cause}.") from None


def as_table(values: Any, name: str, size: int | None = None, length: int | None = None) -> np.ndarray:
    """At least one sample, each a row, with NaN let through. A vector is one signal, and a square matrix one row."""
    table = as_numbers(values, name)
    is_signal = table.ndim == 1 and size in (None, 1)
    if table.size and (is_signal or (table.ndim == 3 and table.shape[1] ** 2 == size == table[0].size)):
        table = table.reshape(len(table), -1)
    is_table = table.ndim == 2 and table.size
    if not is_table or size not in (None, table.shape[1]) or length not in (None, len(table)):
        entries = "" if size is None else f", with {size} entries"
        rows = "at least one row" if length is None else f"{length:,} rows"
        hint = " Transpose it." if table.ndim == 2 and len(table) == size != table.shape[1] else ""
        raise InputError(f"{name} has shape {table.shape}. Give one sample a row{entries}, and {rows}.{hint}")
    return table


def is_labelled(values: Any) -> bool:
    """Whether samples come with names or times."""
    is_table = is_a(values, "pandas", "DataFrame", "Series") or is_a(values, "xarray", "DataArray")
    return is_table or isinstance(values, Mapping)


def _unlabelled(values: Any, name: str) -> Any:
    if is_a(values, "xarray", "DataArray"):
        values = values.transpose("seed", "time", ..., missing_dims="ignore")
        return values.values[..., None] if values.dims == ("seed", "time") else values.values
    if is_a(values, "pandas", "DataFrame", "Series"):
        numbers = (values.to_frame() if values.ndim == 1 else values).infer_objects()
        if len(others := numbers.select_dtypes(exclude=["number", "bool"]).columns):
            raise InputError(
                f"{name}: the column '{others[0]}' is not numeric. Drop it, or make it the index."
            )
        return numbers.to_numpy(float, na_value=np.nan).reshape(values.shape)
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values
