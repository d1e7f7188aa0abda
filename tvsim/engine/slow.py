"""The slow path: any python-control systems, called one sample at a time."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from tvsim.blocks.block import Signals
from tvsim.blocks.evaluation import Network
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
        self.network = Network(wiring.systems, wiring.feeds)

    def begin(self, rows: int, first: int) -> None:
        """Every run goes the same way."""

    def stretch(self, state: np.ndarray, inputs: Signals, left: int) -> tuple[int, Any]:
        return 64, self.run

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
            faulty = [
                i for i, part in enumerate(self.network.outputs) if not (abs(signals[part]) < limit).all()
            ]
            # The cause is a block that went wrong on sound inputs.
            faulty.sort(key=lambda i: not (abs(self.network.feeds[i] @ signals) < limit).all())
            faulty += [
                i for i, part in enumerate(self.network.states) if not np.isfinite(next_state[part]).all()
            ]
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
                    wiring.systems, wiring.params, self.network.states, self.network.inputs, strict=True
                ):
                    if system.nstates:
                        updates.append(
                            np.ravel(system.dynamics(time, state[own].copy(), fed[rows], params or None))
                        )
            state = np.concatenate(updates)
            yield signals, state

    def signals(self, state: np.ndarray, inputs: np.ndarray, time: float) -> np.ndarray:
        """The value of every wire."""
        wiring = self.wiring

        def output(index: int, fed: np.ndarray) -> Any:
            own = state[self.network.states[index]].copy()
            return wiring.systems[index].output(time, own, fed, wiring.params[index] or None)

        with np.errstate(all="ignore"), jax.enable_x64(True):
            signals, unsettled = self.network.settle(inputs, output)
        if not unsettled.any():
            return signals
        names = ", ".join(f"'{name}'" for name in on_cycles(wiring, unsettled))
        raise InputError(
            f"the signals of {names} do not settle within a sample. Break the algebraic loop with a delay, "
            "or let tvsim.feedback_loop wire the plant; and draw any noise beforehand."
        )
