"""Finding the periods of data, by fitting harmonics at the peaks of their spectrum."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import fft

from tvsim.tuning.preprocessing import interpolated, noise_scale, principal_axes

DAYS_IN_WEEK = 7
_SECONDS_IN_DAY, _DAYS_IN_YEAR = 86_400, 365.25
_FACTORS = 6
_MOST_PERIODS = 3
_MOST_ROWS = 30_000
_HARMONICS = 8
_PADDING = 4
# A false period costs little, since its forecasters lose their weight; a missed one costs much.
_FALSE_ALARM = 1e-3
_NEGLIGIBLE = 0.01
_CLOCK_CHANGE = 0.002  # daylight saving shifts a day's apparent length by about this share
_AS_GOOD = 6.0  # in log-likelihood


def find_periods(y: Any, day: float | None = None) -> list[float]:
    """Find up to three unrelated periods of the data, strongest first.

    A period must repeat at least twice. One whose weekly multiple also shows is reported once, as the day.

    Parameters
    ----------
    y : array_like
        One sample a row. NaN marks a missing entry.
    day : float, optional
        The samples in a day, if known. A period that the data cannot tell from it becomes that.

    Returns
    -------
    list of float
        The periods in samples. They are whole numbers unless the data show otherwise.

    Examples
    --------
    >>> find_periods(np.sin(2 * np.pi * np.arange(300) / 24))
    [24.0]
    """
    y = np.asarray(y, float).reshape(len(y), -1)[-_MOST_ROWS:]
    scaled = interpolated(y) / noise_scale(y)
    signals = (scaled @ principal_axes(scaled))[:, :_FACTORS]
    if len(y) < 16 or not np.ptp(signals):
        return []
    signals = _Harmonics(signals, 0.0, count=0).residual
    total = signals.var(axis=0).sum()
    signals = signals[:, signals.var(axis=0) > 1e-9 * max(total, 1.0)]
    periods: list[float] = []
    while signals.size and len(periods) < _MOST_PERIODS:
        fits = (_Harmonics(signals, _refined(signals, peak)) for peak in _peaks(signals, periods))
        fit = next((fit for fit in fits if fit.stands_out(least_power=_NEGLIGIBLE * total)), None)
        if fit is None:
            break
        frequency = _fundamental(signals, fit)
        is_day = day is not None and abs(frequency - 1 / day) * len(y) < 0.5
        periods.append(float(day) if day and is_day else _day_of(signals, _rounded(signals, frequency)))
        signals = _Harmonics(signals, 1 / periods[-1], count=3 * _HARMONICS).residual
    return [p for p in periods if not any(longer / p in (2, 3, 4) for longer in periods)]


def with_calendar(periods: list[float], day: float | None, rows: int) -> list[float]:
    """Put first the period that the rows' dates suggest, however weak, if it occurs twice."""
    if day is None:
        return periods
    year = _DAYS_IN_YEAR * day
    # Months and quarters differ in length, but a year has a whole number of them.
    usual = day if day >= 2 else DAYS_IN_WEEK * day if day > 0.5 else year if year > 30 else round(year)
    if not 2 <= usual <= rows / 2:
        return periods
    covered = usual * np.concatenate([1 / np.arange(1, _HARMONICS + 1), [DAYS_IN_WEEK]])
    others = [period for period in periods if not np.isclose(period, covered, rtol=0.01).any()]
    return [float(usual), *others][:_MOST_PERIODS]


def follows_clock(periods: np.ndarray, day: float | None) -> np.ndarray:
    """Which periods fit a whole number of times into a week of such days."""
    times = DAYS_IN_WEEK * (day or np.nan) / periods
    return abs(times - np.round(times)) < 1e-6


def background(signals: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Estimate the spectrum near each frequency by a median, which ignores lines. White noise gives its variance."""
    taper = np.hanning(len(signals) + 2)[1:-1, None]
    power = np.abs(fft.rfft(signals * taper, axis=0)) ** 2 / np.sum(taper**2)
    centres = np.rint(frequencies * len(signals)).astype(int).clip(1, len(power) - 1)
    # The window stays symmetric where it can, so that a falling spectrum is not taken for a line.
    reach = np.maximum(np.minimum(centres - 1, 12), centres // 3).clip(2)
    windows = map(slice, np.maximum(centres - reach, 1), centres + reach + 1)
    medians = [np.median(power[window], axis=0) for window in windows]
    return np.maximum(medians, 1e-12 * power.max(axis=0) + 1e-300) / np.log(2)


class _Harmonics:
    """The least-squares fit of a straight line and the first harmonics of one frequency."""

    def __init__(self, signals: np.ndarray, frequency: float, count: int = _HARMONICS) -> None:
        rows = len(signals)
        if count:
            count = max(1, min(count, int(0.5 / frequency), rows // 8))
        time = np.arange(rows)
        waves = np.cumprod(np.tile(np.exp(2j * np.pi * frequency * time), (count, 1)), axis=0)
        design = np.vstack([waves.real, waves.imag, np.ones(rows), time / rows])
        weights = np.linalg.solve(design @ design.T + 1e-9 * rows * np.eye(len(design)), design @ signals)
        self.frequency, self.residual = frequency, signals - design.T @ weights
        self.power = (weights[:count] ** 2 + weights[count : 2 * count] ** 2) / 2

    def noise(self) -> np.ndarray:
        """The spectrum of the residual near each line, raised by the share that the fit itself took."""
        cycles = max(self.frequency * len(self.residual), 2.0)
        lines = self.frequency * np.arange(1, len(self.power) + 1)
        return background(self.residual, lines) * (cycles / (cycles - 1)) ** 2

    def stands_out(self, least_power: float, harmonic: int = 1) -> bool:
        """Say whether a harmonic is both too strong for chance and large enough to matter."""
        power = self.power[harmonic - 1]
        contrast = power * len(self.residual) / 2 / self.noise()[harmonic - 1]
        significant = contrast > np.log(self.residual.size / _FALSE_ALARM)
        return bool(power @ significant > least_power)


def _peaks(signals: np.ndarray, known: list[float]) -> list[float]:
    """The frequencies worth a fit: the strongest clear peak, the clearest, and the strongest of all."""
    rows = len(signals)
    power = np.abs(fft.rfft(signals * np.hanning(rows)[:, None], _PADDING * rows, axis=0)) ** 2
    frequency = fft.rfftfreq(_PADDING * rows)
    knots = np.geomspace(1 / rows, 0.5, 60)
    noise = np.exp([np.interp(frequency, knots, column) for column in np.log(background(signals, knots)).T]).T
    contrast = (power / noise).max(axis=1) / np.sum(np.hanning(rows) ** 2)
    total = power.sum(axis=1)
    is_peak = (total >= np.roll(total, 1)) & (total >= np.roll(total, -1)) & (frequency * rows >= 2)
    for period in known:  # a rhythm's drift and its weekly variation put power beside its harmonics
        for spacing, width in ((1 / period, 2.0), (1 / (DAYS_IN_WEEK * period), 0.5)):
            is_peak &= np.abs((frequency + spacing / 2) % spacing - spacing / 2) * rows > width
    rankings = (total * (contrast > np.log(rows)), contrast, total)
    return list(dict.fromkeys(frequency[(r * is_peak).argmax()] for r in rankings if (r * is_peak).any()))


def _misfit(signals: np.ndarray, frequency: float) -> float:
    """Minus the log-likelihood of the harmonics in first-order autoregressive noise."""
    residual = _Harmonics(signals, frequency).residual
    memory = np.sum(residual[1:] * residual[:-1], axis=0) / (np.sum(residual**2, axis=0) + 1e-300)
    innovation = np.mean((residual[1:] - memory * residual[:-1]) ** 2, axis=0)
    return float(len(signals) / 2 * np.log(innovation + 1e-12 * signals.var(axis=0) + 1e-300).sum())


def _refined(signals: np.ndarray, frequency: float) -> float:
    """Close in on the best frequency nearby, by the vertices of ever narrower parabolas."""
    for reach in np.array([0.2, 0.08, 0.03, 0.01, 0.003]) / len(signals):
        below, here, above = (_misfit(signals, frequency + side * reach) for side in (-1, 0, 1))
        bend = below - 2 * here + above
        shift = np.clip((below - above) / (2 * bend), -1.5, 1.5) if bend > 0 else np.sign(below - above)
        frequency = min(frequency + shift * reach, 0.5)
    return frequency


def _fundamental(signals: np.ndarray, fit: _Harmonics) -> float:
    """The strongest line may be an overtone, as with two rush hours a day. Its neighbours then show."""
    rows = len(signals)
    for order in (2, 3, 4):
        base = fit.frequency / order
        if base * rows < 2:
            break
        lower = _Harmonics(signals, base)
        for harmonic in {1, order + 1} & set(range(len(lower.power) + 1)):
            beside = (_Harmonics(signals, harmonic * base + shift / rows, count=1) for shift in (-1, 1))
            is_peak = lower.power[harmonic - 1].sum() > max(other.power.sum() for other in beside)
            if is_peak and lower.stands_out(_NEGLIGIBLE * fit.power[0].sum(), harmonic):
                return _refined(signals, base)
    return fit.frequency


def _rounded(signals: np.ndarray, frequency: float) -> float:
    """Prefer a day of round minutes, and then any whole period, if it fits about as well."""
    blur = 0.3 / len(signals)
    near = range(max(2, int(1 / (frequency + blur))), int(1 / (frequency - blur)) + 2)
    best = _Harmonics(signals, frequency)
    # Days differ from one another, so the noise near the main line sets how well the period is known.
    noise = best.noise()[0]
    days = [p for p in near if p % 24 == 0 and DAYS_IN_WEEK * _SECONDS_IN_DAY % p == 0]
    for day in days:
        if abs(day * frequency - 1) < _CLOCK_CHANGE:
            return float(day)
    for candidates in (days, [round(1 / frequency)]):
        loss = {
            p: np.sum((_Harmonics(signals, 1 / p).residual ** 2 - best.residual**2) / (2 * noise))
            for p in candidates
        }
        if loss and min(loss.values()) <= _AS_GOOD:
            return float(min(loss, key=loss.__getitem__))
    return float(1 / frequency)


def _day_of(signals: np.ndarray, period: float) -> float:
    """Where weekends dominate, the strongest line is the week's. The day then shows as its seventh harmonic."""
    if period % DAYS_IN_WEEK or period < 4 * DAYS_IN_WEEK:
        return period
    fit = _Harmonics(signals, 1 / period)
    power = fit.power.sum(axis=1)
    is_week = len(power) > 7 and power[6] > power[5] and fit.stands_out(_NEGLIGIBLE * power[0], harmonic=7)
    return period / DAYS_IN_WEEK if is_week else period
