"""What date, time of day or offset from UTC a piece of text spells."""

import datetime
import math
import re
import unicodedata
from functools import lru_cache

# In English, German, French, Spanish, Italian, Portuguese, Dutch and the Scandinavian languages.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_WEEKDAY = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+|^[a-z]{2,10}\.?,? (?=\d\d?([./])\d\d?\2\d)"
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?", re.ASCII)
_EAST_ASIAN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?", re.ASCII)
# A year and a month, quarter, half or week of it, in either order.
_PART = r"(?P<part>m|[qkt]|kv|[hs]|w|kw)[- ]?(?P<number>\d\d?)"
_PARTS_OF_YEARS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<year>\d{{4}})[-/ ]?{_PART}",
        rf"{_PART}[-/ ](?P<year>\d{{4}})",
        r"(?P<number>\d)(?P<part>[qt])[- ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})(?P<part>[-/])(?P<number>\d\d)",
        r"(?P<number>\d\d?)(?P<part>/)(?P<year>\d{4})",
    )
]
_MONTHS_IN = dict.fromkeys(("q", "k", "t", "kv"), 3) | {"h": 6, "s": 6}
ORDERS = ("dmy", "mdy", "ymd")


def read_date(text: str) -> dict[str, datetime.date]:
    """The date that a cell means in each order of day, month and year in which it means one."""
    if not text.isascii() and not _EAST_ASIAN.fullmatch(text):  # leave out the accents
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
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
    if match := next(filter(None, (form.fullmatch(text) for form in _PARTS_OF_YEARS)), None):
        year, number = match["year"], int(match["number"])
        if "w" in match["part"]:
            return _week(int(year), number)
        fields = (year, str(_MONTHS_IN.get(match["part"], 1) * (number - 1) + 1), "1")
    elif match := _EAST_ASIAN.fullmatch(text):
        fields = (match[1], match[2], match[3] or "1")
    elif re.fullmatch(r"(19|20)[0-9]{6}", text):
        fields = (text[:4], text[4:6], text[6:])
    else:
        return _dates(dict.fromkeys(ORDERS, _with_month_name(text)))
    return _dates(dict.fromkeys(ORDERS, fields))


def compact_format(text: str) -> str | None:
    """The strptime form of a time with no marks in it, such as 202401311830."""
    forms = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
    forms |= {7: "%Y.%m", 13: "%Y%m%dT%H%M", 15: "%Y%m%dT%H%M%S", 16: "%Y%m%dT%H%M%S%z"}
    if re.fullmatch(r"\d\d\.(19|20)\d\d", text):
        forms[7] = "%m.%Y"
    elif ":" in text:
        forms = {11: "%Y%m%d:%H", 13: "%Y%m%d%H:%M" if text[10:11] == ":" else "%Y%m%d:%H%M"}
    elif text[8:9] in (" ", "_", "-"):
        forms = {13: f"%Y%m%d{text[8]}%H%M", 15: f"%Y%m%d{text[8]}%H%M%S"}
    if not (text.startswith(("18", "19", "20")) or text[2:3] == ".") or len(text) not in forms:
        return None
    try:
        datetime.datetime.strptime(text, forms[len(text)])
    except ValueError:
        return None
    return forms[len(text)]


def _week(year: int, number: int) -> dict[str, datetime.date]:
    try:
        return dict.fromkeys(ORDERS, datetime.date.fromisocalendar(year, number, 1))
    except ValueError:
        return {}


@lru_cache(maxsize=256)
def _month(word: str) -> str:
    """The number of the only month whose name, in some language, starts so."""
    found = [number for number, known in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {known}"]
    return str(found[0]) if len(found) == 1 and len(word) > 2 else ""


def _with_month_name(text: str) -> tuple[str, str, str]:
    words = re.findall(r"[0-9]+|[^-/., 0-9]+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\bde\b", "", text))
    digits = [word for word in words if word.isascii() and word.isdigit()]
    months = [month for month in map(_month, words) if month]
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


# The repeated hour of autumn may be marked, as in 2A:00 or 02:00 DST. The order of the rows says as much.
_SPACE = "[ \u00a0\u202f]"
_HALF_DAY = rf"{_SPACE}?[AaPp](?:\.{_SPACE}?)?[Mm]\.?"
_CLOCK = (
    rf"\d\d?(?:h\d\d|[AB]?:\d\d(?::\d\d(?:[.,]\d+|:\d\d\d)?)?|\.\d\d\.\d\d)(?:{_HALF_DAY})?|\d\d?{_HALF_DAY}"
)
_MARK = r"DST|\*|Uhr"
_ZONE = r"(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5}|[A-Z]\w+(?:/[A-Z]\w+)+|(?:[A-Z][a-z]+ )+Time"
# Both re and Arrow run this. Of a span, "start - end", it takes the start. The year may come last.
STAMP = (
    rf"^(?P<date>.+?)(?:(?:(?:[T,_]|{_SPACE})+| at )(?P<clock>{_CLOCK}){_SPACE}?"
    rf"(?:{_MARK}|[(\[]?(?P<zone>{_ZONE})[)\]]?(?: ?[(\[].*)?)?(?P<year> \d{{4}})?)?(?: [-–] .*)?$"
)
_CLOCK_CELL = re.compile(
    rf"({_CLOCK})(?: ?[-–~〜] ?(?:{_CLOCK}))?(?: ?(?:{_MARK}|[A-Z]{{2,3}}T|UTC|Z))?", re.ASCII
)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE_HOURS |= {"AKST": -9, "AKDT": -8, "HST": -10, "AWST": 8, "HKT": 8, "SGT": 8, "SAST": 2}
_ZONE_HOURS |= {"MEZ": 1, "MESZ": 2, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}


def read_clock(text: str) -> float:
    """Seconds since midnight, or NaN. 24:00 is the next midnight."""
    match = _CLOCK_CELL.fullmatch(text)
    if not match:
        return math.nan
    clock = re.sub("h|[ab]:", ":", match[1].lower())
    digits = clock.rstrip("apm. \u00a0\u202f")
    fields = re.sub(r",|:(?=\d{3})", ".", digits).split(":") if ":" in digits else digits.split(".")
    hour, minute, second = [*map(float, fields), 0, 0][:3]
    if "m" in clock:
        hour = hour % 12 + 12 * ("p" in clock) if hour <= 12 else math.nan
    seconds = 3600 * hour + 60 * minute + second
    return seconds if minute < 60 and second < 60 and seconds <= 86400 else math.nan


def read_clock_or_stopwatch(text: str) -> float:
    """As `read_clock`, but a stopwatch may pass 24 hours or show none, as in 36:00:00 or 05:12.5."""
    if not math.isnan(seconds := read_clock(text)):
        return seconds
    if not (match := re.fullmatch(r"(?:(\d{1,5}):(?=.*:))?([0-5]?\d):([0-5]\d(?:[.,]\d+)?)", text, re.ASCII)):
        return math.nan
    if match[1] is None and match[3].isdecimal():  # 05:12 is hours and minutes
        return math.nan
    return 3600 * int(match[1] or 0) + 60 * int(match[2]) + float(match[3].replace(",", "."))


def for_strptime(texts: list[str], form: str) -> tuple[list[str], str]:
    """Cells and a form in which %p reads a.m., and %Z such names as PDT."""
    if "%p" in form:
        dotted = re.compile(rf"\b([AaPp])\.{_SPACE}?[Mm]\.")
        texts = [dotted.sub(r"\1M", text).replace("\u202f", " ") for text in texts]
    offsets = {name: f"{hours:+03}00" for name, hours in _ZONE_HOURS.items()}
    if "%Z" in form and offsets.keys() & set(re.findall("[A-Z]+", " ".join(texts[:9]))):
        texts = [re.sub("[A-Z]+", lambda word: offsets.get(word[0], word[0]), text) for text in texts]
        form = form.replace("%Z", "%z")
    return texts, form


def read_offset(text: str) -> float:
    """Seconds ahead of UTC, or NaN."""
    if match := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", text):
        seconds = 3600 * int(match[2]) + 60 * int(match[3] or 0)
        return math.nan if seconds > 18 * 3600 else seconds if match[1] == "+" else -seconds
    return 3600 * _ZONE_HOURS.get(text, math.nan)
