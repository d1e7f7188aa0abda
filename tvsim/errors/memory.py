"""Refusing work that cannot fit in memory."""

from pathlib import Path

import psutil

from tvsim.errors import InputError


def free_memory() -> int:
    """Bytes that this process may still take, within a container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        return min(free, limit - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return free


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work beforehand that cannot fit in memory."""
    if size > 1e8 and size > (free := free_memory()):
        raise InputError(
            f"{what} needs {size / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB are free. {remedy}"
        )
