"""Writing files so that a crash loses nothing."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from tvsim.errors import InputError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse a destination before the work that fills it is done."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: this is a folder. Name a file.")
    if not target.parent.is_dir():
        raise InputError(f"{target}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: the folder {target.parent} is not writable. Choose another.")
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: this is not an ordinary file. Name a file.")
    return target


def check_output(path: PathLike, suffixes: Sequence[str], inputs: Iterable[PathLike | None] = ()) -> Path:
    """As `check_writable`, and refuse a name of the wrong kind, or that of a file being read."""
    target = check_writable(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in {' or '.join(suffixes)}.")
    return check_not_read(target, inputs)


def check_not_read(target: Path, inputs: Iterable[PathLike | None]) -> Path:
    if target.exists() and any(
        Path(source).exists() and target.samefile(source) for source in inputs if source
    ):
        raise InputError(f"{target}: this file is an input, and would be overwritten. Choose another name.")
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is written whole."""
    target = check_writable(path).resolve()
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.tmp{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
