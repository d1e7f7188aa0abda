"""The program that the active-set method solves."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, namespace


class Rows(NamedTuple):
    """lower ≤ matrix·x ≤ upper.

    `equalities` marks the rows that are always active. A multiplier is at most `cap` in size, which makes the
    row an ℓ1 penalty. A row with `softness` ε costs violation²/(2ε) instead of being enforced.
    """

    matrix: Array
    lower: Array
    upper: Array
    equalities: np.ndarray
    cap: np.ndarray | float = np.inf
    softness: np.ndarray | None = None

    @property
    def norms(self) -> Array:
        xp, squares = namespace(self.matrix), (self.matrix**2).sum(1)
        return xp.sqrt(xp.where(squares > 0, squares, 1.0))

    @property
    def capacity(self) -> int:
        """The most rows that can be in the working set: n independent ones, one that enters, and equalities."""
        m, n = self.matrix.shape
        return m if self.softness is not None else min(m, n + 1 + int(self.equalities.sum()))


class Prox(NamedTuple):
    """The prox of g as a function of its argument z, and `slope(z, directions)`, its Jacobian times each."""

    value: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]


class Program(NamedTuple):
    """Minimize Σᵢ (xᵢ − vᵢ)²/(2·stepᵢ) + g(x) on the rows. The step is a number, or a vector if g is separable.

    For multipliers λ the minimizer is x = prox(z), at z = v − step·Aᵀλ.
    """

    v: Array
    step: Array
    prox: Prox
    rows: Rows
