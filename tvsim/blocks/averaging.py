"""An exponential average, of data or of decisions."""

import numpy as np

from tvsim.arrays import Array, namespace
from tvsim.blocks.block import Block, Signals
from tvsim.checks import as_number
from tvsim.errors import InputError


class Average(Block):
    """average ← (1 − weight)·average + weight·value, starting from the first value.

    Inputs `value`, and `missing` if `gaps`; output `average`. Use `renamed` to wire it.
    """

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
