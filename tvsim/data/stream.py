"""Read rows as they arrive, by the rules of the file reader."""

import codecs
import datetime
import itertools
import math
import re
from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tvsim.data import limits, names, zones
from tvsim.data.cells import VALUES, Kind, kind_of
from tvsim.data.delimited import (
    SEPARATOR_LINE,
    check_row,
    choose_encoding,
    find_separator,
    mend,
    split_rows,
    too_long,
)
from tvsim.data.layout import could_be_ids, find_layout, is_comment
from tvsim.data.notes import Notes, counted, listed, quoted
from tvsim.data.numbers import NumberReader
from tvsim.data.options import ReadOptions, option
from tvsim.data.roles import find_roles
from tvsim.data.rows import is_summary
from tvsim.data.stamps import SECOND, StampReader
from tvsim.data.table import SAMPLE_ROWS, Column, Row

_NEED_A_FILE = ("by", "bin", "combine", "start", "end", "sheet")
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?", re.ASCII)
_PLAIN = re.compile(r"-?\d{1,99}(\.\d+)?([eE][+-]?\d\d?)?", re.ASCII)


def stream_rows(
    file: IO[bytes], options: ReadOptions | None = None, origin: str = "standard input"
) -> "RowStream":
    """Read a wide table one line at a time, never waiting for a later line.

    Parameters
    ----------
    file : binary file
        Such as ``sys.stdin.buffer``.
    options : ReadOptions, optional
        Those that need the whole file (by, bin, combine, start, end, sheet) are refused.
    origin : str
        What messages call the stream.

    Returns
    -------
    RowStream
        An iterator of ``(time, values)``. The time is a `pandas.Timestamp` (with its zone, if it has one), a
        number, or None; the values are floats, NaN where missing. Its ``columns`` are the signals' names. Its
        ``gap`` is the number of times absent just before the latest row, which a file would fill with NaN.
    """
    return RowStream(file, options or ReadOptions(), Notes(origin))


class RowStream:
    """The rows of a stream. See `stream_rows`."""

    def __init__(self, file: IO[bytes], options: ReadOptions, notes: Notes) -> None:
        for name in _NEED_A_FILE:
            if getattr(options, name) is not None:
                raise notes.error(f"{option(name)} needs a whole file. Send a wide table, or name a file.")
        self.gap = 0
        self._options, self._notes = options, notes
        self._zone = options.timezone and zones.zone_named(options.timezone, notes)
        self._lines = itertools.islice(_lines(file, options, notes), options.skip_rows, None)
        self._rows = self._read_rows()
        self._previous: Any = None
        self._step: Any = None
        self._last_step: Any = None

    def __iter__(self) -> "RowStream":
        return self

    def __next__(self) -> tuple[Any, np.ndarray]:
        return next(self._rows)

    @cached_property
    def columns(self) -> list[str]:
        """The signals' names. This waits for the first row of data, which shows what each column holds."""
        options, notes = self._options, self._notes
        head = self._read_head()
        layout = find_layout(head, options, notes)
        self._header = layout.names
        self._has_header = self._header[-1] != f"column_{len(self._header)}"
        self._waiting = [row for row in head if row[0] >= layout.first_line]
        self._roles = roles = find_roles(layout.names, layout.sample, options, notes)
        if roles.are_trips:
            raise notes.error("trip records can be counted only in a whole file. Name the file.")
        self._numbers = NumberReader(options, self._separator, notes)
        self._stamps = StampReader(options, self._numbers, notes)
        if options.columns:
            self._chosen = [names.require(name, layout.names, "columns", notes) for name in options.columns]
        else:
            others = [
                at for at in range(len(layout.names)) if at not in (*roles.time.values(), *roles.row_numbers)
            ]
            self._chosen = [at for at in others if self._is_signal(at, layout.sample[at][-1])]
            if unused := [
                layout.names[at] for at in others if at not in self._chosen and layout.sample[at][-1]
            ]:
                notes.warn(
                    f"skipping {listed(unused)}, with no number in the first row; {option('columns')} chooses"
                )
        if not self._chosen:
            raise notes.error(f"line {head[-1][0]} has no numbers to read. Check {option('separator')}.")
        return [layout.names[at] for at in self._chosen]

    def _is_signal(self, at: int, cell: str) -> bool:
        if not cell and self._header[at] == f"column_{at + 1}":  # the separator that ends each line
            return at < len(self._header) - 1 and all(name.startswith("column_") for name in self._header)
        return cell.lower() in self._numbers.words or self._roles.kinds[at] is Kind.NUMBER

    def _read_head(self) -> list[Row]:
        """The lines up to the first that holds data."""
        options, notes = self._options, self._notes
        separator, seen = options.separator, []
        markers = {marker.lower() for marker in options.missing or ()}
        for number, line in itertools.islice(self._lines, SAMPLE_ROWS):
            if number == 1 and (declared := SEPARATOR_LINE.fullmatch(line)):
                separator = separator or declared[1]
                continue
            seen.append((number, line))
            texts = [text for _, text in seen if text.strip()]
            if not line.strip() or (options.header and len(texts) == 1):
                continue
            self._separator = separator or find_separator([*texts[-2:], line], options, notes)
            head = [self._split(*numbered) for numbered in seen]
            cells = head[-1][1]
            kinds = [Kind.EMPTY if cell.lower() in markers else kind_of(cell) for cell in cells]
            values, words = sum(kind in VALUES for kind in kinds), kinds.count(Kind.TEXT)
            below_names = len(texts) > 1 and len(cells) == len(head[-2][1])
            if is_comment(cells) or any(map(names.means_time, cells)):
                continue
            if kinds[0] is Kind.STAMP or not words or (values and (below_names or values > words)):
                return head
        raise notes.error(
            "no rows of data arrived. Send a header, if you like, and then a line for each sample."
        )

    def _split(self, number: int, line: str) -> Row:
        return next(split_rows([line], self._separator, number, self._notes))

    def _read_rows(self) -> Iterator[tuple[Any, np.ndarray]]:
        _ = self.columns  # reads the head
        width, notes = len(self._header), self._notes
        first: np.ndarray | None = None
        arriving = (self._split(*numbered) for numbered in self._lines)
        for count, (number, cells) in enumerate(itertools.chain(self._waiting, arriving)):
            if not any(cells) and (self._roles.time or (not cells and width > 1)):
                continue
            padded = cells[:width] + [""] * (width - len(cells))
            if is_comment(cells) or cells == self._header or self._is_total(padded):
                notes.warn(f"skipped line {number}: {quoted(' '.join(cells))}")
                continue
            check_row((number, cells), width, notes)
            if cells and len(cells) <= max(self._chosen):
                raise notes.error(
                    f"line {number} has {counted(len(cells), 'cell')}, but the table has {width} columns. "
                    "Leave a cell empty where its value is missing."
                )
            time, values = self._time(number, padded), self._values(number, padded)
            if count == 0 and not self._has_header and self._options.header is None and could_be_ids(cells):
                first = values
            elif (
                count == 1
                and first is not None
                and width > 2
                and np.all(first > 1000 * np.abs(values) + 1000)
            ):
                raise notes.error(
                    f"the first line looks like column names beside line {number}. "
                    f"Pass {option('header', True)} or {option('header', False)}."
                )
            self._follow(number, time)
            yield time, values

    def _is_total(self, cells: list[str]) -> bool:
        """With times, a line of totals is plain to see. Without them it could be a bad sample, and is refused."""
        at = self._roles.time.get("stamp")
        return at is not None and not cells[at][:1].isdigit() and is_summary(cells, self._roles.kinds)

    def _column(self, at: int, number: int, cells: list[str]) -> Column:
        return Column(self._header[at], pa.chunked_array([[cells[at]]]), np.array([number]))

    def _values(self, number: int, cells: list[str]) -> np.ndarray:
        numbers, texts = self._numbers, [cells[at] for at in self._chosen]
        with_points = numbers.decimal == "." or (
            not numbers.decimal
            and "," not in numbers.shown
            and (self._separator == "," or "." in numbers.shown)
        )
        if with_points and not any(numbers.units.values()):
            values = [
                math.nan if text.lower() in numbers.words else float(text) if _PLAIN.fullmatch(text) else None
                for text in texts
            ]
            if None not in values:
                return np.array([math.nan if value in numbers.markers else value for value in values])
        return np.concatenate(
            numbers.read([numbers.scan(self._column(at, number, cells)) for at in self._chosen])
        )

    def _time(self, number: int, cells: list[str]) -> Any:
        roles = self._roles.time
        if not roles:
            return None
        if (
            roles.keys() == {"stamp"}
            and not self._options.time_format
            and _ISO.fullmatch(cells[roles["stamp"]])
        ):
            try:
                return self._in_zone(pd.Timestamp(cells[roles["stamp"]]))
            except ValueError:
                pass  # the full rules word the error
        parts = {part: self._column(at, number, cells) for part, at in roles.items()}
        if roles.keys() in ({"number"}, {"clock"}):
            time = (
                self._stamps.number(parts["number"])
                if "number" in parts
                else self._stamps.clock(parts["clock"])
            )
            if "clock" in parts and self._previous is not None:
                time = time + 86400 * np.round((self._previous - time) / 86400)
            if not np.isnan(time[0]):
                return int(time[0]) if time[0].is_integer() else float(time[0])
        elif (stamps := self._stamps.read(parts)).known[0]:
            stamp = pd.Timestamp(int(stamps.ticks[0]), unit="us")
            if stamps.offsets is None and stamps.zone is None:
                return self._in_zone(stamp)
            offset = datetime.timedelta(
                seconds=0 if stamps.offsets is None else int(stamps.offsets[0]) // SECOND
            )
            return stamp.tz_localize("UTC").tz_convert(self._zone or datetime.timezone(offset))
        raise self._notes.error(f"line {number} has no time. Give it one, or pass {option('time', 'none')}.")

    def _in_zone(self, wall: pd.Timestamp) -> pd.Timestamp:
        if not self._zone:
            return wall
        first, second = (
            wall.tz_localize(self._zone, ambiguous=summer, nonexistent="NaT") for summer in (True, False)
        )
        if first is pd.NaT:
            raise self._notes.error(
                f"{wall} is in the hour that clocks in {self._zone} skip. If this clock ignores daylight saving, "
                f"give {option('timezone')} a fixed offset such as +01:00."
            )
        return second if self._previous is not None and first <= self._previous else first

    def _follow(self, number: int, time: Any) -> None:
        """Count absent times, once two equal steps in a row have shown the spacing."""
        previous, self._previous, self.gap = self._previous, time, 0
        if previous is None:
            return
        if isinstance(time, pd.Timestamp) and (time.tz is None) != (previous.tz is None):
            raise self._notes.error(
                f"line {number}: some times have an offset from UTC and some none. Give all one."
            )
        if time <= previous:
            self._notes.warn(
                f"line {number} is not later than the line before, but was taken as the next sample"
            )
            return
        step = time - previous
        if self._step is None and self._last_step is not None and abs(step / self._last_step - 1) < 0.11:
            self._step = step
        self._last_step = step
        if self._step is not None and (gap := round(step / self._step) - 1) > 0:
            self.gap = gap
            self._notes.warn(f"{counted(gap, 'time')} absent before line {number}")


def _lines(file: IO[bytes], options: ReadOptions, notes: Notes) -> Iterator[tuple[int, str]]:
    """Numbered lines of text, each as soon as its last byte has arrived."""
    number, decoder, unit = 0, None, 1
    while content := file.readline(limits.MAX_LINE + 1):
        if decoder is None:
            encoding = choose_encoding(content, options, notes)
            decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
            unit = {"utf-16": 2, "utf-32": 4}.get(encoding[:6], 1)
        try:
            # In UTF-16 and UTF-32, a line feed's byte may be half of a line end, or part of another character.
            text = decoder.decode(content + file.read(-len(content) % unit) if unit > 1 else content)
            while not text.endswith("\n") and len(text) <= limits.MAX_LINE and (more := file.read(unit)):
                text += decoder.decode(more)
        except UnicodeError:
            raise notes.error(f"line {number + 1} cannot be decoded. Set {option('encoding')}.") from None
        if len(text) > limits.MAX_LINE:
            raise too_long(number + 1, notes)
        for line in mend(text, number + 1, options, notes).removesuffix("\n").removesuffix("\r").split("\r"):
            number += 1
            yield number, line
