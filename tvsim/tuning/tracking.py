"""From a model and a series to a decision for every row, in one call."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

import tvsim
from tvsim.blocks import Diagram
from tvsim.blocks.forecasters.outliers import OUTLIER
from tvsim.errors import InputError
from tvsim.stored import TRACKING_RESULT
from tvsim.tuning.comparison import compare, stronger_rival
from tvsim.tuning.innovations import InnovationReport, report_on
from tvsim.tuning.samples import as_series, signal_names
from tvsim.tuning.tuned import TunedFilter
from tvsim.tuning.tuner import check_options, tune

_STORED = {"x": "decision", "ahead": "decision for the next sample, before it is seen", "y": "sample"}


@dataclass(frozen=True, eq=False, repr=False)
class TrackResult:
    """What `track` returns. Print it for a summary.

    Attributes
    ----------
    x : xarray.DataArray
        The decisions, (time, state).
    ahead : xarray.DataArray
        In each row, the decision for the *next* sample, made before that is seen.
    y : xarray.DataArray
        The data, (time, signal).
    filter : TunedFilter
        It stands after the last row, ready to step on or to be saved.
    train : int
        The number of training rows. Their decisions use settings chosen from all of them.
    comparison : xarray.Dataset or None
        Along the dimension `approach`: each method's `decisions`, its `excess_cost` on each later row,
        and their mean, the `score`.
        None without both training rows and later rows.
    innovations : InnovationReport
        On the later rows, or on the training rows if there are no others.
    weights : dict
        Each forecaster's mean weight on the later rows.
    outliers : ndarray
        The rows in which an innovation was too large to be believed at once.
    """

    x: xr.DataArray
    ahead: xr.DataArray
    y: xr.DataArray
    filter: TunedFilter
    train: int
    comparison: xr.Dataset | None
    innovations: InnovationReport
    weights: dict[str, float]
    outliers: np.ndarray

    @property
    def system(self) -> Diagram:
        """The filter's diagram."""
        return self.filter.system

    @property
    def choices(self) -> dict[str, Any]:
        """What tuning chose."""
        return self.filter.choices

    @property
    def missing_entries(self) -> int:
        return int(np.isnan(self.y.values).sum())

    @property
    def missing_samples(self) -> int:
        """The rows in which every entry is missing."""
        return int(np.isnan(self.y.values).all(axis=1).sum())

    @property
    def notes(self) -> list[str]:
        """What a reader of the decisions should know."""
        notes = [missing_note(self.missing_entries, self.missing_samples)]
        unseen = np.flatnonzero(np.isnan(self.y.values).all(axis=0))
        if self.train and len(unseen):
            names = signal_names(self.y) or [str(column) for column in range(self.y.shape[1])]
            notes.append(
                f"Columns with no value at all are taken as zero: {', '.join(names[i] for i in unseen)}."
            )
        if len(self.outliers):
            first = self.y.indexes["time"][self.outliers[0]]
            notes.append(
                f"Outliers: {len(self.outliers):,}, the first at {first}. Such a row has an innovation of over "
                f"{OUTLIER} standard deviations, which is learnt only if the next row confirms it."
            )
        if self.train:
            notes.append(
                f"The first {self.train:,} decisions use settings chosen from all of those rows. "
                "No later decision depends on the values in a row after its own."
            )
        return notes

    def to_dataset(self) -> xr.Dataset:
        """The data, the decisions and the comparison as one dataset, which `to_netcdf` can store."""
        dataset = xr.Dataset(
            {
                name: getattr(self, name).drop_attrs().assign_attrs(long_name=text)
                for name, text in _STORED.items()
            }
        )
        if self.comparison is not None:
            dataset = dataset.merge(self.comparison)
        dataset.attrs = {
            "Conventions": "CF-1.11",
            **TRACKING_RESULT.stamp,
            "tvsim_version": tvsim.__version__,
            "origin": "data given in Python",
            **{key: str(value) for key, value in self.y.attrs.items()},
            "model": self.filter.problem.name,
            "algorithm": self.choices["algorithm"],
            "train_rows": self.train,
            "missing_entries": self.missing_entries,
            "missing_samples": self.missing_samples,
            "choices": str(self.filter),
            "innovations": str(self.innovations),
            "notes": "\n".join(self.notes),
        }
        return dataset

    def __str__(self) -> str:
        lines = [str(self.filter)]
        if len(self.weights) > 1:
            shares = ", ".join(f"{name} {weight:.0%}" for name, weight in self.weights.items())
            lines.append(f"  {'weights':<13}{shares} on the later rows")
        return "\n".join([*lines, "", *self._table(), str(self.innovations), *self.notes])

    __repr__ = __str__

    def _table(self) -> list[str]:
        if self.comparison is None or np.isnan(self.comparison["score"].values).all():
            return []
        columns = (self.comparison[name].values for name in ("label", "setting", "score", "score_error"))
        rows = [
            f"  {f'{label} ({setting})' if setting else label:<42}{score:>12.5g}"
            + (f"  ± {error:.2g}" if error > 0 else "")
            for label, setting, score, error in zip(*columns, strict=True)
        ]
        rival = stronger_rival(self.comparison)
        return [
            f"Excess cost on the next sample, over the {len(self.y) - self.train:,} later rows (lower is better)",
            *rows,
            "  Every score includes the samples' own noise, which no method can remove.",
            "  ± is the standard error of the difference from the first row.",
            "  The second row scores the decisions; the first, those made a row ahead (--ahead).",
            *([f"  On these rows “{rival}” does clearly better than the tuned filter."] if rival else []),
            "",
        ]


def track(model: Any, data: Any, train: int | None = None, **options: Any) -> TrackResult:
    """Tune a filter on the first rows of the data, and make a decision for every row.

    Parameters
    ----------
    model : Problem, a model's name or path, or TunedFilter
        A tuned filter is not tuned again: it goes on from where it stands, past any dated rows that it has seen.
    data : array, DataFrame, DataArray or path
        One sample a row. NaN marks a missing entry.
    train : int, optional
        The number of training rows. The default is half.
    **options
        Passed to `tune`.

    Returns
    -------
    TrackResult
    """
    check_options(**options)
    series = as_series(data)
    weights, comparison = {}, None
    if isinstance(model, TunedFilter):
        if train is not None or options:
            raise InputError(
                "a saved filter is already tuned, so it takes no training rows or tuning options."
            )
        tuned, train, parts = model, 0, []
        series = _new_rows(series[:, tuned.column_order(signal_names(series), series.shape[1])], tuned)
    else:
        train = max(len(series) // 2, 1) if train is None else as_training_rows(train)
        if train > len(series):
            raise InputError(
                f"train = {train:,} is more than the {len(series):,} rows of the data. Lower it (--train)."
            )
        tuned = tune(model, series[:train], **options)
        parts = [tuned.training_signals]
        tuned.clock = tuned.clock._replace(last=None)  # within one table, the next row is the next sample

    innovations = tuned.innovations
    if train < len(series):
        parts.append(later := tuned.run_recorded(series[train:]))
        innovations = report_on(later, slice(None), tuned.names)
        if "shares" in later:
            weights = dict(
                zip(tuned.choices["forecasters"], later["shares"].mean(axis=0).tolist(), strict=True)
            )
    else:
        tuned.clock = tuned.clock.after(series["time"].values)
    x, w, cut = (
        np.concatenate([part.get(name, 0 * part["x"]) for part in parts]) for name in ("x", "w", "outlier")
    )
    names = np.array(decision_names(tuned.problem.n, tuned.names), object)
    coords = {"time": series["time"].values, "state": names}
    if 0 < train < len(series):
        comparison = compare(tuned.problem, series.values, train, x, w[train:]).assign_coords(coords)
    decisions, ahead = (
        xr.DataArray(values, coords, ("time", "state"), name=name, attrs=series.attrs)
        for name, values in (("x", x), ("ahead", np.vstack([w[1:], tuned.predict()])))
    )
    outliers = np.flatnonzero(cut.any(axis=1))
    return TrackResult(decisions, ahead, series, tuned, train, comparison, innovations, weights, outliers)


def _new_rows(series: xr.DataArray, tuned: TunedFilter) -> xr.DataArray:
    seen = tuned.clock.already_seen(series["time"].values)
    if seen == len(series):
        raise InputError("the filter has already seen the last of these rows. Give it later ones.")
    if seen:
        logging.getLogger("tvsim").warning(
            f"left out the first {seen:,} rows, which the filter has already seen"
        )
    return series[seen:]


def as_training_rows(train: Any) -> int:
    if isinstance(train, bool) or not isinstance(train, int | np.integer) or train < 1:
        raise InputError(f"train = {train!r:.30} must be a whole number of rows, at least 1.")
    return int(train)


def decision_names(n: int, signals: list[str] | None) -> list[str]:
    """The data's names where there is one decision for each column, and otherwise x_0, x_1 and so on."""
    return signals if signals and len(set(signals)) == len(signals) == n else [f"x_{i}" for i in range(n)]


def missing_note(entries: int, samples: int) -> str:
    if not samples:
        return f"Missing: {entries:,} entries."
    return f"Missing: {entries:,} entries, with {samples:,} whole samples, whose decisions are predictions."
