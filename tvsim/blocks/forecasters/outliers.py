"""Telling a level shift from an outlier in one sample."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array

#: An innovation is cut to so many standard deviations, unless the one before it lay beyond on the same side.
OUTLIER = 20
_JUMP = 8
_ROWS_BEFORE_SHIFTS = 20
TRUST_KEPT = 0.9


class Screening(NamedTuple):
    """What to make of one sample, entry by entry.

    Attributes
    ----------
    believed : array
        The sample, with any `outlier` cut.
    overdue : array
        What was cut from the last sample, where this one confirms it.
    shift : array
        Where to follow the sample at once, though it is not yet learnt.
    memory : array
        For the next sample.
    """

    believed: Array
    outlier: Array
    overdue: Array
    shift: Array
    memory: Array


def blank_memory(signals: int) -> np.ndarray:
    return np.zeros((5, signals))


def is_credible(trust: Array, jump: Array, level: Array) -> Array:
    """With no record either way, a shift is credible if it at most triples the level or wipes it out."""
    return trust + 0.5 * (abs(jump) <= 2 * abs(level)) > 0.25


def screen(
    memory: Array, y: Array, y_hat: Array, known: Array, seen: Array, deviation: Array, noise: Array
) -> Screening:
    """`deviation` is that of the recent innovations, and `noise` that of the training rows."""
    side, withheld, jump, last, trust = memory
    innovation = jnp.where(known, y - y_hat, 0.0)
    limit = OUTLIER * jnp.maximum(deviation, noise)
    beyond = jnp.sign(innovation) * (abs(innovation) > limit)
    confirmed = beyond * side > 0
    outlier = (beyond != 0) & ~confirmed
    believed = jnp.where(outlier, y_hat + beyond * limit, y)

    # Trust grows when a jump is followed by a sample like it, and falls when the data go back.
    verdicts = (known & (jump != 0)) * jnp.sign(abs(y - last + jump) - abs(y - last))
    trust = jnp.where(verdicts.any(), TRUST_KEPT * trust + jnp.sign(verdicts.sum()), trust)
    jumped = (seen > _ROWS_BEFORE_SHIFTS) & (abs(innovation) > _JUMP * deviation)
    shift = jumped & is_credible(trust, innovation, y_hat)
    # The way back from a glitch is no jump of its own.
    jump = innovation * (jumped & (verdicts >= 0))
    memory = jnp.stack([jnp.where(known, beyond, side), y - believed, jump, y, trust])
    return Screening(believed, outlier, confirmed * withheld, shift, memory)
