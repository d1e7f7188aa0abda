"""`tvsim report`."""

from pathlib import Path
from typing import Annotated

import typer

from tvsim.cli.flags import Table, flag
from tvsim.cli.outputs import PAGE, SUMMARY, check_outputs, note_written
from tvsim.storage.documents import blame
from tvsim.storage.files import check_output


def report(
    file: Annotated[
        Path, typer.Argument(help="What `tvsim run` or `tvsim track` stored with --out.", metavar="FILE.nc")
    ],
    out: Annotated[
        Path | None, flag("Write the page here. With no --table, the default is beside FILE.", "FILE.html")
    ] = None,
    table: Table = None,
) -> None:
    """Make one offline page of a stored result: the finding, the table, the plots and the certificates."""
    check_outputs((out, PAGE), (table, SUMMARY), inputs=[file])
    from tvsim.reports import write_report, write_table
    from tvsim.reports.sources import as_dataset

    with as_dataset(file) as dataset:
        if out is None and table is None:
            out = check_output(file.with_suffix(".html"), PAGE, inputs=[file])
        for path, write in ((table, write_table), (out, write_report)):
            if path is not None:
                with blame(file):
                    write(dataset, path)
                note_written(path)
