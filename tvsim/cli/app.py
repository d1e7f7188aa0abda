"""The commands, and how a mistake ends one."""

import contextlib
import os
import sys
from typing import Annotated, NoReturn

import typer

import tvsim
from tvsim.cli import catalog, export, process, report, study, track
from tvsim.errors import DivergenceError, InputError
from tvsim.storage.files import NO_ROOM

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(study.run)
app.command()(study.design)
app.command()(track.track)
app.command()(report.report)
app.command()(export.export)
app.command("list")(catalog.list_built_in)
app.command()(catalog.show)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tvsim {tvsim.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Track the optimizer of a convex problem whose data are noisy and keep changing."""


def main() -> None:
    process.configure()
    try:
        try:
            app(prog_name="tvsim")
        finally:
            _flush_results()
    except (InputError, DivergenceError) as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        pass
    except OSError as error:
        # Files are written through `atomic_path`, which names them.
        place = error.filename or ("standard output" if error.errno in NO_ROOM else None)
        _fail(f"{f'{place}: ' if place else ''}{error.strerror or error}.", 2)


def _flush_results() -> None:
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # else Python tries again as it ends
        raise


def _fail(message: str, status: int) -> NoReturn:
    with contextlib.suppress(OSError):  # after a hang-up there is nobody to tell
        process.note(f"tvsim: {message}")
    sys.exit(status)
