"""Transfer functions as state-space systems, and continuous systems under a zero-order hold."""

import logging
from typing import Any, NamedTuple

import control
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_number

# The Runge-Kutta steps within a period are doubled until the state agrees to this share of its size.
_TOLERANCE = 1e-10
_MOST_STEPS = 2**16
# The longest step, in time constants. It keeps the slopes right at rest, where any step gives the right state.
_LONGEST_STEP = 0.05


def as_state_space(system: Any) -> Any:
    """A transfer function as a `StateSpace` with the same names; any other system as it is."""
    if not isinstance(system, control.TransferFunction):
        return system
    p, m = system.noutputs, system.ninputs
    try:  # entry by entry, since python-control needs Slycot to realize several at once
        parts = [control.ss(system[i, j]) for i in range(p) for j in range(m)]
    except ValueError:
        raise InputError(
            f"'{system.name}' has more zeros than poles, so it cannot be run. Add poles."
        ) from None
    A, B, C, D = (block_diag(*(getattr(part, letter) for part in parts)) for letter in "ABCD")
    spread, gather = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    return control.ss(A, B @ spread, gather @ C, gather @ D @ spread, system.dt, **_names(system))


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
        # A period of 1 is every block's default, which says nothing of a plant's units of time.
        if system.dt == 0 and system.nstates and dt is None and period == 1:
            raise InputError(
                f"'{name}' has dt = 0, continuous time, but no sampling period is given. Pass dt= to the method "
                "and to interconnect, which then samples it with a zero-order hold."
            )
    return [_sampled(system, period) if system.dt == 0 else system for system in systems], period


def _sampled(system: Any, dt: float) -> Any:
    """A continuous system at the period dt, with its inputs held in between, and a note that says so."""
    if system.nstates:
        logging.getLogger("tvsim").warning(
            "'%s' is in continuous time, and is sampled with a zero-order hold at dt = %g.", system.name, dt
        )
    names = _names(system) | {"states": system.state_labels}
    if not isinstance(system, control.StateSpace):
        update = _Held(system.updfcn, dt) if system.nstates else None
        result = control.nlsys(update, system.outfcn, params=system.params, dt=dt, **names)
    else:
        result = control.ss(*control.ssdata(system.sample(dt) if system.nstates else system), dt, **names)
    if hasattr(system, "initial_state"):
        result.initial_state = system.initial_state
    return result


def _names(system: Any) -> dict[str, Any]:
    return {"name": system.name, "inputs": system.input_labels, "outputs": system.output_labels}


class _Held(NamedTuple):
    """The state one period later, under constant inputs."""

    rate: Any
    dt: float

    def __call__(self, t: Array, x: Array, u: Array, params: dict[str, Any]) -> Array:
        xp = namespace(t, x, u)

        def rate(time: Array, state: Array) -> Array:
            return xp.hstack([xp.ravel(part) for part in jax.tree.leaves(self.rate(time, state, u, params))])

        if xp is jnp:
            return self._runge_kutta(rate, t, x)
        from scipy.integrate import solve_ivp

        size = abs(x).max() + self.dt * abs(rate(t, x)).max()
        if not 0 < size < np.inf:
            size = 1.0
        run = solve_ivp(rate, (t, t + self.dt), x, "LSODA", rtol=_TOLERANCE, atol=_TOLERANCE * size / 100)
        return run.y[:, -1] if run.success else np.full(len(x), np.nan)

    def _runge_kutta(self, rate: Any, t: Array, x: Array) -> Array:
        def integrate(steps: Array) -> Array:
            h = self.dt / steps

            def step(index: Array, state: Array) -> Array:
                time = t + index * h
                first = rate(time, state)
                second = rate(time + h / 2, state + h / 2 * first)
                third = rate(time + h / 2, state + h / 2 * second)
                return state + h / 6 * (first + 2 * second + 2 * third + rate(time + h, state + h * third))

            return jax.lax.fori_loop(0, steps, step, x)

        def unsettled(carry: tuple[Array, Array, Array]) -> Array:
            steps, coarse, fine = carry
            return ~(abs(fine - coarse).max() <= _TOLERANCE * abs(fine).max()) & (steps <= _MOST_STEPS)

        def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return 2 * carry[0], carry[2], integrate(carry[0])

        slopes = jax.lax.stop_gradient(jax.jacfwd(rate, 1)(t, x))
        fastest = jnp.nan_to_num(abs(slopes).sum(axis=1).max(), posinf=0.0)
        steps = jnp.clip(jnp.ceil(self.dt * fastest / _LONGEST_STEP), 1, _MOST_STEPS // 4).astype(int)
        return jax.lax.while_loop(unsettled, refine, (steps, x * np.nan, x * np.nan))[2]
