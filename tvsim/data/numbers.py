"""Columns of numbers: the decimal mark, units, and markers of missing values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tvsim.data.cells import MISSING
from tvsim.data.notes import Notes, counted, listed, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.table import Column
from tvsim.storage.numerals import read_number, rough_value

_USUAL_MARKER = re.compile(r"-?99+(\.9+)?|-?3276[78]|65535|-?\d(\.\d+)?e\+[23]\d")
# As statistics offices mark a value that is provisional, estimated or revised.
_FLAG = re.compile(r"(?<=[\d:])(?: ?[*#†]{1,3}| [bcepru]{1,2}| ?[(\[][a-z][)\]])$")
_ROUND_NEGATIVE = re.compile(r"-[1-9]00+|-[19]")


@dataclass(frozen=True)
class Readings:
    """A column's values under each decimal mark: NaN where a cell is empty or is no number under it."""

    column: Column
    under: dict[str, np.ndarray]
    empty: np.ndarray
    unit: str = ""

    @property
    def is_numeric(self) -> bool:
        """Whether enough cells are numbers that the others are mistakes, and not names."""
        numbers = np.count_nonzero(~(np.isnan(self.under["."]) & np.isnan(self.under[","])))
        return bool(2 * numbers >= np.count_nonzero(~self.empty))

    def marks(self) -> set[str]:
        """The decimal marks that some cell demands."""
        point, comma = np.isnan(self.under["."]), np.isnan(self.under[","])
        return {mark for mark, only in ((".", comma & ~point), (",", point & ~comma)) if only.any()}


class NumberReader:
    """Reads columns of numbers, and remembers the decimal mark that they have shown."""

    def __init__(self, options: ReadOptions, separator: str | None, notes: Notes) -> None:
        self.decimal, self.separator, self.notes = options.decimal, separator, notes
        self.words = MISSING | {marker.strip().lower() for marker in options.missing or ()}
        self.markers = [rough_value(marker.strip()) for marker in options.missing or () if marker.strip()]
        self._words = pa.array(list(self.words))
        self.shown: set[str] = set()
        self.units: dict[str, str] = {}

    def are_missing(self, texts: Sequence[str]) -> np.ndarray:
        return np.array([text.lower() in self.words for text in texts])

    def scan(self, column: Column) -> Readings:
        """Read a column under both decimal marks."""
        if pa.types.is_timestamp(column.cells.type):
            nothing = np.full(len(column.cells), np.nan)
            return Readings(column, {".": nothing, ",": nothing}, column.cells.is_null().to_numpy())
        if not column.is_text:
            values = column.cells.to_numpy().astype(float)
            return Readings(column, {".": values, ",": values}, np.isnan(values))
        return self._scan_plain(column) or self._scan_each(column)

    def _scan_plain(self, column: Column) -> Readings | None:
        """The quick way, for bare digits with one kind of mark."""
        cells = column.cells
        cells = pc.if_else(pc.is_in(pc.ascii_lower(cells), self._words), None, cells)
        for mark, other in (".,", ",."):
            if mark == "," and pc.any(pc.match_substring(cells, ".")).as_py():
                break
            try:
                plain = cells if mark == "." else pc.replace_substring(cells, ",", ".")
                values = otherwise = plain.cast(pa.float64()).to_numpy()
            except pa.ArrowInvalid:
                continue
            place = pc.find_substring(cells, mark).fill_null(-1).to_numpy()
            if (place >= 0).any():
                otherwise = np.where(place >= 0, np.nan, values)
                # Only a mark with three digits after it can be one of thousands.
                at = np.flatnonzero(pc.binary_length(cells).fill_null(0).to_numpy() - place == 4)
                thousands = rf"^[+-]?[1-9]\d?\d?[{mark}]\d\d\d$"
                at = at[pc.match_substring_regex(cells.take(at), thousands).to_numpy()]
                otherwise[at] = np.round(1000 * values[at])
            return Readings(column, {mark: values, other: otherwise}, np.isnan(values))
        return None

    def _scan_each(self, column: Column) -> Readings:
        texts, codes = column.distinct()
        bare = [text if text.lower() in self.words else _FLAG.sub("", text) for text in texts]
        # On every cell, such a letter is a unit.
        flagged = [text for text, rest in zip(texts, bare, strict=True) if text != rest]
        if flagged and any(map(read_number, set(texts).intersection(bare) - self.words)):
            self.notes.warn(f"dropped the flags in {quoted(column.name)}, as in {quoted(flagged[0])}")
            texts = bare
        empty = self.are_missing(texts)
        numbers = [None if skip else read_number(text) for text, skip in zip(texts, empty, strict=True)]
        found = [(k, number) for k, number in enumerate(numbers) if number]
        under = np.full((2, len(texts)), np.nan)
        units = [number.unit for _, number in found]
        unit = max(dict.fromkeys(units[:99]), key=units.count, default="")
        for k, number in found:
            if number.unit == unit:  # "2 MW" among kW is not 2
                under[:, k] = number.point, number.comma
        return Readings(column, {".": under[0, codes], ",": under[1, codes]}, empty[codes], unit)

    def look_at(self, scans: Sequence[Readings]) -> None:
        """Remember the decimal marks that these columns show."""
        self.shown.update(*(scan.marks() for scan in scans))

    def read(self, scans: Sequence[Readings]) -> list[np.ndarray]:
        """Settle the decimal mark over all these columns, and give their values."""
        self.look_at(scans)
        return [self._values(scan) for scan in scans]

    def column(self, column: Column) -> np.ndarray:
        """The values of one column by itself."""
        return self.read([self.scan(column)])[0]

    def _values(self, scan: Readings) -> np.ndarray:
        column, mark = scan.column, self.decimal or self._decimal_mark(scan)
        values, empty = scan.under[mark], scan.empty
        if self.markers:
            marked = np.isin(values, self.markers)
            values, empty = np.where(marked, np.nan, values), empty | marked
        if (bad := ~np.isfinite(values) & ~empty).any():
            row = bad.argmax()
            if np.isfinite(scan.under["." if mark == "," else ","][row]):
                raise self.notes.error(
                    f"{column.cite(row)} is not a number with the decimal mark '{mark}'. "
                    f"Use one mark throughout, or correct {option('decimal')}."
                )
            like = f" in {scan.unit} like the others" if scan.unit else ""
            raise self.notes.error(
                f"{column.cite(row)} is not a finite number{like}. "
                f"Correct it, or, if it stands for no value, add it to {option('missing')}."
            )
        if not empty.all() and self.units.setdefault(column.name, scan.unit) != scan.unit:
            raise self.notes.error(f"{column.cite(0)} has another unit than the rows before. Correct it.")
        if scan.unit:
            self.notes.inform(f"dropped the unit {quoted(scan.unit)} from the cells of {quoted(column.name)}")
        if mark == "," and not self.decimal:
            self.notes.inform("read commas as decimal marks, and dots as thousands")
        return values

    def _decimal_mark(self, scan: Readings) -> str:
        point, comma = scan.under["."], scan.under[","]
        if scan.marks():  # the mark that more cells demand
            return "." if np.isnan(point).sum() <= np.isnan(comma).sum() else ","
        differ = np.abs(point) < np.abs(comma), np.abs(point) > np.abs(comma)
        has_dots, has_commas = differ[0].any(), differ[1].any()
        # Between commas, a bare 1.234 is what every program means by it.
        if not has_commas and (not has_dots or (self.separator == "," and "," not in self.shown)):
            return "."
        if len(self.shown) == 1:
            return next(iter(self.shown))
        # 1.234 beside 987 is what thousands look like; three decimals throughout are not.
        if not has_commas and self.separator != ";" and not np.any((point == comma) & (point != 0)):
            self.notes.inform(f"read dots as decimal points. If they mark thousands, set {option('decimal')}")
            return "."
        row = (differ[0] | differ[1]).argmax()
        raise self.notes.error(
            f"{scan.column.cite(row)} may be {point[row]:g} or {comma[row]:g}. "
            f"Pass {option('decimal', 'point')} or {option('decimal', 'comma')}."
        )


def flag_markers(names: Sequence[str], columns: Sequence[np.ndarray], notes: Notes) -> bool:
    """Warn of a value such as -999 that stands apart from the rest, and so probably stands for none."""
    suspects: dict[float, list[str]] = {}
    for name, values in zip(names, columns, strict=True):
        values = values[~np.isnan(values)]
        for extreme in {values.min(), values.max()} if len(values) > 4 else ():
            usual = _USUAL_MARKER.fullmatch(f"{extreme:.10g}")
            if not usual and not _ROUND_NEGATIVE.fullmatch(f"{extreme:.10g}"):
                continue
            others = values[values != extreme]
            if len(others) < 3 or not (usual or len(values) - len(others) > 1):
                continue
            if np.abs(others - extreme).min() > 3 * others.std() > 0 or (extreme < -9 and others.min() >= 0):
                suspects.setdefault(extreme, []).append(name)
    for marker, flagged in suspects.items():
        count = sum(np.count_nonzero(values == marker) for values in columns)
        notes.warn(
            f"{marker:.10g} looks like a marker of missing values, but was READ AS A NUMBER in "
            f"{counted(count, 'cell')}, of {listed(flagged, 3)}. "
            f"If it is one, pass {option('missing', f'{marker:.10g}')}"
        )
    return bool(suspects)
