"""Live steps in the exported C code, built by the machine's own compiler."""

import contextlib
import ctypes
import logging
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from tvsim.blocks.block import Signals, entries, port_spans
from tvsim.compiler.waiting import waiting
from tvsim.engine.guard import Guard
from tvsim.engine.guarded import FAILURES, GuardedStep
from tvsim.engine.runners import Runner
from tvsim.errors import InputError

_PREAMBLE = """#include <math.h>
#include <stdint.h>
#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "the code tests for NaN, so it cannot be built with -ffast-math"
#endif
#ifdef _WIN32
#define SHOWN __declspec(dllexport)
#else
#define SHOWN __attribute__((visibility("default")))
#endif"""
_GIVEN = {name: name for name in ("inputs", "memory", "samples", "scale")}
_RETURNED = {
    "scale": "result[0]",
    "gaps": "result[1]",
    "outputs": "outputs",
    "reports": "reports",
    "memory": "next",
}


class NativeStep:
    """A guarded step as a C function. It keeps no state, so steppers can share it."""

    def __init__(self, step: GuardedStep) -> None:
        routine = step.translate(_GIVEN, _RETURNED, "", "work.")
        ports = step.outputs + step.reports
        self._inputs, self._memory = step.inputs, 2 + entries(ports)
        self._names = {name for name, _ in step.inputs}
        self._zeros = {name: np.zeros(shape) for name, shape in step.inputs if name in step.guard.optional}
        self._length = self._memory + step.states
        places = port_spans(ports, 2)
        self._outputs = [(name, places[name], None if len(shape) == 1 else shape) for name, shape in ports]
        lines = [
            _PREAMBLE,
            f"enum {{ OK, {', '.join(FAILURES)} }};",
            *routine.definitions,
            *(["static struct {", *routine.members, "} work;"] if routine.members else []),
            "SHOWN int step(const double *restrict inputs, const double *restrict memory, double samples,",
            "double scale, double *restrict result) {",
            f"double *outputs = result + 2, *next = result + {self._memory};",
            f"double *reports = outputs + {entries(step.outputs)};",
            *routine.body,
            "return OK; }\n",
        ]
        self._source = "\n".join(lines)
        self._function: Callable[..., int] | None = _built(self._source, _compiler())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_function": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        with contextlib.suppress(InputError):  # on a machine without a compiler, the engine takes every step
            self._function = _built(self._source, _compiler())

    def __bool__(self) -> bool:
        return self._function is not None

    def __call__(
        self, inputs: dict[str, Any], state: np.ndarray, samples: int, scale: float
    ) -> tuple[np.ndarray, float, int, Signals] | None:
        """The next state and scale, the number of gaps, and the signals; or None, if anything is amiss."""
        if not inputs.keys() <= self._names or self._function is None:
            return None
        packed = b""
        for name, shape in self._inputs:
            value = inputs.get(name, self._zeros.get(name))
            if value is None or (value.shape or (1,)) != shape:
                return None
            packed += value.tobytes()
        # Bytes and a buffer are the quickest arguments that ctypes has.
        result: Any = np.empty(self._length)
        if self._function(packed, state.tobytes(), samples, scale, ctypes.c_double.from_buffer(result)):
            return None
        signals = {
            name: result[span].copy() if shape is None else result[span].reshape(shape).copy()
            for name, span, shape in self._outputs
        }
        return result[self._memory :], result.item(0), int(result.item(1)), signals


@waiting("building the C code")
def native_step(runner: Runner, guard: Guard) -> NativeStep | None:
    """The step in C; or None, with a note, if it cannot be exported or built."""
    try:
        return NativeStep(GuardedStep(runner, guard))
    except InputError as error:
        logging.getLogger("tvsim").warning("The live steps do not run in C: %s", error)
        return None


def _compiler() -> tuple[str, ...]:
    """The variable CC: a path as it stands, or else a command with options. A backslash is part of a path."""
    given = os.environ.get("CC", "").strip() or "cc"
    if not shutil.which(given):
        words = shlex.shlex(given, posix=True)
        words.whitespace_split, words.escape, words.commenters = True, "", ""
        with contextlib.suppress(ValueError):  # a lone quote is part of a path too
            return tuple(words)
    return (given,)


@lru_cache(maxsize=64)
def _built(source: str, compiler: tuple[str, ...]) -> Callable[..., int]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file, library = Path(folder, "step.c"), Path(folder, "step.so")
        file.write_text(source, encoding="ascii")
        command = [*compiler, "-std=c99", "-O3", "-fPIC", "-shared", str(file), "-o", str(library), "-lm"]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
            # This kind of library keeps the interpreter's lock, and so threads take turns at the work memory.
            function = ctypes.PyDLL(str(library)).step
        except (OSError, AttributeError, subprocess.CalledProcessError) as error:
            said = error.stderr if isinstance(error, subprocess.CalledProcessError) else ""
            cause = (said or str(error)).strip().partition("\n")[0]
            raise InputError(
                f"the C compiler '{compiler[0]}' failed ({cause}). Install one, or name it in the variable CC."
            ) from None
    function.argtypes = [*[ctypes.c_char_p] * 2, *[ctypes.c_double] * 2, ctypes.POINTER(ctypes.c_double)]
    return function
