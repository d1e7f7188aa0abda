"""Settings for a process that the command line owns. The library itself changes none of them."""

import atexit
import contextlib
import gc
import io
import logging
import sys
from collections.abc import Iterator

from tvsim.cli.cache import keep_compiled_code


def note(text: str) -> None:
    # The stream is looked up each time, since a progress bar replaces it while it shows.
    print(text, file=sys.stderr, flush=True)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def configure() -> None:
    log = logging.getLogger("tvsim")
    log.handlers, log.propagate = [_Notes()], False
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Results in a file or a pipe are UTF-8, like every file written. A terminal shows what it can.
            piped = stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if piped else None, errors="backslashreplace")
    atexit.register(gc.freeze)  # else the collector spends a second on a process that is ending
    keep_compiled_code()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Importing the libraries makes a million lasting objects, which the collector need never scan."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
