"""One view of the time series in a study, a result of `track`, `simulate` or `certify_run`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.analysis.certified_run import CertifiedRun
from tvsim.errors import InputError, suggest
from tvsim.problems import Problem
from tvsim.reports.charts.chart import COLOURS
from tvsim.reports.sources import HELD, NOISY, PREDICTED, as_dataset, is_stored_kind, is_study, is_synthetic
from tvsim.studies.ranking import leaders

Names = str | Sequence[str] | None
MOST_BY_DEFAULT = 5


class MethodRun(NamedTuple):
    """`signals` may hold `x`, `error`, `envelope`, `gain`, `K` and `excess_cost`. `slot` picks its colour."""

    label: str
    slot: int
    signals: xr.Dataset

    @property
    def failure(self) -> str:
        status = str(self.signals["status"].item()) if "status" in self.signals else "ok"
        return "" if status == "ok" else status


@dataclass
class Run:
    """Some methods on one series of data. `shared` holds what they have in common, such as `y` and `reference`."""

    methods: list[MethodRun]
    shared: xr.Dataset
    subject: str = ""
    synthetic: bool = False

    @cached_property
    def time(self) -> pd.Index:
        if "time" not in self.shared.dims:
            raise InputError('this study kept no time series. Run it again with keep = "all".')
        index, zone = self.shared.get_index("time"), self.shared.attrs.get("timezone")
        if zone and isinstance(index, pd.DatetimeIndex):
            return index.tz_localize("UTC").tz_convert(zone)
        return index

    @cached_property
    def problem(self) -> Problem | None:
        stored = self.shared.attrs.get("problem")
        return Problem.from_dict(json.loads(stored)) if stored else None

    def of_best(self) -> "Run":
        """The same with only the method whose error is least, or else the first."""
        errors = [np.nan_to_num(m.signals.get("mean_error", 0.0), nan=np.inf) for m in self.methods]
        best = copy(self)
        best.methods = [self.methods[int(np.argmin(errors))]]
        return best

    @property
    def state_names(self) -> list[str]:
        signals = self.methods[0].signals
        if "state" in signals.coords:
            return [str(name) for name in signals["state"].values]
        n = signals.sizes["state"]
        columns = list(signals["signal"].values) if "signal" in signals.coords else []
        return [str(name) for name in columns] if len(columns) == n else [f"x[{i}]" for i in range(n)]

    def state_position(self, state: int | str) -> int:
        names = self.state_names
        if isinstance(state, str):
            return position_of(state, names, "state")
        if not isinstance(state, int | np.integer) or not 0 <= state < len(names):
            raise InputError(f"state = {state!r:.30} must be a name, or a number from 0 to {len(names) - 1}.")
        return int(state)


def as_run(
    source: Any, regime: str | None = None, methods: Names = None, seed: int | None = None, **paths: Any
) -> Run:
    """`paths` are a `reference`, a `noisy` optimizer or the data `y`, for a source that does not hold them."""
    dataset = as_dataset(source) if is_stored_kind(source) else None
    if dataset is not None and is_study(dataset):
        run = study_run(dataset, regime, methods, seed)
    elif regime is not None:
        raise InputError("only a study has regimes. Leave out regime=.")
    elif dataset is not None:
        run = track_run(dataset, methods)
    else:
        named = isinstance(source, Mapping) and not isinstance(source, xr.Dataset)
        run = _simulated_run(source if named else {"filter": source}, seed)
        run.methods = [run.methods[i] for i in _chosen(methods, [m.label for m in run.methods])]
    for name, path in paths.items():
        if path is not None:
            across = "signal" if name == "y" else "state"
            run.shared = run.shared.assign({name: (("time", across), _as_path(path, name, across, run))})
    run.synthetic = run.synthetic or is_synthetic(*paths.values())
    return run


def study_run(study: xr.Dataset, regime: str | None, methods: Names, seed: int | None = None) -> Run:
    """Without `methods`, the best setting of each variant in this regime."""
    place = position_of(regime, study["regime"].values, "regime")
    trial = study.isel(regime=place, seed=position_of(seed, study["seed"].values, "seed"))
    if methods is None:
        chosen = sorted(leaders(study.isel(regime=[place]))[:MOST_BY_DEFAULT])
    else:
        chosen = _chosen(methods, study["method"].values)
    cells = [
        MethodRun(str(study["method"].values[i]), slot, trial.isel(method=i))
        for i, slot in zip(chosen, slots(study, chosen), strict=True)
    ]
    seeds = f", seed {trial['seed'].item()}" if study.sizes["seed"] > 1 else ""
    shared = trial.isel(method=0)[[name for name in ("reference", "y", "theta") if name in trial]]
    return Run(cells, shared, f"{trial['regime'].item()}{seeds}", is_synthetic(study))


def track_run(track: xr.Dataset, methods: Names) -> Run:
    """The tuned filter and, if it was compared with any, its rivals."""
    shared = track[[name for name in ("y", "lower", "upper", "outlier") if name in track]]
    cells = {PREDICTED: MethodRun("tuned filter", 0, track[["x"]])}
    for slot, name in enumerate(track["approach"].values if "decisions" in track else []):
        signals = track.drop_vars("x").isel(approach=slot)
        label = "tuned filter" if name == PREDICTED else str(signals["label"].item())
        # HELD scores the filter's own decisions in another way, so they are drawn once.
        cells[name] = MethodRun(label, slot, signals if name == HELD else signals.rename(decisions="x"))
    if NOISY in cells:
        shared = shared.assign(noisy=cells[NOISY].signals["x"].variable)
    chosen = [list(cells.values())[i] for i in _chosen(methods, list(cells))]
    return Run(chosen, shared, str(track.attrs["origin"]), is_synthetic(track))


def slots(study: xr.Dataset, methods: Sequence[int]) -> list[int]:
    """While the colours last, a variant keeps one in every picture. Its further settings take spare ones."""
    variants, names = pd.factorize(study["variant"].values)
    if len(names) > len(COLOURS):
        return list(range(len(methods)))
    own = variants[list(methods)].tolist()
    spare = (slot for slot in range(2 * len(own)) if slot not in own)
    return [slot if own.index(slot) == i else next(spare) for i, slot in enumerate(own)]


def hindsight_remark(cells: Iterable[xr.Dataset]) -> str:
    """Names the algorithms that, in these parts of a study, knew more than a live filter would."""
    users = [cell for cell in cells if "hindsight" in cell and (cell["hindsight"] != "").any()]
    names = ", ".join(dict.fromkeys(cell["algorithm"].item() for cell in users))
    return names and f"with hindsight: {names}"


def position_of(label: Any, offered: Sequence[Any] | np.ndarray, what: str) -> int:
    names = [str(name) for name in offered]
    if label is not None and str(label) not in names:
        raise InputError(f"there is no {what} '{label}'. {suggest(str(label), names)}")
    return 0 if label is None else names.index(str(label))


def _chosen(methods: Names, offered: Sequence[Any] | np.ndarray) -> list[int]:
    if methods is None:
        return list(range(len(offered)))
    names = [methods] if isinstance(methods, str) or not np.iterable(methods) else list(methods)
    if not names:
        raise InputError("methods is empty. Name at least one, or leave it out.")
    return list(dict.fromkeys(position_of(name, offered, "method") for name in names))


def _simulated_run(results: Mapping[str, Any], seed: int | None) -> Run:
    cells = []
    for slot, (label, result) in enumerate(results.items()):
        if isinstance(result, CertifiedRun):
            result = xr.Dataset(
                {"error": result.error, "envelope": result.envelope}, attrs=result.error.attrs
            )
        if not isinstance(result, xr.Dataset) or "time" not in result.dims:
            raise InputError(
                f"a {type(result).__name__} cannot be plotted over time. Give a study, or a result of "
                "simulate, track or certify_run, or a dict of results of simulate by name."
            )
        if "seed" in result.dims:
            result = result.isel(seed=position_of(seed, result["seed"].values, "seed"))
        cells.append(MethodRun(str(label), slot, result))
    if len({cell.signals.sizes["time"] for cell in cells}) != 1:
        raise InputError("give at least one result, and only results of equal length.")
    every = [cell.signals for cell in cells]
    shared = xr.Dataset(coords={"time": every[0]["time"].values}, attrs=every[0].attrs)
    for signals in (signals for signals in every if "theta" in signals):
        shared["theta"] = signals["theta"].variable
    return Run(cells, shared, str(shared.attrs.get("origin", "")), is_synthetic(*every))


def _as_path(path: Any, name: str, across: str, run: Run) -> np.ndarray:
    values = np.asarray(path, float)
    values = values[:, None] if values.ndim == 1 else values
    shape = len(run.time), run.methods[0].signals.sizes.get(across, values.shape[-1] if values.ndim else 1)
    if values.shape != shape:
        raise InputError(f"{name} has shape {np.shape(path)}. Give one row for each sample: {shape}.")
    return values
