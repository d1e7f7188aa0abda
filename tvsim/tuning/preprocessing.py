"""Preparing training rows for a fit: gaps bridged, outliers blanked, one scale, and principal axes."""

import numpy as np
from scipy.ndimage import median_filter

from tvsim.blocks.forecasters.outliers import OUTLIER

#: A difference below this share of the values themselves is taken for rounding.
ROUNDING = 1e-12
_STEADY = 1e-6  # a column that varies by less, in units of its noise, is constant
_LIKELY_NOISE = 0.01  # of a column that has shown none, as a share of its value
_FEWEST_TO_JUDGE, _FEWEST_FOR_RANGE = 20, 5
_CLEARLY = 0.05  # in log-likelihood an entry


def interpolated(y: np.ndarray) -> np.ndarray:
    """Bridge each column's gaps with straight lines; a column with no value becomes zero."""
    rows = np.arange(len(y))
    filled = np.zeros_like(y)
    for column, seen in enumerate(np.isfinite(y).T):
        if seen.any():
            filled[:, column] = np.interp(rows, rows[seen], y[seen, column])
    return filled


def without_outliers(y: np.ndarray) -> np.ndarray:
    """Blank the bursts far outside a column's usual range, and the few values far from their neighbours."""
    y = within_range(y)
    filled = interpolated(y)
    distances = abs(filled - median_filter(filled, (5, 1), mode="mirror"))
    distances[distances < ROUNDING * abs(filled)] = 0.0
    return np.where(np.apply_along_axis(_are_far, 0, distances), np.nan, y)


def within_range(y: np.ndarray) -> np.ndarray:
    """Blank what lies far outside the range of a column's middle values, if those vary."""
    y = y.copy()
    for column in y.T:
        if np.isfinite(column).sum() >= _FEWEST_FOR_RANGE:
            low, high = np.nanquantile(column, [0.2, 0.8], method="nearest")
            if high > low:
                column[abs(column - (low + high) / 2) > OUTLIER * (high - low)] = np.nan
    return y


def _are_far(sizes: np.ndarray) -> np.ndarray:
    """The yardstick leaves out the largest 5% of those above zero, so that outliers do not hide one another."""
    usual = np.sort(sizes)[: -max(int(np.count_nonzero(sizes)) // 20, 1)]
    if len(sizes) < _FEWEST_TO_JUDGE or not usual.any():
        return np.zeros(len(sizes), bool)
    return sizes > OUTLIER * np.sqrt(np.mean(usual**2))


def noise_scale(y: np.ndarray) -> np.ndarray:
    """Estimate each column's noise from second differences, which a smooth path hardly enters."""
    scale = np.zeros(y.shape[1])
    for column, seen in enumerate(np.isfinite(y).T):
        values = y[seen, column]
        if len(values) > 2 and np.ptp(values) > ROUNDING * abs(values).max():
            bends = abs(np.diff(values, 2))
            bends[bends < ROUNDING * np.maximum(abs(values[2:]), abs(values[:-2]))] = 0.0
            # White noise of variance σ² has second differences of variance 6σ².
            wiggle = np.sqrt(np.mean(bends[~_are_far(bends)] ** 2) / 6)
            scale[column] = max(wiggle, 1e-6 * values.std())
        elif len(values):
            scale[column] = _LIKELY_NOISE * abs(values).min()
    # A column of zeros shows no unit. A `Cascade` learns it later; for other blocks it is like the rest.
    return np.where(scale > 0, scale, np.median(scale[scale > 0]) if scale.any() else 1.0)


def factor_axes(y: np.ndarray) -> np.ndarray:
    """The principal axes, unless the columns jump one at a time, which would show in every factor.

    The changes are then clearly more likely, under Laplace's distribution, in the columns themselves.
    Either way `y` is in units of its noise, and the axes come by falling variance.
    """
    axes, changes = principal_axes(y), np.diff(y, axis=0, prepend=y[:1])
    apart, together = (np.log(abs(each).mean(axis=0) + _STEADY).mean() for each in (changes, changes @ axes))
    if apart + _CLEARLY < together:
        return np.eye(len(axes))[:, np.argsort(-y.var(axis=0), kind="stable")]
    return axes


def principal_axes(y: np.ndarray) -> np.ndarray:
    """Orthonormal axes as columns, by falling variance, for `y` in units of its noise.

    A constant signal keeps an axis to itself.
    """
    is_steady = np.ptp(y, axis=0) <= _STEADY
    varies, axes = np.flatnonzero(~is_steady), np.eye(y.shape[1])
    centred = y[:, varies] - y[:, varies].mean(axis=0)
    axes[np.ix_(varies, varies)] = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return axes[:, np.argsort(is_steady, kind="stable")]
