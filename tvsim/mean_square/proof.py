"""The inequalities behind a certificate, checked in NumPy. Nothing here trusts the solver or its splitting.

In each mode, the next state ξ⁺, the error e, the probes pⱼ and the factors aᵢ and bᵢ are linear in the state ξ, white
noise w, a known drive z, an unknown drive f and the calls' departures vⱼ. Summed over the modes, ‖vⱼ‖² ≤ ‖pⱼ‖² at each
sample, and ⟨aᵢ, bᵢ⟩ ≥ 0 on average over time, but for the terms in V that `Pair` describes. The multipliers must leave
each V with a weight that is not negative. Put

    q(X, λ) = ξ⁺ᵀXξ⁺ − ξᵀXξ + ‖e‖² + Σⱼ λⱼ(‖pⱼ‖² − ‖vⱼ‖²) + Σᵢ τᵢ⟨aᵢ, bᵢ⟩.

Each signal is the sum of three uncorrelated parts, so the mean of q is the sum of three terms:

    its expectation              sees ξ, z and f     q ≤ zᵀΓz, with an X of its own
    what the past adds to that   sees ξ alone        q ≤ 0
    what the present noise adds  sees w alone        q ≤ wᵀWw

The first two need q to be negative definite in (ξ, f, v). In the third, a call that is a fixed function adds no more
variance to v than p has, so it may take any λ′ ≥ λ, and drops out if the noise does not reach it. Summed over time
the terms in X cancel, which leaves trace Γ + trace W.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from tvsim.compiler.graphs import reached
from tvsim.errors import CertificateError
from tvsim.mean_square.closing import Pair


class Lure(NamedTuple):
    """A linear system closed by calls. The columns are (ξ, w, z, f, v), and w has unit covariance.

    The time average of zzᵀ is I in each mode, or one multiple of it below 1. If `any_direction`, it is only known
    that the average of ‖z‖² is at most 1 over all modes.
    """

    step: np.ndarray
    error: np.ndarray
    probes: np.ndarray
    noises: int
    any_direction: bool
    #: For each product, the rows of a and then those of b. Each has twice as many as a probe.
    factors: np.ndarray
    #: For each product, the calls that it is about.
    paired: tuple[Pair, ...]
    #: For each call, whether it is a fixed function of its argument.
    static: tuple[bool, ...]
    #: The size of f.
    unknowns: int = 0
    #: If so, the leading axis holds no modes, but the two ends of a range of systems that is a straight line.
    is_range: bool = False

    @property
    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self.step, self.error, self.probes, self.factors

    def with_rows(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        step, error, probes, factors = map(change, self.rows)
        return self._replace(step=step, error=error, probes=probes, factors=factors)

    @property
    def groups(self) -> list[np.ndarray]:
        """The columns of ξ, w, z, f and v."""
        states, width = self.step.shape[1:]
        first_v = width - self.probes.shape[1]
        ends = 0, states, states + self.noises, first_v - self.unknowns, first_v, width
        return [np.arange(start, stop) for start, stop in pairwise(ends)]

    @property
    def sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of all a, and of all b."""
        modes, rows, width = self.factors.shape
        both = self.factors.reshape(modes, len(self.paired), 2, rows // (2 * len(self.paired) or 1), width)
        return both[:, :, 0].reshape(modes, rows // 2, width), both[:, :, 1].reshape(modes, rows // 2, width)

    def moved_by(self, sources: np.ndarray) -> np.ndarray:
        """The states that these columns can move."""
        links = abs(self.step).sum(0)
        return np.flatnonzero(reached(links[:, : len(links)], links[:, sources].any(1)))

    def on(self, states: np.ndarray, columns: np.ndarray) -> Self:
        """The system with only these states, and these columns after theirs."""
        kept = np.concatenate([states, columns])
        return self._replace(step=self.step[:, states]).with_rows(lambda rows: rows[..., kept])

    def parts(self) -> tuple[Self, Self]:
        """The fluctuation and the expectation, each with the states that it can move."""
        _, w, z, f, v = self.groups
        noisy, driven = np.r_[w, v], np.r_[z, f, v]
        return (
            self.on(self.moved_by(noisy), noisy)._replace(unknowns=0),
            self.on(self.moved_by(driven), driven)._replace(noises=0),
        )

    def noisy_calls(self) -> np.ndarray:
        """Whether the present noise can move each call's v."""
        _, w, _, _, v = self.groups
        count, size = len(self.static), len(v) // (len(self.static) or 1)
        links = abs(self.probes).sum(0).reshape(count, size, self.step.shape[2]).sum(1)
        starts = links[:, w].any(1) | ~np.array(self.static, bool)
        return reached(links[:, v].reshape(count, count, size).sum(2), starts)

    def shortfall(self) -> np.ndarray:
        """The matrix from τ to the least λ that leaves no V with a negative weight."""
        matrix = np.zeros((len(self.static), len(self.paired)))
        for at, pair in enumerate(self.paired):
            if pair.later >= 0:
                matrix[pair.later, at] -= 1
                matrix[pair.earlier, at] += pair.ratio
        return matrix

    def terms(self, multipliers: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix of the sums in λ and τ, and the size of the terms on its diagonal."""
        (a, b), v = self.sides, self.groups[-1]
        on_calls, on_products = _for_each_row(multipliers, self.probes), _for_each_row(products, a)
        gained, crossed = (self.probes.mT * on_calls) @ self.probes, (a.mT * on_products) @ b
        size = gained.diagonal(0, 1, 2) + on_products @ (a**2 + b**2) / 2
        gained[:, v, v] -= on_calls
        size[:, v] += on_calls
        return gained + (crossed + crossed.mT) / 2, size

    def change(self, X: np.ndarray, rate: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The matrix of ξ⁺ᵀXξ⁺ − rate²·ξᵀXξ, and the size of the terms on its diagonal."""
        states = self.step.shape[1]
        form, size = self.step.mT @ X @ self.step, ((abs(X) @ abs(self.step)) * abs(self.step)).sum(1)
        form[:, :states, :states] -= rate**2 * X
        size[:, :states] += abs(X.diagonal(0, 1, 2))
        return form, size


class Proof(NamedTuple):
    """λ, the X of the fluctuation and of the expectation, λ′ and τ."""

    system: Lure
    multipliers: np.ndarray
    storages: tuple[np.ndarray, np.ndarray]
    noise_multipliers: np.ndarray
    products: np.ndarray

    def supplies(self) -> tuple[np.ndarray, np.ndarray]:
        """W and Γ in each mode; or `CertificateError` if the multipliers prove nothing."""
        self._require_admissible()
        (noisy, driven), (first, second) = self.system.parts(), self.storages
        states, w, _, _, v = noisy.groups
        self._largest(noisy, first, self.multipliers, w[:0], np.r_[states, v])
        moved = v[_for_each_row(noisy.noisy_calls(), noisy.probes)]
        W = self._largest(noisy, first, self.noise_multipliers, w, moved if len(w) else v[:0])
        states, _, z, f, v = driven.groups
        return W, self._largest(driven, second, self.multipliers, z, np.r_[states, f, v])

    def mean_squares(self) -> tuple[float, float]:
        """The bounds on the fluctuation's and the expectation's mean squares, which this checks."""
        system, (W, Gamma) = self.system, self.supplies()
        noise = np.einsum("mii->m", W)
        lag = np.einsum("mii->m", Gamma)
        if system.any_direction:
            lag = np.linalg.eigvalsh(Gamma).max(1, initial=0)
        if system.is_range:  # both are convex along the range, so their sum is largest at an end
            end = [(noise + np.maximum(lag, 0)).argmax()]
            noise, lag = noise[end], lag[end]
        return max(float(noise.sum()), 0.0), max(float(lag.max() if system.any_direction else lag.sum()), 0.0)

    def _require_admissible(self) -> None:
        system, weights = self.system, (self.multipliers, self.noise_multipliers, self.products)
        if not all(np.isfinite(each).all() for each in (*system.rows, *weights, *self.storages)):
            raise broken("it holds NaN or infinity")
        if any((each < 0).any() for each in weights):
            raise broken("a multiplier is negative")
        if not (self.multipliers >= system.shortfall() @ self.products).all():
            raise broken("its products outweigh a call's own multiplier")
        excess = self.noise_multipliers - self.multipliers
        if (excess < 0).any() or excess[~np.array(system.static, bool)].any():
            raise broken("a multiplier for the noise does not go with its call's")
        # A state that only holds the last drive is bounded whatever X is, so it needs no definite X.
        driven, (first, second) = system.parts()[1], self.storages
        states, *_, v = driven.groups
        own = np.flatnonzero(driven.step[..., np.r_[states, v]].any((0, 2)))
        if not all(is_definite(X, X.diagonal(0, 1, 2)) for X in (first, second[:, own[:, None], own])):
            raise broken("X is not positive definite")
        if system.is_range:
            # q is convex along the range if the ends share X, and no product has two factors that change.
            a, b = (np.ptp(side, axis=0).any(1) for side in system.sides)
            if (a & b).any() or any(np.ptp(X, axis=0).any() for X in self.storages):
                raise broken("it does not cover the gains between the ends of its range")

    def _largest(
        self, part: Lure, X: np.ndarray, multipliers: np.ndarray, kept: np.ndarray, free: np.ndarray
    ) -> np.ndarray:
        """The largest value of q over the `free` columns, as a form in the `kept` ones."""
        seen = part.error.mT @ part.error
        (change, first), (terms, second) = part.change(X), part.terms(multipliers, self.products)
        form, size = change + seen + terms, first + seen.diagonal(0, 1, 2) + second
        inner, cross = form[:, free[:, None], free], form[:, free[:, None], kept]
        if not is_definite(-inner, size[:, free]):
            raise broken("its matrix inequality fails")
        return form[:, kept[:, None], kept] - cross.mT @ np.linalg.solve(inner, cross)


def is_definite(matrices: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether they are positive definite by more than the rounding of terms of these sizes."""
    if not ((sizes > 0).all() and np.isfinite(sizes).all() and np.isfinite(matrices).all()):
        return False
    roots = np.sqrt(sizes)
    scaled, rounding = matrices / roots[:, :, None] / roots[:, None], 4 * sizes.shape[1] * np.finfo(float).eps
    is_symmetric = abs(scaled - scaled.mT).max(initial=0) < 1e-9
    return bool(is_symmetric and (np.linalg.eigvalsh(scaled) > rounding).all())


def broken(fault: str) -> CertificateError:
    return CertificateError(f"The certificate does not hold: {fault}.")


def _for_each_row(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.repeat(values, rows.shape[1] // (len(values) or 1))
