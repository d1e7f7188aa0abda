"""Ending a stream on request, between two rows, and never while it saves."""

import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

_REQUESTS = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP")]


class StopRequests:
    """Holds back Ctrl-C, a request to terminate and a hang-up, until they are allowed or the block is left."""

    def __enter__(self) -> Self:
        self._allowed, self._pending = False, 0
        heeded = [number for number in _REQUESTS if signal.getsignal(number) != signal.SIG_IGN]  # as by nohup
        self._previous = {number: signal.signal(number, self._receive) for number in heeded}
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        if failure is None:
            self._obey()

    @contextmanager
    def allowed(self, allowed: bool = True) -> Iterator[None]:
        before, self._allowed = self._allowed, allowed
        try:
            self._receive(self._pending)
            yield
        finally:
            self._allowed = before
        self._receive(self._pending)

    def _receive(self, number: int, _: object = None) -> None:
        self._pending = number
        if self._allowed:
            self._obey()

    def _obey(self) -> None:
        if self._pending:
            self._allowed = False
            sys.exit(128 + self._pending)
