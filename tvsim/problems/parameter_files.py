"""Parameters from a file beside the model."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tvsim.errors import InputError
from tvsim.storage.documents import Table, blame
from tvsim.storage.files import user_path
from tvsim.storage.variables import Workspace, described, read_workspace

if TYPE_CHECKING:
    from tvsim.problems.sheet import Sheet

MAX_VALUES = 16_000_000  # of one parameter, as the largest text has
MAX_UNPACKED_BYTES = 2**29
_TABLE_SUFFIXES = (".csv", ".tsv", ".mat", ".npy", ".npz")


class Columns(Table):
    """`column` gives a vector. `columns` gives a matrix: a list, or "first:last". The default is all of numbers.

    `sheet` is the variable of a MATLAB or NumPy file. It and the other keys are the data reader's options.
    """

    file: str
    column: str | int | None = None
    columns: str | list[str | int] | None = None
    sheet: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    separator: str | None = None
    decimal: str | None = None


class ParameterFiles:
    """The files of one model, each read once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._workspace, self._sheet = cache(_read_workspace), cache(_read_sheet)

    def resolved(self, value: Any, place: str) -> Any:
        """The numbers that a table such as `{file = "units.csv", column = "most"}` names. Other values pass."""
        if not isinstance(value, Mapping):
            return value
        with blame(place):
            wanted = Columns.parse({k: str(v) if isinstance(v, Path) else v for k, v in value.items()})
            if wanted.column is not None and wanted.columns is not None:
                raise InputError("give column for a vector, or columns for a matrix, but not both.")
            path = self.folder / user_path(wanted.file)
            if not path.is_file():
                raise InputError(f"{path}: no such file. It is sought beside the file that names it.")
            # A model may come from anyone, and name any file. So only a table's text is ever quoted.
            is_table = path.resolve().suffix.lower() in _TABLE_SUFFIXES
            try:
                if workspace := self._workspace(path):
                    return _variable(workspace, wanted, place.rpartition(".")[2]).tolist()
                return self._numbers(path, wanted, is_table)
            except InputError:
                if is_table:
                    raise
                raise InputError(
                    f"{path}: it does not hold the numbers asked for. End its name in .csv to be told why."
                ) from None

    def _numbers(self, path: Path, wanted: Columns, may_quote: bool) -> Any:
        keys = wanted.columns if wanted.column is None else [wanted.column]
        options = wanted.model_dump(exclude={"file", "column", "columns"}, exclude_none=True)
        if any(isinstance(key, str) for key in keys or []):
            options.setdefault("header", True)
        table = self._sheet(path, may_quote, **options).numbers(keys)
        return (table if wanted.column is None else table[:, 0]).tolist()


def _read_sheet(path: Path, may_quote: bool, **options: Any) -> "Sheet":
    from tvsim.problems.sheet import Sheet  # with pandas and Arrow, which most models do not need

    return Sheet(path, may_quote, **options)


def _read_workspace(path: Path) -> Workspace | None:
    def check(size: int) -> None:
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path}: it unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB. Save less."
            )

    try:
        with path.open("rb") as file:
            return read_workspace(file, str(path), check)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def _variable(workspace: Workspace, wanted: Columns, name: str) -> np.ndarray:
    """The variable that is asked for, or else the one of the parameter's name, or else the only one."""
    found, keys = workspace.variables, wanted.columns if wanted.column is None else wanted.column
    if isinstance(wanted.column, str) and wanted.sheet is None:  # a variable serves as a column
        found, keys = workspace.named(wanted.column), None
    elif wanted.sheet is not None or name in (*workspace.unread, *(v.path for v in found)):
        found = workspace.named(wanted.sheet or name)
    with blame(workspace.origin):
        if len(found) != 1:
            choice = (
                f"it holds {described(found)}. Choose one with sheet." if found else "it holds no numbers."
            )
            raise InputError(f"{choice} {workspace.remark}".strip())
        if math.prod(found[0].values.shape) > MAX_VALUES or found[0].values.dtype.kind not in "biuf":
            raise InputError(
                f"{described(found)} is not numbers, or is past the limit of {MAX_VALUES:,} values."
            )
        values = found[0].dense().astype(float)
        if keys is None:  # MATLAB has only matrices, where a model has vectors and numbers too
            return values.squeeze() if workspace.is_matlab and name != "sensitivity" else values
        chosen: Any = slice(None) if keys == ":" else keys
        try:
            return values.reshape(len(values), -1)[:, chosen]
        except (IndexError, TypeError):
            raise InputError(
                f'{described(found)} has no columns {keys}. Count them from 0, or give ":".'
            ) from None
