"""`tvsim track`."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.cli.process import note
from tvsim.cli.reader_flags import with_reader_flags
from tvsim.errors import InputError
from tvsim.storage.files import atomic_path, check_output, check_writable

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
    interval: Annotated[
        float | None, _option("Add ends that hold this share of the next optimizers, such as 0.9.", "LEVEL")
    ] = None,
    noise: Annotated[
        str | None,
        _option(
            "The noise's variance: a number, one for each column, a file like the data, or poisson.",
            "VARIANCE",
            "--noise-variance",
            "--noise",
        ),
    ] = None,
    regressors: Annotated[
        list[str] | None,
        _option("Outside signals, such as the weather: columns of the data, or a file.", "NAMES|FILE"),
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
        _option("The method, in place of the one that suits the model.", "NAME"),
    ] = None,
    criterion: Annotated[
        str | None, _option("Choose the forecaster by cost or by likelihood.", "NAME")
    ] = None,
    solver: Annotated[
        str | None, _option("The solver, in place of the one that suits the model.", "NAME")
    ] = None,
    period: Annotated[list[float] | None, _option("A period of the data, if it is known.", "ROWS")] = None,
    reader: dict[str, Any],
) -> None:
    """Tune a filter on the first rows of your data, and make a decision for every row."""
    given = {
        "train": train,
        "algorithm": algorithm,
        "criterion": criterion,
        "solver": solver,
        "periods": period or None,
    }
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
    known = _noise_and_regressors(noise, regressors)
    files = [each for each in known.values() if isinstance(each, Path)]
    if data == STREAM and files:
        raise InputError(
            f"{files[0]} cannot be matched with a stream. Give numbers, or names of its columns."
        )
    _check_destinations([data, *files], model, None if out == STREAM else out, report, save, resume)

    source = _model_or_filter(model, settings or [], resume)
    from tvsim.tuning.intervals import as_level

    level, names = interval if interval is None else as_level(interval), known.get("regressors")
    if resume is not None and names is None:
        names = source.regressor_names
    if isinstance(names, list) and "columns" in reader:
        reader["columns"] = list(dict.fromkeys([*reader["columns"], *names]))
    if data == STREAM:
        from tvsim.cli.track_stream import track_stream

        track_stream(source, tuning | known, reader, None if out == STREAM else out, ahead, level, save)
    else:
        _track_file(source, tuning | known, reader, data, out, ahead, level, report, save)
    for path in (out, report, save):
        if path not in (None, STREAM):
            note(f"Wrote {path}")


def _noise_and_regressors(noise: str | None, regressors: list[str] | None) -> dict[str, Any]:
    known: dict[str, Any] = {}
    if noise is not None:
        try:
            known["noise_variance"] = [float(each) for each in noise.split(",")]
        except ValueError:
            known["noise_variance"] = Path(noise) if os.path.isfile(noise) else noise
    if regressors:
        is_file = len(regressors) == 1 and os.path.isfile(regressors[0])
        known["regressors"] = (
            Path(regressors[0])
            if is_file
            else [name.strip() for each in regressors for name in each.split(",")]
        )
    return known


def _check_destinations(
    data: list[Path],
    model: str | None,
    out: Path | None,
    report: Path | None,
    save: Path | None,
    resume: Path | None,
) -> None:
    for path, suffixes in ((out, TABLES), (report, [".html", ".htm"])):
        if path is not None:
            check_output(path, suffixes, inputs=[*data, resume])
    if save is not None:
        check_writable(save)
        if any(path and Path(path).resolve() == save.resolve() for path in (*data, model, out, report)):
            raise InputError(
                f"{save}: --save would overwrite another of this command's files. Choose another name."
            )


def _model_or_filter(model: str | None, settings: list[str], resume: Path | None) -> Any:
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
        note(f"{resume}: its rows had no times, so the first new row is taken as the very next sample.")
    return tuned


def _track_file(
    source: Any,
    tuning: dict[str, Any],
    reader: dict[str, Any],
    data: Path,
    out: Path | None,
    ahead: bool,
    level: float | None,
    report: Path | None,
    save: Path | None,
) -> None:
    import xarray as xr

    from tvsim import tuning as library
    from tvsim.data import format_header, format_row, read_series, write_series
    from tvsim.data.options import parse_options
    from tvsim.data.reader import read_file
    from tvsim.storage.documents import blame
    from tvsim.tuning.intervals import interval_names, interval_note

    after = source.clock if isinstance(source, library.TunedFilter) else None
    series = read_file(data, parse_options(reader), after)
    clock = {key: value for key, value in reader.items() if key in ("timezone", "day_first")}
    tuning |= {key: read_series(path, **clock) for key, path in tuning.items() if isinstance(path, Path)}
    with blame(data):
        result = library.track(source, series, **tuning)
    x, is_netcdf, notes = result.ahead if ahead else result.x, out and out.suffix.lower() == ".nc", []
    if level is not None:
        ends, names = result.interval(level), interval_names(x["state"].values)
        x = xr.concat([x, *ends], "state", combine_attrs="override").assign_coords(state=names)
        notes.append(interval_note(level, ends[0].coverage))
    if is_netcdf or report is not None:
        dataset = result.to_dataset(level).assign_attrs(history=shlex.join(["tvsim", *sys.argv[1:]]))
    if out == STREAM:
        print(format_header(x["state"].values))
        for moment, decision in zip(x.indexes["time"], x.values, strict=True):
            print(format_row(moment, decision, timezone=x.attrs.get("timezone")))
    elif out is not None and is_netcdf:
        with atomic_path(out) as scratch:
            dataset.to_netcdf(scratch)
    elif out is not None:
        write_series(x, out)
    if save is not None:
        result.filter.save(save)
    print(result, *notes, sep="\n", file=sys.stderr if out == STREAM else sys.stdout)
    if report is not None:
        from tvsim.reports import write_report

        write_report(dataset, report)
    if out is None:
        note("To keep the decisions, add --out FILE.csv, or --out - to print them.")
