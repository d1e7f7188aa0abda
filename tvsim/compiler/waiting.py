"""A line on standard error that says what a long wait is for, in a terminal or a notebook. A file gets none."""

import logging
import multiprocessing
import shutil
import sys
import threading
import time
from contextlib import ContextDecorator, suppress
from typing import Self

PATIENCE, TICK = 2.0, 0.25  # seconds


class waiting(ContextDecorator):
    """Name the work of a `with` block or a function. The line shows the outermost work and the latest within it."""

    def __init__(self, what: str) -> None:
        self.what, self.start, self.done, self.total = what, 0.0, 0, 0

    def _recreate_cm(self) -> Self:  # each call of a decorated function is work of its own
        return type(self)(self.what)

    def __enter__(self) -> Self:
        self.start = time.monotonic()
        if _someone_watches():
            _line.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self in _line.work:
            _line.remove(self)

    def report(self, done: int, total: int) -> None:
        self.done, self.total = done, total

    def __str__(self) -> str:
        return f"{self.what} ({self.done:,} of {self.total:,})" if self.total else self.what


class _Line(logging.Filter):
    """A thread draws it, since compiled code and solvers do not return to Python for many seconds."""

    def __init__(self) -> None:
        super().__init__()
        self.work: list[waiting] = []
        self._lock, self._width, self._is_drawing = threading.RLock(), 0, False

    def add(self, work: waiting) -> None:
        with self._lock:
            self.work.append(work)
            if not self._is_drawing:
                self._is_drawing = True
                logging.getLogger("tvsim").addFilter(self)
                threading.Thread(target=self._keep_drawing, name="tvsim progress", daemon=True).start()

    def remove(self, work: waiting) -> None:
        with self._lock:
            self.work.remove(work)
            if not self.work:
                self._draw("")

    def filter(self, record: logging.LogRecord) -> bool:
        """Make room for a note."""
        with self._lock:
            self._draw("")
        return True

    def _keep_drawing(self) -> None:
        while True:
            time.sleep(TICK)
            with self._lock:
                if not self.work:
                    self._is_drawing = False
                    return logging.getLogger("tvsim").removeFilter(self)
                if (seconds := time.monotonic() - self.work[0].start) > PATIENCE:
                    counted = [work for work in self.work if work.total]
                    names = ": ".join(dict.fromkeys(map(str, (self.work[0], *counted[:1], self.work[-1]))))
                    self._draw(f"tvsim, {seconds:.0f} s: {names}")

    def _draw(self, text: str) -> None:
        """Spaces erase the last text, since a notebook knows no other control than the carriage return."""
        text = text[: shutil.get_terminal_size().columns - 1]
        if text or self._width:
            with suppress(OSError, ValueError):  # the terminal may be gone
                print(f"\r{text:<{self._width}}", end="" if text else "\r", file=sys.stderr, flush=True)
            self._width = len(text)


_line = _Line()


def _someone_watches() -> bool:
    if (
        sys.stderr is None or sys.stderr.closed or multiprocessing.parent_process()
    ):  # workers share the terminal
        return False
    return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
