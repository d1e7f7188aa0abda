"""Fitting a forecaster to training rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.blocks.forecasters import DampedTrend, Forecaster, Level, Mixture, PeriodicKernel
from tvsim.blocks.forecasters.trend import trend_bank
from tvsim.compiler.waiting import waiting
from tvsim.data.clock import Clock
from tvsim.engine import Stepper
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_floats
from tvsim.methods.recipe import engine_for
from tvsim.tuning.periods import find_periods, with_calendar
from tvsim.tuning.preprocessing import factor_axes, interpolated, noise_scale, without_outliers
from tvsim.tuning.profiles import fit_profiles
from tvsim.tuning.samples import as_series, samples_in_day
from tvsim.tuning.scoring import best_between, best_of, clear_winner, mean_of, settled

KINDS = ("mixture", "level", "damped_trend", "seasonal", "periodic_kernel")
_SWITCHING_RATES = (0.003, 0.0007, 0.02)


@waiting("fitting the forecaster")
def fit_forecaster(
    y: Any, kind: str = "mixture", *, periods: Sequence[float] | None = None, members: Sequence[Block] = ()
) -> Forecaster:
    """Choose a forecaster's settings by its one-step errors on training rows.

    The block starts with nothing learnt, so run it from the first row. Its forecasts of the training rows use
    settings chosen from all of them; its later forecasts use only the past.

    Parameters
    ----------
    y : array, DataFrame or DataArray
        The training rows. NaN marks a missing entry.
    kind : {"mixture", "level", "damped_trend", "seasonal", "periodic_kernel"}
        The mixture weighs trends and seasonal profiles as data arrive, and is nearly always the best.
    periods : sequence of float, optional
        In samples. By default they are found from the data.
    members : sequence of blocks
        More forecasters for the mixture to weigh.

    Returns
    -------
    Forecaster
        A block to pass as `predictor=`, or to run with `simulate`.

    Examples
    --------
    >>> ramp = 2.0 * np.arange(50)
    >>> fit_forecaster(ramp, "level").gain  # only the last sample keeps up with a ramp
    1.0
    """
    if kind not in KINDS:
        raise InputError(f"'{kind}' is not a kind of forecaster. {suggest(str(kind), KINDS)}")
    if members and kind != "mixture":
        raise InputError(f"only the mixture has members, and kind is '{kind}'.")
    series = as_series(y)
    y, signals = series.values, series.shape[1]
    if kind == "level":
        return fit_level(y)
    error = _forecast_error(y)
    if kind == "damped_trend":
        grid = itertools.product(np.geomspace(1, 0.01, 12), (0, 0.1, 0.3, 0.6), (0.8, 0.95))
        return best_of(error, (DampedTrend(signals, g, share * g * g, damping) for g, share, damping in grid))
    periods = chosen_periods(clean := without_outliers(y), periods, samples_in_day(Clock.of(series)))
    if kind == "mixture":
        return best_mixture(clean, periods, members, lambda block: -_signal(block, y, "log_likelihood"))
    if not periods:
        raise InputError(
            f"no period was found in the {len(y)} rows. Give periods=, or use the kind 'mixture'."
        )
    if kind == "seasonal":
        return best_of(error, fit_profiles(interpolated(y), periods, noise_scale(y))[0])
    shapes = itertools.product((0.25, 0.5, 1.0), (1.0, 5.0, 30.0), (0.01, 0.1, 1.0))
    kernels = (PeriodicKernel(signals, periods[0], smoothness=s, cycles=c, noise=n) for s, c, n in shapes)
    return best_of(error, kernels)


def fit_level(y: np.ndarray) -> Level:
    error = _forecast_error(y)
    return Level(y.shape[1], best_between(lambda gain: error(Level(y.shape[1], gain)), 0.001, 1.0)[0])


def chosen_periods(y: np.ndarray, given: Sequence[float] | None, day: float | None) -> list[float]:
    return with_calendar(find_periods(y, day), day, len(y)) if given is None else as_periods(given)


def as_periods(given: Sequence[float]) -> list[float]:
    periods = as_floats(given, "periods").ravel()
    if (periods < 2).any():
        raise InputError(f"periods are in samples and must be at least 2: got {periods.min():g}.")
    return periods.tolist()


def best_mixture(
    y: np.ndarray,
    periods: Sequence[float],
    members: Sequence[Block],
    losses: Callable[[Mixture], np.ndarray],
    *,
    local_day: float | None = None,
    fastest: float = 1.0,
    alike: bool = False,
) -> Mixture:
    """The mixture for these rows, free of outliers, whose `losses` are least. All its trials share compiled code.

    No trend's gain exceeds `fastest`. Unless the factors are expected to move `alike`, the first is expected to
    carry the common movement, and the others to be like one another.
    """
    signals, scale = y.shape[1], noise_scale(y)
    profiles, residual = fit_profiles(interpolated(y), periods, scale, local_day)
    axes = factor_axes(residual)
    mixture = partial(Mixture, signals, [*profiles, *members], scale=scale, axes=axes, name="forecaster")

    @cache
    def trial(switching: float, first_sharer: int) -> Mixture:
        sharing = np.arange(signals) >= first_sharer
        return mixture(switching=switching, sharing=sharing, trends=trend_bank(fastest))

    known_losses = cache(lambda *settings: losses(trial(*settings)))
    alike |= not periods and _is_white(residual @ axes[:, 0])  # there is no common movement
    sharers = (0, 1, signals) if alike else (1, signals, 0) if signals > 1 else (1,)
    sharer = clear_winner(lambda first: known_losses(_SWITCHING_RATES[0], first), sharers)
    return trial(clear_winner(lambda rate: known_losses(rate, sharer), _SWITCHING_RATES), sharer)


def _is_white(series: np.ndarray) -> bool:
    centred = series - series.mean()
    return bool(abs(centred[1:] @ centred[:-1]) < 3 * (centred @ centred) / np.sqrt(len(series)))


def _forecast_error(y: np.ndarray) -> Callable[[Forecaster], float]:
    scale, samples = noise_scale(y), y[settled(len(y))]
    return lambda block: mean_of(((_signal(block, y, "y_hat") - samples) / scale) ** 2, empty=0.0)


def _signal(block: Forecaster, y: np.ndarray, name: str) -> np.ndarray:
    """One signal of a forecaster's run, on the rows that count."""
    return Stepper(block, record=name, engine=engine_for(len(y))).run(y)[name][settled(len(y))]
