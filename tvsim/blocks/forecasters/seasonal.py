"""Daily, weekly and other profiles, learnt as the data arrive."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Signals
from tvsim.blocks.forecasters.base import Factors, Forecaster, as_share, as_signals, settings_of
from tvsim.compiler.arrays import Array
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats


class SeasonalProfile(Forecaster):
    """A slow level plus waves of given periods. It starts knowing no shape, and so no phase.

    Each wave is a running average of what it has seen, with the gain 2/(min(k, memory) + inertia) at
    sample k. That is the Kalman gain of a wave whose prior variance is the noise's, divided by `inertia`:
    a wave that is probably absent has a large inertia, and picks up little noise.

    Parameters
    ----------
    signals : int
    periods : array_like
        The period of every wave in samples, at least 2: for a day of 24 samples, 24, 12, 8 and so on.
    inertia : array_like
        One number, or a table with a row for each wave and a column for each factor.
    memory : array_like, optional
        The samples over which each wave forgets. The default is eight of the longest period.
    level_gain : float
    scale, axes : array_like, optional
        Each signal's noise, and orthonormal factors as columns, so that related signals share one profile.
    local : array_like, optional
        For each wave, 1 if it follows the local clock. The block then has the input `clock_change`: the samples
        by which the clock is put forward between this sample and the next.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> wave = np.tile([1.0, 2.0, 3.0, 2.0], 100)
    >>> simulate(SeasonalProfile(1, periods=[4]), wave).y_hat.values[-4:].round(1)
    array([1., 2., 3., 2.])
    """

    def __init__(
        self,
        signals: int,
        periods: ArrayLike,
        *,
        inertia: ArrayLike = 1.0,
        memory: ArrayLike | None = None,
        level_gain: float = 0.01,
        scale: ArrayLike = 1.0,
        axes: ArrayLike | None = None,
        local: ArrayLike | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        self.periods = as_floats(periods, "periods").ravel()
        if not self.periods.size or (self.periods < 2).any():
            raise InputError("periods must hold one or more periods, each of at least 2 samples.")
        shape = len(self.periods), as_signals(signals)
        self.inertia = _positive(inertia, "inertia", shape)
        self.memory = _positive(8 * self.periods.max() if memory is None else memory, "memory", shape[:1])
        self.level_gain, self.factors = (
            as_share(level_gain, "level_gain"),
            Factors.checked(signals, scale, axes),
        )
        self.cosine, self.sine = (wave(2 * np.pi / self.periods)[:, None] for wave in (np.cos, np.sin))
        state = {"wave": np.zeros(shape), "quadrature": np.zeros(shape), "level": np.zeros(signals)}
        self.local = None if local is None else as_floats(local, "local")
        if self.local is not None and self.local.shape != self.periods.shape:
            raise InputError(f"local must hold a 0 or a 1 for each of the {len(self.periods)} periods.")
        super().__init__(signals, state, name, dt, None if local is None else {"clock_change": 1})

    def settings(self) -> dict[str, Any]:
        names = ("signals", "periods", "inertia", "memory", "level_gain", "local")
        return settings_of(self, *names) | self.factors._asdict()

    def emit(self, wave: Array, level: Array, seen: Array, y: Array, missing: Array) -> Signals:
        y_hat, count = level + self.factors.signals(wave.sum(0)), seen.max()
        innovation = jnp.where(missing > 0.5, 0.0, y - y_hat)
        gains = 2 / (jnp.minimum(count, self.memory)[:, None] + self.inertia)
        gains = gains / (1 + gains.sum(0))  # together the waves never take more than the whole innovation
        wave_step = gains * self.factors.of(jnp.where(seen > 0.5, innovation, 0.0))
        explained, level_gain = (
            self.factors.signals(wave_step.sum(0)),
            jnp.maximum(self.level_gain, 1 / (seen + 1)),
        )
        level_step = jnp.where(missing > 0.5, 0.0, level_gain * (innovation - explained))
        return {
            "y_hat": y_hat,
            "y_filtered": y_hat + explained + level_step,
            "gain": 1 - (1 - gains.sum(0).mean()) * (1 - level_gain.min()),
            "wave_step": wave_step,
            "level_step": level_step,
        }

    def advance(
        self,
        wave: Array,
        quadrature: Array,
        level: Array,
        seen: Array,
        missing: Array,
        wave_step: Array,
        level_step: Array,
        clock_change: Array = None,
    ) -> Signals:
        wave, cosine, sine = wave + wave_step, self.cosine, self.sine
        if self.local is not None:
            angle = (2 * np.pi * (1 + self.local * clock_change) / self.periods)[:, None]
            cosine, sine = jnp.cos(angle), jnp.sin(angle)
        return {
            "wave": cosine * wave - sine * quadrature,
            "quadrature": sine * wave + cosine * quadrature,
            "level": level + level_step,
            "seen": seen + (missing < 0.5),
        }


def _positive(value: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    array = as_floats(value, name)
    if array.shape not in ((), shape) or (array <= 0).any():
        raise InputError(f"{name} must be a positive number, or positive numbers of shape {shape}.")
    return array + np.zeros(shape)
