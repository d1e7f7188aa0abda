"""An instrument's settings: they are no table, but may state the time of rows that have none."""

import re
from collections.abc import Callable, Iterable, Sequence

from tvsim.data import names
from tvsim.storage.numerals import rough_value

# A setting in any other unit has a longer name or value, and is not used.
_STEP = re.compile(
    r"(delta[xt]|d[xt]|ts|[xt]?(increment|interval)|sampl(e|ing)(interval|period|time))(s|sec)?"
)
_RATE = re.compile(r"(fs|sampl(e|ing)(rate|frequency))(hz)?")
_START = re.compile(r"[xt](0|start)")
_END = re.compile(r"\W*end[ _-]?(of)?[ _-]?header", re.IGNORECASE)
_KEY = re.compile(r"[*\[-]*[^\W\d][^\t,;]*")


def blocks_of_settings(lines: Sequence[str]) -> tuple[list[str], Callable[[str], str]]:
    """The settings down to a line that marks their end, and what blanks them where they come again."""
    ends = [at for at, line in enumerate(lines) if _END.match(line)]
    if not ends:
        return [], str
    filled = (at for at in range(ends[0], len(lines)) if lines[at].strip("\t,; "))
    data = next((at for at in filled if not _KEY.match(lines[at])), len(lines))
    end = max(at for at in ends if at <= data) + 1
    keys = "|".join({re.escape(key[0]) for key in map(_KEY.match, lines[:end]) if key})
    header = re.escape(lines[end]) if end < data else ""
    again = re.compile(rf"^(({keys})([\t,;].*)?|{header}|[\t,; ]+)$", re.MULTILINE)
    return list(lines[:end]), lambda text: again.sub("", text)


def stated_clock(settings: Iterable[Sequence[str]]) -> tuple[float, float] | None:
    """The first time and the step, if a setting gives the step or the rate. The first channel's count."""
    pairs = (re.split("[=:]", cells[0]) if not any(cells[1:]) else cells for cells in settings if cells)
    given = {names.key(pair[0]): pair[1] for pair in pairs if len(pair) > 1}

    def value(form: re.Pattern[str], unit: str) -> float:
        text = next((given[key] for key in given if form.fullmatch(key)), "").removesuffix(unit).strip()
        return rough_value(text) if text[-1:].isdecimal() else 0

    rate, start = value(_RATE, "Hz"), value(_START, "s")
    step = value(_STEP, "s") or (rate and 1 / rate)
    return (start if abs(start) < 1e300 else 0, step) if 0 < step < 1e300 else None
