"""Choosing a filter and its settings from training rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.blocks.forecasters import GradientSample, Mixture
from tvsim.errors import InputError, suggest
from tvsim.problems import Problem
from tvsim.tuning.forecasting import as_periods, best_mixture, chosen_periods
from tvsim.tuning.innovations import report_on
from tvsim.tuning.noise import Noise, estimate_noise, hessian_moments
from tvsim.tuning.preprocessing import interpolated
from tvsim.tuning.recipe import ALGORITHMS, Recipe, converging_steps, run
from tvsim.tuning.samples import as_problem, as_series, samples_in_day, signal_names, with_curvature
from tvsim.tuning.scoring import Scorer, best_between, mean_of, scored, settled, standard_error
from tvsim.tuning.tuned import Findings, TunedFilter

CRITERIA = ("cost", "likelihood")
_ROWS_TO_START = 20
_HASTE = 10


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
    search = Search(with_curvature(problem, y), y, criterion, periods, members, samples_in_day(series))
    recipe = search.best(algorithm)
    stepper = recipe.stepper()
    signals, rows, names = run(stepper, y), settled(len(y)), signal_names(series)
    if recipe.algorithm == "filtered_data":
        search.noise = estimate_noise(recipe.problem, signals)
    findings = Findings(
        rows=len(y),
        criterion=criterion if recipe.forecaster else "cost",
        periods=search.periods if recipe.forecaster else [],
        noise=search.noise,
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
    for name, choices in (("algorithm", ("auto", *ALGORITHMS)), ("criterion", CRITERIA)):
        if (value := options.get(name, choices[0])) not in choices:
            raise InputError(f"{name} = {value!r:.30} is not known. {suggest(str(value), choices)}")
    if options.get("periods") is not None:
        as_periods(options["periods"])


class Search:
    """The searches over one set of training rows. Each candidate runs as the diagram that it would be."""

    def __init__(
        self,
        problem: Problem,
        y: np.ndarray,
        criterion: str = "cost",
        periods: Sequence[float] | None = None,
        members: Sequence[Block] = (),
        day: float | None = None,
    ) -> None:
        self.problem, self.y, self.scorer = problem, y, Scorer(problem, y)
        self.criterion, self.given_periods, self.members, self.day = criterion, periods, members, day
        self.periods: list[float] = []
        self.noise: Noise | None = None

    def best(self, algorithm: str) -> Recipe:
        # If the Hessian depends on y, a forecast outside the data's range could make the cost concave.
        mean_suffices = self.problem.affine_in_y and not self.problem.hessian_depends_on_y
        if algorithm == "filtered_data" and not mean_suffices:
            raise InputError(
                f"filtering the data of '{self.problem.name}' would be biased or unsafe, since its gradient is not "
                "affine in y or its Hessian depends on y. Use algorithm='filtered_gradient'."
            )
        if algorithm == "online_gradient":
            return self.online_gradient()
        if algorithm in ("tv_contract", "tv_ekf"):
            return self.blended(algorithm) if mean_suffices else self.blended_without_forecast(algorithm)
        if mean_suffices and algorithm != "filtered_gradient":
            return self.filtered_data()
        plain = self.online_gradient()
        filtered = self.filtered_gradient(plain)
        return plain if algorithm == "auto" and self._fails(filtered, plain) else filtered

    def filtered_data(self) -> Recipe:
        steps, size = converging_steps(self.problem)
        return self._with_forecaster(Recipe(self.problem, "filtered_data", steps, steps, size), self.y)

    def filtered_gradient(self, pilot: Recipe) -> Recipe:
        """The pilot's path supplies the mean Hessian, and linear terms like those that the filter will meet."""
        problem, w, samples = self.problem, self._predictions(pilot), interpolated(self.y)
        complete = np.isfinite(self.y).all(axis=1)
        rows = complete if complete.any() else slice(None)
        curvature, scatter = hessian_moments(problem, w[rows], samples[rows])
        sampler = GradientSample(
            problem, curvature, _needs(problem, w, samples), caution=scatter, x0=pilot.x0
        )
        terms = sampler.linear_term(w, samples)
        terms[(np.isnan(self.y) @ sampler.needs.T > 0) | ~np.isfinite(terms)] = np.nan
        steps, size = converging_steps(sampler.model())
        recipe = Recipe(problem, "filtered_gradient", steps, steps, size, pilot.x0, sampler=sampler)
        return self._with_forecaster(recipe, terms, fastest=1.3 / scatter, alike=True)

    def blended(self, algorithm: str) -> Recipe:
        """The paper's filters on the raw samples, with the covariances that the filtered data reveal."""
        filtered = self.filtered_data()
        self.noise = noise = estimate_noise(self.problem, run(filtered.stepper(), self.y))
        if algorithm == "tv_ekf":
            return replace(filtered, algorithm=algorithm, Q=noise.Q, R=noise.R)
        return replace(filtered, algorithm=algorithm, K=noise.gain)

    def blended_without_forecast(self, algorithm: str) -> Recipe:
        """One correction step and no prediction, which leaves one number to choose: K, or Q as a share of R."""
        start = Recipe(self.problem, "tv_contract", 0, 1, 1 / self.problem.L, self._start())
        contract = replace(start, K=best_between(lambda K: self._cost(replace(start, K=K)), 1e-4, 1.0)[0])
        if algorithm == "tv_contract":
            return contract
        signals = run(contract.stepper(), self.y)
        R = mean_of((signals["u"] - signals["w"]) ** 2) or 1.0
        ekf = replace(start, algorithm=algorithm, R=R)
        return replace(
            ekf, Q=R * best_between(lambda share: self._cost(replace(ekf, Q=share * R)), 1e-7, 1e3)[0]
        )

    def online_gradient(self) -> Recipe:
        def best_step(C: int) -> tuple[float, Recipe]:
            start = Recipe(self.problem, "online_gradient", 0, C, math.nan, x0)
            size, score = best_between(
                lambda size: self._cost(replace(start, step_size=size)), 1e-3 * most / C, most
            )
            return score, replace(start, step_size=size)

        x0, most = self._start(), 2 / (self.problem.mu + self.problem.L)
        return min(map(best_step, (1, 5)), key=lambda pair: pair[0])[1]

    def _with_forecaster(self, recipe: Recipe, measured: np.ndarray, **expectations: Any) -> Recipe:
        def losses(mixture: Mixture) -> np.ndarray:
            signals = run(replace(recipe, forecaster=mixture).stepper(), self.y)
            return self.scorer.costs(signals["w"]) if self.criterion == "cost" else -signals["log_likelihood"]

        self.periods = chosen_periods(measured, self.given_periods, self.day)
        return replace(
            recipe, forecaster=best_mixture(measured, self.periods, self.members, losses, **expectations)
        )

    def _start(self) -> np.ndarray:
        """The optimizer for the first few rows, so that small steps are not judged by their way from zero."""
        usable = self.scorer.usable
        first = interpolated(self.y)[usable if usable.any() else slice(None)][:_ROWS_TO_START]
        return self.problem.solve(first, np.full(len(first), 1 / len(first))).reshape(self.problem.n)

    def _predictions(self, recipe: Recipe) -> np.ndarray:
        return run(recipe.stepper(), self.y)["w"]

    def _cost(self, recipe: Recipe) -> float:
        return self.scorer.training_score(self._predictions(recipe))

    def _fails(self, filtered: Recipe, plain: Recipe) -> bool:
        """A fixed step cannot adapt later, so it replaces the filter only if even a hasty one clearly wins."""
        hasty = replace(plain, step_size=min(_HASTE * plain.step_size, 1 / self.problem.L))
        if math.isinf(scored(self._cost, filtered)):
            return True
        loss = self.scorer.costs(self._predictions(filtered)) - self.scorer.costs(self._predictions(hasty))
        return mean_of(loss[len(loss) // 2 :]) > 3 * standard_error(loss[len(loss) // 2 :])


def _needs(problem: Problem, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which entries of y each entry of the gradient depends on, probed beside the path and far from it."""
    rows = np.linspace(0, len(y) - 1, 8 if problem.n > 50 else 200).astype(int)
    nudged = x[rows] + np.random.default_rng(0).uniform(0.01, 1, (len(rows), problem.n))
    with np.errstate(all="ignore"):
        slopes = [problem.mixed_derivative(points, y[rows]) for points in (x[rows], nudged)]
    needs = (np.concatenate(slopes) != 0).any(axis=0)
    return (needs | ~needs.any(axis=1, keepdims=True) | ~needs.any(axis=0)).astype(float)
