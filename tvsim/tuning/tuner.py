"""Choosing a filter and its settings from training rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from tvsim.blocks import Block
from tvsim.compiler.waiting import waiting
from tvsim.data.clock import Clock
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_choice
from tvsim.methods.recipe import Recipe
from tvsim.solvers import SOLVERS
from tvsim.tuning.algorithms import algorithm_named
from tvsim.tuning.findings import Findings
from tvsim.tuning.forecasting import as_periods
from tvsim.tuning.innovations import report_on
from tvsim.tuning.noise import estimate_noise
from tvsim.tuning.preprocessing import interpolated
from tvsim.tuning.samples import as_model, as_problem, named_data, samples_in_day, signal_names
from tvsim.tuning.scoring import settled
from tvsim.tuning.side_inputs import OPTIONS, Rows, stated_variance
from tvsim.tuning.training import Training
from tvsim.tuning.tuned import TunedFilter

CRITERIA = ("cost", "likelihood")


class Options(NamedTuple):
    """The choices that `tune` leaves to the user."""

    algorithm: str = "auto"
    criterion: str = "cost"
    periods: Sequence[float] | None = None
    members: Sequence[Block] = ()
    solver: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """A mistake is refused before any row is waited for."""
        if name := min(given.keys() - cls._fields, default=None):
            known = (*cls._fields, "noise_variance", "regressors")
            raise InputError(f"'{name}' is not an option of tuning. {suggest(name, known)}")
        options = cls(**given)
        algorithm_named(options.algorithm)
        as_choice(options.criterion, "criterion", CRITERIA)
        if options.solver is not None:
            as_choice(options.solver, "solver", SOLVERS)
        if options.periods is not None:
            as_periods(options.periods)
        return options


@waiting("tuning")
def tune(
    problem: Any,
    y: Any,
    *,
    algorithm: str = "auto",
    criterion: str = "cost",
    periods: Sequence[float] | None = None,
    members: Sequence[Block] = (),
    solver: str | None = None,
    noise_variance: Any = None,
    regressors: Any = None,
    noise: Any = None,
) -> TunedFilter:
    """Choose a filter, its forecaster, its step sizes and its gain from training rows alone.

    Parameters
    ----------
    problem : Problem, or a model's name or path
    y : array, DataFrame, DataArray, dict, Dataset or path
        The training rows, as in `track`. NaN marks a missing entry.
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
    noise_variance, regressors, noise : optional
        As in `track`, for these rows.

    Returns
    -------
    TunedFilter
        It has seen the training rows, and `step` goes on from there. Its `system` starts afresh.

    Examples
    --------
    >>> y = 20 + np.random.default_rng(0).standard_normal(100)  # synthetic
    >>> tuned = tune("tracking", y)
    >>> tuned.choices["algorithm"], tuned.step(21.0).round()
    ('filtered_data', array([20.]))
    """
    options = Options.checked(
        algorithm=algorithm, criterion=criterion, periods=periods, members=members, solver=solver
    )
    problem = as_model(problem)
    rows = Rows.read(y, regressors, stated_variance(noise_variance, noise), named_data(problem))
    return tuned_on(problem, rows, options)


def tuned_on(problem: Any, rows: Rows, options: Options) -> TunedFilter:
    """`tune`, for rows that have been read."""
    algorithm, criterion, periods, members, solver = options
    series, y, inputs = rows.series, rows.series.values, rows.inputs()
    problem = as_problem(problem, y.shape[1])
    if np.isnan(y).all():
        raise InputError(f"all {len(y)} training rows are missing. Train on more rows.")
    clock = Clock.of(series)
    if clock.zone and clock.step:
        at_start = clock._replace(last=clock.first, untimed=-1)
        inputs["clock_change"] = at_start.changes(series["time"].values, len(y))

    complete, day = np.isfinite(y).all(axis=1), samples_in_day(clock)
    problem = problem.estimate_curvature(y if complete.any() else interpolated(y))
    training = Training(problem, y, criterion, periods, members, day, inputs, rows.noise_block(), solver)
    recipe = algorithm_named(algorithm).settings(training)
    _check_is_used(rows, solver, recipe)

    (stepper, signals), names = training.finished(recipe), signal_names(series)
    is_plain = problem.curvature.mu and not (problem.constraints.moves or problem.depends_on_last)
    if recipe.method.filters_first and not recipe.sampler and training.mean_suffices and is_plain:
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
    tuned._remember(y, signals)
    return tuned


def _check_is_used(rows: Rows, solver: str | None, recipe: Recipe) -> None:
    unused = {
        "solver= (--solver)": solver not in (None, recipe.solver),
        OPTIONS["noise"]: rows.noise is not None and recipe.known_noise is None,
        OPTIONS["regressors"]: rows.regressors is not None and recipe.forecaster is None,
    }
    if option := next(filter(unused.get, unused), None):
        raise InputError(
            f"the algorithm '{recipe.method.algorithm}' cannot use {option} on this model. Leave out one or the other."
        )
