"""The slow path: any python-control systems, called one sample at a time."""

from collections.abc import Iterator

import jax
import numpy as np

from tvsim.blocks.block import Signals
from tvsim.engine.plan import input_ports, on_cycles, output_rows
from tvsim.engine.wiring import Wiring
from tvsim.errors import InputError, suggest


class SlowRunner:
    engine = "python-control"

    def __init__(self, wiring: Wiring, record: tuple[str, ...] = (), cause: str = "") -> None:
        self.wiring, self.note = wiring, f"this diagram runs by the slow path, because {cause}"
        self.ports = input_ports(wiring)
        self.taps = {name: matrix[rows] for name, (matrix, rows) in output_rows(wiring, record).items()}
        if unknown := set(record) - set(self.taps):
            name = min(unknown)
            wires = {label.partition("[")[0] for system in wiring.systems for label in system.output_labels}
            raise InputError(f"cannot record '{name}': the slow path sees wires only. {suggest(name, wires)}")
        self.states, self.inputs, self.outputs = map(wiring.spans, ("nstates", "ninputs", "noutputs"))
        self.feeds = [wiring.feeds[rows] for rows in self.inputs]

    def rows(self, state: np.ndarray, inputs: Signals) -> int:
        return 256

    def run(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals]:
        length = len(next(iter(inputs.values())))
        outputs = {name: np.full((length, tap.shape[0]), np.nan) for name, tap in self.taps.items()}
        for row, (signals, next_state) in enumerate(self._samples(state, inputs, first)):
            state = next_state
            for name, tap in self.taps.items():
                outputs[name][row] = tap @ signals
            if not np.isfinite(state).all():
                break
        return state, outputs

    def step(self, state: np.ndarray, inputs: list[np.ndarray], sample: int) -> tuple[np.ndarray, Signals]:
        state, outputs = self.run(
            state, {k: v[None] for k, v in zip(self.ports, inputs, strict=True)}, sample
        )
        return state, {name: value[0] for name, value in outputs.items()}

    def first_fault(
        self, state: np.ndarray, inputs: Signals, first: int, limits: np.ndarray
    ) -> tuple[str, int] | None:
        for sample, (signals, next_state) in enumerate(self._samples(state, inputs, first), first):
            limit = limits[sample - first]
            faulty = [i for i, part in enumerate(self.outputs) if not (abs(signals[part]) < limit).all()]
            # The cause is a block that went wrong on sound inputs.
            faulty.sort(key=lambda i: not (abs(self.feeds[i] @ signals) < limit).all())
            faulty += [i for i, part in enumerate(self.states) if not np.isfinite(next_state[part]).all()]
            if faulty:
                return self.wiring.names[faulty[0]], sample
        return None

    def _samples(
        self, state: np.ndarray, inputs: Signals, first: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All signals, and the next state, at each sample."""
        wiring, given = self.wiring, np.zeros(len(self.wiring.input_labels))
        for row in range(len(next(iter(inputs.values())))):
            for name, values in inputs.items():
                given[self.ports[name]] = values[row]
            signals = self.signals(state, given, time := (first + row) * wiring.dt)
            fed, updates = wiring.feeds @ signals, [np.zeros(0)]
            with np.errstate(all="ignore"), jax.enable_x64(True):
                for system, params, own, rows in zip(
                    wiring.systems, wiring.params, self.states, self.inputs, strict=True
                ):
                    if system.nstates:
                        updates.append(
                            np.ravel(system.dynamics(time, state[own].copy(), fed[rows], params or None))
                        )
            state = np.concatenate(updates)
            yield signals, state

    def signals(self, state: np.ndarray, inputs: np.ndarray, time: float) -> np.ndarray:
        """The value of every wire. It sweeps the systems until no input changes, as python-control does."""
        wiring = self.wiring
        signals = np.concatenate([inputs, np.zeros(wiring.feeds.shape[1] - len(inputs))])
        fed: list[np.ndarray] = [np.full(system.ninputs + 1, np.nan) for system in wiring.systems]
        unsettled = np.zeros(len(signals), bool)
        with np.errstate(all="ignore"), jax.enable_x64(True):
            for sweep in range(len(wiring.systems) + 2):
                before, changed = signals.copy(), False
                for index, system in enumerate(wiring.systems):
                    if not np.array_equal(u := self.feeds[index] @ signals, fed[index], equal_nan=True):
                        own, params = state[self.states[index]].copy(), wiring.params[index] or None
                        signals[self.outputs[index]] = np.ravel(system.output(time, own, u.copy(), params))
                        fed[index], changed = u, True
                if not changed:
                    return signals
                unsettled |= (before != signals) & (sweep > 0)
        names = ", ".join(f"'{name}'" for name in on_cycles(wiring, unsettled))
        raise InputError(
            f"the signals of {names} do not settle within a sample. Break the algebraic loop with a delay, "
            "or let tvsim.feedback_loop wire the plant; and draw any noise beforehand."
        )
