"""What a practitioner would forecast the next sample with.

Each rival takes a `Series`, is fitted and tuned on its first half, and returns its one-step forecasts of the second.
Settings are chosen on the last third of the training rows, or on all of them by a rival that learns as it goes.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter


class Series(NamedTuple):
    """Complete rows `y`, and the lengths of their seasons, shortest first."""

    y: np.ndarray
    seasons: tuple[int, ...]

    @property
    def train(self) -> int:
        return len(self.y) // 2

    @property
    def start(self) -> int:
        """The first row that has all its lags."""
        return max((12, *self.seasons)) + 1

    @property
    def validation(self) -> int:
        return self.train - (self.train - self.start) // 3

    def lagged(self, lag: int) -> np.ndarray:
        return np.vstack([np.repeat(self.y[:1], lag, axis=0), self.y[:-lag]])

    def lags(self, column: int, related: bool) -> np.ndarray:
        """The column's last twelve values and those around each season, and if `related` the others' last two."""
        own = sorted({*range(1, 13), *(season + shift for season in self.seasons for shift in (-1, 0, 1))})
        others = [np.delete(self.lagged(lag), column, axis=1) for lag in (1, 2) if related]
        return np.column_stack([*(self.lagged(lag)[:, column] for lag in own), *others])

    def design(self, column: int, related: bool) -> np.ndarray:
        """The lags, standardized on the training rows, and a constant that a penalty hardly touches."""
        lags = self.lags(column, related)
        known = lags[: self.train]
        return np.column_stack([(lags - known.mean(0)) / (known.std(0) + 1e-12), np.full(len(lags), 1e3)])


def last_value(series: Series) -> np.ndarray:
    return series.lagged(1)[series.train :]


def last_season(series: Series) -> np.ndarray:
    forecasts = [series.lagged(season) for season in series.seasons or (1,)]
    return min(forecasts, key=lambda each: _error(each, series.y, series.start, series.train))[series.train :]


def _each_column(forecast: Callable[[Series, int], np.ndarray]) -> Callable[[Series], np.ndarray]:
    return lambda series: np.column_stack([forecast(series, i) for i in range(series.y.shape[1])])


@_each_column
def ridge(series: Series, column: int) -> np.ndarray:
    y, designs = series.y[:, column], [series.design(column, related) for related in (False, True)]

    def fitted(X: np.ndarray, penalty: float, end: int) -> np.ndarray:
        rows = X[series.start : end]
        return X @ np.linalg.solve(
            rows.T @ rows + penalty * np.eye(X.shape[1]), rows.T @ y[series.start : end]
        )

    best = min(
        itertools.product(designs, np.geomspace(1e-3, 1e3, 7)),
        key=lambda pair: _error(fitted(*pair, series.validation), y, series.validation, series.train),
    )
    return fitted(*best, series.train)[series.train :]


@_each_column
def recursive_ridge(series: Series, column: int) -> np.ndarray:
    """Ridge regression with forgetting, solved again every eight rows."""
    y, designs = series.y[:, column], [series.design(column, related) for related in (False, True)]

    def forecasts(X: np.ndarray, penalty: float, forgetting: float, end: int) -> np.ndarray:
        gram, moment, result = np.zeros((X.shape[1],) * 2), np.zeros(X.shape[1]), np.zeros(len(y))
        for start in range(series.start, end, 8):
            rows = slice(start, start + 8)
            result[rows] = X[rows] @ np.linalg.solve(gram + penalty * np.eye(len(gram)), moment)
            gram = forgetting**8 * gram + X[rows].T @ X[rows]
            moment = forgetting**8 * moment + X[rows].T @ y[rows]
        return result

    best = min(
        itertools.product(designs, (0.01, 1.0, 100.0), (1.0, 0.999)),
        key=lambda each: _error(forecasts(*each, series.train), y, series.validation, series.train),
    )
    return forecasts(*best, len(y))[series.train :]


@_each_column
def holt_winters(series: Series, column: int) -> np.ndarray:
    """Taylor's additive method with up to two seasons and an autoregressive error, by least squares."""
    y, (day, week) = series.y[:, column], (*series.seasons, 1, 1)[:2]
    first = y[: max(day, week)] - y[: max(day, week)].mean()
    daily = first[: len(first) // day * day].reshape(-1, day).mean(0)
    weekly = (first - np.resize(daily, len(first)))[:week]

    def errors(gains: np.ndarray, end: int) -> np.ndarray:
        alpha, delta, omega, phi = gains.tolist()
        level, days, weeks, result = float(y[0] - first[0]), daily.tolist(), weekly.tolist(), []
        for k, value in enumerate(y[:end].tolist()):
            error = value - level - days[k % day] - weeks[k % week]
            level += alpha * error
            days[k % day] += delta * (1 - alpha) * error
            weeks[k % week] += omega * (1 - alpha) * error
            result.append(error)
        return lfilter([1, -phi], 1, result)

    def loss(gains: np.ndarray) -> float:
        return float(np.log(np.mean(errors(gains, series.train)[series.start :] ** 2) + 1e-300))

    fits = (minimize(loss, [alpha, 0.1, 0.1, 0.5], bounds=[(0, 1)] * 4) for alpha in (0.02, 0.6))
    return (y - errors(min(fits, key=lambda fit: fit.fun).x, len(y)))[series.train :]


@_each_column
def lightgbm(series: Series, column: int) -> np.ndarray:
    """On the lags and the phase of each season. It learns the value or its change, with early stopping."""
    import lightgbm as lgb

    y, last = series.y[:, column], series.lagged(1)[:, column]
    lags, phases = series.lags(column, True), [np.arange(len(y)) % season for season in series.seasons]
    fit, check = slice(series.start, series.validation), slice(series.validation, series.train)
    trials = []
    for base, leaves in itertools.product((0 * last, last), (7, 31)):
        X = np.column_stack([lags - base[:, None], last, *phases])
        settings = {"num_leaves": leaves, "learning_rate": 0.05, "verbose": -1, "num_threads": 1}
        data = [lgb.Dataset(X[rows], (y - base)[rows]) for rows in (fit, check)]
        model = lgb.train(settings, data[0], 600, data[1:], callbacks=[lgb.early_stopping(30, verbose=False)])
        trials.append((model.best_score["valid_0"]["l2"], settings, model.best_iteration, X, base))
    _, settings, rounds, X, base = min(trials, key=lambda trial: trial[0])
    rows = slice(series.start, series.train)
    model = lgb.train(settings, lgb.Dataset(X[rows], (y - base)[rows]), rounds)
    return (base + model.predict(X, num_threads=1))[series.train :]


@_each_column
def auto_ets(series: Series, column: int) -> np.ndarray:
    """statsforecast's choice among exponential smoothing models, which takes seasons of at most 24 rows."""
    from statsforecast.models import AutoETS

    y, season = series.y[:, column], next((season for season in series.seasons if season <= 24), 1)
    model = AutoETS(season_length=season).fit(y[: series.train])
    return model.forward(y, h=1, fitted=True)["fitted"][series.train :]


def _error(forecasts: np.ndarray, y: np.ndarray, start: int, end: int) -> float:
    return float(np.mean((forecasts - y)[start:end] ** 2))


RIVALS = {
    "last value": last_value,
    "last season": last_season,
    "ridge": ridge,
    "recursive ridge": recursive_ridge,
    "Holt-Winters": holt_winters,
    "LightGBM": lightgbm,
    "AutoETS": auto_ets,
}
