"""The files that a command writes: checked before the work, and named after it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tvsim.cli.process import note
from tvsim.storage.files import check_output

STREAM = Path("-")
PAGE, SUMMARY = [".html", ".htm"], [".csv", ".md", ".tex"]


class Wanted(NamedTuple):
    """What `tvsim track` is to give: the flags of these names, and the `level` of --interval."""

    out: Path | None
    ahead: bool
    level: float | None
    report: Path | None
    save: Path | None


def check_outputs(*outputs: tuple[Path | None, list[str]], inputs: Sequence[Path | None]) -> None:
    """Each output is a path, if it was asked for, and the suffixes that it may have."""
    for path, suffixes in outputs:
        if path is not None:
            check_output(path, suffixes, inputs)


def note_written(*paths: Path | None) -> None:
    for path in paths:
        if path not in (None, STREAM):
            note(f"Wrote {path}")
