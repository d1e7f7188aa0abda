"""Keeping wild values from whatever learns, while a true change of level is still followed."""

from typing import NamedTuple, Self

import jax.numpy as jnp

from tvsim.blocks.forecasters.outliers import OUTLIER, TRUST_KEPT, is_credible
from tvsim.compiler.arrays import Array

#: After so many wild rows that are not mere repeats, the new level is learnt from.
PROBATION = 12
_BEYOND_RECORD = 3
_RECORD_KEPT, _HABIT = 0.9998, 1.5
_FROM_A_REPEAT = 0.1  # a fill code or a stuck sensor repeats exactly, which says little for it
_NEARER = 0.2
_MOST_SKEWED = 4.0


class Verdict(NamedTuple):
    """What to make of each entry of a sample.

    `tame` is the entry in the learners' terms, which they see unless it is `wild`. A wild one is an `outlier`
    until later rows confirm it, and the decision takes it as it is where it is `followed`.
    """

    tame: Array
    wild: Array
    outlier: Array
    followed: Array


class Screen(NamedTuple):
    """The state of the screen, with one number a signal in each field.

    The learners see base + (y − origin)/unit. At home, base is 0 and the others are constant. A run of wild
    values that lasts moves the three, so that the learners see no jump; if the data come back, so do the three.
    """

    origin: Array
    base: Array
    unit: Array
    home: Array
    #: The largest innovation that was accepted, slowly forgotten.
    record: Array
    #: Above zero if runs of wild values have mostly been confirmed.
    trust: Array
    #: Of the present run: its last value, how far that lay from the forecast, and the evidence for a new level.
    last: Array
    excess: Array
    support: Array
    #: Its rows that are not repeats, the sum of its changes, and whether it is followed.
    length: Array
    travel: Array
    following: Array

    def outward(self, tame: Array) -> Array:
        """From the learners' terms to the data's."""
        return self.origin + self.unit * (tame - self.base)

    def forecast(self, expected: Array) -> Array:
        return jnp.where(self.following > 0.5, self.last, self.outward(expected))

    def step(
        self,
        y: Array,
        known: Array,
        expected: Array,
        deviation: Array,
        moving: Array,
        skew: Array,
        home_unit: Array,
    ) -> tuple[Verdict, Self]:
        """`expected` and `deviation` are the learners' forecast and its error; a `moving` signal has any error.

        The limit ℓ grows to ℓ·(1 + skew·ℓ), within a bound, for signals whose large values are noisier.
        """
        at_home = self.home + home_unit * expected
        back = known & (abs(y - at_home) < _NEARER * abs(self.outward(expected) - at_home))
        origin, base = jnp.where(back, self.home, self.origin), jnp.where(back, 0.0, self.base)
        unit = jnp.where(back, home_unit, self.unit)
        tame = base + (y - origin) / unit
        excess = jnp.where(known, tame - expected, 0.0)
        plain_limit = jnp.maximum(OUTLIER * deviation, _BEYOND_RECORD * self.record)
        limit = plain_limit * jnp.minimum(1 + skew * plain_limit, _MOST_SKEWED)
        repeats = known & (y == self.last) & (self.length > 0.5)
        wild = repeats | (abs(excess) > jnp.where(self.length > 0.5, limit / (2 * _HABIT), limit))

        goes_on = repeats | wild & ~back & (self.length > 0.5) & (abs(excess) > _NEARER * abs(self.excess))
        change = abs(excess - self.excess)
        stuck, alike = repeats & moving, repeats | goes_on & (change < abs(excess) / 2)
        support = jnp.where(alike, self.support + jnp.where(stuck, _FROM_A_REPEAT, 1.0), 0.0)
        # The further from all experience a value is, the more rows must bear it out.
        needed = jnp.maximum(0.99, 2 * jnp.log10(jnp.maximum(abs(excess) / limit, 1.0)) - 4)
        confirmed = support > needed
        length = goes_on * self.length + (wild & ~repeats)
        travel = goes_on * (self.travel + change)
        settles = length > PROBATION
        at_once = is_credible(self.trust, unit * excess, y - unit * excess) & (needed < 1)
        followed = wild & (confirmed | settles | jnp.where(alike, self.following > 0.5, at_once & ~goes_on))

        # Bursts that keep being confirmed are the signal's habit, which the learners should see.
        habit = confirmed & ~repeats & (self.support <= needed) & (needed < 1)
        record = jnp.where(wild, habit * _HABIT * plain_limit / _BEYOND_RECORD, abs(excess))
        ends = known & (self.length > 0.5) & (~goes_on | settles)
        goes_on = wild & ~settles
        after = type(self)(
            origin=jnp.where(settles, y, origin),
            base=jnp.where(settles, expected, base),
            unit=unit * jnp.where(settles, jnp.maximum(1.0, 4 * travel / PROBATION / limit), 1.0),
            home=self.home,
            record=jnp.maximum(_RECORD_KEPT * self.record, record),
            trust=jnp.where(ends, TRUST_KEPT * self.trust + jnp.clip(self.support - 1, -1, 1), self.trust),
            last=jnp.where(known, y, self.last),
            excess=jnp.where(known, excess, self.excess),
            support=jnp.where(known, goes_on * support, self.support),
            length=jnp.where(known, goes_on * length, self.length),
            travel=jnp.where(known, travel, self.travel),
            following=jnp.where(known, goes_on & followed, self.following),
        )
        return Verdict(
            jnp.where(known & ~wild, tame, expected), wild, wild & (stuck | ~confirmed), followed
        ), after
