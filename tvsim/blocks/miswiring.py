"""Mistakes in wiring by name, which python-control would let pass."""

import logging
from collections.abc import Iterable, Sequence

import control

from tvsim.blocks.block import Block, port_names
from tvsim.blocks.flattening import leaves
from tvsim.blocks.traits import traits_of
from tvsim.errors import InputError, suggest


def check_feeds(
    systems: Sequence[control.InputOutputSystem],
    names: list[str],
    producers: dict[str, str],
    external: list[str],
) -> None:
    sources = producers | dict.fromkeys(external, "")
    offered = list(sources)
    signals = port_names(offered)
    for system, key in zip(systems, names, strict=True):
        needed = system.input_labels
        for signal, positions in port_names(needed).items():
            hint = traits_of(system).input_hints.get(signal)
            size, available = len(positions), len(signals.get(signal, []))
            # Another kind of system may tap one entry of a vector, as a SISO filter on x[0] does.
            if available and size != available and (isinstance(system, Block) or size > 1):
                source = sources[offered[signals[signal][0]]] or next(
                    other for s, other in zip(systems, names, strict=True)
                    if offered[signals[signal][-1]] in s.input_index
                )  # fmt: skip
                raise InputError(
                    f"the sizes of '{signal}' differ: '{source}' has {available} entries, but '{key}' takes {size}. "
                    + (hint or "Build the blocks for the same problem.")
                )
            if unfed := [needed[i] for i in positions if needed[i] not in sources]:
                label = unfed[0]
                remedy = (
                    hint or f"Add a block that produces it, or name it in inputs=. {suggest(label, offered)}"
                )
                if size == 1 and (signal in sources or f"{signal}[0]" in sources):
                    remedy = (
                        f"'{signal}' and '{signal}[0]' are different labels: use '{signal}[0]' on both sides."
                    )
                raise InputError(f"nothing feeds the input '{signal}' of '{key}' ({label}). {remedy}")


def check_holds(systems: Sequence[control.InputOutputSystem], names: list[str]) -> None:
    """Sampling continuous systems one by one would also hold the signals between them."""
    for source, name in zip(systems, names, strict=True):
        if source.dt == 0 and source.nstates:
            moving = set(source.output_labels)
            for _ in systems:
                passing = [s for s in systems if not (s.dt or s.nstates) and moving & {*s.input_labels}]
                moving |= {label for system in passing for label in system.output_labels}
            for system, key in zip(systems, names, strict=True):
                if system.dt == 0 and system.nstates and moving & {*system.input_labels}:
                    raise InputError(
                        f"'{name}' feeds '{key}' in continuous time, so they must be sampled as one. "
                        "Join them first, with control.series or control.interconnect."
                    )


def needs_estimate(systems: Iterable[control.InputOutputSystem]) -> bool:
    """Whether a method among these takes a disturbance, and no block among them estimates one."""
    nonlinear = [system for system in systems if not isinstance(system, control.LTI)]
    blocks = [traits_of(block) for system in nonlinear for block, _ in leaves(system, {})]
    return any(block.takes_disturbance for block in blocks) and all(
        block.role != "estimate" for block in blocks
    )


def warn_of_output_as_disturbance() -> None:
    logging.getLogger("tvsim").warning(
        "This method's problem has a sensitivity, so it takes its input for the disturbance, but it is fed a "
        "plant's output. The loop will rest away from the optimum. Wire feedback_controller(problem, ...) in its "
        "place, or use feedback_loop."
    )
