"""One flag for each option of the data reader, shared by the commands that read data."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from tvsim.data.options import ReadOptions


def with_reader_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the command's parameter `reader` by the flags. It receives those given, as keywords of `read_series`."""
    flags = []
    for name, field in ReadOptions.model_fields.items():
        flag = f"--{name.replace('_', '-')}"
        spelling = f"{flag}/--no-{flag[2:]}" if field.annotation == bool | None else flag
        option = typer.Option(spelling, help=field.description, rich_help_panel="Reading the data")
        annotation = Annotated[field.annotation, option]  # type: ignore[name-defined]
        flags.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        )

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in ReadOptions.model_fields}
        command(
            **arguments, reader={name: _entries(v) for name, v in given.items() if v is not None and v != []}
        )

    own = [
        parameter
        for parameter in inspect.signature(command).parameters.values()
        if parameter.name != "reader"
    ]
    wrapper.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *flags]}
    return wrapper


def _entries(value: Any) -> Any:
    """A flag given once may list several entries with commas. A repeated one takes each as it is."""
    return (
        [entry.strip() for entry in value[0].split(",")]
        if isinstance(value, list) and len(value) == 1
        else value
    )
