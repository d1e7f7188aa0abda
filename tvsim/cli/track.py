"""`tvsim track`."""

import shlex
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tvsim.cli.process import importing
from tvsim.cli.reader_flags import with_reader_flags
from tvsim.errors import InputError
from tvsim.files import atomic_path, check_output, check_writable

if TYPE_CHECKING:
    from tvsim.tuning import TunedFilter

STREAM = Path("-")
TABLES = [".csv", ".tsv", ".parquet", ".xlsx", ".nc"]


def _option(text: str, metavar: str, *names: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


@with_reader_flags
def track(
    model: Annotated[str | None, typer.Argument(help="A name from `tvsim list`, or a model file.")] = None,
    *,
    data: Annotated[Path, _option("A table or trip records; - reads rows from standard input.", "FILE")],
    train: Annotated[
        int | None, _option("Tune on the first so many rows. The default is half.", "ROWS")
    ] = None,
    out: Annotated[
        Path | None,
        _option("Write the decisions as .csv, .tsv, .parquet, .xlsx or .nc; - prints them.", "FILE"),
    ] = None,
    report: Annotated[Path | None, _option("Write a report here.", "FILE.html")] = None,
    save: Annotated[
        Path | None, _option("Save the filter, with its state after the last row.", "FILE")
    ] = None,
    resume: Annotated[Path | None, _option("Go on with a saved filter, instead of tuning.", "FILE")] = None,
    settings: Annotated[
        list[str] | None, _option("Override n or a model's parameter.", "KEY=VALUE", "--set")
    ] = None,
    algorithm: Annotated[
        str | None,
        _option("filtered_data, filtered_gradient, tv_contract, tv_ekf or online_gradient.", "NAME"),
    ] = None,
    criterion: Annotated[
        str | None, _option("Choose the forecaster by cost or by likelihood.", "NAME")
    ] = None,
    period: Annotated[list[float] | None, _option("A period of the data, if it is known.", "ROWS")] = None,
    reader: dict[str, Any],
) -> None:
    """Tune a filter on the first rows of your data, and make a decision for every row."""
    given = {"train": train, "algorithm": algorithm, "criterion": criterion, "periods": period or None}
    tuning = {name: value for name, value in given.items() if value is not None}
    if resume is None and model is None:
        raise InputError("name a model, as in `tvsim track ride_hailing --data FILE`, or give --resume FILE.")
    if resume is not None and tuning:
        raise InputError(f"{resume} is already tuned: leave out --{min(tuning).removesuffix('s')}.")
    if data == STREAM and resume is None and train is None:
        raise InputError(
            "--data - cannot know where half is. Give --train ROWS, or a saved filter with --resume FILE."
        )
    if data == STREAM and report is not None:
        raise InputError("--report compares methods on a whole file. Name the file with --data.")
    _check_destinations(data, None if out == STREAM else out, report, save, resume)

    source = _model_or_filter(model, settings or [], resume)
    if data == STREAM:
        _track_stream(source, tuning, reader, out, save)
    else:
        _track_file(source, tuning, reader, data, out, report, save)
    for path in (out, report, save):
        if path not in (None, STREAM):
            _note(f"Wrote {path}")


def _check_destinations(
    data: Path, out: Path | None, report: Path | None, save: Path | None, resume: Path | None
) -> None:
    for path, suffixes in ((out, TABLES), (report, [".html", ".htm"])):
        if path is not None:
            check_output(path, suffixes, inputs=[data, resume])
    if save is not None:
        check_writable(save)
        if any(path is not None and path.resolve() == save.resolve() for path in (data, out, report)):
            raise InputError(
                f"{save}: --save would overwrite another of this command's files. Choose another name."
            )


def _model_or_filter(model: str | None, settings: list[str], resume: Path | None) -> Any:
    with importing():
        from tvsim.problems.model_file import Model
        from tvsim.tuning import load_filter

    overrides = {}
    if settings:
        from tvsim.studies.overrides import parse_assignment

        overrides = {key.removeprefix("model."): value for key, value in map(parse_assignment, settings)}
    named = None if model is None else Model.read(model).overridden(overrides)
    if resume is None:
        return named
    tuned = load_filter(resume)
    if (overrides and named is None) or (named and named.problem(tuned.problem.d) != tuned.problem):
        raise InputError(
            f"{resume} was tuned for other settings or another model, '{tuned.problem.name}'. "
            "Leave out the model and --set to use that one, or tune again."
        )
    return tuned


def _track_file(
    source: Any,
    tuning: dict[str, Any],
    reader: dict[str, Any],
    data: Path,
    out: Path | None,
    report: Path | None,
    save: Path | None,
) -> None:
    from tvsim import tuning as library
    from tvsim.data import format_header, format_row, read_series, write_series
    from tvsim.documents import blame

    series = read_series(data, **reader)
    with blame(data):
        result = library.track(source, series, **tuning)
    dataset = result.to_dataset().assign_attrs(history=shlex.join(["tvsim", *sys.argv[1:]]))
    if out == STREAM:
        print(format_header(result.x["state"].values))
        for moment, decision in zip(result.x.indexes["time"], result.x.values, strict=True):
            print(format_row(moment, decision, timezone=result.x.attrs.get("timezone")))
    elif out is not None and out.suffix.lower() == ".nc":
        with atomic_path(out) as scratch:
            dataset.to_netcdf(scratch)
    elif out is not None:
        write_series(result.x, out)
    if save is not None:
        result.filter.save(save)
    print(result, file=sys.stderr if out == STREAM else sys.stdout)
    if report is not None:
        from tvsim.reports import write_report

        write_report(dataset, report)
    if out is None:
        _note("To keep the decisions, add --out FILE.csv, or --out - to print them.")


def _track_stream(
    source: Any, tuning: dict[str, Any], reader: dict[str, Any], out: Path | None, save: Path | None
) -> None:
    import numpy as np

    from tvsim.data import format_header, format_row, stream_rows
    from tvsim.data.options import parse_options
    from tvsim.tuning import LiveTracker, TunedFilter
    from tvsim.tuning.samples import as_problem
    from tvsim.tuning.tracking import decision_names, missing_note

    rows = stream_rows(sys.stdin.buffer, parse_options(reader))
    names, resumed = rows.columns, isinstance(source, TunedFilter)
    order = source.column_order(names, len(names)) if resumed else slice(None)
    problem = source.problem if resumed else as_problem(source, len(names))
    tracker = source if resumed else LiveTracker(problem, names=names, **tuning)
    header = decision_names(problem.n, source.names if resumed else names)
    print(format_header(header), flush=True)

    saver, tuned, kept = _Saver(save), source if resumed else None, []
    position = entries = samples = 0
    with _stopping_gently():
        try:
            for moment, values in rows:
                absent = source.clock.absent_before(moment) if resumed and not position else rows.gap
                for _ in range(absent):
                    tracker.step(np.full(problem.d, np.nan))
                gaps = np.isnan(values)
                entries, samples = entries + absent * problem.d + gaps.sum(), samples + absent + gaps.all()
                decision = tracker.step(values[order], moment)
                moment, position = position if moment is None else moment, position + absent + 1
                print(format_row(moment, decision), flush=True)
                if out not in (None, STREAM):
                    kept.append((moment, decision))
                if tuned is None and (tuned := tracker.filter):
                    _note(f"{tuned}\n{tuned.innovations}")
                saver.save_if_due(tuned)
        finally:
            saver.save(tuned)
            if out is not None and kept:
                _write_rows(kept, header, out)
    _note(missing_note(entries, samples))
    if tuned is None:
        _note(f"The input ended after {position:,} rows, within the training rows, so no filter was tuned.")
        if save is not None:
            raise InputError(f"{save} was not written. Send more rows, or lower --train.")


def _write_rows(rows: list[tuple[Any, Any]], names: list[str], out: Path) -> None:
    import pandas as pd

    from tvsim.data import write_series
    from tvsim.tuning.samples import as_series

    moments, decisions = zip(*rows, strict=True)
    index = pd.to_datetime(list(moments), utc=True) if getattr(moments[0], "tz", None) else pd.Index(moments)
    write_series(as_series(pd.DataFrame(list(decisions), index, names)), out)


class _Saver:
    """Saves after every row of a slow feed, and spends at most a tenth of the time on a fast one."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.due = path, 0.0

    def save_if_due(self, tuned: "TunedFilter | None") -> None:
        if time.monotonic() >= self.due:
            self.save(tuned)

    def save(self, tuned: "TunedFilter | None") -> None:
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


def _note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
