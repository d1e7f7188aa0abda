"""Whether a filter's innovations look as it assumes: centred, white, and of the size that it expects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from scipy import special

from tvsim.errors import InputError

_LAGS = 10
_FEWEST = 30
_FALSE_ALARM = 0.01
# In a long series the slightest flaw is significant, so a flaw must also be this large.
_BIAS, _CORRELATION, _SCALE = 0.1, 0.1, 1.5


@dataclass(frozen=True, eq=False)
class InnovationReport:
    """Statistics of the innovations, one for each signal. They are NaN where there is too little to judge.

    Attributes
    ----------
    names : list of str
    samples : ndarray
        The number of innovations.
    bias : ndarray
        Their mean, in units of their root mean square.
    correlation : ndarray
        Their largest autocorrelation over ten lags, with its sign.
    whiteness : ndarray
        The p-value of the Ljung-Box test over those lags.
    scale : ndarray
        Their mean square over the variance that the filter expected. NaN if it expects none.
    """

    names: list[str]
    samples: np.ndarray
    bias: np.ndarray
    correlation: np.ndarray
    whiteness: np.ndarray
    scale: np.ndarray

    @property
    def flaws(self) -> dict[str, list[str]]:
        """The signals that fail each check, both significantly and by enough to matter."""
        level = _FALSE_ALARM / len(self.names)
        by_chance = -special.ndtri(level / 2) / np.sqrt(np.maximum(self.samples, 1))
        failed = {
            "biased": abs(self.bias) > np.maximum(_BIAS, by_chance),
            "correlated": (self.whiteness < level) & (abs(self.correlation) > _CORRELATION),
            "of the wrong size": abs(np.log(self.scale)) > np.maximum(np.log(_SCALE), np.sqrt(2) * by_chance),
        }
        return {flaw: list(compress(self.names, mask)) for flaw, mask in failed.items() if mask.any()}

    def __str__(self) -> str:
        if np.isnan(self.bias).all():
            return f"Innovations: not judged, which takes {_FEWEST} rows that vary."
        found = [
            f"{flaw} in {', '.join(names[:3])}{f' and {len(names) - 3} more' if len(names) > 3 else ''}"
            for flaw, names in self.flaws.items()
        ]
        sound = "as the filter assumes, up to chance"
        figures = (
            f"bias {np.nanmax(abs(self.bias)):.2f}, autocorrelation {np.nanmax(abs(self.correlation)):.2f}"
        )
        if not np.isnan(self.scale).all():
            figures += f", variance {self.scale[np.nanargmax(abs(np.log(self.scale)))]:.2f} of the expected"
        return f"Innovations: {'; '.join(found) or sound} (at worst: {figures})."


def innovation_report(
    innovations: Any, variance: Any = None, names: Sequence[str] | None = None
) -> InnovationReport:
    """Check innovations for bias, whiteness and scale.

    Parameters
    ----------
    innovations : array_like
        Each sample less its forecast, one a row. NaN marks a missing entry.
    variance : array_like, optional
        The variance that the filter expected of each.
    names : sequence of str, optional

    Returns
    -------
    InnovationReport

    Examples
    --------
    >>> errors = np.random.default_rng(0).standard_normal((500, 2)) + [0, 0.5]  # synthetic
    >>> innovation_report(errors, names=["flow", "level"]).flaws
    {'biased': ['level']}
    """
    errors = np.asarray(innovations, float)
    errors = errors[:, None] if errors.ndim == 1 else errors
    if errors.ndim != 2 or (names is not None and len(names) != errors.shape[1]):
        raise InputError(
            f"the innovations have shape {errors.shape}. Give one sample a row, and a name a column."
        )
    seen = np.isfinite(errors)
    samples = seen.sum(axis=0)
    errors = np.where(seen, errors, 0.0)
    with np.errstate(all="ignore"):
        scale = np.full(len(samples), np.nan)
        if variance is not None:
            variance = np.asarray(variance, float).reshape(-1, len(samples))
            scale = (errors**2).sum(axis=0) / (seen * variance).sum(axis=0)
            errors = errors / np.sqrt(variance)
        errors = errors / np.sqrt((errors**2).sum(axis=0) / samples)
        bias = errors.sum(axis=0) / samples
        centred = seen * (errors - bias) / np.sqrt(1 - bias**2)
        lags = range(1, _LAGS + 1)
        pairs = np.maximum([(seen[lag:] & seen[:-lag]).sum(axis=0) for lag in lags], 1)
        acf = np.nan_to_num([(centred[lag:] * centred[:-lag]).sum(axis=0) / samples for lag in lags])
    whiteness = special.chdtrc(_LAGS, samples * (samples + 2) * (acf**2 / pairs).sum(axis=0))
    correlation = np.take_along_axis(acf, abs(acf).argmax(axis=0)[None], axis=0)[0]
    judged = np.where((samples >= _FEWEST) & np.isfinite(bias), 1.0, np.nan)
    labels = [f"signal {i}" for i in range(len(samples))] if names is None else list(names)
    return InnovationReport(labels, samples, *judged * np.array([bias, correlation, whiteness, scale]))


def report_on(signals: dict[str, np.ndarray], rows: slice, names: Sequence[str] | None) -> InnovationReport:
    """The report on some rows of a recipe's run. `names` are those of the data's columns."""
    measured = signals["measured"]
    errors = measured - signals["expected"]
    if "variance" in signals:
        errors[signals["outlier"]] = np.nan  # they are reported by themselves
    # A first value has no forecast, and a signal that never moves has only rounding errors.
    errors[np.isfinite(measured).argmax(axis=0), np.arange(errors.shape[1])] = np.nan
    errors[:, np.fmax.reduce(measured) == np.fmin.reduce(measured)] = np.nan
    if "pull" in signals or "y_hat" not in signals:
        names = [f"x[{i}]" for i in range(errors.shape[1])]
    variance = signals["variance"][rows] if "variance" in signals else None
    return innovation_report(errors[rows], variance, names)
