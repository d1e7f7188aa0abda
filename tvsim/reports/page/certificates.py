"""A study's certificates, each checked again before the report shows it."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from tvsim.design import Design
from tvsim.errors import InputError
from tvsim.reports.charts.designs import Named
from tvsim.reports.runs import Run
from tvsim.reports.words import number

MOST_CERTIFICATES = 100
#: Of JSON. One proof at n = 200 has a few million, and takes about a second to check.
MOST_CHARACTERS = 30_000_000


class Certificate(NamedTuple):
    regime: str
    method: str
    measured: str
    bound: str = ""
    ratio: str = ""
    design: Design | None = None
    fault: str = ""


class Certificates(NamedTuple):
    """`shared` holds the assumptions of all of them, and `lacking` the algorithms by why they have none."""

    rows: list[Certificate]
    left_out: int
    shared: list[str]
    lacking: dict[str, list[str]]


class Checker:
    """Checks each stored proof once, until the allowance is spent."""

    def __init__(self) -> None:
        self.allowance = MOST_CHARACTERS
        self._known: dict[str, Design | str] = {}

    def check(self, text: str) -> Design | str | None:
        """The design, or why it fails, or None if it was not checked."""
        if text and text not in self._known and self.allowance > 0:
            self.allowance -= len(text)
            try:
                self._known[text] = Design.from_dict(json.loads(text))
            except (InputError, json.JSONDecodeError) as error:
                self._known[text] = str(error)
        return self._known.get(text)

    def named(self, run: Run, variable: str) -> list[Named]:
        every = [(m, self.check(m.signals[variable].item())) for m in run.methods if variable in m.signals]
        return [Named(m.label, m.slot, design) for m, design in every if isinstance(design, Design)]


def certificates_of(study: xr.Dataset, checker: Checker) -> Certificates | None:
    """Those of the first seed, or None if the study made none."""
    if not {"bound", "certificate", "uncertified"} <= set(study):
        return None
    first = (
        study[["bound", "mean_error", "certificate", "uncertified"]]
        .isel(seed=0)
        .transpose("regime", "method")
    )
    places, rows = np.argwhere(first["bound"].notnull().values), []
    for regime, method in places[:MOST_CERTIFICATES]:
        cell = first.isel(regime=regime, method=method)
        measured, design = cell["mean_error"].item(), checker.check(cell["certificate"].item())
        row = Certificate(str(cell["regime"].item()), str(cell["method"].item()), number(measured))
        if isinstance(design, Design):
            ratio = number(design.bound / measured) if measured else ""
            rows.append(row._replace(bound=number(design.bound), ratio=ratio, design=design))
        elif design is not None:
            rows.append(row._replace(fault=design))

    assumed = [row.design.assumptions for row in rows if row.design]
    shared = [line for line in assumed[0] if all(line in other for other in assumed)] if assumed else []
    lacking: dict[str, dict[str, None]] = {}
    for reasons in first["uncertified"].values:
        for algorithm, reason in zip(first["algorithm"].values, reasons, strict=True):
            if reason:
                lacking.setdefault(str(reason), {})[str(algorithm)] = None
    kept = {reason: list(names) for reason, names in list(lacking.items())[:MOST_CERTIFICATES]}
    return Certificates(rows, len(places) - len(rows), shared, kept)
