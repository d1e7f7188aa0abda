"""The choice between the compiled engine and the slow path."""

import graphlib
import logging
from typing import Any

import numpy as np

from tvsim.blocks.block import Signals, compile_failure, separate
from tvsim.engine.adapters import Untraceable, as_blocks
from tvsim.engine.compiled import CompiledRunner
from tvsim.engine.slow import SlowRunner
from tvsim.engine.wiring import Wiring

Runner = CompiledRunner | SlowRunner


def choose_runner(wiring: Wiring, record: tuple[str, ...]) -> Runner:
    try:
        blocks = as_blocks(wiring)
        return (ClockedRunner if len(blocks.systems) > len(wiring.systems) else CompiledRunner)(
            blocks, record
        )
    except Untraceable as error:
        return _slow(wiring, record, str(error))
    except graphlib.CycleError as cycle:
        names = ", ".join(f"'{name}'" for name in cycle.args[1])
        return _slow(wiring, record, f"{names} feed one another within a sample. To compile it, add a delay")


def fallback(runner: Runner, wiring: Wiring, record: tuple[str, ...]) -> SlowRunner | None:
    """The slow path, if the runner failed on a block that JAX cannot trace."""
    if isinstance(runner, CompiledRunner):
        for block, name in zip(runner.wiring.systems, runner.wiring.names, strict=True):
            if failure := compile_failure(separate(block)[0]):
                return _slow(wiring, record, str(Untraceable(name, failure)))
    return None


def _slow(wiring: Wiring, record: tuple[str, ...], cause: str) -> SlowRunner:
    runner = SlowRunner(wiring, record, cause)
    logging.getLogger("tvsim").warning(runner.note)
    return runner


class ClockedRunner(CompiledRunner):
    """It sets the last block, a clock, from the sample's number, so that the state stays python-control's."""

    def rows(self, state: np.ndarray, inputs: Signals) -> int:
        return super().rows(np.append(state, 0), inputs)

    def run(self, state: np.ndarray, inputs: Signals, first: int) -> tuple[np.ndarray, Signals]:
        state, outputs = super().run(np.append(state, first), inputs, first)
        return state[:-1], outputs

    def step(self, state: np.ndarray, inputs: Any, sample: int) -> tuple[np.ndarray, Signals]:
        state, outputs = super().step(np.append(state, sample), inputs, sample)
        return state[:-1], outputs

    def first_fault(self, state: np.ndarray, inputs: Signals, first: int, limits: np.ndarray) -> Any:
        return super().first_fault(np.append(state, first), inputs, first, limits)
