"""`tvsim report`."""

from pathlib import Path
from typing import Annotated

import typer

from tvsim.storage.files import check_output


def report(
    file: Annotated[
        Path, typer.Argument(help="What `tvsim run` or `tvsim track` stored with --out.", metavar="FILE.nc")
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            help="Write the page here. With no --table, the default is beside FILE.", metavar="FILE.html"
        ),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Write the table here, as .csv, .md or .tex.", metavar="FILE")
    ] = None,
) -> None:
    """Make one offline page of a stored result: the finding, the table, the plots and the certificates."""
    for path, suffixes in ((out, [".html", ".htm"]), (table, [".csv", ".md", ".tex"])):
        if path is not None:
            check_output(path, suffixes, inputs=[file])
    from tvsim.reports import write_report, write_table
    from tvsim.reports.sources import as_dataset
    from tvsim.storage.documents import blame

    with as_dataset(file) as dataset:
        if out is None and table is None:
            out = check_output(file.with_suffix(".html"), [".html"], inputs=[file])
        for path, write in ((table, write_table), (out, write_report)):
            if path is not None:
                with blame(file):
                    write(dataset, path)
                typer.echo(f"Wrote {path}", err=True)
