"""The reader's options: keywords in Python, keys of a scenario's [data], and command-line flags."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from tvsim.data.notes import option
from tvsim.errors import InputError, suggest

COMBINATIONS = ("count", "sum", "mean", "first", "last")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _unset(description: str) -> Any:
    return Field(default=None, description=description)


class ReadOptions(BaseModel):
    """How to read a data file. Whatever is left out is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    columns: list[str] | None = _unset("The signals to read, in this order.")
    time: list[str] | None = _unset("The time column, or the columns of date and hour, or 'none'.")
    by: str | None = _unset("The column that names the signal of each row.")
    missing: list[str] | None = _unset("More markers of a missing value, such as -200.")
    bin: str | None = _unset("Gather the rows into bins of this width, such as 5min.")
    combine: str | None = _unset(
        "What to make of rows that share a time or bin: count, sum, mean, first or last."
    )
    start: str | None = _unset("Leave out the rows before this time.")
    end: str | None = _unset("Leave out the rows from this time on.")
    timezone: str | None = _unset("The zone of the clock, such as America/New_York.")
    day_first: bool | None = _unset("Whether 01/02/2024 is the first of February.")
    time_format: str | None = _unset(
        "The times' form: as for strptime, unix, unix_ms, unix_us, unix_ns, excel or number."
    )
    header: bool | None = _unset("Whether the table's first row holds the column names.")
    across: bool | None = _unset("Whether the time runs across the columns.")
    skip_rows: int | None = Field(default=None, ge=0, description="The number of lines above the table.")
    separator: str | None = _unset("The character between cells, or 'tab' or 'space'.")
    decimal: str | None = _unset("The decimal mark: '.' or ',' (or 'point' or 'comma').")
    encoding: str | None = _unset("The text's encoding, such as cp1250.")
    sheet: str | None = _unset("The sheet, the file within a zip, or the variable to read.")

    @field_validator("columns", "time", "missing", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        if isinstance(value, str | int | float):
            return [value]
        return value if value is None else list(value) or None

    @field_validator("start", "end", mode="before")
    @classmethod
    def _moment_as_text(cls, value: Any) -> Any:
        return value if value is None else str(value)

    @field_validator("combine")
    @classmethod
    def _known_combination(cls, value: str | None) -> str | None:
        if value is not None and value not in COMBINATIONS:
            raise ValueError(f"'{value}' is not a way to combine rows. {suggest(value, COMBINATIONS)}")
        return value

    @field_validator("separator")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        value = value and _SEPARATOR_NAMES.get(value, value)
        if value is not None and (len(value) != 1 or not value.isascii() or value in '"\r\n'):
            raise ValueError("give one ASCII character, or 'tab' or 'space'.")
        return value

    @field_validator("decimal")
    @classmethod
    def _decimal_mark(cls, value: str | None) -> str | None:
        value = value and {"point": ".", "comma": ","}.get(value, value)
        if value not in (None, ".", ","):
            raise ValueError("give '.' or ','.")
        return value


def parse_options(given: dict[str, Any]) -> ReadOptions:
    """Check keywords, and word a mistake for the user."""
    known = ReadOptions.model_fields
    if name := min(given.keys() - known.keys(), default=None):
        raise InputError(f"'{name}' is not an option of the reader. {suggest(name, known)}")
    try:
        return ReadOptions(**given)
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{option(str(first['loc'][0]))}: {cause}") from None
