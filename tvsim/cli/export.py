"""`tvsim export`."""

from pathlib import Path
from typing import Annotated

import typer

from tvsim.cli.flags import flag
from tvsim.cli.outputs import note_written


def export(
    file: Annotated[
        Path, typer.Argument(help="A filter that `tvsim track --save` wrote.", metavar="FILTER.json")
    ],
    out: Annotated[Path, flag("Write NAME.h and NAME.c into this folder.", "FOLDER")],
    name: Annotated[str | None, flag("The start of every name in C. The default is the file's name.")] = None,
    record: Annotated[list[str] | None, flag("Append this inner signal to the outputs.", "SIGNAL")] = None,
) -> None:
    """Write a tuned filter as C99, to go on from where it was saved."""
    from tvsim.export import export_c
    from tvsim.export.names import as_name, identifier
    from tvsim.tuning import load_filter

    name = identifier(file.stem) if name is None else as_name(name)
    note_written(*export_c(load_filter(file), out, name=name, record=record or ()))
