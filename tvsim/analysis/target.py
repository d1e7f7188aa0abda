"""The expected cost at each sample, and its optimizer: what a run is measured against."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from tvsim.blocks.descent import descend
from tvsim.compiler.arrays import row_norms
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats, as_number
from tvsim.errors.tables import as_table
from tvsim.problems import Problem

_REFERENCE_TOLERANCE = 1e-6
_ROUNDING = 1e-12
_MOST_SMOOTHING = 1000


@dataclass(frozen=True)
class Target:
    """The expected cost is f at `samples[k]`, or its average over the rows of that with `weights`."""

    problem: Problem
    samples: np.ndarray
    weights: np.ndarray | None
    path: np.ndarray

    @classmethod
    def of(cls, problem: Problem, mean: Any, length: int, reference: Any = None) -> Self:
        """From the expected data, one a row, or from equally likely draws of shape (time, draw, signal)."""
        if isinstance(mean, cls):
            return mean
        if isinstance(mean, xr.DataArray):
            mean = mean.transpose("time", ..., missing_dims="ignore")
        samples = as_floats(mean, "mean")
        if samples.ndim == 1 == problem.d:
            samples = samples[:, None]
        if (
            samples.ndim not in (2, 3)
            or not samples.size
            or samples.shape[:: samples.ndim - 1] != (length, problem.d)
        ):
            raise InputError(
                f"mean has shape {samples.shape}, but it needs one row for each of the {length} samples, "
                f"with d = {problem.d} entries."
            )
        weights = np.full(samples.shape[1], 1 / samples.shape[1]) if samples.ndim == 3 else None
        if reference is None:
            return cls(problem, samples, weights, problem.solve(samples, weights))
        target = cls(problem, samples, weights, as_table(reference, "reference", problem.n, length))
        # A step of 1/L covers at least μ/L of the way to the optimizer. Where that leaves a doubt, solve.
        sizes = np.abs(target.path).max(axis=0)
        moved = row_norms(target.steps(target.path, 1, 1 / problem.L) - target.path)
        if (moved * problem.L <= problem.mu * _REFERENCE_TOLERANCE * sizes.min()).all():
            return target
        excess = np.abs(problem.solve(samples, weights) - target.path) - _REFERENCE_TOLERANCE * sizes
        if not (excess <= _ROUNDING * sizes.max()).all():
            raise InputError(
                f"reference is not the optimizer at mean, least of all at sample {excess.max(axis=1).argmax()}. "
                "Leave it out, or give problem.solve(mean) for the diagram's own problem."
            )
        return target

    @classmethod
    def smoothed(cls, problem: Problem, y: np.ndarray, width: float) -> Self:
        """From a centred Gaussian window over the samples, with a standard deviation of `width` samples."""
        samples, weights = gaussian_average(problem, y, width, slice(0, len(y)))
        return cls(problem, samples, weights, problem.solve(samples, weights))

    @property
    def mean(self) -> np.ndarray:
        """The expected data."""
        return self.samples if self.weights is None else self.weights @ self.samples

    @property
    def drift(self) -> np.ndarray:
        """‖x*ₖ − x*ₖ₋₁‖, and 0 at the first sample."""
        return row_norms(np.diff(self.path, axis=0, prepend=self.path[:1]))

    def steps(self, start: np.ndarray, count: int, size: float) -> np.ndarray:
        """Prox-gradient steps on each sample's expected gradient, from that sample's row of `start`."""
        return descend(self.problem, start, self.samples, self.weights, count, size, False)[0]


def gaussian_average(
    problem: Problem, y: np.ndarray, width: float, rows: slice
) -> tuple[np.ndarray, np.ndarray | None]:
    """The samples and weights that average the cost over a centred Gaussian window, for some rows of y.

    Where the gradient is affine in y, that is the cost at the averaged data. Gaps are bridged by straight lines.
    """
    if not 1 <= as_number(width, "smoothing") <= _MOST_SMOOTHING:
        raise InputError(f"smoothing = {width:g} must be from 1 to {_MOST_SMOOTHING} samples.")
    reach = round(4 * width)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    weights /= weights.sum()
    start, stop = max(rows.start - reach, 0), min(rows.stop + reach, len(y))
    margins = reach - (rows.start - start), reach - (stop - rows.stop)
    padded = np.pad(_bridged(y, start, stop), (margins, (0, 0)), mode="symmetric")
    if problem.affine_in_y:
        return np.column_stack([np.convolve(column, weights, "valid") for column in padded.T]), None
    return np.lib.stride_tricks.sliding_window_view(padded, len(weights), axis=0).mT, weights


def _bridged(y: np.ndarray, start: int, stop: int) -> np.ndarray:
    part = y[start:stop].copy()
    for column in np.flatnonzero(np.isnan(part).any(0)):
        seen = np.flatnonzero(~np.isnan(y[:, column]))
        if not len(seen):
            raise InputError(f"column {column} of y has no values. Leave it out.")
        part[:, column] = np.interp(np.arange(start, stop), seen, y[seen, column])
    return part


def notes_on_mean(problem: Problem, mean: Any) -> tuple[str, ...]:
    """A warning if the mean of the data does not determine the expected cost."""
    if problem.affine_in_y or isinstance(mean, Target) or np.ndim(mean) not in (1, 2):
        return ()
    return (
        "The gradient is not affine in y, so the target, the optimizer at the mean of the data, "
        "is not the optimizer of the expected cost.",
    )
