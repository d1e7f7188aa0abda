"""Levels and damped trends, alone or as a bank that spans every time scale."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tvsim.blocks.block import Signals
from tvsim.blocks.forecasters.base import Forecaster, as_share, as_signals, settings_of
from tvsim.compiler.arrays import Array

# From a memory of a thousand samples to almost none.
_GAINS = (0.001, 0.005, 0.02, 0.055, 0.12, 0.22, 0.36, 0.55, 0.75, 0.92)


class Trend(NamedTuple):
    """The steady Kalman filter of base + swing, seen in white noise. Each field may hold many filters.

    The base is a random walk. The swing and its slope move by [[persistence, 1], [−spring, damping]].
    """

    persistence: Array
    damping: Array
    spring: Array
    base_gain: Array
    swing_gain: Array
    slope_gain: Array

    def gain(self, count: Array) -> Array:
        """The share of an innovation that is believed. It starts as that of a plain mean of `count` samples."""
        return jnp.maximum(self.base_gain + self.swing_gain, 1 / (count + 1))

    def step(self, base: Array, swing: Array, slope: Array, innovation: Array, gain: Array) -> Signals:
        """Correct the three states by an innovation, and move them on by one sample."""
        swing, slope = swing + self.swing_gain * innovation, slope + self.slope_gain * innovation
        return {
            "base": base + (gain - self.swing_gain) * innovation,
            "swing": self.persistence * swing + slope,
            "slope": self.damping * slope - self.spring * swing,
        }


class DampedTrend(Forecaster):
    """Holt's damped trend for each signal. With e = y − ŷ:

    level = ŷ + gain·e, slope ← damping·(slope + slope_gain·e), and the next ŷ is level + slope.

    Parameters
    ----------
    signals : int
    gain, slope_gain, damping : float
        Each between 0 and 1. Until 1/gain samples have been seen, the level is their mean.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> simulate(DampedTrend(1, gain=1, slope_gain=1, damping=1), [1.0, 2.0, 3.0, 4.0]).y_hat.values
    array([0., 1., 3., 4.])
    """

    def __init__(
        self,
        signals: int,
        gain: float = 0.3,
        slope_gain: float = 0.03,
        damping: float = 0.9,
        *,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        self.gain, self.slope_gain = as_share(gain, "gain"), as_share(slope_gain, "slope_gain")
        self.damping = as_share(damping, "damping")
        state = dict.fromkeys(("base", "swing", "slope"), np.zeros(as_signals(signals)))
        super().__init__(signals, state, name, dt)

    def settings(self) -> dict[str, Any]:
        return settings_of(self, "signals", "gain", "slope_gain", "damping")

    def _trend(self, seen: Array) -> Trend:
        return Trend(1.0, self.damping, 0.0, self.gain, 0.0, self.damping * self.slope_gain * (seen > 0.5))

    def emit(self, base: Array, swing: Array, seen: Array, y: Array, missing: Array) -> Signals:
        y_hat, gains = base + swing, self._trend(seen).gain(seen)
        innovation = jnp.where(missing > 0.5, 0.0, y - y_hat)
        return {
            "y_hat": y_hat,
            "y_filtered": y_hat + gains * innovation,
            "gain": gains.mean(),
            "innovation": innovation,
            "surprise": innovation,  # a name by which scripts record it
        }

    def advance(
        self,
        base: Array,
        swing: Array,
        slope: Array,
        seen: Array,
        innovation: Array = None,
        missing: Array = 0.0,
        *,
        surprise: Array = None,
    ) -> Signals:
        """The next state. `surprise` is another name for `innovation`."""
        trend, innovation = self._trend(seen), surprise if innovation is None else innovation
        return trend.step(base, swing, slope, innovation, trend.gain(seen)) | {"seen": seen + (missing < 0.5)}


class Level(DampedTrend):
    """Exponential smoothing of each signal, with the weight `gain` on the newest sample.

    Parameters
    ----------
    signals : int
    gain : float
        Between 0 and 1. Until 1/gain samples have been seen, the level is their mean.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> simulate(Level(1, gain=0.5), [4.0, 8.0, 2.0]).y_filtered.values
    array([4., 6., 4.])
    """

    def __init__(self, signals: int, gain: float = 0.3, *, name: str | None = None, dt: float = 1) -> None:
        super().__init__(signals, gain, 0.0, 0.0, name=name, dt=dt)

    def settings(self) -> dict[str, Any]:
        return {"signals": self.signals, "gain": self.gain}


def trend_bank(fastest: float = 1.0) -> np.ndarray:
    """Four kinds of movement at each time scale, one `Trend` a row, with gains up to `fastest`.

    The kinds are a random walk, a damped trend, a passing deviation, and a smooth swing that turns back.
    There are at most 32: a longer sum takes XLA half as long again to compile.
    """
    capped = np.geomspace(min(_GAINS[0], fastest / 30), 0.99 * fastest, len(_GAINS))
    bank = []
    for gain in _GAINS if fastest > _GAINS[-1] else capped:
        walk = gain**2 / (1 - gain)  # the variance of a random walk's step for which this gain is best
        bend, pole = walk**2 / (1 + walk / 3), np.exp((1j - 0.6) * gain / 2)
        bank.append(_steady_filter(0, 0, 0, [walk, 0, 0]))
        if gain > 0.01:
            bank.append(_steady_filter(1, max(1 - 0.4 * gain, 0.6), 0, [0, 0, bend / 3]))
        if 0.03 < gain < 0.9:
            bank.append(_steady_filter(max(1 - gain / 2, 0.7), 0, 0, [walk / 300, 2 * walk, 0]))
        if 0.01 < gain < 0.9:
            bank.append(_steady_filter(pole.real, pole.real, pole.imag**2, [walk / 10_000, 0, 1.5 * bend]))
    bank.append(Trend(0, 0, 0, 1, 0, 0))  # the last sample, for data without noise
    return np.array([each for each in bank if each.base_gain + each.swing_gain <= fastest])


def _steady_filter(persistence: float, damping: float, spring: float, variances: list[float]) -> Trend:
    """Solve Riccati's equation by doubling, which also copes with states that no noise drives."""
    seen = np.array([1.0, 1.0, 0.0])
    move = np.array([[1, 0, 0], [0, persistence, 1], [0, -spring, damping]]).T
    information, covariance = np.outer(seen, seen), np.diag(variances)
    for _ in range(15):
        shrink = np.linalg.inv(np.eye(3) + information @ covariance)
        move, information, covariance = (
            move @ shrink @ move,
            information + move @ shrink @ information @ move.T,
            covariance + move.T @ covariance @ shrink @ move,
        )
    return Trend(persistence, damping, spring, *(covariance @ seen / (seen @ covariance @ seen + 1)))
