"""The program that the active-set method solves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, inverse_factor, matmul, matvec, namespace
from tvsim.compiler.loops import when
from tvsim.problems.active_set.matrix import Matrix

#: A Jacobian, as its product with each direction.
Jacobian = Callable[[Array], Array]


class Metric(NamedTuple):
    """The distance dᵀW⁻¹d, where W = RᵀR and R = factor·diag(√step). Without a factor it is Σ dᵢ²/stepᵢ.

    `factored` can switch the factor off at run time. Searches in metrics with the same `stamp` may share the
    factorization of their active rows, and NaN equals no stamp. `root` is √step, if that is at hand.
    """

    step: Array
    factor: Array = None
    factored: Array = None
    stamp: Array = np.nan
    root: Array = None

    @classmethod
    def of(cls, hessian: Array) -> "Metric":
        """With W the inverse of a definite matrix, or of a diagonal. It is scaled first, so units cost no digits."""
        if hessian.ndim < 2:
            return cls(1 / hessian)
        step = 1 / (hessian * np.eye(len(hessian))).sum(1)
        scale = namespace(step).sqrt(step)
        return cls(step, inverse_factor(scale[:, None] * hessian * scale))

    @property
    def scale(self) -> Array:
        """The metric's own unit for each entry of x."""
        return namespace(self.step).sqrt(self.step) if self.root is None else self.root

    def rooted(self, normal: Array) -> Array:
        """R·normal. Such vectors are orthogonal where their normals are in W."""
        return self._through(lambda vector: matvec(self.factor, vector), self.scale * normal)

    def move(self, rooted: Array) -> Array:
        """Rᵀ·rooted: how far a unit multiplier on that normal pushes x back."""
        return self.scale * self._through(lambda vector: matmul(vector, self.factor), rooted)

    def _through(self, product: Callable[[Array], Array], vector: Array) -> Array:
        if self.factor is None:
            return vector
        if self.factored is None:
            return product(vector)
        return when(self.factored, product, vector, namespace(self.factored, vector))


class Rows(NamedTuple):
    """lower ≤ matrix·x ≤ upper. `norms` rank the rows' violations, and so decide only the path of a search.

    A multiplier is at most `cap` in size, which makes the row an ℓ1 penalty. A row with `softness` ε costs
    violation²/(2ε) instead of being enforced. `varying` holds the first rows again, if they may be differentiated.
    """

    matrix: Matrix
    lower: Array
    upper: Array
    norms: Array
    cap: Array = np.inf
    softness: Array = None
    varying: Array = None


class Prox(NamedTuple):
    """The prox of g as a function of its argument z, and `slope(z, directions)`, its Jacobian times each.

    If the Jacobian is diagonal, `entrywise(z)` may give the value and that diagonal together.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array, Array], Array]
    entrywise: Callable[[Array], tuple[Array, Array]] | None = None

    def at(self, z: Array) -> tuple[Array, Jacobian]:
        """The value and the Jacobian, which share what work they can."""
        if self.entrywise is None:
            return self.value(z), partial(self.slope, z)
        x, rates = self.entrywise(z)
        return x, lambda directions: rates * directions


IDENTITY = Prox(lambda z: z, lambda z, directions: directions)


class Program(NamedTuple):
    """Minimize (x − v)ᵀW⁻¹(x − v)/2 + g(x) on the rows.

    For multipliers λ the minimizer is x = prox(z), at z = v − W·Aᵀλ. Unless the prox is `IDENTITY`, the metric has
    no factor, and entries that g couples have equal steps.
    """

    v: Array
    metric: Metric
    prox: Prox
    rows: Rows
