"""Progress for a log. In a terminal the library shows its own."""

import sys
import time
from collections.abc import Callable

SECONDS_BETWEEN_LINES = 10


def progress_lines(what: str) -> Callable[[int, int], None]:
    """A function of the work done and the total, which writes a line now and then into a file or a pipe."""
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last > SECONDS_BETWEEN_LINES and not sys.stderr.isatty():
            print(f"{what}: {done:,} of {total:,}", file=sys.stderr)
            last = time.monotonic()

    return report
