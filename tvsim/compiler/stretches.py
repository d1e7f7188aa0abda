"""A compiled loop over the leading rows of tables of a fixed length, so that one code serves every length."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.loops import Array, Carry, entry, with_entry


def padded(table: np.ndarray, room: int) -> np.ndarray:
    """The table with so many rows. Those that are added are never read."""
    if len(table) == room:
        return table
    result = np.empty((room, *table.shape[1:]), table.dtype)
    result[: len(table)] = table
    return result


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
