"""A live step with all of `Stepper`'s checks as one pure function, which becomes C."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp

from tvsim import codegen
from tvsim.blocks.block import Block, Ports, PortShapes, Signals, entries, join, split
from tvsim.compiler.arrays import Array
from tvsim.engine.adapters import first_untraceable
from tvsim.engine.compiled import CompiledRunner, joined_state, split_state
from tvsim.engine.guard import Guard, is_sound, largest, next_scale
from tvsim.engine.runners import Runner
from tvsim.engine.tally import Tally, verdicts
from tvsim.errors import InputError

#: Why a step can fail, in the order of the status codes, which start at 1.
FAILURES = {
    "BAD_INPUT": "an input is infinite, or NaN where no gap is allowed",
    "DIVERGED": "the state is no longer finite, or an output has grown beyond all use",
    "PAST_HORIZON": "a table with an entry for each sample, such as a varying Q, has run out",
    "LOOP_LIMIT": f"a loop with no count of its own did not end in {codegen.MOST_PASSES:,} passes",
}


class GuardedStep:
    """From `inputs`, `memory`, `samples` and `scale` to the last three anew, `outputs`, and the number of `gaps`.

    `scale` is the largest input so far. The inputs lack the flags, such as `missing`: NaN takes their place.
    With constraints it also gives the solvers' `reports`, and adds to the counts `infeasible` and `unconverged`.

    Attributes
    ----------
    inputs, outputs, reports : tuple of (name, shape)
        The last two are known once it is translated.
    """

    def __init__(self, runner: Runner, guard: Guard) -> None:
        if not isinstance(runner, CompiledRunner):
            raise InputError(f"only a diagram that compiles can be exported to C, and {runner.note}")
        self._runner, self._program, self.guard = runner, runner.program, guard
        self.states = int(guard.loop.wiring.offsets("nstates")[-1])
        flags = {*guard.flags.values(), "missing"} - {guard.data}
        self.inputs = tuple(port for port in runner.program.plan.inputs if port[0] not in flags)
        self.outputs: PortShapes = ()
        self.reports: PortShapes = ()

    def translate(
        self, given: Mapping[str, str], returned: Mapping[str, str], prefix: str, work: str
    ) -> codegen.Routine:
        """In C, with these expressions for the arguments and the wanted results, and this before each status."""
        shapes, wiring = {"inputs": (entries(self.inputs),), "memory": (self.states,)}, self._runner.wiring

        def function(numbers: list[Array], values: Signals) -> tuple[Signals, list[Array]]:
            results, flags = self._step(numbers, **{name: values[place] for name, place in given.items()})
            return {place: results[name] for name, place in returned.items()}, flags

        *failures, overrun = (prefix + name for name in FAILURES)
        arguments = {place: shapes.get(name, ()) for name, place in given.items()}
        try:
            return codegen.translate(
                function,
                self._runner.numbers,
                arguments,
                failures=failures,
                overrun=overrun,
                work=work,
                origins=wiring.names,
            )
        except Exception:
            if cause := first_untraceable(wiring):
                raise InputError(f"{cause}. Until then it cannot be exported to C.") from None
            raise

    def _step(
        self,
        numbers: list[Array],
        inputs: Array,
        memory: Array,
        samples: Array,
        scale: Array,
        **counts: Array,
    ) -> tuple[Signals, list[Array]]:
        plan, signals = self._program.plan, self.guard.flagged(split(inputs, self.inputs), samples)
        given = {name: signals[name] for name, _ in self.inputs}
        bad = ~jnp.isfinite(reduce(jnp.maximum, map(largest, given.values())))
        blocks: list[Any] = [_Marked.of(*pair) for pair in enumerate(self._program.structure.filled(numbers))]
        # Past the diagram's own state there can only be the engine's clock.
        states = split_state(blocks, jnp.append(memory, samples) if self._runner.clocks else memory, False)
        states, values = plan.step(blocks, states, signals)
        shown = plan.read(values, self._program.record)
        reports = {wire: shown.pop(wire) for wire in Tally.of(self.guard.loop).wires}
        self.outputs, self.reports = (
            tuple((k, v.shape) for k, v in each.items()) for each in (shown, reports)
        )
        outputs = join(shown, self.outputs)
        memory = joined_state(blocks, states)[: self.states]

        decisions = outputs[: len(self._runner.wiring.output_labels)]
        scale = next_scale(scale, given, decisions, samples)
        results = {"outputs": outputs, "memory": memory, "samples": samples + 1, "scale": scale}
        results |= {"gaps": jnp.sum(signals.get("missing", 0.0)), "reports": join(reports, self.reports)}
        if counts:
            stopped, empty = verdicts([*reports.values()])
            results |= {
                "unconverged": counts["unconverged"] + stopped,
                "infeasible": counts["infeasible"] + empty,
            }
        ended = self.guard.horizon < math.inf and samples >= self.guard.horizon
        return results, [bad, ~is_sound(memory, decisions, scale), jnp.asarray(ended)]


class _Marked(NamedTuple):
    """A block whose operations are traced under its name."""

    ports: Ports
    feedthrough: list[str]
    emitted: Callable[..., Signals]
    advanced: Callable[..., Signals]

    @classmethod
    def of(cls, position: int, block: Block) -> "_Marked":
        emitted, advanced = (codegen.origin(position)(method) for method in (block.emitted, block.advanced))
        return cls(block.ports, block.feedthrough, emitted, advanced)
