"""From a model and a series to a decision for every row, in one call."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import xarray as xr

from tvsim.blocks.block import Signals
from tvsim.compiler.waiting import waiting
from tvsim.data.clock import times_of
from tvsim.data.notes import Notes
from tvsim.errors import InputError
from tvsim.problems import Problem
from tvsim.tuning.comparison import compare
from tvsim.tuning.innovations import report_on
from tvsim.tuning.intervals import ErrorHistory
from tvsim.tuning.noise import noise_note
from tvsim.tuning.result import Details, TrackResult, counted_since
from tvsim.tuning.samples import as_model, named_data
from tvsim.tuning.scoring import MOST_ROWS, stretches
from tvsim.tuning.side_inputs import Rows, stated_variance
from tvsim.tuning.tuned import TunedFilter
from tvsim.tuning.tuner import Options, tuned_on


@waiting("tracking")
def track(
    model: Any,
    data: Any,
    train: int | None = None,
    *,
    noise_variance: Any = None,
    regressors: Any = None,
    noise: Any = None,
    **options: Any,
) -> TrackResult:
    """Tune a filter on the first rows of the data, and make a decision for every row.

    Parameters
    ----------
    model : Problem, a model's name or path, or TunedFilter
        A tuned filter is not tuned again: it goes on from where it stands, past the rows whose times it has seen.
    data : array, DataFrame, DataArray, dict, Dataset or path
        One sample a row. NaN marks a missing entry. If the model names its data, columns are found by those
        names, and others are left out. Only such a model takes a dict.
    train : int, optional
        The number of training rows. The default is half. Settings are chosen from at most the first 100,000.
    noise_variance : float, array_like or "poisson", optional
        The variance of the samples' noise: one number, one for each column, or a table shaped like the data.
        Zero means exact. Without it, whatever is white in the data is taken for noise.
    regressors : table, path or list of str, optional
        Outside signals that may help to forecast, such as the weather, or the names of such columns of the data.
        Row k is known when row k of the data is.
    noise : optional
        Another name for `noise_variance`.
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
    chosen, noise = Options.checked(**options), stated_variance(noise_variance, noise)
    if isinstance(model, TunedFilter):
        if train is not None or options:
            raise InputError(
                "a saved filter is already tuned, so it takes no training rows or tuning options."
            )
        tuned, train, history = model, 0, copy.deepcopy(model._history)
        tally = tuned.tally
        rows = _unseen(tuned._columns.read(data, regressors, noise, tuned.clock), tuned)
    else:
        model = as_model(model)
        rows = Rows.read(data, regressors, noise, named_data(model))
        train = _training_rows(train, len(rows.series))
        tuned = tuned_on(model, rows.part(slice(min(train, MOST_ROWS))), chosen)
        history, tally = ErrorHistory(tuned.problem, tuned._history.season), None

    series = rows.series
    x, w, flags, last = _run(tuned, rows, train)

    innovations, weights = tuned.innovations, {}
    if train < len(series):
        innovations = report_on(last, slice(None), tuned.names)
        if "shares" in last:
            shares = last["shares"].mean(axis=0).tolist()
            weights = dict(zip(tuned.choices["forecasters"], shares, strict=True))
    notes = [] if "noise" in tuned.choices else [noise_note(last)]
    states = np.array(decision_names(tuned.problem, tuned.names), object)
    coords = {"time": series["time"].values, "state": states}
    comparison = None
    if 0 < train < len(series):
        comparison = compare(tuned.problem, series.values, train, x, w).assign_coords(coords)
    decisions = xr.DataArray(x, coords, ("time", "state"), name="x", attrs=series.attrs)
    ahead = xr.DataArray(w[1:], coords, ("time", "state"), name="ahead", attrs=series.attrs)
    outliers = np.flatnonzero(flags.any(axis=1))
    details = Details(history, w[0], flags, notes, counted_since(tally, tuned.tally))
    return TrackResult(
        decisions, ahead, series, tuned, train, comparison, innovations, weights, outliers, details
    )


def _run(tuned: TunedFilter, rows: Rows, train: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Signals]:
    """Every row's decision, prediction and outlier flags, with one more prediction; and the last stretch's signals."""
    length, signals = len(rows.series), tuned.training_signals
    done = len(signals["x"]) if train else 0
    n = tuned.problem.variables.shown.size
    x, w = np.empty((length, n)), np.empty((length + 1, n))
    flags = []
    for part in [*stretches(0, done), *stretches(done, train), *stretches(train, length)]:
        if not train:
            signals = tuned._run_rows(rows.part(part))
        elif part.start >= done:  # the table's grid has made each row the next sample
            some, times = rows.part(part), times_of(rows.series[part])
            after = tuned.clock if times is None else tuned.clock.through(times)
            signals = tuned._run(some.series.values, some.inputs(), times, after)
        x[part], w[part] = signals["x"], signals["w"]
        flags.append(signals["outlier"])
    w[-1] = tuned.predict()
    return x, w, np.concatenate(flags), signals


def _training_rows(train: Any, rows: int) -> int:
    train = max(rows // 2, 1) if train is None else as_training_rows(train)
    if train > rows:
        raise InputError(f"train = {train:,} is more than the {rows:,} rows of the data. Lower it (--train).")
    return int(train)


def _unseen(rows: Rows, tuned: TunedFilter) -> Rows:
    if (times := times_of(rows.series)) is None:
        return rows
    tuned.clock, seen = tuned.clock.before(times, rows.series.values, Notes("the filter"))
    if seen == len(times):
        raise InputError("the filter has already seen the last of these rows. Give it later ones.")
    return rows.part(slice(seen, None))


def as_training_rows(train: Any) -> int:
    if isinstance(train, bool) or not isinstance(train, int | np.integer) or train < 1:
        raise InputError(f"train = {train!r:.30} must be a whole number of rows, at least 1.")
    return int(train)


def decision_names(problem: Problem, signals: list[str] | None) -> list[str]:
    """The model's own names; or the columns', if there is one decision for each; or x_0, x_1 and so on."""
    if problem.variables.is_named:
        return problem.variables.shown.columns
    if signals and not problem.data.is_named and len(set(signals)) == len(signals) == problem.n:
        return signals
    return [f"x_{i}" for i in range(problem.variables.shown.size)]
