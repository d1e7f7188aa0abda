"""What a run's solvers report: empty sets, the rows that gave way, and searches that stopped at their limit."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tvsim.blocks.block import Signals, port_names
from tvsim.blocks.feasible_set import UNBOUNDED, rows_in
from tvsim.compiler.arrays import Array, namespace
from tvsim.engine.loop import Loop


class Tally(NamedTuple):
    """`wires` has the name of each status, with the labels of its rows. The others count samples."""

    wires: dict[str, list[str]]
    infeasible: int
    unconverged: int
    gave_way: Counter[str]
    unbounded: int = 0  # these count as unconverged too

    @classmethod
    def of(cls, loop: Loop) -> "Tally":
        shown = Counter(name for part in loop.parts for name in port_names(part.system.output_labels))
        wires = {}
        for part in loop.parts:
            if port := part.traits.status_port:
                wire = part.wire(port) if shown[part.wire(port)] == 1 else f"{part.name}.{port}"
                wires[wire] = part.problems[0].constraints.labels
        return cls(wires, 0, 0, Counter())

    def recording(self, record: Sequence[str]) -> tuple[str, ...]:
        """The signals that a user asks for, and the statuses."""
        return tuple(dict.fromkeys([*([record] if isinstance(record, str) else record), *self.wires]))

    def after(self, signals: Signals, first: int) -> "Tally":
        """The tally with the samples from `first` on. Their statuses are taken out of the signals."""
        statuses = [np.atleast_2d(signals.pop(wire)) for wire in self.wires]
        if not any(status.any() for status in statuses):
            return self
        stopped, empty = verdicts(statuses)
        gave_way = self.gave_way.copy()
        for status, labels in zip(statuses, self.wires.values(), strict=True):
            counts = rows_in(status[empty]).sum(0)
            gave_way.update({labels[row]: int(counts[row]) for row in np.flatnonzero(counts)})
        unbounded, log = (
            np.any([status[:, 0] == UNBOUNDED for status in statuses], 0),
            logging.getLogger("tvsim"),
        )
        if unbounded.any() and not self.unbounded:
            log.warning(
                "The program is unbounded at sample %d: its cost falls without end, so that decision means nothing. "
                "`unbounded` counts such samples. Add a limit or a quadratic term.",
                first + unbounded.argmax(),
            )
        if (short := stopped & ~unbounded).any() and self.unconverged == self.unbounded:
            log.warning(
                "The solver stopped short of its tolerance at sample %d, so that decision is not exact. "
                "`unconverged` counts such samples. Look for a wild value there, or raise its max_iterations.",
                first + short.argmax(),
            )
        return self._replace(
            infeasible=self.infeasible + int(empty.sum()),
            unconverged=self.unconverged + int(stopped.sum()),
            unbounded=self.unbounded + int(unbounded.sum()),
            gave_way=gave_way,
        )


def verdicts(statuses: list[Array]) -> tuple[Array, Array]:
    """For one sample or for each: whether any search stopped at its limit, and whether any set was empty."""
    xp = namespace(*statuses)
    stopped = xp.stack([status[..., 0] != 0 for status in statuses]).any(0)
    return stopped, xp.concatenate([status[..., 1:] for status in statuses], axis=-1).any(-1)


def attributes(tallies: list[Tally]) -> dict[str, Any]:
    """The sum of some runs' tallies, for a result. `gave_way` has a line for each row: its label and its count."""
    if not tallies[0].wires:
        return {}
    gave_way = sum((tally.gave_way for tally in tallies), Counter[str]())
    unbounded = sum(tally.unbounded for tally in tallies)
    return ({"unbounded": unbounded} if unbounded else {}) | {
        "infeasible": sum(tally.infeasible for tally in tallies),
        "gave_way": "\n".join(f"{label}: {count}" for label, count in gave_way.most_common()),
        "unconverged": sum(tally.unconverged for tally in tallies),
    }
