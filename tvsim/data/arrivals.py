"""Lines of text as they arrive on a stream, and where the data start among them."""

import codecs
import itertools
from collections.abc import Iterator
from typing import IO

from tvsim.data import limits, names
from tvsim.data.cells import VALUES, Kind, kind_of
from tvsim.data.delimited import SEPARATOR_LINE, choose_encoding, find_separator, mend, split_rows, too_long
from tvsim.data.layout import is_comment
from tvsim.data.notes import Notes, option
from tvsim.data.options import ReadOptions
from tvsim.data.table import SAMPLE_ROWS, Row


def arriving_lines(file: IO[bytes], options: ReadOptions, notes: Notes) -> Iterator[tuple[int, str]]:
    """Numbered lines of text, each as soon as its last byte has arrived."""
    number, decoder, unit = 0, None, 1
    while content := file.readline(limits.MAX_LINE + 1):
        if decoder is None:
            encoding = choose_encoding(content, options, notes)
            decoder = codecs.getincrementaldecoder(encoding)("surrogateescape")
            unit = {"utf-16": 2, "utf-32": 4}.get(encoding[:6], 1)
        try:
            # In UTF-16 and UTF-32, a line feed's byte is only part of a line end, or of another character.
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


def read_head(lines: Iterator[tuple[int, str]], options: ReadOptions, notes: Notes) -> tuple[list[Row], str]:
    """The rows up to the first that holds data, and their separator."""
    declared, seen = options.separator, []
    markers = {marker.lower() for marker in options.missing or ()}
    expects_time = False
    for number, line in itertools.islice(lines, SAMPLE_ROWS):
        if number == 1 and (match := SEPARATOR_LINE.fullmatch(line)):
            declared = declared or match[1]
            continue
        seen.append((number, line))
        filled = [text for _, text in seen if text.strip()]
        if not line.strip() or (options.header and len(filled) == 1):
            continue
        separator = declared or find_separator([*filled[-2:-1], line], options, notes)
        head = [next(split_rows([text], separator, at, notes)) for at, text in seen]
        cells = head[-1][1]
        above = next((row for _, row in head[-2::-1] if any(row)), [])
        kinds = [Kind.EMPTY if cell.lower() in markers else kind_of(cell) for cell in cells]
        values, words = sum(kind in VALUES for kind in kinds), kinds.count(Kind.TEXT)
        below_names = len(above) == len(cells) < 2 * sum(map(bool, above))
        if is_comment(cells):
            continue
        if any(map(names.means_time, cells)):
            expects_time = True
        elif kinds[0] is Kind.STAMP or values > words or (values and below_names):
            return head, separator
        elif not (words or expects_time) and (below_names or any(cells)):
            # A first sample with no values, which must not be taken for an empty line.
            return [*head[:-1], (number, cells if any(cells) else ["nan"] * len(cells))], separator
    raise notes.error("no rows of data arrived. Send a header, if you like, and then a line for each sample.")
