"""Which of the variables in a MATLAB or NumPy file make the table, and which is its time."""

import numpy as np

from tvsim.data import names
from tvsim.data.columnar import Named, as_array, table_of
from tvsim.data.notes import Notes, option, quoted
from tvsim.data.options import ReadOptions
from tvsim.data.settings import stated_clock
from tvsim.data.table import RawTable, check_size, check_width
from tvsim.storage.variables import Variable, Workspace, described


def table_of_variables(workspace: Workspace, options: ReadOptions, notes: Notes) -> RawTable:
    """Lay the variables that are as long as the time side by side."""
    asked = [v for name in options.sheet.split(",") for v in workspace.named(name)] if options.sheet else []
    arrays = [v for v in workspace.variables if v.size > 1]
    shortest = min(4, max((max(v.values.shape) for v in arrays), default=0))  # a span such as [0, 10] is none
    clocks = [v for v in arrays if v.size >= shortest and _is_clock(v, options)]
    paths = {clock.path for clock in clocks}
    others = [v for v in asked or arrays if v.path not in paths]
    chosen = [v for v in others if v.size > 1 and v.values.dtype.kind in "biuf"]
    if not chosen:
        raise notes.error(f"there is no array of samples, other than times. {workspace.remark}".strip())
    clock = _clock_of(chosen, clocks, bool(asked), notes)
    rows = clock.size if clock else _length(chosen, bool(asked), options, notes)
    used = [v for v in others if rows in v.values.shape]
    if skipped := [v for v in chosen if rows not in v.values.shape]:
        notes.warn(f"skipped {described(skipped)}, with no {rows:,} samples; {option('sheet')} chooses")
    if workspace.unread and not asked:
        notes.warn(workspace.remark.removesuffix("."))
    width = sum(v.size for v in used) // rows
    check_width(width, notes)
    check_size(rows, width, notes)
    # What all paths start with says nothing, and nor does the name of a lone matrix.
    stem = used[0].path.partition(".")[0] + "."
    stem = stem if all(v.path.startswith(stem) for v in used) else ""
    is_lone = not clock and len(used) == 1 and (width > 1 or used[0].path == "array")
    titles = ["" if is_lone else v.label or v.path.removeprefix(stem) for v in used]
    columns = [column for v, title in zip(used, titles, strict=True) for column in _columns(v, title, rows)]
    times = _columns(clock, clock.path, rows) if clock else []
    scalars = [(v.name, str(v.dense().item())) for v in workspace.variables if v.size == 1]
    index, columns = ([], times + columns) if options.time else (times, columns)
    return table_of(index, columns, notes, clock=stated_clock(scalars))


def _is_clock(variable: Variable, options: ReadOptions) -> bool:
    """Whether it is a vector that the user calls the time, or that is named like one and rises."""
    values, name = variable.values, variable.label or variable.name
    if not isinstance(values, np.ndarray) or values.size not in values.shape:
        return False
    if options.time and options.time != ["none"]:
        return f".{variable.path}".endswith(f".{options.time[0]}") or name == options.time[0]
    if values.dtype.kind not in "iuf":
        return values.dtype.kind in "Mm" or names.means_time(name)
    values = values.ravel()
    rises = np.mean(values[1:] >= values[:-1]) > 0.98 and values[-1] > values[0]
    return bool(rises) and (names.means_time(name) or names.hints_at_time(name) or name in ("t", "T", "tout"))


def _clock_of(
    chosen: list[Variable], clocks: list[Variable], are_asked: bool, notes: Notes
) -> Variable | None:
    """The one time that fits these variables. Those that are asked for take the time in their own structure."""
    fitting = [clock for clock in clocks if any(clock.size in v.values.shape for v in chosen)]
    own = [c for c in fitting if "." in c.path and chosen[0].path.startswith(c.path.rpartition(".")[0] + ".")]
    fitting = own if own and are_asked else fitting
    if any(not np.array_equal(clock.values.ravel(), fitting[0].values.ravel()) for clock in fitting):
        raise notes.error(
            f"each of {described(fitting)} may be the time of {described(chosen)}. "
            f"Choose a variable or a structure with {option('sheet')}, or the time with {option('time')}."
        )
    return fitting[0] if fitting else None


def _length(chosen: list[Variable], are_asked: bool, options: ReadOptions, notes: Notes) -> int:
    """The number of samples, where no time shows it: that of the rows, unless time runs along them."""
    lengths = set()
    for variable in chosen:
        rows, last = variable.values.shape[0], variable.values.shape[-1]
        is_across = rows == 1 or 10 * rows <= last if options.across is None else options.across
        if 1 < rows < last and options.across is None:
            notes.warn(
                f"took each {'column' if is_across else 'row'} of {quoted(variable.path)} as a sample; "
                f"{option('across', not is_across)} turns it"
            )
        lengths.add(last if is_across else rows)
    are_vectors = all(v.size in lengths for v in chosen)
    if len(lengths) > 1 or not (are_vectors or are_asked or len(chosen) == 1):
        raise notes.error(
            f"each of {described(chosen)} may hold the data. "
            f"Choose one, or several of one length with commas between, with {option('sheet')}."
        )
    return lengths.pop()


def _columns(variable: Variable, title: str, rows: int) -> list[Named]:
    values = variable.dense()
    axis = 0 if len(values) == rows else values.ndim - 1 - values.shape[::-1].index(rows)
    table = np.moveaxis(values, axis, 0).reshape(rows, -1).T
    native = table.astype(table.dtype.newbyteorder("="), order="C", copy=False)
    is_numbered = title and len(table) > 1
    return [(f"{title}[{k}]" if is_numbered else title, as_array(v)) for k, v in enumerate(native)]
