"""Settings for a process that the command line owns. The library itself changes none of them."""

import atexit
import contextlib
import gc
import io
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import platformdirs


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
            stream.reconfigure(errors="backslashreplace")  # a Windows code page has no Greek letters
    atexit.register(gc.freeze)  # else the collector spends a second on a process that is ending
    _keep_compiled_code()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Importing the libraries makes a million lasting objects, which the collector need never scan."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keep_compiled_code() -> None:
    folder = os.environ.get("TVSIM_CACHE", platformdirs.user_cache_dir("tvsim"))
    with contextlib.suppress(OSError):
        if folder and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
                os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
