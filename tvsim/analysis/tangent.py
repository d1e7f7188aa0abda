"""A diagram's linear model at one state, assembled from the Jacobians of its systems."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvsim.analysis.jacobians import Jacobian
from tvsim.compiler.graphs import reached
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError

_CANCELLED = 1e-3


class Model(NamedTuple):
    """Matrices on the `live` states: those that the inputs can move and the outputs can show."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    live: np.ndarray


class Tangent:
    """The slopes of all systems side by side, as the sparse A, B, C and D, before any wire joins them.

    Attributes
    ----------
    state, signals : ndarray
        The point at which they were taken.
    """

    def __init__(
        self, wiring: Wiring, jacobians: list[Jacobian], state: np.ndarray, signals: np.ndarray, time: float
    ) -> None:
        self.wiring, self.state, self.signals = wiring, state, signals
        parts, fed = [], wiring.feeds @ signals
        for jacobian, own, rows in zip(jacobians, *map(wiring.spans, ("nstates", "ninputs")), strict=True):
            slopes, k = jacobian(time, state[own], fed[rows]), jacobian.system.nstates
            (at, columns), shape = slopes.nonzero(), (len(slopes), k + jacobian.system.ninputs)
            whole = sparse.csr_array((slopes[at, columns], (at, jacobian.columns[columns])), shape)
            parts.append((whole[:k, :k], whole[:k, k:], whole[k:, :k], whole[k:, k:]))
        self.A, self.B, self.C, self.D = (
            sparse.csr_array(sparse.block_diag(blocks)) for blocks in zip(*parts, strict=True)
        )

    @cached_property
    def closed(self) -> sparse.csr_array:
        """The slope of the whole diagram's next state in its state."""
        feeds = self.wiring.feeds
        return self._joined(feeds, feeds[:, :0])[0]

    def sizes(self, following: np.ndarray) -> np.ndarray:
        """A yardstick for each state and then each signal, in its own unit: its value, or its terms if larger.

        A value that is zero because its terms cancel hands their size on to what it feeds, once, so that a
        loop cannot blow the sizes up. `following` is the next state.
        """
        feeds, k, outside = abs(self.wiring.feeds), len(self.state), len(self.wiring.input_labels)
        rows = [[abs(self.A), abs(self.B) @ feeds], [sparse.csr_array((outside, k)), None]]
        terms = sparse.block_array([*rows, [abs(self.C), abs(self.D) @ feeds]], format="csr")
        terms.data[~np.isfinite(terms.data)] = 0
        sizes = np.r_[np.maximum(abs(self.state), abs(following)), abs(self.signals)]
        raised = np.zeros(len(sizes), bool)
        while (cancelled := (sizes < _CANCELLED * (total := terms @ sizes)) & ~raised).any():
            sizes, raised = np.where(cancelled, total, sizes), raised | cancelled
        return np.maximum(sizes, total)

    def model(self, varied: list[int], taps: sparse.csr_array) -> Model:
        """From the diagram's inputs at the positions `varied`, to what `taps` picks from the signals."""
        feeds = self.wiring.feeds
        A, B, C, D, live = self.between(feeds, feeds[:, varied], taps)
        return Model(A, B, C, D + taps[:, varied].toarray(), live)

    def between(self, feeds: sparse.csr_array, enter: sparse.csr_array, taps: sparse.csr_array) -> Model:
        """With the systems wired by `feeds`: from new inputs, which `enter` adds to theirs, to `taps`."""
        A, B, produced = self._joined(feeds, enter)
        shown = taps[:, len(self.wiring.input_labels) :] @ produced
        C, D = shown[:, : len(self.state)], shown[:, len(self.state) :]
        live = np.flatnonzero(reached(A, abs(B).sum(axis=1) != 0) & reached(A.T, abs(C).sum(axis=0) != 0))
        A, B, C, D = (matrix.toarray() for matrix in (A[live][:, live], B[live], C[:, live], D))
        if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
            raise InputError("the diagram has no derivative at this operating point. Move y a little.")
        return Model(A, B, C, D, live)

    def _joined(self, feeds: sparse.csr_array, enter: sparse.csr_array) -> tuple[sparse.csr_array, ...]:
        """A and B of the whole, and the systems' outputs as a linear function of (state, new inputs)."""
        inner, k = feeds[:, len(self.wiring.input_labels) :], len(self.state)
        direct = sparse.hstack([self.C, self.D @ enter], format="csr")
        produced = _close_loop(self.D @ inner, direct, len(self.wiring.systems))
        update = self.B @ inner @ produced
        return self.A + update[:, :k], self.B @ enter + update[:, k:], produced


def _close_loop(through: sparse.csr_array, direct: sparse.csr_array, depth: int) -> sparse.csr_array:
    """(I − through)⁻¹·direct. Without an algebraic loop its series ends, and keeps zeros exact."""
    total = term = direct
    for _ in range(2 * depth):
        if not (term := through @ term).count_nonzero():
            return total
        total = total + term
    try:
        solved = np.linalg.solve(np.eye(through.shape[0]) - through.toarray(), direct.toarray())
    except np.linalg.LinAlgError:
        raise InputError(
            "the diagram has an algebraic loop with a gain of 1. Break it with a delay."
        ) from None
    return sparse.csr_array(solved)
