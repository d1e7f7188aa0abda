"""What a method may take its settings from, when there are only training rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from tvsim.blocks.forecasters import GradientSample
from tvsim.blocks.forecasters.known_noise import KnownNoise
from tvsim.methods.recipe import Recipe
from tvsim.problems import Problem


class Training(ABC):
    problem: Problem
    y: np.ndarray
    #: The solver that the user has chosen.
    solver: str | None
    #: The noise that the user has stated.
    known_noise: KnownNoise | None

    @property
    def mean_suffices(self) -> bool:
        """Whether the mean of y sets the optimizer, and no forecast of it can make the cost concave."""
        return self.problem.affine_in_y and not self.problem.hessian_depends_on_y

    @abstractmethod
    def start(self) -> np.ndarray:
        """The optimizer for the first few rows, so that small steps are not judged by their way from zero."""

    @abstractmethod
    def run(self, recipe: Recipe) -> dict[str, np.ndarray]:
        """A recipe's signals on the training rows."""

    @abstractmethod
    def best(self, candidate: Callable[[float], Recipe], low: float, high: float) -> tuple[Recipe, float]:
        """The candidate, for a number in this range, whose predictions cost least; and that cost."""

    @abstractmethod
    def loses(self, recipe: Recipe, rival: Recipe) -> bool:
        """Whether a recipe diverges, or clearly costs more than the rival."""

    @abstractmethod
    def with_forecaster(self, recipe: Recipe, measured: np.ndarray, **expectations: Any) -> Recipe:
        """The recipe with the best forecaster of what it measures."""

    @abstractmethod
    def gradient_sampler(self, pilot: Recipe) -> tuple[GradientSample, np.ndarray]:
        """A sampler for the mean Hessian along the pilot's path, and what it measures there."""

    @abstractmethod
    def covariances(self, filtered: Recipe) -> Any:
        """The `Q`, `R` and `gain` that a filter of the data reveals."""

    @abstractmethod
    def residual_variance(self, recipe: Recipe) -> float:
        """The mean square of u − w."""
