"""Fitting the parts around the mixture: which signals are counts, the seasons, and the regressors' scale."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tvsim.blocks.forecasters.cascade import Cascade, rooted
from tvsim.tuning.periods import DAYS_IN_WEEK, follows_clock
from tvsim.tuning.preprocessing import ROUNDING, interpolated, noise_scale, principal_axes, within_range

_FEWEST_TO_JUDGE = 5
_LONGEST_SEASON, _MOST_SEASONS, _MOST_PHASES = 1500, 3, 20_000
_RELATED = 4
_FEWEST_COUNTS, _MOST_COUNTS_APART = 30, 1000  # the second, between the two nearest values
_LIKELY_MOVE = 0.1  # of a regressor that has not moved yet, as a share of its value
_CLEARLY = 0.02  # in log-likelihood a row


def count_sizes(y: np.ndarray) -> np.ndarray:
    """The size of one count in each column of counts whose noise is more even on the scale of their roots; else 0."""
    sizes = np.array([_quantum(column[np.isfinite(column)]) for column in y.T])
    for column in np.flatnonzero(sizes):
        counts = interpolated(y[:, [column]]).ravel() / sizes[column]
        roots = rooted(counts, np.ones(1))
        plain, even = (np.diff(each, 2).std() for each in (counts, roots))
        # The Gaussian likelihoods of the two, with the root's Jacobian 1/(2·root).
        if even * np.exp(np.log(2 * roots).mean() + _CLEARLY) >= plain:
            sizes[column] = 0.0
    return sizes


def _quantum(values: np.ndarray) -> float:
    """The number of which all values are whole multiples, as counts are in any unit. It is 0 if there is none."""
    if len(values) < _FEWEST_COUNTS or values.min() < 0 or not np.ptp(values):
        return 0.0
    distinct = np.unique(np.append(values, 0.0))
    gaps = np.diff(distinct)
    # Only small gaps are divided, since a large multiple would magnify the rounding of a candidate.
    gaps = np.sort(gaps[gaps > ROUNDING * values.max()])[:_FEWEST_COUNTS]
    candidates = gaps[0] / np.arange(1, _MOST_COUNTS_APART + 1)
    multiples = gaps[:, None] / candidates
    fits = (abs(multiples - np.round(multiples)) < 1e-3).all(axis=0)
    # Among so many counts, two would lie closer than the nearest do here. Means of a few readings keep apart.
    fits &= len(distinct) ** 2 * (gaps[0] - candidates) < 7 * np.ptp(values)
    return float(candidates[fits.argmax()]) if fits.any() else 0.0


def cascade_for(
    y: np.ndarray,
    counts: np.ndarray,
    periods: Sequence[float],
    local_day: float | None,
    regressors: np.ndarray | None,
) -> Callable[..., Cascade]:
    """What builds the cascade for these rows, free of outliers, around a mixture."""
    filled, inner = interpolated(y), rooted(y, counts)
    seasons = [*periods[:1], *(DAYS_IN_WEEK * day for day in periods[:1] if len(y) >= 2 * DAYS_IN_WEEK * day)]
    seasons = [season for season in (*seasons, *periods[1:]) if season <= _LONGEST_SEASON][:_MOST_SEASONS]
    while sum(seasons) * y.shape[1] > _MOST_PHASES:
        seasons.remove(max(seasons))
    bridged = interpolated(inner)
    changes = np.diff(bridged, axis=0, prepend=bridged[:1]) / noise_scale(inner)
    known = [column[np.isfinite(column)] for column in y.T]
    unsized = ~np.nan_to_num(y).any(axis=0)
    settings = {
        "start": [np.median(values[:3]) if len(values) else 0.0 for values in known],
        "start_known": [len(values) >= _FEWEST_TO_JUDGE for values in known],
        "scale": np.where(unsized, noise_scale(inner), noise_scale(y)),
        "unsized": unsized,
        "step": np.quantile(abs(np.diff(filled, axis=0, prepend=filled[:1])), 0.95, axis=0),
        "counts": counts,
        "seasons": seasons,
        "local": follows_clock(np.array(seasons), local_day),
        "related": principal_axes(changes)[:, :_RELATED],
    }
    if regressors is not None:
        usual = interpolated(within_range(regressors))
        centre, spread = usual.mean(axis=0), usual.std(axis=0)
        settings["centre"] = centre
        settings["spread"] = np.where(spread > ROUNDING * abs(centre), spread, _LIKELY_MOVE * abs(centre))
    return partial(Cascade, name="forecaster", **settings)
