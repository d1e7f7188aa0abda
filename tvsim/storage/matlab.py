"""MATLAB's files of versions 4 to 7.3, as trees: a structure is a dict, and a cell or structure array a list.

The leaves are arrays, sparse matrices and text. An object of a class, which only MATLAB can read, is None.
"""

import io
import math
import mmap
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

#: Refuses a file, given the bytes that it would take in memory.
SizeCheck = Callable[[int], None]

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {*range(1, 8), 9, 12, 13, _MATRIX, 16, 17, 18}
_CONTAINERS, _SPARSE, _NUMBERS = (1, 2, 3, 4), 5, range(6, 16)  # classes; the first are cells to characters
_COMPLEX = 0x800
_ELEMENT_BYTES = 200  # of the Python object that each part of a cell or structure becomes


def reader_for(head: bytes) -> Callable[[IO[bytes], SizeCheck], dict[str, Any]] | None:
    """The reader of the version that a file's first bytes show, if they are MATLAB's."""
    mark = head[_HEADER - 4 : _HEADER]
    if mark in (b"\0\1IM", b"\1\0MI"):
        return _read_version_5
    if mark in (b"\0\2IM", b"\2\0MI"):
        return _read_version_7_3
    # Version 4 has no mark. It starts with a type, a shape, a flag and the length of a name.
    for order in "<>" if len(head) > 21 else "":
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head)
        name, end = head[20 : 19 + length], head[19 + length : 20 + length]
        if kind < 1053 and is_complex < 2 and end == b"\0" and name.decode("latin-1").isidentifier():
            return _read_version_4
    return None


def _loaded(stream: Any) -> dict[str, Any]:
    import scipy.io

    try:
        found = scipy.io.loadmat(stream)
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    if isinstance(opaque := found.get("None"), scipy.io.matlab.MatlabOpaque):  # it holds its own name
        found[opaque[0][0].decode(errors="replace")] = found.pop("None")
    return {name: _tree(value) for name, value in found.items() if not name.startswith("__")}


def _tree(value: Any) -> Any:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    if isinstance(value, MatlabOpaque | MatlabFunction):
        return None
    if not isinstance(value, np.ndarray):
        return value
    if fields := value.dtype.names:
        return [{field: _tree(entry[field]) for field in fields} for entry in value.ravel("F")]
    if value.dtype.kind == "O":
        return [_tree(entry) for entry in value.ravel("F")]
    return "".join(value.ravel()) if value.dtype.kind == "U" and value.size < 2 else value


def _read_version_4(file: IO[bytes], check: SizeCheck) -> dict[str, Any]:
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:  # gives no more than is there
        check(len(content))
        return _loaded(content)


def _read_version_5(file: IO[bytes], check: SizeCheck) -> dict[str, Any]:
    """Versions 6 and 7 too. Each variable is unpacked and checked here, as SciPy trusts the sizes it is told."""
    header = file.read(_HEADER)
    order = "<" if header.endswith(b"IM") else ">"
    stored, total = [], 0
    while tag := file.read(8):
        (kind, length), start = struct.unpack(f"{order}II", tag), file.tell()
        if kind == _COMPRESSED:  # the tag within says how far it unpacks
            tag = zlib.decompressobj().decompress(file.read(min(length, 2**16)), 8)
        size = 8 + struct.unpack(f"{order}II", tag)[1]
        check(total := total + size)
        stored.append((kind, start, length, size))
        if file.seek(0, io.SEEK_END) < file.seek(start + length):
            raise EOFError("it ends within a variable")
    variables: dict[str, Any] = {}
    for kind, start, length, size in stored:
        file.seek(start - 8)
        content = file.read(8 + length)
        if kind == _COMPRESSED:
            content = zlib.decompressobj().decompress(content[8:], size + 1)
        for _ in _parts(memoryview(content), order):
            check(total := total + _ELEMENT_BYTES)
        variables |= _loaded(io.BytesIO(header + content))
    return variables


def _parts(content: memoryview, order: str) -> Iterator[None]:
    """Go through the arrays in some elements, and refuse one that claims more than it holds."""
    for kind, body in _elements(content, order):
        if kind != _MATRIX or not body:
            continue
        inner = list(_elements(body, order))
        flags = struct.unpack_from(f"{order}I", inner[0][1])[0]
        category, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
        if not 1 <= category <= 17:
            raise ValueError("an array is of no known class")
        shape = np.frombuffer(inner[1][1], f"{order}u4").tolist() if category in _CONTAINERS else [0]
        if math.prod(shape) > len(body):
            raise ValueError("an array is larger than its contents")
        needed = 4 + is_complex + 2 * (category == _SPARSE)  # flags, shape, name, any indices, values
        is_flat = category in (4, _SPARSE, *_NUMBERS)
        if is_flat and (len(inner) < needed or any(kind == _MATRIX for kind, _ in inner)):
            raise ValueError("an array lacks its values")
        yield None
        yield from _parts(body, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each element. One of up to four bytes shares a word with its tag."""
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        kind, size, start = (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
        if kind not in _TYPES or (kind != _MATRIX and start + size > len(content)):
            raise ValueError("an element is of no known type, or is cut short")
        yield kind, content[start : start + size]
        at = start + size + -(start + size) % 8


def _read_version_7_3(file: IO[bytes], check: SizeCheck) -> dict[str, Any]:
    """An HDF5 file, whose arrays are transposed, and whose cells refer to their entries."""
    import h5py
    import scipy.sparse

    counted = set()
    trees: dict[Any, Any] = {}
    total = 0

    def count(node: Any) -> None:
        nonlocal total
        counted.add(node.id)
        check(total := total + _ELEMENT_BYTES + (node.nbytes if isinstance(node, h5py.Dataset) else 0))

    def members(group: Any) -> dict[str, Any]:
        own = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in own if not name.startswith("#")}

    def tree(node: Any) -> Any:
        if node.id in trees and not isinstance(trees[node.id], np.ndarray | str):
            raise ValueError("its parts refer to each other")
        if node.id not in trees:
            trees[node.id] = None
            trees[node.id] = of_group(node) if isinstance(node, h5py.Group) else of_dataset(node)
        return trees[node.id]

    def of_group(group: Any) -> Any:
        parts = members(group)
        if "MATLAB_sparse" in group.attrs:
            stored: list[Any] = [tree(parts[key]) if key in parts else [] for key in ("data", "ir", "jc")]
            values, rows, starts = stored
            shape = int(group.attrs["MATLAB_sparse"]), len(starts) - 1
            return None if values is None else scipy.sparse.csc_array((values, rows, starts), shape)
        spelt = group.attrs.get("MATLAB_fields", [])
        order = [b"".join(letters).decode(errors="replace") for letters in spelt]
        fields = {name: tree(parts[name]) for name in (order if set(order) == parts.keys() else parts)}
        # In an array of structures each field is a list of references, with no class of its own.
        if parts and all(isinstance(fields[k], list) and "MATLAB_class" not in parts[k].attrs for k in parts):
            return [dict(zip(fields, entry, strict=True)) for entry in zip(*fields.values(), strict=True)]
        return fields

    def of_dataset(dataset: Any) -> Any:
        if dataset.external or dataset.is_virtual or dataset.id not in counted:
            raise ValueError("it keeps values in other files")
        if "MATLAB_object_decode" in dataset.attrs or dataset.dtype.names:
            return None
        values = np.zeros(0) if "MATLAB_empty" in dataset.attrs else np.asarray(dataset[()])
        if values.dtype.kind == "O":
            return [tree(root[reference]) for reference in values.ravel()]
        if dataset.attrs.get("MATLAB_class") == b"char":
            return values.T.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return values.T

    with h5py.File(file) as root:
        root.visititems(lambda _, node: count(node))
        return {name: tree(node) for name, node in members(root).items()}
