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
    with StopRequests() as stopping, ExitStack() as at_the_end:
        at_the_end.callback(_write_rows, kept, header, out)
        at_the_end.callback(lambda: saver.save(tuned))
        with stopping.allowed():
            for moment, values in rows:
                if resumed and not position and source.clock.has_passed(moment, source.samples):
                    note(f"Left out the row at {moment}, which the filter has already seen.")
                    continue
                absent = source.clock.absent_before(moment) if resumed and not position else rows.gap
                gaps = np.isnan(values)
                entries, samples = entries + absent * problem.d + gaps.sum(), samples + absent + gaps.all()
                with stopping.allowed(False):  # the filter and the rows kept move on together
                    tracker.skip(absent)
                    decision = tracker.step(values[order], moment)
                    decision = tracker.predict() if ahead else decision
                    moment, position = position if moment is None else moment, position + absent + 1
                    if out is not None:
                        kept.append((moment, decision))
                    newly_tuned = tuned is None and (tuned := tracker.filter)
                print(format_row(moment, decision), flush=True)
                if newly_tuned:
                    note(f"{newly_tuned}\n{newly_tuned.innovations}")
                saver.save_if_due(tuned)
    note(missing_note(entries, samples))
    if tuned is None:
        note(f"The input ended after {position:,} rows, within the training rows, so no filter was tuned.")
        if save is not None:
            raise InputError(f"{save} was not written. Send more rows, or lower --train.")


def _write_rows(rows: list[tuple[Any, Any]], names: list[str], out: Path | None) -> None:
    if out is None or not rows:
        return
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
