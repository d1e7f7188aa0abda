"""The Jacobian of one system's next state and outputs, in its state and inputs."""

import contextlib
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import control
import jax
import numpy as np

from tvsim.blocks.block import compile_failure, jacobian, labels, port_names
from tvsim.blocks.structure import Structure, separate
from tvsim.blocks.traits import traits_of
from tvsim.compiler.arrays import Array
from tvsim.compiler.fusion import UNOPTIMIZED
from tvsim.compiler.uncompiled import NeedsCompiling, run_in_numpy
from tvsim.engine.adapters import Untraceable, as_block
from tvsim.errors import InputError

_MOST_ENTRIES = 20_000_000
_ROUNDING, _NUDGE = 1e-12, 1e-10
# A small Jacobian is evaluated a few times, so nearly all its cost would be in compiling.
_SMALL = 100_000


class Jacobian:
    """d(next state, outputs) / d(state, inputs) at any point, for the entries of (state, inputs) in `columns`.

    It is `exact` for a linear system or one that JAX can trace, and by differences for any other. Tracing takes far
    longer than evaluating, so it is done once, here. A varying gain is held at its value, or at `theta`.
    """

    def __init__(self, system: Any, params: Any, theta: float | None = None) -> None:
        self.system, self.params, self.columns = system, params, np.arange(system.nstates + system.ninputs)
        self.held: dict[int, float] = {}
        if traits_of(system).linear_in:
            ports = port_names(labels(system.ports.inputs))
            self.columns = system.nstates + np.concatenate([ports[name] for name in system.linear_in])
            if theta is not None and "theta" in ports:
                self.held[system.nstates + ports["theta"][0]] = theta
        self.traced, self.exact = None, isinstance(system, control.StateSpace)
        if self.exact:
            return
        if len(self.columns) * (system.nstates + system.noutputs) > _MOST_ENTRIES:
            raise InputError(
                f"the Jacobian of '{system.name}' would have more than {_MOST_ENTRIES:,} entries. "
                "Linearize a smaller problem, or one with a static gain."
            )
        with contextlib.suppress(Untraceable):
            self.block = as_block(system, params, 1)
            structure, self.numbers = separate(self.block)
            self.traced = _compiled(structure, system.nstates + self.block.ninputs, len(self.columns))
            self.exact = self.traced is not None

    def __call__(self, time: float, state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        system, point = self.system, np.r_[state, inputs]
        if isinstance(system, control.StateSpace):
            return np.block([[system.A, system.B], [system.C, system.D]])
        point[list(self.held)] = list(self.held.values())
        with jax.enable_x64(True):
            if self.traced is None:
                return self._by_differences(time, point)
            point = np.append(point, [time] * (self.block.ninputs - system.ninputs))
            matrix = np.array(self.traced(self.numbers, point, self.columns))
            # A coupling that vanishes at the equilibrium, such as that of a covariance, is left with rounding.
            # One that is small only through its units keeps its value when the point moves by a little more.
            small = np.abs(matrix) < _ROUNDING * np.abs(matrix).max(axis=1, keepdims=True, initial=0)
            if matrix[small].any():
                nudged = point * (1 + _NUDGE * np.cos(np.arange(len(point))))
                change = self.traced(self.numbers, nudged, self.columns) - matrix
                matrix[small & (abs(matrix) <= abs(change))] = 0
        return matrix

    def _by_differences(self, time: float, point: np.ndarray) -> np.ndarray:
        system, params = self.system, self.params

        def step(point: np.ndarray) -> np.ndarray:
            x, u = np.split(point, [system.nstates])
            following = system.dynamics(time, x.copy(), u.copy(), params) if len(x) else []
            return np.r_[np.ravel(following), np.ravel(system.output(time, x.copy(), u.copy(), params))]

        slopes = [_central_difference(step, point, column) for column in self.columns]
        return np.reshape(slopes, (len(slopes), system.nstates + system.noutputs)).T


@lru_cache(maxsize=256)
def _compiled(structure: Structure, size: int, columns: int) -> Callable[..., Array] | None:
    """A block's `jacobian`, or None if JAX cannot trace the block."""
    with jax.enable_x64(True):
        try:
            traced = jacobian.trace(structure, structure.shapes, np.zeros(size), np.arange(columns))
        except Exception:
            if compile_failure(structure):
                return None
            raise
    is_small = size * columns < _SMALL
    compiled = cache(lambda: traced.lower().compile(UNOPTIMIZED if is_small else None))

    def slopes(numbers: list[Array], point: Array, columns: Array) -> Array:
        if is_small and not compiled.cache_info().currsize:
            with contextlib.suppress(NeedsCompiling):
                return run_in_numpy(traced.jaxpr, [*numbers, point, columns])[0]
        return compiled()(numbers, point, columns)

    return slopes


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
