"""The commands, and how a mistake ends one."""

import os
import sys
from typing import Annotated

import typer

import tvsim
from tvsim.cli import catalog, process, report, study, track
from tvsim.errors import DivergenceError, InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command()(study.run)
app.command()(study.design)
app.command()(track.track)
app.command()(report.report)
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
        app(prog_name="tvsim")
    except (InputError, DivergenceError) as error:
        print(f"tvsim: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(
            f"tvsim: {f'{error.filename}: ' if error.filename else ''}{error.strerror or error}.",
            file=sys.stderr,
        )
        sys.exit(2)
