"""Rows within a table that are not data, and the column that names each row's signal."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from tvsim.data import names
from tvsim.data.cells import VALUES, Kind, kind_of
from tvsim.data.notes import Notes, counted, listed, option, quoted
from tvsim.data.records import Records
from tvsim.data.table import Column, check_width

_SUMMARY = re.compile(
    r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean|min|max|count)\b.*", re.IGNORECASE
)
UNNAMED = "(none)"


def is_summary(cells: Sequence[str], kinds: Sequence[Kind]) -> bool:
    """Whether a row at the foot of a table is totals or a remark. `kinds` are those of its columns."""
    found = [kind_of(cell) for cell in cells]
    if any(have is want is Kind.STAMP for have, want in zip(found, kinds, strict=True)):
        return False
    words = [cell for at, cell in enumerate(cells) if found[at] is Kind.TEXT and kinds[at] in VALUES]
    if any(map(_SUMMARY.fullmatch, words)):
        return True
    # A lone word in a table of one column is more likely a bad sample than a remark.
    is_remark = len(words) == 1 and (len(cells) > 1 or not words[0].isalnum()) and not words[0][0].isdigit()
    return (is_remark or cells[0].endswith(":")) and not any(kind in VALUES for kind in found)


def keep_data(columns: dict[int, Column], kinds: list[Kind], timed: bool, notes: Notes) -> dict[int, Column]:
    """Leave out empty rows, repeats of the header, and a footer."""
    some = next(iter(columns.values()))
    if not all(column.is_text for column in columns.values()):
        return columns
    named = {
        at for at, c in columns.items() if c.name != names.placeholder(at) and kind_of(c.name) is Kind.TEXT
    }
    empty, header = np.ones(len(some.lines), bool), np.full(len(some.lines), bool(named))
    for at, column in columns.items():
        if empty.any():
            empty &= pc.equal(column.cells, "").to_numpy()
        if header.any() and at in named:
            header &= pc.equal(column.cells, column.name).to_numpy()
    if timed and len(columns) == 1 < len(kinds):  # the rest of the row is unread, and may well be filled
        empty[:] = False
    if header.any():
        notes.warn(f"skipped {counted(header.sum(), 'repeated header')}, from {some.where(header.argmax())}")
    keep = ~empty & ~header
    for row in np.flatnonzero(keep)[:-20:-1]:
        cells = [column.cells[row].as_py() for column in columns.values()]
        is_trailer = timed and row == len(keep) - 1 > 0 and _is_trailer(columns, kinds)
        if not (is_trailer or is_summary(cells, [kinds[at] for at in columns])):
            break
        notes.warn(f"skipped {some.where(row)}, below the data: {quoted(' '.join(filter(None, cells)))}")
        keep[row] = False
    if not keep.any():
        raise notes.error("there are no rows of data. Check the export.")
    if not timed:  # only its place says when a sample was taken, so an empty row must keep its own
        inner = empty & (np.arange(len(keep)) < np.flatnonzero(keep)[-1])
        if count := inner.sum():
            notes.warn(f"took {counted(count, 'empty row')} as missing, from {some.where(inner.argmax())}")
        keep, empty = keep | inner, empty & ~inner
    if empty.any():
        notes.inform(f"skipped {counted(empty.sum(), 'empty row')}, from {some.where(empty.argmax())}")
    return select(columns, keep)


def _is_trailer(columns: dict[int, Column], kinds: list[Kind]) -> bool:
    """Whether the last row has one value only, unlike the one above it: a count of the rows, or a row cut off."""
    ends = [column.cells[-2:].to_pylist() for at, column in columns.items() if kinds[at] in VALUES]
    filled = [(above, last) for above, last in ends if last]
    return len(ends) > 1 and filled == [tuple(ends[0])] and (len(ends[0][1]) < len(ends[0][0]) - 1)


def select(columns: dict[int, Column], keep: np.ndarray) -> dict[int, Column]:
    if keep.all():
        return columns
    lines = next(iter(columns.values())).lines[keep]
    return {
        at: replace(column, cells=column.cells.filter(keep), lines=lines) for at, column in columns.items()
    }


def find_label_columns(ticks: np.ndarray, texts: dict[int, Column], notes: Notes) -> list[int]:
    """The columns of text that tell apart rows of the same time, if the table is a long one."""
    if not texts:
        return []

    def clashes(chosen: list[int]) -> int:
        return int(pd.DataFrame({-1: ticks} | {at: codes[at] for at in chosen}).duplicated().sum())

    repeats, restarts = clashes([]), np.flatnonzero(np.diff(ticks) < 0)
    if 10 * repeats < len(ticks) and not 0 < 3 * len(restarts) < len(ticks):
        return []
    codes = {at: column.distinct()[1] for at, column in texts.items()}
    if 10 * repeats < len(ticks):  # one signal after another, each with times of its own
        return [at for at in texts if np.array_equal(np.flatnonzero(np.diff(codes[at])), restarts)][:1]
    few = [at for at, code in codes.items() if 0 < 2 * code.max() < len(ticks)]
    telling = [at for at in few if 3 * clashes([at]) < repeats]
    is_one_enough = telling and 10 * clashes(telling[:1]) < repeats
    if is_one_enough and any(not np.array_equal(codes[at], codes[telling[0]]) for at in telling):
        rivals = listed([texts[at].name for at in telling])
        raise notes.error(f"each of {rivals} may name the signals. Choose with {option('by')}.")
    if is_one_enough or clashes(few):
        chosen = telling[:1]
    else:  # together they do, as a region and a product would
        chosen = few
        for at in reversed(few):
            others = [other for other in chosen if other != at]
            chosen = chosen if clashes(others) else others
    if namers := listed([texts[at].name for at in chosen]):
        notes.inform(f"read a long table, with a signal for each name in {namers}")
    return chosen


def joined(columns: Sequence[Column]) -> Column:
    """One column of labels from several."""
    if len(columns) == 1:
        return columns[0]
    return replace(columns[0], cells=pc.binary_join_element_wise(*(column.text() for column in columns), " "))


def without_identifiers(records: Records, leading: list[bool], notes: Notes) -> Records:
    """Leave out the columns of numbers that only say whose rows these are, as a meter's number or latitude does.

    Such a column never changes within a signal. It differs between the signals of a long table, or is named
    as an identifier, or is `leading`: it stands before the time.
    """
    values, labels, header = records.values, records.labels, np.array(records.columns, object)
    if len(values) < 3 * records.label_count:
        return records
    own = values[np.unique(labels, return_index=True)[1]]
    is_constant = np.array([np.array_equal(own[labels, at], values[:, at]) for at in range(len(header))])
    are_ids, differ = np.array([*map(names.means_id, header)]), np.ptp(own, axis=0) > 0
    # Zeros are measured, unless the column's place or name says otherwise.
    are_ids |= differ & (np.diff(np.sort(own, axis=0), axis=0) == 1).all(axis=0)  # they number the signals
    found = is_constant & (leading | (differ & are_ids) | ((differ | are_ids) & own.all(axis=0)))
    if found.all() or not found.any():
        return records
    notes.warn(
        f"skipped {listed(list(header[found]))}, which only says whose rows these are; "
        f"{option('columns')} keeps a column"
    )
    return replace(records, values=values[:, ~found], columns=list(header[~found]))


def read_labels(column: Column, ticks: np.ndarray | None, notes: Notes) -> tuple[list[str], np.ndarray]:
    """The signals' names, and each row's index among them.

    Spellings that differ only in case are one signal, unless they have samples at the same `ticks`.
    Samples keep the order in which their names appear. Events, which have no `ticks` here, are sorted.
    """
    check_width(pc.count_distinct(column.cells).as_py(), notes)
    texts, codes = column.distinct()
    spellings = [names.clean(text) or UNNAMED for text in texts]
    counts = np.bincount(codes)
    if UNNAMED in spellings:
        unnamed = sum(count for count, name in zip(counts, spellings, strict=True) if name == UNNAMED)
        notes.warn(f"{counted(unnamed, 'row')} with no {quoted(column.name)} went to the signal '{UNNAMED}'")
    folded = [unicodedata.normalize("NFKC", name).casefold().rstrip(".") for name in spellings]
    if ticks is not None and len(set(folded)) < len(set(spellings)):
        as_one, apart = (
            pd.DataFrame({"time": ticks, "label": pd.factorize(np.array(keys))[0][codes]}).duplicated().sum()
            for keys in (folded, spellings)
        )
        folded = folded if as_one == apart else spellings
    usual: dict[str, str] = {}
    for k in np.argsort(-counts, kind="stable"):
        usual.setdefault(folded[k], spellings[k])
    chosen = [usual[key] for key in folded]
    if merged := [name for name, kept in zip(spellings, chosen, strict=True) if name != kept]:
        notes.warn(f"took {listed(merged)} in {quoted(column.name)} as other spellings of a more usual name")
    labels = list(dict.fromkeys(chosen))
    if ticks is None:
        labels.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    index = {name: k for k, name in enumerate(labels)}
    return labels, np.array([index[name] for name in chosen], np.int16)[codes]
