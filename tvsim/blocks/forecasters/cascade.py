"""The forecaster that tuning builds: a screen, a mixture, a regression on its errors, and their weighted mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals, join, split
from tvsim.blocks.forecasters.base import Forecaster, settings_of, student_likelihood
from tvsim.blocks.forecasters.mixture import Mixture
from tvsim.blocks.forecasters.regression import Lags, Regressors, blank_fit, predicted, refitted
from tvsim.blocks.forecasters.screen import Screen
from tvsim.blocks.forecasters.weighing import weights_from, with_errors
from tvsim.compiler.arrays import Array, namespace
from tvsim.errors.checks import as_floats

_COUNT_SHIFT = 3 / 8  # Anscombe's
_FAR = 4  # standard deviations
_FIRST_JUMP = 100  # standard deviations: wild, but one more row confirms it
# The mean squares that are kept: of the final error, fast and slow; and in the mixture's terms,
# of its error, slow and fast, of that error times what it believed, and of the corrected error.
_MOMENT_GAINS = np.array([[0.02], [0.001], [0.001], [0.005], [0.005], [0.005]])


class Cascade(Forecaster):
    """A `Mixture` behind a screen, with its errors predicted by a regression.

    1. The screen holds back wild values, each signal by itself, and absorbs the level shifts among them.
    2. Counts go to the scale √(y + 3/8), on which their noise is even.
    3. The mixture forecasts and filters.
    4. A ridge regression predicts the mixture's error from recent and seasonal lags; a second one adds the
       regressors.
    5. The plain mean, the mixture and its corrections are weighed by their squared errors over about a thousand
       samples, so a part that does not help does no harm.

    Inputs `y` and `missing`; `regressors` and `regressors_missing` if it has any; `clock_change` if the mixture
    takes it. A run can record what it can of a `Mixture`, and `weights`, those of step 5.

    Parameters
    ----------
    mixture : Mixture
        For the data after step 2.
    start, start_known : array_like
        For each signal, a value near its first ones, and 1 if there is such a value.
    scale, step : array_like
        The size of each signal's noise, and that of a large change from one sample to the next.
    counts : array_like
        For each signal that step 2 applies to, the size of one count; 0 for the others.
    unsized : array_like
        1 for each signal that has shown no value but zero. Its unit is taken from its first move.
    seasons, local, related : array_like
        As in `Lags`.
    centre, spread : array_like
        As in `Regressors`.
    """

    outside_inputs = ("regressors",)
    linearization_note = (
        "The forecaster's screen, regression and weights are held where constant data leave them."
    )

    def __init__(
        self,
        mixture: Mixture,
        *,
        start: ArrayLike,
        start_known: ArrayLike,
        scale: ArrayLike,
        step: ArrayLike,
        counts: ArrayLike,
        seasons: ArrayLike,
        local: ArrayLike,
        related: ArrayLike,
        unsized: ArrayLike = 0.0,
        centre: ArrayLike = (),
        spread: ArrayLike = (),
        name: str | None = None,
    ) -> None:
        d, lengths = mixture.signals, as_floats(seasons, "seasons")
        self.mixture = mixture
        self.start, self.start_known, self.scale, self.step, self.counts = (
            as_floats(each, "a forecaster's setting").reshape(d)
            for each in (start, start_known, scale, step, counts)
        )
        self.unsized = as_floats(unsized, "unsized") + np.zeros(d)
        slots = tuple(round(length) for length in lengths.tolist())
        self.lags = Lags(
            lengths, slots, as_floats(local, "local"), as_floats(related, "related").reshape(d, -1)
        )
        self.regressors = None
        inputs = {name: shape for name, shape in mixture.ports.inputs if name == "clock_change"}
        screen = Screen(*np.zeros((len(Screen._fields), d)))._replace(unit=np.ones(d), record=self.step)
        state = self.lags.blank() | {
            "mixed": mixture.initial_state,
            "fit": blank_fit(d, self.lags.feature_count),
        }
        if count := np.size(centre):
            self.regressors = Regressors(as_floats(centre, "centre"), as_floats(spread, "spread"))
            inputs |= {"regressors": (count,), "regressors_missing": (count,)}
            state["outside"] = self.regressors.blank()
            state["wider_fit"] = blank_fit(d, self.lags.feature_count + self.regressors.feature_count)
        noise = np.stack([self.scale] * 2 + [mixture.factors.scale] * 4)
        state |= {"screen": np.stack(screen), "moments": noise**2, "mean": np.zeros(d), "signed": np.zeros(d)}
        state["evidence"] = np.zeros((3 + bool(count), d))
        if self.unsized.any():
            state["home_unit"] = np.ones(d)
        super().__init__(d, state, name, mixture.dt, inputs)

    @property
    def members(self) -> tuple[Block, ...]:
        return self.mixture.members

    @property
    def switching(self) -> float:
        return self.mixture.switching

    @property
    def sharing(self) -> np.ndarray:
        return self.mixture.sharing

    def settings(self) -> dict[str, Any]:
        own = settings_of(self, "mixture", "start", "start_known", "scale", "step", "counts", "unsized")
        own |= {"seasons": self.lags.seasons, "local": self.lags.local, "related": self.lags.related}
        return own | (self.regressors._asdict() if self.regressors else {})

    def emit(
        self,
        screen: Array,
        mixed: Array,
        recent: Array,
        fit: Array,
        moments: Array,
        mean: Array,
        signed: Array,
        evidence: Array,
        seen: Array,
        y: Array,
        missing: Array,
        phases: Array = None,
        position: Array = None,
        outside: Array = None,
        wider_fit: Array = None,
        home_unit: Array = 1.0,
    ) -> Signals:
        fast, slow, mixture_slow, mixture_fast, believed, corrected = moments
        started, inner = seen > 0.5, split(mixed, self.mixture.ports.state)

        # Each candidate's forecast, and their weighted mean.
        forecast = self.mixture.forecast(inner)
        deviation = jnp.sqrt(mixture_slow + 0.01 * self.mixture.factors.scale**2)
        rows = self.lags.at_phase(phases, position) if self.lags.slots else []
        features = [self.lags.features(recent, rows, forecast, deviation)]
        if self.regressors:
            height = jnp.tanh((forecast - rooted(mean, self.counts)) / (4 * deviation))
            features.append(jnp.concatenate([features[0], self.regressors.features(outside, height)], 1))
        corrections = deviation * jnp.stack([0 * mean, *map(predicted, (fit, wider_fit), features)])
        variances = jnp.stack([mixture_fast, *[corrected] * len(features)])
        forecasts = jnp.concatenate([mean[None], self._squared(forecast + corrections, variances)])
        weights = weights_from(evidence)
        expected = started * (weights * forecasts).sum(0)

        # A first value that nothing can judge may be wild, so the learners measure from it and keep their digits.
        home, before = jnp.where(self.start_known > 0.5, 0.0, y), Screen(*screen)
        before = before._replace(
            home=jnp.where(started, before.home, home), origin=jnp.where(started, before.origin, home)
        )
        if "home_unit" in dict(self.ports.state):
            before, home_unit = self._sized(before, home_unit, y, missing < 0.5)
        usual = jnp.sqrt(jnp.maximum(jnp.maximum(fast, slow), self.scale**2))
        verdict, after = before.step(
            y,
            missing < 0.5,
            jnp.where(started, expected, self.start_known * self.start),
            usual,
            moving=fast > 1e-4 * self.scale**2,
            # The same limit on the scale of the root.
            skew=jnp.where(self.counts > 0, 1 / (4 * jnp.maximum(mean, _count_size(self.counts))), 0.0),
            home_unit=home_unit,
        )
        accepted = (missing < 0.5) & ~verdict.wild
        value = jnp.where(accepted, rooted(verdict.tame, self.counts), forecast)

        # Each candidate's estimate of the sample's mean, and theirs.
        heard = inner | {"y": value, "missing": 1.0 - accepted}
        heard |= self.mixture.emitted(heard)
        gain = accepted * jnp.clip(believed / (mixture_fast + 1e-12 * deviation**2), 0.0, 1.0)
        shift = heard["shift"] & (before.trust.sum() >= 0)  # the mixture has not seen the glitches
        estimate = jnp.where(shift | ~started, value, heard["smoothed"])
        estimates = self._squared(estimate + (1 - gain) * corrections, (1 - gain**2) * variances)
        mean = mean + accepted * jnp.maximum(1e-4, 1 / (seen + 1)) * (verdict.tame - mean)
        # The evidence comes a row too late for a level shift, so the plain mean gives way to a new or trusted jump.
        # It does so too while two samples in a row lie far from it.
        away = abs(verdict.tame - mean)
        left = accepted & (away > _FAR * jnp.sqrt(slow)) & (abs(y - before.last) < before.unit * away / 2)
        plain = jnp.where(
            shift & ((after.record > 2 * before.record) | (before.trust > 0)),
            verdict.tame,
            jnp.where(left, estimates[0], mean),
        )
        filtered = (weights * jnp.concatenate([plain[None], estimates])).sum(0)
        filtered = after.outward(jnp.where(started, filtered, verdict.tame))

        known, variance = accepted & started, fast + 1e-12 * self.scale**2
        error = known * (verdict.tame - expected)
        # A signal that has never been negative is not estimated to be, which a constraint might not allow.
        y_hat = started * jnp.maximum(before.forecast(expected), jnp.where(signed > 0.5, -jnp.inf, 0.0))
        signed = (signed > 0.5) | (accepted | verdict.followed) & (y < 0)
        filtered = jnp.where(
            verdict.followed, y, jnp.maximum(filtered, jnp.where(signed | ~started, -jnp.inf, 0.0))
        )
        settled = {"screen": jnp.stack(after), "mean": mean, "signed": signed, "seen": seen + accepted}
        if "home_unit" in dict(self.ports.state):
            settled["home_unit"] = home_unit
        return {
            "y_hat": y_hat,
            "y_filtered": jnp.where(missing > 0.5, y_hat, filtered),
            "variance": before.unit**2 * variance,
            "log_likelihood": student_likelihood(error / self.scale, variance / self.scale**2, known),
            "outlier": verdict.outlier,
            "gain": heard["gain"],
            "shares": heard["shares"],
            "weights": weights,
            "lesson": (
                heard,
                rows,
                features,
                deviation,
                corrections,
                accepted,
                error,
                verdict.tame - forecasts,
            ),
            "settled": settled,
        }

    def advance(
        self,
        recent: Array,
        fit: Array,
        moments: Array,
        evidence: Array,
        seen: Array,
        lesson: tuple[Any, ...],
        settled: Signals,
        weights: Array,
        phases: Array = None,
        position: Array = None,
        outside: Array = None,
        wider_fit: Array = None,
        regressors: Array = None,
        regressors_missing: Array = None,
        clock_change: Array = None,
    ) -> Signals:
        heard, rows, features, deviation, corrections, accepted, error, errors = lesson
        known, value = accepted & (seen > 0.5), heard["y"]
        missed, believed = known * (value - heard["y_hat"]), heard["y_filtered"] - heard["y_hat"]
        squares = [
            error**2,
            error**2,
            missed**2,
            missed**2,
            missed * believed,
            (missed - corrections[1]) ** 2,
        ]
        lags = {"recent": recent, "phases": phases, "position": position}
        jump = 0.0 if clock_change is None else clock_change
        state = self.lags.advance(lags, rows, value, missed, known, seen, jump)
        state |= {
            "fit": refitted(fit, features[0], missed / deviation, known),
            "moments": moments
            + known * jnp.maximum(_MOMENT_GAINS, 1 / (seen + 2)) * (jnp.stack(squares) - moments),
            "evidence": with_errors(evidence, weights, known * errors, moments[1] + 1e-12 * self.scale**2),
        }
        if self.regressors:
            state["wider_fit"] = refitted(wider_fit, features[1], missed / deviation, known)
            state["outside"] = self.regressors.advance(outside, regressors, regressors_missing)
        mixed = self.mixture.advanced(heard | {"clock_change": clock_change})
        # What is learnt has no slope, so a linearization is that of the filter as it stands.
        return stop_gradient(state | settled) | {
            "mean": settled["mean"],
            "mixed": join(mixed, self.mixture.ports.state),
        }

    def _sized(self, screen: Screen, home_unit: Array, y: Array, known: Array) -> tuple[Screen, Array]:
        """While the learners have seen only zeros of an unsized signal, each new move sets its unit afresh.

        A move that is small beside the signal's level counts as its noise, and any other as a jump.
        """
        move, level = abs(y - screen.origin), abs(screen.origin)
        is_first = (self.unsized > 0.5) & known & (screen.record == 0) & (screen.length < 0.5) & (move > 0)
        # Either end of a jump may be a glitch, so the smaller one sets the unit.
        smaller = jnp.where(y * level == 0, move, jnp.minimum(abs(y), level))
        unit = jnp.where(move < level / 2, move, smaller / _FIRST_JUMP) / self.scale
        screen = screen._replace(unit=jnp.where(is_first, unit, screen.unit))
        return screen, jnp.where(is_first, unit, home_unit)

    def _squared(self, root: Array, variance: Array) -> Array:
        """The mean of a count, from the mean and variance of its root."""
        return jnp.where(self.counts > 0, self.counts * (root * abs(root) - _COUNT_SHIFT + variance), root)


def rooted(y: Array, counts: Array) -> Array:
    """√(y/count + 3/8) for the signals whose counts have a size. It is odd, in case they turn negative."""
    xp, shifted = namespace(y, counts), y / _count_size(counts) + _COUNT_SHIFT
    return xp.where(counts > 0, shifted / xp.sqrt(abs(shifted) + 1e-12), y)


def _count_size(counts: Array) -> Array:
    return namespace(counts).where(counts > 0, counts, 1.0)
