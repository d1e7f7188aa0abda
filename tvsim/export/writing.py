"""The two files of an export. The templates hold the interface, and none of the algorithm."""

from __future__ import annotations

import textwrap
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import ArrayLike

import tvsim
from tvsim import codegen
from tvsim.blocks.block import PortShapes, Shape, entries, port_spans
from tvsim.compiler.waiting import waiting
from tvsim.engine import Stepper
from tvsim.engine.guard import Guard, first_scale
from tvsim.engine.guarded import FAILURES, GuardedStep
from tvsim.engine.loop import Loop
from tvsim.engine.runners import choose_runner
from tvsim.engine.tally import Tally
from tvsim.errors import InputError
from tvsim.errors.loaded import is_a
from tvsim.export.names import as_name, identifier, macro_names
from tvsim.export.self_test import TOLERANCE, self_test
from tvsim.storage.files import PathLike, atomic_path

_COUNTS = {
    "infeasible": "at which no point met all constraints, so that some gave way",
    "unconverged": "at which the solver stopped short of its tolerance",
}


@waiting("exporting to C")
def export_c(
    system: Any,
    folder: PathLike,
    *,
    name: str | None = None,
    record: Sequence[str] = (),
    test_inputs: ArrayLike | None = None,
) -> tuple[Path, Path]:
    """Write a diagram or a tuned filter as C99, in the two files `name.h` and `name.c`.

    The code is translated from the blocks' own definitions. It needs libm alone, allocates nothing, and has a
    fixed limit on every loop. The header lists the signals, the status codes and the memory needed::

        caps_state state;
        caps_init(&state);
        int status = caps_step(&state, inputs, outputs);  /* NaN is a gap; 0 is success */

    Parameters
    ----------
    system : diagram, TunedFilter or Stepper
        A diagram starts from its initial state. The other two go on from where they stand.
    folder : path
        It is made if need be. Files of the same names are replaced.
    name : str, optional
        The start of every name in C. The default comes from the diagram's name.
    record : names, optional
        Inner signals to append to the outputs, as in `simulate`.
    test_inputs : array_like, optional
        The samples of `name_self_test`, one a row, each as `name_step` takes it. The default is a few synthetic
        samples near 1. The expected outputs come from the engine.

    Returns
    -------
    header, source : Path

    Raises
    ------
    InputError
        If a block does not compile, or uses an operation that has no translation. The message names the block.

    Examples
    --------
    >>> loop = tv_ekf(load_model("ride_hailing"), Q=1.0, R=4.0)
    >>> [path.name for path in export_c(loop, "firmware", name="caps")]
    ['caps.h', 'caps.c']
    """
    running = system if isinstance(system, Stepper) or _is_tuned(system) else None
    loop = Loop.of(running.system if running else system)
    name = identifier(loop.wiring.name) if name is None else as_name(name)
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise InputError(f"{target}: this is a file. Name a folder for {name}.h and {name}.c.")
    tally = Tally.of(loop)
    step = GuardedStep(choose_runner(loop.wiring, tally.recording(record)), Guard(loop))
    # The self-test's few samples need no compiling. But NumPy's search for active rows may pick other multipliers.
    stepper = Stepper(loop, record=record, engine="compiled" if tally.wires else "numpy")
    if running:
        stepper.state, stepper.samples = running.state, running.samples
    texts = _texts(step, stepper, name, _columns(system), test_inputs)
    try:
        target.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{target}: this folder cannot be made ({error.strerror}). Choose another."
        ) from None
    header, source = target / f"{name}.h", target / f"{name}.c"
    # The source is replaced first, since only it can notice that the two do not match.
    with atomic_path(header) as new_header, atomic_path(source) as new_source:
        for path, text in zip((new_header, new_source), texts, strict=True):
            path.write_text(text, encoding="ascii", newline="\n")
    return header, source


def _is_tuned(system: Any) -> bool:
    return is_a(system, "tvsim.tuning.tuned", "TunedFilter")


def _columns(system: Any) -> dict[str, Any]:
    """The names of each input's entries, where the data gave them."""
    if not _is_tuned(system):
        return {}
    return {"y": system.names, "regressors": system.regressor_names}


def _texts(
    step: GuardedStep, stepper: Stepper, name: str, columns: dict[str, Any], test_inputs: ArrayLike | None
) -> list[str]:
    loop, prefix = step.guard.loop, f"{name.upper()}_"
    counts = _COUNTS if stepper.tally.wires else {}
    kept = {member: f"state->{member}" for member in ("memory", "samples", "scale", *counts)}
    routine = step.translate(
        kept | {"inputs": "inputs"}, kept | {"outputs": "outputs"}, prefix, "state->work."
    )
    start, scale, samples = (
        stepper.state,
        first_scale(np.r_[loop.initial_state(), stepper.state]),
        stepper.samples,
    )
    filled, named = np.flatnonzero(start), {"y": loop.named_data, "x": loop.named_variables}
    facts = {
        "name": name,
        "P": prefix,
        "version": tvsim.__version__,
        "diagram": loop.wiring.name,
        "blocks": loop.wiring.names,
        "dt": loop.wiring.dt,
        "problem": next(iter(loop.problems), None),
        "columns": columns | {signal: parts.columns for signal, parts in named.items() if parts},
        "step": step,
        "inputs": _signals(step.inputs),
        "outputs": _signals(step.outputs),
        "sizes": {"inputs": entries(step.inputs), "outputs": entries(step.outputs)},
        "failures": FAILURES,
        "counts": counts,
        "routine": routine,
        "samples": samples,
        "scale": scale,
        "first": filled[0] if filled.size else 0,
        "start": np.trim_zeros(start),
        "test": self_test(stepper, step, test_inputs),
        "tolerance": TOLERANCE,
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("tvsim.export", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"comment": codegen.commented, "paragraph": _paragraph}
    templates.globals |= {"table": codegen.table}
    files = [templates.get_template(f"export.{kind}.jinja") for kind in "hc"]
    checksum = zlib.crc32("".join(file.render(facts, stamp=0) for file in files).encode())
    return [file.render(facts, stamp=f"0x{checksum:08x}UL") for file in files]


def _signals(ports: PortShapes) -> list[tuple[str, Shape, str, int]]:
    """Each signal's name, shape, macro and start."""
    macros, places = macro_names(name for name, _ in ports), port_spans(ports)
    return [
        (name, shape, macro, places[name].start) for (name, shape), macro in zip(ports, macros, strict=True)
    ]


def _paragraph(text: str) -> str:
    return textwrap.fill(codegen.commented(text), 110, initial_indent=" * ", subsequent_indent=" * ")
