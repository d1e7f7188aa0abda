"""A continuous nonlinear system, integrated over one period with its inputs held."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.jaxprs import equations

# The Runge-Kutta steps within a period are doubled until each state agrees to this share of its own terms.
_TOLERANCE = 1e-10
# A rate with jumps, such as dry friction, gets no closer than this. A state that is further off is NaN.
_LOOSEST = 1e-4
_MOST_STEPS = 2**16
# The longest step, in time constants. It keeps the slopes right at rest, where any step gives the right state.
_LONGEST_STEP = 0.05
_JUMPS = {"sign", "lt", "le", "gt", "ge", "floor", "ceil", "round", "rem"}
ACCURACY = (
    f"It is integrated to a relative {_TOLERANCE:.0e} a sample, or to {_LOOSEST:.0e} where its rate jumps."
)

Rate = Callable[[Array, Array], Array]


class Held(NamedTuple):
    """The state one period later, under constant inputs. A `stiff` system has no compiled form."""

    rate: Any
    dt: float
    stiff: bool = False

    @classmethod
    def of(cls, system: Any, start: np.ndarray, dt: float) -> Self:
        """It is stiff if, at its start, even the shortest Runge-Kutta step is longer than its fastest mode."""
        plain = cls(system.updfcn, dt)
        try:
            with jax.enable_x64(True):
                slopes = _slopes(plain._rate(np.zeros(system.ninputs), system.params), 0.0, start)
        except Exception:  # the user's function need not be defined there, and a run reports its errors
            return plain
        return plain._replace(stiff=bool(_fastest(dt * slopes) > _MOST_STEPS))

    def __call__(self, t: Array, x: Array, u: Array, params: dict[str, Any]) -> Array:
        if namespace(t, x, u) is np:
            return self._implicitly(self._rate(u, params), t, x)
        if self.stiff:
            raise ValueError("its time constants lie too far below the period for explicit steps")
        return self._runge_kutta(self._rate(u, params), t, x)

    def _rate(self, u: Array, params: dict[str, Any]) -> Rate:
        def rate(time: Array, state: Array) -> Array:
            xp, parts = namespace(time, state, u), jax.tree.leaves(self.rate(time, state, u, params))
            return xp.hstack([xp.ravel(part) for part in parts])

        return rate

    def _sizes(self, x: Array, rate: Array, slopes: Array) -> Array:
        """The size of each state's terms over a period, in that state's own units."""
        time = 1 / (1 / self.dt + namespace(slopes).diag(slopes))  # for which it follows a push
        own = abs(x) + time * abs(rate)
        return own + time * (slopes @ own)

    def _implicitly(self, rate: Rate, t: Array, x: np.ndarray) -> np.ndarray:
        from scipy.integrate import LSODA

        sizes = self._sizes(x, np.asarray(rate(t, x)), _slopes(rate, t, x))
        known = (sizes > 0) & (sizes < np.inf)
        sizes = np.where(known, sizes, sizes[known].min() if known.any() else 1.0)
        solver = LSODA(rate, t, x, t + self.dt, rtol=_TOLERANCE, atol=_TOLERANCE * sizes / 100)
        for _ in range(_MOST_STEPS):  # where dry friction holds a state, the steps would never end
            solver.step()
            if solver.status != "running":
                break
        return solver.y if solver.status == "finished" else np.full(len(x), np.nan)

    def _runge_kutta(self, rate: Rate, t: Array, x: Array) -> Array:
        def integrate(steps: Array) -> tuple[Array, Array]:
            """The end, and the largest jump: by how much the two rates in the middle of a step differ."""
            h = self.dt / steps

            def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                time, (state, jump) = t + index * h, carry
                first = rate(time, state)
                second = rate(time + h / 2, state + h / 2 * first)
                third = rate(time + h / 2, state + h / 2 * second)
                change = h / 6 * (first + 2 * second + 2 * third + rate(time + h, state + h * third))
                return state + change, jnp.maximum(jump, abs(third - second)) if can_jump else jump

            return jax.lax.fori_loop(0, steps, step, (x, jnp.zeros_like(x)))

        def agree(coarse: Array, fine: Array, jump: Array, tolerance: float) -> Array:
            return (abs(fine - coarse) <= tolerance * (sizes + abs(fine) + self.dt * jump)).all()

        def unsettled(carry: Any) -> Array:
            steps, coarse, fine, jump = carry
            return ~agree(coarse, fine, jump, _TOLERANCE) & (steps <= _MOST_STEPS)

        def refine(carry: Any) -> Any:
            steps, _, coarse, _ = carry
            fine, jump = integrate(steps)
            # Steps that straddle a jump drift alike at any length, so two runs can agree and both be wrong.
            # They are compared only once a step's drift is within the tolerance.
            is_short = agree(fine + self.dt / steps * jump, fine, jump, _LOOSEST) if can_jump else True
            return 2 * steps, jnp.where(is_short, coarse, np.nan), fine, jump

        can_jump = any(each.primitive.name in _JUMPS for each in equations(jax.make_jaxpr(rate)(t, x)))
        slopes = jnp.nan_to_num(abs(jax.lax.stop_gradient(jax.jacfwd(rate, 1)(t, x))), posinf=0.0)
        sizes = jax.lax.stop_gradient(self._sizes(x, rate(t, x), slopes))
        steps = jnp.clip(jnp.ceil(_fastest(self.dt * slopes) / _LONGEST_STEP), 1, _MOST_STEPS // 4)
        start = steps.astype(int), x * np.nan, x * np.nan, jnp.zeros_like(x)
        _, coarse, fine, jump = jax.lax.while_loop(unsettled, refine, start)
        return jnp.where(agree(coarse, fine, jump, _LOOSEST), fine, np.nan)


@np.errstate(all="ignore")
def _slopes(rate: Rate, t: Array, x: np.ndarray) -> np.ndarray:
    """The sizes of the rate's slopes in the state, roughly. They are taken beside x, since a jump at x is none."""
    nudges = 1e-6 * np.where(x == 0, 1.0, abs(x))
    changes = np.array([np.subtract(rate(t, x + 2 * nudge), rate(t, x + nudge)) for nudge in np.diag(nudges)])
    return np.nan_to_num(abs(changes.T / nudges), posinf=0.0)


def _fastest(slopes: Array) -> Array:
    """About the largest eigenvalue. Unlike a norm, the trace of a power does not depend on the states' units."""
    cube = slopes @ slopes @ slopes
    sixth = cube @ cube
    return (sixth * sixth.T).sum() ** (1 / 12)
