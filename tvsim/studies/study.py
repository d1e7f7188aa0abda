"""A scenario with its data: all that is needed to compute any cell, in any process."""

import hashlib
import json
import logging
import sys
import threading
import weakref
from collections import defaultdict
from collections.abc import MutableMapping
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from tvsim.engine import Stepper
from tvsim.errors import InputError
from tvsim.errors.memory import require_memory
from tvsim.methods import Method
from tvsim.problems import Problem
from tvsim.storage.documents import blame
from tvsim.studies import synthetic
from tvsim.studies.cell import Cell, FilterCell
from tvsim.studies.loop_cell import LoopCell, LoopTrial
from tvsim.studies.plants import LoopTruth, StudyPlant
from tvsim.studies.scenario import Scenario, blame_method
from tvsim.studies.trial import Trial
from tvsim.studies.truth import Truth

MONTH = 30 * synthetic.SAMPLES_A_DAY
METHODS_A_UNIT = 16
UNIT_BYTES = 100e6
LIBRARIES = ("tvsim", "numpy", "scipy", "jax", "sympy", "control", "cvxpy", "clarabel", "xarray", "pandas")

#: A unit's results. A key is a variable's name, with "/index" for one that belongs to a method.
Piece = dict[str, Any]


class Unit(NamedTuple):
    """Some methods on one seed in one regime, by their positions: the work that is shared out and saved."""

    seed: int
    regime: int
    first: int
    stop: int


class Study:
    """`series` are the data, unless they are drawn."""

    def __init__(self, scenario: Scenario, series: xr.DataArray | None) -> None:
        self.scenario, self.table, self.series = scenario, scenario.table, series
        self.values = None if series is None else series.values
        self.length = self.table.data.samples or MONTH if series is None else len(series)
        self._lock = threading.Lock()
        self._truths: MutableMapping[int, Truth] = weakref.WeakValueDictionary()
        self._seed_locks: dict[int, threading.Lock] = defaultdict(threading.Lock)
        self._latest: Truth | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Only plain data travel: a worker builds its own problem and blocks."""
        return type(self), (self.scenario, self.series)

    @cached_property
    def plant(self) -> StudyPlant | None:
        with blame("plant"):
            return StudyPlant(self.table.plant, self.table.dt) if self.table.plant else None

    @cached_property
    def _plain_problem(self) -> Problem:
        if self.plant:
            return self.plant.problem(self.scenario.model, self.table)
        return self.scenario.model.problem(None if self.series is None else self.series.shape[1])

    @cached_property
    def problem(self) -> Problem:
        problem = self._plain_problem
        if problem.curvature.mu_source == problem.curvature.L_source == "derived":
            return problem
        return problem.estimate_curvature(self._draw(problem, self.scenario.seeds[0]).y)

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """What the results depend on."""
        scenario = self.table.model_dump(exclude_none=True)
        origin = synthetic.DESCRIPTIONS[self.table.data.source]
        data = {"origin": origin, "synthetic": 1, "sha256": "", "notes": ""}
        if self.series is not None:
            attrs = self.series.attrs
            data = {"synthetic": int(attrs.get("synthetic", 0))}
            data |= {key: attrs[key] for key in ("origin", "sha256", "notes", "timezone") if key in attrs}
            data["missing"] = int(self.series.isnull().sum())
        return {
            "name": self.scenario.name,
            "scenario": json.dumps(scenario, default=str),
            "model": json.dumps(self.scenario.model.table.model_dump(exclude_none=True)),
            "problem": json.dumps(self.problem.to_dict()),
            **data,
            "versions": json.dumps({name: _version(name) for name in LIBRARIES}),
        }

    @cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(json.dumps(self.attributes).encode())
        if self.series is not None:
            digest.update(self.series.values.tobytes() + self.series["time"].values.tobytes())
        return digest.hexdigest()[:20]

    @property
    def cell(self) -> type[Cell]:
        return LoopCell if self.plant else FilterCell

    @property
    def has_schedule(self) -> bool:
        return any(entry.settings.scheduled for entry in self.scenario.methods)

    @property
    def working_bytes(self) -> int:
        """About what one thread or worker holds."""
        n, d = self._plain_problem.n, self._plain_problem.d
        kept = 3 * (n + 3) + (5 if self.plant else 2) * d if self.table.keep == "all" else 0
        return 8 * self.length * (n + d + 3 + kept)

    def units(self) -> list[Unit]:
        count = len(self.scenario.methods)
        width = self.problem.n + 3 + (self.problem.d if self.plant else 0)
        size = int(np.clip(UNIT_BYTES // max(8 * self.length * width, 1), 1, METHODS_A_UNIT))
        if len(self.scenario.seeds) * len(self.scenario.regimes) < 4:  # leave work for every core
            size = min(size, -(-count // 4))
        return [
            Unit(seed, regime, first, min(first + size, count))
            for seed in range(len(self.scenario.seeds))
            for regime in range(len(self.scenario.regimes))
            for first in range(0, count, size)
        ]

    def trial(self, seed: int, regime: str) -> Trial:
        settings, truth = self.table.regimes[regime], self._truth(seed)
        if not self.plant:
            return Trial(truth, regime, self.table)
        if settings.plant:
            truth = self._draw(self.problem, truth.seed, self.plant.in_regime(settings))
        return LoopTrial(truth, regime, self.table, self.plant, self.problem)

    def compute(self, unit: Unit) -> Piece:
        piece: Piece = {}
        with blame(self.scenario.origin):
            trial = self.trial(unit.seed, list(self.scenario.regimes)[unit.regime])
            indices = range(unit.first, unit.stop)
            # Threads start from opposite ends, so that they compile different methods at first.
            for index in indices[:: -1 if unit.regime % 2 else 1]:
                entry = self.scenario.methods[index]
                with blame_method(entry.position, self.table.methods[entry.position]):
                    cell = self.cell.run(entry.settings, trial)
                    piece |= {f"{key}/{index}": value for key, value in cell.items()}
        if self.table.keep == "all" and unit.first == 0:
            piece["y"] = np.concatenate([stretch.y for stretch in trial.stretches()])
            if self.has_schedule:
                piece["theta"] = Stepper(trial.change_rate).run(piece["y"])["theta"][:, 0]
            if unit.regime == 0:
                piece["reference"] = trial.truth.reference[:, : self.problem.variables.shown.size]
                piece["y_mean"] = np.concatenate([stretch.target.mean for stretch in trial.stretches()])
        return piece

    def times(self) -> np.ndarray:
        if self.series is not None:
            return self.series["time"].values
        if self.table.data.source == "demand":
            return synthetic.FIRST_DAY + synthetic.STEP * np.arange(self.length)
        return self.table.dt * np.arange(self.length)

    def _draw(self, problem: Problem, seed: int, plant: StudyPlant | None = None) -> Truth:
        if plant := plant or self.plant:
            return LoopTruth(problem, plant, self.table, self.values, self.length, seed)
        return Truth(problem, self.table, self.values, self.length, seed)

    def _truth(self, position: int) -> Truth:
        """Made once for the threads that work on a seed, and dropped when they move on."""
        with self._lock:
            problem, lock = self.problem, self._seed_locks[position]
        with lock:
            if (truth := self._truths.get(position)) is None:
                self._latest = None
                truth = self._truths[position] = self._draw(problem, self.scenario.seeds[position])
                self._latest = truth
                _ = truth.reference
            return truth

    def check(self) -> None:
        """Refuse a wrong scenario before any work is done."""
        table, problem = self.table, self._plain_problem
        if self.plant:
            self.plant.check(table, self.series, problem.d)
        elif self.series is not None and self.series.shape[1] not in (1, problem.d):
            raise InputError(
                f"{self.series.attrs['origin']} has {self.series.shape[1]} columns, but the model takes {problem.d}, "
                "or one column of counts to share out. Choose columns with --columns, or change n with --set model.n=N."
            )
        if self.series is None and table.data.source == "regression" and problem.d != problem.n + 1:
            raise InputError('data.source = "regression" needs a model with d = n + 1.')
        table.check_signals(problem.d)
        level: Any = table.data.level or 0
        if self.series is None and table.data.source == "demand" and not 0 <= level <= 1e12:
            raise InputError(f"data.level = {level:g} must be a mean count, from 0 to 1e12.")
        if max(table.burn_in, 1) >= self.length:
            raise InputError(f"burn_in = {table.burn_in} leaves none of the {self.length} samples. Lower it.")
        if (table.train or 0) > self.length:
            raise InputError(f"train = {table.train} is more than the {self.length} samples. Lower it.")
        for name, regime in self.scenario.regimes.items():
            changes_noise = regime.data_noise != 1 or regime.added_noise or regime.forecast_error
            if changes_noise and not problem.affine_in_y:
                raise InputError(
                    f"regimes.{name}: this model's gradient is not affine in y, so changing the noise would "
                    "change the optimizer. Remove data_noise, added_noise and forecast_error."
                )
        source: str = table.data.source
        if self.series is not None:
            source = "counts" if self.series.shape[1] < problem.d and not self.plant else "table"
        if idle := table.data.idle_keys(source):
            logging.getLogger("tvsim").warning(f"{', '.join(idle)}: without effect on these data.")
        remedy = "Lower data.samples" + (', or set keep = "summaries".' if table.keep == "all" else ".")
        require_memory(self.working_bytes, f"a run of {self.length:,} samples", remedy)
        _ = self.problem  # its faults are no method's
        for entry in self.scenario.methods:
            with blame_method(entry.position, table.methods[entry.position]):
                self._check_method(entry.settings)

    def _check_method(self, method: Method) -> None:
        method.check(self.problem, **self.table.defaults)


def _version(library: str) -> str:
    """Looking up the installed version is slow, and importing a library only for this is slower."""
    module = sys.modules.get(library)  # another thread may be halfway through importing it
    return (module and vars(module).get("__version__")) or version(library)
