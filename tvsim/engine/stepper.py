"""A diagram with its state, fed one sample or one stretch of samples at a time."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Signals
from tvsim.engine.labelled import LABELLED, Feed
from tvsim.engine.loop import Loop
from tvsim.engine.runners import choose_runner, fallback
from tvsim.engine.tally import Tally
from tvsim.errors import DivergenceError, InputError, suggest
from tvsim.errors.checks import as_choice, as_floats
from tvsim.errors.tables import as_numbers, as_table
from tvsim.storage.copying import Copyable

if TYPE_CHECKING:
    from tvsim.engine.guarded import GuardedStep
    from tvsim.engine.native import NativeStep

# A signal this many times the largest input has lost every digit of the data.
DIVERGED = 1e15
# A long run goes through one compiled scan in chunks that stay in the processor's cache.
CHUNK_ENTRIES = 2**18


class Stepper(Copyable):
    """Run a diagram live. NaN in y marks a missing entry. A step that fails leaves the state as it was.

    Rows with labels are matched by name to the first of them. If they are dated, those that are absent count
    as missing, once two equal steps have shown the spacing.

    Parameters
    ----------
    system : python-control system
    x0 : array_like, optional
        The initial point, in place of the one that the diagram was built with.
    record : names, optional
        Inner signals to keep beside the outputs, as in `simulate`.
    engine : {"compiled", "c"}
        With "c", `step` runs the code of `export_c`, built by the compiler `cc`, or the one in the variable CC.
        That spares most of a small step's time. If it cannot be built, a note says why and JAX takes the steps.

    Attributes
    ----------
    samples : int
        The number of samples seen.
    missing : int
        The number of missing entries among them.
    tally : Tally
        With constraints: how many samples were `infeasible` or `unconverged`, and how often each row `gave_way`.
    signals : dict
        The outputs and recorded signals of the last `step`.

    Examples
    --------
    >>> live = Stepper(online_gradient(load_model("tracking", n=1), beta=0.5))
    >>> live.step([8.0]), live.step([8.0])
    (array([4.]), array([6.]))
    """

    def __init__(
        self,
        system: Any,
        *,
        x0: ArrayLike | None = None,
        record: Sequence[str] = (),
        engine: str = "compiled",
    ) -> None:
        self.system, self._loop = system, Loop.of(system)
        self._wiring, self.tally = self._loop.wiring, Tally.of(self._loop)
        self._record = tuple(
            dict.fromkeys([*([record] if isinstance(record, str) else record), *self.tally.wires])
        )
        self._sizes = {name: len(positions) for name, positions in self._loop.inputs.items()}
        if not self._sizes:
            raise InputError(f"'{system.name}' has no input for the data.")
        self._data, self._optional = self._loop.data, self._loop.optional
        self._required = self._sizes.keys() - self._optional
        self._zeros = {name: np.zeros(size) for name, size in self._sizes.items()}
        self._horizon = self._loop.most_samples
        self._runner = choose_runner(self._wiring, self._record)
        self._state = self._loop.initial_state(x0)
        self._scale = max(1.0, _largest(self._state))
        self.samples = self.missing = 0
        self.signals: Signals = {}
        self._feed = Feed()
        self._in_c: NativeStep | None = None
        self._choose_engine(engine)

    @property
    def engine(self) -> str:
        """What takes the steps: "compiled", "c", or "python-control" for the slow path."""
        return "c" if self._in_c else self._runner.engine

    @property
    def note(self) -> str:
        """Why the diagram runs by the slow path, if it does."""
        return self._runner.note

    @property
    def state(self) -> np.ndarray:
        """The diagram's state, in python-control's order. Assign to it to resume a run."""
        return self._state.copy()

    @state.setter
    def state(self, state: ArrayLike) -> None:
        given = as_floats(state, "the state")
        if given.shape != self._state.shape:
            raise InputError(
                f"the state has shape {given.shape}, but this diagram has {len(self._state)} states."
            )
        self._state, self._scale = given, max(self._scale, _largest(given))

    def fork(self) -> "Stepper":
        """An independent run that goes on from this one's state."""
        return copy.copy(self)

    def step(self, y: ArrayLike, **inputs: ArrayLike) -> np.ndarray:
        """The decision for one new sample. Other inputs, such as `forecast`, go by name."""
        if type(y) is not np.ndarray and isinstance(y, LABELLED):
            return self._labelled("step", y, inputs)
        inputs[self._data] = y
        given = {name: as_numbers(value, name) for name, value in inputs.items()}
        if self._in_c and (done := self._in_c(given, self._state, self.samples, self._scale)):
            self._state, self._scale, gaps, self.signals = done
            if self.tally.wires:
                self.tally = self.tally.after(self.signals, self.samples)
            self.samples, self.missing = self.samples + 1, self.missing + gaps
            return _decision(self.signals)
        if not self._is_ordinary(given):
            rows = self._flag_gaps(self._tables({name: np.atleast_1d(v)[None] for name, v in given.items()}))
            given = {name: table[0] for name, table in rows.items()}
        vectors = [*(self._zeros | given).values()]
        state, signals = self._attempt("step", self._state, vectors, self.samples)
        decision = _decision(signals)
        if (
            math.isfinite(np.vdot(state, state))
            and np.vdot(decision, decision) <= (DIVERGED * self._scale) ** 2
        ):
            if self.tally.wires:
                self.tally = self.tally.after(signals, self.samples)
            self._state, self.samples = state, self.samples + 1
            self.missing += int(np.count_nonzero(given["missing"])) if "missing" in given else 0
        else:  # the general path tells a divergence from large data, and finds its block
            self._advance({name: value[None] for name, value in given.items()})
        self.signals = signals
        return decision

    def run(self, y: ArrayLike, **inputs: ArrayLike) -> Signals:
        """The outputs for a stretch of samples, one a row."""
        if isinstance(y, LABELLED):
            return self._labelled("run", y, inputs)
        tables = self._tables(inputs | {self._data: y})
        length = len(tables[self._data])
        rows = max(CHUNK_ENTRIES // max(self._sizes.values()), 1)
        results: Signals = {}
        for start in range(0, length, rows):
            for name, values in self._advance(
                {k: v[start : start + rows] for k, v in tables.items()}
            ).items():
                if name not in results:
                    results[name] = np.empty((length, *values.shape[1:]))
                results[name][start : start + rows] = values
        return results

    def _choose_engine(self, engine: str) -> None:
        self._in_c = None
        if as_choice(engine, "engine", ("compiled", "c")) == "c":
            from tvsim.engine.native import native_step

            self._in_c = native_step(self._guarded)

    def _guarded(self) -> "GuardedStep":
        from tvsim.engine.guarded import GuardedStep, Rules

        rules = Rules(self._data, self._flags, self._optional, self._horizon, DIVERGED)
        return GuardedStep(self._runner, len(self._state), rules)

    def _labelled(self, method: str, y: Any, inputs: dict[str, Any]) -> Any:
        feed, absent, y, inputs = self._feed.after(y, inputs, method == "step", self.samples)
        twin = self.fork()
        for _ in range(absent):
            twin.step(np.full(self._sizes[self._data], np.nan), **self._feed.held or {})
        result = getattr(twin, method)(y, **inputs)
        vars(self).update(vars(twin), _feed=feed)
        return result

    def _is_ordinary(self, given: Signals) -> bool:
        if given.keys() != self._required or self.samples >= self._horizon:
            return False
        for name, value in given.items():  # quicker than a generator, at a step's few microseconds
            if value.shape != (self._sizes[name],) or not math.isfinite(np.vdot(value, value)):
                return False
        return True

    def _advance(self, inputs: Signals) -> Signals:
        scale = max(map(_largest, inputs.values()), key=lambda size: math.inf if math.isnan(size) else size)
        if not math.isfinite(scale):
            inputs = self._flag_gaps(inputs)
            scale = max(map(_largest, inputs.values()))
        limit = DIVERGED * max(self._scale, scale)
        state, outputs = self._attempt("run", self._state, inputs, self.samples)
        if not (np.isfinite(state).all() and all(_largest(v) <= limit for v in outputs.values())):  # noqa: SIM102
            if fault := self._runner.first_fault(self._state, inputs, self.samples, limit):
                raise DivergenceError(*fault)
        self._state, self._scale = state, max(self._scale, scale)
        self.tally = self.tally.after(outputs, self.samples)
        self.samples += len(inputs[self._data])
        self.missing += int(np.count_nonzero(inputs.get("missing", 0)))
        return outputs

    def _attempt(self, method: str, *arguments: Any) -> tuple[np.ndarray, Signals]:
        try:
            return getattr(self._runner, method)(*arguments)
        except InputError:
            raise
        except Exception:
            if not (slow := fallback(self._runner, self._wiring, self._record)):
                raise
        self._runner = slow
        return getattr(slow, method)(*arguments)

    def _tables(self, inputs: dict[str, ArrayLike]) -> Signals:
        for name in inputs.keys() - self._sizes.keys():
            hint = "Build it with predictor='forecast'." if name == "forecast" else suggest(name, self._sizes)
            raise InputError(f"this diagram has no input '{name}'. {hint}")
        for name in self._required - inputs.keys():
            raise InputError(f"this diagram needs the input '{name}': pass {name}=..., one row a sample.")
        tables = {
            name: as_table(inputs[name], name, size) for name, size in self._sizes.items() if name in inputs
        }
        for name, table in tables.items():
            if len(table) != len(tables[self._data]):
                raise InputError(
                    f"{name} has {len(table)} rows, but {self._data} has {len(tables[self._data])}."
                )
        if (end := self.samples + len(tables[self._data])) > self._horizon:
            raise InputError(
                f"the time-varying Q or R covers {self._horizon} samples, but the run has {end}."
            )
        return tables

    @cached_property
    def _blind(self) -> list[str]:
        """The systems that read the data but not their flags, and so would take a gap for a zero."""
        ports = self._loop.inputs
        data, flags = (self._wiring.readers(ports.get(name, [])) for name in (self._data, "missing"))
        return [self._wiring.names[index] for index in sorted(data - flags)]

    @cached_property
    def _flags(self) -> dict[str, str]:
        """For each input in which NaN is a gap, the input that flags it."""
        flags = {name: f"{name}_missing" for name in self._sizes} | (
            {} if self._blind else {self._data: "missing"}
        )
        return {name: flag for name, flag in flags.items() if self._sizes.get(flag) == self._sizes[name]}

    def _flag_gaps(self, inputs: Signals) -> Signals:
        """Carry each missing entry as a zero and a flag, since one NaN would spoil the state for good."""
        result = dict(inputs)
        for name, values in inputs.items():
            gaps = np.isnan(values)
            allowed = np.zeros_like(gaps)
            if flag := self._flags.get(name):
                allowed, result[flag] = gaps, np.maximum(gaps, inputs.get(flag, 0.0))
            elif name == "forecast" and self.samples == 0:
                allowed[0] = gaps[0]  # sample 0 has no prediction
            for row, column in np.argwhere(~np.isfinite(values) & ~allowed)[:1]:
                remedy = "Fill it in."
                if name == self._data and self._blind:
                    remedy = f"Fill it in, or give '{self._blind[0]}' the input `missing`, as `gaps` does."
                raise InputError(
                    f"{name} is {values[row, column]} at sample {self.samples + row}, entry {column}"
                    + (f", and this diagram takes no gap there. {remedy}" if gaps[row, column] else ".")
                )
            if allowed.any():
                result[name] = np.where(allowed, 0.0, values)
        return result


def _decision(signals: Signals) -> np.ndarray:
    return signals["x"] if "x" in signals else next(iter(signals.values()))


def _largest(values: np.ndarray) -> float:
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0)))
