"""From a JAX function to the body of a C function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from tvsim.codegen.builder import Tensor
from tvsim.codegen.lowering import ORIGIN, Lowering
from tvsim.codegen.memory import plan_memory
from tvsim.codegen.optimize import fuse, remove_dead, schedule
from tvsim.codegen.printer import Printer
from tvsim.codegen.rules import FOLDED, RULES
from tvsim.codegen.scalars import DOUBLE, Array, Expr, Shape
from tvsim.codegen.statements import Assign, Leave, Statement, walk
from tvsim.errors import InputError


class Routine(NamedTuple):
    """The parts of a C function that need only <math.h> and <stdint.h>."""

    definitions: list[str]  # helpers and tables, for the top of the file
    members: list[str]  # the declarations of the work arrays that are too large for the stack
    body: list[str]
    statuses: set[str]  # the failures that it can return
    work_bytes: int
    local_bytes: int
    table_bytes: int


def origin(position: int) -> Any:
    """A context that marks what is traced in it as the work of `origins[position]`."""
    return jax.named_scope(f"{ORIGIN}{position}")


def translate(
    function: Callable[[Any, dict[str, Any]], tuple[dict[str, Any], Sequence[Any]]],
    constants: Any,
    arguments: Mapping[str, Shape],
    *,
    failures: Sequence[str],
    overrun: str,
    work: str,
    origins: Sequence[str] = (),
) -> Routine:
    """Translate `function(constants, values)`, which returns a dict of values to assign, and a flag for each failure.

    Parameters
    ----------
    constants : pytree of arrays
        They are traced as data, as the engine traces them, and then written into the code.
    arguments : dict
        The shape of each double, or array of doubles, by the C expression that names it. The results go by such
        names too, which may be the same.
    failures : list of str
        The C expressions to return as soon as a flag is set. No argument is changed then.
    overrun : str
        The one to return from a loop that reaches the general limit.
    work : str
        What to write before the name of a member, such as "state->work.".
    origins : list of str
        The names of the blocks, for comments and refusals.
    """
    with jax.enable_x64(True):
        shapes = {name: jax.ShapeDtypeStruct(shape, DOUBLE) for name, shape in arguments.items()}
        traced, results = jax.make_jaxpr(function, return_shape=True)(constants, shapes)
        code = Lowering(RULES, FOLDED, origins, overrun)
        arrays = {name: Array(shape, DOUBLE, argument=name) for name, shape in arguments.items()}
        operands = [*map(code.constant, jax.tree.leaves(constants)), *map(Tensor.of, jax.tree.leaves(arrays))]
        values, flags = jax.tree.unflatten(jax.tree.structure(results), code.call(traced, operands))
    for flag, status in zip(flags, failures, strict=True):
        if not flag.entry.is_number(0):
            code.body.insert(_ready(flag.entry, code.body), Leave(flag.entry, status))
    arrays |= {
        name: Array(x.shape, DOUBLE, argument=name) for name, x in values.items() if name not in arrays
    }
    # The arguments change last, after every exit, so that a failed step leaves them as they were.
    code.fill_together([arrays[name] for name in values], list(values.values()))

    body = code.body
    for optimization in (remove_dead, fuse, remove_dead):
        optimization(body)
    read = dict.fromkeys(load.value for statement in walk(body) for load in statement.loads)
    if refusal := next((array.refusal for array in read if array.refusal), None):
        raise InputError(f"{refusal}, which cannot be exported to C. docs/export.md lists what can.")
    schedule(code, body)
    printer = Printer(plan_memory(body), work)
    lines = list(printer.lines(body))
    return Routine(
        printer.definitions(),
        printer.declarations(local=False),
        [*printer.declarations(local=True), *lines],
        {statement.status for statement in walk(body) if isinstance(statement, Leave) and statement.status},
        sum(slot.nbytes for slot in printer.names if not slot.is_local),
        sum(slot.nbytes for slot in printer.names if slot.is_local),
        sum(array.nbytes for array in read if array.table is not None),
    )


def _ready(flag: Expr, body: list[Statement]) -> int:
    """The first position at which a flag is known, so that bad inputs are refused before any work."""
    needed = {load.value for load in flag.loads}
    writes = (
        any(isinstance(s, Assign) and s.array in needed for s in walk([statement])) for statement in body
    )
    return max((position + 1 for position, wrote in enumerate(writes) if wrote), default=0)
