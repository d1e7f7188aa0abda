"""Reading and writing at indices that are computed as the code runs. None can leave its array."""

from collections.abc import Sequence
from typing import Any

from jax.lax import GatherScatterMode

from tvsim.codegen.builder import Index, Tensor
from tvsim.codegen.lowering import Lowering, Rule, Unsupported
from tvsim.codegen.rules.views import placed, without
from tvsim.codegen.scalars import BOOL, Expr, Shape, apply, axes_of, cast, clamp, number, select


def _starts(code: Lowering, x: Tensor, window: Shape, starts: Sequence[Tensor]) -> list[Expr]:
    def clamped(start: Tensor, extent: int, width: int) -> Expr:
        return code.define((), lambda _: clamp(start.entry, 0, extent - width)).entry

    return list(map(clamped, starts, x.shape, window))


def _added(first: Sequence[Expr], second: Sequence[Any]) -> Index:
    return tuple(a + b for a, b in zip(first, second, strict=True))


def _dynamic_slice(code: Lowering, x: Tensor, *starts: Tensor, out: Any, **_: Any) -> Tensor:
    corner = _starts(code, x, out.shape, starts)
    return code.define(out.shape, lambda index: x[_added(corner, index)])


def _dynamic_update_slice(code: Lowering, x: Tensor, update: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    # The update may be computed from x. Once it is set aside, x can be changed in place.
    corner, update = _starts(code, x, update.shape, starts), Tensor.of(code.variable(update))
    result = code.variable(x)
    code.assign(result, update.shape, _added(corner, axes_of(update.shape)), update.entry)
    return Tensor.of(result)


def _corner(
    x: Tensor, window: Shape, indices: Tensor, batch: Index, indexed: Shape, batched: tuple[Shape, Shape]
) -> tuple[Index, Expr]:
    """Where the window of a gather or scatter starts, moved into x; and whether it was there already."""
    starts, inside = [], number(True, BOOL)
    for position, axis in enumerate(indexed):
        start, last = indices[(*batch, position)], x.shape[axis] - window[axis]
        starts.append(clamp(start, 0, last))
        inside = inside & (start >= 0) & (start <= min(last, start.bounds[1]))
    return placed(len(x.shape), (indexed, starts), (batched[0], [batch[axis] for axis in batched[1]])), inside


def _gather(
    code: Lowering,
    x: Tensor,
    indices: Tensor,
    *,
    out: Any,
    dimension_numbers: Any,
    slice_sizes: Shape,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> Tensor:
    axes = dimension_numbers
    batched = axes.operand_batching_dims, axes.start_indices_batching_dims
    kept = without(range(len(x.shape)), (*axes.collapsed_slice_dims, *batched[0]))

    def entry(index: Index) -> Expr:
        batch = without(index, axes.offset_dims)
        corner, inside = _corner(x, slice_sizes, indices, batch, axes.start_index_map, batched)
        value = x[_added(corner, placed(len(x.shape), (kept, [index[axis] for axis in axes.offset_dims])))]
        return select(inside, value, fill_value) if mode == GatherScatterMode.FILL_OR_DROP else value

    return code.define(out.shape, entry)


def _scatter(op: str) -> Rule:
    def rule(
        code: Lowering,
        x: Tensor,
        indices: Tensor,
        updates: Tensor,
        *,
        dimension_numbers: Any,
        mode: Any,
        **more: Any,
    ) -> Tensor:
        if not op and (function := more["update_jaxpr"]) is not None and function.eqns:
            raise Unsupported("'.at[].apply'")
        axes = dimension_numbers
        batched = axes.operand_batching_dims, axes.scatter_indices_batching_dims
        kept = without(range(len(x.shape)), (*axes.inserted_window_dims, *batched[0]))
        sizes = tuple(updates.shape[axis] for axis in axes.update_window_dims)
        window = tuple(sizes[kept.index(axis)] if axis in kept else 1 for axis in range(len(x.shape)))
        others = without(range(len(updates.shape)), axes.update_window_dims)
        # As in a dynamic update, what may be computed from x is set aside first.
        indices, updates = (
            y if y.entry.is_known else Tensor.of(code.variable(y)) for y in (indices, updates)
        )
        result = code.variable(x)
        with code.loops(without(updates.shape, axes.update_window_dims)) as batch:
            corner, inside = _corner(x, window, indices, batch, axes.scatter_dims_to_operand_dims, batched)
            place = _added(corner, placed(len(x.shape), (kept, axes_of(sizes))))
            value = updates[
                placed(len(updates.shape), (others, batch), (axes.update_window_dims, axes_of(sizes)))
            ]
            with code.when(inside | (mode == GatherScatterMode.CLIP)):
                code.assign(result, sizes, place, apply(op, result[place], value) if op else value)
        return Tensor.of(result)

    return rule


def pad(code: Lowering, x: Tensor, filler: Tensor, *, padding_config: Any, **_: Any) -> Tensor:
    if not any(map(any, padding_config)):
        return x
    shape, kept, first, starts, steps = [], [], [], [], []
    for extent, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        step = int(gap) + 1
        shape.append(int(low + high) + max(step * (extent - 1) + 1, 0))
        # Negative padding cuts entries off.
        survivors = [k for k in range(extent) if 0 <= low + step * k < shape[-1]]
        kept.append(len(survivors))
        first.append(survivors[0] if survivors else 0)
        starts.append(int(low) + step * first[-1])
        steps.append(step)
    result = code.variable(Tensor(tuple(shape), cast(filler.entry, x.dtype)))
    index = axes_of(tuple(kept))
    place = [step * i + start for step, i, start in zip(steps, index, starts, strict=True)]
    code.assign(result, tuple(kept), place, x[_added(index, first)])
    return Tensor.of(result)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "pad": pad,
    "scatter": _scatter(""),
    **{
        f"scatter{joint}{name}": _scatter(op)
        for name, op in {"add": "+", "sub": "-", "mul": "*", "min": "min", "max": "max"}.items()
        for joint in "-_"
    },
}
