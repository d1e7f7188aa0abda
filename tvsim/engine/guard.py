"""What a step may take, and when it has diverged: one definition for a run, a live step and the C code."""

from functools import cached_property, reduce

import numpy as np

from tvsim.blocks.block import Signals
from tvsim.compiler.arrays import Array, namespace
from tvsim.engine.loop import Loop
from tvsim.errors import InputError

# An output this many times the largest input has lost every digit of the data.
GROWTH = 1e15
# Its units alone can make it that large, so it must also have grown this much since the first sample.
OWN_GROWTH = 1e9


class Guard:
    """The checks around a diagram's step, as pure functions of NumPy's or JAX's arrays.

    A run carries one number for them, its `scale`: the largest of 1, the start and the inputs so far.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop, self.data, self.optional = loop, loop.data, loop.optional
        self.sizes = {name: len(positions) for name, positions in loop.inputs.items()}
        if not self.sizes:
            raise InputError(f"'{loop.wiring.name}' has no input for the data.")
        self.horizon = loop.most_samples

    @cached_property
    def blind(self) -> list[str]:
        """The systems that read the data but not their flags, and so would take a gap for a zero."""
        wiring, ports = self.loop.wiring, self.loop.inputs
        data, flags = (wiring.readers(ports.get(name, [])) for name in (self.data, "missing"))
        return [wiring.names[index] for index in sorted(data - flags)]

    @cached_property
    def flags(self) -> dict[str, str]:
        """For each input in which NaN is a gap, the input that flags it."""
        flags = {name: f"{name}_missing" for name in self.sizes}
        if not self.blind:
            flags[self.data] = "missing"
        return {name: flag for name, flag in flags.items() if self.sizes.get(flag) == self.sizes[name]}

    def flagged(self, inputs: Signals, sample: Array) -> Signals:
        """Each gap as a zero and a flag, since one NaN would spoil the state for good.

        An entry that is still not finite is a bad input. For tables, `sample` is a column of the rows' numbers.
        """
        xp, result = namespace(*inputs.values()), dict(inputs)
        for name, values in inputs.items():
            if flag := self.flags.get(name):
                result[name] = xp.where(xp.isnan(values), 0.0, values)
                result[flag] = xp.where(xp.isnan(values), 1.0, inputs.get(flag, 0.0))
            elif name == "forecast":  # sample 0 has no prediction
                result[name] = xp.where(xp.isnan(values) & (sample == 0), 0.0, values)
        return result


def first_scale(state: np.ndarray) -> float:
    return max(1.0, float(largest(state)))


def next_scale(scale: Array, inputs: Signals, outputs: Array, sample: Array) -> Array:
    """The scale with these inputs, and with the outputs of the sample that has this number."""
    xp = namespace(outputs)
    own = xp.where(sample == 0, largest(outputs) * (OWN_GROWTH / GROWTH), 0.0)
    return reduce(xp.maximum, map(largest, inputs.values()), xp.maximum(scale, own))


def is_sound(state: Array, outputs: Array, scale: Array) -> Array:
    return namespace(state).isfinite(state).all() & (largest(outputs) / GROWTH < scale)


def largest(values: Array) -> Array:
    """The largest size of an entry, or NaN if any is."""
    if namespace(values) is np:  # without a copy of a long table
        return np.maximum(values.max(initial=0.0), -values.min(initial=0.0))
    return abs(values).max(initial=0.0)
