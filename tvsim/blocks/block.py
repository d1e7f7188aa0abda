"""The base class of all blocks: pure functions that python-control and the compiled engine both call."""

from __future__ import annotations

import contextlib
import inspect
import math
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cache, lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any, ClassVar, NamedTuple, Self

import control
import jax
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.structure import Structure, problems_of, separate
from tvsim.blocks.traits import Traits
from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.effort import WARM_ROWS, Allowance
from tvsim.compiler.forks import jit
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_floats, as_number
from tvsim.storage.copying import Copyable

Shape = tuple[int, ...]
Signals = dict[str, Array]
PortShapes = tuple[tuple[str, Shape], ...]


class Ports(NamedTuple):
    """A block's vector signals, each with its shape, in the order of python-control's flat vectors."""

    inputs: PortShapes
    outputs: PortShapes
    state: PortShapes


class Block(Traits, Copyable, control.NonlinearIOSystem):
    """A discrete-time python-control system that the engine can compile.

    A subclass defines two pure methods, in `jax.numpy`, whose arguments are passed by name:

    `emit(self, <states and inputs>)` returns a dict with every output, and any other value worth keeping.
    An input that it does not name has no direct feedthrough, so it may close a loop.

    `advance(self, <states, inputs and emitted values>)` returns a dict of the states that change.

    Settings are plain attributes. Floats and arrays are passed to compiled code as data, so a new value
    does not compile again, and so are a problem's numbers. All others (integers, text) are compiled in.

    Parameters
    ----------
    inputs, outputs : dict
        Each signal's size or shape, by name. A signal `x` has the labels `x[0]`, `x[1]`, ...
    state : dict, optional
        Each state's initial value, by name.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    A block that outputs the change since the last sample:

    >>> class Change(Block):
    ...     def __init__(self):
    ...         super().__init__(inputs={"y": 1}, outputs={"change": 1}, state={"last": np.zeros(1)})
    ...
    ...     def emit(self, y, last):
    ...         return {"change": y - last}
    ...
    ...     def advance(self, y):
    ...         return {"last": y}
    >>> simulate(Change(), [1.0, 4.0, 9.0]).change.values.ravel()
    array([1., 3., 5.])
    """

    optional_inputs: ClassVar[tuple[str, ...]] = ("missing",)
    _flat: _Flat | None = None

    def __init__(
        self,
        *,
        inputs: Mapping[str, int | Shape],
        outputs: Mapping[str, int | Shape],
        state: Mapping[str, Array] | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        initial = {key: as_floats(value, f"the state '{key}'") for key, value in (state or {}).items()}
        self.ports = Ports(
            _shapes(inputs), _shapes(outputs), _shapes({k: v.shape for k, v in initial.items()})
        )
        self.initial_state = join(initial, self.ports.state)
        as_number(dt, "dt", positive=True)
        super().__init__(
            self._next_state,
            self._outputs,
            inputs=labels(self.ports.inputs),
            outputs=labels(self.ports.outputs),
            states=labels(self.ports.state),
            name=name or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", type(self).__name__).lower(),
            dt=dt,
        )
        if shared := initial.keys() & inputs.keys():
            raise InputError(f"block '{self.name}': '{min(shared)}' names both a state and an input.")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not cls.__module__.startswith("tvsim."):  # a user's subclass may compute in another way
            cls.runs_in_numpy = vars(cls).get("runs_in_numpy", False)
        jax.tree_util.register_pytree_node(cls, _take_apart, partial(_put_together, cls))

    def _stateless(self) -> Signals:
        return {}

    # Typed loosely, since each subclass names its own arguments.
    emit: Callable[..., Signals]
    advance: Callable[..., Signals] = _stateless

    @property
    def feedthrough(self) -> list[str]:
        """The inputs on which the outputs of the same sample depend."""
        return [name for name, _ in self.ports.inputs if name in _arguments(type(self).emit)]

    def emitted(self, signals: Signals) -> Signals:
        """Call `emit` with the signals that it names, and check what it returns."""
        result = self._call("emit", signals)
        for name, _ in self.ports.outputs:
            if name not in result:
                raise InputError(f"block '{self.name}': emit does not return the output '{name}'.")
        return result | self._shaped(result, self.ports.outputs)

    def advanced(self, signals: Signals) -> Signals:
        """Call `advance` with the signals that it names, and return the whole next state."""
        result, state = self._call("advance", signals), dict(self.ports.state)
        if unknown := result.keys() - state.keys():
            name = min(unknown)
            raise InputError(
                f"block '{self.name}': advance returns '{name}', not a state. {suggest(name, state)}"
            )
        return self._shaped(signals | result, self.ports.state)

    def state_at(self, x0: ArrayLike) -> Signals:
        """The states that a run from the initial point x0 sets, in a block that `remembers_decision`."""
        name, shape = self.ports.state[0]
        return {name: np.broadcast_to(as_start(x0, shape[-1]), shape)}

    def renamed(self, **names: str) -> Self:
        """A copy whose signals have other labels, as in `block.renamed(y="demand")`."""
        return relabelled(self.copy(name=self.name), names)

    def linearize(self, x0: Any, u0: Any = None, *arguments: Any, **options: Any) -> control.StateSpace:
        """As `control.linearize`, with exact slopes where JAX can trace the block."""
        linear, (structure, numbers) = super().linearize(x0, u0, *arguments, **options), separate(self)
        if not compile_failure(structure) and (np.size(x0), np.size(u0)) == (self.nstates, self.ninputs):
            point, k = np.r_[np.ravel(x0), np.ravel(u0)].astype(float), self.nstates
            with jax.enable_x64(True):
                slopes = np.array(jacobian(structure, numbers, point, np.arange(len(point))))
            linear.A, linear.B = slopes[:k, :k], slopes[:k, k:]
            linear.C, linear.D = slopes[k:, :k], slopes[k:, k:]
        return linear

    @property
    def port_layout(self) -> Hashable:
        """All that the order of a diagram depends on, beside the block's class."""
        return self.ports

    @property
    def direct_links(self) -> np.ndarray:
        """Whether each output may depend on each input of the same sample, entry by entry."""
        return np.tile(self.direct_inputs, (self.noutputs, 1))

    @property
    def direct_inputs(self) -> np.ndarray:
        """Whether each entry of the inputs may reach any output of the same sample."""
        direct, ports = self.feedthrough, self.ports.inputs
        return np.repeat([name in direct for name, _ in ports], [math.prod(s) for _, s in ports]).astype(bool)

    def _call(self, method: str, signals: Signals) -> Signals:
        wanted = _arguments(getattr(type(self), method))
        given = {name: signals[name] for name in wanted if name in signals}
        if lacking := [name for name in wanted.keys() - given if wanted[name]]:
            hint = suggest(min(lacking), signals)
            raise InputError(f"block '{self.name}': {method} has no signal '{min(lacking)}'. {hint}")
        result = getattr(self, method)(**given)
        if not isinstance(result, dict | Mapping):
            raise InputError(f"block '{self.name}': {method} must return a dict of signals by name.")
        return dict(result)

    def _shaped(self, signals: Signals, ports: PortShapes) -> Signals:
        result = {}
        for name, shape in ports:
            value = namespace(signals[name]).asarray(signals[name], dtype=float)
            if value.shape != shape and value.size != math.prod(shape):
                raise InputError(
                    f"block '{self.name}': '{name}' has shape {value.shape}, declared as {shape}."
                )
            result[name] = value if value.shape == shape else value.reshape(shape)
        return result

    def _outputs(self, t: float, x: np.ndarray, u: np.ndarray, params: object) -> np.ndarray:
        return _Flat(self)(x, u, advance=False)

    def _next_state(self, t: float, x: np.ndarray, u: np.ndarray, params: object) -> np.ndarray:
        return _Flat(self)(x, u, advance=True)

    def _update_params(self, params: Any) -> None:
        """python-control calls this before each simulation. The settings cannot change during one."""
        super()._update_params(params)
        self._flat = None

    def _out(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._flat = flat = self._flat or _Flat(self)
        return flat(x, u, advance=False)

    def _rhs(self, t: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        self._flat = flat = self._flat or _Flat(self)
        return flat(x, u, advance=True)


def relabelled(system: Any, names: Mapping[str, str]) -> Any:
    """Give a system's signals other names, in place."""
    known = {*port_names(system.input_labels), *port_names(system.output_labels)}
    if unknown := names.keys() - known:
        name = min(unknown)
        raise InputError(f"block '{system.name}' has no signal '{name}'. {suggest(name, known)}")
    for assign, old in ((system.set_inputs, system.input_labels), (system.set_outputs, system.output_labels)):
        parts = (label.partition("[") for label in old)
        assign([names.get(name, name) + bracket + entry for name, bracket, entry in parts])
    return system


def as_start(x0: ArrayLike | None, n: int) -> np.ndarray:
    start = as_floats(0.0 if x0 is None else x0, "x0")
    if start.shape not in ((), (n,)):
        raise InputError(f"x0 has shape {start.shape}, but it must be a number or n = {n} numbers.")
    return start + np.zeros(n)


def labels(ports: PortShapes) -> list[str]:
    return [f"{name}[{index}]" for name, shape in ports for index in range(math.prod(shape))]


def port_names(signal_labels: list[str]) -> dict[str, list[int]]:
    """The positions of the labels of each vector signal."""
    ports: dict[str, list[int]] = {}
    for position, label in enumerate(signal_labels):
        ports.setdefault(label.partition("[")[0], []).append(position)
    return ports


def entries(ports: PortShapes) -> int:
    return sum(math.prod(shape) for _, shape in ports)


def spans(sizes: Iterable[int], start: int = 0) -> list[slice]:
    """Where each part lies in the vector that joins them."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


def port_spans(ports: PortShapes, start: int = 0) -> dict[str, slice]:
    return dict(zip(dict(ports), spans((math.prod(shape) for _, shape in ports), start), strict=True))


def split(vector: Array, ports: PortShapes) -> Signals:
    signals, start = {}, 0
    for name, shape in ports:
        part = vector[start : (start := start + math.prod(shape))]
        signals[name] = part if part.shape == shape else part.reshape(shape)
    return signals


def join(signals: Signals, ports: PortShapes) -> Array:
    parts = [signals[name].ravel() for name, _ in ports]
    return namespace(*parts).concatenate(parts) if parts else np.zeros(0)


def _shapes(sizes: Mapping[str, int | Shape]) -> PortShapes:
    return tuple((name, tuple(map(int, np.atleast_1d(size)))) for name, size in sizes.items())


@cache
def _arguments(method: Callable[..., Signals]) -> dict[str, bool]:
    """A method's argument names, and whether each is required."""
    parameters = list(inspect.signature(method).parameters.values())[1:]
    return {parameter.name: parameter.default is inspect.Parameter.empty for parameter in parameters}


_NOT_SETTINGS = {
    *vars(control.nlsys(None, lambda *_: 0, inputs=1, outputs=1)),
    "ports",
    "initial_state",
    "_flat",
}


def _take_apart(block: Block) -> tuple[list[dict[str, Any]], Hashable]:
    settings = {key: value for key, value in vars(block).items() if key not in _NOT_SETTINGS}
    return [settings], (block.ports, block.name, block.dt)


def _put_together(cls: type[Block], fixed: Any, settings: Any) -> Block:
    block: Any = object.__new__(cls)
    vars(block).update(settings[0], ports=fixed[0], name=fixed[1], dt=fixed[2])
    return block


def needs_no_compiling(block: Block) -> bool:
    return block.runs_in_numpy and all(problem.runs_in_numpy for problem in problems_of(block))


class _Flat:
    """A block on python-control's flat vectors: in NumPy until compiling would have paid, if it can."""

    def __init__(self, block: Block) -> None:
        self.block, (self.structure, self.numbers) = block, separate(block)
        self.allowance = _allowance(self.structure) if needs_no_compiling(block) else Allowance(rows=-1)
        self.direct = np.flatnonzero(block.direct_inputs)
        self.calls, self.is_quick = 0, False
        self.last: tuple[bytes | None, Signals] = None, {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of the block starts afresh

    def __call__(self, x: np.ndarray, u: np.ndarray, advance: bool) -> np.ndarray:
        x, u = np.array(x, float), np.array(u, float)  # python-control neither copies nor converts
        self.calls += 1
        if (
            self.is_quick and self.calls % 32
        ):  # timing each call of a quick block would take as long as the call
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                return self._in_numpy(x, u, advance)
        self.is_quick = False
        if self.allowance.stretch(1):
            with self.allowance.spending(1):
                result = self._in_numpy(x, u, advance)
                self.is_quick = self.calls > WARM_ROWS and not self.allowance.pace
                return result
        with jax.enable_x64(True):
            if compile_failure(self.structure):
                return np.asarray(_flat_step(self.block, x, u, advance))
            return np.array(_compiled_step(self.structure, self.numbers, x, u, advance))

    def _in_numpy(self, x: np.ndarray, u: np.ndarray, advance: bool) -> np.ndarray:
        """python-control asks for a sample's outputs several times, and then for its next state."""
        ports, (key, emitted) = self.block.ports, self.last
        x.flags.writeable = u.flags.writeable = False
        signals = split(x, ports.state) | split(u, ports.inputs)
        if key != (key := x.tobytes() + u[self.direct].tobytes()):
            self.last = key, (emitted := self.block.emitted(signals))
        if advance:
            return join(self.block.advanced(signals | emitted), ports.state)
        return join(emitted, ports.outputs)


@lru_cache(maxsize=256)
def _allowance(structure: Structure) -> Allowance:
    return Allowance(unavoidable=2e-4)  # a call of compiled code from Python


def _flat_step(block: Block, x: Array, u: Array, advance: bool) -> Array:
    signals = split(x, block.ports.state) | split(u, block.ports.inputs)
    emitted = block.emitted(signals)
    if advance:
        return join(block.advanced(signals | emitted), block.ports.state)
    return join(emitted, block.ports.outputs)


@partial(jit, static_argnums=(0, 4))
def _compiled_step(structure: Structure, numbers: list[Array], x: Array, u: Array, advance: bool) -> Array:
    return _flat_step(structure.filled(numbers), x, u, advance)


@partial(jit, static_argnums=0)
def jacobian(structure: Structure, numbers: list[Array], point: Array, columns: Array) -> Array:
    """The slopes of (next state, outputs) in these entries of the point (state, inputs)."""
    block = structure.filled(numbers)

    def step(point: Array) -> Array:
        signals = split(point, block.ports.state + block.ports.inputs)
        emitted = block.emitted(signals)
        following = join(block.advanced(signals | emitted), block.ports.state)
        return jax.numpy.concatenate([following, join(emitted, block.ports.outputs)])

    directions = 1.0 * (columns[:, None] == np.arange(len(point)))
    return jax.vmap(lambda direction: jax.jvp(step, (point,), (direction,))[1], out_axes=1)(directions)


@lru_cache(maxsize=256)
def compile_failure(structure: Structure) -> str:
    """Why JAX cannot trace a block, such as a call to NumPy; empty if it can."""
    ports = structure.filled(structure.shapes).ports
    x, u = np.zeros(entries(ports.state)), np.zeros(entries(ports.inputs))
    try:
        with jax.enable_x64(True):
            _compiled_step.eval_shape(structure, structure.shapes, x, u, True)
    except InputError:
        raise
    except Exception as error:  # a true fault in the block shows again when it runs uncompiled
        return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return ""
