"""The best step along a line, for a concave function that is known by its slope."""

from collections.abc import Callable
from typing import Any, NamedTuple

from tvsim.compiler.arrays import Array
from tvsim.compiler.loops import loop

MOST_TRIALS = 80


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    by_newton: Array
    closed: Array  # whether the slope was seen to have fallen to zero at `high`
    done: Array


def line_search(
    evaluate: Callable[[Array], tuple[Array, Array]],
    first_slope: Array,
    safe: Array,
    longest: Array,
    noise: Array,
    xp: Any,
    by_newton: Array = True,
) -> Array:
    """The step at which the slope has nearly fallen to zero, or `longest` if it never does.

    `evaluate(t)` gives the slope and the rate at which it falls. The slope is positive up to the step `safe`,
    and rounded by `noise`. The first trial is 1 if the move is `by_newton`, and otherwise `safe`. Without a
    positive `first_slope` nothing is tried.
    """

    def narrow(bracket: _Bracket) -> _Bracket:
        t = bracket.trial
        slope, fall = evaluate(t)
        rising = slope > noise
        # A slope that stays at zero is flat from some step on, and the least such step is wanted.
        level = (abs(slope) <= noise + 1e-9 * first_slope) & bracket.by_newton
        low, high = xp.where(rising, t, bracket.low), xp.where(rising, bracket.high, t)
        closed = bracket.closed | ~rising
        done = level | (rising & (slope <= 0.1 * first_slope)) | (high - low <= 1e-15 * high)
        # Newton's step if it stays in the bracket. Otherwise try the far end, and then halve: by the logarithm
        # while the ends are orders apart.
        guess = t + slope / xp.maximum(fall, 1e-300)
        by_newton = (fall > 0) & (low <= guess) & (guess < high) & (guess != t)
        middle = xp.where(high > 4 * low, xp.sqrt(low) * xp.sqrt(high), (low + high) / 2)
        trial = xp.where(by_newton, guess, xp.where(closed, middle, high))
        return _Bracket(low, high, xp.where(done, t, trial), by_newton, closed, done)

    low = xp.minimum(safe, longest)
    trial = xp.minimum(xp.maximum(1.0 * by_newton, low), longest)
    start = _Bracket(low, longest, trial, by_newton & (longest >= 1), xp.asarray(False), ~(first_slope > 0))
    end = loop(MOST_TRIALS, lambda bracket: ~bracket.done, narrow, start, xp)
    return xp.where(end.done, end.trial, end.low)
