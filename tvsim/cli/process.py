"""Settings for a process that the command line owns. The library itself changes none of them."""

import io
import logging
import sys

from tvsim.cli.cache import keep_compiled_code


def note(text: str) -> None:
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
    keep_compiled_code()
