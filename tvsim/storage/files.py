"""Writing files so that a crash loses nothing."""

import errno
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from tvsim.errors import InputError

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)

_SCRATCH = ".tvsim-"
# Windows refuses to replace a file that is open, and a virus scanner or a reader holds one for a moment.
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
_HELD_OPEN = "If a program or an earlier result has it open, close that, or choose another name"
_next_clearing: dict[Path, float] = {}


def user_path(path: PathLike) -> Path:
    """With `~` as the home folder. A name such as `~units.csv`, which is no user's, stays as it is."""
    return Path(os.path.expanduser(path))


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


def check_replaceable(path: PathLike) -> Path:
    """As `check_writable`, and refuse a file that is held open, where the system would not replace it."""
    target = check_writable(path)
    try:
        if target.exists():
            _replace(target, target)  # which changes nothing
    except PermissionError as error:
        raise InputError(
            f"{target}: this file cannot be replaced ({error.strerror}). {_HELD_OPEN}."
        ) from None
    return target


def check_output(path: PathLike, suffixes: Sequence[str], inputs: Iterable[PathLike | None] = ()) -> Path:
    """As `check_replaceable`, and refuse a name of the wrong kind, or that of a file being read."""
    target = check_replaceable(path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{target}: the name must end in {' or '.join(suffixes)}.")
    return check_not_read(target, inputs)


def check_not_read(target: Path, inputs: Iterable[PathLike | None]) -> Path:
    existing = (source for source in inputs if source and Path(source).exists())
    if target.exists() and any(map(target.samefile, existing)):
        raise InputError(f"{target}: this file is an input, and would be overwritten. Choose another name.")
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is written whole. A failure names `path`."""
    target = check_writable(path).resolve()
    _clear_abandoned(target.parent)
    lock = target.with_name(f"{_SCRATCH}{uuid.uuid4().hex[:12]}.lock")
    scratch = lock.with_suffix(f".tmp{target.suffix}")
    try:
        with lock.open("wb") as held:
            with suppress(OSError):  # where a file system has no locks, nothing is cleared either
                _take(held, wait=True)
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            _replace(scratch, target)
    except Exception as error:
        if cause := _write_failure(error, scratch):
            remedy = ". Make room, or choose another disk" if cause.errno in NO_ROOM else ""
            remedy = f". {_HELD_OPEN}" if isinstance(cause, PermissionError) else remedy
            reason = f"not written: {cause.strerror or cause}{remedy}"
            raise OSError(cause.errno, reason, os.fspath(path)) from None
        raise
    finally:
        for leftover in (scratch, lock):
            with suppress(OSError):
                leftover.unlink()


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _write_failure(error: Exception, scratch: Path) -> OSError | None:
    """Why the scratch file could not be written, or None if the error is about something else."""
    named = error.filename if isinstance(error, OSError) else None
    if isinstance(error, InputError) or (named and _SCRATCH not in str(named)):
        return None
    try:  # netCDF reports a full disk as an "HDF error" or a lack of permission, so ask the system itself
        with scratch.open("ab") as file:
            file.write(bytes(2**16))
    except OSError as refusal:
        return refusal
    if str(error).startswith("NetCDF: HDF"):
        return OSError(errno.EIO, f"{error}. The disk may be full")
    return error if isinstance(error, OSError) else None


def _clear_abandoned(folder: Path) -> None:
    """Remove what killed writers left. A live one holds its lock, in whatever container or machine it runs."""
    if (start := time.monotonic()) < _next_clearing.get(folder, start):
        return
    with suppress(OSError):
        names = [name for name in os.listdir(folder) if name.startswith(_SCRATCH)]
        # Listing a crowded folder must not slow the many writes into it.
        _next_clearing[folder] = start + 20 * (time.monotonic() - start)
        for lock in (folder / name for name in names if name.endswith(".lock") and ".tmp" not in name):
            with suppress(OSError), lock.open("rb+") as held:
                _take(held, wait=False)
                for name in (name for name in names if name.startswith(f"{lock.stem}.tmp")):
                    (folder / name).unlink(missing_ok=True)
                lock.unlink()


def _take(lock: IO[bytes], *, wait: bool) -> None:
    """Lock the file until it is closed, or the process dies."""
    if sys.platform != "win32":
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    elif not wait:  # Windows will not remove a file that a live process has open
        lock.close()
        os.unlink(lock.name)
