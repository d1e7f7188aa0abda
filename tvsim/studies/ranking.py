"""A study's table: each method's error, and which is best."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from tvsim.errors import InputError
from tvsim.methods import METHODS

CLEAR_LEAD = 0.1
TIE = 1e-9
Steps = tuple[int | None, ...]


def summarize(study: xr.Dataset) -> pd.DataFrame:
    """One row for each regime, (P, C) and method that competes there.

    A method without P, or without C, competes at every value of it, as in the paper's tables.

    Returns
    -------
    pandas.DataFrame
        `mean`, `q25` and `q75` of the error, averaged over seeds; `interval`, the half-width of the mean's 95%
        confidence interval; the certified `bound` and its `ratio` to the mean; the mean `gain`; `best`, and
        `starred` for a lead of over 10%. With several seeds, a method is best only if the confidence interval
        of its paired difference from every rival excludes zero.
    """
    if not isinstance(study, xr.Dataset) or "mean_error" not in study:
        raise InputError("this is not a study's dataset. Give the result of run_study or open_study.")
    names = [
        name
        for name in ("mean_error", "error_q25", "error_q75", "mean_gain", "bound", "status")
        if name in study
    ]
    cells = study[names]
    for dim in set(cells.dims) - {"regime", "method", "seed"}:
        raise InputError(f"this dataset joins several studies along '{dim}'. Select one of them.")
    if "method" not in cells.dims:
        cells = cells.assign_coords(
            {k: cells[k].expand_dims("method") for k in ("algorithm", "variant", "P", "C")}
        )
    for dim in ("regime", "method", "seed"):
        cells = cells if dim in cells.dims else cells.expand_dims(dim)
    values = {name: cells[name].transpose("regime", "method", "seed").values for name in names}
    labels = {key: cells[key].values for key in ("method", "algorithm", "variant")}
    # A stored 0 is a count of steps only if the algorithm has that setting.
    steps = [
        tuple(
            int(cells[letter].values[m]) if letter in METHODS[algorithm].model_fields else None
            for letter in "PC"
        )
        for m, algorithm in enumerate(labels["algorithm"])
    ]

    rows = []
    for r, regime in enumerate(cells["regime"].values):
        for P, C in _groups(steps):
            members = [m for m, own in enumerate(steps) if _competes(own, (P, C))]
            best, starred = _winners(values["mean_error"][r, members])
            for place, m in enumerate(members):
                errors, bound = (
                    values["mean_error"][r, m],
                    values["bound"][r, m].mean() if "bound" in values else np.nan,
                )
                rows.append(
                    {"regime": str(regime), "P": P or 0, "C": C or 0}
                    | {key: str(column[m]) for key, column in labels.items()}
                    | {"mean": errors.mean(), "interval": _half_width(errors)}
                    | {"q25": values["error_q25"][r, m].mean(), "q75": values["error_q75"][r, m].mean()}
                    | {"bound": bound, "ratio": bound / errors.mean() if errors.mean() else np.nan}
                    | {
                        "gain": values["mean_gain"][r, m].mean(),
                        "best": best[place],
                        "starred": starred[place],
                    }
                    | {"status": next((str(s) for s in values["status"][r, m] if s != "ok"), "ok")}
                )
    return pd.DataFrame(rows)


def _competes(own: Steps, group: Steps) -> bool:
    return all(mine in (None, theirs) for mine, theirs in zip(own, group, strict=True))


def _groups(steps: list[Steps]) -> list[Steps]:
    distinct = list(dict.fromkeys(steps))
    return [own for own in distinct if not any(_competes(own, g) for g in distinct if g != own)]


def _half_width(samples: np.ndarray) -> np.ndarray:
    count = samples.shape[-1]
    if count < 2:
        return np.full(samples.shape[:-1], np.nan)[()]
    return stdtrit(count - 1, 0.975) * samples.std(-1, ddof=1) / np.sqrt(count)


def _winners(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the methods (rows) are best over the seeds (columns), and which lead clearly."""
    means, nobody = errors.mean(1), np.zeros(len(errors), bool)
    if len(errors) < 2 or np.isnan(means).all():
        return nobody, nobody
    leader = np.nanargmin(means)
    best = means <= means[leader] * (1 + TIE)
    rivals = ~best & np.isfinite(means)
    behind = errors[rivals] - errors[leader]
    if errors.shape[1] > 1 and not (behind.mean(1) > _half_width(behind)).all():
        return nobody, nobody
    clear = best.sum() == 1 and rivals.any() and means[leader] < (1 - CLEAR_LEAD) * means[rivals].min()
    return best, best & clear
