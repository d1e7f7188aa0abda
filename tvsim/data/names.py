"""What a column's name gives away, and how the user's spelling of one is found."""

import re
import unicodedata
from collections.abc import Sequence

from tvsim.data.notes import Notes, quoted
from tvsim.data.options import option
from tvsim.errors import suggest

_TIME = re.compile(
    r"(date|time|datetime|timestamp|stamp|ts|ds|epoch|unixtime|datum|zeit|zeitstempel|fecha|temps)"
    r"(utc|gmt|local|s|ms|sec|seconds|min|h|step|index)?"
)
_COUNTERS = {"t", "k", "step", "index", "sample", "period", "row", "no", "indexlevel0", "unnamed0"}
_COUNTERS |= {"year", "month", "week", "day", "hour", "minute", "second", "seconds", "column1"}
_CALENDAR = {
    "year": {"year", "yr", "yyyy", "jahr"},
    "month": {"month", "mo", "monat"},
    "day": {"day", "dy", "tag"},
    "hour": {"hour", "hr", "he", "hourending", "hourofday", "stunde", "heure", "hora", "ora", "time"},
    "minute": {"minute"},
    "second": {"second"},
}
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


def means_time(name: str) -> bool:
    return bool(_TIME.fullmatch(key(re.sub(r"[(\[].*", "", name))))


def may_count_rows(name: str) -> bool:
    """Whether a column of this name is the time if its numbers rise evenly."""
    return key(re.sub(r"[(\[].*", "", name)) in _COUNTERS


def calendar_part(name: str) -> str | None:
    """Which of year, month, day, hour, minute and second a name stands for."""
    return next((part for part, spellings in _CALENDAR.items() if key(name) in spellings), None)


def edge(name: str) -> int:
    """1 for the start of a span, -1 for its end, otherwise 0."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    if words & {
        "end",
        "ending",
        "endtime",
        "stop",
        "stoptime",
        "to",
        "until",
        "dropoff",
        "bis",
        "ende",
        "fin",
    }:
        return -1
    return int(bool(words & {"start", "starttime", "begin", "from", "pickup", "von", "beginn", "anfang"}))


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


def is_given(header: Sequence[str], at: int) -> bool:
    """Whether a column had a name in the file."""
    return header[at] != f"column_{at + 1}"


def are_given(header: Sequence[str]) -> bool:
    return any(is_given(header, at) for at in range(len(header)))


def tidy(header: Sequence[str], notes: Notes) -> list[str]:
    """A distinct name for each column."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = clean(cell) or f"column_{position}"
        if name.startswith(("'=", "'+", "'-", "'@")):  # as the writer guards it
            name = name[1:]
        while name in names:
            notes.warn(f"column {position} repeats the name {quoted(name)}, so '_{position}' was added to it")
            name = f"{name}_{position}"
        names[name] = None
    return list(names)
