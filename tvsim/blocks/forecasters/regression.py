"""Predicting a forecaster's own error, by ridge regression that is learnt as the data arrive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import Array, matmul

_PENALTY = 30.0
_DRIFT = 3e-6  # the share of its prior variance by which a coefficient may move in a sample
_LEVERAGE = 0.3
_HUBER = 4.0
_ERRORS, _CHANGES = 3, 4
_LEVEL_GAINS = np.array([[1.0], [0.1], [0.01]])
# At each phase of a season: the error and the change at two rates, the level, and the squared error.
_PHASE_GAINS = np.array([[0.1], [0.4], [0.1], [0.4], [0.3], [0.1]])
_REGRESSOR_GAINS = np.array([[1.0], [0.3], [0.02]])
_USUAL, _LARGEST = 1.5, 4.0


def blank_fit(signals: int, features: int) -> np.ndarray:
    """For each signal, the coefficients in one row and their covariance in the others."""
    return np.tile(np.eye(features + 1, features, -1) / _PENALTY, (signals, 1, 1))


def predicted(fit: Array, features: Array) -> Array:
    return (fit[:, 0] * features).sum(1)


def refitted(fit: Array, features: Array, target: Array, known: Array) -> Array:
    """A Kalman filter's step. Rows with large features or residuals weigh less, or one burst would set the fit."""
    products = (fit * features[:, None]).sum(2)
    residual, spread = target - products[:, 0], products[:, 1:]
    variance = 1 + _LEVERAGE * (features**2).mean(1)
    variance = jnp.maximum(variance, abs(residual) * jnp.sqrt(variance) / _HUBER) + (spread * features).sum(1)
    # Both factors take the same scale, so the covariance stays exactly symmetric.
    scaled = jnp.concatenate([-residual[:, None], spread], 1) * (known / jnp.sqrt(variance))[:, None]
    fit = fit - scaled[:, :, None] * scaled[:, None, 1:]
    return fit + _DRIFT * (blank_fit(1, features.shape[1]) - fit)


class Lags(NamedTuple):
    """The recent past of each signal and of its forecast errors, and their averages at each phase of a season.

    Attributes
    ----------
    seasons : array
        Their lengths in samples.
    slots : tuple of int
        The same, rounded.
    local : array
        1 for each season that follows the local clock.
    related : array
        Combinations of the signals, as columns, whose last errors every signal may use.
    """

    seasons: Array
    slots: tuple[int, ...]
    local: Array
    related: Array

    def blank(self) -> Signals:
        signals, count = len(self.related), len(self.slots)
        state: Signals = {
            "recent": np.zeros((_ERRORS + _CHANGES + len(_LEVEL_GAINS) + 2 * count + 1, signals))
        }
        if count:
            state |= {"phases": np.zeros((sum(self.slots), len(_PHASE_GAINS), signals))}
            state |= {"position": np.zeros(count)}
        return state

    @property
    def feature_count(self) -> int:
        seasonal = 7 * len(self.slots) + bool(self.slots)
        return _ERRORS + _CHANGES + len(_LEVEL_GAINS) + 3 + self.related.shape[1] + seasonal

    def at_phase(self, phases: Array, position: Array) -> list[Array]:
        return [
            jax.lax.dynamic_index_in_dim(phases, slot, keepdims=False, allow_negative_indices=False)
            for slot in self._slots(position)
        ]

    def features(self, recent: Array, rows: list[Array], forecast: Array, deviation: Array) -> Array:
        """One row a signal, in units of its usual error."""
        errors, changes, levels, before = _parts(recent)
        features = [errors, changes, levels - forecast]
        for season, row in enumerate(rows):
            features += [row[:4], before[2 * season : 2 * season + 2], row[4:5] + levels[-1] - forecast]
        if rows:  # an error carries over in proportion to how much this phase's errors outgrow the last one's
            growth = jnp.sqrt((rows[0][5] + 0.1 * deviation**2) / (before[-1] + 0.1 * deviation**2))
            features.append(errors[:1] * (jnp.minimum(growth, 3.0) - 1))
        # With these, the response to an ordinary move may differ from that to a burst.
        usual = jnp.stack([errors[0], changes[0], levels[0] - forecast]) / deviation
        shared = matmul(jnp.clip(usual[0], -_LARGEST, _LARGEST), self.related) / 2
        shared = jnp.broadcast_to(shared[:, None], (len(shared), len(forecast)))
        return jnp.concatenate(
            [jnp.concatenate(features) / deviation, jnp.clip(usual, -_USUAL, _USUAL), shared]
        ).T

    def advance(
        self,
        state: Signals,
        rows: list[Array],
        value: Array,
        error: Array,
        known: Array,
        seen: Array,
        jump: Array,
    ) -> Signals:
        """Where the value is not known, it is the forecast. The local clock is put forward by `jump` samples."""
        errors, changes, levels, _ = _parts(state["recent"])
        change = jnp.where(seen > 0.5, value - levels[0], 0.0)
        levels = levels + jnp.maximum(_LEVEL_GAINS, 1 / (seen + 1)) * (value - levels)
        before = [*(row[2:4] for row in rows), rows[0][5:] if rows else 0 * levels[:1]]
        recent = jnp.concatenate([error[None], errors[:-1], change[None], changes[:-1], levels, *before])
        if not rows:
            return {"recent": recent}
        phases, news = (
            state["phases"],
            jnp.stack([error, error, change, change, value - levels[-1], error**2]),
        )
        for season, (row, slot) in enumerate(zip(rows, self._slots(state["position"]), strict=True)):
            gains = known * jnp.maximum(_PHASE_GAINS, 1 / (jnp.floor(seen / self.seasons[season]) + 1))
            phases = jax.lax.dynamic_update_index_in_dim(phases, row + gains * (news - row), slot, 0)
        position = state["position"] + 1 + self.local * jump
        position = position - self.seasons * jnp.floor(position / self.seasons)
        return {"recent": recent, "phases": phases, "position": position}

    def _slots(self, position: Array) -> list[Array]:
        slots, starts = np.array(self.slots), np.cumsum((0, *self.slots[:-1]))
        nearest = jnp.floor(position + 0.5)
        return list((starts + jnp.where(nearest < slots, nearest, 0)).astype(jnp.int32))


def _parts(recent: Array) -> list[Array]:
    return [*jnp.split(recent, np.cumsum([_ERRORS, _CHANGES, len(_LEVEL_GAINS)]))]


class Regressors(NamedTuple):
    """Outside signals, with the centre and spread that they had in the training rows.

    One with a spread of 0 has shown no unit, so only the side of its centre on which it lies counts.
    """

    centre: Array
    spread: Array

    def blank(self) -> np.ndarray:
        """The last values, and their averages up to the row before."""
        return np.zeros((1 + len(_REGRESSOR_GAINS), len(self.centre)))

    @property
    def feature_count(self) -> int:
        return 2 * len(_REGRESSOR_GAINS) * len(self.centre)

    def features(self, outside: Array, height: Array) -> Array:
        """How they have moved, alone and times each signal's `height` above its mean: rain matters more by day."""
        moves = (outside[0] - outside[1:]).ravel()
        return jnp.concatenate([moves + 0 * height[:, None], moves * height[:, None]], 1)

    def advance(self, outside: Array, regressors: Array, missing: Array) -> Array:
        """A gap holds the last value. So does a wild value, and a large one is cut."""
        offset, is_flag = regressors - self.centre, self.spread == 0
        move = (
            jnp.where(is_flag, jnp.sign(offset), offset / jnp.where(is_flag, 1.0, self.spread)) - outside[0]
        )
        move = jnp.where((missing > 0.5) | (abs(move) > 1e3), 0.0, jnp.clip(move, -20.0, 20.0))
        averages = outside[1:] + _REGRESSOR_GAINS * (outside[0] - outside[1:])
        return jnp.concatenate([(outside[0] + move)[None], averages])
