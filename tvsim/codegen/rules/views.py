"""Primitives that only rearrange entries. They change a tensor's formula, and mostly write no code."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from tvsim.codegen.builder import Index, Tensor, view
from tvsim.codegen.lowering import Lowering, Rule
from tvsim.codegen.scalars import INDEX, Shape, axes_of, cast, number, offset


def inserted(index: Sequence[Any], axis: int, part: Any) -> tuple[Any, ...]:
    return (*index[:axis], part, *index[axis:])


def replaced(index: Sequence[Any], axis: int, part: Any) -> tuple[Any, ...]:
    return (*index[:axis], part, *index[axis + 1 :])


def without(index: Sequence[Any], axes: Sequence[int]) -> tuple[Any, ...]:
    return tuple(part for axis, part in enumerate(index) if axis not in axes)


def placed(rank: int, *groups: tuple[Sequence[int], Sequence[Any]]) -> tuple[Any, ...]:
    """An index put together from (axes, parts) pairs, with 0 for the other axes."""
    parts = {axis: part for axes, parts in groups for axis, part in zip(axes, parts, strict=True)}
    return tuple(parts.get(axis, number(0, INDEX)) for axis in range(rank))


def transposed(x: Tensor, order: Sequence[int]) -> Tensor:
    return view([x.shape[axis] for axis in order], lambda index: x[placed(len(order), (order, index))])


def reshaped(code: Lowering, x: Tensor, shape: Shape) -> Tensor:
    """It needs a copy only where several axes are cut anew, and do not already lie in memory in their order."""
    long = [[axis for axis, extent in enumerate(each) if extent != 1] for each in (x.shape, shape)]
    if [x.shape[axis] for axis in long[0]] == [shape[axis] for axis in long[1]] or not x.entry.axes:
        return view(
            shape, lambda i: x[placed(len(x.shape), *(([a], [i[b]]) for a, b in zip(*long, strict=False)))]
        )
    if x.entry.is_known:
        return code.constant(x.values().reshape(shape))
    if len(long[0]) == 1 and not (x.entry.op == "load" and x.entry.value.shape == shape):
        return view(shape, lambda index: x[placed(len(x.shape), (long[0], [offset(shape, index)]))])
    array = x.entry.value if _is_whole(x) else code.stored(x)
    return view(shape, lambda index: array[index if array.shape == shape else offset(shape, index)])


def _is_whole(x: Tensor) -> bool:
    """Whether the tensor is the start of an array, in the array's own order."""
    load = x.entry
    return load.op == "load" and offset(load.value.shape, load.args) == offset(x.shape, axes_of(x.shape))


def _reshape(code: Lowering, x: Tensor, *, out: Any, dimensions: Any = None, **_: Any) -> Tensor:
    return reshaped(code, x if dimensions is None else transposed(x, dimensions), out.shape)


def _slice(code: Lowering, x: Tensor, *, out: Any, start_indices: Shape, strides: Any, **_: Any) -> Tensor:
    steps = strides or [1] * len(x.shape)
    return view(
        out.shape, lambda index: x[[s * i + a for s, i, a in zip(steps, index, start_indices, strict=True)]]
    )


def _split(code: Lowering, x: Tensor, *, sizes: Sequence[int], axis: int, **_: Any) -> list[Tensor]:
    def part(start: int, size: int) -> Tensor:
        return view(
            replaced(x.shape, axis, size), lambda index: x[replaced(index, axis, index[axis] + start)]
        )

    return list(map(part, itertools.accumulate(map(int, sizes), initial=0), map(int, sizes)))


def _unstack(code: Lowering, x: Tensor, *, out: Any, axis: int, **_: Any) -> list[Tensor]:
    return [Tensor(out.shape, x[inserted(axes_of(out.shape), axis, k)]) for k in range(x.shape[axis])]


def _reverse(code: Lowering, x: Tensor, *, dimensions: Shape, **_: Any) -> Tensor:
    def entry(index: Index) -> Any:
        return x[[x.shape[axis] - 1 - i if axis in dimensions else i for axis, i in enumerate(index)]]

    return view(x.shape, entry)


def _concatenate(code: Lowering, *parts: Tensor, out: Any, dimension: int, **_: Any) -> Tensor:
    parts = tuple(part for part in parts if part.size)
    if len(parts) == 1:
        return parts[0]
    if all(part.entry.is_known for part in parts):
        return code.constant(np.concatenate([part.values() for part in parts], dimension))
    array, start = code.blank(out.shape, out.dtype), 0
    array.bounds = min(part.entry.bounds[0] for part in parts), max(part.entry.bounds[1] for part in parts)
    if dimension == 0:
        code.pieces[array] = [piece for part in parts for piece in _pieces(code, part)]
        for piece in code.pieces[array]:
            code.assign(array, piece.shape, [offset(piece.shape, axes_of(piece.shape)) + start], piece.entry)
            start += piece.size
    else:
        for part in parts:
            index = axes_of(part.shape)
            code.assign(array, part.shape, replaced(index, dimension, index[dimension] + start), part.entry)
            start += part.shape[dimension]
    return Tensor.of(array)


def _pieces(code: Lowering, x: Tensor) -> list[Tensor]:
    """The tensor's entries in order, as they were before any joining or reshaping, which spares their copies."""
    if _is_whole(x) and x.size == (array := x.entry.value).size:
        return code.pieces.get(array, [Tensor.of(array)])
    return [x]


def _stack(code: Lowering, *parts: Tensor, out: Any, axis: int, **_: Any) -> Tensor:
    shape = replaced(out.shape, axis, 1)
    return _concatenate(code, *(reshaped(code, part, shape) for part in parts), out=out, dimension=axis)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": lambda code, x, *, out, broadcast_dimensions, **_: view(
        out.shape, lambda index: x[[index[axis] for axis in broadcast_dimensions]]
    ),
    "tile": lambda code, x, *, out, **_: code.define(
        out.shape, lambda index: x[[i % extent for i, extent in zip(index, x.shape, strict=True)]]
    ),
    "iota": lambda code, *, out, dimension, **_: view(out.shape, lambda i: cast(i[dimension], out.dtype)),
    "empty": lambda code, *, out, **_: Tensor(out.shape, number(0, out.dtype)),
    "transpose": lambda code, x, *, permutation, **_: transposed(x, permutation),
    "squeeze": lambda code, x, *, out, **_: reshaped(code, x, out.shape),
    "reshape": _reshape,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "rev": _reverse,
    "concatenate": _concatenate,
    "stack": _stack,
    **dict.fromkeys(
        ("copy", "stop_gradient", "device_put", "optimization_barrier", "name", "real", "conj"),
        lambda code, *operands, **_: operands,
    ),
    # C takes the branch that JAX has for any platform, which is the last.
    "platform_index": lambda code, *, out, platforms, **_: Tensor((), number(len(platforms) - 1, out.dtype)),
}
