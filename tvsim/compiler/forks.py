"""Fail at once where a forked process would hang.

XLA's compiler keeps a pool of threads, which a forked process inherits dead. Code that was compiled before
the fork still runs there.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax

from tvsim.errors import InputError

_compiler_started_in: int | None = None


def before_compiling() -> None:
    global _compiler_started_in
    _compiler_started_in = _compiler_started_in or os.getpid()
    if _compiler_started_in != os.getpid():
        raise InputError(
            "JAX cannot compile in a process that was forked after it had compiled. Start the workers afresh: "
            "use multiprocessing.get_context('spawn').Pool(), or joblib with its default backend."
        )


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` with that check. It runs when the function is traced, which is when there is no code for it yet."""

    @wraps(function)
    def checked(*arguments: Any) -> Any:
        before_compiling()
        return function(*arguments)

    return jax.jit(checked, **options)
