"""A diagram's linear model at one state, assembled from the Jacobians of its systems."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from tvsim.analysis.jacobians import differentiate
from tvsim.blocks import ScheduledGain
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError


class Tangent(NamedTuple):
    """The model on the `live` states: those that the inputs can move and the outputs can show."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    live: np.ndarray
    outputs: np.ndarray
    approximated: list[str]


def tangent_at(
    wiring: Wiring,
    state: np.ndarray,
    inputs: np.ndarray,
    time: float,
    varied: list[int],
    taps: sparse.csr_array,
    theta: float | None,
) -> Tangent:
    """The model from the inputs at the positions `varied` to the outputs that `taps` picks from the signals."""
    states, fed, produced = (
        [slice(*ends) for ends in pairwise(wiring.offsets(count))]
        for count in ("nstates", "ninputs", "noutputs")
    )
    signals = np.r_[inputs, np.zeros(wiring.feeds.shape[1] - len(inputs))]
    places = list(zip(wiring.systems, wiring.params, states, fed, produced, strict=True))
    for _ in range(len(places) + 2):
        before = signals.copy()
        for system, params, own, rows, results in places:
            output = system.output(time, state[own].copy(), wiring.feeds[rows] @ signals, params or None)
            signals[results] = np.ravel(output)
        if np.array_equal(before, signals):
            break

    parts, approximated = [], []
    for (system, params, own, rows, _), name in zip(places, wiring.names, strict=True):
        values = wiring.feeds[rows] @ signals
        if theta is not None and isinstance(system, ScheduledGain):
            values[-1] = theta
        slopes = differentiate(system, time, state[own], values, params or None)
        spread = sparse.eye_array(system.nstates + system.ninputs, format="csr")[slopes.columns]
        whole, k = sparse.csr_array(slopes.matrix) @ spread, system.nstates
        parts.append((whole[:k, :k], whole[:k, k:], whole[k:, :k], whole[k:, k:]))
        approximated += [] if slopes.exact else [name]
    A, B, C, D = (sparse.block_diag(blocks, format="csr") for blocks in zip(*parts, strict=True))

    # Each signal as a linear function of (state, varied inputs).
    outside = sparse.eye_array(len(inputs), format="csc")[:, varied]
    direct = sparse.block_array([[None, outside], [C, None]], format="csr")
    through = sparse.vstack([sparse.csr_array((len(inputs), len(signals))), D @ wiring.feeds], format="csr")
    reach = _close_loop(through, direct, len(places))
    update, shown, k = B @ wiring.feeds @ reach, taps @ reach, len(state)
    A, B, C, D = A + update[:, :k], update[:, k:], shown[:, :k], shown[:, k:]

    live = np.flatnonzero(_reached(A, abs(B).sum(axis=1) != 0) & _reached(A.T, abs(C).sum(axis=0) != 0))
    A, B, C, D = (matrix.toarray() for matrix in (A[live][:, live], B[live], C[:, live], D))
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise InputError("the diagram has no derivative at this operating point. Move y a little.")
    return Tangent(A, B, C, D, live, taps @ signals, approximated)


def _close_loop(through: sparse.csr_array, direct: sparse.csr_array, depth: int) -> sparse.csr_array:
    """(I − through)⁻¹·direct. Without an algebraic loop its series ends, and keeps zeros exact."""
    total = term = direct
    for _ in range(depth + 1):
        term = through @ term
        total = total + term
    if not term.count_nonzero():
        return total
    try:
        return sparse.csr_array(
            np.linalg.solve(np.eye(through.shape[0]) - through.toarray(), direct.toarray())
        )
    except np.linalg.LinAlgError:
        raise InputError(
            "the diagram has an algebraic loop with a gain of 1. Break it with a delay."
        ) from None


def _reached(links: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    pattern = (links != 0).astype(float)
    while ((wider := start | (pattern @ start > 0)) != start).any():
        start = wider
    return start
