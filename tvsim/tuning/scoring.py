"""Scores that need no truth: what a prediction costs on the sample that follows it."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import orth

from tvsim.errors import DivergenceError
from tvsim.problems import Problem
from tvsim.problems.sample import Sample

Choice = TypeVar("Choice")
_BATCHES = 20
_TIE = 1e-6
#: `track` tunes on at most so many rows, and works on so many at a time.
MOST_ROWS = 100_000


def settled(rows: int) -> slice:
    """The training rows that count: all but the first fifth, in which a filter finds its feet."""
    return slice(math.ceil(rows / 5), None)


def stretches(start: int, end: int) -> list[slice]:
    """These rows in parts of at most `MOST_ROWS`. Only the first may be short."""
    return [slice(max(last - MOST_ROWS, start), last) for last in reversed(range(end, start, -MOST_ROWS))]


class Scorer:
    """f(w; y) + g(w) for each row of y that can judge a prediction w; NaN for the others.

    w was made before y was seen, so the mean is the expected cost, whatever the model. A row with gaps judges
    only what its other entries determine: each gap holds its last value, and w may move freely in the
    directions that the gaps govern. Where the gradient is not affine in y, only complete rows judge.

    Where the set moves, a prediction may lie outside it and cost too little. Its cost is then that of the
    Lagrangian at the sample's optimizer and multipliers: f, less its tangent there.
    `filled` is y with its gaps held, and `solved` are the optimizers of its rows, if they are at hand.
    """

    def __init__(
        self,
        problem: Problem,
        y: np.ndarray,
        filled: np.ndarray | None = None,
        solved: np.ndarray | None = None,
    ) -> None:
        self.problem, gaps = problem, np.isnan(y)
        self.usable = ~(gaps.all(axis=1) if problem.affine_in_y else gaps.any(axis=1))
        self.samples = held(y) if filled is None else filled
        is_free = not (problem.constraints or problem.depends_on_last)
        self._partial = np.flatnonzero(self.usable & gaps.any(axis=1) & is_free)
        self._optimizers = solved
        self._free_steps = self._newton_steps(gaps[self._partial]) if len(self._partial) else []

    def costs(self, w: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            costs = self._above_tangent(w) if self.problem.constraints.moves else self._cost(w, self.samples)
            if self._free_steps:
                moved, samples = w[self._partial], self.samples[self._partial]
                gradients = self.problem.gradient(moved, samples)
                for rows, directions in self._free_steps:
                    moved[rows] -= gradients[rows] @ directions @ directions.T
                freed = self._cost(self.problem.regularizer.project(moved), samples)
                costs[self._partial] = np.fmin(costs[self._partial], freed)
        return np.where(self.usable, np.where(np.isnan(costs), np.inf, costs), np.nan)

    def _cost(self, w: np.ndarray, y: np.ndarray) -> np.ndarray:
        # Where moves have a price, each decision pays for the one from the row before.
        last = np.vstack([w[:1], w[:-1]]) if self.problem.depends_on_last else None
        g = self.problem.regularizer.value(self.problem.variables.padded(w, "x"))
        return self.problem.cost(w, y, x_last=last) + g

    def _above_tangent(self, w: np.ndarray) -> np.ndarray:
        if self._optimizers is None:
            self._optimizers = self.problem.solve(self.samples)
        # Auxiliary variables enter f linearly, so they drop out.
        f, padded = self.problem.smooth, self.problem.variables.padded
        w, x = padded(w, "x"), padded(self._optimizers, "x")
        sample = Sample(self.samples, None, x if self.problem.depends_on_last else None)
        return f.value(w, sample) - f.value(x, sample) - (f.gradient(x, sample) * (w - x)).sum(axis=1)

    def _newton_steps(self, gaps: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each pattern of gaps: its rows, and the directions that it frees, orthonormal under the Hessian."""
        y = self.samples[self.usable].mean(axis=0)
        x = self.problem.solve(y[None])[0]
        root = np.linalg.inv(np.linalg.cholesky(self.problem.hessian(x, y)))
        effects = root @ self.problem.mixed_derivative(x, y)
        lengths = np.linalg.norm(effects, axis=0)
        effects /= np.where(lengths > 0, lengths, 1.0)  # or an entry in small units would free no direction
        patterns, index = np.unique(gaps, axis=0, return_inverse=True)
        return [
            (np.flatnonzero(index == k), root.T @ orth(effects[:, each])) for k, each in enumerate(patterns)
        ]

    def training_score(self, w: np.ndarray) -> float:
        return mean_of(self.costs(w)[settled(len(w))], empty=0.0)


def held(y: np.ndarray) -> np.ndarray:
    """Fill each gap with the last value seen, or with zero before the first."""
    return pd.DataFrame(y).ffill().fillna(0.0).to_numpy() if np.isnan(y).any() else y


def mean_of(values: np.ndarray, empty: float = math.nan) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else empty


def standard_error(values: np.ndarray) -> float:
    """Of the mean, from the means of consecutive batches, since neighbouring samples are alike."""
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return math.nan
    means = [batch.mean() for batch in np.array_split(known, min(_BATCHES, len(known)))]
    return float(np.std(means, ddof=1) / math.sqrt(len(means)))


def scored(score: Callable[[Choice], float], choice: Choice) -> float:
    """A choice's score, which is infinite if its run diverges."""
    try:
        return score(choice)
    except DivergenceError:
        return math.inf


def best_of(score: Callable[[Choice], float], choices: Iterable[Choice]) -> Choice:
    """The choice with the least score; the first of them in a tie."""
    return min(choices, key=lambda choice: scored(score, choice))


def clear_winner(losses: Callable[[Choice], np.ndarray], choices: Sequence[Choice]) -> Choice:
    """The first choice, unless others beat it, row by row, by more than a standard error; then their best."""

    def handicapped(choice: Choice) -> float:
        with np.errstate(invalid="ignore"):
            difference = losses(choice) - losses(choices[0])
        doubt = standard_error(difference)
        if math.isnan(doubt):
            return math.inf
        # Two choices that differ only by rounding tie.
        return mean_of(difference) + doubt + (_TIE * standard_error(losses(choice)) if doubt else 0.0)

    if math.isinf(scored(lambda choice: mean_of(losses(choice)), choices[0])):
        return best_of(lambda choice: mean_of(losses(choice)), choices)
    return best_of(handicapped, choices)


def best_between(score: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """Search a positive number on a logarithmic grid, then close in. Returns it and its score."""
    grid = np.geomspace(high, low, 8)
    scores = {float(value): scored(score, float(value)) for value in grid}
    ratio = grid[0] / grid[1]
    for _ in range(3):
        best, ratio = min(scores, key=scores.__getitem__), math.sqrt(ratio)
        beside = best * ratio, best / ratio
        scores |= {value: scored(score, value) for value in beside if low < value < high}
    return min(scores.items(), key=lambda pair: pair[1])
