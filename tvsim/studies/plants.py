"""A scenario's plant, and the data and reference path that it gives."""

import logging
from pathlib import Path
from typing import Any, Self

import control
import numpy as np
import pandas as pd
import xarray as xr

from tvsim.blocks.sampling import sampled
from tvsim.data.clock import Clock
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats
from tvsim.feedback.feeder import RadialFeeder
from tvsim.feedback.lines import COLUMNS, read_lines
from tvsim.feedback.plants import Plant, as_system, steady_gain
from tvsim.problems import Problem
from tvsim.problems.model_file import Model
from tvsim.storage.documents import blame
from tvsim.storage.files import user_path
from tvsim.studies import synthetic
from tvsim.studies.plant_schema import PlantTable
from tvsim.studies.schema import Regime, ScenarioTable
from tvsim.studies.truth import Truth, generator

_AT_REST, _MOST_ROUNDS, _ROWS_AT_ONCE = 1e-7, 40, 1024


class StudyPlant:
    """The plant of a table, with its gain at rest."""

    def __init__(self, table: PlantTable, dt: float) -> None:
        self.table = table
        system = _feeder(table, dt) if table.is_feeder else as_system(linear_system(table, dt), "plant")
        self.sensitivity = system.sensitivity if table.is_feeder else steady_gain(system, "plant")
        if system.dt == 0:
            system = sampled(system, dt)  # the table asked for it, so it needs no note
        d, n = self.sensitivity.shape
        self.plant = Plant.of(system, n, d, dt, table.delay)

    def problem(self, model: Model, table: ScenarioTable) -> Problem:
        """The model, with this plant's sensitivity unless the scenario gives one."""
        (d, n), own = self.sensitivity.shape, model.table.sensitivity
        sizes = ({} if model.table.variables else {"n": n}) | ({} if model.table.data else {"d": d})
        has_other_d = "d" in sizes and isinstance(model.table.d, int) and model.table.d != d
        if (model.table.n or n) != n or has_other_d:
            raise InputError(
                f"the plant has {n} inputs and {d} outputs, so the model needs n = {n} and d = {d}."
            )
        if "sensitivity" in (table.model or ()):
            return model.overridden(sizes).problem()
        if np.shape(own) == (d, n) and not np.allclose(own, self.sensitivity, rtol=1e-5, atol=0):
            logging.getLogger("tvsim").warning(
                "The plant's steady gain replaces the model's sensitivity. For another, set model.sensitivity."
            )
        return model.overridden(sizes | {"sensitivity": self.sensitivity}).problem()

    def in_regime(self, regime: Regime) -> Self:
        changes = (regime.plant or {}) | ({} if regime.delay is None else {"delay": regime.delay})
        if not changes:
            return self
        with blame("plant"):
            other = type(self)(self.table.changed(changes), self.plant.dt)
            is_same_kind = other.table.is_feeder == self.table.is_feeder
            if not is_same_kind or other.sensitivity.shape != self.sensitivity.shape:
                raise InputError("it must take the same inputs and give the same outputs as [plant].")
        return other

    def check(self, table: ScenarioTable, series: xr.DataArray | None, d: int) -> None:
        """Refuse wrong regimes and data before any work is done."""
        for name, regime in table.regimes.items():
            with blame(f"regimes.{name}"):
                self.in_regime(regime)
        is_feeder = self.table.is_feeder
        if series is None and (table.data.source == "load_and_sun") != is_feeder:
            raise InputError(
                'a feeder, and only a feeder, takes data.source = "load_and_sun", or else a data file.'
            )
        if is_feeder and d > len(self.sensitivity):
            raise InputError(
                "a feeder's data are its load and sun, so its model can have no named data but y."
            )
        if series is None:
            return
        remedy = "Set dt to their step, or data.interpolate to the period."
        Clock.of(series).check_period(table.dt, "the plant", remedy)
        origin, names = series.attrs["origin"], [str(name) for name in series["signal"].values]
        wanted, meaning = d, "its disturbance and any other data"
        if is_feeder:
            wanted, meaning = 2, "the factors on the loads and on solar power"
        if len(names) != wanted:
            raise InputError(
                f"{origin} has {len(names)} columns, but the plant takes {wanted}: {meaning}. "
                "Choose them with --columns."
            )
        if is_feeder and [name.lower() for name in names] == ["solar", "load"]:
            raise InputError(f"{origin}: the load must come first. Give --columns {','.join(names[::-1])}.")
        if is_feeder and series.isnull().any():
            raise InputError(
                f"{origin} has gaps, but a power flow needs every load. Set data.interpolate to fill them."
            )


class LoopTruth(Truth):
    """With a plant, the samples y are the part of its output that the decision does not explain."""

    def __init__(
        self, problem: Problem, plant: StudyPlant, table: ScenarioTable, values: Any, length: int, seed: int
    ) -> None:
        if not np.array_equal(problem.sensitivity, plant.sensitivity):  # type: ignore[arg-type]
            problem = problem.with_sensitivity(plant.sensitivity)
        if plant.table.is_feeder:
            if values is None:
                rng = generator(seed, "data", slice(0, length))
                values = synthetic.load_and_sun(table.dt * np.arange(length), rng)
            self.profiles, (values, self.reference) = values, _at_rest(plant.plant.system, problem, values)
        super().__init__(problem, table, values, length, seed)
        self.problem = problem.estimate_curvature(self.y)

    def _expected(self, rows: slice) -> tuple[np.ndarray, np.ndarray | None]:
        return super()._expected(rows) if self.profiles is None else (self.y[rows], None)


def with_lines_read(content: dict[str, Any], folder: Path) -> list[Path]:
    """Put the rows of each file of lines in its place, so that a stored study stays whole. Return the files."""
    regimes = content["regimes"].values() if isinstance(content.get("regimes"), dict) else ()
    files = []
    for plant in (holder.get("plant") for holder in (content, *regimes) if isinstance(holder, dict)):
        if isinstance(plant, dict) and isinstance(plant.get("lines"), str):
            files.append(folder / user_path(plant["lines"]))
            with blame("plant.lines"):
                plant["lines"] = [list(row) for row in zip(*read_lines(files[-1]).values(), strict=True)]
    return files


def linear_system(table: PlantTable, dt: float) -> control.LTI:
    period = 0 if table.continuous else dt
    given = table.model_dump(include={*"ABCD"}, exclude_none=True)
    A, B, C = (as_floats(given.get(key, []), key) for key in "ABC")
    D = as_floats(given["D"], "D") if "D" in given else 0
    try:
        if not given:
            return control.tf(table.numerator, table.denominator, period, name="plant")
        return control.ss(A, B, C, D, period, name="plant")
    except (ValueError, TypeError) as error:
        raise InputError(f"this is no linear system: {error}") from None


def _feeder(table: PlantTable, dt: float) -> RadialFeeder:
    rows: Any = table.lines
    if wrong := [index for index, row in enumerate(rows) if len(row) != len(COLUMNS)]:
        raise InputError(f"lines[{wrong[0]}] must hold {', '.join(COLUMNS)}.")
    # Impedances count only as a share of kv².
    kv = (table.kv or 1) / np.sqrt(table.impedance or 1)
    settings: Any = table.model_dump(include={"control", "solar", "source_voltage"}, exclude_none=True)
    return RadialFeeder(pd.DataFrame(rows, columns=COLUMNS), kv=kv, dt=dt, **settings)


def _at_rest(feeder: RadialFeeder, problem: Problem, profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the data and the decision at which exact steps on the AC power flow would come to rest."""
    x, data = np.zeros((len(profiles), problem.n)), np.empty((len(profiles), problem.d))
    rows = np.arange(len(x))
    for _ in range(_MOST_ROUNDS):
        for some in np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE):
            data[some] = feeder.voltages(x[some], profiles[some]) - x[some] @ feeder.sensitivity.T
        if (collapsed := np.isnan(data).any(axis=1)).any():
            row = collapsed.argmax()
            raise InputError(
                f"the feeder cannot carry sample {row}, with the loads at {profiles[row, 0]:g} times those of its "
                f"lines and solar power at {profiles[row, 1]:g} times its peak. The data must be such factors."
            )
        before = x.copy()
        rows = np.arange(len(x)) if problem.depends_on_last else rows
        x[rows] = problem.solve(data[rows])
        if not len(rows := np.flatnonzero(abs(x - before).max(axis=1) > _AT_REST * abs(x).max())):
            return data, x
    raise InputError("the feeder is too far from its sensitivity for exact steps to settle. Lower the loads.")
