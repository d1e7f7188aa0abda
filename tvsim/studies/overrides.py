"""Changing a scenario's keys from outside, as `--set methods[2].beta=0.2` does."""

import re
import tomllib
from typing import Any

from tvsim.errors import InputError


def parse_assignment(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, with the value as in TOML. A bare word is text, and `a,b` is a list."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals or not value:
        raise InputError(f"--set {text}: write KEY=VALUE, such as --set model.varsigma=0.1.")
    for attempt in (value, f"[{value}]"):
        try:
            return key, tomllib.loads(f"value = {attempt}")["value"]
        except (ValueError, RecursionError):
            continue
    if re.fullmatch(r"\[[\w\s,-]+\]|[\w-]+(,\s*[\w-]+)+", value):
        return key, [word.strip() for word in value.strip("[]").split(",")]
    return key, value


def assign(content: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, making tables on the way. A list's entry is `name[2]` or `name.2`."""
    parts = re.sub(r"\[(-?\d+)\]", r".\1", key).split(".")
    place: Any = content
    for depth, part in enumerate(parts):
        where: Any = part
        parent = ".".join(parts[:depth])
        if isinstance(place, list):
            if not re.fullmatch(r"-?\d{1,9}", part) or not -len(place) <= int(part) < len(place):
                raise InputError(
                    f"{key}: {parent} is a list. Name one entry, from {parent}[0] to [{len(place) - 1}]."
                )
            where = int(part)
        elif not isinstance(place, dict):
            raise InputError(f"{key}: {parent} is a value, so it has no key '{part}'.")
        if depth == len(parts) - 1:
            place[where] = value
        else:
            place = place.setdefault(where, {}) if isinstance(place, dict) else place[where]
