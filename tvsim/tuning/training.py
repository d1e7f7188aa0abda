"""The searches over one set of training rows. Each candidate runs as the diagram that it would be."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.blocks.forecasters import GradientSample, Mixture
from tvsim.blocks.forecasters.cascade import rooted
from tvsim.blocks.forecasters.known_noise import KnownNoise
from tvsim.engine import Stepper
from tvsim.methods.recipe import Recipe, run
from tvsim.problems import Problem
from tvsim.tuning.cascade import cascade_for, count_sizes
from tvsim.tuning.forecasting import best_mixture, chosen_periods
from tvsim.tuning.noise import Noise, estimate_noise, hessian_moments
from tvsim.tuning.preprocessing import interpolated, without_outliers
from tvsim.tuning.scoring import Scorer, best_between, mean_of, scored, settled, standard_error

_ROWS_TO_START = 20
# Past the first number of rows, compiling a shorter run for the trials takes less time than it saves.
_MOST_TRIAL_ROWS, _SHORT_TRIAL = 25_000, 10_000


@dataclass(eq=False)
class Training:
    """What an algorithm may take its settings from.

    `solver` and `known_noise` are what the user has stated, `inputs` are the diagram's other inputs,
    and `day` the rows in a day.
    """

    problem: Problem
    y: np.ndarray
    criterion: str = "cost"
    given_periods: Sequence[float] | None = None
    members: Sequence[Block] = ()
    day: float | None = None
    inputs: dict[str, np.ndarray] = field(default_factory=dict)
    known_noise: KnownNoise | None = None
    solver: str | None = None

    def __post_init__(self) -> None:
        self.scorer = Scorer(self.problem, self.y)
        self.periods: list[float] = []
        self._trials: dict[Recipe, tuple[Stepper, dict[str, np.ndarray]]] = {}
        self.noise: Noise | None = None

    @property
    def mean_suffices(self) -> bool:
        """Whether the mean of y sets the optimizer, and no forecast of it can make the cost concave."""
        return self.problem.affine_in_y and not self.problem.hessian_depends_on_y

    def start(self) -> np.ndarray:
        """The optimizer for the first few rows, so that small steps are not judged by their way from zero."""
        usable = self.scorer.usable
        first = interpolated(self.y)[usable if usable.any() else slice(None)][:_ROWS_TO_START]
        return self.problem.solve(first, np.full(len(first), 1 / len(first))).ravel()

    def run(self, recipe: Recipe) -> dict[str, np.ndarray]:
        return self.finished(recipe)[1]

    def finished(self, recipe: Recipe) -> tuple[Stepper, dict[str, np.ndarray]]:
        """A run that has seen the training rows, and its signals."""
        if recipe in self._trials:
            return self._trials[recipe]
        stepper = recipe.stepper(len(self.y))
        return stepper, run(stepper, self.y, self.inputs)

    def best(self, candidate: Callable[[float], Recipe], low: float, high: float) -> tuple[Recipe, float]:
        """The candidate, for a number in this range, whose predictions cost least; and that cost."""
        number, cost = best_between(lambda number: self._cost(candidate(number)), low, high)
        return candidate(number), cost

    def loses(self, recipe: Recipe, rival: Recipe) -> bool:
        """Whether a recipe diverges, or clearly costs more than the rival."""
        if math.isinf(scored(self._cost, recipe)):
            return True
        loss = self.scorer.costs(self.run(recipe)["w"]) - self.scorer.costs(self.run(rival)["w"])
        return mean_of(loss[len(loss) // 2 :]) > 3 * standard_error(loss[len(loss) // 2 :])

    def with_forecaster(self, recipe: Recipe, measured: np.ndarray, **expectations: Any) -> Recipe:
        """The recipe with the best forecaster of what it measures."""
        clean, regressors = without_outliers(measured), self.inputs.get("regressors")
        # Members forecast the data as they are, and linear terms are no counts.
        counts = np.zeros(clean.shape[1]) if self.members or recipe.sampler else count_sizes(clean)
        self.periods = chosen_periods(inner := rooted(clean, counts), self.given_periods, self.day)
        local_day = self.day if "clock_change" in self.inputs and self.day in self.periods else None
        cascade = cascade_for(clean, counts, self.periods, local_day, regressors)

        @cache
        def around(mixture: Mixture) -> Recipe:
            # Linear terms depend on the decisions, and that loop is stable only with the mixture's slow gains.
            is_bare = recipe.sampler and regressors is None
            return recipe.but(forecaster=mixture if is_bare else cascade(mixture))

        # An outlier, and the forecast after it, would outweigh all other rows.
        wild = (np.isnan(clean) & ~np.isnan(measured)).any(axis=1)
        rows = len(wild) if len(wild) <= _MOST_TRIAL_ROWS else _SHORT_TRIAL
        unfit, trials = (wild | np.roll(wild, 1))[:rows], self
        if rows < len(wild):
            inputs = {name: values[:rows] for name, values in self.inputs.items()}
            trials = Training(self.problem, self.y[:rows], inputs=inputs)

        def losses(mixture: Mixture) -> np.ndarray:
            _, signals = trials._trials[around(mixture)] = trials.finished(around(mixture))
            by_cost = self.criterion == "cost"
            each = trials.scorer.costs(signals["w"]) if by_cost else -signals["log_likelihood"]
            return np.where(unfit, np.nan, each)[settled(len(each))]

        best = best_mixture(inner, self.periods, self.members, losses, local_day=local_day, **expectations)
        return around(best)

    def gradient_sampler(self, pilot: Recipe) -> tuple[GradientSample, np.ndarray]:
        """A sampler for the mean Hessian along the pilot's path, and what it measures there."""
        problem, w, samples = self.problem, self.run(pilot)["w"], interpolated(self.y)
        complete = np.isfinite(self.y).all(axis=1)
        rows = complete if complete.any() else slice(None)
        curvature, scatter = hessian_moments(problem, w[rows], samples[rows])
        needs = _needs(problem, w, samples)
        sampler = GradientSample(problem, curvature, needs, caution=scatter, x0=pilot.x0, y0=samples[0])
        terms = sampler.linear_term(w, samples)
        terms[(np.isnan(self.y) @ sampler.needs.T > 0) | ~np.isfinite(terms)] = np.nan
        return sampler, terms

    def covariances(self, filtered: Recipe) -> Noise:
        self.noise = estimate_noise(self.problem, self.run(filtered))
        return self.noise

    def residual_variance(self, recipe: Recipe) -> float:
        signals = self.run(recipe)
        return mean_of((signals["u"] - signals["w"]) ** 2) or 1.0

    def _cost(self, recipe: Recipe) -> float:
        return self.scorer.training_score(self.run(recipe)["w"])


def _needs(problem: Problem, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Which entries of y each entry of the gradient depends on, probed beside the path and far from it."""
    rows = np.linspace(0, len(y) - 1, 8 if problem.n > 50 else 200).astype(int)
    reach = abs(x).max(axis=0)
    reach[reach == 0] = reach.max() or 1.0
    nudged = x[rows] + reach * np.random.default_rng(0).uniform(0.01, 1, (len(rows), problem.n))
    with np.errstate(all="ignore"):
        slopes = [problem.mixed_derivative(points, y[rows]) for points in (x[rows], nudged)]
    needs = (np.concatenate(slopes) != 0).any(axis=0)
    return (needs | ~needs.any(axis=1, keepdims=True) | ~needs.any(axis=0)).astype(float)
