"""C identifiers from a user's text."""

import re
import unicodedata
from collections.abc import Iterable

from tvsim.errors import InputError

_LONGEST = 40
# A header with one of these names would hide the C library's own.
_STANDARD_HEADERS = frozenset(
    """assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg stdbool stddef
    stdint stdio stdlib string tgmath time wchar wctype""".split()  # noqa: SIM905
)


def identifier(text: str) -> str:
    """The nearest name that can begin identifiers and name files."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = "_".join(re.findall(r"[A-Za-z0-9]+", letters))[:_LONGEST].rstrip("_")
    if not name[:1].isalpha() or name.lower() in _STANDARD_HEADERS:
        name = f"filter_{name}"[:_LONGEST].rstrip("_")
    return name


def as_name(name: object) -> str:
    if not isinstance(name, str) or name != identifier(name):
        raise InputError(
            f"name = {name!r:.60} cannot name C files and functions. It takes a letter, then up to {_LONGEST - 1} "
            f"letters, digits and single underscores, and no standard header's name. Try '{identifier(str(name))}'."
        )
    return name


def macro_names(signals: Iterable[str]) -> list[str]:
    """A distinct ending of a macro's name for each signal."""
    names: list[str] = []
    for signal in signals:
        name = identifier(f"s {signal}").upper()[2:] or "SIGNAL"
        while name in names:
            name += f"_{len(names)}"
        names.append(name)
    return names
