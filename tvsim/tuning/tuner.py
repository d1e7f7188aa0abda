"""Choosing a filter and its settings from training rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.checks import as_choice
from tvsim.errors import InputError, suggest
from tvsim.methods.recipe import run
from tvsim.methods.table import tunable_named
from tvsim.tuning.forecasting import as_periods
from tvsim.tuning.innovations import report_on
from tvsim.tuning.noise import estimate_noise
from tvsim.tuning.samples import as_problem, as_series, samples_in_day, signal_names, with_curvature
from tvsim.tuning.scoring import settled
from tvsim.tuning.training import TrainingRows
from tvsim.tuning.tuned import Findings, TunedFilter

CRITERIA = ("cost", "likelihood")


def tune(
    problem: Any,
    y: Any,
    *,
    algorithm: str = "auto",
    criterion: str = "cost",
    periods: Sequence[float] | None = None,
    members: Sequence[Block] = (),
) -> TunedFilter:
    """Choose a filter, its forecaster, its step sizes and its gain from training rows alone.

    Parameters
    ----------
    problem : Problem, or a model's name or path
    y : array, DataFrame, DataArray or path
        The training rows. NaN marks a missing entry.
    algorithm : {"auto", "filtered_data", "filtered_gradient", "tv_contract", "tv_ekf", "online_gradient"}
        "auto" filters the data where their mean determines the optimizer. Elsewhere it filters the gradients,
        and falls back on the online gradient method if that fails.
    criterion : {"cost", "likelihood"}
        What chooses the forecaster: the cost f(w; y) + g(w) of each prediction on the next sample, or the
        likelihood of the innovations. Settings of a filter without a forecaster are always chosen by cost.
    periods : sequence of float, optional
        In samples. By default they are found from the data; an empty list allows none.
    members : sequence of blocks
        More forecasters to weigh, such as an `OutsideForecaster`.

    Returns
    -------
    TunedFilter
        It has seen the training rows, and `step` goes on from there. Its `system` starts afresh.
    """
    check_options(algorithm=algorithm, criterion=criterion, periods=periods)
    series = as_series(y)
    y = series.values
    problem = as_problem(problem, y.shape[1])
    if np.isnan(y).all():
        raise InputError(f"all {len(y)} training rows are missing. Train on more rows.")
    training = TrainingRows(
        with_curvature(problem, y), y, criterion, periods, members, samples_in_day(series)
    )
    recipe = tunable_named(algorithm).from_data(training)
    stepper = recipe.stepper()
    signals, rows, names = run(stepper, y), settled(len(y)), signal_names(series)
    if recipe.method.filters_first and not recipe.sampler:
        training.noise = estimate_noise(recipe.problem, signals)
    findings = Findings(
        rows=len(y),
        criterion=criterion if recipe.forecaster else "cost",
        periods=training.periods if recipe.forecaster else [],
        noise=training.noise,
        innovations=report_on(signals, rows, names),
    )
    tuned = TunedFilter(recipe, findings, stepper, names)
    tuned.training_signals = signals
    tuned.clock = tuned.clock.after(series["time"].values)
    return tuned


def check_options(**options: Any) -> None:
    """Refuse a mistake in `tune`'s options before any row is waited for."""
    known = ("algorithm", "criterion", "periods", "members")
    for name in options.keys() - known:
        raise InputError(f"'{name}' is not an option of tuning. {suggest(name, known)}")
    tunable_named(options.get("algorithm", "auto"))
    as_choice(options.get("criterion", "cost"), "criterion", CRITERIA)
    if options.get("periods") is not None:
        as_periods(options["periods"])
