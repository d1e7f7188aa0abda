"""What one cell of text says: nothing, a number, a date, a time of day, or a word."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

MISSING = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "–",
        "—",
        "−",
        "?",
        ".",
        "..",
        "...",
        ":",
        "na",
        "n/a",
        "n.a.",
        "n/e",
        "nan",
        "-nan",
    }
    | {"nat", "null", "none", "<na>", "\\n", "missing"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    STAMP = "stamp"
    CLOCK = "clock"
    TEXT = "text"


VALUES = (Kind.NUMBER, Kind.STAMP, Kind.CLOCK)


class Number(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma (NaN where it has none), and its unit."""

    point: float
    comma: float
    unit: str = ""


def _number_form(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_WITH_POINT, _WITH_COMMA = _number_form(".", ","), _number_form(",", ".")
_DRESSED_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<currency>[$€£¥₹]?) ?(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)"
    r"(?P<after>-?)(?P<unit> ?[%$€£¥₹]| ?°[CF]?| [^\W\d_][\w/]{0,7}|[kMG]?Wh?|kg|km)?"
)
_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})


def read_number(text: str) -> Number | None:
    """Read a number as people type it, or give None."""
    if text.lower().lstrip("+-") in ("inf", "infinity", "∞"):
        infinity = -math.inf if text.startswith("-") else math.inf
        return Number(infinity, infinity)
    if any(unicodedata.category(character) == "No" for character in text[:-1] + text[-1:].strip("²³")):
        return None
    plain = unicodedata.normalize("NFKC", text).translate(_PLAIN_SIGNS)
    bracketed = plain.startswith("(") and plain.endswith(")")
    match = _DRESSED_NUMBER.fullmatch(plain[1:-1] if bracketed else plain)
    if not match or (text[-1] in "²³" and not match["unit"]):  # 10² is not 102
        return None
    minuses = bracketed + (match["sign"] + match["inner"] + match["after"]).count("-")
    digits, sign = match["digits"], -1 if minuses else 1
    bare = digits.replace(" ", "").replace("'", "")
    point = float(bare.replace(",", "")) if _WITH_POINT.fullmatch(digits) else math.nan
    comma = float(bare.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(digits) else math.nan
    if minuses > 1 or (math.isnan(point) and math.isnan(comma)):
        return None
    return Number(sign * point, sign * comma, match["currency"] + (match["unit"] or "").strip())


_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_YEAR_MONTH = re.compile(r"(?P<y>\d{4})[-/m](?P<m>\d\d)|(?P<m2>\d\d?)/(?P<y2>\d{4})", re.ASCII)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])", re.ASCII)
ORDERS = ("dmy", "mdy", "ymd")


def read_date(text: str) -> dict[str, datetime.date]:
    """The date that a cell means in each order of day, month and year in which it means one."""
    text = _WEEKDAY.sub("", text.lower())
    if match := _NUMERIC_DATE.fullmatch(text):
        a, mark, b, c = match.groups()
        if len(a) == 4:
            return _dates(dict.fromkeys(ORDERS, (a, b, c)))
        readings = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        dates = _dates(readings)
        if mark == "." and "dmy" in dates:  # dots go with the day first
            dates.pop("mdy", None)
        return dates
    if match := _YEAR_MONTH.fullmatch(text):
        fields = (match["y"] or match["y2"], match["m"] or match["m2"], "1")
    elif match := _QUARTER.fullmatch(text):
        fields = (match[1], str(3 * int(match[2]) - 2), "1")
    elif re.fullmatch(r"(19|20)[0-9]{6}", text):
        fields = (text[:4], text[4:6], text[6:])
    else:
        return _dates(dict.fromkeys(ORDERS, _with_month_name(text)))
    return _dates(dict.fromkeys(ORDERS, fields))


def compact_format(text: str) -> str | None:
    """The strptime form of a time with no marks in it, such as 202401311830."""
    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    forms |= {13: "%Y%m%dT%H%M", 15: "%Y%m%dT%H%M%S", 16: "%Y%m%dT%H%M%S%z"}
    if not text.startswith(("19", "20")) or len(text) not in forms:
        return None
    try:
        datetime.datetime.strptime(text, forms[len(text)])
    except ValueError:
        return None
    return forms[len(text)]


def _with_month_name(text: str) -> tuple[str, str, str]:
    words = re.findall(r"[0-9]+|[^-/., 0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    digits = [word for word in words if word.isascii() and word.isdigit()]
    months = [str(_MONTHS[word]) for word in words if word in _MONTHS]
    if len(months) != 1 or len(words) != len(digits) + 1 or len(digits) not in (1, 2):
        return "", "", ""
    if len(digits) == 1:
        return digits[0] if len(digits[0]) == 4 else "", months[0], "1"
    year, day = digits if len(digits[0]) == 4 else digits[::-1]
    return year, months[0], day


def _dates(readings: dict[str, tuple[str, str, str]]) -> dict[str, datetime.date]:
    dates = {}
    for order, (year, month, day) in readings.items():
        if len(year) in (2, 4) and len(day) <= 2:
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            try:
                dates[order] = datetime.date(century + int(year), int(month), int(day))
            except ValueError:
                continue
    return dates


_CLOCK = r"\d\d?(?::\d\d(?::\d\d(?:[.,]\d+)?)?|\.\d\d\.\d\d)(?: ?[AaPp]\.?[Mm]\.?)?|\d\d? ?[AaPp][Mm]"
_ZONE = r"(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,4}"
# Both re and Arrow run this. Of a span, "start - end", it takes the start.
STAMP = rf"^(?P<date>.+?)(?:[T ,_]+(?P<clock>{_CLOCK}) ?(?P<zone>{_ZONE})?)?(?: - .*)?$"
_STAMP = re.compile(STAMP, re.ASCII)
_CLOCK_CELL = re.compile(rf"({_CLOCK})(?: ?- ?(?:{_CLOCK}))?", re.ASCII)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}


def read_clock(text: str) -> float:
    """Seconds since midnight, or NaN. 24:00 is the next midnight."""
    match = _CLOCK_CELL.fullmatch(text)
    if not match:
        return math.nan
    clock = match[1].lower()
    digits = clock.rstrip("apm. ")
    fields = digits.replace(",", ".").split(":") if ":" in digits else digits.split(".")
    hour, minute, second = [*map(float, fields), 0, 0][:3]
    if "m" in clock:
        hour = hour % 12 + 12 * ("p" in clock) if hour <= 12 else math.nan
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 60 and seconds <= 86400 else math.nan


def read_offset(text: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", text):
        seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
        return math.nan if seconds > 18 * 3600 else seconds if match[1] == "+" else -seconds
    return 3600 * _ZONE_HOURS.get(text, math.nan)


@lru_cache(maxsize=4096)
def kind_of(text: str) -> Kind:
    """What a cell holds."""
    if text.lower() in MISSING:
        return Kind.EMPTY
    if len(text) > 80:
        return Kind.TEXT
    stamp = _STAMP.match(text)
    if text.replace(".", "", 1).isdecimal():
        return Kind.NUMBER
    if stamp and read_date(stamp["date"]):
        return Kind.STAMP
    if not math.isnan(read_clock(text)):
        return Kind.CLOCK
    return Kind.NUMBER if read_number(text) else Kind.TEXT


def kind_of_most(cells: Iterable[str]) -> Kind:
    """What most of the filled cells hold. Text loses a tie."""
    counts = Counter(map(kind_of, cells))
    del counts[Kind.EMPTY]
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.EMPTY)
