"""The choice between the compiled engine and the slow path."""

import graphlib
import logging

from tvsim.engine.adapters import Untraceable, as_blocks, first_untraceable
from tvsim.engine.compiled import CompiledRunner
from tvsim.engine.slow import SlowRunner
from tvsim.engine.wiring import Wiring

Runner = CompiledRunner | SlowRunner


def choose_runner(wiring: Wiring, record: tuple[str, ...], cheap_way: str = "") -> Runner:
    try:
        return CompiledRunner(as_blocks(wiring), record, cheap_way)
    except Untraceable as error:
        return _slow(wiring, record, str(error))
    except graphlib.CycleError as cycle:
        names = ", ".join(f"'{name}'" for name in cycle.args[1])
        return _slow(wiring, record, f"{names} feed one another within a sample. To compile it, add a delay")


def fallback(runner: Runner, wiring: Wiring, record: tuple[str, ...]) -> SlowRunner | None:
    """The slow path, if the runner failed on a block that JAX cannot trace."""
    cause = isinstance(runner, CompiledRunner) and first_untraceable(runner.wiring)
    return _slow(wiring, record, str(cause)) if cause else None


def _slow(wiring: Wiring, record: tuple[str, ...], cause: str) -> SlowRunner:
    runner = SlowRunner(wiring, record, cause)
    logging.getLogger("tvsim").warning(runner.note)
    return runner
