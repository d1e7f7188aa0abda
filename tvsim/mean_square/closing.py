"""Closing each call by its sector, which leaves a linear system driven by the calls' departures v.

About a point (p̄, c̄) of a call's graph, its result at p is c̄ + centre·(p − p̄) + left·v, with ‖v‖ ≤ ‖right·(p − p̄)‖.
The points come from a target x* with its gradient g*, which every step on that gradient leaves in place:

    gradient   x* ↦ h* = ∇f(x*; 0)        prox   x* − step·g* ↦ x*        project   x* ↦ x*

Every array here has a leading axis of modes. A loop that does not split has one mode, with all coordinates.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvsim.errors import CertificateError
from tvsim.mean_square.tracing import Call, Network

_MOST_ENTRIES = 3e7
_MOST_STATES = 2000
#: The key of the input that is always 1, among the names of the others.
ONE = "1"


class Sector(NamedTuple):
    """A call without `left` and `right` is linear."""

    centre: np.ndarray
    left: np.ndarray | None = None
    right: np.ndarray | None = None


class Closed:
    """Linear forms in the columns (state, inputs, x*, h*, g*, v).

    Attributes
    ----------
    step : ndarray
        The next state.
    watched : ndarray
        The error x − x*, then each nonlinear call's probe right·(p − p̄).
    data : ndarray or None
        The data that the last gradient is taken on.
    blocks : list of int
        The block that makes each nonlinear call.
    """

    def __init__(self, network: Network, sector_of: Callable[[Call], Sector], modes: int) -> None:
        self.network, self.size = network, len(network.x)
        sectors = [sector_of(call) for call in network.calls]
        self.blocks = [
            call.block for call, s in zip(network.calls, sectors, strict=True) if s.left is not None
        ]
        ports = network.inputs | {ONE: np.zeros(1, int)}
        sizes = [
            len(network.states),
            *map(len, ports.values()),
            *[self.size] * 3,
            self.size * len(self.blocks),
        ]
        ends = np.cumsum([0, *sizes])
        self.state, *inputs, self.target, self.smooth, self.gradient, self.v = map(slice, ends[:-1], ends[1:])
        self.inputs, self.known = dict(zip(ports, inputs, strict=True)), slice(ends[1], ends[-2])

        free = np.concatenate([network.states, *ports.values(), *(call.result for call in network.calls)])
        if len(free) * modes * ends[-1] > _MOST_ENTRIES or len(network.states) > _MOST_STATES:
            raise too_large(
                f"it has {len(network.states):,} states and {len(network.calls):,} calls, of size {self.size}"
            )
        matrix, table = network.matrix[:, free], np.zeros((len(free), modes, ends[-1]))
        filled = ends[-5]
        table[np.arange(filled), :, np.arange(filled)] = 1

        def forms(numbers: np.ndarray) -> np.ndarray:
            return (
                (matrix[numbers] @ table.reshape(len(free), -1)).reshape(-1, modes, ends[-1]).swapaxes(0, 1)
            )

        x, h, g = (np.eye(self.size, ends[-1], at.start) for at in (self.target, self.smooth, self.gradient))
        probes: list[np.ndarray] = []
        self.data: np.ndarray | None = None
        for call, sector in zip(network.calls, sectors, strict=True):
            argument = forms(call.argument)
            if call.kind == "data" and is_whole(call):
                self.data = argument
            step = call.details[0] if call.kind == "prox" else 0
            rest, result = (
                (0, 0)
                if call.kind in ("data", "gain", "inverse")
                else (x - step * g, h if call.kind == "gradient" else x)
            )
            result = result + sector.centre @ (argument - rest)
            if sector.left is not None:
                first = self.v.start + len(probes) * self.size
                result[..., first : first + self.size] += sector.left
                probes.append(sector.right @ (argument - rest))
            table[filled : (filled := filled + self.size)] = result.swapaxes(0, 1)
        self.step = forms(network.states) if len(network.states) else np.zeros((modes, 0, ends[-1]))
        self.watched = np.concatenate([forms(network.x) - x, *probes], axis=1)

    @cached_property
    def radius(self) -> float:
        """The largest pole in size, with every call at its centre."""
        return spectral_radius(self.step[..., self.state])

    @cached_property
    def rest(self) -> np.ndarray:
        """The state at rest, as a form in the known columns."""
        identity = np.eye(self.state.stop)
        return np.linalg.solve(identity - self.step[..., self.state], self.step[..., self.known])

    def at_rest(self, forms: np.ndarray) -> np.ndarray:
        """Forms with the state at rest and v = 0. The columns stay where they are."""
        resting = np.zeros_like(forms)
        resting[..., self.known] = forms[..., self.state] @ self.rest + forms[..., self.known]
        return resting

    @cached_property
    def upstream(self) -> np.ndarray:
        """Whether each variable is computed from the inputs alone, as a predictor's memory is."""
        results = np.zeros(self.network.matrix.shape[0], bool)
        for call in self.network.calls:
            results[call.result] = True
        return ~reached(self.network.matrix, results)


def is_whole(call: Call) -> bool:
    """Whether a call's data stand for a sample, and not for a difference of samples."""
    return bool(abs(call.details[0] - 1) < 1e-12)


def reached(matrix: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Which entries a linear recursion carries the sources to, themselves included."""
    links = abs(matrix)
    while ((grown := sources | (links @ sources > 0)) != sources).any():
        sources = grown
    return sources


def spectral_radius(matrices: np.ndarray) -> float:
    return float(abs(np.linalg.eigvals(matrices)).max(initial=0)) if np.isfinite(matrices).all() else np.inf


def too_large(reason: str) -> CertificateError:
    return CertificateError(
        f"This program is too large to finish: {reason}. With scalar gains and no plant it splits along the "
        "cost's eigenvectors, and n hardly matters."
    )
