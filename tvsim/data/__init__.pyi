from .options import ReadOptions as ReadOptions
from .reader import read_series as read_series
from .stream import stream_rows as stream_rows
from .writer import (
    format_header as format_header,
    format_row as format_row,
    safe_cell as safe_cell,
    write_series as write_series,
)
