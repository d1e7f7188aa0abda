"""The datasets that reports are made from: a study's, or that of `track`."""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import tvsim
from tvsim.engine.results import provenance
from tvsim.errors import InputError
from tvsim.methods.baselines import SolveEachSample
from tvsim.methods.filters import Tuned
from tvsim.storage.documents import blame
from tvsim.storage.formats import STUDY, TRACKING_RESULT
from tvsim.studies.dataset import CELL
from tvsim.studies.ranking import with_all_dimensions

#: Among the approaches in a result of `track`: the filter's prediction, its last decision, and the noisy optimizer.
PREDICTED, HELD, NOISY = Tuned.algorithm, f"{Tuned.algorithm}_held", SolveEachSample.algorithm
REMEDY = "Give what `tvsim run --out FILE.nc` or `tvsim track --out FILE.nc` wrote."
NEEDED = {
    "study": (
        *("mean_error", "error_q25", "error_q75", "status", "hindsight", *CELL),
        *("algorithm", "variant", "P", "C", "title", "origin", "samples", "burn_in", "synthetic"),
        *("scenario", "problem"),
    ),
    "track": ("x", "y", "time", "state", "model", "origin", "train_rows"),
}


def as_dataset(source: Any) -> xr.Dataset:
    """A checked dataset, from itself, its file or a `TrackResult`. A file is not read whole."""
    if isinstance(source, str | os.PathLike):
        with blame(source), ExitStack() as on_refusal:
            dataset = as_dataset(on_refusal.enter_context(_open(Path(source))))
            on_refusal.pop_all()
            return dataset
    if is_track_result(source):
        source = source.to_dataset()
    stored = STUDY if STUDY.marks(source) else TRACKING_RESULT
    if not isinstance(source, xr.Dataset) or not stored.marks(source):
        raise InputError(f"this is neither a study nor a result of track. {REMEDY}")
    with stored.current(source) as source:
        for name in NEEDED[stored.kind]:
            if name not in source.variables and name not in source.attrs:
                raise InputError(f"the dataset has lost its '{name}'. {REMEDY}")
    for name in ("scenario", "problem") if stored is STUDY else ():
        try:
            json.loads(source.attrs[name])
        except (TypeError, ValueError):
            raise InputError(f"the dataset's '{name}' is damaged. {REMEDY}") from None
    if empty := [dim for dim, size in source.sizes.items() if not size]:
        raise InputError(f"the dataset has no {empty[0]} left. Select at least one.")
    return with_all_dimensions(source) if stored is STUDY else source


def is_track_result(source: Any) -> bool:
    # Only what is no dataset waits for the import of the tuning.
    return not isinstance(source, xr.Dataset) and isinstance(source, tvsim.TrackResult)


def is_stored_kind(source: Any) -> bool:
    """Whether `as_dataset` is meant for this."""
    if isinstance(source, xr.Dataset):
        return "kind" in source.attrs
    return isinstance(source, str | os.PathLike) or is_track_result(source)


def is_study(dataset: xr.Dataset) -> bool:
    return dataset.attrs["kind"] == "study"


def is_synthetic(*sources: Any) -> bool:
    """Whether any of these is marked synthetic. A stored mark may have become text."""
    marks = (provenance(source).get("synthetic", 0) for source in sources)
    return any(str(mark).lower() not in ("0", "0.0", "false", "") for mark in marks)


def has_constraints(dataset: xr.Dataset) -> bool:
    return bool(json.loads(dataset.attrs.get("problem", "{}")).get("constraints"))


def is_predictive(dataset: xr.Dataset) -> bool:
    """Whether it is a study of `mpc`, whose stored problem only scores a sample."""
    return "mpc" in json.loads(dataset.attrs.get("scenario", "{}"))


def has_scores(track: xr.Dataset) -> bool:
    return "score" in track and bool(track["score"].notnull().any())


def track_scores(track: xr.Dataset) -> pd.DataFrame:
    if not has_scores(track):
        raise InputError("this result compares no methods. Track data that go on after the training rows.")
    columns = ("approach", "label", "setting", "score", "score_error")
    return pd.DataFrame({name: track[name].values for name in columns})


def _open(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path.resolve(), engine="netcdf4")
    except (OSError, ValueError):
        cause = "not a netCDF file, or a damaged one" if path.exists() else "no such file"
        raise InputError(f"{cause}. {REMEDY}") from None
