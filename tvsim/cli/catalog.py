"""The built-in models and scenarios."""

from typing import Annotated, get_args

import typer

from tvsim.errors import InputError, suggest
from tvsim.methods import METHODS
from tvsim.storage.documents import Kind, built_in, read_toml


def list_built_in() -> None:
    """List the built-in models, scenarios and methods."""
    for kind in get_args(Kind):
        print(f"{kind.capitalize()}s")
        for name, path in built_in(kind).items():
            print(f"  {name:<23}{read_toml(path)['description']}")
    print("Methods")
    for name, method in METHODS.items():
        print(f"  {name:<23}{method.description}{' (a baseline)' if method.baseline else ''}")


def show(
    name: Annotated[
        str,
        typer.Argument(help="A name from `tvsim list`. Write models/NAME or scenarios/NAME if both have it."),
    ],
) -> None:
    """Print a built-in model or scenario, to copy and edit."""
    files = {f"{kind}s/{key}": path for kind in get_args(Kind) for key, path in built_in(kind).items()}
    wanted = name.removesuffix(".toml")
    found = [key for key, path in files.items() if wanted in (key, path.stem)]
    if not found:
        raise InputError(
            f"'{name}' is not built in. {suggest(wanted, {path.stem for path in files.values()})}"
        )
    if len(found) > 1:
        typer.echo(f"This is the model. For the scenario, run: tvsim show {found[1]}", err=True)
    print(files[found[0]].read_text(encoding="utf-8"), end="")
