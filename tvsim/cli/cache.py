"""JAX's cache, which keeps compiled code on disk from one command to the next.

JAX finds an entry by the code itself, its own version and the processor, so no entry can be stale.
"""

import contextlib
import logging
import os
import re
import warnings
from pathlib import Path
from typing import Any

import platformdirs

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)': (.*)")


def keep_compiled_code() -> None:
    folder = os.environ.get("TVSIM_CACHE", platformdirs.user_cache_dir("tvsim"))
    with contextlib.suppress(OSError):
        if folder and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
                os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
                _heal_on_warnings(Path(folder))


def _heal_on_warnings(folder: Path) -> None:
    """JAX writes an entry in place, and never replaces one that was cut short: it only warns, on every run."""
    show, said = warnings.showwarning, False

    def heal(message: Warning | str, *details: Any, **options: Any) -> None:
        nonlocal said
        if not (fault := _FAULT.match(str(message))):
            return show(message, *details, **options)
        action, function, cause = fault.groups()
        for entry in folder.glob(f"{function}-*cache"):  # the warning names the function, not the entry
            with contextlib.suppress(OSError):
                entry.unlink()
        if action == "writing" and not said:
            said = True
            logging.getLogger("tvsim").warning("%s: compiled code cannot be kept there (%s).", folder, cause)

    warnings.filterwarnings("always", _FAULT.pattern)
    warnings.showwarning = heal
    # A worker process has no such hook. It compiles anew, which needs no warning.
    quiet = [f"ignore:Error {action} persistent compilation cache" for action in ("reading", "writing")]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, [os.environ.get("PYTHONWARNINGS"), *quiet]))
