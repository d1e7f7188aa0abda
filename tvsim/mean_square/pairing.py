"""Which calls to pair. Pairs tighten the bound of a loop with dynamics of its own, but each widens the program."""

from itertools import pairwise

from tvsim.compiler.graphs import reached
from tvsim.mean_square.closing import STATIC, Closed, Pair

Pairs = tuple[Pair, ...]

#: The calls' entries, over all modes, up to which pairing them all costs little; and those of one mode
#: up to which it is tried at all.
_FEW, _MANY = 12, 40


def choices(closed: Closed, has_plant: bool, knows_push: bool) -> list[Pairs]:
    """The sets of pairs to try in turn, until one gives a proof."""
    lasts: list[Pair] = []
    others: list[Pair] = []
    for kind in STATIC:
        steps = {
            at: float(call.details[0]) if kind == "prox" else 1.0
            for at, call in enumerate(closed.calls)
            if call.kind == kind
        }
        if calls := [at for at, step in steps.items() if step]:
            # The last call with itself a sample before; and each with the call before it, round the loop.
            lasts.append(Pair(calls[-1], calls[-1], 1.0))
            cycle = pairwise([calls[-1], *calls]) if len(calls) > 1 else ()
            others += [Pair(later, earlier, steps[later] / steps[earlier]) for earlier, later in cycle]

    entries = closed.size * len(closed.calls)
    every = lasts + others if entries <= _MANY else lasts
    is_cheap = entries * len(closed.step) <= _FEW
    if is_cheap and (has_plant or _has_momentum(closed)):
        first = every
    elif has_plant:
        first = lasts[-1:]  # a limit's sector is the widest
    else:  # of plain steps, only a prediction's prox beside the correction's gains anything
        within = [pair for pair in others if not pair.spans_samples]
        first = [pair for pair in within if closed.calls[pair.later].kind == "prox"]
        first = first if is_cheap and len(first) == 1 else []
    if not knows_push:
        first = [pair for pair in first if not closed.needs_push(pair)]
    return list(dict.fromkeys(map(tuple, [first, *([] if first == every else [lasts, every])])))


def _has_momentum(closed: Closed) -> bool:
    """Whether a loop that splits remembers more of its steps than the decision."""
    links = abs(closed.step).sum(0)
    moved = reached(links[:, closed.state], links[:, closed.v].any(1))
    return closed.size == 1 and int(moved.sum()) > 1
