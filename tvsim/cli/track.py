"""`tvsim track`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.cli.process import importing, note
from tvsim.cli.reader_flags import with_reader_flags
from tvsim.errors import InputError
from tvsim.files import atomic_path, check_output, check_writable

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
    ahead: Annotated[
        bool, typer.Option("--ahead", help="In each row, write the decision for the next row's sample.")
    ] = False,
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
        _option("The method, in place of the one that suits the model.", "NAME"),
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
    _check_destinations(data, model, None if out == STREAM else out, report, save, resume)

    source = _model_or_filter(model, settings or [], resume)
    if data == STREAM:
        from tvsim.cli.track_stream import track_stream

        track_stream(source, tuning, reader, None if out == STREAM else out, ahead, save)
    else:
        _track_file(source, tuning, reader, data, out, ahead, report, save)
    for path in (out, report, save):
        if path not in (None, STREAM):
            note(f"Wrote {path}")


def _check_destinations(
    data: Path,
    model: str | None,
    out: Path | None,
    report: Path | None,
    save: Path | None,
    resume: Path | None,
) -> None:
    for path, suffixes in ((out, TABLES), (report, [".html", ".htm"])):
        if path is not None:
            check_output(path, suffixes, inputs=[data, resume])
    if save is not None:
        check_writable(save)
        if any(path and Path(path).resolve() == save.resolve() for path in (data, model, out, report)):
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
    if tuned.clock.last is None:
        note(f"{resume}: its rows had no dates, so the first new row is taken as the very next sample.")
    return tuned


def _track_file(
    source: Any,
    tuning: dict[str, Any],
    reader: dict[str, Any],
    data: Path,
    out: Path | None,
    ahead: bool,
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
    x = result.ahead if ahead else result.x
    if out == STREAM:
        print(format_header(x["state"].values))
        for moment, decision in zip(x.indexes["time"], x.values, strict=True):
            print(format_row(moment, decision, timezone=x.attrs.get("timezone")))
    elif out is not None and out.suffix.lower() == ".nc":
        with atomic_path(out) as scratch:
            dataset.to_netcdf(scratch)
    elif out is not None:
        write_series(x, out)
    if save is not None:
        result.filter.save(save)
    print(result, file=sys.stderr if out == STREAM else sys.stdout)
    if report is not None:
        from tvsim.reports import write_report

        write_report(dataset, report)
    if out is None:
        note("To keep the decisions, add --out FILE.csv, or --out - to print them.")
