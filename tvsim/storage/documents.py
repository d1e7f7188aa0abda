"""Finding, reading and validating the TOML files that hold models and scenarios."""

import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from tvsim.errors import InputError, suggest
from tvsim.storage.files import PathLike, user_path
from tvsim.storage.text import read_text

Kind = Literal["model", "scenario"]
Positive = Annotated[float, pydantic.Field(gt=0)]


def built_in(kind: Kind) -> dict[str, Path]:
    """The files that ship with tvsim, by name."""
    package = Path(__file__).parents[1]
    folder = package / "builtin" / f"{kind}s"
    if not folder.is_dir():  # a checkout keeps them beside the package
        folder = package.parent / f"{kind}s"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(kind: Kind, name: PathLike, folder: Path = Path()) -> Path:
    """A built-in file by its name, or else a path from `folder`."""
    names = built_in(kind)
    if isinstance(name, str) and name in names:
        return names[name]
    path = folder / user_path(name)
    if not path.is_file():
        other: Kind = "scenario" if kind == "model" else "model"
        mix_up = f"'{name}' is a {other}. " if name in built_in(other) else ""
        raise InputError(f"{path}: no such file or built-in {kind}. {mix_up}{suggest(path.stem, names)}")
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".zip", ".gz", ".mat", ".npz", ".lvm"):
        raise InputError(f"{path}: this is a data file, not a {kind}. Give it with --data.")
    return path


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply.") from None
    except ValueError as error:
        hint = ""
        if "\\" in str(error) or "hex" in str(error):
            hint = " Put a Windows path in single quotes, or write it with forward slashes."
        elif any(quote in text for quote in "“”‘’"):
            hint = " It has curly quotes: type straight ones."
        elif "\N{NO-BREAK SPACE}" in text:
            hint = " It has no-break spaces, as text pasted from a page may: type ordinary ones."
        raise InputError(f"{path}: not valid TOML: {error}.{hint}") from None


@contextmanager
def blame(place: object, separator: str = ": ") -> Iterator[None]:
    """Put the file or key at fault before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}{separator}{error}") from None


class Table(pydantic.BaseModel):
    """A table in a file. A misspelt key is an error that suggests the right one."""

    model_config = pydantic.ConfigDict(frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            known = cls.keys()
            for key in given:
                if key not in known:
                    raise ValueError(f"unknown key '{key}'. {suggest(key, known)}")
        return given

    @classmethod
    def keys(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        try:
            return cls.model_validate(given)
        except pydantic.ValidationError as error:
            raise InputError(_describe(error, given)) from None


def _describe(error: pydantic.ValidationError, given: Any) -> str:
    # A union reports once for each alternative; the deepest report is the one that the user meant.
    errors = error.errors()
    problem = max(errors, key=lambda item: (item["type"] == "value_error", len(item["loc"])))
    place = ""
    for part in problem["loc"]:
        if isinstance(given, Mapping) and part in given:
            place, given = f"{place}.{part}", given[part]
        elif isinstance(given, list) and isinstance(part, int):
            place, given = f"{place}[{part}]", given[part]
    place = place.lstrip(".")
    prefix = f"{place}: " if place else ""
    if problem["type"] == "missing":
        return f"{prefix}the key '{problem['loc'][-1]}' is missing."
    if problem["type"] == "value_error":
        return prefix + problem["msg"].removeprefix("Value error, ")
    return f"{place} = {problem['input']!r:.60}: {problem['msg'].replace('Input should', 'it must')}."
