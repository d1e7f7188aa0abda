"""What the user knows beside the samples: regressors, and the variance of the noise."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.blocks.forecasters.known_noise import KnownNoise
from tvsim.data.clock import Clock
from tvsim.engine.named import in_order
from tvsim.errors import InputError, suggest
from tvsim.problems.parts import Parts
from tvsim.storage.documents import blame
from tvsim.tuning.samples import Labelled, as_row, as_sample, as_series, matched, signal_names

MOST_REGRESSORS = 32
OPTIONS = {"regressors": "regressors= (--regressors)", "noise": "noise_variance= (--noise-variance)"}


class Rows(NamedTuple):
    """Samples, and the other inputs for the same rows.

    `noise` is None, "poisson", a variance for each signal, or a table of them.
    """

    series: xr.DataArray
    regressors: xr.DataArray | None = None
    noise: Any = None

    @classmethod
    def read(
        cls, data: Any, regressors: Any, noise: Any, parts: Parts | None, after: Clock | None = None
    ) -> Self:
        """`regressors` is a table, or the names of columns of the data, which then leave the samples.

        If the model names the `parts` of a sample, they are found by their names. `after` is as in `as_series`.
        """
        if parts and isinstance(data, Mapping | pd.DataFrame | pd.Series | xr.Dataset):
            if (names := column_names(regressors)) is not None:
                split_columns([*map(str, data.keys())], names)
                regressors = pd.DataFrame({name: np.asarray(data[name]) for name in names})
            data = in_order(parts, data, "the data")
        series = as_series(data, after)
        if (names := column_names(regressors)) is not None:
            known = signal_names(series) or []
            own, outside = split_columns(known, names)
            series, regressors = series[:, own], series[:, outside]
        elif regressors is not None:
            regressors = _on_rows(regressors, series, "regressors")
        if regressors is not None and regressors.shape[1] > MOST_REGRESSORS:
            raise InputError(
                f"there are {regressors.shape[1]} regressors, and the limit is {MOST_REGRESSORS}. Choose fewer."
            )
        if parts:
            series = parts.picked(series, "the data") if signal_names(series) else series
            if series.shape[1] == parts.size:
                series = series.assign_coords(signal=np.array(parts.columns, object))
            noise = parts.pack(noise, "noise_variance") if isinstance(noise, Mapping) else noise
        return cls(series, regressors, _as_noise(noise, series))

    def part(self, rows: slice) -> Self:
        regressors = None if self.regressors is None else self.regressors[rows]
        noise = self.noise[rows] if self.noise_varies else self.noise
        return type(self)(self.series[rows], regressors, noise)

    def with_columns(self, order: list[int]) -> Self:
        if order == sorted(order):
            return self
        noise = self.noise[:, order] if self.noise_varies else self.noise
        return self._replace(series=self.series[:, order], noise=noise)

    @property
    def noise_varies(self) -> bool:
        return np.ndim(self.noise) == 2

    def noise_block(self) -> KnownNoise | None:
        if self.noise is None:
            return None
        return KnownNoise(self.series.shape[1], "input" if self.noise_varies else self.noise)

    def inputs(self) -> dict[str, np.ndarray]:
        """Those that a diagram takes row by row."""
        inputs = {} if self.regressors is None else {"regressors": self.regressors.values}
        return inputs | ({"noise": self.noise} if self.noise_varies else {})


class Columns(NamedTuple):
    """What a filter takes with each row: the number of signals, their names, and the sizes of its other inputs."""

    size: int
    names: list[str] | None
    regressors: list[str] | None
    inputs: dict[str, int]
    parts: Parts | None = None

    def read(self, y: Any, regressors: Any, noise: Any, after: Clock) -> Rows:
        """New data in this order of columns. Regressors that are among them are found by name."""
        y, known = as_series(y, after) if isinstance(y, str | os.PathLike) else y, self.regressors
        if regressors is None and known and {*known} <= {*_columns_of(y)}:
            regressors = known
        rows = Rows.read(y, regressors, noise, self.parts, after)
        if isinstance(rows.noise, str):
            rows = rows._replace(noise=np.fmax(rows.series.values, 0.0))  # Poisson's variance is the mean
        elif rows.noise is not None:
            rows = rows._replace(noise=np.broadcast_to(rows.noise, rows.series.shape))
        self.check(rows.inputs())
        if rows.regressors is not None:
            order = matched(known, signal_names(rows.regressors), rows.regressors.shape[1])
            rows = rows._replace(regressors=rows.regressors[:, order])
        return rows.with_columns(self.order(signal_names(rows.series), rows.series.shape[1]))

    def order(self, names: list[str] | None, columns: int) -> list[int]:
        """Where each of these signals is among the columns of new data."""
        if columns != self.size:
            raise InputError(
                f"the filter was tuned on {self.size} columns, but these data have {columns}. "
                "Choose the same columns (--columns)."
            )
        return matched(self.names, names, columns)

    def check(self, inputs: dict[str, np.ndarray]) -> None:
        for name, option in OPTIONS.items():
            wanted, given = self.inputs.get(name, 0), inputs[name].shape[1] if name in inputs else 0
            if given and not wanted:
                raise InputError(
                    f"this filter takes no {name} with new rows. Leave out {option}, or tune again."
                )
            if given != wanted:
                raise InputError(
                    f"this filter was tuned with {wanted} columns of {name}, but these rows come with {given}. "
                    f"Give {option}.{' NaN marks a gap.' if name == 'regressors' else ''}"
                )

    def row_inputs(self, row: np.ndarray, regressors: Any, noise: Any) -> dict[str, np.ndarray]:
        """The other inputs that come with one sample, each as a table of one row."""
        inputs = {}
        if regressors is not None:
            with blame("regressors"):
                inputs["regressors"] = as_row(as_sample(regressors, None, self.regressors)[0])[None]
        if noise is not None:
            variances = noise if np.isscalar(noise) else as_sample(noise, None, self.names, self.parts)[0]
            if isinstance(variances, str) or np.size(variances) not in (1, len(row)):
                raise InputError(f"the noise of one sample is a variance, or {len(row)} of them.")
            inputs["noise"] = _checked(np.where(np.isnan(row), 0.0, as_row(variances)))[None]
        return inputs


def _columns_of(table: Any) -> list[str]:
    if isinstance(table, xr.DataArray):
        return [str(name) for dim, names in table.indexes.items() if dim != "time" for name in names]
    return [*map(str, table.keys())] if isinstance(table, Mapping | pd.DataFrame | xr.Dataset) else []


def stated_variance(noise_variance: Any, noise: Any) -> Any:
    """The argument under either of its names."""
    if noise is not None and noise_variance is not None:
        raise InputError("noise= is another name for noise_variance=. Give only one.")
    return noise_variance if noise is None else noise


def column_names(regressors: Any) -> list[str] | None:
    """The names, if that is what was given. A text is a name unless a file has it."""
    if isinstance(regressors, str) and not os.path.isfile(regressors):
        return [regressors]
    are_names = isinstance(regressors, list | tuple) and all(isinstance(each, str) for each in regressors)
    return list(regressors) if are_names and regressors else None


def split_columns(columns: list[str], regressors: list[str]) -> tuple[list[int], list[int]]:
    """The positions of the samples' columns, and of the regressors'."""
    for name in regressors:
        if name not in columns:
            raise InputError(
                f"the regressor '{name}' is neither a column of the data nor a file. {suggest(name, columns)}"
            )
    own = [position for position, name in enumerate(columns) if name not in regressors]
    if not own:
        raise InputError("every column is a regressor, which leaves nothing to track. Name fewer.")
    return own, [columns.index(name) for name in dict.fromkeys(regressors)]


def _on_rows(table: Any, series: xr.DataArray, name: str) -> xr.DataArray:
    """A table with dates is matched by them, and any other by position."""
    with blame(name):
        if isinstance(table, Labelled) or "row" in series.coords:
            from tvsim.data.labelled import laid_like

            table = laid_like(as_series(table) if isinstance(table, str | os.PathLike) else table, series)
        laid = as_series(table)
    if len(laid) != len(series):
        raise InputError(
            f"{name} has {len(laid):,} rows, but the data have {len(series):,}. Give one for each."
        )
    if len(laid) > 1 and np.isnan(laid.values).all() and not np.isnan(series.values).all():
        raise InputError(f"{name} has no value at any of the data's times. Check its dates and time zone.")
    return laid


def _as_noise(noise: Any, series: xr.DataArray) -> Any:
    if noise is None or (isinstance(noise, str) and noise.lower() == "poisson"):
        return noise and "poisson"
    d, names = series.shape[1], signal_names(series)
    forms = f"Give a variance, {d} of them, a table shaped like the data, or 'poisson'."
    if isinstance(noise, dict | pd.Series) and names and {*map(str, noise.keys())} == {*names}:
        by_name = {str(name): variance for name, variance in noise.items()}
        noise = [by_name[name] for name in names]
    is_file = isinstance(noise, str | os.PathLike) and os.path.isfile(noise)
    try:
        variances = np.zeros((0, 0)) if is_file else np.array(noise, float)
    except (TypeError, ValueError):
        raise InputError(f"noise_variance = {noise!r:.40} is not understood. {forms}") from None
    if variances.shape in ((), (1,), (d,)):
        variances = variances + np.zeros(d)
    elif variances.ndim == 2 or (variances.ndim == d == 1):
        table = _on_rows(noise, series, "noise_variance")
        if table.shape[1] != d:
            raise InputError(f"noise_variance has {table.shape[1]} columns, but the data have {d}. {forms}")
        if names and {*(signal_names(table) or ())} == {*names}:
            table = table.sel(signal=names)
        variances = np.where(np.isnan(series.values), 0.0, table.values)
    else:
        raise InputError(f"noise_variance has shape {variances.shape}. {forms}")
    return _checked(variances)


def _checked(variances: np.ndarray) -> np.ndarray:
    if not (np.isfinite(variances) & (variances >= 0)).all():
        raise InputError("noise_variance must be finite and not negative wherever there is a sample.")
    return variances
