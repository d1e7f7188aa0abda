"""A diagram with its state, fed one sample or one stretch of samples at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Signals
from tvsim.blocks.miswiring import warn_of_output_as_disturbance
from tvsim.compiler.waiting import waiting
from tvsim.engine.guard import GROWTH, Guard, first_scale, is_sound, largest, next_scale
from tvsim.engine.loop import Loop
from tvsim.engine.plan import output_rows
from tvsim.engine.runners import Runner, choose_runner, fallback
from tvsim.engine.tally import Tally
from tvsim.errors import DivergenceError, InputError, suggest
from tvsim.errors.checks import as_choice, as_floats
from tvsim.errors.tables import as_numbers, as_table, is_labelled
from tvsim.storage.copying import Copyable

if TYPE_CHECKING:
    from tvsim.engine.labelled import Feed
    from tvsim.engine.native import NativeStep

#: Each engine with its cheap way.
_ENGINES = {"compiled": "", "c": "", "quick": "unoptimized", "numpy": "numpy"}


class Stepper(Copyable):
    """Run a diagram live. NaN in y marks a missing entry. A step that fails leaves the state as it was.

    Rows with labels are matched by name to the first of them. If they have times, absent rows count as missing,
    and a late or repeated row is left out: the latest decision stands.

    Parameters
    ----------
    system : python-control system
    x0 : array_like, optional
        The initial point, in place of the one that the diagram was built with.
    record : names, optional
        Inner signals to keep beside the outputs, as in `simulate`.
    engine : {"compiled", "c", "quick", "numpy"}
        With "c", `step` runs the code of `export_c`, built by the compiler `cc`, or the one in the variable CC.
        That spares most of a small step's time. If it cannot be built, a note says why and JAX takes the steps.
        The other two give the first result of a short run sooner, and compile in full once that would have
        paid: "quick" with code that is not optimized, and "numpy" with none, where the blocks allow it.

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
        self.system, loop = system, Loop.of(system)
        if loop.mistakes_output:
            warn_of_output_as_disturbance()
        self._wiring, self._guard, self.tally = loop.wiring, Guard(loop), Tally.of(loop)
        self._record = self.tally.recording(record)
        self._sizes, self._data = self._guard.sizes, loop.data
        self._required = self._sizes.keys() - loop.optional
        self._zeros = {name: np.zeros(size) for name, size in self._sizes.items()}
        self._runner = choose_runner(
            self._wiring, self._record, _ENGINES[as_choice(engine, "engine", _ENGINES)]
        )
        self._state = loop.initial_state(x0)
        self._scale = first_scale(self._state)
        self.samples = self.missing = 0
        self.signals: Signals = {}
        self._named = loop.named_data
        self._feed: Feed | None = None
        self._in_c: NativeStep | None = None
        if engine == "c":
            from tvsim.engine.native import native_step

            self._in_c = native_step(self._runner, self._guard)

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
        self._state, self._scale = given, max(self._scale, first_scale(given))

    def fork(self) -> Stepper:
        """An independent run that goes on from this one's state."""
        return copy.copy(self)

    def step(self, y: ArrayLike, **inputs: ArrayLike) -> np.ndarray:
        """The decision for one new sample. Other inputs, such as `forecast`, go by name."""
        if type(y) is not np.ndarray and is_labelled(y):
            return self._labelled(Stepper.step, y, inputs)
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
        state, signals = self._attempt(lambda runner: runner.step(self._state, vectors, self.samples))
        decision = _decision(signals)
        # Sums of squares are the quickest proof that all is well. The guard judges any other step.
        is_moderate = math.sqrt(np.vdot(decision, decision)) < GROWTH * self._scale
        if self.samples and is_moderate and math.isfinite(np.vdot(state, state)):
            if self.tally.wires:
                self.tally = self.tally.after(signals, self.samples)
            self._state, self.samples = state, self.samples + 1
            self.missing += int(np.count_nonzero(given["missing"])) if "missing" in given else 0
        else:
            row, results = ({name: value[None] for name, value in each.items()} for each in (given, signals))
            signals = {name: table[0] for name, table in self._accept(row, state, results).items()}
        self.signals = signals
        return decision

    def run(self, y: ArrayLike, **inputs: ArrayLike) -> Signals:
        """The outputs for a stretch of samples, one a row."""
        if is_labelled(y):
            return self._labelled(Stepper.run, y, inputs)
        tables = self._tables(inputs | {self._data: y})
        # With a gap anywhere, every stretch gets flags, so that one compiled code serves them all.
        has_gaps = not all(np.isfinite(largest(table)) for table in tables.values())
        prepared = self._flag_gaps if has_gaps else dict
        first_row = prepared({name: table[:1] for name, table in tables.items()})
        results: Signals = {}
        first, length = self.samples, len(tables[self._data])

        def advance(runner: Runner) -> None:
            start = self.samples - first
            count, run = runner.stretch(self._state, first_row, length - start)
            inputs = prepared({name: table[start : start + count] for name, table in tables.items()})
            if taken := run(self._state, inputs, self.samples):  # a cheap way may give up
                for name, values in self._accept(inputs, *taken).items():
                    if name not in results:
                        results[name] = np.empty((length, *values.shape[1:]))
                    results[name][start : start + count] = values

        self._runner.begin(length, first)
        with waiting("running the samples") as work:
            while self.samples < first + length:
                work.report(self.samples - first, length)
                self._attempt(advance)
        return results

    def _labelled(self, method: Callable[..., Any], y: Any, inputs: dict[str, Any]) -> Any:
        from tvsim.engine.labelled import Feed  # plain arrays need neither pandas nor xarray
        from tvsim.engine.named import by_names

        if self._named:
            y, inputs = by_names(self._named, y, inputs, method is Stepper.step)
            if type(y) is np.ndarray:
                return method(self, y, **inputs)
        twin, is_row = self.fork(), method is Stepper.step
        feed, signals = (self._feed or Feed()).into(twin, y, inputs, self._sizes[self._data], is_row)
        vars(self).update(vars(twin), _feed=feed)
        return _decision(self.signals) if is_row else signals

    def _is_ordinary(self, given: Signals) -> bool:
        if given.keys() != self._required or self.samples >= self._guard.horizon:
            return False
        for name, value in given.items():  # quicker than a generator, at a step's few microseconds
            if value.shape != (self._sizes[name],) or not math.isfinite(np.vdot(value, value)):
                return False
        return True

    def _accept(self, inputs: Signals, state: np.ndarray, outputs: Signals) -> Signals:
        """Go on from the state after these rows, unless the run has diverged."""
        if not all(is_sound(state, values, self._scale) for values in outputs.values()):
            self._refuse_divergence(inputs, state, outputs)
        self._state, self._scale = (
            state,
            float(next_scale(self._scale, inputs, _decision(outputs)[0], self.samples)),
        )
        self.tally = self.tally.after(outputs, self.samples)
        self.samples += len(inputs[self._data])
        self.missing += int(np.count_nonzero(inputs.get("missing", 0)))
        return outputs

    def _refuse_divergence(self, inputs: Signals, state: np.ndarray, outputs: Signals) -> None:
        """Tell a divergence from large data, row by row, and find its block. Recorded signals are not judged."""
        rows = np.hstack(
            [outputs[name].reshape(len(outputs[name]), -1) for name in output_rows(self._wiring, ())]
        )
        scales = [self._scale]
        for k, row in enumerate(rows):
            given = {name: table[k] for name, table in inputs.items()}
            scales.append(float(next_scale(scales[-1], given, row[np.isfinite(row)], self.samples + k)))
        if not all(is_sound(state, row, scale) for row, scale in zip(rows, scales[1:], strict=True)):
            limits = np.array([GROWTH * scale for scale in scales[1:]])
            if fault := self._runner.first_fault(self._state, inputs, self.samples, limits):
                raise DivergenceError(*fault)

    def _attempt(self, work: Callable[[Runner], Any]) -> Any:
        """Whether JAX can trace a block shows only in its first use."""
        try:
            return work(self._runner)
        except (InputError, DivergenceError):
            raise
        except Exception:
            if not (slow := fallback(self._runner, self._wiring, self._record)):
                raise
        self._runner = slow
        return work(slow)

    def _tables(self, inputs: dict[str, ArrayLike]) -> Signals:
        if unknown := inputs.keys() - self._sizes.keys():
            name = min(unknown)
            hint = "Build it with predictor='forecast'." if name == "forecast" else suggest(name, self._sizes)
            raise InputError(f"this diagram has no input '{name}'. {hint}")
        if lacking := self._required - inputs.keys():
            name = min(lacking)
            raise InputError(f"this diagram needs the input '{name}': pass {name}=..., one row a sample.")
        tables = {
            name: as_table(inputs[name], name, size) for name, size in self._sizes.items() if name in inputs
        }
        for name, table in tables.items():
            if len(table) != len(tables[self._data]):
                raise InputError(
                    f"{name} has {len(table)} rows, but {self._data} has {len(tables[self._data])}."
                )
        if (end := self.samples + len(tables[self._data])) > self._guard.horizon:
            raise InputError(
                f"the time-varying Q or R covers {self._guard.horizon} samples, but the run has {end}."
            )
        return tables

    def _flag_gaps(self, inputs: Signals) -> Signals:
        result = self._guard.flagged(inputs, self.samples + np.arange(len(inputs[self._data]))[:, None])
        for name, values in result.items():
            if not np.isfinite(values).all():
                row, column = np.argwhere(~np.isfinite(values))[0]
                fault = f"{name} is {values[row, column]} at sample {self.samples + row}, entry {column}"
                if np.isinf(values[row, column]):
                    raise InputError(f"{fault}.")
                remedy = "Fill it in."
                if name == self._data and self._guard.blind:
                    blind = self._guard.blind[0]
                    remedy = (
                        f"'{blind}' reads the data, and would take a gap for a zero. Fill it in, or let a method "
                        f"read the data first. If it is your own block, give '{blind}' the input `missing`, "
                        "which is 1 at each gap."
                    )
                raise InputError(f"{fault}, and this diagram takes no gap there. {remedy}")
        return result


def _decision(signals: Signals) -> np.ndarray:
    return signals["x"] if "x" in signals else next(iter(signals.values()))
