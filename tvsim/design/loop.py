"""The model of the loop that every certificate speaks of, and the numbers that prove one."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tvsim.design.matrices import Array, as_matrices
from tvsim.errors import CertificateError
from tvsim.errors.checks import as_nonnegative


@dataclass(frozen=True, eq=False)
class LoopModel:
    """w = w̄ + Q(θ)q and u = ū + R(θ)r, where w̄ and ū contract by ζp and ζp·ζc."""

    Q0: Array
    Q1: Array
    R0: Array
    R1: Array
    zeta_p: float
    zeta_c: float
    drift: float
    scalar: bool

    @property
    def n(self) -> int:
        return len(self.Q0)

    @property
    def shapes(self) -> tuple[Array, Array, Array, Array]:
        return self.Q0, self.Q1, self.R0, self.R1

    @property
    def factors(self) -> tuple[float, float]:
        """How far w̄ and ū contract. The paper prints ζp²·ζc for the second, which is unsound."""
        return self.zeta_p, self.zeta_p * self.zeta_c

    @property
    def noise_size(self) -> float:
        """The largest entry of any noise shape."""
        return max(float(np.abs(shape).max()) for shape in self.shapes)

    def Q(self, theta: Any) -> Array:
        return self.Q0 + np.multiply.outer(theta, self.Q1)

    def R(self, theta: Any) -> Array:
        return self.R0 + np.multiply.outer(theta, self.R1)

    def in_units_of(self, unit: float) -> "LoopModel":
        Q0, Q1, R0, R1 = (shape / unit for shape in self.shapes)
        return replace(self, Q0=Q0, Q1=Q1, R0=R0, R1=R1, drift=self.drift / unit)


def make_loop(
    shapes: dict[str, Any], zeta_p: float, zeta_c: float, drift: float, size: int | None = None
) -> LoopModel:
    """Check a user's inputs. `shapes` holds Q0, Q1, R0 and R1, under the names that the user knows."""
    (Q0, Q1, R0, R1), scalar = as_matrices(size, **shapes)
    for matrix in (Q0, Q1, R0, R1):
        matrix.setflags(write=False)
    zeta_p = as_nonnegative(zeta_p, "zeta_p", 1, "Lower alpha until the prediction contracts.")
    zeta_c = as_nonnegative(zeta_c, "zeta_c", 1, "Lower beta until the correction contracts.")
    if zeta_p * zeta_c >= 1:
        raise CertificateError(
            "zeta_p = zeta_c = 1: nothing contracts, so no gain has a bound. "
            "Take at least one prediction or correction step, with a step size below 2/L."
        )
    return LoopModel(Q0, Q1, R0, R1, zeta_p, zeta_c, as_nonnegative(drift, "drift"), scalar)


class Multipliers(NamedTuple):
    """The proof, with X = I, that ‖eₖ‖ ≤ ρ·(‖eₖ₋₁‖ + driftₖ) + γ₂·‖(qₖ, rₖ)‖."""

    rho: float
    gamma2: float
    lambda1: float
    lambda2: float


def error_bound(rho: float, gamma2: float, drift: float) -> float:
    """(ρΔ + γ₂)/(1 − ρ), or infinity if ρ ≥ 1."""
    return (rho * drift + gamma2) / (1 - rho) if rho < 1 else math.inf
