"""A compiled loop over the leading rows of tables of a fixed length, so that one code serves every length."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.loops import Array, Carry, entry, with_entry

# XLA reads an array in place only at such an address. Any other it copies, and from LARGE bytes on it has another
# thread do so: that is slow, and in a forked process the thread is dead.
ALIGNMENT, LARGE = 64, 2**16


def padded(table: np.ndarray, room: int) -> np.ndarray:
    """The table with so many rows, where compiled code can read it in place. The added rows are never read."""
    is_placed = table.nbytes < LARGE or (table.flags.c_contiguous and table.ctypes.data % ALIGNMENT == 0)
    if len(table) == room and is_placed:
        return table
    size = room * table[:1].nbytes
    memory = np.empty(size + ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT
    result = memory[start : start + size].view(table.dtype).reshape(room, *table.shape[1:])
    result[: len(table)] = table
    return result


def aligned(array: np.ndarray) -> np.ndarray:
    return array if array.nbytes < LARGE else padded(array, len(array))


def scan_rows(
    step: Callable[[Carry, Any], tuple[Carry, dict[str, Array]]],
    start: Carry,
    tables: Any,
    rows: Array,
    shapes: Mapping[str, tuple[int, ...]],
) -> tuple[Carry, dict[str, Array]]:
    """As `jax.lax.scan`, but only over the first `rows` rows. Each step gives floats of these shapes."""
    room = len(jax.tree.leaves(tables)[0])

    def advance(row: Array, carry: tuple[Carry, dict[str, Array]]) -> tuple[Carry, dict[str, Array]]:
        state, results = step(carry[0], jax.tree.map(lambda table: entry(table, row), tables))
        return state, {name: with_entry(carry[1][name], row, results[name]) for name in shapes}

    empty = {name: jnp.zeros((room, *shape)) for name, shape in shapes.items()}
    return jax.lax.fori_loop(0, rows, advance, (start, empty))
