"""JAX's primitive operations: their kinds, and their values on constants."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tvsim.compiler.forks import before_compiling

#: The operations whose result at each place depends only on the operands at that place.
ENTRYWISE = frozenset(
    """abs add add_any and asinh atan atan2 ceil clamp convert_element_type copy cos cosh div eq erf exp expm1 floor
    ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh""".split()  # noqa: SIM905
)
#: Those that put the entries of all their operands in other, fixed places.
REARRANGING = frozenset(
    ["broadcast_in_dim", "concatenate", "reshape", "rev", "slice", "split", "squeeze", "stack", "transpose"]
)
#: The operations that only move entries, each with the operands whose entries it moves.
MOVES = {
    **dict.fromkeys(("convert_element_type", "stop_gradient", "dynamic_slice", "gather"), slice(1)),
    **dict.fromkeys((*REARRANGING, "unstack", "tile", "copy", "pad"), slice(None)),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
#: The other linear operations, each with the sets of operands in which it is linear while the rest is constant.
LINEAR_IN = {
    **dict.fromkeys(("mul", "dot_general", "conv_general_dilated"), ({0}, {1})),
    **dict.fromkeys(("div", "neg", "reduce_sum", "cumsum"), ({0},)),
    "scatter-add": ({0, 2},),
    "triangular_solve": ({1},),
}


def _broadcast(array: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(array, new), shape)


def _slice(array: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def _iota(shape: tuple[int, ...], dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape, (dimension,))


def _product(left: np.ndarray, right: np.ndarray, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed, batch), first = dimension_numbers, list(range(left.ndim))
    shared = dict(zip((*summed[1], *batch[1]), (*summed[0], *batch[0]), strict=True))
    second = [shared.get(axis, left.ndim + axis) for axis in range(right.ndim)]
    free = [axis for axis in first + second if axis not in shared.values()]
    return np.einsum(left, first, right, second, [*batch[0], *free], optimize=left.size > 1000)


def _entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **_: function(*operands)


_SAME_IN_NUMPY: dict[str, Any] = {
    **{
        name: vars(np)[name]
        for name in ("abs", "add", "cos", "exp", "expm1", "floor", "log", "log1p", "sign")
    },
    **{name: vars(np)[name] for name in ("sin", "sqrt", "square", "tanh")},
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "pow": np.power},
    **{"max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "is_finite": np.isfinite},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient"), np.asarray),
}
# JAX would compile each of these on its first use, which takes longer than all the rest of a walk.
IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{name: _entrywise(function) for name, function in _SAME_IN_NUMPY.items()},
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "iota": _iota,
    "reshape": lambda array, new_sizes, dimensions, **_: (
        array if dimensions is None else array.transpose(dimensions)
    ).reshape(new_sizes),
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "reduce_sum": lambda array, axes, **_: array.sum(axes),
    "reduce_max": lambda array, axes, **_: array.max(axes),
    "reduce_min": lambda array, axes, **_: array.min(axes),
    "div": lambda left, right: (
        left / right if left.dtype.kind == "f" else (left - np.fmod(left, right)) // right
    ),
    "integer_pow": lambda array, y: array**y,
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "dot_general": _product,
    "reduce_or": lambda array, axes, **_: np.bitwise_or.reduce(array, axes),
    "reduce_and": lambda array, axes, **_: np.bitwise_and.reduce(array, axes),
}


def evaluate(equation: Any, operands: list[np.ndarray], dtype: Any = None) -> list[np.ndarray]:
    """The results of one equation of a traced function, in their own types unless one is given."""
    primitive = equation.primitive
    if primitive.name not in IN_NUMPY:
        before_compiling()
    with np.errstate(all="ignore"):
        results = IN_NUMPY.get(primitive.name, primitive.bind)(*operands, **equation.params)
    pairs = zip(results if primitive.multiple_results else [results], equation.outvars, strict=True)
    return [np.asarray(value, dtype or name.aval.dtype) for value, name in pairs]
