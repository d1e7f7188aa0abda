"""Telling a leap in the mean from a glitch in one sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tvsim.arrays import Array

#: A surprise is cut to so many standard deviations, unless the one before it lay beyond on the same side.
OUTLIER = 20
_STARTLING = 8
_ROWS_BEFORE_LEAPS = 20
_TRUST_KEPT = 0.9


class Screening(NamedTuple):
    """What to make of one sample, entry by entry.

    Attributes
    ----------
    believed : array
        The sample, with any `outlier` cut.
    overdue : array
        What was cut from the last sample, where this one confirms it.
    leap : array
        Where to follow the sample at once, though it is not yet learnt.
    memory : array
        For the next sample.
    """

    believed: Array
    outlier: Array
    overdue: Array
    leap: Array
    memory: Array


def blank_memory(signals: int) -> np.ndarray:
    return np.zeros((5, signals))


def screen(
    memory: Array, y: Array, y_hat: Array, known: Array, seen: Array, deviation: Array, noise: Array
) -> Screening:
    """`deviation` is that of the recent surprises, and `noise` that of the training rows."""
    side, withheld, startle, last, trust = memory
    surprise = jnp.where(known, y - y_hat, 0.0)
    limit = OUTLIER * jnp.maximum(deviation, noise)
    beyond = jnp.sign(surprise) * (abs(surprise) > limit)
    confirmed = beyond * side > 0
    outlier = (beyond != 0) & ~confirmed
    believed = jnp.where(outlier, y_hat + beyond * limit, y)

    # Trust grows when a startling sample is followed by one like it, and falls when the data go back.
    verdicts = (known & (startle != 0)) * jnp.sign(abs(y - last + startle) - abs(y - last))
    trust = jnp.where(verdicts.any(), _TRUST_KEPT * trust + jnp.sign(verdicts.sum()), trust)
    startling = (seen > _ROWS_BEFORE_LEAPS) & (abs(surprise) > _STARTLING * deviation)
    # With no record either way, a leap is credible if it at most triples the level or wipes it out.
    leap = startling & (trust + 0.5 * (abs(surprise) <= 2 * abs(y_hat)) > 0.25)
    # The way back from a glitch is no startle of its own.
    startle = surprise * (startling & (verdicts >= 0))
    memory = jnp.stack([jnp.where(known, beyond, side), y - believed, startle, y, trust])
    return Screening(believed, outlier, confirmed * withheld, leap, memory)
