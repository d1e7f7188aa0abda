"""Seasonal profiles for given periods: which waves to keep, and how far to trust each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from tvsim.blocks.forecasters import SeasonalProfile
from tvsim.tuning.periods import DAYS_IN_WEEK, follows_clock
from tvsim.tuning.preprocessing import principal_axes

_HARMONICS = 20
_LEAST_STRENGTH = 0.15  # a wave that did not show may still appear later
_DAYS_REMEMBERED, _WEEKS_REMEMBERED = 8, 4


class _Waves(NamedTuple):
    periods: np.ndarray
    inertia: np.ndarray
    residual: np.ndarray


def fit_profiles(
    y: np.ndarray, periods: Sequence[float], scale: np.ndarray, local_day: float | None = None
) -> tuple[list[SeasonalProfile], np.ndarray]:
    """Build a profile of all the periods, and one of the first period's week if the data hold two weeks.

    Returns them, and what the longer one leaves over of the complete data `y`, divided by `scale`.
    With a `local_day`, the waves of the day and the week follow the local clock.
    """
    if not periods:
        return [], y / scale
    axes = principal_axes(y / scale)
    factors, day = y / scale @ axes, periods[0]
    choices = {"daily": (1, _DAYS_REMEMBERED), "weekly": (DAYS_IN_WEEK, DAYS_IN_WEEK * _WEEKS_REMEMBERED)}
    profiles, residual = [], factors
    for name, (days, remembered) in choices.items():
        if days > 1 and len(y) < 2 * days * day:
            break
        parts = [_waves(factors, day, days)]
        for other in periods[1:]:
            parts.append(_waves(parts[-1].residual, other, 1))
        memory = [np.full(len(part.periods), remembered * p) for part, p in zip(parts, periods, strict=True)]
        waves = np.concatenate([part.periods for part in parts])
        profiles.append(
            SeasonalProfile(
                y.shape[1],
                waves,
                inertia=np.concatenate([part.inertia for part in parts]),
                memory=np.concatenate(memory),
                level_gain=1 / max(4 * day, 200),
                scale=scale,
                axes=axes,
                local=follows_clock(waves, local_day) if local_day else None,
                name=name,
            )
        )
        residual = parts[-1].residual
    return profiles, residual @ axes.T


def _waves(factors: np.ndarray, day: float, days: int) -> _Waves:
    """Weigh each harmonic of `days` days against the noise beside it, over the last whole cycles."""
    period = day * days
    order = np.arange(1, int(min(_HARMONICS, day / 2) * days) + 1)
    cycles = int(len(factors) / period)
    if cycles < 2:  # a period given by the user, too long for these data to judge
        return _Waves(period / order, np.full((len(order), factors.shape[1]), period), factors)
    rows = round(cycles * period)
    spectrum = fft.rfft(factors[-rows:] - factors[-rows:].mean(axis=0), axis=0)
    power, lines = np.abs(spectrum) ** 2, (cycles * order).clip(max=len(spectrum) - 1)
    between = np.flatnonzero(np.arange(len(power)) % cycles)
    between = between[between <= 2 * lines[-1] + 10]
    log_power = np.log(power[between] + 1e-12 * power.max(axis=0) + 1e-300)
    # Averaging logarithms ignores other rhythms' lines; Euler's constant undoes its bias.
    log_noise = [_bell(between, line, line / 4 + 3) @ log_power for line in lines]
    noise = np.exp(log_noise) * np.exp(np.euler_gamma)
    contrast, strength = power[lines] / noise, np.empty_like(noise)
    # A single line says little, so its neighbours of the same kind vote too.
    for kind, reach in ((order % days == 0, 0.5 * days), (order % days > 0, 3.5)):
        for index in np.flatnonzero(kind):
            nearby = _bell(order[kind], order[index], reach) @ np.minimum(contrast[kind], 8)
            strength[index] = np.maximum(nearby - 1, contrast[index] - 3)
    spectrum[lines] = 0
    inertia = np.maximum(rows / np.maximum(strength, _LEAST_STRENGTH), 1.0)
    return _Waves(period / order, inertia, fft.irfft(spectrum, rows, axis=0))


def _bell(points: np.ndarray, centre: float, width: float) -> np.ndarray:
    weights = np.exp(-0.5 * ((points - centre) / width) ** 2)
    return weights / weights.sum()
