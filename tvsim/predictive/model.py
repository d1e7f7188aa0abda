"""The linear model that a predictive controller believes, and the sizes that free it of units."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, schur

from tvsim.errors import InputError

# Rounding spreads a repeated pole at 1, so poles this near the unit circle are examined with those on it.
_NEAR = 1e-4
#: In a scaled model, a coupling below this is rounding.
NEGLIGIBLE = 1e-9


class Scales(NamedTuple):
    """A typical size of each state, input and output, in its own unit."""

    state: np.ndarray
    input: np.ndarray
    output: np.ndarray


class Names(NamedTuple):
    """The plant's own."""

    input: list[str]
    output: list[str]


class Rest(NamedTuple):
    """The point from which a model counts, in the plant's units. `state` is ξ, with the past inputs."""

    state: np.ndarray
    input: np.ndarray
    output: np.ndarray


@dataclass(frozen=True)
class Model:
    """s⁺ = As + Buₖ₋delay and y = Cs + Duₖ₋delay₋₁, as distances from a rest. y is measured before u acts."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    delay: int = 0

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, inputs and outputs."""
        return len(self.A), self.B.shape[1], len(self.C)

    @cached_property
    def with_past_inputs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A, B and C for the state ξ = (s, uₖ₋₁, …, uₖ₋delay₋₁), which needs neither a delay nor D."""
        (n, m, p), past = self.sizes, self.B.shape[1] * (self.delay + 1)
        line = np.eye(past, past + m)  # from (uₖ, uₖ₋₁, …) to the next sample's past inputs
        drive = np.vstack([self.B @ line[-m:], line])
        A = np.hstack([np.vstack([self.A, np.zeros((past, n))]), drive[:, m:]])
        return A, drive[:, :m], np.hstack([self.C, np.zeros((p, past - m)), self.D])

    def step_sizes(self, horizon: int) -> np.ndarray:
        """The peak of each output's answer to a unit step in each input."""
        steps = np.cumsum(self.C @ self._powers(horizon) @ self.B, axis=0) + self.D
        return abs(steps).max(axis=0)

    def scales(self, horizon: int, Q: np.ndarray, R: np.ndarray) -> Scales:
        """An input's size costs 1, an output's is what the inputs then make of it, and the states are balanced."""
        peaks, powers = self.step_sizes(horizon), self._powers(horizon)
        inputs = 1 / _root_or_one(R.diagonal() + Q.diagonal() @ peaks**2)
        outputs = _root_or_one(peaks**2 @ inputs**2)
        moved = ((powers @ self.B * inputs) ** 2).sum(axis=(0, 2))
        shown = ((self.C / outputs[:, None] @ powers) ** 2).sum(axis=(0, 1))
        # These are the Gramians' diagonals. Where one is zero, the other alone gives the size.
        states = _root_or_one(moved) / _root_or_one(shown)
        return Scales(np.where(moved * shown > 0, np.sqrt(states), states), inputs, outputs)

    def scaled(self, scales: Scales) -> "Model":
        s, u, y = scales
        rows, outputs = s[:, None], y[:, None]
        return Model(self.A * s / rows, self.B * u / rows, self.C * s / outputs, self.D * u / outputs)

    def without(self, modes: np.ndarray) -> tuple["Model", np.ndarray]:
        """The model without these `hidden_modes`, and the basis of its state."""
        kept = null_space(modes.T) if modes.size else np.eye(len(self.A))
        return Model(kept.T @ self.A @ kept, kept.T @ self.B, self.C @ kept, self.D), kept

    def _powers(self, horizon: int) -> np.ndarray:
        """I, A, A², … over the horizon, or until an unstable mode has grown by e. It reaches every state."""
        growth = math.log(abs(np.linalg.eigvals(self.A)).max(initial=1.0))
        powers = [np.eye(len(self.A))]
        while len(powers) < len(self.A) or (len(powers) < horizon and len(powers) * growth < 1):
            powers.append(self.A @ powers[-1])
        return np.array(powers)


def hidden_modes(A: np.ndarray, B: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the lasting modes that B cannot move; for Aᵀ and Cᵀ, of those that C does not show."""
    if not len(A):
        return A
    T, basis, fading = schur(A, sort=lambda real, imaginary: math.hypot(real, imaginary) < 1 - _NEAR)
    T, left = T[fading:, fading:], np.eye(len(A) - fading)
    reached = basis[:, fading:].T @ B
    # The staircase: take out what is reached, and go on with where that leads.
    while left.size and reached.size:
        directions, sizes, _ = np.linalg.svd(left.T @ reached)
        rank = (sizes > NEGLIGIBLE).sum()
        reached, left = T @ left @ directions[:, :rank], left @ directions[:, rank:]
    return basis[:, fading:] @ left


def require_stabilizable_and_detectable(scaled: Model) -> None:
    for A, B, fault, remedy in (
        (scaled.A, scaled.B, "stabilized: no input moves", "Add an input that does"),
        (scaled.A.T, scaled.C.T, "observed: no output shows", "Add an output that does"),
    ):
        modes = hidden_modes(A, B)
        poles = np.linalg.eigvals(modes.T @ A @ modes)
        if (abs(poles) > 1 - NEGLIGIBLE).any():
            pole = np.real_if_close(poles[abs(poles).argmax()].round(6)).item()
            raise InputError(
                f"the model cannot be {fault} its mode with the pole {pole:.4g}, in discrete time. "
                f"{remedy}, or leave that mode out of the model."
            )


def root(weight: np.ndarray) -> np.ndarray:
    """Independent rows W with WᵀW = weight, for a semidefinite matrix."""
    sizes = _root_or_one(weight.diagonal())
    values, vectors = np.linalg.eigh(weight / sizes / sizes[:, None])
    kept = values > 1e-13
    return np.sqrt(values[kept, None]) * vectors.T[kept] * sizes


def _root_or_one(squares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(squares > 0, squares, 1.0))
