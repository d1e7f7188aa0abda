"""From a model and a series to a decision for every row, in one call."""

import copy
import logging
from typing import Any

import numpy as np
import xarray as xr

from tvsim.errors import InputError
from tvsim.tuning.comparison import compare
from tvsim.tuning.innovations import report_on
from tvsim.tuning.intervals import ErrorHistory
from tvsim.tuning.noise import noise_note
from tvsim.tuning.result import Details, TrackResult, counted_since
from tvsim.tuning.side_inputs import Rows
from tvsim.tuning.tuned import TunedFilter
from tvsim.tuning.tuner import check_options, tune


def track(
    model: Any,
    data: Any,
    train: int | None = None,
    *,
    noise: Any = None,
    regressors: Any = None,
    **options: Any,
) -> TrackResult:
    """Tune a filter on the first rows of the data, and make a decision for every row.

    Parameters
    ----------
    model : Problem, a model's name or path, or TunedFilter
        A tuned filter is not tuned again: it goes on from where it stands, past any dated rows that it has seen.
    data : array, DataFrame, DataArray or path
        One sample a row. NaN marks a missing entry.
    train : int, optional
        The number of training rows. The default is half.
    noise : float, array_like or "poisson", optional
        The variance of the samples' noise: one number, one for each column, or a table shaped like the data.
        Zero means exact. Without it, whatever is white in the data is taken for noise.
    regressors : table, path or list of str, optional
        Outside signals that may help to forecast, such as the weather, or the names of such columns of the data.
        Row k is known when row k of the data is.
    **options
        Passed to `tune`.

    Returns
    -------
    TrackResult

    Examples
    --------
    >>> y = 20 + np.random.default_rng(0).standard_normal(200)  # synthetic
    >>> result = track("tracking", y)
    >>> bool(abs(result.x[100:] - 20).max() < 0.5)
    True
    >>> lower, upper = result.interval(0.9)
    """
    check_options(**options)
    if isinstance(model, TunedFilter):
        if train is not None or options:
            raise InputError(
                "a saved filter is already tuned, so it takes no training rows or tuning options."
            )
        tuned, train, history = model, 0, copy.deepcopy(model.history)
        tally = tuned.tally
        rows = _unseen(tuned.read(data, regressors, noise), tuned)
    else:
        rows = Rows.read(data, regressors, noise)
        train = _training_rows(train, len(rows.series))
        tuned = tune(model, rows.part(slice(train)), **options)
        history, tally = ErrorHistory(tuned.problem, tuned.history.season), None
    series = rows.series

    parts = [tuned.training_signals] if train else []
    if train < len(series):
        if train:
            tuned.clock = tuned.clock._replace(last=None)  # within one table, the next row is the next sample
        parts.append(tuned.run_recorded(rows.part(slice(train, None))))
    innovations = report_on(parts[-1], slice(None), tuned.names) if train < len(series) else tuned.innovations
    weights = {}
    if train < len(series) and "shares" in parts[-1]:
        weights = dict(
            zip(tuned.choices["forecasters"], parts[-1]["shares"].mean(axis=0).tolist(), strict=True)
        )
    notes = [] if "noise" in tuned.choices else [noise_note(parts[-1])]
    x, flags = (np.concatenate([part[name] for part in parts]) for name in ("x", "outlier"))
    w = np.concatenate([*(part["w"] for part in parts), tuned.predict()[None]])
    del parts  # the comparison needs the memory

    coords = {
        "time": series["time"].values,
        "state": np.array(decision_names(tuned.problem.n, tuned.names), object),
    }
    comparison = None
    if 0 < train < len(series):
        comparison = compare(tuned.problem, series.values, train, x, w[train:-1]).assign_coords(coords)
    decisions, ahead = (
        xr.DataArray(values, coords, ("time", "state"), name=name, attrs=series.attrs)
        for name, values in (("x", x), ("ahead", w[1:]))
    )
    outliers, details = (
        np.flatnonzero(flags.any(axis=1)),
        Details(history, w[0], flags, notes, counted_since(tally, tuned.tally)),
    )
    return TrackResult(
        decisions, ahead, series, tuned, train, comparison, innovations, weights, outliers, details
    )


def _training_rows(train: Any, rows: int) -> int:
    train = max(rows // 2, 1) if train is None else as_training_rows(train)
    if train > rows:
        raise InputError(f"train = {train:,} is more than the {rows:,} rows of the data. Lower it (--train).")
    return int(train)


def _unseen(rows: Rows, tuned: TunedFilter) -> Rows:
    seen = tuned.clock.already_seen(rows.series["time"].values)
    if seen == len(rows.series):
        raise InputError("the filter has already seen the last of these rows. Give it later ones.")
    if seen:
        logging.getLogger("tvsim").warning(
            f"left out the first {seen:,} rows, which the filter has already seen"
        )
    return rows.part(slice(seen, None))


def as_training_rows(train: Any) -> int:
    if isinstance(train, bool) or not isinstance(train, int | np.integer) or train < 1:
        raise InputError(f"train = {train!r:.30} must be a whole number of rows, at least 1.")
    return int(train)


def decision_names(n: int, signals: list[str] | None) -> list[str]:
    """The data's names where there is one decision for each column, and otherwise x_0, x_1 and so on."""
    return signals if signals and len(set(signals)) == len(signals) == n else [f"x_{i}" for i in range(n)]
