"""Forecasts from a window of past samples: a periodic kernel, or any outside model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Signals
from tvsim.blocks.forecasters.base import Forecaster, as_signals
from tvsim.compiler.arrays import Array
from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_number

MAX_WINDOW = 20_000


class _FromWindow(Forecaster):
    """Keeps the last samples, newest first. The first value fills the window, and forecasts fill its gaps."""

    def __init__(self, signals: int, length: int, name: str | None, dt: float) -> None:
        super().__init__(signals, {"past": np.zeros((length, as_signals(signals)))}, name, dt)

    def advance(self, past: Array, seen: Array, y: Array, missing: Array, y_hat: Array) -> Signals:
        newest = jnp.where(missing > 0.5, y_hat, y)
        moved = jnp.concatenate([newest[None], past[:-1]])
        return {"past": jnp.where(seen > 0.5, moved, newest), "seen": seen + (missing < 0.5)}


class PeriodicKernel(_FromWindow):
    """The Gaussian-process forecast with a periodic kernel that fades, an unknown mean and white noise.

    Samples τ apart have the covariance exp(−2·sin²(πτ/period)/smoothness²) · exp(−|τ|/(cycles·period)).

    Parameters
    ----------
    signals : int
    period : float
        In samples.
    smoothness : float
        The kernel's length scale: small values allow sharp features within a period.
    cycles : float
        The number of periods over which the shape changes.
    noise : float
        The noise's variance, as a share of the signal's.
    window : int, optional
        The number of samples used. The default is just over four periods.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> wave = np.tile([1.0, 2.0, 3.0, 2.0], 10)
    >>> simulate(PeriodicKernel(1, period=4), wave).y_hat.values[-4:].round()
    array([1., 2., 3., 2.])
    """

    def __init__(
        self,
        signals: int,
        period: float,
        *,
        smoothness: float = 0.5,
        cycles: float = 10.0,
        noise: float = 0.1,
        window: int | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        from scipy.linalg import solve_toeplitz

        self.period = as_number(period, "period", positive=True)
        self.smoothness = as_number(smoothness, "smoothness", positive=True)
        self.cycles, self.noise = (
            as_number(cycles, "cycles", positive=True),
            as_number(noise, "noise", positive=True),
        )
        usual = min(int(4.25 * self.period) + 1, MAX_WINDOW)
        self.window = as_count(usual if window is None else window, "window", 1, MAX_WINDOW)
        lag = np.arange(self.window + 1) / self.period
        kernel = np.exp(-2 * (np.sin(np.pi * lag) / self.smoothness) ** 2 - lag / self.cycles)
        noisy = kernel[:-1] + self.noise * (lag[:-1] == 0)
        weights, mean = solve_toeplitz(noisy, np.column_stack([kernel[1:], np.ones(self.window)])).T
        # An unknown mean makes the weights add up to 1, and adds its own doubt to the forecast's variance.
        shortfall = 1 - weights.sum()
        variance = 1 - weights @ kernel[1:] + shortfall**2 / mean.sum()
        self.weights, self.gain = weights + shortfall * mean / mean.sum(), variance / (variance + self.noise)
        super().__init__(signals, self.window, name, dt)

    def settings(self) -> dict[str, Any]:
        return {
            key: getattr(self, key)
            for key in ("signals", "period", "smoothness", "cycles", "noise", "window")
        }

    def emit(self, past: Array, seen: Array, y: Array, missing: Array) -> Signals:
        y_hat = (self.weights[:, None] * past).sum(0)
        gains = jnp.where(missing > 0.5, 0.0, jnp.where(seen > 0.5, self.gain, 1.0))
        return {"y_hat": y_hat, "y_filtered": y_hat + gains * (y - y_hat), "gain": self.gain}


class OutsideForecaster(_FromWindow):
    """Any fitted model that forecasts a sample from earlier ones, such as a scikit-learn regressor.

    The model is called from within the compiled run, once a sample. It only forecasts: put it in a `Mixture`
    to filter as well.

    Parameters
    ----------
    model : object with `predict`, or function
        It gets a table of one row: the samples at the lags, one after another. It returns d numbers.
        Where they are not finite, the last sample stands in.
    signals : int
    lags : int or iterable of int
        The last so many samples, or those so many samples back.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> doubling = OutsideForecaster(lambda past: 2 * past, signals=1)
    >>> simulate(doubling, [1.0, 2.0, 4.0]).y_hat.values
    array([0., 2., 4.])
    """

    def __init__(
        self,
        model: Any,
        signals: int,
        lags: int | Iterable[int] = 1,
        *,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        self.lags, self.model = _as_lags(lags), _Opaque(model)
        if (size := self.model.predict(np.ones((len(self.lags), as_signals(signals)))).size) != signals:
            raise InputError(f"the model returns {size} numbers, but a sample has {signals}.")
        super().__init__(signals, max(self.lags), name, dt)

    @classmethod
    def fit(cls, model: Any, y: ArrayLike, lags: int | Iterable[int] = 1, **options: Any) -> Self:
        """Call `model.fit` on the complete lagged rows of `y`, and wrap the model."""
        table, back = np.asarray(y, float), _as_lags(lags)
        table = table.reshape(len(table), -1)
        rows = np.arange(max(back), len(table))
        features, targets = np.hstack([table[rows - lag] for lag in back]), table[rows]
        complete = np.isfinite(features).all(1) & np.isfinite(targets).all(1)
        if not complete.any():
            raise InputError(f"no row of y is complete at all the lags up to {max(back)}. Use shorter lags.")
        model.fit(features[complete], targets[complete, 0] if table.shape[1] == 1 else targets[complete])
        return cls(model, table.shape[1], back, **options)

    def emit(self, past: Array, seen: Array, y: Array, missing: Array) -> Signals:
        # The callback may run in a thread without 64-bit floats, so they travel as pairs of integers.
        words = jax.lax.bitcast_convert_type(jnp.stack([past[lag - 1] for lag in self.lags]), jnp.uint32)
        answer = jax.pure_callback(
            self.model.on_words, jax.ShapeDtypeStruct((self.signals, 2), jnp.uint32), words
        )
        guess = jax.lax.bitcast_convert_type(answer, jnp.float64)
        y_hat = jnp.where(jnp.isfinite(guess) & (seen > 0.5), guess, past[0])
        return {"y_hat": y_hat, "y_filtered": jnp.where(missing > 0.5, y_hat, y), "gain": 0.0}


@runtime_checkable
class _Regressor(Protocol):
    def predict(self, table: np.ndarray, /) -> Any: ...


class _Opaque:
    """Hides a model from JAX, which would look inside one that is a container."""

    def __init__(self, model: Any) -> None:
        self.function = model.predict if isinstance(model, _Regressor) else model
        if not callable(self.function):
            raise InputError(f"{model!r:.40} is neither a function nor a model with a predict method.")

    def predict(self, samples: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.function(samples.reshape(1, -1)), float).ravel()

    def on_words(self, words: Array) -> np.ndarray:
        return self.predict(np.array(words).view(float)).view(np.uint32).reshape(-1, 2)


def _as_lags(lags: int | Iterable[int]) -> tuple[int, ...]:
    if not isinstance(lags, Iterable):
        return tuple(range(1, as_count(lags, "lags", 1, MAX_WINDOW) + 1))
    if not (listed := tuple(as_count(lag, "a lag", 1, MAX_WINDOW) for lag in lags)):
        raise InputError("lags is empty. Give at least one.")
    return listed
