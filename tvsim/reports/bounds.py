"""The kinds of certified bound that a study may hold, and a cell's bound after its proof is checked again."""

import json
from typing import Any, NamedTuple

import xarray as xr

import tvsim
from tvsim.errors import InputError
from tvsim.reports.words import first_notes, number, times

#: Of JSON. One proof at n = 200 has a few million, and takes about a second to check.
MOST_CHARACTERS = 30_000_000


class Kind(NamedTuple):
    """A bound on `error`. The study's variables for it start with `prefix`, and `measured` is the error's own."""

    error: str
    prefix: str
    measured: str
    #: The public class that reads the proof. It is loaded only if there is one.
    reader: str
    #: What makes a study compute it.
    request: str


PAPER = Kind("mean error", "", "mean_error", "Design", "--set certify=true")
MEAN_SQUARE = Kind("root-mean-square error", "rms_", "rms_error", "Certificate", "--rms-bounds")
KINDS = PAPER, MEAN_SQUARE


class Checked(NamedTuple):
    """A cell's figures, as text. `fault` says why its proof fails, and `reason` why it has none."""

    measured: str
    bound: str = ""
    ratio: str = ""
    proof: Any = None
    fault: str = ""
    reason: str = ""


class Checker:
    """Checks each stored proof once, until the allowance of characters is spent."""

    def __init__(self, allowance: float = MOST_CHARACTERS) -> None:
        self.allowance = allowance
        self._known: dict[tuple[str, str], Any] = {}

    def read(self, text: str, kind: Kind = PAPER) -> Any:
        """The proof, or why it fails, or None if it was not checked."""
        key = kind.reader, text
        if text and key not in self._known and self.allowance > 0:
            self.allowance -= len(text)
            try:
                self._known[key] = getattr(tvsim, kind.reader).from_dict(json.loads(text))
            except (InputError, json.JSONDecodeError) as error:
                self._known[key] = str(error)
        return self._known.get(key)

    def check(self, cell: xr.Dataset, kind: Kind) -> Checked:
        text, reason = (text_in(cell, kind.prefix + name) for name in ("certificate", "uncertified"))
        measured, proof = cell[kind.measured].item(), self.read(text, kind)
        if proof is None or isinstance(proof, str):
            return Checked(number(measured), fault=proof or "", reason=reason)
        ratio = times(proof.bound / measured) if measured else ""
        return Checked(number(measured), number(proof.bound), ratio, proof)


def text_in(cell: xr.Dataset, name: str) -> str:
    return str(cell[name].item()) if name in cell else ""


def kinds_in(study: xr.Dataset) -> list[Kind]:
    """Those that the study holds or could hold. The paper's bound does not cover a plant."""
    return [kind for kind in KINDS if kind.measured in study and not (kind is PAPER and "mean_cost" in study)]


def requests(study: xr.Dataset) -> list[str]:
    """How to get each bound that this study did not compute."""
    absent = (kind for kind in kinds_in(study) if f"{kind.prefix}bound" not in study)
    return [f"For bounds on the {kind.error}, run the study with {kind.request}." for kind in absent]


def lacking(study: xr.Dataset, kind: Kind) -> list[str]:
    """Why cells of the first seed have no such bound, with the algorithms that each reason applies to."""
    if (name := f"{kind.prefix}uncertified") not in study:
        return []
    cells = study[name].isel(seed=0).to_dataframe().reset_index()
    notes = []
    for reason, rows in cells[cells[name] != ""].groupby(name, sort=False):
        algorithms = ", ".join(rows["algorithm"].unique())
        who = f"{rows['method'].item()} in {rows['regime'].item()}" if len(rows) == 1 else algorithms
        notes.append(f"No bound on the {kind.error} of {who}: {reason}")
    return first_notes(notes, name)
