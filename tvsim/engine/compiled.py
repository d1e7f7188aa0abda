"""A diagram of blocks as one compiled loop over a stretch of samples."""

import math
import threading
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache, partial
from time import perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.blocks.block import Block, Signals, entries, join, needs_no_compiling, port_spans, split
from tvsim.blocks.structure import Structure, separate
from tvsim.compiler import hooks
from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.effort import Allowance
from tvsim.compiler.fusion import Executable, compile_fused, touch
from tvsim.compiler.stretches import aligned, padded, scan_rows
from tvsim.engine.adapters import Clock
from tvsim.engine.guard import largest
from tvsim.engine.plan import Plan, make_plan
from tvsim.engine.wiring import Wiring

LARGEST_GROUPED = 1024
# A stretch's inputs and outputs stay in the processor's cache.
STRETCH_ENTRIES, MOST_ROWS = 2**19, 2**14
# Compiled code cannot be interrupted, so a call should end within this many seconds.
LONGEST_CALL = 0.25
TRIAL_ROWS = 8
#: The ways to start sooner, each with the `rows` and the `least_run` of its allowance.
CHEAP_WAYS = {"numpy": (2000, 700), "unoptimized": (25_000, 0)}


class Program:
    """The compiled functions of all diagrams that differ only in their numbers.

    A stretch has room for a fixed number of rows, and how many of them count is an argument.
    So a run's length is no part of the code.
    """

    def __init__(self, plan: Plan, structure: Structure, record: tuple[str, ...]) -> None:
        self.plan, self.structure, self.record = plan, structure, record
        self.shapes: dict[str, tuple[int, ...]] = {}
        #: The counts of steps in the last stretch, and its seconds for a sample.
        self.pace: tuple[Hashable, float] = None, math.inf
        self._leaves = structure.shapes
        self._shaped = structure.filled(self._leaves)  # the blocks, with only the shapes of their numbers
        self._lock = threading.RLock()
        self._compiled: dict[Hashable, Executable] = {}
        self._rooms: dict[Hashable, int] = {}
        self._sample = jax.jit(self.sample, inline=True)  # so that its uses share one trace

    def compiled(
        self, function: Callable[..., Any], key: Hashable, *arguments: Any, **options: bool
    ) -> Executable:
        """One of the methods below, which is compiled once for each key and each choice of `compile_fused`."""
        if (key := (function, key, *options.items())) not in self._compiled:
            with self._lock, jax.enable_x64(True):  # threads that need the same code wait for one compilation
                if key not in self._compiled:
                    self._compiled[key] = compile_fused(function, *arguments, **options)
        return self._compiled[key]

    def room(self, state: np.ndarray, inputs: Signals) -> int:
        """The rows of a stretch with these inputs. It follows from the outputs' sizes, which only a trace shows."""
        if (key := frozenset(inputs)) not in self._rooms:
            row = {name: table[0] for name, table in inputs.items()}
            with self._lock, jax.enable_x64(True):
                outputs = self._sample.eval_shape(self._leaves, split_state(self._shaped, state), row)[1]
            width = sum(value.size for value in (*row.values(), *outputs.values()))
            self._rooms[key] = min(max(STRETCH_ENTRIES // width, 1), MOST_ROWS)
        return self._rooms[key]

    def sample(self, numbers: list[Array], states: list[Signals], inputs: Signals) -> Any:
        """The next states, and the outputs with the recorded signals."""
        states, values = self.plan.step(self.structure.filled(numbers), states, inputs)
        outputs = self.plan.read(values, self.record)
        self.shapes = {name: value.shape for name, value in outputs.items()}
        return states, outputs

    def stretch(
        self, bundle: list[Array], state: Array, inputs: Signals, rows: Array
    ) -> tuple[Array, Signals]:
        numbers = self._unbundled(bundle)
        step = partial(self._sample, numbers)
        states, outputs = scan_rows(step, split_state(self._shaped, state), inputs, rows, self.shapes)
        return joined_state(self._shaped, states), outputs

    def in_numpy(self, blocks: list[Block], state: np.ndarray, inputs: Signals) -> tuple[np.ndarray, Signals]:
        """A stretch without compiling. A block that wrote into its arguments would fail here, and spoil nothing."""
        inputs = {name: _read_only(table) for name, table in inputs.items()}
        states, rows = split_state(blocks, _read_only(state)), []
        for row in zip(*inputs.values(), strict=True):
            states, values = self.plan.step(blocks, states, dict(zip(inputs, row, strict=True)))
            rows.append(self.plan.read(values, self.record))
        return joined_state(blocks, states), {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def live_step(self, bundle: list[Array], packed: Array) -> Array:
        """From (inputs, state) to (outputs, state, a spare entry), each one vector, since every array costs time."""
        numbers, count = self._unbundled(bundle), entries(self.plan.inputs)
        inputs, states = split(packed[:count], self.plan.inputs), split_state(self._shaped, packed[count:])
        states, outputs = self._sample(numbers, states, inputs)
        parts = [*(outputs[name].ravel() for name in self.shapes), joined_state(self._shaped, states)]
        return jnp.concatenate([*parts, touch((bundle, packed))[None]])

    def watch(self, bundle: list[Array], state: Array, inputs: Signals, rows: Array) -> Array:
        """For each sample, the size of each block's outputs, and then that of each block's next state."""
        numbers, order = self._unbundled(bundle), self.plan.order
        blocks = self.structure.filled(numbers)

        def sizes(states: list[Signals], inputs: Signals) -> tuple[list[Signals], Signals]:
            states, values = self.plan.step(blocks, states, inputs)
            vectors = [join(values[i], blocks[i].ports.outputs) for i in order]
            vectors += [join(states[i], blocks[i].ports.state) for i in order]
            return states, {"sizes": jnp.array([*map(largest, vectors)])}

        start = split_state(self._shaped, state)
        return scan_rows(sizes, start, inputs, rows, {"sizes": (2 * len(order),)})[1]

    def _unbundled(self, bundle: list[Array]) -> list[Array]:
        numbers: list[Array] = [
            np.zeros(leaf.shape, leaf.dtype) if not leaf.size else None for leaf in self._leaves
        ]
        for joined, group in zip(bundle, _groups(self._leaves), strict=False):
            start = 0
            for index in group:
                leaf = self._leaves[index]
                numbers[index] = joined[start : (start := start + leaf.size)].reshape(leaf.shape)
        return numbers


@lru_cache(maxsize=128)
def allowances(program: Program) -> dict[str, Allowance]:
    return {way: Allowance(*limits) for way, limits in CHEAP_WAYS.items()}


_program = lru_cache(maxsize=128)(Program)
_plan = lru_cache(maxsize=32)(make_plan)
_registry = threading.Lock()


class CompiledRunner:
    """One diagram's numbers, with the program that they share. With a `cheap_way`, short runs take that."""

    engine = "compiled"
    _live: tuple[Any, ...] = ()

    def __init__(
        self, wiring: Wiring, record: tuple[str, ...], cheap_way: str = "", numbers: list[Array] | None = None
    ) -> None:
        plan, self.wiring, self.record = _plan(wiring, record), wiring, record
        self._cheap_way, self.clocks = cheap_way, int(isinstance(wiring.systems[-1], Clock))
        structure, settings = separate(wiring.systems)
        emitted = tuple(name for name in record if name not in {route.name for route in plan.outputs})
        with _registry:
            self.program = _program(plan, structure, emitted)
        is_open = cheap_way == "numpy" and allowances(self.program)["numpy"].stretch(1)
        if cheap_way == "numpy" and not (is_open and all(map(needs_no_compiling, wiring.systems))):
            self._cheap_way = ""
        self.numbers = [number.copy() for number in numbers or settings]
        self._counts = tuple(n.item() for n in self.numbers if n.size == 1 and n.dtype.kind == "i")

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code stays behind. The numbers go along, since the blocks may have changed meanwhile."""
        return type(self), (self.wiring, self.record, self._cheap_way, self.numbers)

    @property
    def note(self) -> str:
        return hooks.note()

    def begin(self, rows: int, first: int) -> None:
        """Announce a run of so many rows, from the sample `first`."""
        if self._cheap_way:
            allowances(self.program)[self._cheap_way].begin(rows, is_new=first == 0)

    def stretch(self, state: np.ndarray, inputs: Signals, left: int) -> tuple[int, Callable[..., Any]]:
        """How many of a run's remaining rows of such inputs to take next, and the function that takes them."""
        rows = allowances(self.program)[self._cheap_way].stretch(left) if self._cheap_way else 0
        if rows and self._cheap_way == "numpy":
            return rows, self._in_numpy
        room = self.program.room(self._timed(state, 0), inputs)
        if rows:
            return min(rows, room), self._unoptimized
        counts, seconds = self.program.pace
        affordable = int(LONGEST_CALL / seconds) if counts == self._counts else TRIAL_ROWS
        return min(max(affordable, 1), room), self._optimized

    def step(self, state: np.ndarray, inputs: list[np.ndarray], sample: int) -> tuple[np.ndarray, Signals]:
        if self._cheap_way == "numpy" and allowances(self.program)["numpy"].stretch(1):
            allowances(self.program)["numpy"].begin(1, is_new=False)
            row = {
                name: value[None] for (name, _), value in zip(self.program.plan.inputs, inputs, strict=True)
            }
            if taken := self._in_numpy(state, row, sample):
                return taken[0], {name: table[0] for name, table in taken[1].items()}
        packed = aligned(np.concatenate([*inputs, self._timed(state, sample)]))
        function, numbers, places, end = self._live or self._prepare_live(packed)
        with jax.enable_x64(True):
            packed = np.array(function(numbers, packed)[0])
        outputs = {}
        for name, place, shape in places:
            outputs[name] = packed[place] if len(shape) == 1 else packed[place].reshape(shape)
        return packed[end : end + len(state)], outputs

    def first_fault(
        self, state: np.ndarray, inputs: Signals, first: int, limits: np.ndarray
    ) -> tuple[str, int] | None:
        """The first block and sample with an output past that row's limit, or a state that is not finite."""
        sizes = self._prepared(self.program.watch, state, inputs, first, optimized=False)()["sizes"]
        outputs, states = np.split(np.asarray(sizes)[: _length(inputs)], 2, axis=1)
        sound = np.hstack([outputs < limits[:, None], np.isfinite(states)])
        if sound.all():
            return None
        sample, column = divmod(int(sound.argmin()), sound.shape[1])
        order = self.program.plan.order
        return self.wiring.names[order[column % len(order)]], first + sample

    @cached_property
    def _blocks(self) -> list[Block]:
        """As they were when the runner was made."""
        return self.program.structure.filled([*map(_read_only, self.numbers)])

    @cached_property
    def _bundle(self) -> list[Array]:
        """The numbers as few arrays, and last the anchor."""
        groups = [np.concatenate([self.numbers[i].ravel() for i in group]) for group in _groups(self.numbers)]
        return [*map(aligned, groups), hooks.anchor()]

    def _timed(self, state: np.ndarray, sample: int) -> np.ndarray:
        """A clock's state is the sample's number. It stays out of the stepper's, which is python-control's."""
        return np.append(state, sample) if self.clocks else state

    def _in_numpy(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals] | None:
        with allowances(self.program)["numpy"].spending(_length(inputs)):
            following, outputs = self.program.in_numpy(self._blocks, self._timed(state, first), inputs)
            return following[: len(state)], outputs
        return None

    def _unoptimized(
        self, state: np.ndarray, inputs: Signals, first: int
    ) -> tuple[np.ndarray, Signals] | None:
        call = self._prepared(self.program.stretch, state, inputs, first, optimized=False)
        with allowances(self.program)["unoptimized"].spending(_length(inputs)):
            return self._trimmed(call(), len(state), _length(inputs))
        return None

    def _optimized(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals]:
        call, start = self._prepared(self.program.stretch, state, inputs, first), perf_counter()
        result = self._trimmed(call(), len(state), _length(inputs))
        self.program.pace = self._counts, (perf_counter() - start) / _length(inputs)
        for allowance in allowances(self.program).values():
            allowance.close()
        return result

    def _trimmed(self, result: tuple[Array, Signals], states: int, rows: int) -> tuple[np.ndarray, Signals]:
        state, outputs = result
        return np.asarray(state)[:states], {
            name: np.asarray(outputs[name])[:rows] for name in self.program.shapes
        }

    def _prepared(
        self, function: Callable[..., Any], state: np.ndarray, inputs: Signals, first: int, **options: bool
    ) -> Callable[[], Any]:
        """The call of the compiled function on a stretch that starts with these rows."""
        room = self.program.room(state := self._timed(state, first), inputs)
        tables = {name: padded(table, room) for name, table in inputs.items()}
        arguments = self._bundle, aligned(state), tables, np.int32(_length(inputs))
        code = self.program.compiled(function, frozenset(inputs), *arguments, **options)

        def call() -> Any:
            with jax.enable_x64(True):
                return code.code(*arguments)[0]

        return call

    def _prepare_live(self, packed: np.ndarray) -> tuple[Any, ...]:
        """All that is the same at every step, since a step's own arithmetic takes a microsecond."""
        with jax.enable_x64(True):
            numbers = jax.device_put(self._bundle[:-1] or self._bundle, hooks.anchor().device)
        function = self.program.compiled(self.program.live_step, None, numbers, packed, reads_all=True).code
        ports = tuple(self.program.shapes.items())
        places = [(name, place, self.program.shapes[name]) for name, place in port_spans(ports).items()]
        self._live = function, numbers, places, entries(ports)
        return self._live


def split_state(blocks: list[Block], state: Array, with_workspace: bool = True) -> list[Signals]:
    states, start = [], 0
    for block in blocks:
        workspace = block.workspace(namespace(state)) if with_workspace else {}
        states.append(split(state[start:], block.ports.state) | workspace)
        start += entries(block.ports.state)
    return states


def joined_state(blocks: list[Block], states: list[Signals]) -> Array:
    parts = [join(state, block.ports.state) for block, state in zip(blocks, states, strict=True)]
    return namespace(*parts).concatenate(parts)


def _length(inputs: Signals) -> int:
    return len(next(iter(inputs.values())))


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view


def _groups(numbers: list[Any]) -> list[list[int]]:
    """The positions of numbers to pass as one: the small ones of a type. A large one would have to be copied."""
    groups: dict[Hashable, list[int]] = {}
    for index, number in enumerate(numbers):
        if number.size:
            groups.setdefault(number.dtype.char if number.size <= LARGEST_GROUPED else index, []).append(
                index
            )
    return list(groups.values())
