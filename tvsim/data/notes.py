"""What the reader tells the user: notes on what it did, and errors."""

import json
import logging
import re
import shlex
from collections.abc import Sequence
from typing import SupportsInt

from tvsim.errors import InputError

_LOGGER = logging.getLogger("tvsim")


class Notes:
    """The notes on one file, or table in memory. Each is logged once, as it is made.

    Without `flags`, options are named only as keys.
    """

    def __init__(self, origin: str, in_memory: bool = False, flags: bool = True, logged: bool = True) -> None:
        self.origin, self.in_memory, self._flags, self._logged = origin, in_memory, flags, logged
        self._lines: dict[str, None] = {}

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def warn(self, text: str) -> None:
        """Something was dropped or changed, or looks wrong."""
        self._add(logging.WARNING, text)

    def inform(self, text: str) -> None:
        """Something was assumed, and no data were lost."""
        self._add(logging.INFO, text)

    def error(self, text: str) -> InputError:
        """An error, to be raised, that names the file."""
        if self.in_memory and "(--" in text:
            text += " Options go to tvsim.read_series(data, ...), whose result serves as the data."
        return InputError(self._worded(text))

    def _worded(self, text: str) -> str:
        return f"{self.origin}: {text if self._flags else re.sub(r' [(]--.*?[)]', '', text)}"

    def _add(self, level: int, text: str) -> None:
        if text not in self._lines and self._logged:
            _LOGGER.log(level, "%s", self._worded(text))
        self._lines[text] = None


def option(name: str, value: object = None) -> str:
    """An option as a message names it: as a keyword or key, and as a flag."""
    flag = name.replace("_", "-")
    if value is None:
        return f"the option {name} (--{flag})"
    if isinstance(value, bool):
        return f"{name}={str(value).lower()} (--{'' if value else 'no-'}{flag})"
    if isinstance(value, list) and len(value) > 1:
        return f"{name}={json.dumps(value, ensure_ascii=False)} (--{flag}={shlex.quote(','.join(value))})"
    value = value[0] if isinstance(value, list) else value
    return f'{name}="{value}" (--{flag}={shlex.quote(str(value))})'


def quoted(cell: object) -> str:
    """A file's text within a message: short, on one line, and with no control characters."""
    text = str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(cells: Sequence[object], most: int = 5) -> str:
    """The first few of some names, quoted."""
    more = f" and {len(cells) - most} more" if len(cells) > most else ""
    return ", ".join(map(quoted, cells[:most])) + more


def counted(count: SupportsInt, noun: str) -> str:
    """A number with its noun: '1 row', '2,000 rows'."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"
