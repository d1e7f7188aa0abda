"""The one place that turns bytes into text."""

import codecs
import logging
from pathlib import Path

from tvsim.errors import InputError

WINDOWS = "cp1252"
MAX_BYTES = 32_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Which of each four bytes are mostly zero.
_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}


def marked_encoding(head: bytes) -> str | None:
    """The Unicode encoding that a byte-order mark, or the zero bytes within ASCII characters, give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    places = (head[place:4096:4] for place in range(4))
    return _ZEROS.get("".join("0" if 2 * each.count(0) > len(each) else "x" for each in places))


def read_text(path: Path) -> str:
    """The whole text of a model, a scenario or a table of parameters."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 10**6} MB. Is it a data file?")
        return decode(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None


def decode(content: bytes, origin: str) -> str:
    """Turn a file's bytes into text, however an editor saved them.

    Parameters
    ----------
    content : bytes
        UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; otherwise Windows-1252, with a note.
    origin : str
        The file's name, for messages.

    Returns
    -------
    str
        The text, with no byte-order mark and with every line ended by a line feed alone.
    """
    is_utf8 = content.decode(errors="ignore").encode() == content
    encoding = marked_encoding(content) or ("utf-8" if is_utf8 else WINDOWS)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"{origin}: byte {error.start} is not {encoding} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{origin}: this is not a text file. Save it as UTF-8 text.")
    if encoding == WINDOWS:
        logging.getLogger("tvsim").info("%s: not UTF-8, so read as Windows-1252", origin)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
