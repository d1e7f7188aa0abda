"""Passes that bring the statements close to what one would write by hand."""

import math
from collections import Counter, defaultdict

from tvsim.codegen.builder import Builder, Index, Tensor, neutral
from tvsim.codegen.scalars import Array, Expr, apply, axes_of, offset, terms
from tvsim.codegen.statements import Assign, Branch, Declare, For, Leave, Statement, walk

# A fused formula stays below this many operations and operands, for its readers and for the C compiler.
LARGEST_FORMULA = 80
# A long sum is kept in so many parts, since a C compiler may not reorder one to use vector instructions.
LANES = 8


def remove_dead(body: list[Statement]) -> None:
    """Drop all that no argument's new value depends on."""
    writers: dict[Array, list[Statement]] = defaultdict(list)
    parents: dict[Statement, Statement] = {}
    for statement in walk(body):
        parents |= {child: statement for inner in statement.bodies for child in inner}
        if isinstance(statement, Assign | Declare):
            writers[statement.array].append(statement)
    # A needed statement needs the writers of what it reads, the loops and branches around it, and their exits.
    pending = [statement for array, each in writers.items() if array.argument for statement in each]
    pending += [statement for statement in body if isinstance(statement, Leave)]
    needed = set()
    while pending:
        if (statement := pending.pop()) not in needed:
            needed.add(statement)
            pending += [writer for load in statement.loads for writer in writers.pop(load.value, ())]
            pending += [parents[statement]] if statement in parents else []
            pending += [child for inner in statement.bodies for child in inner if isinstance(child, Leave)]
    for inner in [body, *(inner for statement in walk(body) for inner in statement.bodies)]:
        inner[:] = [statement for statement in inner if statement in needed]


def fuse(body: list[Statement]) -> None:
    """Put each formula in the place of its only reader, unless it would then be computed more often."""
    readers = Counter(load.value for statement in walk(body) for load in statement.loads)

    def visit(body: list[Statement], formulas: dict[Array, Expr]) -> None:
        def fused(value: Expr, points: int) -> Expr:
            if not value.loads:
                return value
            value = value.rebuilt([fused(arg, points) for arg in value.args])
            array = value.value if value.op == "load" else None
            # A reader with more points than the array has entries would compute some of them again.
            if array in formulas and len(value.args) == len(array.shape) and points <= array.size:
                return formulas[array].at(value.args)
            return value

        for statement in body:
            # A plain copy is left for the plan of memory, which can drop it without moving a computation.
            if isinstance(statement, Assign) and (statement.defines or not statement.copied):
                statement.value = fused(statement.value, math.prod(statement.shape))
                if (
                    statement.defines
                    and readers[statement.array] == 1
                    and statement.value.size < LARGEST_FORMULA
                ):
                    formulas[statement.array] = statement.value
            elif isinstance(statement, Branch | Leave):
                statement.condition = fused(statement.condition, 1)
            for inner in statement.bodies:  # in a loop, a formula from outside would be computed at each pass
                visit(inner, {} if isinstance(statement, For) else formulas)

    visit(body, {})


def schedule(code: Builder, body: list[Statement]) -> None:
    """Write out each reduction, in the order of loops that reads memory in sequence."""
    statements = body.copy()
    body.clear()
    with code.inside(body):
        for statement in statements:
            code.origin = statement.origin
            if isinstance(statement, Assign) and statement.combine:
                _reduce(code, statement)
            else:
                body.append(statement)
                for inner in statement.bodies:
                    schedule(code, inner)


def _reduce(code: Builder, statement: Assign) -> None:
    array, shape, op, rank = statement.array, statement.shape, statement.combine, len(statement.index)
    axes = axes_of(shape)
    # The array's bounds are those of the finished result. On the way it also holds the value it starts from.
    start = neutral(op, array.dtype)
    if array.bounds:
        array.bounds = min(array.bounds[0], start.bounds[0]), max(array.bounds[1], start.bounds[1])

    def jumps(axis: int) -> int:
        """The number of loads that are not contiguous along the axis."""
        places = (offset(load.value.shape, load.args) for load in statement.value.loads)
        return sum(axis in place.axes and terms(place).get(axes[axis]) != 1 for place in places)

    kept, summed = ([k for k in part if shape[k] > 1] for part in (range(rank), range(rank, len(shape))))
    # The innermost loop runs along the summed axis with the fewest jumps, or along the last axis that is kept.
    along = min(reversed(summed), key=jumps)
    if kept and (shape[along] < 2 * LANES or (jumps(kept[-1]) <= jumps(along) and shape[kept[-1]] >= 4)):
        # All the totals of a row advance together.
        order = [*kept[:-1], *summed, kept[-1]]
        moved = axes_of(tuple(shape[k] for k in order))
        index = [moved[order.index(k)] if k in order else axis for k, axis in enumerate(axes)]
        place = tuple(index[:rank])
        code.fill(array, Tensor(array.shape, start))
        code.assign(
            array, tuple(shape[k] for k in order), place, apply(op, array[place], statement.value.at(index))
        )
        return
    # A C compiler does vectorize a total of integers.
    lanes = LANES if shape[along] >= 2 * LANES and array.dtype.kind == "f" else 1
    rounds, rest = divmod(shape[along], lanes)
    with code.loops(shape[:rank]) as place:
        parts = code.variable(Tensor((lanes,) if lanes > 1 else (), start))
        with code.loops(tuple(1 if k == along else shape[k] for k in range(rank, len(shape)))) as outer:

            def term(lane: Expr, position: Expr) -> tuple[Index, Expr]:
                index = [*place, *outer]
                index[along] = position
                return (lane,), apply(op, parts[lane], statement.value.at(index))

            (turn, lane), (last,) = axes_of((rounds, lanes)), axes_of((rest,))
            code.assign(parts, (rounds, lanes), *term(lane, lanes * turn + lane))
            code.assign(parts, (rest,), *term(last, last + lanes * rounds))
        # The lanes are joined in pairs.
        values = [parts[(k,) * len(parts.shape)] for k in range(lanes)]
        while (half := len(values) // 2) > 0:
            values = [apply(op, a, b) for a, b in zip(values[:half], values[half:], strict=True)]
        code.store(array, place, values[0])
