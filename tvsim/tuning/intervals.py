"""Intervals for the next sample's optimizer, calibrated on past errors. They are not a certificate."""

import math
from collections import deque
from typing import Any

import numpy as np
import pandas as pd

from tvsim.compiler.arrays import Array
from tvsim.errors import DivergenceError, InputError
from tvsim.errors.checks import as_number
from tvsim.problems import Problem
from tvsim.tuning.scoring import held

WINDOW = 1000
HIGHEST_LEVEL = 1 - 2 / WINDOW
_REMEMBERED = 20_000  # older rows have no weight left
_GAINS = np.array([[0.3], [0.05], [0.005]])
_SHARES = np.array([0.35, 0.4, 0.25])
_PHASE_GAIN, _PHASE_REACH = 0.1, 1 / 48
_LONGEST_SEASON = 1500
_ROUNDING = 1e-11
_LARGEST = 30  # one error counts for at most so many usual ones


class ErrorHistory:
    """How far each prediction was from the optimizer of the sample that followed it.

    An error's expected size is an average of the recent ones, times a factor for the phase of the season. An interval
    is that size times the quantiles of the last `WINDOW` errors, each divided by the size expected of it.
    Samples are solved only once an interval is asked for.
    """

    def __init__(self, problem: Problem, season: float = 1, saved: dict[str, Any] | None = None) -> None:
        self.problem, self.season, n = problem, season, problem.variables.shown.size
        self._waiting: deque[tuple[np.ndarray, ...]] = deque()
        self._waiting_rows = self.rows = 0
        self.sizes, self.phases = np.zeros((len(_GAINS), n)), np.ones((round(season), n))
        self.seen, self.optimizer = np.zeros(n), np.zeros(0)
        self.sample = np.full(problem.d, np.nan)
        self.scores = [np.zeros(0)] * n
        if saved is not None:
            self.rows, self.optimizer = saved["rows"], np.array(saved["optimizer"], float)
            self.scores = [np.array(saved["scores"][entry], float) for entry in range(n)]
            for key in ("sizes", "phases", "seen", "sample"):
                vars(self)[key] = np.array(saved[key], float).reshape(vars(self)[key].shape)

    def saved(self) -> dict[str, Any]:
        self._catch_up()
        keys = ("season", "rows", "sizes", "phases", "seen", "optimizer", "sample", "scores")
        return {key: vars(self)[key] for key in keys}

    def note(self, y: np.ndarray, w: np.ndarray, outliers: Array) -> None:
        """Keep samples, their predictions, and whether each row held an outlier."""
        self.rows += max(len(y) - _REMEMBERED, 0)
        self._waiting.append(tuple(each[-_REMEMBERED:].copy() for each in (y, w, outliers)))
        self._waiting_rows += len(self._waiting[-1][0])
        while self._waiting_rows - len(self._waiting[0][0]) >= _REMEMBERED:
            dropped = len(self._waiting.popleft()[0])
            self._waiting_rows, self.rows = self._waiting_rows - dropped, self.rows + dropped

    def interval(self, ahead: np.ndarray, level: float) -> np.ndarray:
        """The lower and upper ends around one prediction."""
        tails, fewest = _tails(level)
        self._catch_up()
        ends = [
            np.quantile(each, tails) if len(each) >= fewest else np.full(2, np.nan) for each in self.scores
        ]
        return self._around(ahead, np.transpose(ends) * self._expected_size())

    def intervals(
        self, y: np.ndarray, w: np.ndarray, outliers: Array, level: float, hindsight: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in these rows, and give the interval after each, and their optimizers. `w` has one row more.

        Of the first `hindsight` rows, those with too few errors before them borrow the first width that is known.
        """
        tails, fewest = _tails(level)
        self._catch_up()
        earlier, optimizers = self.scores, self._solve(y)
        scores, sizes = self._learn(_errors(optimizers, w[:-1], outliers))
        ends = np.empty((2, *scores.shape))
        for entry, (old, new) in enumerate(zip(earlier, scores.T, strict=True)):
            known = ~np.isnan(new)
            window = pd.Series(np.concatenate([[np.nan], old, new[known]])).rolling(WINDOW, fewest)
            for end, tail in zip(ends, tails, strict=True):
                end[:, entry] = window.quantile(tail).to_numpy()[len(old) + known.cumsum()]
        offsets = ends * sizes
        for each in offsets:
            each[:hindsight] = pd.DataFrame(each[:hindsight]).bfill().to_numpy()
        return self._around(w[1:], offsets), optimizers

    def _catch_up(self) -> None:
        if self._waiting:
            y, w, outliers = map(np.concatenate, zip(*self._waiting, strict=True))
            self._learn(_errors(self._solve(y), w, outliers))
            self._waiting.clear()
            self._waiting_rows = 0

    def _solve(self, y: np.ndarray) -> np.ndarray:
        """Each row's optimizer. NaN for an entry whose own signal is missing, or for the row if it has none."""
        filled, gaps = held(np.vstack([self.sample, y]))[1:], np.isnan(y)
        try:
            optimizers = self.problem.solve(filled, x_last=self.optimizer if self.optimizer.size else None)
        except (InputError, DivergenceError):
            return np.full((len(y), len(self.seen)), np.nan)
        self.sample, self.optimizer = filled[-1], optimizers[-1]
        has_own_signals = len(self.seen) == self.problem.d and not self.problem.data.is_named
        return np.where(gaps if has_own_signals else gaps.any(1, keepdims=True), np.nan, optimizers)

    def _learn(self, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each error over the size expected of it, and the size expected of the next."""
        scores, sizes, expected = np.empty_like(errors), np.empty_like(errors), self._expected_size()
        reach = int(_PHASE_REACH * self.season)
        nearby, known = np.arange(-reach, reach + 1), ~np.isnan(errors)
        known[0] &= self.rows > 0  # the first sample has no prediction
        for row, size in enumerate(abs(np.nan_to_num(errors))):
            phase, usual = self._phase(), self.sizes[-1]
            judged = known[row] & (usual > 0)
            scores[row] = (
                np.where(judged, errors[row], np.where(known[row] & (size == 0), 0.0, np.nan)) / expected
            )
            size = np.where(judged, np.minimum(size, _LARGEST * expected), size)
            if len(self.phases) > 1:
                slots = (phase + nearby) % len(self.phases)
                factor = np.minimum(0.1 + 0.9 * size / np.where(judged, usual, 1.0), 5.0)
                size = size / self.phases[phase]
                self.phases[slots] += _PHASE_GAIN / len(nearby) * judged * (factor - self.phases[slots])
            self.sizes += known[row] * np.maximum(_GAINS, 1 / (self.seen + 1)) * (size - self.sizes)
            self.seen += known[row]
            self.rows += 1
            sizes[row] = expected = self._expected_size()
        pairs = zip(self.scores, scores.T, strict=True)
        self.scores = [np.concatenate([old, new[~np.isnan(new)]])[-WINDOW:] for old, new in pairs]
        return scores, sizes

    def _phase(self) -> int:
        return int(self.rows % self.season) % len(self.phases)

    def _expected_size(self) -> np.ndarray:
        return _SHARES @ self.sizes * self.phases[self._phase()] + 1e-200

    def _around(self, ahead: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Wider by the solver's rounding, and within the bounds that always hold."""
        ends = ahead + offsets
        ends[0] -= _ROUNDING * abs(ahead)
        ends[1] += _ROUNDING * abs(ahead)
        return ends.clip(*(np.ravel(end)[: len(self.seen)] for end in self.problem.polyhedron.constant_box))


def _errors(optimizers: np.ndarray, w: np.ndarray, outliers: Array) -> np.ndarray:
    """Rounding counts as no error, or it would become the usual size for an entry that has not moved yet."""
    errors = np.where(abs(optimizers - w) <= _ROUNDING * abs(w), 0.0, optimizers - w)
    return np.where(outliers[:, None], np.nan, errors)


def season_of(periods: list[float]) -> float:
    return periods[0] if periods and periods[0] <= _LONGEST_SEASON else 1.0


def interval_names(names: Any) -> list[str]:
    """The headings of the decisions, then of their lower ends, then of their upper ones."""
    return [f"{name}{end}" for end in ("", "_lower", "_upper") for name in names]


def interval_note(level: float, coverage: float = math.nan) -> str:
    found = "" if math.isnan(coverage) else f" They held {coverage:.1%} on the later rows."
    return (
        f"Intervals: meant to hold {100 * level:g}% of the next sample's optimizers.{found} "
        "They are calibrated on past errors, and are not a certificate."
    )


def _tails(level: float) -> tuple[tuple[float, float], int]:
    """The two quantiles, and the fewest errors that show them."""
    level = as_level(level)
    return ((1 - level) / 2, (1 + level) / 2), min(math.ceil(2 / (1 - level) - 1e-9), WINDOW)


def as_level(level: Any) -> float:
    share = as_number(level, "the interval's level")
    if not 0 < share <= HIGHEST_LEVEL:
        raise InputError(
            f"the interval's level is {share:g}, but it must be above 0 and at most {HIGHEST_LEVEL}, such as 0.9."
        )
    return share
