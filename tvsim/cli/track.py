"""`tvsim track`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.cli.flags import Report, flag, with_reader_flags
from tvsim.cli.outputs import PAGE, STREAM, Wanted, check_outputs, note_written
from tvsim.cli.process import note
from tvsim.errors import InputError
from tvsim.storage.files import check_writable

TABLES = [".csv", ".tsv", ".parquet", ".xlsx", ".nc"]


@with_reader_flags
def track(
    model: Annotated[str | None, typer.Argument(help="A name from `tvsim list`, or a model file.")] = None,
    *,
    data: Annotated[Path, flag("A table or trip records; - reads rows from standard input.", "FILE")],
    train: Annotated[int | None, flag("Tune on the first so many rows. The default is half.", "ROWS")] = None,
    out: Annotated[
        Path | None,
        flag("Write the decisions as .csv, .tsv, .parquet, .xlsx or .nc; - prints them.", "FILE"),
    ] = None,
    ahead: Annotated[
        bool, typer.Option("--ahead", help="In each row, write the decision for the next row's sample.")
    ] = False,
    interval: Annotated[
        float | None, flag("Add ends that hold this share of the next optimizers, such as 0.9.", "LEVEL")
    ] = None,
    noise: Annotated[
        str | None,
        flag(
            "The noise's variance: a number, one for each column, a file like the data, or poisson.",
            "VARIANCE",
            "--noise-variance",
            "--noise",
        ),
    ] = None,
    regressors: Annotated[
        list[str] | None,
        flag("Outside signals, such as the weather: columns of the data, or a file.", "NAMES|FILE"),
    ] = None,
    report: Report = None,
    save: Annotated[Path | None, flag("Save the filter, with its state after the last row.", "FILE")] = None,
    resume: Annotated[Path | None, flag("Go on with a saved filter, instead of tuning.", "FILE")] = None,
    settings: Annotated[
        list[str] | None, flag("Override n or a model's parameter.", "KEY=VALUE", "--set")
    ] = None,
    algorithm: Annotated[
        str | None, flag("The method, in place of the one that suits the model.", "NAME")
    ] = None,
    criterion: Annotated[str | None, flag("Choose the forecaster by cost or by likelihood.", "NAME")] = None,
    solver: Annotated[
        str | None, flag("The solver, in place of the one that suits the model.", "NAME")
    ] = None,
    period: Annotated[list[float] | None, flag("A period of the data, if it is known.", "ROWS")] = None,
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
    check_outputs((None if out == STREAM else out, TABLES), (report, PAGE), inputs=[data, *files, resume])
    if save is not None:
        _check_save(save, [data, *files, model, out, report])

    source = _model_or_filter(model, settings or [], resume)
    from tvsim.tuning.intervals import as_level

    wanted = Wanted(out, ahead, None if interval is None else as_level(interval), report, save)
    names = known.get("regressors")
    if resume is not None and names is None:
        names = source.regressor_names
    if isinstance(names, list) and "columns" in reader:
        reader["columns"] = list(dict.fromkeys([*reader["columns"], *names]))
    if data == STREAM:
        from tvsim.cli.track_stream import track_stream

        track_stream(source, tuning | known, reader, wanted)
    else:
        from tvsim.cli.track_file import track_file

        track_file(data, source, tuning | known, reader, wanted)
    note_written(out, report, save)


def _noise_and_regressors(noise: str | None, regressors: list[str] | None) -> dict[str, Any]:
    known: dict[str, Any] = {}
    if noise is not None:
        try:
            known["noise_variance"] = [float(each) for each in noise.split(",")]
        except ValueError:
            known["noise_variance"] = Path(noise) if os.path.isfile(noise) else noise
    if regressors and len(regressors) == 1 and os.path.isfile(regressors[0]):
        known["regressors"] = Path(regressors[0])
    elif regressors:
        known["regressors"] = [name.strip() for each in regressors for name in each.split(",")]
    return known


def _check_save(save: Path, others: list[Path | str | None]) -> None:
    check_writable(save)
    if any(path and Path(path).resolve() == save.resolve() for path in others):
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
