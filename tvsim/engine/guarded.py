"""A live step with all of `Stepper`'s checks as one pure function, which becomes C."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tvsim import codegen
from tvsim.arrays import Array
from tvsim.blocks.block import Block, Shape, Signals, compile_failure, join, separate, split
from tvsim.engine.adapters import Untraceable
from tvsim.engine.compiled import CompiledRunner
from tvsim.engine.runners import Runner
from tvsim.errors import InputError

#: Why a step can fail, in the order of the status codes, which start at 1.
FAILURES = {
    "BAD_INPUT": "an input is infinite, or NaN where no gap is allowed",
    "DIVERGED": "the state is no longer finite, or an output has grown beyond all use",
    "PAST_HORIZON": "a table with an entry for each sample, such as a varying Q, has run out",
    "LOOP_LIMIT": f"a loop with no count of its own did not end in {codegen.MOST_PASSES:,} passes",
}


class Rules(NamedTuple):
    """What a stepper allows."""

    gaps: str | None  # the input in which NaN is a gap
    horizon: float
    growth: float  # the largest output, as a multiple of the largest input


class GuardedStep:
    """From `inputs`, `memory`, `samples` and `scale` to the last three anew, `outputs`, and the number of `gaps`.

    `scale` is the largest input so far. The inputs lack the flags `missing` if NaN takes their place.
    """

    def __init__(self, runner: Runner, states: int, rules: Rules) -> None:
        if not isinstance(runner, CompiledRunner):
            raise InputError(f"only a diagram that compiles can be exported to C, and {runner.note}")
        for block, name in zip(runner.wiring.systems, runner.wiring.names, strict=True):
            if failure := compile_failure(separate(block)[0]):
                raise InputError(
                    f"only a diagram that compiles can be exported to C. {Untraceable(name, failure)}."
                )
        self._runner, self._program, self.states, self.rules = runner, runner.program, states, rules
        self.inputs = tuple(
            port for port in runner.program.plan.inputs if port[0] != "missing" or not rules.gaps
        )

    @cached_property
    def outputs(self) -> tuple[tuple[str, Shape], ...]:
        """The diagram's outputs, and then the recorded signals."""
        with jax.enable_x64(True):
            packed = np.zeros(size(self._program.plan.inputs) + len(self._runner.wiring.initial_state))
            jax.eval_shape(self._program.step, self._runner.numbers, packed)
        return tuple(self._program.shapes.items())

    def translate(
        self, given: Mapping[str, str], returned: Mapping[str, str], prefix: str, work: str
    ) -> codegen.Routine:
        """In C, with these expressions for the arguments and the wanted results, and this before each status."""
        shapes = {"inputs": (size(self.inputs),), "outputs": (size(self.outputs),), "memory": (self.states,)}

        def function(numbers: list[Array], values: Signals) -> tuple[Signals, list[Array]]:
            results, flags = self._step(numbers, **{name: values[place] for name, place in given.items()})
            return {place: results[name] for name, place in returned.items()}, flags

        *failures, overrun = (prefix + name for name in FAILURES)
        return codegen.translate(
            function,
            self._runner.numbers[:-1],
            {place: shapes.get(name, ()) for name, place in (*given.items(), *returned.items())},
            failures=failures,
            overrun=overrun,
            work=work,
            origins=self._runner.wiring.names,
        )

    def _step(
        self, numbers: list[Array], inputs: Array, memory: Array, samples: Array, scale: Array
    ) -> tuple[Signals, list[Array]]:
        plan, signals, bad = self._program.plan, split(inputs, self.inputs), jnp.zeros((), bool)
        gaps = jnp.isnan(signals[self.rules.gaps]) if self.rules.gaps else np.zeros(0, bool)
        for name, value in signals.items():
            if name in (self.rules.gaps, "forecast"):  # sample 0 has no prediction
                value = jnp.where(jnp.isnan(value) & (name == self.rules.gaps or samples == 0), 0.0, value)
            signals[name], largest = value, abs(value).max()
            bad, scale = bad | ~jnp.isfinite(largest), jnp.maximum(scale, largest)
        if self.rules.gaps:
            signals["missing"] = gaps.astype(float)

        blocks: list[Any] = [
            _Marked(k, block) for k, block in enumerate(self._program.structure.filled(numbers))
        ]
        states, start = [], 0
        for block in blocks:  # past the diagram's own state there can only be the engine's clock
            states.append(split(memory[start:] if start < self.states else samples[None], block.ports.state))
            start += size(block.ports.state)
        states, values = plan.step(blocks, states, signals)
        outputs = jnp.concatenate(
            [value.ravel() for value in plan.read(values, self._program.record).values()]
        )
        parts = [join(state, block.ports.state) for block, state in zip(blocks, states, strict=True)]
        memory = jnp.concatenate(parts)[: self.states]

        decisions = outputs[: len(self._runner.wiring.output_labels)]
        sound = jnp.isfinite(memory).all() & (abs(decisions) / self.rules.growth <= scale).all()
        results = {"outputs": outputs, "memory": memory, "samples": samples + 1, "scale": scale}
        ended = self.rules.horizon < math.inf and samples >= self.rules.horizon
        return results | {"gaps": gaps.sum(dtype=float)}, [bad, ~sound, jnp.asarray(ended)]


class _Marked:
    """A block whose operations are traced under its name."""

    def __init__(self, position: int, block: Block) -> None:
        self._block = block
        self.emitted: Callable[..., Signals] = codegen.origin(position)(block.emitted)
        self.advanced: Callable[..., Signals] = codegen.origin(position)(block.advanced)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._block, name)


def size(ports: tuple[tuple[str, Shape], ...]) -> int:
    return sum(math.prod(shape) for _, shape in ports)
