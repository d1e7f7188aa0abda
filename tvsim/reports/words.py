"""The words and numbers that tables, plots and the report share."""

import json

import xarray as xr

from tvsim.problems.curvature import Curvature
from tvsim.reports.sources import is_predictive, is_study, is_synthetic
from tvsim.studies.dataset import CELL
from tvsim.studies.exceeded import exceeded_bounds

MOST_NOTES = 10
#: What the notes say of a cell, from each of these variables. `rows` are those that gave way most.
OF_CELLS = {
    "status": "{}",
    "steps": "{}",
    "margins_cover": "{}",
    "infeasible": "at {:,.0f} samples the constraints could not all be met, and rows gave way ({rows})",
    "unconverged": "at {:,.0f} samples the solver stopped short of its tolerance",
}


def number(value: float) -> str:
    """One decimal for errors like the paper's, and three digits for others."""
    return f"{value:.1f}" if 1 <= abs(value) < 1e5 else f"{value:.3g}"


def times(ratio: float) -> str:
    """A bound over an error. A tight one differs from 1 only in its second decimal."""
    return f"{ratio:.2f}" if ratio < 2 else number(ratio)


def steps_label(P: int, C: int, both: bool = False) -> str:
    if both or (P and C):
        return f"(P, C) = ({P}, {C})"
    return f"P = {P}" if P else f"C = {C}" if C else ""


def title_of(dataset: xr.Dataset) -> str:
    attrs = dataset.attrs
    return str(attrs["title"]) if is_study(dataset) else f"Tracking {attrs['model']} on {attrs['origin']}"


def data_of(study: xr.Dataset) -> str:
    attrs = study.attrs
    return f"{attrs['origin']}, {attrs['samples']:,} samples, scored after the first {attrs['burn_in']:,}"


def model_of(study: xr.Dataset) -> str:
    if is_predictive(study):
        return f"predictive control over {json.loads(study.attrs['scenario'])['mpc']['horizon']} samples"
    problem = json.loads(study.attrs["problem"])
    return f"{problem['name']}, n = {problem['n']}, {Curvature(**problem['curvature'])}"


def notes_on(dataset: xr.Dataset) -> list[str]:
    """What a reader must know beside the numbers, such as who used hindsight and which cells failed."""
    own = _study_notes(dataset) if is_study(dataset) else str(dataset.attrs.get("notes", "")).splitlines()
    return ["The data are synthetic.", *own] if is_synthetic(dataset) else own


def _study_notes(study: xr.Dataset) -> list[str]:
    found = exceeded_bounds(study)
    if not study.attrs["synthetic"] or json.loads(study.attrs["scenario"])["data"]["source"] == "demand":
        found.append(
            "Errors are distances to the optimizer at a centred average of the data, which uses later samples."
        )
    if missing := study.attrs.get("missing"):
        found.append(
            f"{missing:,} values are missing. The reference bridges them with straight lines, which are scored too."
        )
    first = study[["hindsight"]].isel(seed=0).to_dataframe().reset_index()
    first = first.assign(hindsight=first["hindsight"].str.split("; ")).explode("hindsight")
    for hindsight, rows in first[first["hindsight"] != ""].groupby("hindsight", sort=False):
        regimes = rows["regime"].unique()
        where = f" in {', '.join(regimes)}" if len(regimes) < study.sizes["regime"] else ""
        found.append(f"{', '.join(rows['algorithm'].unique())}{where}: {hindsight}.")
    errors = study["mean_error"]
    if study.sizes["seed"] > 1 and (alike := (errors.max("seed") == errors.min("seed")).all("method")).any():
        found.append(
            f"{', '.join(study['regime'].values[alike.values])}: nothing is drawn at random, so the seeds are "
            "one and the same run, and their intervals say nothing."
        )
    for variable, words in OF_CELLS.items():
        found += _cell_notes(study, variable, words) if variable in study else []
    return found


def _cell_notes(study: xr.Dataset, variable: str, words: str) -> list[str]:
    """One note for each cell in which the variable has something to say, or one for all that say the same."""
    cells = study[[name for name in (variable, "gave_way") if name in study]].to_dataframe(list(CELL))
    told = cells[~cells[variable].fillna(0).isin([0, "", "ok"])]
    places: dict[str, list[tuple[str, str, int]]] = {}
    for place, cell in zip(told.index, told.to_dict("records"), strict=True):
        rows = ", ".join(cell.get("gave_way", "").splitlines()[:3])
        places.setdefault(words.format(cell[variable], rows=rows).rstrip("."), []).append(place)
    return first_notes([f"{_cells_named(where, study)}: {text}." for text, where in places.items()], variable)


def first_notes(notes: list[str], variable: str) -> list[str]:
    more = len(notes) - MOST_NOTES
    if more <= 0:
        return notes
    return [*notes[:MOST_NOTES], f"{more:,} more such notes are in the dataset's {variable}."]


def _cells_named(cells: list[tuple[str, str, int]], study: xr.Dataset) -> str:
    if len(cells) == study["status"].size > 1:
        return "Every run"
    regime, method, seed = cells[0]
    if len(cells) == study.sizes["regime"] * study.sizes["seed"] > 1 == len({cell[1] for cell in cells}):
        return method
    return f"{regime}, {method}, seed {seed}" + (f", and {len(cells) - 1:,} more" if len(cells) > 1 else "")
