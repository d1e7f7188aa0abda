"""Read rows as they arrive, by the rules of the file reader."""

import itertools
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tvsim.data import names, zones
from tvsim.data.arrivals import arriving_lines, read_head
from tvsim.data.cells import Kind, kind_of
from tvsim.data.clock import Clock
from tvsim.data.delimited import check_row, split_rows
from tvsim.data.layout import could_be_ids, find_layout, is_comment
from tvsim.data.notes import Notes, counted, listed, option, quoted
from tvsim.data.numbers import NumberReader, flag_markers
from tvsim.data.options import ReadOptions
from tvsim.data.roles import find_roles, note_counters
from tvsim.data.rows import is_summary
from tvsim.data.stamps import StampReader, are_dates
from tvsim.data.table import Column, Row

_NEED_A_FILE = ("by", "bin", "combine", "start", "end", "sheet", "across")
_MARKER_WINDOW = 32  # rows, among which a value such as -999 is looked for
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
        Those that need the whole file (by, bin, combine, start, end, sheet, across) are refused.
    origin : str
        What messages call the stream.

    Returns
    -------
    RowStream
        An iterator of ``(time, values)``. The time is a `pandas.Timestamp` (with its zone, if it has one), a
        number, or None; the values are floats, NaN where missing. Its ``columns`` are the signals' names. Its
        ``gap`` is the number of times absent just before the latest row, which a file would fill with NaN.
        A late or repeated row is left out, with a note.

    Examples
    --------
    >>> import io
    >>> next(stream_rows(io.BytesIO(b"time;flow\\n0;1,5\\n")))
    (0, array([1.5]))
    """
    return RowStream(file, options or ReadOptions(), Notes(origin))


class RowStream:
    """The rows of a stream. See `stream_rows`."""

    def __init__(self, file: IO[bytes], options: ReadOptions, notes: Notes) -> None:
        for name in _NEED_A_FILE:
            if vars(options)[name] is not None:
                raise notes.error(f"{option(name)} needs a whole file. Send a wide table, or name a file.")
        self.gap = 0
        #: What the times so far have shown. Whoever takes the `arriving` rows and places them keeps it.
        self.clock = Clock()
        self._skipped: list[int] = []
        self._options, self._notes = options, notes
        self._zone = options.timezone and zones.zone_named(options.timezone, notes)
        self._lines = itertools.islice(arriving_lines(file, options, notes), options.skip_rows, None)
        #: Each row with its line's number, before it is placed in time.
        self.arriving = self._read_rows()

    def __iter__(self) -> "RowStream":
        return self

    def __next__(self) -> tuple[Any, np.ndarray]:
        for number, time, values in self.arriving:
            self.clock, absent = self.clock.after(time, values, f"line {number}", self._notes)
            if absent is not None:
                self.gap = absent
                return time, values
        raise StopIteration

    @cached_property
    def columns(self) -> list[str]:
        """The signals' names. This waits for the first row of data, which shows what each column holds."""
        options, notes = self._options, self._notes
        head, self._separator = read_head(self._lines, options, notes)
        layout = find_layout(head, options, notes)
        self._header, self._arrange = layout.names, layout.arrange

        self._waiting = [row for row in head if row[0] >= layout.first_line]
        table = layout.table(lambda _: iter(()))  # its other rows are still to come
        self._roles = roles = find_roles(table, options, notes)
        if roles.are_trips:
            raise notes.error("trip records can be counted only in a whole file. Name the file.")
        if roles.time:
            notes.inform(f"took {listed([layout.names[at] for at in roles.time.values()])} as the time")
        self._numbers = NumberReader(options, self._separator, notes)
        self._stamps = StampReader(options, self._numbers, roles.form)
        if options.columns:
            self._chosen = [names.require(name, layout.names, "columns", notes) for name in options.columns]
        else:
            if roles.row_numbers:
                note_counters([layout.names[at] for at in roles.row_numbers], roles, notes)
            labels = {*roles.time.values(), *roles.row_numbers}
            others = [at for at in range(len(layout.names)) if at not in labels]
            self._chosen = [at for at in others if self._is_signal(at, layout.sample[at][-1])]
            self._skipped = [at for at in others if at not in self._chosen]
            if unused := listed([layout.names[at] for at in self._skipped if layout.sample[at][-1]]):
                notes.warn(f"skipping {unused}, with no number in the first row; {option('columns')} chooses")
        if not self._chosen:
            raise notes.error(f"line {head[-1][0]} has no numbers to read. Check {option('separator')}.")
        return [layout.names[at] for at in self._chosen]

    def _is_signal(self, at: int, cell: str) -> bool:
        if not cell and not names.is_given(self._header, at):  # perhaps the separator that ends each line
            return at < len(self._header) - 1 and not names.are_given(self._header)
        return cell.lower() in self._numbers.words or self._roles.kinds[at] is Kind.NUMBER

    def _split(self, number: int, line: str) -> Row:
        return next(split_rows([line], self._separator, number, self._notes))

    def _read_rows(self) -> Iterator[tuple[int, Any, np.ndarray]]:
        signals, recent, warned, previous = self.columns, [], False, None
        arriving = (self._split(*numbered) for numbered in self._lines)
        rows = itertools.chain(self._waiting, arriving)
        data = (row for row in (map(self._arrange, rows) if self._arrange else rows) if self._is_data(*row))
        for count, (number, cells) in enumerate(data, 1):
            cells = cells + [""] * (len(self._header) - len(cells))
            time, values = self._time(number, cells), self._values(number, cells)
            recent.append(values)
            if count == 2:
                self._check_first_row(*recent)
            self._check_skipped(number, cells, count == 2)
            if count % _MARKER_WINDOW == 0:
                warned = warned or flag_markers(signals, list(np.transpose(recent)), self._notes)
                recent = []
            if time is not None and time == previous:
                self._check_repeat(number)
            previous = time
            yield number, time, values

    def _is_data(self, number: int, cells: list[str]) -> bool:
        """Whether a line is a sample. One that is meant to be, but is not whole, is refused."""
        width, notes = len(self._header), self._notes
        if not any(cells) and (self._roles.time or (not cells and width > 1)):
            return False
        if is_comment(cells) or cells == self._header or self._is_total((cells + [""] * width)[:width]):
            notes.warn(f"skipped line {number}: {quoted(' '.join(cells))}")
            return False
        check_row((number, cells), width, notes)
        if cells and len(cells) <= max(self._chosen):
            raise notes.error(
                f"line {number} has {counted(len(cells), 'cell')}, but the table has {width} columns. "
                "Leave a cell empty where its value is missing."
            )
        return True

    def _check_first_row(self, first: np.ndarray, second: np.ndarray) -> None:
        """Stop if the second row shows that the first was a header of sensors' numbers."""
        if names.are_given(self._header) or self._options.header is not None or len(first) < 3:
            return
        if could_be_ids(self._waiting[-1][1]) and np.all(first > 1000 * (np.abs(second) + 1)):
            raise self._notes.error(
                "the whole numbers on the first line look like column names beside the next line. "
                f"Pass {option('header', True)} or {option('header', False)}."
            )

    def _check_skipped(self, number: int, cells: list[str], is_second: bool) -> None:
        """Stop if a number turns up in a column that the first row made look like none."""
        for at in self._skipped:
            if (is_second or self._roles.kinds[at] is Kind.EMPTY) and kind_of(cells[at]) is Kind.NUMBER:
                raise self._notes.error(
                    f"line {number} has a number in {quoted(self._header[at])}, but the first row had none. "
                    f"Name the signals with {option('columns')}, and any marker with {option('missing')}."
                )

    def _is_total(self, cells: list[str]) -> bool:
        """With dates, a line of totals is plain to see. Without them it could be a bad sample."""
        at = self._roles.time.get("stamp")
        return at is not None and not cells[at][:1].isdigit() and is_summary(cells, self._roles.kinds)

    def _column(self, at: int, number: int, cells: list[str]) -> Column:
        return Column(self._header[at], pa.chunked_array([[cells[at]]]), np.array([number]))

    def _values(self, number: int, cells: list[str]) -> np.ndarray:
        numbers, texts = self._numbers, [cells[at] for at in self._chosen]
        points_are_shown = "," not in numbers.shown and (self._separator == "," or "." in numbers.shown)
        with_points = numbers.decimal == "." if numbers.decimal else points_are_shown
        if with_points and not any(numbers.units.values()):  # Arrow is slow on single cells
            values = [
                math.nan if text.lower() in numbers.words else float(text) if _PLAIN.fullmatch(text) else None
                for text in texts
            ]
            if None not in values:
                return np.array([math.nan if value in numbers.markers else value for value in values])
        scans = [numbers.scan(self._column(at, number, cells)) for at in self._chosen]
        return np.concatenate(numbers.read(scans))

    def _time(self, number: int, cells: list[str]) -> Any:
        roles = self._roles.time
        if not roles:
            return None
        is_one_stamp = roles.keys() == {"stamp"} and not self._options.time_format
        if is_one_stamp and _ISO.fullmatch(cell := cells[roles["stamp"]]):
            with suppress(ValueError):  # the full rules word the error
                return self._in_zone(pd.Timestamp(cell))
        parts = {part: self._column(at, number, cells) for part, at in roles.items()}
        if not are_dates(parts):
            read = self._numbers.column if "number" in parts else self._stamps.day_parts.clock
            (time,) = read(*parts.values())
            if "clock" in parts and self.clock.last is not None and not self.clock.dated:
                time += 86400 * np.round((self.clock.last - time) / 86400)
            if not np.isnan(time):
                return int(time) if time.is_integer() else float(time)
        elif (stamps := self._stamps.read(parts)).known[0]:
            stamp = stamps.first()
            return stamp.tz_convert(self._zone or stamp.tz) if stamp.tz else self._in_zone(stamp)
        raise self._notes.error(f"line {number} has no time. Give it one, or pass {option('time', 'none')}.")

    def _in_zone(self, wall: pd.Timestamp) -> pd.Timestamp:
        if not self._zone:
            return wall
        if not 1 < wall.year < 9999:  # as databases write "no date"; pandas cannot give it a zone
            raise self._notes.error(
                f"{wall} is no true time in {self._zone}. Correct it, or leave the row out."
            )
        first = wall.tz_localize(self._zone, ambiguous=True, nonexistent="NaT")
        previous, step = None, pd.Timedelta(seconds=self.clock.step or 0)
        if self.clock.dated and self.clock.last is not None:
            previous = pd.Timestamp(self.clock.last // 1000, unit="us", tz="UTC").tz_convert(self._zone)
            if step <= pd.Timedelta("1h") and step and wall == previous.tz_localize(None) + step:
                return previous + step  # also where rows are labelled by their ends
        if first is pd.NaT:
            raise self._notes.error(
                f"{wall} is in the hour that clocks in {self._zone} skip. If this clock ignores "
                f"daylight saving, give {option('timezone')} a fixed offset such as +01:00."
            )
        is_second_pass = previous is not None and first <= previous
        return wall.tz_localize(self._zone, ambiguous=False) if is_second_pass else first

    def _check_repeat(self, number: int) -> None:
        if periods := list(filter(names.means_period, self.columns)):
            raise self._notes.error(
                f"line {number} repeats a date, but only a whole file shows how long {quoted(periods[0])} lasts. "
                f"Name the file, or pass {option('time', 'none')} and {option('columns')}."
            )
        if Kind.TEXT in self._roles.kinds:
            raise self._notes.error(
                f"line {number} repeats the time of the line before, as a long table does. "
                "Send one line for each time, with a column for each signal."
            )
