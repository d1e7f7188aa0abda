"""A feeder's table of lines, checked to be a tree."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_floats
from tvsim.problems.sheet import Sheet
from tvsim.storage.documents import blame

COLUMNS = ("bus", "parent", "r_ohm", "x_ohm", "p_mw", "q_mvar")
MAX_BUSES = 2_000  # the power flow keeps dense matrices


class Lines(NamedTuple):
    """Each bus but the source, with the line that feeds it. `paths[i, j]` is 1 if line j leads to bus i."""

    buses: tuple[str, ...]
    paths: np.ndarray
    r_ohm: np.ndarray
    x_ohm: np.ndarray
    p_mw: np.ndarray
    q_mvar: np.ndarray

    @classmethod
    def of(cls, lines: Any) -> Self:
        if isinstance(lines, str | os.PathLike):
            table = read_lines(Path(lines))
            with blame(lines):
                return cls.of(table)
        try:
            table = pd.DataFrame(lines).rename(columns=lambda name: str(name).strip().lower())
        except (ValueError, TypeError):
            raise InputError(f"the lines must be a table with the columns {', '.join(COLUMNS)}.") from None
        _require_columns(table.columns)
        if not 0 < len(table) <= MAX_BUSES:
            raise InputError(f"the feeder has {len(table):,} lines, and must have from 1 to {MAX_BUSES:,}.")
        numbers = [as_floats(table[name].tolist(), f"the column '{name}'") for name in COLUMNS[2:]]
        buses, parents = (tuple(map(_label, table[name])) for name in COLUMNS[:2])
        if (numbers[0] < 0).any():
            raise InputError(f"the line to bus {buses[numbers[0].argmin()]} has a negative resistance.")
        return cls(buses, _paths(buses, parents), *numbers)

    def shared(self, ohms: np.ndarray) -> np.ndarray:
        """For each pair of buses, the sum over the lines that their paths from the source share."""
        return (self.paths * ohms) @ self.paths.T

    def select(self, buses: Iterable[Any], what: str) -> np.ndarray:
        """A row for each of these buses, with a 1 at its place."""
        if isinstance(buses, str) or not isinstance(buses, Iterable):
            buses = [buses]
        names = list(map(_label, buses))
        if unknown := [name for name in names if name not in self.buses]:
            raise InputError(
                f"{what}: no line leads to a bus {unknown[0]}. {suggest(unknown[0], self.buses)}"
            )
        return np.eye(len(self.buses))[[self.buses.index(name) for name in names]]


def read_lines(path: Path) -> dict[str, list[Any]]:
    """The columns of a CSV file, in the order of `COLUMNS`."""
    sheet = Sheet(path, header=True)
    with blame(path):
        _require_columns([name.lower() for name in sheet.names])
    numbers = dict(zip(COLUMNS[2:], sheet.numbers(COLUMNS[2:]).T.tolist(), strict=True))
    return {name: sheet.cells(name) for name in COLUMNS[:2]} | numbers


def _require_columns(names: Iterable[str]) -> None:
    if absent := [name for name in COLUMNS if name not in names]:
        raise InputError(f"the lines have no column '{absent[0]}'. They need {', '.join(COLUMNS)}.")


def _label(bus: Any) -> str:
    """The same for 14, 14.0, "14" and "14.0"."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", str(bus).strip())


def _paths(buses: tuple[str, ...], parents: tuple[str, ...]) -> np.ndarray:
    row = {bus: index for index, bus in enumerate(buses)}
    if twice := [bus for index, bus in enumerate(buses) if row[bus] != index]:
        raise InputError(
            f"two lines lead to bus {twice[0]}, so the feeder is not radial. Remove the tie lines."
        )
    if len(sources := sorted(set(parents) - set(buses))) != 1:
        raise InputError(
            f"the feeder needs one source, a parent that has no row of its own, and has {len(sources)}"
            + (f": {', '.join(sources[:5])}." if sources else ".")
        )
    paths = np.zeros((len(buses),) * 2)
    for index, bus in enumerate(buses):
        while bus in row:
            if paths[index, row[bus]]:
                raise InputError(f"bus {bus} lies on a ring that does not reach the source.")
            paths[index, row[bus]], bus = 1, parents[row[bus]]
    return paths
