"""Tables in text: CSV, TSV and their dialects."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tvsim.data import limits
from tvsim.data.cells import VALUES, Kind, kind_of
from tvsim.data.layout import TableLayout, body_of, filled_width, find_layout, is_comment
from tvsim.data.names import is_given, may_count_rows
from tvsim.data.notes import Notes, counted, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.settings import blocks_of_settings, stated_clock
from tvsim.data.table import SAMPLE_ROWS, Block, RawTable, Row, block_of
from tvsim.storage.text import WINDOWS, marked_encoding

_Chunk = tuple[int, int, str]  # the first line's number, how many lines, and the lines joined
_CHUNK = 2**21
_UNDECODED = re.compile("[\udc80-\udcff]+")
_LEADING_ZERO = re.compile(r"-?\d+,0\d+")
SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)


def open_text(file: IO[str], options: ReadOptions, notes: Notes) -> RawTable:
    """Read the first lines of a text file, and leave the rest for the table to ask for."""
    chunks = _from_line(_chunks(file, options, notes), (options.skip_rows or 0) + 1)
    head, lines = list[_Chunk](), list[str]()
    while len(lines) < SAMPLE_ROWS and (chunk := next(chunks, None)):
        head.append(chunk)
        lines += chunk[2].split("\n", SAMPLE_ROWS)
    settings, blanked = blocks_of_settings(lines[:SAMPLE_ROWS])
    if settings:
        notes.warn(f"skipped the settings down to {quoted(settings[-1].strip())}, and any that come again")
    below = lines[len(settings) : SAMPLE_ROWS]
    lines = [""] * len(settings) + below[:2] + [blanked(line) for line in below[2:]]
    rows, separator = split_table(lines, options, notes)
    layout = find_layout(rows, options, notes)
    clock = stated_clock([line.split(separator) for line in settings] + [cells for _, cells in layout.titles])
    has_axis = bool(clock) and is_given(layout.names, 0) and may_count_rows(layout.names[0])

    def blocks(wanted: list[int]) -> Iterator[Block]:
        body = _from_line(itertools.chain(head, chunks), layout.first_line)
        body = ((line, count, blanked(text)) for line, count, text in body)
        return _blocks(body, separator, layout, wanted, notes)

    return layout.table(blocks, unit="line", separator=separator, index=has_axis, clock=clock)


def split_table(lines: list[str], options: ReadOptions, notes: Notes) -> tuple[list[Row], str]:
    """The lines that follow `skip_rows` as rows, and their separator."""
    first = (options.skip_rows or 0) + 1
    if declared := SEPARATOR_LINE.fullmatch(lines[0]) if lines else None:
        lines, first = lines[1:], first + 1
    head = lines[:SAMPLE_ROWS]
    separator = options.separator or (declared[1] if declared else find_separator(head, options, notes))
    return list(split_rows(lines, separator, first, notes)), separator


def choose_encoding(head: bytes, options: ReadOptions, notes: Notes) -> str:
    if options.encoding is None:
        return marked_encoding(head) or "utf-8"
    try:
        "".encode(options.encoding)
        return codecs.lookup(options.encoding).name
    except (LookupError, ValueError):
        raise notes.error(
            f"{option('encoding')} names {quoted(options.encoding)}, which is unknown. Try utf-8 or cp1252."
        ) from None


def mend(text: str, line: int, options: ReadOptions, notes: Notes) -> str:
    """Read the bytes that were not UTF-8 as Windows would, and drop marks that carry no text."""
    if not text.isascii() and (bad := _UNDECODED.search(text)):
        if options.encoding:
            line += text.count("\n", 0, bad.start())
            raise notes.error(f"line {line} is not {options.encoding} text. Correct {option('encoding')}.")
        notes.warn(f"not UTF-8, so read as Windows-1252. If names look wrong, set {option('encoding')}")
        text = _UNDECODED.sub(
            lambda run: run[0].encode(errors="surrogateescape").decode(WINDOWS, "replace"), text
        )
    mostly_zeros = "\0" in text and text.count("\0") > max(len(text) // 4, 8)
    if mostly_zeros or len(re.findall("[\1-\7]", text[:1000])) > 9:
        raise notes.error("this is not text. Give a CSV, TSV, xlsx, Parquet, netCDF, MATLAB or NumPy file.")
    return text.replace("\ufeff", "").replace("\0", " ").replace("\x1a", " ")


def too_long(line: int, notes: Notes) -> Exception:
    return notes.error(
        f"line {line} is past the limit of {limits.MAX_LINE:,} characters. A table has a line for each time."
    )


def _chunks(file: IO[str], options: ReadOptions, notes: Notes) -> Iterator[_Chunk]:
    """The text, in pieces that end with a row."""
    line = 1
    while text := file.read(_CHUNK):
        text += file.readline(limits.MAX_LINE)
        if '"' in text and text.count('"') % 2:  # within a quoted cell of several lines
            for _ in range(100):
                text += (more := file.readline(limits.MAX_LINE))
                if more.count('"') % 2:
                    break
        text = mend(text, line, options, notes)
        start = 0
        while len(text) - start > limits.MAX_LINE:
            end = text.rfind("\n", start, start + limits.MAX_LINE + 1)
            if end < 0:
                raise too_long(line + text.count("\n", 0, start), notes)
            start = end + 1
        text = text.removesuffix("\n")
        count = text.count("\n") + 1
        yield line, count, text
        line += count


def _from_line(chunks: Iterable[_Chunk], line: int) -> Iterator[_Chunk]:
    for first, count, text in chunks:
        if first >= line:
            yield first, count, text
        elif first + count > line:
            yield line, first + count - line, text.split("\n", line - first)[-1]


def find_separator(lines: Sequence[str], options: ReadOptions, notes: Notes) -> str:
    """The separator that cuts the lines into equally many cells, and most of them into values."""
    body = [cells[0] for cells in body_of([(0, [line]) for line in lines if line.strip(" ,;\t")])]
    text = "\n".join(body)

    def merit(separator: str) -> float:
        rows = [cells for line in body[:10] for _, cells in split_rows([line[:9999]], separator, 1, notes)]
        rows = [cells for cells in rows if len(cells) > 1]
        if 2 * len(rows) < len(body[:10]) or not rows:
            return -1
        return float(np.mean([kind_of(cell) is not Kind.TEXT for cells in rows for cell in cells[:20]]))

    commas_part_cells = options.decimal != "," or '"' in text
    merits = {mark: merit(mark) for mark in "\t;|" + "," * commas_part_cells if mark in text}
    if len(merits) > 1 and merits.get(",", -1) < 1 and max(merits.get(mark, -1) for mark in "\t;") > 0:
        merits.pop(",", None)  # decimal commas cut into halves that look like numbers
    are_single = 2 * sum(kind_of(line.strip().strip('"')) in VALUES for line in body) > len(body)
    may_be_decimals = are_single and commas_part_cells and "," in text and '"' not in text
    if may_be_decimals and (doubt := _doubt_about_commas([line.strip() for line in lines if line.strip()])):
        raise notes.error(
            f"the commas may part two columns or be decimal marks, as {doubt}. "
            f"Pass {option('decimal', 'comma')} or {option('separator', 'comma')}."
        )
    best = max(merits, key=merits.__getitem__, default=None)
    if best and merits[best] >= 0:
        return best
    # "1 234" alone on a line may be one number, but is far more often two.
    are_numbers = all(re.fullmatch(r"[-+.\deE ]+", line) and kind_of(line) is not Kind.STAMP for line in body)
    if (are_numbers or not are_single) and merit(" ") >= 0.5 and not options.time_format:
        return " "
    return "," if commas_part_cells else ";"


def _doubt_about_commas(lines: list[str]) -> str:
    """Why lines that could each be one number may be meant so."""
    if "," not in lines[0] and kind_of(lines[min(1, len(lines) - 1)]) is Kind.NUMBER:
        return f"{quoted(lines[0])} has none"
    has_zeros = kind_of(lines[0]) is Kind.NUMBER and any(map(_LEADING_ZERO.fullmatch, lines))
    return "some are followed by a leading zero" if has_zeros else ""


def split_rows(lines: Iterable[str], separator: str, first: int, notes: Notes) -> Iterator[Row]:
    """Cut lines into trimmed cells. A blank line has none."""
    trimmed = (line.strip(" ") + "\n" for line in lines)
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if any("\n" in cell and _swallows_rows(cell, separator) for cell in cells):
                raise notes.error(f"line {line} opens a quote that runs on over the next rows. Close it.")
            yield line, [cell.strip() for cell in cells]
            line = first + reader.line_num
    except csv.Error:
        raise notes.error(
            f"line {line} has a cell that does not end. Close its quote, or shorten it."
        ) from None


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines holds rows of values."""
    rows = [line.split(separator) for line in cell.split("\n")[1:] if separator in line]
    return any(kind_of(part.strip()) in VALUES for row in rows for part in row)


def check_row(row: Row, width: int, notes: Notes, whole: bool = False) -> None:
    """Refuse a row with more values than there are columns, or with fewer cells if it must be `whole`."""
    line, cells = row
    if filled_width(cells) > width or (whole and len(cells) < width):
        raise notes.error(
            f"line {line} has {len(cells)} cells, but the table has {counted(width, 'column')}. "
            f"Quote any cell that holds the separator, or set {option('separator')} or {option('skip_rows')}."
        )


def _blocks(
    chunks: Iterable[_Chunk], separator: str, layout: TableLayout, wanted: list[int], notes: Notes
) -> Iterator[Block]:
    odd: Counter[str] = Counter()
    first_odd: dict[str, int] = {}
    names, end = layout.names, layout.end
    in_use = [at for at in range(len(names)) if is_given(names, at) and any(layout.sample[at])]
    least = in_use[-1] + 1 if in_use else len(names)  # the cells of a whole row

    def block(found: Iterable[Row]) -> Block:
        rows = []
        for number, cells in found:
            skipped = "comment" if is_comment(cells) else "blank" if not cells and len(names) > 1 else ""
            if oddity := skipped or ("short" if any(cells) and len(cells) < least else ""):
                odd[oddity] += 1
                first_odd.setdefault(oddity, number)
            if not skipped:
                check_row((number, cells), len(names), notes)
                rows.append((number, cells))
        return block_of(rows, wanted)

    for line, count, text in chunks:
        # An empty row may part the table from another, unless only such rows follow it.
        inner = text if len(text) >= _CHUNK - 1 else text.rstrip(separator + "\n")
        is_plain = not (end.held or layout.arrange or f"\n{separator * (len(names) - 1)}\n" in f"\n{inner}\n")
        if is_plain and (arrays := _split_quickly(text, count, separator, len(names), least, wanted)):
            yield np.arange(line, line + count), arrays
        else:
            yield block(layout.data_among(split_rows(text.split("\n"), separator, line, notes)))
        if end.is_over:
            break
    yield block(end.rest())
    for oddity, count in odd.items():
        what = f"{counted(count, f'{oddity} line')}, from line {first_odd[oddity]}"
        if oddity == "short":
            notes.warn(f"took the last cells as missing on {what}")
        else:
            (notes.inform if oddity == "blank" else notes.warn)(f"skipped {what}")


def _split_quickly(
    text: str, rows: int, separator: str, width: int, least: int, wanted: list[int]
) -> list[pa.Array] | None:
    """Cut text with Arrow, if each line is one row with at `least` so many cells. Otherwise None."""
    if separator == " " or ("#" in text and (text.startswith("#") or "\n#" in text)):
        return None
    if '"' in text and f'{separator} "' in text:
        return None
    cells = width if '"' in text else max(least, text.count(separator, 0, max(text.find("\n"), 0)) + 1)
    read = [str(at) for at in (*wanted, *range(width, cells))]
    content, columns = text.encode(), [str(at) for at in range(cells)]
    reading = pyarrow.csv.ReadOptions(column_names=columns, use_threads=False, block_size=len(content) + 1)
    as_text = pyarrow.csv.ConvertOptions(
        include_columns=read, include_missing_columns=True, column_types=dict.fromkeys(read, pa.string())
    )
    parsing = pyarrow.csv.ParseOptions(delimiter=separator)
    try:
        table = pyarrow.csv.read_csv(pa.BufferReader(content), reading, parsing, as_text)
    except pa.ArrowInvalid:
        return None
    arrays = [pc.utf8_trim_whitespace(column.combine_chunks().fill_null("")) for column in table.columns]
    has_extras = any(pc.any(pc.not_equal(array, "")).as_py() for array in arrays[len(wanted) :])
    return None if has_extras or len(table) != rows else arrays[: len(wanted)]
