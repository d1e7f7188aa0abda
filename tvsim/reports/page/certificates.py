"""A study's certificates side by side, each checked again before the report shows it."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from tvsim.reports.bounds import Checked, Checker, Kind, kinds_in, lacking, requests

MOST_CERTIFICATES = 100


class Row(NamedTuple):
    regime: str
    method: str
    checks: list[Checked]


class Certificates(NamedTuple):
    """Each row has a check for each of `kinds`, and `shared` holds what all certificates of each kind assume."""

    kinds: list[Kind]
    rows: list[Row]
    shared: list[list[str]]
    notes: list[str]


def certificates_of(study: xr.Dataset, checker: Checker) -> Certificates:
    """Those of the first seed."""
    first = study.drop_dims("time", errors="ignore").isel(seed=0).transpose("regime", "method", ...)
    kinds = kinds_in(study)
    bounds = [first[name].notnull().values for kind in kinds if (name := f"{kind.prefix}bound") in first]
    places, rows = np.argwhere(np.any(bounds, axis=0)), []
    for regime, method in places[:MOST_CERTIFICATES]:
        cell = first.isel(regime=regime, method=method)
        checks = [checker.check(cell, kind) for kind in kinds]
        if any(check.proof or check.fault for check in checks):
            rows.append(Row(str(cell["regime"].item()), str(cell["method"].item()), checks))
    shared = [_shared([row.checks[place] for row in rows]) for place in range(len(kinds))]
    more = [f"{len(places) - len(rows):,} more are in the dataset."] if len(places) > len(rows) else []
    notes = [note for kind in kinds for note in lacking(study, kind)]
    return Certificates(kinds, rows, shared, more + notes + requests(study))


def _shared(checks: list[Checked]) -> list[str]:
    assumed = [check.proof.assumptions for check in checks if check.proof]
    return [line for line in assumed[0] if all(line in other for other in assumed)] if assumed else []
