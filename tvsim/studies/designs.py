"""The gains of a scenario, with their certificates."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from tvsim.design import GainDesign
from tvsim.errors import InputError
from tvsim.methods import METHODS
from tvsim.storage.files import PathLike
from tvsim.studies.scenario import Scenario
from tvsim.studies.sweep import run_study


def design_study(
    scenario: PathLike, data: Any, overrides: Mapping[str, Any], progress: Callable[[int, int], object]
) -> xr.Dataset:
    """The first seed of the methods whose gain is designed or given, or else of those with K = I."""
    read = Scenario.read(scenario, overrides)
    gains = {entry.settings.algorithm: entry.settings.gain for entry in read.methods}
    wanted = "chosen" if "chosen" in gains.values() else "fixed"
    if not (chosen := [name for name, gain in gains.items() if gain == wanted]):
        example = next(name for name, method in METHODS.items() if method.gain == "chosen")
        raise InputError(
            f"{read.origin}: no method has a gain to design or certify. Add one such as {example}."
        )
    changes = {"only.algorithms": chosen, "seeds": read.seeds[:1], "keep": "summaries"}
    changes |= {"certify": True, "rms_bounds": True}
    return run_study(scenario, data=data, overrides={**overrides, **changes}, progress=progress)


def cells(study: xr.Dataset) -> Iterator[xr.Dataset]:
    """Each regime's methods, for the first seed."""
    for regime in range(study.sizes["regime"]):
        for method in range(study.sizes["method"]):
            yield study.isel(regime=regime, method=method, seed=0)


def stored_design(cell: xr.Dataset, name: str) -> GainDesign | None:
    """A cell's "design" or "certificate", checked again."""
    text = cell[name].item() if name in cell else ""
    return GainDesign.from_dict(json.loads(text)) if text else None


def save_certificates(study: xr.Dataset, folder: Path) -> tuple[int, int]:
    """Write the designs, and in `rms/` the mean-square certificates. Return how many there are of each."""
    from tvsim.mean_square import Certificate

    folder.mkdir(parents=True, exist_ok=True)
    names: set[str] = set()
    designs = bounds = 0
    for cell in cells(study):
        name = re.sub(r"[^\w.=-]+", "_", f"{cell.regime.item()}-{cell.method.item()}").replace("=", "")[:200]
        while name in names:
            name += "_"
        names.add(name)
        if certificate := stored_design(cell, "certificate"):
            certificate.save(folder / f"{name}.json")
            designs += 1
        if text := cell.rms_certificate.item():
            (folder / "rms").mkdir(exist_ok=True)
            Certificate.from_dict(json.loads(text)).save(folder / "rms" / f"{name}.json")
            bounds += 1
    return designs, bounds
