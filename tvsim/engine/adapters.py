"""python-control's own systems as blocks, so that they compile with the rest of a diagram."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Hashable
from functools import lru_cache
from operator import attrgetter
from typing import Any

import control
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from tvsim.blocks.block import Block, Signals, compile_failure, port_spans, spans, split
from tvsim.blocks.diagram import initial_state
from tvsim.blocks.structure import separate
from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.forks import jit
from tvsim.compiler.parametric import Constant
from tvsim.engine.banded import Banded
from tvsim.engine.dependence import dependence
from tvsim.engine.plan import vector_ports
from tvsim.engine.wiring import Wiring
from tvsim.storage.copying import Copyable

REMEDY = "write it without side effects, in jax.numpy for numpy and math, and with jnp.where for an if"
_MOST_REMEMBERED = 10_000  # entries
_EVALUATION = attrgetter("_rhs", "_out", "dynamics", "output")


class Untraceable(Exception):
    """A system that only the slow path can run. The message says why, and how to mend it."""

    def __init__(self, name: str, reason: str, remedy: str = REMEDY) -> None:
        super().__init__(f"JAX cannot compile '{name}' ({reason}). To compile it, {remedy}")


class Adapter(Block):
    """A system as a block: a port for each group of its labels, and one state, `state`, if it has any."""

    optional_inputs, runs_in_numpy = (), True

    def __init__(self, system: Any, direct: np.ndarray, dt: float, timed: bool = False) -> None:
        inputs = {f"input_{i}": len(at) for i, at in enumerate(vector_ports(system.input_labels).values())}
        outputs = {
            f"output_{name}" if name in {"state", "time", *inputs} else name: len(at)
            for name, at in vector_ports(system.output_labels).items()
        }
        inputs |= {"time": 1} if timed else {}
        places = zip(inputs, spans(inputs.values()), strict=True)
        self.direct = frozenset(name for name, at in places if direct[:, at].any())
        self.pattern = np.packbits(direct).tobytes()
        super().__init__(
            inputs=inputs,
            outputs=outputs,
            state={"state": initial_state(system)} if system.nstates else {},
            # Each unnamed system has a new number, which would keep equal plants from sharing compiled code.
            name="system" if system.name.startswith("sys[") else system.name,
            dt=dt,
        )
        self.set_outputs(system.output_labels)

    @property
    def feedthrough(self) -> list[str]:
        return [name for name, _ in self.ports.inputs if name in self.direct]

    @property
    def port_layout(self) -> Hashable:
        return self.ports, self.pattern

    @property
    def direct_links(self) -> np.ndarray:
        bits = np.unpackbits(np.frombuffer(self.pattern, np.uint8), count=self.noutputs * self.ninputs)
        return bits.reshape(self.noutputs, self.ninputs) > 0


class LinearBlock(Adapter):
    """A `control.StateSpace`. `pieces[result][source]` is the part of [A B; C D] between them, unless zero."""

    def __init__(self, system: control.StateSpace, dt: float) -> None:
        super().__init__(system, system.D != 0, dt)
        whole = np.block([[system.A, system.B], [system.C, system.D]])
        results, sources = (
            port_spans(self.ports.state + each) for each in (self.ports.outputs, self.ports.inputs)
        )
        self.pieces = {
            result: {
                name: Banded.of(whole[rows, at]) for name, at in sources.items() if whole[rows, at].any()
            }
            for result, rows in results.items()
        }

    def emitted(self, signals: Signals) -> Signals:
        return {name: self._sum(name, shape, signals) for name, shape in self.ports.outputs}

    def advanced(self, signals: Signals) -> Signals:
        return {name: self._sum(name, shape, signals) for name, shape in self.ports.state}

    def _sum(self, result: str, shape: tuple[int, ...], signals: Signals) -> Array:
        terms = [matrix.times(signals[source]) for source, matrix in self.pieces[result].items()]
        return sum(terms[1:], terms[0]) if terms else np.zeros(shape)


class TracedBlock(Adapter):
    """A `control.nlsys` whose functions JAX can trace. If they read the time, its last input is `time`."""

    def __init__(self, system: control.NonlinearIOSystem, params: dict[str, Any], dt: float) -> None:
        self.observe = _Trace(system, params, update=False)
        self.update = _Trace(system, params, update=True) if system.nstates else None
        self.timed = self.observe.timed or bool(self.update and self.update.timed)
        with jax.enable_x64(True):
            direct = dependence(self.observe.jaxpr, 2)
        direct = np.pad(direct, ((0, 0), (0, int(self.timed))), constant_values=True)
        super().__init__(system, direct, dt, self.timed)

    def emitted(self, signals: Signals) -> Signals:
        return split(self._evaluate(self.observe, signals), self.ports.outputs)

    def advanced(self, signals: Signals) -> Signals:
        return {"state": self._evaluate(self.update, signals)} if self.update else {}

    def _evaluate(self, trace: "_Trace", signals: Signals) -> Array:
        parts = [signals.get(name, np.zeros(shape)) for name, shape in self.ports.inputs if name != "time"]
        inputs = namespace(*parts).concatenate(parts) if parts else np.zeros(0)
        point = signals.get("time", np.zeros(1))[0], signals.get("state", np.zeros(0)), inputs
        # In a short run, only this function is compiled.
        return np.asarray(_compiled(trace)(*point)) if namespace(*point) is np else trace(*point)


class Clock(Block):
    """The time of each sample, for the systems that read it."""

    runs_in_numpy = True

    def __init__(self, dt: float) -> None:
        super().__init__(inputs={}, outputs={"clock_time": 1}, state={"sample": 0}, dt=dt)

    def emit(self, sample: Array) -> Signals:
        return {"clock_time": sample * self.dt}

    def advance(self, sample: Array) -> Signals:
        return {"sample": sample + 1}


def as_blocks(wiring: Wiring) -> Wiring:
    """The same wiring with a block for each system, and last a `Clock` if any needs one; or `Untraceable`."""
    if all(isinstance(system, Block) for system in wiring.systems):
        return wiring
    blocks = [as_block(*pair, wiring.dt) for pair in zip(wiring.systems, wiring.params, strict=True)]
    if not any(added := [new.ninputs - old.ninputs for new, old in zip(blocks, wiring.systems, strict=True)]):
        return dataclasses.replace(wiring, systems=blocks)
    inputs = wiring.feeds.shape[0]
    rows = np.insert(np.arange(inputs), wiring.offsets("ninputs")[1:][np.array(added) > 0], inputs)
    return dataclasses.replace(
        wiring,
        systems=[*blocks, Clock(wiring.dt)],
        names=[*wiring.names, "clock"],
        parts=np.r_[wiring.parts, wiring.parts[-1] + 1],
        params=[*wiring.params, {}],
        feeds=sparse.csr_array(sparse.block_diag([wiring.feeds, np.ones((1, 1))]))[rows],
        taps=sparse.hstack([wiring.taps, sparse.csr_array((wiring.taps.shape[0], 1))], format="csr"),
    )


def first_untraceable(wiring: Wiring) -> Untraceable | None:
    """Why a diagram of blocks failed to compile, if one of them is the cause."""
    for block, name in zip(wiring.systems, wiring.names, strict=True):
        if failure := compile_failure(separate(block)[0]):
            return Untraceable(name, failure)
    return None


def as_block(system: Any, params: dict[str, Any], dt: float) -> Block:
    """The system as a block, or `Untraceable`."""
    if isinstance(system, Block):
        return system
    if isinstance(system, control.StateSpace):
        if system.A.size + system.D.size > _MOST_REMEMBERED:
            return LinearBlock(system, dt)
        numbers = (system.A, system.B, system.C, system.D, initial_state(system))
        names = system.name, tuple(system.input_labels), tuple(system.output_labels)
        return _linear_block(
            Constant(system, (*(np.asarray(x, float).tobytes() for x in numbers), names)), dt
        )
    if _EVALUATION(type(system)) != _EVALUATION(control.NonlinearIOSystem):
        raise Untraceable(
            system.name, "its class computes in its own way", "make it a control.nlsys or a Block"
        )
    return TracedBlock(system, params, dt)


@lru_cache(maxsize=64)
def _linear_block(linear: Constant, dt: float) -> LinearBlock:
    """Equal systems share their block, since building it takes as long as a run."""
    return LinearBlock(linear.value, dt)


class _Trace(Copyable):
    """A function of (t, x, u) as it is now, so that a changed global is seen. Equal traces share compiled code."""

    def __init__(self, system: Any, params: dict[str, Any], update: bool) -> None:
        self.source = {"system": system, "params": params, "update": update}
        size = system.nstates if update else system.noutputs
        function = system.updfcn if update else system.outfcn or (lambda t, x, u, params: x[:size])

        def traced() -> tuple[Any, tuple[Any, ...]]:
            def flat(t: Array, x: Array, u: Array) -> Array:
                parts = jax.tree.leaves(function(t, x, u, dict(params)))
                return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(part) for part in parts)]).reshape(size)

            with jax.checking_leaks():
                trace = jax.jit(flat).trace(*point)
            text = trace.lower().as_text()
            return trace.jaxpr, (hashlib.sha256(text.encode()).digest(), "callback" in text and function)

        point = np.zeros(()), np.zeros(system.nstates), np.zeros(system.ninputs)
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                (self.jaxpr, self.key), (_, again) = traced(), traced()
                # JAX lets an index run past the end, and NumPy does not.
                with contextlib.suppress(ArithmeticError, ValueError):
                    function(0.0, *point[1:], dict(params))
        except Exception as error:  # a true fault in the function shows again on the slow path
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.120}"
            raise Untraceable(system.name, reason) from None
        if again != self.key:
            raise Untraceable(
                system.name, "it changes from call to call", "draw any noise beforehand, as an input"
            )
        with jax.enable_x64(True):
            self.timed = bool(dependence(self.jaxpr, 0).any())

    def __call__(self, *point: Array) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *point)[0]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__()["source"]

    def __setstate__(self, source: dict[str, Any]) -> None:
        _Trace.__init__(self, **source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Trace) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key[0])


@lru_cache(maxsize=64)
def _compiled(trace: _Trace) -> Any:
    return jit(trace.__call__)
