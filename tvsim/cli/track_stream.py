"""`tvsim track --data -`: answering each row of standard input as it arrives."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvsim.cli.process import note
from tvsim.cli.stopping import StopRequests
from tvsim.data import format_header, format_row, stream_rows, write_series
from tvsim.data.notes import Notes
from tvsim.data.options import parse_options
from tvsim.errors import InputError
from tvsim.tuning import LiveTracker, TunedFilter
from tvsim.tuning.intervals import interval_names, interval_note
from tvsim.tuning.noise import noise_note
from tvsim.tuning.result import counted_since, missing_note, tally_notes
from tvsim.tuning.samples import as_problem, as_series, named_data
from tvsim.tuning.side_inputs import split_columns
from tvsim.tuning.tracking import decision_names


def track_stream(
    source: Any,
    tuning: dict[str, Any],
    reader: dict[str, Any],
    out: Path | None,
    ahead: bool,
    level: float | None,
    save: Path | None,
) -> None:
    rows = stream_rows(sys.stdin.buffer, parse_options(reader))
    resumed, outside = isinstance(source, TunedFilter), tuning.pop("regressors", None)
    own, others = split_columns(rows.columns, outside or (resumed and source.regressor_names) or [])
    names, outside = ([rows.columns[column] for column in each] for each in (own, others))
    if parts := named_data(source.problem if resumed else source):
        own = [
            rows.columns.index(label)
            for labels in parts.match(names, "standard input").values()
            for label in labels
        ]
        names = parts.columns
    if resumed:
        own = [own[column] for column in source.column_order(names, len(names))]
        names, problem, tracker, noise = (
            source.names or names,
            source.problem,
            source,
            tuning.get("noise_variance"),
        )
    else:
        noise, problem = None, as_problem(source, len(names))
        tracker = LiveTracker(problem, names=names, **tuning)
    rows.clock = tracker.clock
    header = decision_names(problem, source.names if resumed else names)
    header = header if level is None else interval_names(header)
    print(format_header(header), flush=True)

    watch = _Watch(names)
    saver, tuned = _Saver(save), source if resumed else None
    start = tracker.samples
    kept: list[tuple[Any, Any]] = []
    entries = samples = 0
    with StopRequests() as stopping, ExitStack() as at_the_end:
        at_the_end.callback(_write_rows, kept, header, out)
        at_the_end.callback(lambda: saver.save(tuned))
        with stopping.allowed():
            for line, moment, values in rows.arriving:
                # A tuned filter bridges any pause, but in a stream a very long one is a mistyped time.
                tracker.clock.after(moment, values[own], f"line {line}", Notes("the filter", logged=False))
                with stopping.allowed(False):  # the filter and the rows kept move on together
                    before, regressors = (
                        tracker.samples,
                        dict(zip(outside, values[others], strict=True)) or None,
                    )
                    decision = tracker.step(
                        values[own], moment, regressors=regressors, noise_variance=noise, where=f"line {line}"
                    )
                    if (absent := tracker.samples - before - 1) < 0:  # the row was left out
                        continue
                    gaps = np.isnan(values[own])
                    entries, samples = (
                        entries + absent * problem.d + gaps.sum(),
                        samples + absent + gaps.all(),
                    )
                    decision = tracker.predict() if ahead else decision
                    if level is not None:
                        decision = np.concatenate([decision, *tracker.interval(level)])
                    moment = before - start if moment is None else moment
                    if out is not None:
                        kept.append((moment, decision))
                    newly_tuned = tuned is None and (tuned := tracker.filter)
                    rows.clock = tracker.clock
                print(format_row(moment, decision), flush=True)
                if newly_tuned:
                    note(f"{newly_tuned}\n{newly_tuned.innovations}")
                    watch.after_training(newly_tuned)
                elif tuned is not None:
                    watch.after_row(tuned, moment)
                saver.save_if_due(tuned)
    note(missing_note(entries, samples))
    for text in watch.summary(tuned) + ([] if level is None else [interval_note(level)]):
        note(text)
    if tuned is None:
        note(
            f"The input ended after {tracker.samples:,} rows, within the training rows, so no filter was tuned."
        )
        if save is not None:
            raise InputError(f"{save} was not written. Send more rows, or lower --train.")


def _write_rows(rows: list[tuple[Any, Any]], names: list[str], out: Path | None) -> None:
    if out is None or not rows:
        return
    moments, decisions = zip(*rows, strict=True)
    zoned = isinstance(moments[0], pd.Timestamp) and moments[0].tz is not None
    index = pd.to_datetime(list(moments), utc=True).tz_convert(None) if zoned else pd.Index(moments)
    series = as_series(decisions).assign_coords(time=("time", index.to_numpy()), signal=names)
    write_series(series.assign_attrs({"timezone": "UTC"} if zoned else {}), out)


class _Watch:
    """Says when a run of outliers or of empty sets begins, and counts them."""

    def __init__(self, names: list[str]) -> None:
        self.names, self.outliers = names, 0
        self.wild, self.was_empty = np.zeros(1, bool), False

    def after_training(self, tuned: TunedFilter) -> None:
        self.outliers = int(tuned.training_signals["outlier"].any(axis=1).sum())
        if self.outliers:
            note(f"Outliers: {self.outliers:,} in the training rows, which the filter has not learnt.")
        if "noise" not in tuned.choices:
            note(noise_note(tuned.training_signals))

    def after_row(self, tuned: TunedFilter, moment: Any) -> None:
        if (tuned.outlier & ~self.wild).any():
            flagged = list(np.flatnonzero(tuned.outlier)) if len(tuned.outlier) == len(self.names) else []
            columns = "".join(f", in '{self.names[column]}'" for column in flagged)
            note(f"Outlier at {moment}{columns}. It is learnt only if later rows confirm it.")
        if tuned.gave_way and not self.was_empty:
            note(f"The set is empty at {moment}. These gave way: {', '.join(tuned.gave_way[:5])}.")
        self.wild, self.was_empty = tuned.outlier, bool(tuned.gave_way)
        self.outliers += int(tuned.outlier.any())

    def summary(self, tuned: TunedFilter | None) -> list[str]:
        notes = [f"Outliers: {self.outliers:,} in all."] if self.outliers else []
        return notes + ([] if tuned is None else tally_notes(counted_since(None, tuned.tally)))


class _Saver:
    """Saves after every row of a slow feed, and spends at most a tenth of the time on a fast one."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.due = path, 0.0

    def save_if_due(self, tuned: TunedFilter | None) -> None:
        try:
            if time.monotonic() >= self.due:
                self.save(tuned)
        except PermissionError as error:  # as while a reader holds the file on Windows
            note(f"{error.filename}: {error.strerror}. The stream goes on, and tries again in a minute.")
            self.due = time.monotonic() + 60

    def save(self, tuned: TunedFilter | None) -> None:
        if self.path is not None and tuned is not None:
            start = time.monotonic()
            tuned.save(self.path)
            self.due = start + 10 * (time.monotonic() - start)
