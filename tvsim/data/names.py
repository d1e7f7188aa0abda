"""What a column's name gives away, and how the user's spelling of one is found."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

from tvsim.data.notes import Notes, option, quoted
from tvsim.errors import suggest

_TIME = re.compile(
    r"(date|time|datetime|timestamp|stamp|ts|ds|epoch|unixtime|datum|zeit|zeitstempel|fecha|temps)"
    r"(utc|gmt|local|[mμun]?s|[mμun]?secs?|seconds|min|h|step|index)?"
)
# Names are only hints, which the cells must bear out. So these need not be complete.
_CALENDAR = {
    "year": "year yr yyyy jahr année año anno ano jaar år rok 年",
    "quarter": "quarter qtr quartal trimestre kwartaal kvartal",
    "month": "month mo monat mois mes mese mês maand månad måned 月",
    "week": "week wk woche kw semaine semana vecka",
    "yearday": "doy dayofyear yday",
    "day": "day dy tag jour día dia giorno dag 日",
    "hour": "hour hr he hourending hourofday stunde heure hora ora uur timme godzina 時 time",
    "minute": "minute minuto",
    "second": "second",
}
# A column of one of these names is the time if it rises evenly. One of the next only counts, if it does count.
_AXES = re.compile(
    "t|tout|k|step|index|sample|period|row|no|indexlevel0|unnamed0|sequence|column1|xaxis|xvalue"
    "|year|month|week|day|hour|minute|seconds?"
)
_COUNTERS = re.compile(
    "index|idx|record|id|no|nr|num|number|seq|sequence|counter|sample|frame|packet|scan|line|k|step|tick|cycle|iteration|"
)
_IDS = re.compile("id|code|no|nr|num|number|station|stn|site|store|meter|sensor|zone")
_PARTS_OF_STAMPS = re.compile(r"\w*stamp|(n|nano)?secs?")
_UNIT_OF_TIME = r"[(\[/_]\s*([mµμun]?s|[mµμun]?secs?|min|minutes?|h|hours?)\s*[)\]]?$"
_WORDS_OF_TIME = re.compile(
    r"\b(time|elapsed|\w*zeit|temps|tiempo|tempo|tijd|tid|czas|aika|время|secs?|seconds?|millis|micros|uptime|\w*stamp)\b|时间|時間|시간"
    f"|{_UNIT_OF_TIME}"
)
_DATES = ("dat", "timestamp", "month", "monat", "period", "yearmonth", "yyyymm")
_PERIODS = re.compile(r"p[eé]r[ií]od|interval|block|slot|quart|half|viertel|コマ|时段|^(sp|tp|isp|ptu|hh)$")
_STARTS = {"start", "starttime", "begin", "from", "pickup", "von", "beginn", "anfang"}
_ENDS = {"end", "ending", "endtime", "stop", "stoptime", "to", "until", "dropoff", "bis", "ende", "fin"}
_PICKUPS = {"tpeppickupdatetime", "lpeppickupdatetime", "trippickupdatetime", "pickupdatetime", "pickupdate"}
_TRIP_DETAIL = re.compile(r"dropoff|vendor|basenum|licensenum|longitude|medallion")
_COUNTS = {"count", "counts", "trips", "tripcount", "numtrips", "rides", "pickups", "demand", "n"}


def clean(name: str) -> str:
    """A name in one spelling: accents composed, and no control characters or stray spaces."""
    name = re.sub(r"\x1b\[[0-9;]*m|[\ufeff\u200b]", "", unicodedata.normalize("NFC", name))
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", name).split())


def key(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=2**14)
def _bare(name: str) -> str:
    """A name's key without its unit."""
    return key(re.sub(r"[(\[].*", "", name))


def _last_word(name: str) -> str:
    """Of a name such as header.seq, without a number that tells it from its like."""
    return "".join([word for word in _words(re.sub(r"[(\[].*", "", name)) if not word.isdecimal()][-1:])


def means_counter(name: str) -> bool:
    return bool(_COUNTERS.fullmatch(_last_word(name))) and not name.isdecimal()


def means_stamp(name: str) -> bool:
    """Whether a name is that of a time stamp, or of its seconds or nanoseconds."""
    return bool(_PARTS_OF_STAMPS.fullmatch(_last_word(name)))


def means_part_of_stamp(name: str) -> bool:
    """Whether a column of this name measures nothing, even if it does not rise."""
    return bool(re.search(r"stamp|nsec|nanosec|^secs", name, re.IGNORECASE))


def means_time(name: str) -> bool:
    return bool(_TIME.fullmatch(_bare(name)))


def may_count_rows(name: str) -> bool:
    """Whether a column of this name is the time if its numbers rise evenly."""
    return bool(_AXES.fullmatch(_bare(name)))


def calendar_part(name: str) -> str | None:
    """Which of year, month, day, hour, minute and second a name stands for."""
    return next((part for part, spellings in _CALENDAR.items() if _bare(name) in spellings.split()), None)


def ends_in_hour(name: str) -> bool:
    return _words(name)[-1:] in (["hour"], ["hr"])


def hints_at_time(name: str) -> bool:
    """Whether a name has a word for time in it, or ends in a unit of time."""
    is_a_rate = re.search(r"[(\[_ ]\w{1,3}/\w+[)\]]?$", name) or "per" in _words(name)
    spellings = name.lower(), " ".join(_words(name))
    return not is_a_rate and any(map(_WORDS_OF_TIME.search, spellings))


def states_unit(name: str) -> bool:
    """Whether a name ends in a unit of time that is shorter than a day."""
    return bool(re.search(_UNIT_OF_TIME, name.lower()))


def means_date(name: str) -> bool:
    return key(name).startswith(_DATES)


def means_period(name: str) -> bool:
    return bool(_PERIODS.search(key(name)))


def means_id(name: str) -> bool:
    """Whether a name is that of a number which tells things apart, and measures nothing."""
    return bool(_IDS.fullmatch("".join(_words(name)[-1:]))) and not means_period(name)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def edge(name: str) -> int:
    """1 for the start of a span, -1 for its end, otherwise 0."""
    words = set(_words(re.sub(r"\d", " ", name)))
    return -1 if words & _ENDS else int(bool(words & _STARTS))


def pickup_column(names: Sequence[str], sample: Sequence[Sequence[str]]) -> int | None:
    """Where the pickup time is, if these are the columns of the TLC's trip records."""
    keys = [key(name) for name in names]
    if {"datetime", "lat", "lon", "base"} <= set(keys):
        return keys.index("datetime")
    pickup = next((at for at, name in enumerate(keys) if name in _PICKUPS), None)
    # Trips that someone has counted already keep the name of the time column, but have round times.
    if pickup is None or _COUNTS.intersection(keys):
        return None
    has_seconds = any(re.search(r":\d\d:(?!00)", cell) for cell in sample[pickup])
    return pickup if has_seconds or len(keys) == 1 or any(map(_TRIP_DETAIL.search, keys)) else None


def find(name: str, names: Sequence[str]) -> int | None:
    """Where a name is: spelt the same, or else the only one that differs just in case and punctuation."""
    if (name := clean(name)) in names:
        return names.index(name)
    near = [at for at, known in enumerate(names) if key(known) == key(name)]
    return near[0] if len(near) == 1 else None


def require(name: str, names: Sequence[str], given_by: str, notes: Notes) -> int:
    """Where the name that an option gives is."""
    at = find(name, names)
    if at is None:
        raise unknown(name, names, given_by, notes)
    return at


def unknown(name: str, names: Sequence[str], given_by: str, notes: Notes) -> Exception:
    hint = suggest(name, [known[:60] for known in names])
    return notes.error(f"{option(given_by)} names {quoted(name)}, which is not among the choices. {hint}")


def placeholder(at: int) -> str:
    """The name of a column that had none."""
    return f"column_{at + 1}"


def is_given(header: Sequence[str], at: int) -> bool:
    """Whether a column had a name in the file."""
    return header[at] != placeholder(at)


def are_given(header: Sequence[str]) -> bool:
    return any(is_given(header, at) for at in range(len(header)))


def tidy(header: Sequence[str], notes: Notes) -> list[str]:
    """A distinct name for each column."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = clean(cell) or placeholder(position - 1)
        name = re.sub(r"(^|[,;][ \"]*)'(?=[=+@-])", r"\1", name)  # as the writer guards it
        while name in names:
            notes.warn(f"column {position} repeats the name {quoted(name)}, so '_{position}' was added to it")
            name = f"{name}_{position}"
        names[name] = None
    return list(names)
