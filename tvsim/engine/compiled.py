"""A diagram of blocks as one JAX scan."""

import math
import threading
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib import xla_client

from tvsim.arrays import Array
from tvsim.blocks.block import Block, Signals, Structure, join, separate, split
from tvsim.engine.fusion import fused
from tvsim.engine.plan import Plan, make_plan
from tvsim.engine.wiring import Wiring


class Program:
    """The compiled functions of all diagrams that differ only in their numbers."""

    def __init__(self, plan: Plan, structure: Structure, record: tuple[str, ...]) -> None:
        self.plan, self.structure, self.record = plan, structure, record
        self.scan, self.step, self.watch = map(fused, (self._scan, self._step, self._watch))
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._lock = threading.Lock()
        self._executables: dict[Any, Any] = {}

    def run(self, numbers: list[Array], state: Array, inputs: Signals) -> tuple[Array, Signals]:
        key = tuple((name, value.shape) for name, value in inputs.items())
        with self._lock:  # threads that need the same code wait for one compilation
            if key not in self._executables:
                self._executables[key] = self.scan.lower(numbers, state, inputs).compile()
        return self._executables[key](numbers, state, inputs)[0]

    def _sample(self, numbers: list[Array], states: list[Signals], inputs: Signals) -> Any:
        states, values = self.plan.step(self.structure.filled(numbers), states, inputs)
        outputs = self.plan.read(values, self.record)
        self.shapes = {name: value.shape for name, value in outputs.items()}
        return states, outputs, values

    def _scan(self, numbers: list[Array], state: Array, inputs: Signals) -> tuple[Array, Signals]:
        blocks = self.structure.filled(numbers)
        states, outputs = jax.lax.scan(
            lambda states, sample: self._sample(numbers, states, sample)[:2],
            _split_state(blocks, state),
            inputs,
        )
        return _join_state(blocks, states), outputs

    def _step(self, numbers: list[Array], packed: Array) -> Array:
        """From (inputs, state) to (outputs, state), each one vector, since every array passed costs time."""
        blocks, count = self.structure.filled(numbers), sum(shape[0] for _, shape in self.plan.inputs)
        inputs, states = split(packed[:count], self.plan.inputs), _split_state(blocks, packed[count:])
        states, outputs, _ = self._sample(numbers, states, inputs)
        return jnp.concatenate([*(value.ravel() for value in outputs.values()), _join_state(blocks, states)])

    def _watch(self, numbers: list[Array], state: Array, inputs: Signals, limit: Array) -> Array:
        """For each sample, whether each block's outputs, and then each block's next state, are sound."""
        blocks = self.structure.filled(numbers)

        def sample(states: list[Signals], inputs: Signals) -> tuple[list[Signals], Array]:
            states, _, values = self._sample(numbers, states, inputs)
            outputs = [
                (abs(join(values[i], blocks[i].ports.outputs)) <= limit).all() for i in self.plan.order
            ]
            memories = [jnp.isfinite(join(states[i], blocks[i].ports.state)).all() for i in self.plan.order]
            return states, jnp.array(outputs + memories)

        return jax.lax.scan(sample, _split_state(blocks, state), inputs)[1]


_program = lru_cache(maxsize=128)(Program)
_registry = threading.Lock()


@cache
def _device() -> Any:
    """The processor, through a client of our own that computes on the calling thread.

    JAX's default client hands each call to another thread, which takes longer than a step, and only a global
    setting turns that off.
    """
    return xla_client.make_cpu_client(asynchronous=False).devices()[0]


class CompiledRunner:
    engine, note = "compiled", ""

    def __init__(self, wiring: Wiring, record: tuple[str, ...]) -> None:
        plan, self.wiring = make_plan(wiring, record), wiring
        structure, numbers = separate(wiring.systems)
        emitted = tuple(name for name in record if name not in {route.name for route in plan.outputs})
        with _registry:
            self.program, device = _program(plan, structure, emitted), _device()
        with jax.enable_x64(True):
            # The last entry ties the code to the device even if the blocks have no numbers.
            self.numbers = jax.device_put([*numbers, np.zeros(())], device)

    def run(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals]:
        with jax.enable_x64(True):
            state, outputs = self.program.run(self.numbers, state, inputs)
        return np.asarray(state), {name: np.asarray(outputs[name]) for name in self.program.shapes}

    def step(self, state: np.ndarray, inputs: list[np.ndarray], sample: int) -> tuple[np.ndarray, Signals]:
        with jax.enable_x64(True):
            packed = np.array(self.program.step(self.numbers, np.concatenate([*inputs, state]))[0])
        outputs, start = {}, 0
        for name, shape in self.program.shapes.items():
            outputs[name] = packed[start : (start := start + math.prod(shape))].reshape(shape)
        return packed[start:], outputs

    def first_fault(
        self, state: np.ndarray, inputs: Signals, first: int, limit: float
    ) -> tuple[str, int] | None:
        with jax.enable_x64(True):
            sound = np.asarray(self.program.watch(self.numbers, state, inputs, limit)[0])
        if sound.all():
            return None
        sample, column = divmod(int(sound.argmin()), sound.shape[1])
        order = self.program.plan.order
        return self.wiring.names[order[column % len(order)]], first + sample


def _split_state(blocks: list[Block], state: Array) -> list[Signals]:
    states, start = [], 0
    for block in blocks:
        states.append(split(state[start:], block.ports.state))
        start += sum(math.prod(shape) for _, shape in block.ports.state)
    return states


def _join_state(blocks: list[Block], states: list[Signals]) -> Array:
    return jnp.concatenate(
        [join(state, block.ports.state) for block, state in zip(blocks, states, strict=True)]
    )
