"""Files of named arrays, MATLAB's and NumPy's, which hold both data and parameters. No pickle is ever loaded."""

import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from tvsim.errors import InputError, suggest
from tvsim.storage import matlab
from tvsim.storage.matlab import SizeCheck

NUMPY = b"\x93NUMPY"
_DAMAGE = (ValueError, TypeError, LookupError, OSError, EOFError, RuntimeError, OverflowError, SyntaxError)
_DAMAGE_IN_PACKING = (struct.error, zlib.error, zipfile.BadZipFile, tokenize.TokenError)


class Variable(NamedTuple):
    """An array or a sparse matrix, its path such as `run.signals(2).values`, and any label beside it."""

    path: str
    values: Any
    label: str = ""

    @property
    def name(self) -> str:
        return self.path.rpartition(".")[2]

    @property
    def size(self) -> int:
        return math.prod(self.values.shape)  # a sparse matrix's own counts only what it stores

    def dense(self) -> np.ndarray:
        if isinstance(self.values, np.ndarray):
            return self.values
        matrix = self.values.tocsc()
        try:
            matrix.check_format()  # SciPy would write wherever an index points
        except ValueError as error:
            raise InputError(
                f"the sparse matrix {self.path!r} is damaged ({error}). Save it again."
            ) from None
        return matrix.toarray()


class Workspace(NamedTuple):
    """A file's arrays of real numbers or times, and the paths of what cannot be read as such."""

    variables: list[Variable]
    unread: list[str]
    is_matlab: bool
    origin: str

    def named(self, name: str) -> list[Variable]:
        """The variable of this path or label, or all within the structure of this name."""
        name = name.strip().removesuffix(".npy")
        found = [v for v in self.variables if f"{v.path}.".startswith((f"{name}.", f"{name}("))]
        found = found or [v for v in self.variables if name in (v.label, v.name)]
        if not found:
            hint = "" if name in self.unread else suggest(name, [v.path for v in self.variables])
            raise InputError(
                f"{self.origin}: it has no array of real numbers called {name!r}. {hint} {self.remark}".strip()
            )
        return found

    @property
    def remark(self) -> str:
        """What a message should add about the variables that were not read."""
        if not self.unread:
            return ""
        names = ", ".join(f"{name[:60]!r}" for name in self.unread[:5])
        matlab_objects = "MATLAB's objects, such as a timeseries or a table,"
        objects = matlab_objects if self.is_matlab else "Python's objects"
        return f"Complex numbers and {objects} are not read: save {names} as plain arrays."


def described(variables: Sequence[Variable], most: int = 12) -> str:
    """Paths and shapes, for a message."""
    shown = (f"{v.path[:60]!r} ({'×'.join(map(str, v.values.shape))})" for v in variables[:most])
    return ", ".join(shown) + (f" and {len(variables) - most} more" if len(variables) > most else "")


def read_workspace(file: IO[bytes], origin: str, check: SizeCheck) -> Workspace | None:
    """The variables of a .mat, .npy or .npz file, or None for any other. `check` sees each size beforehand."""
    head = file.read(256)
    file.seek(0)
    read_matlab = matlab.reader_for(head)
    try:
        with warnings.catch_warnings(action="ignore"):  # on old headers and repeated names
            trees = read_matlab(file, check) if read_matlab else _read_numpy(file, head, check)
            found = [variable for name, tree in (trees or {}).items() for variable in _flat(name, tree)]
    except InputError:
        raise
    except (*_DAMAGE, *_DAMAGE_IN_PACKING) as error:
        raise InputError(f"{origin}: the file is damaged or cut short ({error}). Save it again.") from None
    file.seek(0)
    if trees is None:
        return None
    unread = [v.path for v in found if v.values is None or v.values.dtype.kind in "cV"]
    usable = [v for v in found if v.values is not None and v.values.dtype.kind in "biufMmUS"]
    return Workspace(usable, unread, bool(read_matlab), origin)


def _flat(path: str, tree: Any, label: str = "") -> Iterator[Variable]:
    if isinstance(tree, dict):
        # As in Simulink's signals, a structure's label or name is that of its values.
        own = [
            text for key, text in tree.items() if key.lower() in ("label", "name") and isinstance(text, str)
        ]
        for key, branch in tree.items():
            is_labelled = own and key.lower() in ("values", "data")
            yield from _flat(f"{path}.{key}" if path else key, branch, own[0] if is_labelled else "")
    elif isinstance(tree, list):
        for number, branch in enumerate(tree, 1):
            yield from _flat(f"{path}({number})" if len(tree) > 1 else path, branch)
    elif not isinstance(tree, str) and (tree is None or math.prod(tree.shape)):
        yield Variable(path, tree, label)


def _read_numpy(file: IO[bytes], head: bytes, check: SizeCheck) -> dict[str, Any] | None:
    if head.startswith(NUMPY):
        check(_declared_size(file))
        array = _read_array(file)
        return array if isinstance(array, dict) else {"array": array}
    if not head.startswith(b"PK\3\4"):
        return None
    with zipfile.ZipFile(file) as archive:
        members = archive.namelist()
        if not all(name.endswith(".npy") for name in members):
            return None
        check(sum(_declared_size(archive.open(name)) for name in members))
        return {name.removesuffix(".npy"): _read_array(archive.open(name)) for name in members}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    is_first = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)
    file.seek(0)
    return shape, dtype


def _declared_size(file: IO[bytes]) -> int:
    shape, dtype = _header(file)
    return abs(math.prod(shape)) * max(dtype.itemsize, 1)


def _read_array(file: IO[bytes]) -> Any:
    """An array, a dict of its fields, or None if it is a pickle."""
    if _header(file)[1].hasobject:
        return None
    array = np.lib.format.read_array(file, allow_pickle=False)
    return {name: array[name] for name in array.dtype.names} if array.dtype.names else array
