"""What one cell of text says: nothing, a number, a date, a time of day, or a word."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache

from tvsim.data.dates import STAMP, compact_format, read_clock_or_stopwatch, read_date
from tvsim.storage.numerals import PLAIN_NUMBER, read_number

_MARKS = "- -- --- – — − ? . .. ... … : na n/a n.a. nd n.d. n/d n/e nan -nan nat null none <na> \\n missing"
_SPREADSHEET_ERRORS = "#n/a #nv #div/0! #value! #ref! #num! #name? #null!"
MISSING = frozenset({"", *_MARKS.split(), *_SPREADSHEET_ERRORS.split()})


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    STAMP = "stamp"
    CLOCK = "clock"
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.STAMP, Kind.CLOCK)
_STAMP = re.compile(STAMP, re.ASCII)


@lru_cache(maxsize=4096)
def kind_of(text: str) -> Kind:
    """What a cell holds."""
    if text.lower() in MISSING:
        return Kind.EMPTY
    if len(text) > 80:
        return Kind.TEXT
    if PLAIN_NUMBER.fullmatch(text.replace(",", ".")):
        return Kind.NUMBER
    stamp = _STAMP.match(text)
    is_date = stamp and read_date(stamp["date"] + (stamp["year"] or ""))
    if is_date or (len(text) > 10 and compact_format(text)):
        return Kind.STAMP
    if not math.isnan(read_clock_or_stopwatch(text)):
        return Kind.CLOCK
    return Kind.NUMBER if read_number(text) else Kind.TEXT


def kind_of_most(cells: Iterable[str]) -> Kind:
    """What most of the filled cells hold. Text loses a tie."""
    counts = Counter(map(kind_of, cells))
    del counts[Kind.EMPTY]
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.EMPTY)
