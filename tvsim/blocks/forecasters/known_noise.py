"""Smoothing no more than the stated noise warrants."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array
from tvsim.errors.checks import as_floats

_GAINS = np.array([[0.1], [0.01]])
_SUDDEN = 9.0  # three deviations of the noise, squared
_WILD = 100.0


class KnownNoise(Block):
    """Move each sample towards its filtered value, by the share that minimizes Stein's estimate of the risk.

    With the noise variance R, that share is R / mean((y − y_filtered)(y − y_hat)), at most 1. The mean is the
    larger of a recent and a long one, and beyond three deviations of the noise the move shrinks again, so a sudden
    movement is never smoothed away. With R = 0 the output is y.

    Inputs `y`, `missing`, `y_hat`, `y_filtered`, and `noise` if it varies; output `y_denoised`.

    Parameters
    ----------
    signals : int
    variance : array_like or {"poisson", "input"}
        R for each signal; or the signal's own mean; or the input `noise`.
    """

    outside_inputs = ("noise",)

    def __init__(self, signals: int, variance: ArrayLike | str, *, name: str | None = None) -> None:
        self.signals = signals
        self.variance = (
            variance if isinstance(variance, str) else as_floats(variance, "noise") + np.zeros(signals)
        )
        self.poisson, self.varies = (
            isinstance(variance, str) and variance == kind for kind in ("poisson", "input")
        )
        super().__init__(
            inputs=dict.fromkeys(["y", "missing", "y_hat", "y_filtered", *["noise"] * self.varies], signals),
            outputs={"y_denoised": signals},
            state={"ratios": np.ones((len(_GAINS), signals)), "seen": np.zeros(signals)},
            name=name,
        )

    @property
    def description(self) -> str:
        if isinstance(self.variance, str):
            return "stated as Poisson" if self.poisson else "stated for each row"
        least, most = self.variance.min(), self.variance.max()
        return f"stated as a variance of {least:.4g}" + (f" to {most:.4g}" if most > least else "")

    def settings(self) -> dict[str, Any]:
        return {"signals": self.signals, "variance": self.variance}

    def emit(
        self,
        ratios: Array,
        seen: Array,
        y: Array,
        missing: Array,
        y_hat: Array,
        y_filtered: Array,
        noise: Array = None,
    ) -> Signals:
        stated: Array = noise if self.varies else self.variance
        R = jnp.maximum(y + y_filtered, 0.0) / 2 if self.poisson else stated
        informative = (missing < 0.5) & (R > 1e-100)
        ratio = (y - y_filtered) * (y - y_hat) / jnp.where(informative, R, 1.0)
        gains = (informative & (ratio < _WILD * jnp.maximum(ratios.max(0), 1.0))) * jnp.maximum(
            _GAINS, 1 / (seen + 1)
        )
        ratios = ratios + gains * (jnp.maximum(ratio, 0.0) - ratios)
        sudden = (y - y_filtered) ** 2 / jnp.where(informative, _SUDDEN * R, 1.0)
        move = (y_filtered - y) / jnp.maximum(jnp.maximum(ratios.max(0), sudden), 1.0)
        return {
            "y_denoised": jnp.where(missing > 0.5, y_filtered, y + informative * move),
            "learnt": {"ratios": ratios, "seen": seen + informative},
        }

    def advance(self, learnt: Signals) -> Signals:
        return learnt
