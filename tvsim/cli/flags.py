"""The flags that several commands share, such as one for each option of the data reader."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from tvsim.data.options import ReadOptions


def flag(text: str, metavar: str | None = None, *spellings: str) -> Any:
    return typer.Option(*spellings, help=text, metavar=metavar)


Report = Annotated[Path | None, flag("Write a report here.", "FILE.html")]
Table = Annotated[Path | None, flag("Write the table here, as .csv, .md or .tex.", "FILE")]


def with_reader_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's parameter `reader` by the flags. It receives those given, as keywords of `read_series`."""
    own = [each for name, each in inspect.signature(command).parameters.items() if name != "reader"]
    parameters = [*own, *map(_reader_flag, ReadOptions.model_fields)]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in ReadOptions.model_fields}
        reader = {name: _entries(value) for name, value in given.items() if value not in (None, [])}
        command(**arguments, reader=reader)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper


def _reader_flag(name: str) -> inspect.Parameter:
    field, dashed = ReadOptions.model_fields[name], name.replace("_", "-")
    spelling = f"--{dashed}/--no-{dashed}" if field.annotation == bool | None else f"--{dashed}"
    option = typer.Option(spelling, help=field.description, rich_help_panel="Reading the data")
    annotation = Annotated[field.annotation, option]  # type: ignore[name-defined]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _entries(value: Any) -> Any:
    """A flag given once may list several entries with commas. A repeated one takes each as it is."""
    is_given_once = isinstance(value, list) and len(value) == 1
    return [entry.strip() for entry in value[0].split(",")] if is_given_once else value
