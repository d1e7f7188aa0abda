"""The Jacobian of one system's next state and outputs, in its state and inputs."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import control
import jax
import jax.numpy as jnp
import numpy as np

from tvsim.arrays import Array
from tvsim.blocks import Block, KalmanGain, ScheduledGain
from tvsim.blocks.block import Structure, compile_failure, join, labels, port_names, separate, split
from tvsim.errors import InputError

_MOST_ENTRIES = 20_000_000
_ROUNDING = 1e-12


class Slopes(NamedTuple):
    """d(next state, outputs) / d(state, inputs), for the entries of (state, inputs) in `columns`."""

    matrix: np.ndarray
    columns: np.ndarray
    exact: bool


def differentiate(system: Any, time: float, state: np.ndarray, inputs: np.ndarray, params: Any) -> Slopes:
    """Exactly for a linear system or a block that JAX can trace, and by differences for any other."""
    point, columns = np.r_[state, inputs], _moving_entries(system)
    if isinstance(system, control.StateSpace):
        return Slopes(np.block([[system.A, system.B], [system.C, system.D]]), columns, True)
    if len(columns) * (system.nstates + system.noutputs) > _MOST_ENTRIES:
        raise InputError(
            f"the Jacobian of '{system.name}' would have more than {_MOST_ENTRIES:,} entries. "
            "Linearize a smaller problem, or one with a static gain."
        )

    if isinstance(system, Block) and not compile_failure((parts := separate(system))[0]):
        with jax.enable_x64(True):
            matrix = np.array(_forward_jacobian(*parts, point, columns))
        # A coupling that vanishes at the equilibrium, such as that of a covariance, is left with rounding.
        matrix[np.abs(matrix) < _ROUNDING * np.abs(matrix).max(axis=1, keepdims=True, initial=0)] = 0
        return Slopes(matrix, columns, True)

    def step(point: np.ndarray) -> np.ndarray:
        x, u = point[: len(state)], point[len(state) :]
        following = system.dynamics(time, x.copy(), u.copy(), params) if len(x) else []
        return np.r_[np.ravel(following), np.ravel(system.output(time, x.copy(), u.copy(), params))]

    slopes = [_central_difference(step, point, column) for column in columns]
    return Slopes(np.reshape(slopes, (len(columns), system.nstates + system.noutputs)).T, columns, False)


def _moving_entries(system: Any) -> np.ndarray:
    """Every entry of (state, inputs), but a varying gain is held at its value."""
    if not isinstance(system, KalmanGain | ScheduledGain):
        return np.arange(system.nstates + system.ninputs)
    ports = port_names(labels(system.ports.inputs))
    return system.nstates + np.array(ports["w"] + ports["u"])


@partial(jax.jit, static_argnums=0)
def _forward_jacobian(structure: Structure, numbers: list[Array], point: Array, columns: Array) -> Array:
    block = structure.filled(numbers)

    def step(nudge: Array) -> Array:
        signals = split(point.at[columns].add(nudge), block.ports.state + block.ports.inputs)
        emitted = block.emitted(signals)
        following = join(block.advanced(signals | emitted), block.ports.state)
        return jnp.concatenate([following, join(emitted, block.ports.outputs)])

    return jax.jacfwd(step)(jnp.zeros(len(columns)))


@np.errstate(all="ignore")
def _central_difference(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, entry: int) -> Array:
    """Try ever longer steps, and keep for each output the most accurate one that agrees with the shorter."""

    def quotient(step: float) -> np.ndarray:
        above, below = point.copy(), point.copy()
        above[entry] += step
        below[entry] -= step
        return (function(above) - function(below)) / (above[entry] - below[entry])

    rounding = 4 * np.finfo(float).eps * np.abs(function(point))
    best, best_error = np.full(len(rounding), np.nan), np.full(len(rounding), np.inf)
    for step in (abs(point[entry]) or 1.0) * 100.0 ** np.arange(-4, 4):
        try:
            long, short = quotient(step), quotient(step / 2)
        except (ValueError, ArithmeticError):  # the step left the function's domain
            break
        estimate, error = short + (short - long) / 3, np.abs(short - long) + rounding / step
        better = (error < best_error) & ~(np.abs(estimate - best) > 2 * best_error)
        best, best_error = np.where(better, estimate, best), np.where(better, error, best_error)
    return best
