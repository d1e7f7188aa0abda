"""A study's dataset: its variables, and filling them in from pieces."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tvsim.storage.files import PathLike, atomic_path
from tvsim.storage.formats import STUDY
from tvsim.studies.cell import LARGEST_CERTIFIED, LARGEST_STORED_GAIN
from tvsim.studies.study import Piece, Study, Unit

CELL = ("regime", "method", "seed")
RMS_CERTIFICATE_BYTES = 100_000  # about that of a matrix gain at n = 5


class Variable(NamedTuple):
    dims: tuple[str, ...]
    long_name: str
    text: bool = False


VARIABLES = {
    "mean_error": Variable(CELL, "mean distance to the reference after the burn-in"),
    "error_q25": Variable(CELL, "25th percentile of that distance"),
    "error_q75": Variable(CELL, "75th percentile of that distance"),
    "violation": Variable(CELL, "largest violation of a constraint, at the data that a decision met"),
    "true_violation": Variable(
        CELL, "mean violation of each sample's worst constraint, at the mean of the data"
    ),
    "infeasible": Variable(CELL, "samples at which the constraints could not all be met"),
    "gave_way": Variable(CELL, "the rows that gave way then, each with its count", text=True),
    "unconverged": Variable(CELL, "samples at which the solver stopped short of its tolerance"),
    "mean_violation": Variable(
        CELL, "mean violation of each sample's worst constraint, at the plant's output"
    ),
    "mean_cost": Variable(CELL, "mean cost of the decision and the plant's output"),
    "gain_margin": Variable(CELL, "factor on the plant's gain at which the linearized loop becomes unstable"),
    "phase_margin": Variable(CELL, "phase lag, in degrees, at which the linearized loop becomes unstable"),
    "delay_margin": Variable(CELL, "further delay at which the linearized loop becomes unstable"),
    "sensitivity_peak": Variable(CELL, "peak of the linearized loop's sensitivity"),
    "margins_cover": Variable(CELL, "the cases over which the margins were taken", text=True),
    "steps": Variable(CELL, "how the step sizes and the model were chosen", text=True),
    "mean_gain": Variable(CELL, "mean diagonal of the gain after the burn-in"),
    "K": Variable((*CELL, "state", "state_2"), "the gain, averaged after the burn-in if it varies"),
    "bound": Variable(CELL, "certified bound on the mean error"),
    "rms_error": Variable(CELL, "root-mean-square distance to the reference after the burn-in"),
    "rms_bound": Variable(CELL, "certified bound on the root-mean-square error"),
    "rms_certificate": Variable(
        CELL, "that bound's certificate, as JSON for Certificate.from_dict", text=True
    ),
    "rms_uncertified": Variable(CELL, "why there is no bound on the root-mean-square error", text=True),
    "status": Variable(CELL, "ok, or why the cell has no result", text=True),
    "hindsight": Variable(CELL, "what the method took from the reference path or later data", text=True),
    "design": Variable(CELL, "the design of the gain, as JSON for Design.from_dict", text=True),
    "certified_design": Variable(CELL, "the proof of the bound, as JSON for Design.from_dict", text=True),
    "certificate": Variable(CELL, "the same as certified_design, under its earlier name", text=True),
    "uncertified": Variable(CELL, "why there is no certificate", text=True),
    "x": Variable((*CELL, "time", "state"), "decision"),
    "output": Variable((*CELL, "time", "signal"), "true output of the plant"),
    "error": Variable((*CELL, "time"), "distance to the reference"),
    "envelope": Variable((*CELL, "time"), "certified bound on the distance at each sample"),
    "gain": Variable((*CELL, "time"), "mean diagonal of a gain that varies"),
    "theta": Variable(("regime", "seed", "time"), "rate of change of the data, from 0 to 1"),
    "y": Variable(("regime", "seed", "time", "signal"), "samples that the methods saw"),
    "y_mean": Variable(("seed", "time", "signal"), "mean of the samples; it uses later data"),
    "reference": Variable(("seed", "time", "state"), "optimizer of the expected cost; it uses later data"),
}

MARGINS = {"gain_margin", "phase_margin", "delay_margin", "sensitivity_peak", "margins_cover"}
WITH_A_PLANT = {"mean_violation", "mean_cost", "steps", "output", *MARGINS}
OF_THE_BOUND = {"bound", "certified_design", "certificate", "uncertified", "envelope"}
WITHOUT_A_PLANT = {"mean_gain", "K", "gain", "design", *OF_THE_BOUND}


class _StoreOfFreeText(xr.backends.NetCDF4DataStore):
    """Else xarray reads all text on opening, to give it one width, which then cuts any longer label."""

    __slots__ = ()

    def get_variables(self) -> Any:
        variables = super().get_variables()
        for variable in variables.values():
            if variable.encoding.get("dtype") is str:
                del variable.encoding["dtype"]
        return variables


def open_study(path: PathLike) -> xr.Dataset:
    """Open a stored study without reading it whole. Plain `xarray.open_dataset` works too.

    Parameters
    ----------
    path : str or path
        What `tvsim run --out` or `run_study(out=...)` wrote.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> small = {"data.samples": 100, "methods": [{"algorithm": "online_gradient"}]}
    >>> run_study("tracking", overrides=small, out="small.nc").close()
    >>> with open_study("small.nc") as study:
    ...     print(study.mean_error.dims)
    ('regime', 'method', 'seed')
    """
    STUDY.attributes(file := Path(path))
    dataset = xr.open_dataset(_StoreOfFreeText.open(file.resolve()))
    with STUDY.current(dataset) as dataset:
        if "certificate" in dataset and "certified_design" not in dataset:
            dataset["certified_design"] = dataset["certificate"].variable
        dataset.encoding["source"] = str(file.resolve())
        return dataset


class Contents:
    """The variables that a study keeps, with their coordinates."""

    def __init__(self, study: Study) -> None:
        scenario, problem, table = study.scenario, study.problem, study.table
        self.study = study
        self.sizes = {
            "regime": len(scenario.regimes),
            "method": len(scenario.methods),
            "seed": len(scenario.seeds),
        }
        n = problem.variables.shown.size
        self.sizes |= {"time": study.length, "state": n, "state_2": n, "signal": problem.d}
        left_out = set() if table.certify else {*OF_THE_BOUND}
        left_out |= set() if table.rms_bounds else {"rms_bound", "rms_certificate", "rms_uncertified"}
        left_out |= {"K"} if problem.n > LARGEST_STORED_GAIN else set()
        left_out |= WITH_A_PLANT if table.plant is None else WITHOUT_A_PLANT
        left_out |= set() if problem.constraints else {"infeasible", "gave_way", "unconverged"}
        left_out |= set() if problem.constraints.depends_on_y and not table.plant else {"true_violation"}
        left_out |= set() if study.has_schedule else {"theta"}
        self.variables = {
            name: variable
            for name, variable in VARIABLES.items()
            if name not in left_out and (table.keep == "all" or "time" not in variable.dims)
        }

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in self.variables[name].dims)

    @property
    def bytes(self) -> int:
        n, cells = self.sizes["state"], math.prod(self.shape("status"))
        proof = 2000 + 120 * n**2 if "certificate" in self.variables and n <= LARGEST_CERTIFIED else 0
        proof += RMS_CERTIFICATE_BYTES if "rms_certificate" in self.variables else 0
        return cells * proof + sum(8 * math.prod(self.shape(name)) for name in self.variables)

    def in_memory(self, pieces: Iterable[tuple[Unit, Piece]]) -> xr.Dataset:
        arrays = {name: self._blank(name, self.shape(name)) for name in self.variables}
        self._fill(arrays, pieces)
        variables = {k: (v.dims, arrays[k], {"long_name": v.long_name}) for k, v in self.variables.items()}
        return self._frame().assign(variables)

    def to_file(self, pieces: Iterable[tuple[Unit, Piece]], path: PathLike) -> None:
        """Write one piece at a time, so that the dataset is never in memory whole."""
        import netCDF4

        encoding = {"time": {"_FillValue": None}} if "x" in self.variables else {}
        with atomic_path(path) as scratch:
            self._frame().to_netcdf(scratch, engine="netcdf4", encoding=encoding)
            with netCDF4.Dataset(scratch, "a") as file:
                for name, (dims, long_name, text) in self.variables.items():
                    for dim in (dim for dim in dims if dim not in file.dimensions):
                        file.createDimension(dim, self.sizes[dim])
                    kind, blank = (str, None) if text else ("f8", np.nan)
                    stored = file.createVariable(name, kind, dims, fill_value=blank)
                    stored.long_name = long_name
                    if "method" in dims:
                        stored.coordinates = "C P algorithm variant"
                if "coordinates" in file.ncattrs():
                    file.delncattr("coordinates")
                file.set_auto_maskandscale(False)
                self._fill(file.variables, pieces)

    def _blank(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, "", object) if self.variables[name].text else np.full(shape, np.nan)

    def _fill(self, arrays: Any, pieces: Iterable[tuple[Unit, Piece]]) -> None:
        for unit, piece in pieces:
            place = {"regime": unit.regime, "seed": unit.seed, "method": slice(unit.first, unit.stop)}
            for name, variable in self.variables.items():
                values = piece.get(name)
                if "method" in variable.dims:
                    blank = self._blank(name, self.shape(name)[3:])
                    cells = [piece.get(f"{name}/{index}", blank) for index in range(unit.first, unit.stop)]
                    values = np.array(list(map(str, cells)), object) if variable.text else np.array(cells)
                if values is not None:
                    arrays[name][tuple(place.get(dim, slice(None)) for dim in variable.dims)] = values

    def _frame(self) -> xr.Dataset:
        study, methods, series = self.study, self.study.scenario.methods, self.study.series

        def text(dim: str, values: Iterable[str], long_name: str) -> tuple[Any, ...]:
            return dim, np.array(list(values), object), {"long_name": long_name}

        coords = {
            "regime": text("regime", study.scenario.regimes, "noise regime"),
            "method": text("method", (entry.label for entry in methods), "method with its settings"),
            "algorithm": text("method", (entry.settings.algorithm for entry in methods), "algorithm"),
            "variant": text("method", (entry.variant for entry in methods), "method without P and C"),
            "P": ("method", [entry.steps("P") for entry in methods], {"long_name": "prediction steps, or 0"}),
            "C": ("method", [entry.steps("C") for entry in methods], {"long_name": "correction steps, or 0"}),
            "seed": ("seed", study.scenario.seeds, {"long_name": "seed of the random numbers"}),
        }
        if study.problem.variables.is_named:
            coords["state"] = text("state", study.problem.variables.shown.columns, "entry of the decision")
        if "x" in self.variables:
            times = study.times()
            dated = {"standard_name": "time"} if times.dtype.kind == "M" else {}
            coords["time"] = ("time", times, {"long_name": "time", "axis": "T", **dated})
            if study.plant and study.plant.table.is_feeder:
                coords["signal"] = text("signal", study.plant.plant.system.buses, "bus")
            elif series is not None and series.shape[1] == study.problem.d and "signal" in series.coords:
                coords["signal"] = text("signal", map(str, series["signal"].values), "column of the data")
        attrs = {
            "Conventions": "CF-1.11",
            "title": study.table.description or study.scenario.name,
            "source": "tvsim",
            **STUDY.stamp,
            "samples": study.length,
            "burn_in": study.table.burn_in,
        }
        return xr.Dataset(coords=coords, attrs=attrs | study.attributes)
