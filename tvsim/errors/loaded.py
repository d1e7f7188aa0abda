"""Asking for a value's type without loading its library, which can take seconds."""

import sys
from typing import Any


def is_a(value: Any, library: str, *kinds: str) -> bool:
    """Whether it is of one of these classes. No value can come from a library that is not loaded."""
    if library not in sys.modules:
        return False
    # Another thread may be halfway through the import, and then no such value exists yet either.
    return isinstance(value, tuple(filter(None, map(vars(sys.modules[library]).get, kinds))))
