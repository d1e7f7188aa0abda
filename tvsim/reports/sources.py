"""The datasets that reports are made from: a study's, or that of `track`."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from tvsim.errors import InputError
from tvsim.studies.dataset import CELL
from tvsim.studies.stored import FORMAT_VERSION as STUDY_VERSION

REMEDY = "Give what `tvsim run --out FILE.nc` or `tvsim track --out FILE.nc` wrote."
NEEDED = {
    "study": (
        *("mean_error", "error_q25", "error_q75", "mean_gain", "status", "hindsight", *CELL),
        *("algorithm", "variant", "P", "C", "title", "origin", "samples", "burn_in", "synthetic"),
        *("scenario", "problem"),
    ),
    "track": ("x", "y", "time", "state", "model", "origin", "train_rows"),
}


def as_dataset(source: Any) -> xr.Dataset:
    """A checked dataset, from itself, its file or a `TrackResult`. A file is not read whole."""
    place = ""
    if isinstance(source, str | os.PathLike):
        source, place = _open(Path(source)), f"{source}: "
    elif is_track_result(source):
        source = source.to_dataset()
    kind = str(source.attrs.get("kind")) if isinstance(source, xr.Dataset) else ""
    if kind not in NEEDED or not str(source.attrs.get("format_version")).isdecimal():
        raise InputError(f"{place}this is neither a study nor a result of track. {REMEDY}")
    if (version := int(source.attrs["format_version"])) > (newest := _newest_version(kind)):
        raise InputError(
            f"{place}its format version is {version}, and this tvsim reads up to {newest}. Upgrade tvsim."
        )
    for name in NEEDED[kind]:
        if name not in source.variables and name not in source.attrs:
            raise InputError(f"{place}the dataset has lost its '{name}'. {REMEDY}")
    for name in ("scenario", "problem") if kind == "study" else ():
        try:
            json.loads(source.attrs[name])
        except (TypeError, ValueError):
            raise InputError(f"{place}the dataset's '{name}' is damaged. {REMEDY}") from None
    for dim in (dim for dim, size in source.sizes.items() if not size):
        raise InputError(f"{place}the dataset has no {dim} left. Select at least one.")
    return _with_all_dimensions(source) if kind == "study" else source


def is_track_result(source: Any) -> bool:
    return hasattr(source, "to_dataset") and hasattr(source, "comparison")


def is_stored_kind(source: Any) -> bool:
    """Whether `as_dataset` is meant for this."""
    if isinstance(source, xr.Dataset):
        return "kind" in source.attrs
    return isinstance(source, str | os.PathLike) or is_track_result(source)


def is_study(dataset: xr.Dataset) -> bool:
    return dataset.attrs["kind"] == "study"


def is_synthetic(*sources: Any) -> bool:
    """Whether any of these is marked synthetic. A stored mark may have become text."""
    marks = (getattr(source, "attrs", {}).get("synthetic", 0) for source in sources)
    return any(str(mark).lower() not in ("0", "0.0", "false", "") for mark in marks)


def has_scores(track: xr.Dataset) -> bool:
    return "score" in track and bool(track["score"].notnull().any())


def _newest_version(kind: str) -> int:
    if kind == "study":
        return STUDY_VERSION
    from tvsim.tuning.tracking import FORMAT_VERSION

    return FORMAT_VERSION


def _open(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path.resolve(), engine="netcdf4")
    except (OSError, ValueError):
        cause = "not a netCDF file, or a damaged one" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}. {REMEDY}") from None


def _with_all_dimensions(study: xr.Dataset) -> xr.Dataset:
    """Undo what selecting one regime, method or seed does to the dimensions."""
    for dim in (dim for dim in CELL if dim not in study.dims):
        study = study.expand_dims(dim)
    settings = ("algorithm", "variant", "P", "C")
    return study.assign_coords({k: ("method", [study[k].item()]) for k in settings if not study[k].dims})
