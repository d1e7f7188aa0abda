"""A radial distribution feeder as a plant: its AC power flow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, matmul, namespace
from tvsim.compiler.loops import loop
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats, as_number
from tvsim.feedback.lines import Lines

_TOLERANCE = 1e-10  # on the last change of a voltage, in p.u.
_MOST_SWEEPS = 500


class RadialFeeder(Block):
    """A balanced radial feeder with constant-power loads, solar plants, and reactive power as the decision.

    Each sample solves the AC power flow V = V₀ − Z·conj(S/V), where Zᵢⱼ is the impedance that the paths to
    buses i and j share, and S the power drawn. A load that the feeder cannot carry ends a run as a divergence.

    Inputs `x`, the reactive power fed in at each control bus in Mvar, and `disturbance`: the factor on all loads,
    then the factor on all solar plants. Output `y`, the voltage of each bus but the source in p.u.

    Parameters
    ----------
    lines : path, DataFrame or dict of columns
        One row for each bus but the source: `bus`, its `parent`, the line's `r_ohm` and `x_ohm`, and the bus's
        load `p_mw` and `q_mvar`.
    kv : float
        The nominal voltage between lines, in kV.
    control : buses
        Where x acts, in its order.
    solar : dict, optional
        The peak power in MW of the solar plant at each bus.
    source_voltage : float
        In p.u.
    name : str, optional
    dt : float

    Attributes
    ----------
    buses : tuple of str
        In the order of y, which is that of the table.
    sensitivity : ndarray
        S: the reactance that the paths to each bus and to each control bus share, in p.u. on 1 MVA.

    Examples
    --------
    >>> lines = dict(bus=[2, 3], parent=[1, 2], r_ohm=[2, 2], x_ohm=[1, 1], p_mw=[0.5, 0.5], q_mvar=[0, 0])
    >>> feeder = RadialFeeder(lines, kv=10, control=[3], solar={3: 2.0})
    >>> feeder.sensitivity.ravel(), feeder.voltages([0.0], [1.0, 0.0]).round(4)
    (array([0.01, 0.02]), array([0.9794, 0.9691]))
    """

    def __init__(
        self,
        lines: Any,
        *,
        kv: float,
        control: Sequence[Any],
        solar: Mapping[Any, float] | None = None,
        source_voltage: float = 1.0,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        table, base = Lines.of(lines), as_number(kv, "kv", positive=True) ** 2
        self.buses, self.source = table.buses, as_number(source_voltage, "source_voltage", positive=True)
        self.resistance, self.reactance = (table.shared(ohms) / base for ohms in (table.r_ohm, table.x_ohm))
        self.loads, size = np.array([table.p_mw, table.q_mvar]), len(table.buses)
        self.controlled = table.select(control, "control")
        if not len(self.controlled):
            raise InputError("control must name at least one bus.")
        self.peaks = as_floats(list((solar or {}).values()), "solar") @ table.select(solar or {}, "solar")
        super().__init__(
            inputs={"x": len(self.controlled), "disturbance": 2},
            outputs={"y": size},
            # The last voltages' real and imaginary parts, and their trend, give the sweeps a close start.
            state={"last": np.outer([self.source, 0], np.ones(size)), "trend": np.zeros((2, size))},
            name=name,
            dt=dt,
        )

    @property
    def sensitivity(self) -> np.ndarray:
        return self.reactance @ self.controlled.T

    def voltages(self, x: ArrayLike, disturbance: ArrayLike) -> np.ndarray:
        """y for one sample of the inputs, or for one a row; NaN where the power flow has no solution."""
        x, disturbance = as_floats(x, "x"), as_floats(disturbance, "disturbance")
        if x.shape[-1:] != (len(self.controlled),) or disturbance.shape[-1:] != (2,):
            raise InputError(
                f"x needs {len(self.controlled)} entries a row, and the disturbance 2: load and solar."
            )
        P, Q = np.broadcast_arrays(*self._drawn(x, disturbance))
        with np.errstate(all="ignore"):
            return np.hypot(*self._solve(P, Q, np.stack([self.source + 0 * P, 0 * P])))

    def emit(self, last: Array, trend: Array, x: Array, disturbance: Array) -> Signals:
        P, Q = self._drawn(x, disturbance)
        # The slopes come from the equations, since sweeps that start at the solution end at once.
        V = jax.lax.custom_root(
            lambda V: self._sweep(P, Q, V) - V,
            jnp.asarray(last + trend),
            lambda _, start: self._solve(P, Q, start),
            _solve_linear,
        )
        return {"y": jnp.sqrt(V[0] ** 2 + V[1] ** 2), "phasors": V}

    def advance(self, phasors: Array, last: Array) -> Signals:
        return {"last": phasors, "trend": phasors - last}

    def _drawn(self, x: Array, disturbance: Array) -> tuple[Array, Array]:
        """The active and the reactive power that each bus draws."""
        load, solar = disturbance[..., :1], disturbance[..., 1:]
        return load * self.loads[0] - solar * self.peaks, load * self.loads[1] - matmul(x, self.controlled)

    def _sweep(self, P: Array, Q: Array, V: Array) -> Array:
        """V₀ − Z·conj(S/V), on the voltages' real and imaginary parts."""
        scale, R, X = 1 / (V[0] ** 2 + V[1] ** 2), self.resistance, self.reactance
        real, imaginary = (P * V[0] + Q * V[1]) * scale, (P * V[1] - Q * V[0]) * scale
        return namespace(V).stack([self.source - real @ R + imaginary @ X, -imaginary @ R - real @ X])

    def _solve(self, P: Array, Q: Array, V: Array) -> Array:
        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            V = self._sweep(P, Q, carry[0])
            return V, abs(V - carry[0]).max(axis=(0, -1))

        xp, start = namespace(V), (V, np.full(P.shape[:-1], np.inf))
        V, change = loop(_MOST_SWEEPS, lambda carry: (carry[1] > _TOLERANCE).any(), again, start, xp)
        return xp.where(change[..., None] <= _TOLERANCE, V, np.nan)


def _solve_linear(function: Any, right: Array) -> Array:
    matrix = jax.jacfwd(function)(right).reshape(right.size, right.size)
    return jnp.linalg.solve(matrix, right.ravel()).reshape(right.shape)
