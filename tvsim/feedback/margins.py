"""How far a loop is from instability, with one channel or many."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

_GAINS = 2.0 ** np.arange(0, 20.1, 0.25)
_PHASES = np.arange(0, 180.1, 3.0)
_MOST_CHANNELS = 8


def largest_pole(L: Any, factors: Any = 1.0) -> float:
    """Of the loop that closes around L, with each channel multiplied by its factor."""
    factors = np.diag(factors * np.ones(L.ninputs))
    gain = np.linalg.solve(np.eye(L.ninputs) + factors @ L.D, factors)
    return float(abs(np.linalg.eigvals(L.A - L.B @ gain @ L.C)).max(initial=0))


def gain_margin(L: Any) -> float:
    """The least rise in gain that makes the loop unstable, as a factor; NaN if it is so already.

    With several channels the gain rises in all together, and in each alone if there are at most eight.
    """
    return min(_limit(lambda gain, on=on: largest_pole(L, gain**on), _GAINS) for on in _channels(L))


def phase_margin(L: Any) -> float:
    """The least change of phase, in degrees, that makes the loop unstable. The channels are as in `gain_margin`."""
    turn = np.exp(-1j * np.pi / 180)
    return min(_limit(lambda lag, on=on: largest_pole(L, turn ** (lag * on)), _PHASES) for on in _channels(L))


def _channels(L: Any) -> Iterator[np.ndarray]:
    yield np.ones(L.ninputs)
    if 1 < L.ninputs <= _MOST_CHANNELS:
        yield from np.eye(L.ninputs)


def _limit(pole: Callable[..., float], grid: np.ndarray) -> float:
    """Where the largest pole first reaches the unit circle."""
    from scipy.optimize import brentq

    if pole(grid[0]) >= 1:
        return math.nan
    for low, high in pairwise(grid):
        if pole(high) >= 1:
            return float(brentq(lambda value: pole(value) - 1, low, high, rtol=1e-10))
    return math.inf
