"""Weighing forecasters against one another as the data arrive."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals, join, split
from tvsim.blocks.forecasters.base import (
    Factors,
    Forecaster,
    as_share,
    as_signals,
    settings_of,
    student_likelihood,
)
from tvsim.blocks.forecasters.outliers import blank_memory, screen
from tvsim.blocks.forecasters.trend import Trend, trend_bank
from tvsim.compiler.arrays import Array, matvec
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats

# Squared errors judge the candidates, since only they are least at the mean. An innovation whose square is this
# many variances counts for half, so that one wild sample does not overturn the weights.
_WILD = 50
_MOST_LENDERS = 4
_NIMBLE = 0.9  # a bank kept below this gain, as for a loop's stability, follows no level shift at once
_VARIANCE_GAIN = 0.02
_LEAST_VARIANCE = 1e-8
# A switch goes to the candidates that have done well lately, in this factor or in the others.
_HABIT_GAIN = 0.004
_BORROWED_HABIT = 0.3
_UPSET = 1e-4  # the chance of a switch to any candidate at all, as after a jump


class Mixture(Forecaster):
    """Bayesian averaging of forecasters, which lets the best one change.

    A candidate is a member's forecast, or none, plus one of a bank of trends that follows what that leaves
    over. Each factor weighs its candidates by the likelihood of their recent errors. So a rhythm that stops
    loses its weight, and after a jump the fast trends lead until the slow ones have caught up. An innovation of
    over 20 standard deviations is learnt only if the next sample confirms it, so a glitch leaves little trace. A large
    one is followed at once, unless such innovations have mostly been glitches.

    A run can also record `variance`, that of each entry's innovation; `log_likelihood`; `outlier`, 1 where an
    innovation was cut; and `shares`, the weight of the trends alone and then of each member.

    Parameters
    ----------
    signals : int
    members : blocks
        Predictors with the inputs `y` and perhaps `missing`, and the output `y_hat`.
    switching : float
        The chance, at each sample, that another of the habitually good candidates becomes the best.
    sharing : array_like
        For each factor, or for all: 1 if it pools its evidence with the others that have 1, as suits factors
        that move alike; 0 if it is judged alone.
    scale, axes : array_like, optional
        Each signal's noise, and orthonormal factors as columns. A movement that signals share is then
        followed once, from all of them, and the noise across it is smoothed harder.
    trends : array_like, optional
        A bank of one's own. Each row holds persistence, damping, spring and the three gains of a trend.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> jump = np.repeat([0.0, 10.0], 50)
    >>> Stepper(Mixture(1), engine="quick").run(jump)["y_filtered"][[49, 55], 0].round()
    array([ 0., 10.])
    """

    def __init__(
        self,
        signals: int,
        members: Iterable[Block] = (),
        *,
        switching: float = 0.003,
        sharing: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        axes: ArrayLike | None = None,
        trends: ArrayLike | None = None,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        self.members = tuple(_as_member(member, as_signals(signals)) for member in members)
        self.switching = as_share(switching, "switching")
        self.sharing = as_floats(sharing, "sharing")
        if self.sharing.shape not in ((), (signals,)) or (abs(self.sharing - 0.5) > 0.5).any():
            raise InputError(f"sharing must be a number between 0 and 1, or {signals} of them.")
        self.sharing = self.sharing + np.zeros(signals)
        self.factors = Factors.checked(as_signals(signals), scale, axes)
        self.trends = as_floats(trend_bank() if trends is None else trends, "trends")
        if self.trends.shape[1:] != (len(Trend._fields),) or not self.trends.size:
            raise InputError(f"trends must be a table with the columns {', '.join(Trend._fields)}.")
        shape = (signals, 1 + len(self.members), len(self.trends))
        state: Signals = dict.fromkeys(("base", "swing", "slope", "belief", "habit"), np.zeros(shape))
        state |= {"first": np.zeros(signals), "spread": np.ones(signals), "watch": blank_memory(signals)}
        if any(member.nstates for member in self.members):
            state["inner"] = np.concatenate([member.initial_state for member in self.members])
        clock = {
            key: size for member in self.members for key, size in member.ports.inputs if key == "clock_change"
        }
        super().__init__(signals, state, name, dt, clock)

    def settings(self) -> dict[str, Any]:
        return (
            settings_of(self, "signals", "members", "switching", "sharing", "trends") | self.factors._asdict()
        )

    def emit(
        self,
        base: Array,
        swing: Array,
        belief: Array,
        habit: Array,
        first: Array,
        spread: Array,
        watch: Array,
        seen: Array,
        y: Array,
        missing: Array,
        inner: Array = None,
    ) -> Signals:
        heard = self._ask_members(inner, y, missing)
        forecasts, prior, forecast, y_hat = self._weigh(heard, base, swing, belief, habit, first, seen)

        known = (missing < 0.5) & (seen > 0.5)
        informative = known.any()
        spread = jnp.maximum(spread, _LEAST_VARIANCE)
        variance = matvec(self.factors.axes**2, spread) * self.factors.scale**2
        sample = screen(watch, y, y_hat, known, seen, jnp.sqrt(variance), self.factors.scale)
        # The trends are linear, so they can still learn what was withheld from the last sample.
        trend = Trend(*self.trends.T)
        trend_gain = trend.gain(seen.max())
        late = trend.step(0.0, 0.0, 0.0, self.factors.of(sample.overdue)[:, None, None], trend_gain)
        forecasts = forecasts + late["base"] + late["swing"]

        innovation = self.factors.of(jnp.where(known, sample.believed - y_hat, 0.0))
        errors = informative * ((forecast + innovation)[:, None, None] - forecasts)
        misfit = errors**2 / (2 * spread + 2 * innovation**2 / _WILD)[:, None, None]
        sharing = self.sharing[:, None, None]
        borrowed = (sharing * misfit).sum(0) - sharing * misfit
        misfit = misfit + sharing * borrowed * _MOST_LENDERS / jnp.maximum(sharing.sum() - 1, _MOST_LENDERS)
        posterior = prior * jnp.exp(misfit.min((1, 2), keepdims=True) - misfit)
        posterior = posterior / _total(posterior)[:, None, None]

        # Two filters in a row each leave their share of an innovation as noise.
        member_gain = jnp.stack([jnp.zeros(()), *(jnp.reshape(each.get("gain", 0.0), ()) for each in heard)])
        gains = 1 - (1 - member_gain[:, None]) * (1 - trend_gain)
        filtered = first + self.factors.signals(_total(posterior * (forecasts + gains * errors)))
        nimble = (trend.base_gain + trend.swing_gain).max() > _NIMBLE
        importance = spread / spread.sum()
        return {
            "y_hat": y_hat,
            "y_filtered": jnp.where((missing < 0.5) & (seen < 0.5) | sample.shift & nimble, y, filtered),
            "gain": (importance * _total(posterior * gains)).sum(),
            "variance": variance,
            "outlier": sample.outlier,
            "shift": sample.shift,
            "smoothed": filtered,
            "cleaned": jnp.where(sample.outlier, y_hat, y),
            "log_likelihood": student_likelihood(innovation, spread, informative),
            "shares": (importance[:, None] * posterior.sum(2)).sum(0),
            "lesson": (
                sample.memory,
                late,
                errors,
                trend_gain,
                posterior,
                innovation,
                known.mean(dtype=float),
            ),
        }

    def advance(
        self,
        base: Array,
        swing: Array,
        slope: Array,
        habit: Array,
        first: Array,
        spread: Array,
        seen: Array,
        cleaned: Array,
        missing: Array,
        lesson: tuple[Any, ...],
        inner: Array = None,
        clock_change: Array = None,
    ) -> Signals:
        watch, late, errors, trend_gain, posterior, innovation, coverage = lesson
        spread = jnp.maximum(spread, _LEAST_VARIANCE)
        squared = jnp.minimum(
            innovation**2, 16 * spread
        )  # a jump must not blunt the evidence that follows it
        base, swing, slope = base + late["base"], swing + late["swing"], slope + late["slope"]
        state = Trend(*self.trends.T).step(base, swing, slope, errors, trend_gain) | {
            "belief": posterior,
            "habit": habit + jnp.maximum(_HABIT_GAIN, 2 / (seen.max() + 2)) * (posterior - habit),
            "first": jnp.where((missing < 0.5) & (seen < 0.5), cleaned, first),
            "watch": watch,
            "spread": spread
            + jnp.maximum(_VARIANCE_GAIN, 1 / (seen.max() + 2)) * (squared - coverage * spread),
            "seen": seen + (missing < 0.5),
        }
        heard = self._ask_members(inner, cleaned, missing)
        pairs = [
            (member, each | {"clock_change": clock_change})
            for member, each in zip(self.members, heard, strict=True)
            if member.ports.state
        ]
        if pairs:
            state["inner"] = jnp.concatenate([join(m.advanced(each), m.ports.state) for m, each in pairs])
        return state

    def forecast(self, state: Signals) -> Array:
        """`y_hat` from the state alone, for a block that must know it before it passes the sample on."""
        heard = self._ask_members(state.get("inner"), state["first"], jnp.ones(self.signals))
        return self._weigh(
            heard, *(state[key] for key in ("base", "swing", "belief", "habit", "first", "seen"))
        )[-1]

    def _weigh(
        self,
        heard: list[Signals],
        base: Array,
        swing: Array,
        belief: Array,
        habit: Array,
        first: Array,
        seen: Array,
    ) -> tuple[Array, ...]:
        """Each candidate's forecast and prior weight, and their mean as factors and as signals."""
        # Candidates lie along the axes (factor, member, trend), and are measured from the first sample.
        offsets = jnp.stack(
            [0 * first, *(jnp.where(seen > 0.5, each["y_hat"] - first, 0.0) for each in heard)]
        )
        forecasts = self.factors.of(offsets).T[..., None] + base + swing
        usual = (1 - _BORROWED_HABIT) * habit + _BORROWED_HABIT * habit.mean(0)
        prior = (1 - self.switching) * belief + self.switching * usual + _UPSET / habit[0].size
        prior = prior / _total(prior)[:, None, None]
        forecast = _total(prior * forecasts)
        return forecasts, prior, forecast, first + self.factors.signals(forecast)

    def _ask_members(self, inner: Array, y: Array, missing: Array) -> list[Signals]:
        """Each member's state, inputs and emitted values."""
        heard, start = [], 0
        for member in self.members:
            signals = {"y": y, "missing": missing}
            if member.ports.state:
                signals |= split(inner[start:], member.ports.state)
                start += sum(signals[name].size for name, _ in member.ports.state)
            heard.append(signals | member.emitted(signals))
        return heard


def _total(values: Array) -> Array:
    return values.sum((1, 2))


def _as_member(member: Any, signals: int) -> Block:
    if not isinstance(member, Block):
        raise InputError(f"{member!r:.40} is not a block. Wrap an outside model in OutsideForecaster.")
    inputs, outputs = dict(member.ports.inputs), dict(member.ports.outputs)
    if inputs.keys() - {"y", "missing", "clock_change"} or outputs.get("y_hat") != (signals,):
        raise InputError(
            f"'{member.name}' cannot be a member: it must turn y and missing into a y_hat of {signals} entries."
        )
    return member
