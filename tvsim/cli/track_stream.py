"""`tvsim track --data -`: answering each row of standard input as it arrives."""

import sys
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvsim.cli.outputs import STREAM, Wanted
from tvsim.cli.process import note
from tvsim.cli.stopping import StopRequests
from tvsim.data import format_header, format_row, stream_rows, write_series
from tvsim.data.options import parse_options
from tvsim.errors import InputError
from tvsim.tuning import LiveTracker, TunedFilter
from tvsim.tuning.intervals import interval_names, interval_note
from tvsim.tuning.noise import noise_note
from tvsim.tuning.result import counted_since, missing_note, tally_notes
from tvsim.tuning.samples import as_problem, as_series, named_data
from tvsim.tuning.side_inputs import split_columns
from tvsim.tuning.tracking import decision_names


def track_stream(source: Any, tuning: dict[str, Any], reader: dict[str, Any], wanted: Wanted) -> None:
    out, level = None if wanted.out == STREAM else wanted.out, wanted.level
    rows = stream_rows(sys.stdin.buffer, parse_options(reader))
    tuned = source if isinstance(source, TunedFilter) else None
    outside = tuning.pop("regressors", None) or (tuned and tuned.regressor_names) or []
    own, others = split_columns(rows.columns, outside)
    names, outside = ([rows.columns[column] for column in each] for each in (own, others))
    if parts := named_data(tuned.problem if tuned else source):
        labels = [label for part in parts.match(names, "standard input").values() for label in part]
        own, names = [rows.columns.index(label) for label in labels], parts.columns
    if tuned:
        own = [own[column] for column in tuned.column_order(names, len(names))]
        tracker, noise, header = (
            source,
            tuning.get("noise_variance"),
            decision_names(tuned.problem, tuned.names),
        )
        names, tuned.clock = tuned.names or names, tuned.clock.in_stream(resumed=True)
    else:
        problem = as_problem(source, len(names))
        tracker, noise = LiveTracker(problem, names=names, **tuning), None
        header = decision_names(problem, names)
    header = header if level is None else interval_names(header)
    print(format_header(header), flush=True)

    watch, saver = _Watch(names), _Saver(wanted.save)
    rows.clock, start = tracker.clock, tracker.samples
    kept: list[tuple[Any, Any]] = []
    with StopRequests() as stopping, ExitStack() as at_the_end:
        at_the_end.callback(_write_rows, kept, header, out)
        at_the_end.callback(lambda: saver.save(tuned))
        with stopping.allowed():
            for line, moment, values in rows.arriving:
                before, y, where = tracker.samples, values[own], f"line {line}"
                regressors = dict(zip(outside, values[others], strict=True)) or None
                with stopping.allowed(False):  # the filter and the rows kept move on together
                    decision = tracker.step(
                        y, moment, regressors=regressors, noise_variance=noise, where=where
                    )
                    if tracker.samples == before:  # the row was left out
                        continue
                    watch.count_missing(y, absent=tracker.samples - before - 1)
                    decision = tracker.predict() if wanted.ahead else decision
                    if level is not None:
                        decision = np.concatenate([decision, *tracker.interval(level)])
                    moment = before - start if moment is None else moment
                    if out is not None:
                        kept.append((moment, decision))
                    newly_tuned = tuned is None and (tuned := tracker.filter)
                print(format_row(moment, decision), flush=True)
                if newly_tuned:
                    newly_tuned.clock = newly_tuned.clock.in_stream(resumed=False)
                    watch.after_training(newly_tuned)
                elif tuned is not None:
                    watch.after_row(tuned, moment)
                rows.clock = tracker.clock
                saver.save_if_due(tuned)
    for text in watch.summary(tuned) + ([] if level is None else [interval_note(level)]):
        note(text)
    if tuned is None:
        note(
            f"The input ended after {tracker.samples:,} rows, within the training rows, so no filter was tuned."
        )
        if wanted.save is not None:
            raise InputError(f"{wanted.save} was not written. Send more rows, or lower --train.")


def _write_rows(rows: list[tuple[Any, Any]], names: list[str], out: Path | None) -> None:
    if out is None or not rows:
        return
    moments, decisions = zip(*rows, strict=True)
    is_zoned = isinstance(moments[0], pd.Timestamp) and moments[0].tz is not None
    times = pd.to_datetime(list(moments), utc=True) if is_zoned else pd.Index(moments)
    write_series(as_series(decisions).assign_coords(time=times, signal=names), out)


class _Watch:
    """Says when a run of outliers or of empty sets begins, and counts them and what is missing."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.outliers = self.missing_entries = self.missing_samples = 0
        self.wild, self.was_empty = np.zeros(1, bool), False

    def count_missing(self, y: np.ndarray, absent: int) -> None:
        self.missing_entries += absent * len(y) + int(np.isnan(y).sum())
        self.missing_samples += absent + int(np.isnan(y).all())

    def after_training(self, tuned: TunedFilter) -> None:
        note(f"{tuned}\n{tuned.innovations}")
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
        notes = [missing_note(self.missing_entries, self.missing_samples)]
        notes += [f"Outliers: {self.outliers:,} in all."] if self.outliers else []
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
