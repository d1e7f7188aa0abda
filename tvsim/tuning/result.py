"""What `track` returns, and how it is summed up and stored."""

from __future__ import annotations

import contextlib
import copy
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from tvsim.blocks import Diagram
from tvsim.blocks.forecasters.outliers import OUTLIER
from tvsim.engine.named import with_variables
from tvsim.engine.tally import Tally, attributes
from tvsim.errors import InputError
from tvsim.storage.formats import TRACKING_RESULT
from tvsim.tuning.comparison import stronger_rival
from tvsim.tuning.innovations import InnovationReport
from tvsim.tuning.intervals import ErrorHistory
from tvsim.tuning.samples import signal_names
from tvsim.tuning.scoring import MOST_ROWS, mean_of
from tvsim.tuning.tuned import TunedFilter

_LONG_NAMES = {"x": "decision", "ahead": "decision for the next sample, before it is seen", "y": "sample"}
_USUAL_LEVEL, _MOST_ROWS_UNASKED = 0.9, 50_000


@dataclass(frozen=True, eq=False)
class Details:
    """What a run showed beyond its decisions."""

    #: The errors known before its first row, and the prediction of that row.
    history: ErrorHistory
    first_prediction: np.ndarray
    #: For each entry of the data, whether it was an outlier.
    flags: np.ndarray
    notes: list[str]
    #: The run's `infeasible`, `gave_way` and `unconverged`, if its solver has such limits.
    tally: dict[str, Any]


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
        On the later rows (at most the last 100,000), or on the training rows if there are no others.
    weights : dict
        Each forecaster's mean weight on the later rows.
    outliers : ndarray
        The rows with a value that was too wild to be believed.
    details : Details, optional
        What `interval`, `notes` and `to_dataset` are made from.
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
    details: Details = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.details is None:  # a result that was put together by hand
            flags = np.isin(np.arange(len(self.y)), self.outliers)[:, None]
            history = ErrorHistory(self.filter.problem, self.filter._history.season)
            object.__setattr__(self, "details", Details(history, self.x.values[0], flags, [], {}))

    @property
    def system(self) -> Diagram:
        """The filter's diagram."""
        return self.filter.system

    @property
    def variables(self) -> xr.Dataset:
        """The decisions `x`, and each of the model's named variables under its name, in its own shape."""
        decisions, parts = self.x.to_dataset(), self.filter.problem.variables.shown
        return with_variables(decisions, parts) if parts.is_named else decisions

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
    def infeasible(self) -> int:
        """The rows whose set was empty, so that some constraints gave way."""
        return int(self.details.tally.get("infeasible", 0))

    def interval(self, level: float = 0.9) -> tuple[xr.DataArray, xr.DataArray]:
        """Bound each entry of the next sample's optimizer, so that about this share of them fall inside.

        The ends are calibrated on past errors, and adapt as errors arrive. They are not a certificate: a change
        that nothing foretold falls outside.

        Parameters
        ----------
        level : float
            Above 0, and at most 0.998.

        Returns
        -------
        lower, upper : xarray.DataArray
            Aligned with `ahead`. Their attribute `coverage` is the share of the later rows' entries that fell inside.
            They are NaN until 2/(1 − level) errors are known, except in the training rows, which borrow the first
            width that is known.
        """
        w = np.vstack([self.details.first_prediction, self.ahead.values])
        history, wild = copy.deepcopy(self.details.history), self.details.flags.any(axis=1)
        ends, optimizers = history.intervals(self.y.values, w, wild, level, hindsight=self.train)
        later = slice(max(self.train, 1) - 1, -1)
        low, high, target = ends[0, later], ends[1, later], optimizers[1:][later.start :]
        coverage = mean_of(np.where(np.isnan(low + target), np.nan, (low <= target) & (target <= high)))
        attrs = {"level": float(level), "coverage": coverage}
        lower, upper = (self.ahead.copy(data=end).assign_attrs(attrs) for end in ends)
        return lower.rename("lower"), upper.rename("upper")

    @property
    def notes(self) -> list[str]:
        """What a reader of the decisions should know."""
        notes = [missing_note(self.missing_entries, self.missing_samples)]
        unseen = np.flatnonzero(np.isnan(self.y.values).all(axis=0))
        if self.train and len(unseen):
            names = signal_names(self.y) or [str(column) for column in range(self.y.shape[1])]
            listed = ", ".join(names[column] for column in unseen)
            notes.append(f"Columns with no value at all are taken as zero: {listed}.")
        if len(self.outliers):
            first = self.y.indexes["time"][self.outliers[0]]
            if isinstance(first, pd.Timestamp) and "timezone" in self.y.attrs:
                first = first.tz_localize("UTC").tz_convert(self.y.attrs["timezone"])
            notes.append(
                f"Outliers: {len(self.outliers):,}, the first at {first}. Such a value is over {OUTLIER} "
                "standard deviations from its forecast, and is learnt only if later rows confirm it."
            )
        notes += self.details.notes + tally_notes(self.details.tally)
        if self.train:
            notes.append(
                f"The first {self.train:,} decisions use settings chosen from "
                f"{'all' if self.train <= MOST_ROWS else f'the first {MOST_ROWS:,}'} of those rows. "
                "No later decision depends on the values in a row after its own."
            )
        return notes

    def to_dataset(self, interval: float | None = None) -> xr.Dataset:
        """The data, the decisions and the comparison as one dataset, which `to_netcdf` can store.

        It holds the `lower` and `upper` ends at the level `interval`. The default is 0.9, or none past 50,000 rows.
        """
        stored = {"x": self.x, "ahead": self.ahead, "y": self.y}
        dataset = xr.Dataset(
            {key: each.drop_attrs().assign_attrs(long_name=_LONG_NAMES[key]) for key, each in stored.items()}
        )
        if self.comparison is not None:
            dataset = dataset.merge(self.comparison)
        if (parts := self.filter.problem.variables.shown).is_named:
            dataset = with_variables(dataset, parts)
        dataset.attrs = {
            "Conventions": "CF-1.11",
            **TRACKING_RESULT.stamp,
            "origin": "data given in Python",
            **{key: str(value) for key, value in self.y.attrs.items()},
            "model": self.filter.problem.name,
            "algorithm": self.choices["algorithm"],
            "train_rows": self.train,
            "missing_entries": self.missing_entries,
            "missing_samples": self.missing_samples,
            **self.details.tally,
            "choices": str(self.filter),
            "innovations": str(self.innovations),
            "notes": "\n".join(self.notes),
        }
        with contextlib.suppress(InputError):  # a problem written in Python has no description
            dataset.attrs["problem"] = json.dumps(self.filter.problem.to_dict())
        if (flags := self.details.flags).shape == self.y.shape:
            dataset["outlier"] = self.y.dims, flags.astype("i1"), {"long_name": "1 for an outlier"}
        if interval is not None or len(self.y) <= _MOST_ROWS_UNASKED:
            for end in self.interval(_USUAL_LEVEL if interval is None else interval):
                text = f"{end.name} end for the next sample's optimizer, calibrated on past errors"
                dataset[end.name] = end.dims, end.values, {"long_name": text}
                dataset.attrs |= {f"interval_{key}": end.attrs[key] for key in ("level", "coverage")}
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
        moving = "  The set moves, so each cost includes the price of what the decision violates."
        rival = stronger_rival(self.comparison)
        return [
            f"Excess cost on the next sample, over the {len(self.y) - self.train:,} later rows (lower is better)",
            *rows,
            *([moving] if self.filter.problem.constraints.moves else []),
            "  Every score includes the samples' own noise, which no method can remove.",
            "  ± is the standard error of the difference from the first row.",
            "  The second row scores the decisions; the first, those made a row ahead (--ahead).",
            *([f"  On these rows “{rival}” does clearly better than the tuned filter."] if rival else []),
            "",
        ]


def counted_since(before: Tally | None, now: Tally) -> dict[str, Any]:
    """What a tally has gained, as a result's attributes."""
    if before is not None:
        now = now._replace(
            infeasible=now.infeasible - before.infeasible,
            unconverged=now.unconverged - before.unconverged,
            unbounded=now.unbounded - before.unbounded,
            gave_way=now.gave_way - before.gave_way,
        )
    return attributes([now])


def tally_notes(tally: dict[str, Any]) -> list[str]:
    notes = []
    if tally.get("infeasible"):
        rows = "; ".join(tally["gave_way"].splitlines()[:5])
        notes.append(
            f"Empty sets: {tally['infeasible']:,} samples. The constraints that gave way most: {rows}."
        )
    if tally.get("unconverged"):
        notes.append(f"The solver stopped short of its tolerance in {tally['unconverged']:,} samples.")
    return notes


def missing_note(entries: int, samples: int) -> str:
    if not samples:
        return f"Missing: {entries:,} entries."
    return f"Missing: {entries:,} entries, with {samples:,} whole samples, whose decisions are predictions."
