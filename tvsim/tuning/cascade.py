"""Fitting the parts around the mixture: which signals are counts, the seasons, and the regressors' scale."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from tvsim.blocks.forecasters.cascade import Cascade, rooted
from tvsim.tuning.periods import DAYS_IN_WEEK, follows_clock
from tvsim.tuning.preprocessing import interpolated, noise_scale, principal_axes, within_range

_FEWEST_TO_JUDGE = 5
_LONGEST_SEASON, _MOST_SEASONS, _MOST_PHASES = 1500, 3, 20_000
_RELATED = 4
_CLEARLY = 0.02  # in log-likelihood a row


def count_columns(y: np.ndarray) -> np.ndarray:
    """The columns of whole numbers, none negative, whose noise is more even on the scale of their roots."""
    whole = (np.isnan(y) | ((y >= 0) & (y == np.round(y)))).all(axis=0) & (np.isfinite(y).sum(axis=0) >= 30)
    if not whole.any():
        return whole
    filled = interpolated(y)
    roots = abs(rooted(filled, whole)) + 1e-300
    plain, even = (np.diff(each, 2, axis=0).std(axis=0) + 1e-300 for each in (filled, roots))
    return whole & (np.log(even) + np.log(2 * roots).mean(axis=0) + _CLEARLY < np.log(plain))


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
    changes = np.diff(interpolated(inner), axis=0, prepend=interpolated(inner)[:1]) / noise_scale(inner)
    settings = {
        "start": [
            np.median(column[np.isfinite(column)][:3]) if np.isfinite(column).any() else 0.0 for column in y.T
        ],
        "start_known": np.isfinite(y).sum(axis=0) >= _FEWEST_TO_JUDGE,
        "scale": noise_scale(y),
        "step": np.quantile(abs(np.diff(filled, axis=0, prepend=filled[:1])), 0.95, axis=0),
        "counts": counts,
        "seasons": seasons,
        "local": follows_clock(np.array(seasons), local_day),
        "related": principal_axes(changes)[:, :_RELATED],
    }
    if regressors is not None:
        usual = interpolated(within_range(regressors))
        spread = usual.std(axis=0)
        settings["centre"] = usual.mean(axis=0)
        settings["spread"] = np.where(spread > 1e-12 * abs(usual).max(axis=0), spread, 1.0)
    return partial(Cascade, name="forecaster", **settings)
