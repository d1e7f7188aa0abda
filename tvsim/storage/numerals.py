"""Numbers as people type them, under either decimal mark."""

import math
import re
import unicodedata
from typing import NamedTuple


class Number(NamedTuple):
    """A cell's value with a decimal point and with a decimal comma (NaN where it has none), and its unit."""

    point: float
    comma: float
    unit: str = ""


def rough_value(text: str) -> float:
    """A cell's number before the decimal mark is settled, or NaN."""
    number = read_number(text)
    return math.nan if number is None else number.comma if math.isnan(number.point) else number.point


def _number_form(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_WITH_POINT, _WITH_COMMA = _number_form(".", ","), _number_form(",", ".")
_DRESSED_NUMBER = re.compile(
    r"(?P<sign>[+-]?) ?(?P<currency>[$€£¥₹]?) ?(?P<inner>-?)"
    r"(?P<digits>[\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][+-]?\d+)?)"
    r"(?P<after>-?)(?P<unit> ?[%$€£¥₹]| ?°[CF]?| [^\W\d_][\w/]{0,7}|[kMG]?Wh?|kg|km)?"
)
PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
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
