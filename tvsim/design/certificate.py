"""A gain together with the proof of its bound."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from tvsim.design import check, display, storage
from tvsim.design.loop import LoopModel, Multipliers, error_bound
from tvsim.design.matrices import Array
from tvsim.design.recipes import MEAN_DRIFT, RECIPES
from tvsim.design.schedule import Schedule
from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_choice, as_nonnegative, as_within
from tvsim.storage.documents import blame
from tvsim.storage.files import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class GainDesign(display.Described):
    """A gain, a bound on its tracking error, and the multipliers that prove the bound.

    The paper's theorems bound the mean error; `Certificate` is the bound of `certify`, on the root mean square.
    Every design is checked when it is made or loaded. The proof always has X = I, which is never worse
    than another X and survives the projection onto the constraints.

    Attributes
    ----------
    loop : LoopModel
        The inputs: Q0, Q1, R0, R1, zeta_p, zeta_c and drift.
    gain : Schedule
        The gain as four arrays. A static gain has one constant cell.
    multipliers : tuple of Multipliers
        ρ, γ₂, λ₁ and λ₂: one set for all θ, or one for each cell.
    method, recipe : str
        How the proof was found, and where Q and R came from.
    scheduled : bool
        Whether K depends on θ.
    estimated : tuple of str
        The inputs that were estimated.
    notes : tuple of str
        Further assumptions.
    solver_bound : float or None
        What an SDP solver claimed, before the check and any repair. It is not certified.
    """

    loop: LoopModel
    gain: Schedule
    multipliers: tuple[Multipliers, ...]
    method: str
    recipe: str
    scheduled: bool
    estimated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    solver_bound: float | None = None

    def __post_init__(self) -> None:
        self.verify()

    @property
    def K(self) -> Any:
        """The gain: a float for scalar inputs, else a matrix. If scheduled, a function of θ."""
        return GainFunction(self) if self.scheduled else GainFunction(self)(0.0)

    @property
    def schedule(self) -> Schedule:
        """The gain as `ScheduledGain` reads it. Only a scheduled design has this attribute."""
        if not self.scheduled:
            raise AttributeError("a static design has no schedule: use its K")
        return self.gain

    @property
    def rho(self) -> float:
        """The factor by which the error contracts in each sample."""
        return max(proof.rho for proof in self.multipliers)

    @property
    def gamma1(self) -> float:
        """The gain from the drift to the error, which is 1 because X = I."""
        return 1.0

    @property
    def gamma2(self) -> float:
        """The gain from the noise ‖(q, r)‖ to the error."""
        return max(proof.gamma2 for proof in self.multipliers)

    @property
    def bound(self) -> float:
        """(γ₁ρΔ + γ₂)/(1 − ρ), which bounds limsup E‖xₖ − x*ₖ‖ if the design is `certified`."""
        return error_bound(self.rho, self.gamma2, self.loop.drift)

    @property
    def cell_bounds(self) -> tuple[float, ...]:
        """The bound of each set of multipliers. It holds only while θ stays in that cell."""
        return tuple(error_bound(proof.rho, proof.gamma2, self.loop.drift) for proof in self.multipliers)

    @property
    def certified(self) -> bool:
        """False for the "data" recipe, which only tunes a gain."""
        return self.recipe != "data"

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What the bound rests on, in sentences."""
        loop, averaged = self.loop, MEAN_DRIFT in self.estimated
        extent, error = ("an average of", "time-averaged") if averaged else ("at most", "expected")
        sentences = [
            f"On the expected gradient, the prediction contracts by ζp = {loop.zeta_p:.4g} "
            f"and the correction by ζc = {loop.zeta_c:.4g}.",
            f"The optimizer moves by {extent} Δ = {loop.drift:.4g} a sample.",
            RECIPES[self.recipe],
            f"The bound is on the {error} error in the long run; the start adds ρᵏ·‖x₀ − x*₀‖.",
        ]
        if not averaged:
            sentences.append("If Δ is only the mean drift, the bound is on the time-averaged error.")
        if self.scheduled:
            sentences.append("θ may take any sequence of values in [0, 1].")
        shapes = ("Q", "R") if self.recipe in ("residual", "data") else ()
        if estimated := dict.fromkeys(shapes + self.estimated):
            sentences.append(f"Estimated, not known: {', '.join(estimated)}.")
        return (*sentences, *self.notes)

    def verify(self) -> bool:
        """Check the proof again in NumPy, for every θ in [0, 1].

        Returns True, or raises `CertificateError` with the inequality that fails.
        """
        as_choice(self.recipe, "recipe", RECIPES)
        cells = range(self.gain.cells)
        if len(self.multipliers) not in (1, len(cells)) or self.gain.Y0.shape[1] != self.loop.n:
            raise CertificateError(
                "The gain, Q, R and the multipliers differ in size. Design the gain again."
            )
        for cell, proof in enumerate(self.multipliers):
            check.verify(self.loop, self.gain, proof, cells if len(self.multipliers) == 1 else [cell])
        return True

    def envelope(
        self, drift: Any, noise: Any = 1.0, theta: Any = None, *, initial_error: float = 0.0
    ) -> Array:
        """The bound over time: eₖ = ρ(θₖ)·(eₖ₋₁ + driftₖ) + γ₂(θₖ)·noiseₖ.

        Parameters
        ----------
        drift, noise : float or array
            ‖x*ₖ − x*ₖ₋₁‖ and ‖(qₖ, rₖ)‖ at each sample. With a run's own noise the envelope bounds that
            run's error; with the default, its expected error. Entry 0 is not used.
        theta : array, optional
            θ at each sample. Without it, the worst cell's ρ and γ₂ are used throughout.
        initial_error : float
            e₀, the error at sample 0.
        """
        series = {"drift": as_within(drift, "drift"), "noise": as_within(noise, "noise")}
        if theta is not None:
            series["theta"] = as_within(theta, "theta", 1)
        shapes = {array.shape for array in series.values()} - {()}
        if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape == (0,):
            listed = ", ".join(f"{name} has shape {array.shape}" for name, array in series.items())
            raise InputError(f"{listed}. Give one value a sample for at least one, and equal lengths.")
        rho, gamma2 = np.full(shape, self.rho), np.full(shape, self.gamma2)
        if theta is not None and len(self.multipliers) > 1:
            cells = np.broadcast_to(self.gain.cell(series["theta"]), shape)
            rho, gamma2 = np.array(self.multipliers)[cells, :2].T
        added = rho * series["drift"] + gamma2 * series["noise"]
        added[0] = as_nonnegative(initial_error, "initial_error")
        # The recursion is a system with two diagonals, which LAPACK solves far faster than a Python loop.
        return solve_banded((1, 0), [np.ones(shape), np.r_[-rho[1:], 0]], added)

    def to_dict(self) -> dict[str, Any]:
        """The design as plain values that JSON can hold."""
        return storage.encode(vars(self), self.bound)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> GainDesign:
        """Rebuild a design from `to_dict`, and check it again."""
        with storage.FORMAT.current(stored) as content:
            design = cls(**storage.decode(content))
            if not math.isclose(content["bound"], design.bound, rel_tol=1e-12):
                raise CertificateError(
                    f"The stored bound is {content['bound']:.9g}, but its proof gives {design.bound:.9g}. "
                    "Design the gain again."
                )
            if stored["checksum"] != storage.checksum(stored):
                raise CertificateError("This design was edited after it was saved. Design the gain again.")
        return design

    def save(self, path: PathLike) -> None:
        """Write the design as JSON, for `load_design`."""
        storage.FORMAT.save(path, self.to_dict())

    def _headline(self) -> str:
        gain = f"{'scheduled' if self.scheduled else 'static'} gain ({self.method})"
        if self.certified:
            return f"{gain}, certified bound {self.bound:.5g}"
        return f"{gain}, a tuning rule with no certificate"

    def describe(self) -> display.Description:
        rows = [("bound" if self.certified else "objective", f"{self.bound:.5g}")]
        if self.solver_bound is not None:
            rows.append(("solver's value", f"{self.solver_bound:.5g}, before the check in NumPy"))
        rows.append(("ρ, γ₁, γ₂", f"{self.rho:.5g}, {self.gamma1:.5g}, {self.gamma2:.5g}"))
        if len(bounds := self.cell_bounds) == 1:
            proof = self.multipliers[0]
            rows.append(("λ₁, λ₂", f"{proof.lambda1:.5g}, {proof.lambda2:.5g}, with X = I"))
        else:
            extent = f"{min(bounds):.5g} to {max(bounds):.5g}, while θ stays in one"
            rows.append((f"{len(bounds)} cells", extent))
        if self.scheduled:
            rows += [(f"K({at:g})", display.gain_text(self.K(at), 1)) for at in (0, 0.25, 0.5, 0.75, 1)]
        else:
            rows.append(("K", display.gain_text(self.K)))
        return self._headline().capitalize(), rows, self.assumptions

    def __repr__(self) -> str:
        return f"<GainDesign: {self._headline()}>"


#: Its earlier name.
Design = GainDesign


@dataclass(frozen=True)
class GainFunction:
    """A design's gain as a function of θ. It goes wherever the design does."""

    design: GainDesign

    @property
    def schedule(self) -> Schedule:
        return self.design.gain

    def __call__(self, theta: Any) -> Any:
        K = self.schedule(theta)
        if not self.design.loop.scalar:
            return K
        return K[..., 0, 0] if K.ndim > 2 else float(K[0, 0])


def design_of(K: Any) -> GainDesign | None:
    """The design that a gain comes with, if any."""
    design = K.design if isinstance(K, GainFunction) else K
    return design if isinstance(design, GainDesign) else None


def load_design(path: PathLike) -> GainDesign:
    """Read a design that `GainDesign.save` wrote. A file whose proof no longer holds is refused.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    GainDesign

    Examples
    --------
    >>> design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20).save("gain.json")
    >>> round(load_design("gain.json").bound, 1)
    72.7
    """
    with blame(path):
        return GainDesign.from_dict(storage.FORMAT.read(path))
