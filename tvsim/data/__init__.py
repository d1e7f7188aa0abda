"""Files in, arrays out: one reader for tables and trip records as they come, and its writer."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tvsim.data.options import ReadOptions
    from tvsim.data.reader import read_series
    from tvsim.data.stream import stream_rows
    from tvsim.data.writer import format_header, format_row, safe_cell, write_series

__all__ = [
    "ReadOptions",
    "format_header",
    "format_row",
    "read_series",
    "safe_cell",
    "stream_rows",
    "write_series",
]

_MODULES = {"ReadOptions": "options", "read_series": "reader", "stream_rows": "stream"}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line's help needs no numerical library.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'writer')}"), name)
