"""Finished units on disk, so that a sweep needs little memory and can resume."""

import contextlib
import logging
import shutil
import zipfile
from pathlib import Path

import numpy as np

from tvsim.errors import InputError
from tvsim.storage.files import atomic_path
from tvsim.studies.study import Piece, Unit

log = logging.getLogger("tvsim")


class PieceStore:
    """A folder beside the output. Its name holds the study's fingerprint, so no other study's cells mix in."""

    def __init__(self, out: Path, fingerprint: str) -> None:
        parent = out.with_name(f"{out.name}.parts")
        self.folder = parent / fingerprint
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{parent}: cannot keep partial results there: {error.strerror}.") from None
        if any(other != self.folder for other in parent.iterdir()):
            log.warning(f"{parent} also holds cells of another scenario, data or version. They are not used.")

    def has(self, unit: Unit) -> bool:
        try:
            with zipfile.ZipFile(self._path(unit)) as archive:
                return archive.testzip() is None
        except (OSError, zipfile.BadZipFile):
            return False

    def write(self, unit: Unit, piece: Piece) -> None:
        # Text is stored as UTF-8 bytes, a quarter of the size of NumPy's own.
        arrays: Piece = {
            key: value.encode() if isinstance(value, str) else value for key, value in piece.items()
        }
        with atomic_path(self._path(unit)) as scratch:
            np.savez(scratch, **arrays)

    def read(self, unit: Unit) -> Piece:
        with np.load(self._path(unit)) as arrays:
            return {key: v.item().decode() if v.dtype.kind == "S" else v for key, v in arrays.items()}

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.remove_if_empty()

    def remove_if_empty(self) -> None:
        for folder in (self.folder, self.folder.parent):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def _path(self, unit: Unit) -> Path:
        return self.folder / f"{'-'.join(map(str, unit))}.npz"
