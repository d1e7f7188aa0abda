"""The plan of work memory: arrays that are never needed at the same time share a slot."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from tvsim.codegen.scalars import Array, offset
from tvsim.codegen.statements import Assign, Branch, Declare, For, Leave, Statement, walk

# Small arrays are local variables, which a C compiler can keep in registers. The rest go in the state's struct.
LARGEST_LOCAL = 512
STACK_BYTES = 3072


@dataclass(eq=False)
class Slot:
    dtype: np.dtype
    size: int
    arrays: set[Array] = field(default_factory=set)
    is_local: bool = False

    @property
    def nbytes(self) -> int:
        return Array((self.size,), self.dtype).nbytes


def plan_memory(body: list[Statement]) -> list[Slot]:
    """Give every work array a slot. A copy's two sides share one if they can, which makes updates in place."""
    conflicts: dict[Array, set[Array]] = defaultdict(set)
    _live_before(body, set(), set(), conflicts)
    for array, others in list(conflicts.items()):
        for other in others:
            conflicts[other].add(array)
    written = [s.array for s in walk(body) if isinstance(s, Assign | Declare) and s.array.is_work]
    groups = {array: Slot(array.dtype, array.size, {array}) for array in written}

    def clash(first: Slot, second: Slot) -> bool:
        return any(not conflicts[array].isdisjoint(second.arrays) for array in first.arrays)

    # As in a register allocator: first join the two sides of each copy, those in the innermost loops first.
    for _, target, source in sorted(_copies(body, 0), key=lambda copy: -copy[0]):
        if groups[target] is not groups[source] and not clash(groups[target], groups[source]):
            groups[target].arrays |= groups[source].arrays
            groups |= dict.fromkeys(groups[source].arrays, groups[target])

    # Then put each group, from the largest down, in the smallest slot that holds nothing needed at the same time.
    slots: list[Slot] = []
    for group in sorted(dict.fromkeys(groups.values()), key=lambda group: -group.size):
        fitting = (
            slot for slot in reversed(slots) if slot.dtype == group.dtype and _kind(slot) == _kind(group)
        )
        if slot := next((slot for slot in fitting if not clash(group, slot)), None):
            slot.arrays |= group.arrays
        else:
            slots.append(group)
    room = STACK_BYTES  # the smallest slots get the stack
    for slot in reversed(slots):
        slot.is_local = slot.size == 1 or slot.nbytes <= min(LARGEST_LOCAL, room)
        room -= slot.nbytes * slot.is_local
    return slots


def _kind(slot: Slot) -> int:
    """Local arrays share only with those of their own size, since one computed index keeps a slot out of registers."""
    return slot.size if slot.nbytes <= LARGEST_LOCAL else 0


def _copies(body: list[Statement], depth: int) -> list[tuple[int, Array, Array]]:
    """The copies between work arrays, each with the number of loops around it."""
    copies = []
    for statement in body:
        source = statement.copied if isinstance(statement, Assign) else None
        if isinstance(statement, Assign) and source and source.is_work and statement.array.is_work:
            copies.append((depth, statement.array, source))
        for inner in statement.bodies:
            copies += _copies(inner, depth + isinstance(statement, For))
    return copies


def _live_before(
    body: list[Statement],
    after: set[Array],
    after_loop: set[Array],
    conflicts: dict[Array, set[Array]] | None,
) -> set[Array]:
    """The arrays whose values are still needed before the statements, given those needed after them.

    Each array that is written is noted as in conflict with all that must survive the writing.
    """
    live = set(after)
    for statement in reversed(body):
        if isinstance(statement, Assign):
            if conflicts is not None:
                conflicts[statement.array] |= (live - {statement.copied}) | _read_elsewhere(statement)
                conflicts[statement.array].discard(statement.array)
            # What a part's assignment leaves of the array is still needed from before.
            (live.discard if statement.is_whole else live.add)(statement.array)
        elif isinstance(statement, Declare):
            live.discard(statement.array)
        elif isinstance(statement, Leave) and not statement.status:
            live |= after_loop
        elif isinstance(statement, Branch):
            live = set().union(
                *(_live_before(inner, live, after_loop, conflicts) for inner in statement.bodies)
            )
        elif isinstance(statement, For):
            # At a loop's head, all is needed that the code after it or any pass reads before writing it.
            head = (
                live
                | {load.value for load in statement.loads}
                | _live_before(statement.body, set(), set(), None)
            )
            if conflicts is not None:
                _live_before(statement.body, head, live, conflicts)
            live = head
        live.update(load.value for load in statement.loads)
    return live


def _read_elsewhere(statement: Assign) -> set[Array]:
    """The arrays that a loop nest reads at other positions than the one that it writes."""
    place = offset(statement.array.shape, statement.index) if statement.is_whole else None
    return {load.value for load in statement.loads if offset(load.value.shape, load.args) != place}
