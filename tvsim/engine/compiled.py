"""A diagram of blocks as one JAX scan."""

import math
import threading
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.blocks.block import Block, Signals, Structure, join, separate, split
from tvsim.compiler import hooks
from tvsim.compiler.arrays import Array
from tvsim.compiler.fusion import Executable, compile_fused, touch
from tvsim.engine.plan import Plan, make_plan
from tvsim.engine.wiring import Wiring

LARGEST_GROUPED = 1024


class Program:
    """The compiled functions of all diagrams that differ only in their numbers."""

    def __init__(self, plan: Plan, structure: Structure, record: tuple[str, ...]) -> None:
        self.plan, self.structure, self.record = plan, structure, record
        self.shapes: dict[str, tuple[int, ...]] = {}
        self._leaves = [leaf for leaf in structure.leaves if isinstance(leaf, jax.ShapeDtypeStruct)]
        self._lock = threading.Lock()
        self._compiled: dict[Hashable, Executable] = {}

    def compiled(self, method: str, key: Hashable, *arguments: Any) -> Executable:
        """The method "scan", "live_step" or "watch", which is compiled once for each key."""
        if (method, key) not in self._compiled:
            with self._lock, jax.enable_x64(True):  # threads that need the same code wait for one compilation
                if (method, key) not in self._compiled:
                    self._compiled[method, key] = compile_fused(
                        getattr(self, method), *arguments, reads_all=method == "live_step"
                    )
        return self._compiled[method, key]

    def call(self, method: str, key: Hashable, *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return self.compiled(method, key, *arguments)(*arguments)

    def _sample(self, numbers: list[Array], states: list[Signals], inputs: Signals) -> Any:
        states, values = self.plan.step(self.structure.filled(numbers), states, inputs)
        outputs = self.plan.read(values, self.record)
        self.shapes = {name: value.shape for name, value in outputs.items()}
        return states, outputs, values

    def scan(self, numbers: list[Array], state: Array, inputs: Signals) -> tuple[Array, Signals]:
        blocks = self.structure.filled(numbers)
        states, outputs = jax.lax.scan(
            lambda states, sample: self._sample(numbers, states, sample)[:2],
            _split_state(blocks, state),
            inputs,
        )
        return _join_state(blocks, states), outputs

    def step(self, numbers: list[Array], packed: Array) -> Array:
        """From (inputs, state) to (outputs, state), each one vector, since every array passed costs time."""
        blocks, count = self.structure.filled(numbers), sum(shape[0] for _, shape in self.plan.inputs)
        inputs, states = split(packed[:count], self.plan.inputs), _split_state(blocks, packed[count:])
        states, outputs, _ = self._sample(numbers, states, inputs)
        return jnp.concatenate([*(value.ravel() for value in outputs.values()), _join_state(blocks, states)])

    def live_step(self, bundle: list[Array], packed: Array) -> Array:
        """As `step`, with each of the numbers' `_groups` as one vector, and one entry more at the end."""
        leaves = self._leaves
        numbers: list[Array] = [None] * len(leaves)
        for joined, group in zip(bundle, _groups(leaves), strict=False):
            start = 0
            for index in group:
                numbers[index] = joined[start : (start := start + leaves[index].size)].reshape(
                    leaves[index].shape
                )
        return jnp.append(self.step(numbers, packed), touch((bundle, packed)))

    def watch(self, numbers: list[Array], state: Array, inputs: Signals, limit: Array) -> Array:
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
_plan = lru_cache(maxsize=32)(make_plan)
_registry = threading.Lock()


class CompiledRunner:
    engine = "compiled"
    _live: tuple[Any, ...] = ()

    def __init__(self, wiring: Wiring, record: tuple[str, ...], numbers: list[Array] | None = None) -> None:
        plan, self.wiring, self.record = _plan(wiring, record), wiring, record
        structure, settings = separate(wiring.systems)
        emitted = tuple(name for name in record if name not in {route.name for route in plan.outputs})
        with _registry:
            self.program = _program(plan, structure, emitted)
            self.numbers = [*(number.copy() for number in numbers or settings), hooks.anchor()]

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code stays behind. The numbers go along, since the blocks may have changed meanwhile."""
        return type(self), (self.wiring, self.record, self.numbers[:-1])

    @property
    def note(self) -> str:
        return hooks.note()

    def run(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals]:
        state, outputs = self.program.call("scan", _sizes(inputs), self.numbers, state, inputs)
        return np.asarray(state), {name: np.asarray(outputs[name]) for name in self.program.shapes}

    def step(self, state: np.ndarray, inputs: list[np.ndarray], sample: int) -> tuple[np.ndarray, Signals]:
        packed = np.concatenate([*inputs, state])
        function, numbers, places, end = self._live or self._prepare_live(packed)
        with jax.enable_x64(True):
            packed = np.array(function(numbers, packed)[0])
        outputs = {}
        for name, place, shape in places:
            outputs[name] = packed[place] if len(shape) == 1 else packed[place].reshape(shape)
        return packed[end:-1], outputs

    def _prepare_live(self, packed: np.ndarray) -> tuple[Any, ...]:
        """All that is the same at every step, since a step's own arithmetic takes a microsecond."""
        *settings, anchor = self.numbers
        bundle = [np.concatenate([settings[i].ravel() for i in group]) for group in _groups(settings)]
        with jax.enable_x64(True):
            numbers = jax.device_put(bundle or [anchor], anchor.device)
        function, places, end = self.program.compiled("live_step", None, numbers, packed).code, [], 0
        for name, shape in self.program.shapes.items():
            places.append((name, slice(end, end := end + math.prod(shape)), shape))
        self._live = function, numbers, places, end
        return self._live

    def first_fault(
        self, state: np.ndarray, inputs: Signals, first: int, limit: float
    ) -> tuple[str, int] | None:
        sound = np.asarray(
            self.program.call("watch", _sizes(inputs), self.numbers, state, inputs, np.array(limit))
        )
        if sound.all():
            return None
        sample, column = divmod(int(sound.argmin()), sound.shape[1])
        order = self.program.plan.order
        return self.wiring.names[order[column % len(order)]], first + sample


def _groups(numbers: list[Any]) -> list[list[int]]:
    """The positions of numbers to pass as one: the small ones of a type. A large one would have to be copied."""
    groups: dict[Hashable, list[int]] = {}
    for index, number in enumerate(numbers):
        groups.setdefault(str(number.dtype) if number.size <= LARGEST_GROUPED else index, []).append(index)
    return list(groups.values())


def _sizes(inputs: Signals) -> Hashable:
    return tuple((name, value.shape) for name, value in inputs.items())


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
