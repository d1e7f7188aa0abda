"""The inequalities behind a certificate, checked in NumPy. Nothing here trusts the solver or its splitting.

In each mode, the next state ξ⁺, the error e and the probes pⱼ are linear in the state ξ, white noise w, a known
drive z and the calls' departures vⱼ; and Σ over the modes of ‖vⱼ‖² is at most that of ‖pⱼ‖². Put

    q(X) = ξ⁺ᵀXξ⁺ − ξᵀXξ + ‖e‖² + Σⱼ λⱼ(‖pⱼ‖² − ‖vⱼ‖²).

A mean square is that of the expectation plus that of the fluctuation about it. The expectation sees z and no
noise, and the fluctuation sees w and no drive, so each has an X of its own and they share only λ. If q is negative
definite in (ξ, v), its largest value is at most zᵀΓz for the one. For the other it is at most wᵀWw in expectation,
since w has zero mean given ξ. Summed over time the terms in X cancel, which leaves trace Γ + trace W.
"""

from typing import NamedTuple

import numpy as np

from tvsim.errors import CertificateError
from tvsim.mean_square.closing import reached, spectral_radius


class Part(NamedTuple):
    """The fluctuation or the expectation: forms in the columns (state, input, v)."""

    step: np.ndarray
    error: np.ndarray
    probes: np.ndarray

    @property
    def states(self) -> int:
        return self.step.shape[1]

    @property
    def inputs(self) -> slice:
        return slice(self.states, self.step.shape[2] - self.probes.shape[1])

    def form(
        self, X: np.ndarray, multipliers: np.ndarray, error: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matrix of q, and the size of the terms on its diagonal, which bounds their rounding."""
        weights = np.repeat(multipliers, self.error.shape[1])
        gained = (self.probes.mT * weights) @ self.probes + error * (self.error.mT @ self.error)
        spent, v = np.zeros_like(gained), np.arange(self.inputs.stop, gained.shape[1])
        spent[:, : self.states, : self.states], spent[:, v, v] = X, weights
        size = ((abs(X) @ abs(self.step)) * abs(self.step)).sum(1) + (gained + abs(spent)).diagonal(0, 1, 2)
        return self.step.mT @ X @ self.step + gained - spent, size

    def weight(self, X: np.ndarray, multipliers: np.ndarray, white: bool) -> np.ndarray:
        """W for white inputs, or else Γ; or `CertificateError` if X and λ prove nothing."""
        form, size = self.form(X, multipliers)
        columns = np.arange(form.shape[1])
        inputs, v = columns[self.inputs], columns[self.inputs.stop :]
        inner = np.r_[: self.states, v]
        _require_definite(X, X.diagonal(0, 1, 2), "X is not positive definite")
        _require_definite(-form[:, inner[:, None], inner], size[:, inner], "its matrix inequality fails")
        return _largest(form, inputs, v if white else inner)


class Lure(NamedTuple):
    """A linear system closed by calls. The columns are (ξ, w, z, v), and w has unit covariance.

    The time average of zzᵀ is at most I in each mode; or, if `any_direction`, that of ‖z‖² is 1 over all modes.
    """

    step: np.ndarray
    error: np.ndarray
    probes: np.ndarray
    noises: int
    any_direction: bool

    def columns(self) -> list[np.ndarray]:
        """For the fluctuation and for the expectation: the states that it can move, its inputs, and v."""
        states, links = self.step.shape[1], abs(self.step).sum(0)
        first_v = links.shape[1] - self.probes.shape[1]
        noise, drive, v = np.split(np.arange(links.shape[1]), [states, states + self.noises, first_v])[1:]
        return [
            np.r_[np.flatnonzero(reached(links[:, :states], links[:, sources].any(1))), sources]
            for sources in (np.r_[noise, v], np.r_[drive, v])
        ]

    def parts(self) -> list[Part]:
        return [
            Part(
                self.step[:, kept[kept < self.step.shape[1]]][..., kept],
                self.error[..., kept],
                self.probes[..., kept],
            )
            for kept in self.columns()
        ]


class Proof(NamedTuple):
    """λ, and the X of the fluctuation and of the expectation."""

    system: Lure
    multipliers: np.ndarray
    storages: tuple[np.ndarray, np.ndarray]

    def mean_squares(self) -> tuple[float, float]:
        """The bounds on the fluctuation's and the expectation's mean squares, which this checks."""
        if not all(np.isfinite(each).all() for each in (*self.system[:3], self.multipliers, *self.storages)):
            raise _broken("it holds NaN or infinity")
        if (self.multipliers < 0).any():
            raise _broken("a multiplier is negative")
        W, Gamma = (
            part.weight(X, self.multipliers, white)
            for part, X, white in zip(self.system.parts(), self.storages, (True, False), strict=True)
        )
        lag = (
            np.linalg.eigvalsh(Gamma).max(initial=0)
            if self.system.any_direction
            else np.einsum("mii", Gamma).sum()
        )
        return max(float(np.einsum("mii", W).sum()), 0.0), max(float(lag), 0.0)

    def decay(self) -> float:
        """A factor by which the effect of a wrong start shrinks in each sample, in the long run."""
        states = self.system.step.shape[1]
        rates = []
        for part, X in zip(self.system.parts(), self.storages, strict=True):
            # The states that no v reaches decay with their poles. On the others, ξᵀXξ shrinks.
            links, v = abs(part.step).sum(0), np.arange(part.inputs.stop, part.step.shape[2])
            looped = np.flatnonzero(reached(links[:, : part.states], links[:, v].any(1)))
            root = np.linalg.inv(np.linalg.cholesky(X[:, looped[:, None], looped]))
            change = _largest(part.form(X, self.multipliers, error=False)[0], looped, v)
            rates.append(np.sqrt(max(1 + np.linalg.eigvalsh(root @ change @ root.mT).max(initial=-1), 0)))
        return float(max(min(rates), spectral_radius(self.system.step[..., :states])))


def _largest(form: np.ndarray, kept: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The quadratic form's largest value over the `free` variables, as a form in the `kept` ones."""
    cross = form[:, free[:, None], kept]
    return form[:, kept[:, None], kept] - cross.mT @ np.linalg.solve(form[:, free[:, None], free], cross)


def _require_definite(matrices: np.ndarray, sizes: np.ndarray, fault: str) -> None:
    """By more than the rounding of terms of these sizes."""
    if (sizes > 0).all() and np.isfinite(sizes).all():
        scaled = matrices / np.sqrt(sizes[:, :, None] * sizes[:, None])
        rounding = 4 * sizes.shape[1] * np.finfo(float).eps
        if abs(scaled - scaled.mT).max(initial=0) < 1e-9 and (np.linalg.eigvalsh(scaled) > rounding).all():
            return
    raise _broken(fault)


def _broken(fault: str) -> CertificateError:
    return CertificateError(f"The certificate does not hold: {fault}.")
