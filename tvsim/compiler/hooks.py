"""JAX's undocumented ways to gain speed. Where one is missing, the engine does without it and says so."""

import logging
import pkgutil
import threading
from functools import cache
from typing import Any

import jax
import numpy as np

from tvsim.compiler.arrays import Array

log = logging.getLogger("tvsim")
_missing: list[str] = []
_one_client = threading.Lock()


def find(module: str, name: str) -> Any:
    """The function, or None."""
    try:
        return pkgutil.resolve_name(f"{module}:{name}")
    except (ImportError, AttributeError):
        report_missing(f"{module}.{name}")
        return None


def report_missing(hook: str) -> None:
    if hook not in _missing:
        _missing.append(hook)
        log.warning(note())


def note() -> str:
    if not _missing:
        return ""
    return f"the engine runs more slowly than it could, because jax {jax.__version__} lacks {', '.join(_missing)}"


def anchor() -> Array:
    """An argument that ties compiled code to a processor client of our own, which computes on the calling thread.

    JAX's default client hands each call to another thread, which takes longer than a step, and only a global
    setting turns that off.
    """
    with _one_client:  # code that was compiled for one client refuses another's arrays
        return _anchor()


@cache
def _anchor() -> Array:
    make_client = find("jaxlib.xla_client", "make_cpu_client")
    try:
        devices = make_client(asynchronous=False).devices() if make_client else jax.devices("cpu")
    except TypeError:
        report_missing("a synchronous processor client")
        devices = jax.devices("cpu")
    return jax.device_put(np.zeros((), np.float32), devices[0])
