"""The signals of wired systems within one sample, found in the order in which they feed one another."""

from collections.abc import Callable, Sequence
from functools import singledispatch
from itertools import pairwise
from typing import Any

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block


class Network:
    """Systems with the matrix `feeds`, from the signals to their inputs: those from outside, then their outputs."""

    def __init__(self, systems: Sequence[Any], feeds: sparse.csr_array) -> None:
        self.outside = feeds.shape[1] - sum(system.noutputs for system in systems)
        self.states = _spans([system.nstates for system in systems])
        self.inputs = _spans([system.ninputs for system in systems])
        self.outputs = _spans([system.noutputs for system in systems], self.outside)
        self.all_feeds, self.feeds = feeds, [feeds[rows] for rows in self.inputs]
        #: For each system, the signals that reach its outputs within a sample.
        self.needs = [
            np.unique(rows[np.flatnonzero(direct_inputs(s))].indices)
            for s, rows in zip(systems, self.feeds, strict=True)
        ]
        self.order = self._order(systems)

    def settle(
        self, inputs: np.ndarray, output: Callable[[int, np.ndarray], Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """All signals, given `output(position, its inputs)`; and those that keep changing, in an algebraic loop.

        A system is called again only if a signal that it needs has changed, so without a cycle it is called once.
        """
        signals = np.concatenate([inputs, np.zeros(self.outputs[-1].stop - self.outside)])
        seen: list[bytes | None] = [None] * len(self.order)
        unsettled = np.zeros(len(signals), bool)
        for sweep in range(len(self.order) + 2):
            before, changed = signals.copy(), False
            for index in self.order:
                if seen[index] != (needed := signals[self.needs[index]].tobytes()):
                    signals[self.outputs[index]] = np.ravel(output(index, self.feeds[index] @ signals))
                    seen[index], changed = needed, True
            if not changed:
                return signals, np.zeros(len(signals), bool)
            if sweep:
                unsettled |= before != signals
        return signals, unsettled

    def reaching(self, signals: np.ndarray) -> np.ndarray:
        """Whether each input from outside can reach any of these signals within a sample."""
        found = np.zeros(self.outputs[-1].stop, bool)
        found[signals] = True
        for index in self.order[::-1] * len(self.order):
            if found[self.outputs[index]].any():
                found[self.needs[index]] = True
        return found[: self.outside]

    def _order(self, systems: Sequence[Any]) -> list[int]:
        """Each system after those that it needs. A cycle is entered at one that has not declared them, as a plant."""
        known, pending, order = np.arange(self.outputs[-1].stop) < self.outside, list(range(len(systems))), []
        while pending:
            index = max(
                pending, key=lambda k: (known[self.needs[k]].all(), not isinstance(systems[k], Block))
            )
            known[self.outputs[index]] = True
            pending.remove(index)
            order.append(index)
        return order


@singledispatch
def direct_inputs(system: Any) -> np.ndarray:
    """Whether each input may reach an output within a sample."""
    if isinstance(system, control.StateSpace):
        return (system.D != 0).any(0)
    return system.direct_inputs if isinstance(system, Block) else np.ones(system.ninputs, bool)


def _spans(sizes: list[int], first: int = 0) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([first, *sizes]).tolist())]
