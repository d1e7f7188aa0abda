"""An exponential average, of data or of decisions."""

import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_number


class Average(Block):
    """An exponential average: average ← (1 − weight)·average + weight·value, from the first value on.

    Input `value`; output `average`. Use `renamed` to wire it.

    Parameters
    ----------
    size : int
        The number of entries.
    weight : float
        The share of the newest value, in (0, 1].
    gaps : bool
        Whether it also takes the input `missing`, which flags the entries that did not arrive.
    name : str, optional
        The block's name in a diagram.
    dt : float
        The sampling period.

    Examples
    --------
    >>> simulate(Average(1, 0.5), [8.0, 0.0, 0.0]).average.values.ravel()
    array([8., 4., 2.])
    """

    runs_in_numpy = True

    def __init__(
        self, size: int, weight: float, *, gaps: bool = False, name: str | None = None, dt: float = 1
    ) -> None:
        self.weight = as_number(weight, "weight", positive=True)
        if self.weight > 1:
            raise InputError(f"weight = {self.weight:g} must be at most 1.")
        super().__init__(
            inputs={"value": size} | ({"missing": size} if gaps else {}),
            outputs={"average": size},
            state={"last": np.zeros(size), "seen": np.zeros(size)},
            name=name,
            dt=dt,
        )

    def emit(self, value: Array, last: Array, seen: Array, missing: Array = 0.0) -> Signals:
        xp = namespace(value, last)
        weight = xp.where(missing > 0.5, 0.0, xp.where(seen > 0.5, self.weight, 1.0))
        return {"average": (1 - weight) * last + weight * value}

    def advance(self, average: Array, seen: Array, missing: Array = 0.0) -> Signals:
        return {"last": average, "seen": namespace(seen).where(missing > 0.5, seen, 1.0)}
