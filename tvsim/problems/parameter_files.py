"""Parameters from a file beside the model."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tvsim.errors import InputError
from tvsim.storage.documents import Table, blame
from tvsim.storage.files import user_path

if TYPE_CHECKING:
    from tvsim.problems.sheet import Sheet

_TABLE_SUFFIXES = (".csv", ".tsv")


class Columns(Table):
    """`column` gives a vector. `columns` gives a matrix: a list, or "first:last". The default is all of numbers.

    The other keys are the data reader's options.
    """

    file: str
    column: str | int | None = None
    columns: str | list[str | int] | None = None
    header: bool | None = None
    skip_rows: int | None = None
    separator: str | None = None
    decimal: str | None = None


class ParameterFiles:
    """The files of one model, each read once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._sheets: dict[tuple[Any, ...], Sheet] = {}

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
                return self._numbers(path, wanted, is_table)
            except InputError:
                if is_table:
                    raise
                raise InputError(
                    f"{path}: it does not hold the numbers asked for. End its name in .csv to be told why."
                ) from None

    def _numbers(self, path: Path, wanted: Columns, may_quote: bool) -> Any:
        from tvsim.problems.sheet import Sheet  # with pandas and Arrow, which most models do not need

        keys = wanted.columns if wanted.column is None else [wanted.column]
        options = wanted.model_dump(exclude={"file", "column", "columns"}, exclude_none=True)
        if any(isinstance(key, str) for key in keys or []):
            options.setdefault("header", True)
        reading = (path, *options.items())
        if reading not in self._sheets:
            self._sheets[reading] = Sheet(path, may_quote, **options)
        table = self._sheets[reading].numbers(keys)
        return (table if wanted.column is None else table[:, 0]).tolist()
