"""Open a file by what it holds, whatever its name, and unpack it within the limits."""

import gzip
import io
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from tvsim.data import limits, names
from tvsim.data.columnar import open_parquet
from tvsim.data.delimited import choose_encoding, open_text
from tvsim.data.netcdf import open_netcdf
from tvsim.data.notes import Notes, listed, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.table import RawTable
from tvsim.data.workbook import open_workbook
from tvsim.data.workspace import table_of_variables
from tvsim.errors import InputError, suggest
from tvsim.storage.variables import NUMPY, read_workspace

_ZIP, _GZIP, _PARQUET = (b"PK\3\4", b"PK\5\6"), b"\x1f\x8b", b"PAR1"
_NETCDF = (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF")
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"version https://git-lfs": "a Git LFS pointer and not the data. Fetch it with git lfs pull",
    b"<!doctype html": "a web page. Download the data file itself",
    b"<html": "a web page. Download the data file itself",
    b"<?xml": "XML. Export the table as CSV",
    b'{"': "JSON. Export the table as CSV",
    b"[{": "JSON. Export the table as CSV",
    b"%pdf": "a PDF. Export the table as CSV",
    b"\xfd7zxz": "packed with xz. Unpack it first",
    b"bzh9": "packed with bzip2. Unpack it first",
    b"(\xb5/\xfd": "packed with Zstandard. Unpack it first",
    b"7z\xbc\xaf": "packed with 7-Zip. Unpack it first",
}
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet", ".nc", ".lvm", ".mat", ".npy", ".npz")


@contextmanager
def open_table(path: Path, options: ReadOptions, notes: Notes) -> Iterator[RawTable]:
    """The table in a file, which stays open while its rows are read."""
    _check_file(path, notes)
    try:
        with ExitStack() as stack:
            yield _open(path, options, notes, stack, packed=False)
    except InputError:
        raise
    except PermissionError:
        raise notes.error("there is no permission to read it. Change that, or close what locks it.") from None
    except UnicodeError as error:
        raise notes.error(f"the text cannot be decoded ({error}). Set {option('encoding')}.") from None
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException) as error:
        raise notes.error(f"the file is damaged or cut short ({error}). Fetch or export it again.") from None


def _check_file(path: Path, notes: Notes) -> None:
    try:
        size = path.stat().st_size
    except FileNotFoundError:
        beside = [other.name for other in path.parent.glob("*") if other.suffix.lower() in _DATA_SUFFIXES]
        raise InputError(f"{path}: there is no such file. {suggest(path.name, beside)}".strip()) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be opened ({error}). Check the path.") from None
    if not path.is_file():
        raise InputError(f"{path}: this is a folder, a pipe or a device. Name an ordinary file.")
    _check_unpacked(size, size, limits.MAX_BYTES, notes)


def _check_unpacked(size: int, packed_size: int, limit: int, notes: Notes) -> None:
    if size > limit:
        raise notes.error(f"its contents are past the limit of {limit / 2**30:g} GB. Split it.")
    if size > max(limits.PACKING_FLOOR, limits.MAX_PACKING_RATIO * packed_size):
        raise notes.error(
            f"it unpacks to over {limits.MAX_PACKING_RATIO} times its size, which is past the limit. "
            "If you trust it, unpack it first, or save it without compression."
        )


class _Unpacking(io.RawIOBase):
    """An unpacked stream that stops at the limits. A gzip file does not state its size reliably."""

    def __init__(self, unpacked: Any, packed: IO[bytes], notes: Notes) -> None:
        self.unpacked, self.packed, self.notes, self.size = unpacked, packed, notes, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self.unpacked.readinto(buffer)
        self.size += count
        _check_unpacked(self.size, self.packed.tell(), limits.MAX_BYTES, self.notes)
        return count


def _open(path: Path, options: ReadOptions, notes: Notes, stack: ExitStack, packed: bool) -> RawTable:
    file = stack.enter_context(path.open("rb"))
    head, check = file.peek(64), partial(_check_unpacked, packed_size=path.stat().st_size, notes=notes)
    if workspace := read_workspace(file, notes.origin, partial(check, limit=limits.MAX_LOADED_BYTES)):
        return table_of_variables(workspace, options, notes)
    if head.startswith(_PARQUET):
        return open_parquet(file, notes)
    if head.startswith(_NETCDF):
        return _guarded("netCDF file", notes, open_netcdf, path.resolve(), options)
    if not head.startswith((*_ZIP, _GZIP)):
        return _open_text(file, options, notes, stack)
    archive = stack.enter_context(zipfile.ZipFile(file)) if head.startswith(_ZIP) else None
    if archive and "xl/workbook.xml" in archive.namelist():
        check(sum(member.file_size for member in archive.infolist()), limit=limits.MAX_WORKBOOK_BYTES)
        return _guarded("workbook", notes, open_workbook, file, options)
    if packed:
        raise notes.error("this is an archive within an archive. Unpack it first.")
    if archive:
        member, options = _choose_member(archive, options, notes)
        _check_unpacked(member.file_size, member.compress_size, limits.MAX_BYTES, notes)
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise notes.error("the archive has a password or an unusual compression. Unpack it first.")
    unpacked = stack.enter_context(archive.open(member) if archive else gzip.GzipFile(fileobj=file))
    inner = io.BufferedReader(_Unpacking(unpacked, file, notes))
    if not inner.peek(64).startswith((*_ZIP, _GZIP, _PARQUET, *_NETCDF, NUMPY, b"MATLAB ")):
        return _open_text(inner, options, notes, stack)
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"  # these formats need to seek
    with copy.open("wb") as target:
        shutil.copyfileobj(inner, target)
    return _open(copy, options, notes, stack, packed=True)


def _guarded(what: str, notes: Notes, open_it: Any, *arguments: Any) -> RawTable:
    """Call a reader whose library reports a damaged file in many ways."""
    try:
        return open_it(*arguments, notes)
    except InputError:
        raise
    except (ValueError, LookupError, SyntaxError, TypeError, OverflowError, RuntimeError) as error:
        raise notes.error(f"the {what} is damaged or cut short ({error}). Save it again.") from None


def _open_text(file: Any, options: ReadOptions, notes: Notes, stack: ExitStack) -> RawTable:
    head = file.peek(4096)
    for start, what in _UNSUPPORTED.items():
        if head.lstrip().lower().startswith(start):
            raise notes.error(f"this is {what}.")
    if re.search(rb"(?m)^[^#\s]+ \S+=\S+ \d{10,19}\r?$", head):
        raise notes.error("this is InfluxDB's line protocol. Export the query as CSV.")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise notes.error("this is a tar archive. Unpack it first.")
    text = io.TextIOWrapper(file, choose_encoding(head, options, notes), errors="surrogateescape")
    return open_text(stack.enter_context(text), options, notes)


def _choose_member(
    archive: zipfile.ZipFile, options: ReadOptions, notes: Notes
) -> tuple[zipfile.ZipInfo, ReadOptions]:
    """The file to read within an archive, and the options that are left for it."""
    files = [member.filename for member in archive.infolist() if not member.is_dir()]
    members = [name for name in files if not Path(name).name.startswith(".")]
    if {"mimetype", "[Content_Types].xml"} & set(members):
        raise notes.error("this is an office document, but not an xlsx workbook. Save it as .xlsx or CSV.")
    if options.sheet is not None and (len(members) > 1 or options.sheet in members):
        chosen = members[names.require(options.sheet, members, "sheet", notes)]
        return archive.getinfo(chosen), options.model_copy(update={"sheet": None})
    tables = [name for name in members if name.lower().endswith(_DATA_SUFFIXES)] or members
    if not tables:
        raise notes.error("the archive is empty. Check the export.")
    if len(tables) > 1:
        raise notes.error(f"the archive holds {listed(tables)}. Choose one with {option('sheet')}.")
    if others := [name for name in members if name != tables[0]]:
        notes.inform(f"read {quoted(tables[0])} and not {listed(others)}")
    return archive.getinfo(tables[0]), options
