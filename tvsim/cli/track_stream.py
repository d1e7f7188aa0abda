"""`tvsim track --data -`: answering each row of standard input as it arrives."""

import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tvsim.cli.process import note
from tvsim.data import format_header, format_row, stream_rows, write_series
from tvsim.data.options import parse_options
from tvsim.errors import InputError
from tvsim.tuning import LiveTracker, TunedFilter
from tvsim.tuning.samples import as_problem, as_series
from tvsim.tuning.tracking import decision_names, missing_note


def track_stream(
    source: Any,
    tuning: dict[str, Any],
    reader: dict[str, Any],
    out: Path | None,
    ahead: bool,
    save: Path | None,
) -> None:
    rows = stream_rows(sys.stdin.buffer, parse_options(reader))
    names, resumed = rows.columns, isinstance(source, TunedFilter)
    order = source.column_order(names, len(names)) if resumed else slice(None)
    problem = source.problem if resumed else as_problem(source, len(names))
    tracker = source if resumed else LiveTracker(problem, names=names, **tuning)
    if resumed and source.clock.step:
        rows.step = pd.Timedelta(source.clock.step, "us")
    header = decision_names(problem.n, source.names if resumed else names)
    print(format_header(header), flush=True)

    saver, tuned, kept = _Saver(save), source if resumed else None, []
    position = entries = samples = 0
    with _stopping_gently():
        try:
            for moment, values in rows:
                if resumed and not position and source.clock.has_passed(moment, source.samples):
                    note(f"Left out the row at {moment}, which the filter has already seen.")
                    continue
                absent = source.clock.absent_before(moment) if resumed and not position else rows.gap
                tracker.skip(absent)
                gaps = np.isnan(values)
                entries, samples = entries + absent * problem.d + gaps.sum(), samples + absent + gaps.all()
                decision = tracker.step(values[order], moment)
                decision = tracker.predict() if ahead else decision
                moment, position = position if moment is None else moment, position + absent + 1
                print(format_row(moment, decision), flush=True)
                if out is not None:
                    kept.append((moment, decision))
                if tuned is None and (tuned := tracker.filter):
                    note(f"{tuned}\n{tuned.innovations}")
                saver.save_if_due(tuned)
        finally:
            saver.save(tuned)
            if out is not None and kept:
                _write_rows(kept, header, out)
    note(missing_note(entries, samples))
    if tuned is None:
        note(f"The input ended after {position:,} rows, within the training rows, so no filter was tuned.")
        if save is not None:
            raise InputError(f"{save} was not written. Send more rows, or lower --train.")


def _write_rows(rows: list[tuple[Any, Any]], names: list[str], out: Path) -> None:
    moments, decisions = zip(*rows, strict=True)
    index = pd.to_datetime(list(moments), utc=True) if getattr(moments[0], "tz", None) else pd.Index(moments)
    zoned = getattr(index, "tz", None) is not None
    series = as_series(decisions).assign_coords(time=index.tz_convert(None) if zoned else index, signal=names)
    write_series(series.assign_attrs({"timezone": "UTC"} if zoned else {}), out)


class _Saver:
    """Saves after every row of a slow feed, and spends at most a tenth of the time on a fast one."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.due = path, 0.0

    def save_if_due(self, tuned: TunedFilter | None) -> None:
        if time.monotonic() >= self.due:
            self.save(tuned)

    def save(self, tuned: TunedFilter | None) -> None:
        if self.path is not None and tuned is not None:
            start = time.monotonic()
            tuned.save(self.path)
            self.due = start + 10 * (time.monotonic() - start)


@contextmanager
def _stopping_gently() -> Iterator[None]:
    """Let a request to terminate unwind as Ctrl-C does, so that the filter is saved."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
