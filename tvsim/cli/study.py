"""`tvsim run` and `tvsim design`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.cli.progress import progress_lines
from tvsim.cli.reader_flags import with_reader_flags
from tvsim.errors import InputError
from tvsim.storage.files import check_not_read, check_output

SCENARIO_HELP = "A name from `tvsim list`, a scenario file, or an earlier run's dataset."
Data = Annotated[
    Path | None, typer.Option(help="A table of samples, or a file of trip records.", metavar="FILE")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key, such as model.varsigma=0.1."),
]


@with_reader_flags
def run(
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)] = "unconstrained",
    data: Data = None,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(help="Store the dataset here.", metavar="FILE.nc")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report here.", metavar="FILE.html")] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write the table here, as .csv, .md or .tex.", metavar="FILE")
    ] = None,
    rms_bounds: Annotated[
        bool, typer.Option("--rms-bounds", help="Also certify each root-mean-square error.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(help="Run on a local Dask cluster of N processes.", metavar="N")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on your own Dask cluster.", metavar="ADDRESS")
    ] = None,
    *,
    reader: dict[str, Any],
) -> None:
    """Simulate each method in each regime, and print the table."""
    for path, suffixes in ((out, [".nc"]), (report, [".html", ".htm"]), (table, [".csv", ".md", ".tex"])):
        if path is not None:
            check_output(path, suffixes, inputs=[data])
    from tvsim.reports.text import study_table
    from tvsim.studies import run_study
    from tvsim.studies.scenario import Scenario

    overrides = _overrides(settings, reader) | ({"rms_bounds": True} if rms_bounds else {})
    if table is not None and table.exists():
        check_not_read(table, [Scenario.read(scenario, overrides).data_file])
    if out is None and report is None:
        overrides["keep"] = "summaries"  # nothing would read the time series
    study = run_study(
        scenario,
        data=data,
        overrides=overrides,
        out=out,
        workers=workers,
        scheduler=scheduler,
        progress=progress_lines("Cells"),
    )
    print(study_table(study))
    if table is not None:
        from tvsim.reports import write_table

        write_table(study, table)
    if report is not None:
        from tvsim.reports import write_report

        write_report(study, report)
    for path in filter(None, (out, table, report)):
        typer.echo(f"Wrote {path}", err=True)


@with_reader_flags
def design(
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)],
    data: Data = None,
    settings: Settings = None,
    save: Annotated[
        Path | None,
        typer.Option(help="Save each gain with its certificate here, for load_design.", metavar="FOLDER"),
    ] = None,
    *,
    reader: dict[str, Any],
) -> None:
    """Design the scenario's gains, and print them with their certificates."""
    from tvsim.reports.text import design_sheet
    from tvsim.studies.designs import design_study, save_certificates

    if save is not None and save.exists() and not save.is_dir():
        raise InputError(f"{save}: this is a file. Give --save a folder.")
    study = design_study(scenario, data, _overrides(settings, reader), progress_lines("Gains"))
    print(design_sheet(study))
    if save is not None:
        designs, bounds = save_certificates(study, save)
        typer.echo(
            f"Wrote {designs} designs to {save}, and {bounds} mean-square certificates to {save / 'rms'}; "
            "other files there are untouched",
            err=True,
        )


def _overrides(settings: list[str] | None, reader: dict[str, Any]) -> dict[str, Any]:
    from tvsim.studies.overrides import parse_assignment

    return dict(map(parse_assignment, settings or [])) | {
        f"data.{name}": value for name, value in reader.items()
    }
