"""Fail at once where a forked process would hang.

XLA's compiler keeps a pool of threads, which a forked process inherits dead. Code that was compiled before
the fork still runs there.
"""

import os

import jax.monitoring

from tvsim.errors import InputError

_compiler_started_in: int | None = None


def guard_compiler() -> None:
    jax.monitoring.register_scalar_listener(_before_compiling)


def _before_compiling(event: str, value: float, **_: object) -> None:
    global _compiler_started_in
    if not event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        return
    _compiler_started_in = _compiler_started_in or os.getpid()
    if _compiler_started_in != os.getpid():
        raise InputError(
            "JAX cannot compile in a process that was forked after it had compiled. Start the workers afresh: "
            "use multiprocessing.get_context('spawn').Pool(), or joblib with its default backend."
        )
