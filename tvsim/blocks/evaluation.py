"""The signals of wired systems within one sample, found in the order in which they feed one another."""

from collections.abc import Callable, Sequence
from typing import Any

import control
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, spans
from tvsim.blocks.flattening import flat_links, leaves


class Network:
    """Systems with the matrix `feeds`, from the signals to their inputs: those from outside, then their outputs."""

    def __init__(self, systems: Sequence[Any], feeds: sparse.csr_array) -> None:
        self.outside = feeds.shape[1] - sum(system.noutputs for system in systems)
        self.states = spans([system.nstates for system in systems])
        self.inputs = spans([system.ninputs for system in systems])
        self.outputs = spans([system.noutputs for system in systems], self.outside)
        self.feeds = [_Rows(feeds, rows) for rows in self.inputs]
        #: For each system, the signals that reach its outputs within a sample.
        self.needs = [
            rows.columns[_direct(s)[rows.rows]] for s, rows in zip(systems, self.feeds, strict=True)
        ]
        self.has_cycle = False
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
            if not changed or not self.has_cycle:
                return signals, np.zeros(len(signals), bool)
            if sweep:
                unsettled |= before != signals
        return signals, unsettled

    def _order(self, systems: Sequence[Any]) -> list[int]:
        """Each system after those that it needs. A cycle is entered at one that has not declared them, as a plant."""
        known, pending, order = np.arange(self.outputs[-1].stop) < self.outside, list(range(len(systems))), []
        while pending:
            index = max(
                pending, key=lambda k: (known[self.needs[k]].all(), not isinstance(systems[k], Block))
            )
            self.has_cycle |= not known[self.needs[index]].all()
            known[self.outputs[index]] = True
            pending.remove(index)
            order.append(index)
        return order


class InOrder:
    """A diagram for python-control's simulator, which would sweep every level of it until no signal changes."""

    def __init__(self, diagram: Any) -> None:
        self.systems, (feeds, taps) = [system for system, _ in leaves(diagram, {})], flat_links(diagram)
        self.network, self.taps = Network(self.systems, feeds), _Rows(taps, slice(0, taps.shape[0]))
        self.last: tuple[Any, Any] = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the diagram starts afresh

    def outputs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.taps @ self._signals(t, _vector(x), _vector(u))

    def next_state(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        signals, following = self._signals(t, x := _vector(x), _vector(u)), np.zeros(len(x))
        for system, own, feeds in zip(self.systems, self.network.states, self.network.feeds, strict=True):
            if system.nstates:
                following[own] = np.ravel(system._rhs(t, x[own], feeds @ signals))
        return following

    def _signals(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """A sample's outputs and its next state share them."""
        (key, signals), states = self.last, self.network.states
        if key != (key := (t, x.tobytes(), u.tobytes())):
            signals, unsettled = self.network.settle(
                u, lambda k, fed: self.systems[k]._out(t, x[states[k]], fed)
            )
            if unsettled.any():
                raise RuntimeError("algebraic loop detected")  # python-control's own words
            self.last = key, signals
        return signals


class _Rows:
    """Some rows of a sparse matrix. SciPy's own product takes ten times as long on so few entries."""

    def __init__(self, matrix: sparse.csr_array, rows: slice) -> None:
        starts = matrix.indptr[rows.start : rows.stop + 1]
        self.columns, self.gains = matrix.indices[starts[0] : starts[-1]], matrix.data[starts[0] : starts[-1]]
        self.rows, self.count = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), len(starts) - 1

    def __matmul__(self, signals: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, self.gains * signals[self.columns], self.count).astype(
            float, copy=False
        )


def _vector(values: Any) -> np.ndarray:
    return np.array(values, float).ravel()


def _direct(system: Any) -> np.ndarray:
    """Whether each input may reach an output within a sample."""
    if isinstance(system, control.StateSpace):
        return (system.D != 0).any(0)
    return system.direct_inputs if isinstance(system, Block) else np.ones(system.ninputs, bool)
