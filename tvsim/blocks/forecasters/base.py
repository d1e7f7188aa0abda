"""What all forecasters share: their signals, and the factors in which related signals are followed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block
from tvsim.compiler.arrays import Array, matmul, matvec
from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_floats, as_number

MAX_SIGNALS = 20_000
_TAIL = 11  # Student's degrees of freedom in the reported likelihood


class Forecaster(Block):
    """A predictor that learns from the data alone.

    Inputs `y` and `missing`. The output `y_hat` is the forecast of this sample from the earlier ones, and
    `y_filtered` is the estimate of its mean once it has been seen. An entry's forecast is zero until its
    first value arrives. `emit` also returns `gain`, the share of an innovation that the filter believes.
    Those that can be stored have `settings()`, the arguments that build them again.

    Parameters
    ----------
    signals : int
        d, the number of entries in a sample.
    state : dict
        A subclass's initial states, by name. `seen`, each entry's count of values, is added.
    name : str or None
    dt : float
        The sampling period.
    inputs : dict, optional
        The sizes of any further inputs.
    """

    optional_inputs: ClassVar[tuple[str, ...]] = ("missing", "regressors_missing", "clock_change")

    def __init__(
        self,
        signals: int,
        state: Mapping[str, Array],
        name: str | None,
        dt: float,
        inputs: Mapping[str, Any] | None = None,
    ) -> None:
        self.signals = signals
        super().__init__(
            inputs={"y": signals, "missing": signals, **(inputs or {})},
            outputs={"y_hat": signals, "y_filtered": signals},
            state={**state, "seen": np.zeros(signals)},
            name=name,
            dt=dt,
        )


class Factors(NamedTuple):
    """Each signal's noise scale, and orthonormal axes (as columns) for the signals on that scale."""

    scale: Array
    axes: Array

    @classmethod
    def checked(cls, signals: int, scale: ArrayLike, axes: ArrayLike | None) -> Self:
        sizes = as_floats(scale, "scale")
        turn = np.eye(signals) if axes is None else as_floats(axes, "axes")
        if sizes.shape not in ((), (signals,)) or (sizes <= 0).any():
            raise InputError(f"scale must be a positive number, or {signals} of them.")
        if turn.shape != (signals, signals) or not np.allclose(turn.T @ turn, np.eye(signals), atol=1e-8):
            raise InputError(f"axes must be a {signals} by {signals} matrix with orthonormal columns.")
        return cls(sizes + np.zeros(signals), turn)

    def of(self, y: Array) -> Array:
        """From signals to factors, along the last axis."""
        return matmul(y / self.scale, self.axes)

    def signals(self, factors: Array) -> Array:
        """From factors back to signals."""
        return matvec(self.axes, factors) * self.scale


def settings_of(block: Block, *names: str) -> dict[str, Any]:
    return {name: vars(block)[name] for name in names}


def student_likelihood(error: Array, variance: Array, known: Array) -> Array:
    """The log-likelihood of the known errors, up to a constant."""
    return -(known * (jnp.log(variance) + (_TAIL + 1) * jnp.log1p(error**2 / (_TAIL * variance)))).sum() / 2


def as_signals(signals: int) -> int:
    return as_count(signals, "signals", 1, MAX_SIGNALS)


def as_share(value: float, name: str) -> float:
    share = as_number(value, name)
    if not 0 <= share <= 1:
        raise InputError(f"{name} = {share:g} must lie between 0 and 1.")
    return share
