"""Sums and their kin, products of tensors, running totals and sorting."""

from collections.abc import Sequence
from typing import Any

from tvsim.codegen.builder import Index, Tensor, neutral, view
from tvsim.codegen.lowering import Lowering, Rule, Unsupported
from tvsim.codegen.rules.elementwise import sorts_before
from tvsim.codegen.rules.indexing import pad
from tvsim.codegen.rules.views import inserted, placed, replaced, without
from tvsim.codegen.scalars import BOOL, INDEX, Expr, Shape, apply, axes_of, cast, number, select

_JOINED = {"sum": "+", "prod": "*", "max": "max", "min": "min", "and": "&", "or": "|", "xor": "^"}


def _reduced(code: Lowering, op: str, x: Tensor, axes: Sequence[int]) -> Tensor:
    rank, axes = len(x.shape), sorted(axes)
    others, over = without(range(rank), axes), tuple(x.shape[axis] for axis in axes)
    return code.reduce(op, without(x.shape, axes), over, lambda i, k: x[placed(rank, (others, i), (axes, k))])


def _reduction(op: str) -> Rule:
    return lambda code, x, *, axes, **_: _reduced(code, op, x, axes)


def _position(op: str) -> Rule:
    """The first position of the extreme value. That is NaN if any entry is."""

    def rule(code: Lowering, x: Tensor, *, out: Any, axes: Shape, **_: Any) -> Tensor:
        (axis,), best = axes, _reduced(code, op, x, axes)

        def candidate(index: Index, over: Index) -> Expr:
            entry = x[inserted(index, axis, over[0])]
            return select(
                apply("==", entry, best[index]) | apply("!=", entry, entry), over[0], x.shape[axis] - 1
            )

        first = code.reduce("min", out.shape, (x.shape[axis],), candidate)
        return code.define(out.shape, lambda index: cast(first[index], out.dtype))

    return rule


def _dot(code: Lowering, x: Tensor, y: Tensor, *, out: Any, dimension_numbers: Any, **_: Any) -> Tensor:
    """The result's axes are those of the batch, then the free ones of x, and then those of y."""
    summed, batch = dimension_numbers
    free = [without(range(len(z.shape)), (*summed[side], *batch[side])) for side, z in enumerate((x, y))]
    first, second = len(batch[0]), len(batch[0]) + len(free[0])

    def term(index: Index, over: Index) -> Expr:
        own = index[first:second], index[second:]
        left, right = (
            z[
                placed(
                    len(z.shape), (batch[side], index[:first]), (free[side], own[side]), (summed[side], over)
                )
            ]
            for side, z in enumerate((x, y))
        )
        return cast(left, out.dtype) * cast(right, out.dtype)

    return code.reduce("+", out.shape, tuple(x.shape[axis] for axis in summed[0]), term)


def _convolve(
    code: Lowering, x: Tensor, kernel: Tensor, *, out: Any, dimension_numbers: Any, **given: Any
) -> Tensor:
    if given["feature_group_count"] != 1 or given["batch_group_count"] != 1:
        raise Unsupported("a grouped convolution")
    (ins, taps, outs), rank = dimension_numbers, len(x.shape)
    margins = dict(zip(ins[2:], zip(given["padding"], given["lhs_dilation"], strict=True), strict=True))
    config = [
        (*margins[axis][0], margins[axis][1] - 1) if axis in margins else (0, 0, 0) for axis in range(rank)
    ]
    spread = pad(code, x, Tensor((), number(0, x.dtype)), padding_config=config)

    def term(index: Index, over: Index) -> Expr:
        space = zip(given["window_strides"], outs[2:], given["rhs_dilation"], over[1:], strict=True)
        place = [
            index[outs[0]],
            over[0],
            *(stride * index[axis] + step * k for stride, axis, step, k in space),
        ]
        weight = kernel[placed(rank, (taps, [index[outs[1]], *over]))]
        position = placed(rank, (ins, place))
        # The padding gives no term at all, since zero times a weight that is NaN would not be zero.
        inside = number(True, BOOL)
        for at, (low, _, gap), extent in zip(position, config, x.shape, strict=True):
            inside = inside & (at >= low) & (at <= low + (extent - 1) * (gap + 1))
            inside = inside & apply("==", (at - low) % (gap + 1), 0) if gap else inside
        return select(inside, cast(spread[position], out.dtype) * cast(weight, out.dtype), 0)

    return code.reduce("+", out.shape, tuple(kernel.shape[axis] for axis in taps[1:]), term)


def _windowed(op: str) -> Rule:
    def rule(code: Lowering, x: Tensor, *, out: Any, window_dimensions: Shape, **given: Any) -> Tensor:
        config = [
            (*ends, gap - 1) for ends, gap in zip(given["padding"], given["base_dilation"], strict=True)
        ]
        x = pad(code, x, Tensor((), neutral(op, x.dtype)), padding_config=config)

        def term(index: Index, over: Index) -> Expr:
            space = zip(given["window_strides"], index, given["window_dilation"], over, strict=True)
            return x[[stride * i + step * k for stride, i, step, k in space]]

        return code.reduce(op, out.shape, tuple(window_dimensions), term)

    return rule


def _running(op: str) -> Rule:
    def rule(code: Lowering, x: Tensor, *, axis: int, reverse: bool, **_: Any) -> Tensor:
        result, last = code.variable(x), x.shape[axis] - 1
        index = axes_of(shape := replaced(x.shape, axis, last))
        before, here = (
            replaced(index, axis, last - k if reverse else k) for k in (index[axis], index[axis] + 1)
        )
        code.assign(result, shape, here, apply(op, result[before], result[here]))
        return Tensor.of(result)

    return rule


def _ordering(code: Lowering, keys: Sequence[Tensor], axis: int, descending: bool = False) -> Tensor:
    """The permutations that sort along an axis: a stable merge sort, from runs of one entry upwards."""
    shape, n = keys[0].shape, keys[0].shape[axis]
    order = code.variable(view(shape, lambda index: index[axis]))
    with code.loops(without(shape, [axis])) as line:

        def at(position: Expr) -> Expr:
            return order[inserted(line, axis, apply("min", position, n - 1))]

        def precedes(first: Expr, second: Expr) -> Expr:
            result = number(False, BOOL)
            for key in reversed(keys):
                a, b = (key[inserted(line, axis, entry)] for entry in (first, second))
                a, b = (b, a) if descending else (a, b)
                result = sorts_before(a, b) | (~sorts_before(b, a) & result)
            return result

        # Two sorted runs of `width` entries, [left, middle) and [right, end), are merged. A tie takes the left.
        width = code.variable(number(1, INDEX))
        left, right, middle, end = places = [code.variable(number(0, INDEX)) for _ in range(4)]
        for place in (width, *places):
            place.bounds = 0, 2 * n
        with code.loop(0, (n - 1).bit_length()):
            merged = code.blank((n,), INDEX)
            code.store(end, (), 0)
            with code.loop(0, n) as k:
                with code.when(apply("==", k, end[()])):
                    for place, runs in ((left, 0), (right, 1), (middle, 1), (end, 2)):
                        code.store(place, (), apply("min", k + runs * width[()], n))
                a, b = code.variable(at(left[()]))[()], code.variable(at(right[()]))[()]
                takes_right = (left[()] >= middle[()]) | ((right[()] < end[()]) & precedes(b, a))
                second = code.variable(takes_right)[()]
                code.store(merged, [k], select(second, b, a))
                code.store(right, (), right[()] + cast(second, INDEX))
                code.store(left, (), left[()] + cast(~second, INDEX))
            code.assign(order, (n,), inserted(line, axis, *axes_of((n,))), Tensor.of(merged).entry)
            code.store(width, (), 2 * width[()])
    order.bounds = 0, n - 1
    return Tensor.of(order)


def _permuted(code: Lowering, x: Tensor, order: Tensor, axis: int, shape: Shape) -> Tensor:
    return code.define(shape, lambda index: x[replaced(index, axis, order[index])])


def _sort(code: Lowering, *operands: Tensor, dimension: int, num_keys: int, **_: Any) -> list[Tensor]:
    order = _ordering(code, operands[:num_keys], dimension)
    return [_permuted(code, x, order, dimension, x.shape) for x in operands]


def _top(code: Lowering, x: Tensor, *, out: Any, axis: int, **_: Any) -> list[Tensor]:
    order = _ordering(code, [x], axis, descending=True)
    return [_permuted(code, x, order, axis, out.shape), view(out.shape, order.__getitem__)]


RULES: dict[str, Rule] = {
    **{f"reduce_{name}": _reduction(op) for name, op in _JOINED.items()},
    **{f"reduce_window_{name}": _windowed(_JOINED[name]) for name in ("sum", "max", "min")},
    **{f"cum{name}": _running(_JOINED[name]) for name in ("sum", "prod", "max", "min")},
    "argmax": _position("max"),
    "argmin": _position("min"),
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "sort": _sort,
    "top_k": _top,
}
