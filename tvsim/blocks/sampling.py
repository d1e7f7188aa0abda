"""Transfer functions as state-space systems, and continuous systems under a zero-order hold."""

import logging
from typing import Any

import control
import numpy as np

from tvsim.blocks.integration import ACCURACY, Held
from tvsim.blocks.realization import held, realized
from tvsim.errors import InputError
from tvsim.errors.checks import as_number


def as_state_space(system: Any) -> Any:
    """A transfer function as a `StateSpace` with the same names; any other system as it is."""
    if not isinstance(system, control.TransferFunction):
        return system
    return control.ss(*realized(system), system.dt, **_names(system))


def is_stated(period: Any) -> bool:
    """Whether a period is a length of time. The blocks' default of 1 only counts samples, as dt=True does."""
    return bool(period) and period != 1


def discretized(systems: list[Any], names: list[str], dt: float | None) -> tuple[list[Any], float]:
    """The systems at one period, and that period. Those in continuous time are sampled, if a period was given."""
    periods = [
        (f"'{name}'", s.dt) for s, name in zip(systems, names, strict=True) if s.dt and s.dt is not True
    ]
    if dt is not None:
        periods.insert(0, ("the diagram", as_number(dt, "dt", positive=True)))
    first, period = periods[0] if periods else ("", 1)
    for name, other in periods:
        if not np.isclose(other, period, rtol=1e-12, atol=0):
            raise InputError(
                f"the sampling periods differ: {first} has dt = {period}, but {name} has dt = {other}."
            )
    for system, name in zip(systems, names, strict=True):
        if system.dt == 0 and system.nstates and dt is None and not is_stated(period):
            raise InputError(
                f"'{name}' has dt = 0, continuous time, but no sampling period is given. Pass dt= to the method "
                "and to interconnect, which then samples it with a zero-order hold."
            )
    for system in systems:
        if system.dt == 0 and system.nstates:
            note = f"'{system.name}' is in continuous time, and is sampled with a zero-order hold at dt = {period:g}."
            is_exact = isinstance(system, control.StateSpace)
            logging.getLogger("tvsim").warning(note if is_exact else f"{note} {ACCURACY}")
    return [sampled(system, period) if system.dt == 0 else system for system in systems], period


def sampled(system: Any, dt: float) -> Any:
    """A continuous system at the period dt, with its inputs held in between. Its states stay the same."""
    names, start = _names(system) | {"states": system.state_labels}, initial_state(system)
    if not isinstance(system, control.StateSpace):
        update = Held.of(system, start, dt) if system.nstates else None
        result = control.nlsys(update, system.outfcn, params=system.params, dt=dt, **names)
    else:
        A, B, C, D = control.ssdata(system)
        result = control.ss(*(held(A, B, dt) if system.nstates else (A, B)), C, D, dt, **names)
    result.initial_state = start
    return result


def initial_state(system: control.InputOutputSystem) -> np.ndarray:
    """A user may set this attribute on any python-control system."""
    return np.asarray(getattr(system, "initial_state", np.zeros(system.nstates)), float)


def _names(system: Any) -> dict[str, Any]:
    return {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}
