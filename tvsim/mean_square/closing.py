"""Closing each call by its sector, which leaves a linear system driven by the calls' departures v.

About a point (p̄, c̄) of a call's graph, its result at p is c̄ + centre·(p − p̄) + left·v, with ‖v‖ ≤ ‖right·(p − p̄)‖.
The points come from a target x* with its gradient g*, which every step on that gradient leaves in place:

    gradient   x* ↦ h* = ∇f(x*; 0)        prox   x* − step·g* ↦ x*        project   x* ↦ x*

Each of these is the graph of a convex function's subgradient r at a point x; a gradient is so once it is sheared by the
ends of its sector. Put s = r − r*, and let V ≥ 0 be the function's excess at x over its tangent at x*. Then
⟨s, x − x*⟩ ≥ V, and a call i and an earlier call j of the same function, in this sample or the last, obey

    ⟨sᵢ, xᵢ − xⱼ⟩ + ⟨r*ⱼ − r*ᵢ, xⱼ − x*ᵢ⟩ ≥ Vᵢ − Vⱼ.

That is the product of a `Pair`. A call that is paired across samples gets two states, which hold its x and its r*.

Every array here has a leading axis of modes. A loop that does not split has one mode, with all coordinates.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvsim.blocks.block import spans
from tvsim.compiler.graphs import reached
from tvsim.errors import CertificateError
from tvsim.mean_square.matrices import generalized_inverse
from tvsim.mean_square.tracing import Call, Network

_MOST_ENTRIES = 3e7
_MOST_STATES = 2000
#: The most columns of a matrix inequality that is checked.
LARGEST_CHECK = 4000
#: The key of the input that is always 1, among the names of the others.
ONE = "1"
#: The calls that are the same function at every sample.
STATIC = ("gradient", "prox", "project")


class Sector(NamedTuple):
    """A call without `left` and `right` is linear."""

    centre: np.ndarray
    left: np.ndarray | None = None
    right: np.ndarray | None = None


class Pair(NamedTuple):
    """Two nonlinear calls, by position. The product is at least V of the `later` less `ratio`·V of the `earlier`.

    Each V is scaled so that ‖p‖² − ‖v‖² ≥ V. The default stands for a product that is not negative by itself.
    """

    later: int = -1
    earlier: int = -1
    ratio: float = 0.0

    @property
    def spans_samples(self) -> bool:
        return self.earlier >= self.later >= 0


class _Point(NamedTuple):
    """A call on its subgradient's graph."""

    x: np.ndarray
    s: np.ndarray
    x_star: np.ndarray
    r_star: np.ndarray


class Closed:
    """Linear forms in the columns (state, inputs, x*, h*, g*, the output's target unless that is x*, v).

    `sectors` has one for each of the network's calls.

    Attributes
    ----------
    references : slices
        The columns of x*, h* and g*.
    calls : list of Call
        The nonlinear ones.
    step : ndarray
        The next state.
    probes, factors : ndarray
        Each call's right·(p − p̄), and the two sides of each pair's product.
    data : ndarray or None
        The data that the last gradient is taken on.
    x, y : ndarray
        The outputs of those names.
    """

    def __init__(
        self, network: Network, sectors: list[Sector], modes: int, pairs: Sequence[Pair] = ()
    ) -> None:
        self.network, self.size, self.pairs = network, network.n, tuple(pairs)
        remembered, size = sorted({pair.earlier for pair in pairs if pair.spans_samples}), network.n
        self.calls = [call for call, s in zip(network.calls, sectors, strict=True) if s.left is not None]
        ports = network.inputs | {ONE: np.zeros(1, int)}
        states = len(network.states) + 2 * size * len(remembered)
        shown = 0 if len(network.x) == size else len(network.x)
        columns = spans([states, *map(len, ports.values()), size, size, size, shown, size * len(self.calls)])
        self.state, *inputs, self.target, self.smooth, self.gradient, self.shown, self.v = columns
        self.inputs, self.known = dict(zip(ports, inputs, strict=True)), slice(states, self.v.start)
        self.references, width = (self.target, self.smooth, self.gradient), self.v.stop

        free = np.concatenate([network.states, *ports.values(), *(call.result for call in network.calls)])
        is_wide = states + size * len(self.calls) > LARGEST_CHECK
        if is_wide or len(free) * modes * width > _MOST_ENTRIES or states > _MOST_STATES:
            raise too_large(f"it has {states:,} states and {len(network.calls):,} calls, of size {size}")
        # Row i of the table is the form of variable free[i]. A call's result is filled in once its argument is known.
        matrix, table = network.matrix[:, free], np.zeros((len(free), modes, width))
        given = np.r_[: len(network.states), states : self.target.start]
        table[np.arange(filled := len(given)), :, given] = 1

        def forms(numbers: np.ndarray) -> np.ndarray:
            return (matrix[numbers] @ table.reshape(len(free), -1)).reshape(-1, modes, width).swapaxes(0, 1)

        x, h, g = (self.picks(at.start) for at in self.references)
        probes: list[np.ndarray] = []
        points: dict[int, _Point] = {}
        self.data: np.ndarray | None = None
        for call, sector in zip(network.calls, sectors, strict=True):
            argument = forms(call.argument)
            if call.kind == "data" and is_whole(call):
                self.data = argument
            push = call.details[0] * g if call.kind == "prox" else 0 * g
            rest, result = (x - push, h if call.kind == "gradient" else x) if call.kind in STATIC else (0, 0)
            result = result + sector.centre @ (argument - rest)
            if sector.left is not None and sector.right is not None:
                v = self.picks(self.v.start + len(probes) * size)
                result, probe = result + sector.left @ v, sector.right @ (argument - rest)
                if pairs and call.kind == "gradient":
                    p_star, v_star = sector.right @ x, np.linalg.pinv(sector.left) @ (h - sector.centre @ x)
                    x_star = p_star - v_star
                    points[len(probes)] = _Point(x_star + probe - v, probe + v, x_star, p_star + v_star)
                elif pairs and call.kind in STATIC:
                    points[len(probes)] = _Point(result, 4 * (argument + push - result), x, -4 * push)
                probes.append(probe)
            table[filled : (filled := filled + size)] = result.swapaxes(0, 1)

        factors = []
        for pair in pairs:
            now, before = points[pair.later], points[pair.earlier]
            r_change = 0 * g
            if pair.spans_samples:
                first = len(network.states) + 2 * size * remembered.index(pair.earlier)
                before = before._replace(x=self.picks(first))
                r_change = pair.ratio * self.picks(first + size) - now.r_star
            factors += [now.s, r_change, now.x - before.x, pair.spans_samples * (before.x - now.x_star)]
        memories = [form for at in remembered for form in (points[at].x, points[at].r_star)]

        def stacked(parts: list[np.ndarray]) -> np.ndarray:
            every = [np.broadcast_to(part, (modes, *part.shape[-2:])) for part in (x[:0], *parts)]
            return np.concatenate(every, axis=1)

        self.step = stacked([forms(network.states), *memories])
        self.probes, self.factors = stacked(probes), stacked(factors)
        self.x, self.y = forms(network.x), forms(network.y)

    def picks(self, first: int, count: int | None = None) -> np.ndarray:
        """The forms of so many columns, by default as many as a call has."""
        return np.eye(self.size if count is None else count, self.v.stop, first)

    def needs_push(self, pair: Pair) -> bool:
        """Whether a pair's product holds the change of a limit's push, as one of proxes across samples does."""
        return pair.spans_samples and self.calls[pair.later].kind == "prox"

    @property
    def shows_decision(self) -> bool:
        """Whether the output x is the decision. Otherwise it is a signal made from it, as a plan's first move is."""
        return self.x.shape[1] == self.size

    @cached_property
    def watched(self) -> np.ndarray:
        """The error, the probes and the factors."""
        target = self.picks((self.target if self.shows_decision else self.shown).start, self.x.shape[1])
        return np.concatenate([self.x - target, self.probes, self.factors], axis=1)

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

    def terms_at_rest(self, forms: np.ndarray) -> np.ndarray:
        """The size of the terms that `at_rest` adds up, beside which a sum may be called zero."""
        terms = np.zeros_like(forms)
        terms[..., self.known] = abs(forms[..., self.state]) @ abs(self.rest) + abs(forms[..., self.known])
        return terms

    def optimality(self, B: np.ndarray, data: np.ndarray) -> np.ndarray:
        """The form g* − h* − B·data, which is zero at an equilibrium.

        Data at rest depend on how far the references are from obeying this, which only multiplies the form by a
        matrix. That is divided out.
        """
        g = self.picks(self.gradient.start)
        form = -self.picks(self.smooth.start) - B @ data
        form = -generalized_inverse(form[..., self.smooth]) @ form
        form[..., self.gradient] = 0
        return form + g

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


def spectral_radius(matrices: np.ndarray) -> float:
    return float(abs(np.linalg.eigvals(matrices)).max(initial=0)) if np.isfinite(matrices).all() else np.inf


class TooLarge(CertificateError):
    """A refusal for size alone, where a smaller program may still succeed."""


def too_large(reason: str) -> TooLarge:
    return TooLarge(
        f"This program is too large to finish: {reason}. With scalar gains and no plant it splits along the "
        "cost's eigenvectors, and n hardly matters."
    )
