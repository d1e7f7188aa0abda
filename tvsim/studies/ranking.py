"""A study's summary: each method's error, and the one rule for which is best."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from tvsim.errors import InputError
from tvsim.methods import METHODS
from tvsim.studies.dataset import CELL

#: A second seed moves a mean error by about 1%, so one seed cannot tell two methods apart by less than this.
LEAST_LEAD = 0.02
STARRED_LEAD = 0.1
TIE = 1e-9
#: A summary has a column for each number that a study holds for its cells. These have shorter names there.
RENAMED = {"mean_error": "mean", "error_q25": "q25", "error_q75": "q75", "mean_gain": "gain"}
#: The seeds are averaged, except where the worst one counts.
WORST = dict.fromkeys(("violation", "sensitivity_peak"), np.max)
WORST |= dict.fromkeys(("gain_margin", "phase_margin", "delay_margin"), np.min)
RATIOS = {"ratio": ("bound", "mean"), "rms_ratio": ("rms_bound", "rms_error")}
COLUMNS = "regime P C method algorithm variant mean interval q25 q75 bound ratio gain best starred status"
Steps = tuple[int | None, ...]


def summarize(study: xr.Dataset) -> pd.DataFrame:
    """One row for each regime, (P, C) and method that competes there.

    A method without P, or without C, competes at every value of it, as in the paper's tables.

    Parameters
    ----------
    study : xarray.Dataset
        The result of `run_study` or `open_study`, or a selection from it.

    Returns
    -------
    pandas.DataFrame
        `mean`, `q25` and `q75` of the error, averaged over seeds; `interval`, the half-width of the mean's 95%
        confidence interval; the certified `bound` and its `ratio` to the mean; the mean `gain`; `best`, and
        `starred` for a lead of over 10%. A method is best only if it leads every rival: by 2% with one seed,
        and with several if the confidence interval of the paired difference excludes zero.
        The study's other numbers follow under their own names: `rms_error`, `rms_bound` and their `rms_ratio`;
        with a plant, its violations, cost and margins. `violation` and the margins are the worst seed's.

    Examples
    --------
    >>> methods = [{"algorithm": "solve_each_sample"}, {"algorithm": "online_gradient"}]
    >>> summary = summarize(run_study("tracking", overrides={"data.samples": 100, "methods": methods}))
    >>> summary["variant"].tolist()[:2]
    ['solve_each_sample', 'online_gradient']
    """
    if not isinstance(study, xr.Dataset) or "mean_error" not in study:
        raise InputError("this is not a study's dataset. Give the result of run_study or open_study.")
    if extra := [dim for dim in study["mean_error"].dims if dim not in CELL]:
        raise InputError(f"this dataset joins several studies along '{extra[0]}'. Select one of them.")
    study = with_all_dimensions(study)
    errors, status = (study[name].transpose(*CELL).values for name in ("mean_error", "status"))
    numbers = {"interval": _half_width(errors)}
    for name, variable in study.data_vars.items():
        if set(variable.dims) == set(CELL) and variable.dtype.kind in "fi":
            over_seeds = WORST.get(str(name), np.mean)
            numbers[RENAMED.get(str(name), str(name))] = over_seeds(variable.transpose(*CELL).values, axis=2)
    labels = {key: study[key].values for key in ("method", "algorithm", "variant")}
    steps = list(map(_steps, labels["algorithm"], study["P"].values, study["C"].values))

    rows = []
    for r, regime in enumerate(study["regime"].values):
        for P, C in _groups(steps):
            members = [m for m, own in enumerate(steps) if _competes(own, (P, C))]
            for m, best, starred in zip(members, *_winners(errors[r, members]), strict=True):
                rows.append(
                    {"regime": str(regime), "P": P or 0, "C": C or 0, "best": best, "starred": starred}
                    | {key: str(column[m]) for key, column in labels.items()}
                    | {key: column[r, m] for key, column in numbers.items()}
                    | {"status": next((str(s) for s in status[r, m] if s != "ok"), "ok")}
                )
    summary = pd.DataFrame(rows)
    for name, (bound, error) in RATIOS.items():
        if bound in summary:
            summary[name] = summary[bound] / summary[error].replace(0, np.nan)
    return summary.reindex(columns=list(dict.fromkeys([*COLUMNS.split(), *summary])))


def leads(errors: np.ndarray, rivals: np.ndarray) -> bool:
    """Whether a method is clearly ahead of every rival. Each has one mean error a seed, and each rival a row."""
    behind = rivals - errors
    if len(errors) == 1:
        return bool(((behind > 0) & (behind >= LEAST_LEAD * rivals)).all())
    return bool((behind.mean(1) > _half_width(behind)).all())


def ranked(study: xr.Dataset) -> list[int]:
    """The methods from best to worst, by their mean rank over the regimes. Failures come last."""
    errors = study["mean_error"].mean("seed", skipna=False).transpose("method", "regime").values
    ranks = pd.DataFrame(errors).rank(na_option="bottom").mean(axis=1)
    return np.argsort(ranks.values, kind="stable").tolist()


def leaders(study: xr.Dataset) -> list[int]:
    """The best method of each algorithm, and then of each further variant."""
    order, found = np.array(ranked(study)), []
    for kind in ("algorithm", "variant"):
        found += order[~pd.Index(study[kind].values[order]).duplicated()].tolist()
    return list(dict.fromkeys(found))


def foremost(study: xr.Dataset, count: int) -> list[int]:
    """So many methods: the leaders, and then the best of the rest."""
    return list(dict.fromkeys([*leaders(study), *ranked(study)]))[:count]


def with_all_dimensions(study: xr.Dataset) -> xr.Dataset:
    """Undo what selecting one regime, method or seed does to the dimensions."""
    for dim in (dim for dim in CELL if dim not in study.dims):
        study = study.expand_dims(dim)
    settings = ("algorithm", "variant", "P", "C")
    return study.assign_coords({k: ("method", [study[k].item()]) for k in settings if not study[k].dims})


def _steps(algorithm: str, P: int, C: int) -> Steps:
    """A stored 0 is a count of steps only if the algorithm has that setting."""
    settings = METHODS[algorithm].model_fields if algorithm in METHODS else ()
    return tuple(int(count) if count or key in settings else None for key, count in (("P", P), ("C", C)))


def _competes(own: Steps, group: Steps) -> bool:
    return all(mine in (None, theirs) for mine, theirs in zip(own, group, strict=True))


def _groups(steps: list[Steps]) -> list[Steps]:
    distinct = list(dict.fromkeys(steps))
    return [own for own in distinct if not any(_competes(own, g) for g in distinct if g != own)]


def _half_width(samples: np.ndarray) -> np.ndarray:
    count = samples.shape[-1]
    if count < 2:
        return np.full(samples.shape[:-1], np.nan)
    return stdtrit(count - 1, 0.975) * samples.std(-1, ddof=1) / np.sqrt(count)


def _winners(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the methods (rows) are best over the seeds (columns), and which get a star. Equals share a place."""
    means, nobody = errors.mean(1), np.zeros(len(errors), bool)
    if len(errors) < 2 or np.isnan(means).all():
        return nobody, nobody
    leader = np.nanargmin(means)
    best = means <= means[leader] * (1 + TIE)
    rivals = ~best & np.isfinite(means)
    if not leads(errors[leader], errors[rivals]):
        return nobody, nobody
    far = best.sum() == 1 and rivals.any() and means[leader] < (1 - STARRED_LEAD) * means[rivals].min()
    return best, best & far
