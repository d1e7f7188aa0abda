"""What this machine has to offer."""

import ctypes
import os
import threading
from contextlib import ContextDecorator, suppress
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from tvsim.errors import InputError


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _OneBlasThread(ContextDecorator):
    """Hold BLAS to one thread. The setting is the whole process's, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._libraries: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._libraries = self._libraries or ThreadpoolController()
                self._limit = self._libraries.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def free_memory() -> int:
    """Bytes that this process may still take, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        return min(
            free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss
        )
    except (OSError, ValueError):
        return free


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work beforehand that cannot fit in memory."""
    if size > 1e8 and size > (free := free_memory()):
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free. {remedy}"
        )


def return_freed_memory() -> None:
    """glibc keeps what the compiler has freed, some 100 MB, where no large array can use it."""
    with suppress(AttributeError, OSError, TypeError):  # other C libraries have no such call
        ctypes.CDLL(None).malloc_trim(0)
