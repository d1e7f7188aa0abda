"""Compiling repays itself only over many samples, so a short run may take a way that starts sooner."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import thread_time

import jax
import numpy as np

# Once a cheap way has taken this much of the processor's time, or is sure to, compiling would have been sooner.
MOST_SECONDS = 4.0
# A cheap way's stretches double from one row, so that its pace is known before much time is lost. The first rows
# start from nothing, and are slower than the rest.
WARM_ROWS, LONGEST_STRETCH = 15, 256


@dataclass
class Allowance:
    """What one program may still run in a cheap way. Once that is spent, it is compiled in full and for good.

    Both the time to compile and a sample's time grow with the length of the code. So they break even at about the
    same number of samples for any diagram and machine, unless a sample has long loops or large matrices.
    """

    rows: float = math.inf
    #: What a new run counts for at least. A diagram that is run again and again is worth compiling.
    least_run: int = 0
    #: The seconds for a row that compiled code would take too.
    unavoidable: float = 0.0
    seconds: float = MOST_SECONDS
    done: int = 0
    pace: float = 0.0

    def begin(self, rows: int, is_new: bool) -> None:
        """Take a run of so many rows out of the allowance."""
        self.rows -= max(rows, self.least_run) if is_new else rows

    def stretch(self, left: int) -> int:
        """How many of the run's remaining rows to take next in the cheap way. With 0 it is over."""
        expected = left * self.pace if self.done >= WARM_ROWS else 0.0
        if self.rows < 0 or expected >= self.seconds:
            self.close()
            return 0
        return min(self.done + 1, LONGEST_STRETCH)

    @contextmanager
    def spending(self, rows: int) -> Iterator[None]:
        """Time the cheap way. NumPy raises where compiled code gives NaN, so any error ends the way in silence.

        The caller then goes on to compile, which meets a true fault again.
        """
        start = thread_time()
        try:
            with np.errstate(all="ignore"), jax.enable_x64(True):
                yield
        except Exception:
            logging.getLogger("tvsim").debug("A short run is compiled after all.", exc_info=True)
            return self.close()
        seconds = max(thread_time() - start - rows * self.unavoidable, 0.0)
        self.done, self.pace, self.seconds = self.done + rows, seconds / rows, self.seconds - seconds

    def close(self) -> None:
        self.seconds = -math.inf
