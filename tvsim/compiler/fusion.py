"""Have XLA compile a whole loop into one native function.

By default XLA runs a loop's body as a list of small kernels, whose dispatch costs more than their arithmetic
when n is small. It fuses only tiny loops by itself, but does so for any call that carries the marks below.
That is two to three times as fast, and compiles sooner.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from tvsim.compiler import hooks, jaxprs
from tvsim.compiler.forks import before_compiling
from tvsim.compiler.primitives import ENTRYWISE, REARRANGING
from tvsim.compiler.threads import one_blas_thread
from tvsim.compiler.waiting import waiting

# Operations that are plain loops in native code. Others (LAPACK, sorts, callbacks) cannot be fused.
FUSIBLE = (ENTRYWISE | REARRANGING).union(
    """argmax argmin closed_call cond custom_jvp_call dot_general dynamic_slice dynamic_update_slice iota jit pad
    reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum scan while""".split()  # noqa: SIM905
)
LAPACK = frozenset(["cholesky", "eig", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"])
# A larger matrix product is faster in the threaded library routine.
LARGEST_FUSED_PRODUCT = 32**2
# This pass shares large loops out among threads, which a fused call cannot do: XLA then prints a stack trace.
THREADING_PASS = "cpu-parallel-task-assigner"
# This one makes two loops of each sum, which slows the many small steps of a program that branches.
SUMMING_PASS = "tree_reduction_rewriter"
# Past so many operations, full optimization takes a third longer to compile and runs no faster.
LONG_PROGRAM = 350
# Such code compiles in less than half the time, and runs some four times slower.
UNOPTIMIZED: dict[str, Any] = {"xla_backend_optimization_level": 0}
WITHOUT_LIBRARY_CALLS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


class Executable(NamedTuple):
    """Compiled code, whose first result is the function's."""

    code: Callable[..., Any]
    fused: bool = True

    def __call__(self, *arguments: Any) -> Any:
        return self.code(*arguments)[0]


@waiting("compiling")
def compile_fused(
    function: Callable[..., Any], *arguments: Any, reads_all: bool = False, optimized: bool = True
) -> Executable:
    """Compile the function for arguments like these, fused if all its operations allow it.

    XLA aborts the process if a fused call ignores an argument. So a second output reads them all, unless the
    function's own result holds their `touch`.
    """
    before_compiling()

    @jax.jit
    def inner(*arguments: Any) -> Any:
        return (function(*arguments),) if reads_all else (function(*arguments), touch(arguments))

    traced = inner.trace(*arguments)
    equations = list(jaxprs.equations(traced.jaxpr))
    branches = any(equation.primitive.name == "cond" for equation in equations)
    fusible = all(leaf.size for leaf in jax.tree.leaves(arguments))
    fusible &= all(_is_fusible(equation, branches) for equation in equations)
    effort: dict[str, Any] = {"xla_backend_optimization_level": 1} if len(equations) > LONG_PROGRAM else {}
    effort |= {} if optimized else UNOPTIMIZED
    effort["xla_disable_hlo_passes"] = f"{THREADING_PASS},{SUMMING_PASS}" if branches else THREADING_PASS
    executable = _fused(inner, arguments, WITHOUT_LIBRARY_CALLS | effort) if fusible else None
    compiled: Callable[..., Any] = executable or traced.lower().compile(None if optimized else UNOPTIMIZED)
    if any(equation.primitive.name in LAPACK for equation in equations):
        compiled = partial(_on_one_blas_thread, compiled)
    return Executable(compiled, fused=executable is not None)


def touch(arguments: Any) -> Any:
    """A number that depends on each array."""
    return sum(leaf[(0,) * leaf.ndim].astype(float) for leaf in jax.tree.leaves(arguments) if leaf.size)


@one_blas_thread
def _on_one_blas_thread(compiled: Callable[..., Any], *arguments: Any) -> Any:
    """LAPACK's idle threads spin, and take the cores from XLA's products. The call returns before its work ends."""
    return jax.block_until_ready(compiled(*arguments))


def _fused(inner: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    mark = hooks.find("jax.experimental.xla_metadata", "set_xla_metadata")
    if mark is None:
        return None

    @jax.jit
    def marked(*arguments: Any) -> Any:
        return mark(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    try:
        return marked.lower(*arguments).compile(options)
    except TypeError:
        hooks.report_missing("a way to mark a call")
    except jax.errors.JaxRuntimeError as error:
        for option in filter(str(error).__contains__, options):
            hooks.report_missing(f"the compiler's option {option}")
    return None


def _is_fusible(equation: Any, branches: bool) -> bool:
    """A program that branches is many small steps, whose dispatch would cost more than any product loses."""
    if equation.primitive.name == "dot_general":
        shapes = [operand.aval.shape for operand in equation.invars]
        return max(map(math.prod, shapes)) <= LARGEST_FUSED_PRODUCT or (
            branches and min(map(len, shapes)) == 1
        )
    return equation.primitive.name in FUSIBLE or (branches and equation.primitive.name == "gather")
