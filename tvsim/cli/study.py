"""`tvsim run` and `tvsim design`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.cli.flags import Report, Table, flag, with_reader_flags
from tvsim.cli.outputs import PAGE, SUMMARY, check_outputs, note_written
from tvsim.cli.process import note
from tvsim.cli.progress import progress_lines
from tvsim.errors import InputError
from tvsim.storage.files import check_not_read

SCENARIO_HELP = "A name from `tvsim list`, a scenario file, or an earlier run's dataset."
Data = Annotated[Path | None, flag("A table of samples, or a file of trip records.", "FILE")]
Settings = Annotated[
    list[str] | None, flag("Override a key, such as model.varsigma=0.1.", "KEY=VALUE", "--set")
]


@with_reader_flags
def run(
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)] = "unconstrained",
    data: Data = None,
    settings: Settings = None,
    out: Annotated[Path | None, flag("Store the dataset here.", "FILE.nc")] = None,
    report: Report = None,
    table: Table = None,
    rms_bounds: Annotated[
        bool, flag("Also certify each root-mean-square error.", None, "--rms-bounds")
    ] = False,
    workers: Annotated[int | None, flag("Run on a local Dask cluster of N processes.", "N")] = None,
    scheduler: Annotated[str | None, flag("Run on your own Dask cluster.", "ADDRESS")] = None,
    *,
    reader: dict[str, Any],
) -> None:
    """Simulate each method in each regime, and print the table."""
    check_outputs((out, [".nc"]), (report, PAGE), (table, SUMMARY), inputs=[data])
    from tvsim import reports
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
        reports.write_table(study, table)
    if report is not None:
        reports.write_report(study, report)
    note_written(out, table, report)


@with_reader_flags
def design(
    scenario: Annotated[str, typer.Argument(help=SCENARIO_HELP)],
    data: Data = None,
    settings: Settings = None,
    save: Annotated[
        Path | None, flag("Save each gain with its certificate here, for load_design.", "FOLDER")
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
        note(
            f"Wrote {designs} designs to {save}, and {bounds} mean-square certificates to {save / 'rms'}; "
            "other files there are untouched"
        )


def _overrides(settings: list[str] | None, reader: dict[str, Any]) -> dict[str, Any]:
    from tvsim.studies.overrides import parse_assignment

    of_the_reader = {f"data.{name}": value for name, value in reader.items()}
    return dict(map(parse_assignment, settings or [])) | of_the_reader
