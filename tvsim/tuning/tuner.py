"""Choosing a filter and its settings from training rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_choice
from tvsim.methods.recipe import Recipe
from tvsim.methods.table import tunable_named
from tvsim.solvers import SOLVERS
from tvsim.tuning.clock import Clock
from tvsim.tuning.findings import Findings
from tvsim.tuning.forecasting import as_periods
from tvsim.tuning.innovations import report_on
from tvsim.tuning.noise import estimate_noise
from tvsim.tuning.samples import as_problem, samples_in_day, signal_names, with_curvature
from tvsim.tuning.scoring import settled
from tvsim.tuning.side_inputs import Rows
from tvsim.tuning.training import TrainingRows
from tvsim.tuning.tuned import TunedFilter

CRITERIA = ("cost", "likelihood")


def tune(
    problem: Any,
    y: Any,
    *,
    algorithm: str = "auto",
    criterion: str = "cost",
    periods: Sequence[float] | None = None,
    members: Sequence[Block] = (),
    solver: str | None = None,
    noise: Any = None,
    regressors: Any = None,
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
    solver : {"gradient", "accelerated", "newton", "admm"}, optional
        For the steps on filtered data. The default is "newton" with constraints or a large L/μ, else "gradient".
    noise, regressors : optional
        As in `track`, for these rows.

    Returns
    -------
    TunedFilter
        It has seen the training rows, and `step` goes on from there. Its `system` starts afresh.
    """
    check_options(algorithm=algorithm, criterion=criterion, periods=periods, solver=solver)
    rows = Rows.read(y, regressors, noise)
    series, y, inputs = rows.series, rows.series.values, rows.inputs()
    problem = as_problem(problem, y.shape[1])
    if np.isnan(y).all():
        raise InputError(f"all {len(y)} training rows are missing. Train on more rows.")
    clock = Clock().after(series["time"].values).in_zone(series.attrs.get("timezone"))
    if clock.zone:
        inputs["clock_change"] = clock.changes(series["time"].values)

    problem, day = with_curvature(problem, y), samples_in_day(series)
    training = TrainingRows(problem, y, criterion, periods, members, day, inputs, rows.noise_block(), solver)
    recipe = tunable_named(algorithm).from_data(training)
    _check_is_used(rows, solver, recipe)

    (stepper, signals), names = training.finished(recipe), signal_names(series)
    if (
        recipe.method.filters_first
        and not recipe.sampler
        and training.mean_suffices
        and not problem.constraints.moves
    ):
        training.noise = estimate_noise(recipe.problem, signals)
    findings = Findings(
        rows=len(y),
        criterion=criterion if recipe.forecaster else "cost",
        periods=training.periods if recipe.forecaster else [],
        noise=training.noise,
        innovations=report_on(signals, settled(len(y)), names),
        regressors=None if rows.regressors is None else signal_names(rows.regressors),
    )
    tuned = TunedFilter(recipe, findings, stepper, names)
    tuned.training_signals, tuned.clock = signals, clock
    tuned.history.note(y, signals["w"], signals["outlier"].any(axis=1))
    return tuned


def _check_is_used(rows: Rows, solver: str | None, recipe: Recipe) -> None:
    unused = {
        "solver": solver not in (None, recipe.solver),
        "noise": rows.noise is not None and recipe.known_noise is None,
        "regressors": rows.regressors is not None and recipe.forecaster is None,
    }
    for name in filter(unused.get, unused):
        raise InputError(
            f"the algorithm '{recipe.method.algorithm}' cannot use {name}= (--{name}) on this model. "
            "Leave out one or the other."
        )


def check_options(**options: Any) -> None:
    """Refuse a mistake in `tune`'s options before any row is waited for."""
    known = ("algorithm", "criterion", "periods", "members", "solver", "noise", "regressors")
    for name in options.keys() - known:
        raise InputError(f"'{name}' is not an option of tuning. {suggest(name, known)}")
    tunable_named(options.get("algorithm", "auto"))
    as_choice(options.get("criterion", "cost"), "criterion", CRITERIA)
    if options.get("solver") is not None:
        as_choice(options["solver"], "solver", SOLVERS)
    if options.get("periods") is not None:
        as_periods(options["periods"])
