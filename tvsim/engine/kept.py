"""Fused programs on disk, for the command line.

JAX's own cache is found by the lowered code, so a program is traced and lowered even when it is there. These
are found by their description. That is sound only where all blocks are tvsim's own, as in a command.
"""

import contextlib
import hashlib
import io
import os
import pickle
import platform
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import sympy

from tvsim.compiler import hooks
from tvsim.problems import Problem
from tvsim.storage.files import KEPT_PROGRAMS, atomic_path


def place_of(*description: Any) -> Path | None:
    """The file for the program so described, if programs are kept."""
    if not (folder := os.environ.get(KEPT_PROGRAMS)):
        return None
    described = io.BytesIO()
    try:
        _Describer(described).dump((_installation(), description))
    except (pickle.PicklingError, TypeError, ValueError, AttributeError, RecursionError):
        return None
    return Path(folder, f"{hashlib.sha256(described.getvalue()).hexdigest()}.program")


def load(place: Path | None) -> tuple[Any, Any] | None:
    """The executable and the notes that were kept with it. A damaged file counts as absent, and is replaced."""
    if place is None:
        return None
    with contextlib.suppress(Exception):
        content, device = place.read_bytes(), hooks.anchor().device
        if content[:32] == hashlib.sha256(content[32:]).digest():
            packed, notes = pickle.loads(content[32:])
            restore = hooks.find("jax.experimental.serialize_executable", "deserialize_and_load")
            return restore(*packed, backend=device.client, execution_devices=[device]), notes
    return None


def save(place: Path | None, executable: Any, notes: Any) -> None:
    if place and (serialize := hooks.find("jax.experimental.serialize_executable", "serialize")):
        with contextlib.suppress(OSError, ValueError, NotImplementedError), atomic_path(place) as scratch:
            content = pickle.dumps((serialize(executable), notes))
            scratch.write_bytes(hashlib.sha256(content).digest() + content)


class _Describer(pickle.Pickler):
    """Gives equal bytes for equal descriptions, whichever of their parts are one object."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True

    def persistent_id(self, part: Any) -> str | None:
        if isinstance(part, jax.ShapeDtypeStruct):
            return repr(part)
        return repr((part._fingerprint, part.curvature)) if isinstance(part, Problem) else None


@cache
def _installation() -> list[Any]:
    """All else that compiled code depends on: tvsim's source, the libraries, their settings and the processor."""
    sources = [(str(path), path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    try:
        with open("/proc/cpuinfo") as lines:
            processor = next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        processor = platform.node()
    return [
        [(name, status.st_size, status.st_mtime_ns) for name, status in sources],
        [library.__version__ for library in (jax, jaxlib, np, sympy)],
        sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_"))),
        processor,
    ]
