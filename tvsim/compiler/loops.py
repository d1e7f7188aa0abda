"""Loops and indexing that run as Python on NumPy arrays, and compile into one native function under JAX."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

#: A NumPy array, as type checkers see it. Inside compiled code a traced array of JAX takes its place.
Array: TypeAlias = np.ndarray | Any
Carry = TypeVar("Carry")

MOST_SLICES = 8
# From this length on, a vector is joined sooner piece by piece.
LONG = 64


def loop(
    limit: Array, going: Callable[[Carry], Array], step: Callable[[Carry], Carry], start: Carry, xp: Any
) -> Carry:
    """Apply `step` while `going`, at most `limit` times."""
    if xp is jnp:
        return jax.lax.while_loop(
            lambda pair: (pair[0] < limit) & going(pair[1]),
            lambda pair: (pair[0] + 1, step(pair[1])),
            (0, start),
        )[1]
    for _ in range(limit):
        if not going(start):
            break
        start = step(start)
    return start


def for_each(
    flags: Array,
    step: Callable[[Array, Carry], Carry],
    start: Carry,
    xp: Any,
    going: Callable[[Carry], Array] = lambda carry: True,
) -> Carry:
    """Apply `step(index, carry)` for each index whose flag is set, while `going`."""
    if xp is not jnp:
        for index in np.flatnonzero(flags):
            if not going(start):
                break
            start = step(index, start)
        return start

    def advance(triple: tuple[Array, Array, Carry]) -> tuple[Array, Array, Carry]:
        left, index, carry = triple
        index = loop(len(flags), lambda index: ~entry(flags, index), lambda index: index + 1, index, xp)
        return left - 1, index + 1, step(index, carry)

    first: tuple[Array, Array, Carry] = flags.sum(), jnp.zeros((), int), start
    return loop(len(flags), lambda triple: (triple[0] > 0) & going(triple[2]), advance, first, xp)[2]


def first_set(flags: Array, xp: Any) -> Array:
    """`flags.argmax()`. Compiled, it looks no further than the first flag that is set."""
    if xp is not jnp:
        return flags.argmax()
    index = loop(
        len(flags), lambda index: ~entry(flags, index), lambda index: index + 1, jnp.zeros((), int), xp
    )
    return jnp.where(index < len(flags), index, 0)


def either(
    condition: Array, then: Callable[[Any], Carry], otherwise: Callable[[Any], Carry], value: Any, xp: Any
) -> Carry:
    """`then(value)` if the condition holds, and else `otherwise(value)`. Only one is computed."""
    if xp is jnp:
        return jax.lax.cond(condition, then, otherwise, value)
    return then(value) if condition else otherwise(value)


def when(condition: Array, change: Callable[[Carry], Carry], value: Carry, xp: Any) -> Carry:
    """`change(value)` if the condition holds, and else the value."""
    return either(condition, change, lambda value: value, value, xp)


def entry(table: Array, index: Array, axis: int = 0) -> Array:
    """`table[index]`, or `table[:, index]`, for an index that is known only at run time."""
    if isinstance(index, jax.Array):
        return jax.lax.dynamic_index_in_dim(table, index, axis, keepdims=False, allow_negative_indices=False)
    return table[:, index] if axis else table[index]


def gathered(vector: Array, indices: Array) -> Array:
    """`vector[..., indices]`, for indices that are within it."""
    if not isinstance(vector, jax.Array) and not isinstance(indices, jax.Array):
        return vector[..., indices]
    last = vector.ndim - 1
    axes = jax.lax.GatherDimensionNumbers(tuple(range(last)), (last,), (last,))
    return jax.lax.gather(vector, indices[..., None], axes, (*vector.shape[:-1], 1), mode="promise_in_bounds")


def with_entry(table: Array, index: Array, value: Array) -> Array:
    """The table with `table[index] = value`. A NumPy table changes in place."""
    if isinstance(index, jax.Array):
        return jax.lax.dynamic_update_index_in_dim(table, value, index, 0, allow_negative_indices=False)
    table[index] = value
    return table


def take(vector: Array, indices: np.ndarray, fill: float = 0.0) -> Array:
    """`vector[..., indices]` for fixed indices, where −1 stands for `fill`."""
    if isinstance(vector, np.ndarray):
        filled = np.empty((*vector.shape[:-1], vector.shape[-1] + 1))
        filled[..., :-1], filled[..., -1] = vector, fill
        return filled.take(indices, -1)
    gaps = indices < 0
    breaks = np.flatnonzero((gaps[1:] != gaps[:-1]) | (~gaps[1:] & (np.diff(indices) != 1))) + 1
    if not len(indices) or len(breaks) >= MOST_SLICES:
        return jnp.concatenate([vector, jnp.full((*vector.shape[:-1], 1), fill)], -1)[..., indices]
    pieces = [
        np.full((*vector.shape[:-1], end - start), fill)
        if gaps[start]
        else vector[..., indices[start] : indices[end - 1] + 1]
        for start, end in pairwise([0, *breaks, len(indices)])
    ]
    return end_to_end(pieces, jnp)


def end_to_end(pieces: Sequence[Array], xp: Any) -> Array:
    """`concatenate(pieces, -1)`, for which XLA would compute one entry at a time, and ask which piece it is in."""
    if xp is not jnp or len(pieces) == 1 or (size := sum(piece.shape[-1] for piece in pieces)) < LONG:
        return xp.concatenate(pieces, -1)
    whole, start = jnp.zeros((*pieces[0].shape[:-1], size), jnp.result_type(*pieces)), 0
    for piece in pieces:
        whole = jax.lax.dynamic_update_slice_in_dim(
            whole, piece.astype(whole.dtype), start, whole.ndim - 1, allow_negative_indices=False
        )
        start += piece.shape[-1]
    return whole


def frozen(values: Carry, xp: Any) -> Carry:
    """The same values, held constant under differentiation."""
    return jax.lax.stop_gradient(values) if xp is jnp else values


@jax.custom_jvp
def tangent_only(value: Array) -> Array:
    """Zero, with the derivative of `value`. Unless it is differentiated, `value` is never computed."""
    return jnp.zeros_like(value)


tangent_only.defjvp(lambda values, tangents: (jnp.zeros_like(values[0]), tangents[0]))
