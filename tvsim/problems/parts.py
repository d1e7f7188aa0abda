"""The named parts of a sample or of a decision, and the way between them and one flat vector."""

import keyword
import logging
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_count
from tvsim.errors.loaded import is_a
from tvsim.errors.tables import as_numbers

Shape = tuple[int, ...]
# "(MW)", but not "[0]".
_UNIT = re.compile(r"\s*(\([^()]*[^\d,\s()][^()]*\)|\[[^\[\]]*[^\d,\s\[\]][^\[\]]*\])$")


@dataclass(frozen=True)
class Parts:
    """A vector as named parts, joined in their order, with matrices row by row.

    Attributes
    ----------
    shapes : dict
        Each part's shape by its name. A single number has the shape ().
    size : int
    is_named : bool
        False if the model gave only a size. The one part is then called x or y.

    Examples
    --------
    >>> data = build_model("sum((x - wish)**2) + price*sum(x)", n=2, data=dict(wish=2, price=1)).data
    >>> data.columns
    ['wish[0]', 'wish[1]', 'price']
    >>> data.pack(dict(price=[7, 8], wish=[1, 2]))
    array([[1., 2., 7.],
           [1., 2., 8.]])
    """

    items: tuple[tuple[str, Shape], ...]
    is_named: bool = True

    @classmethod
    def whole(cls, name: str, size: int) -> Self:
        return cls(((name, (size,)),), is_named=False)

    @classmethod
    def of(cls, sizes: Mapping[str, Any], key: str, most: int) -> Self:
        """From a model's `data` or `variables`."""
        items = []
        for name, size in sizes.items():
            if not isinstance(name, str) or not name.isidentifier() or keyword.iskeyword(name):
                raise InputError(f"{key}: {name!r:.40} is not a name. Use letters, digits and _.")
            is_shape = isinstance(size, list | tuple)
            shape = tuple(as_count(each, f"{key}.{name}", 1, most) for each in (size if is_shape else [size]))
            if len(shape) > 2:
                raise InputError(f"{key}.{name} has the shape {shape}. Give a size, or rows and columns.")
            items.append((name, shape if is_shape or size > 1 else ()))
        parts = cls(tuple(items))
        as_count(parts.size, f"the number of entries in {key}", 1, most)
        return parts

    @property
    def shapes(self) -> dict[str, Shape]:
        return dict(self.items)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for _, shape in self.items)

    @property
    def columns(self) -> list[str]:
        """A label for each entry, such as `price`, `p[0]` or `J[1,2]`."""
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.items
            for index in np.ndindex(shape)
        ]

    @property
    def shown(self) -> "Parts":
        """Without the auxiliary variables, which come last, and whose names start with _."""
        count = len(self.items)
        while count > 1 and self.items[count - 1][0].startswith("_"):
            count -= 1
        return Parts(self.items[:count], self.is_named)

    def padded(self, values: Any, what: str) -> np.ndarray:
        """As `pack`, with zeros for the auxiliary variables if they are left out."""
        shown = self.shown
        vectors = shown.pack(values, what)
        if shown == self or np.atleast_1d(vectors).shape[-1] != shown.size:
            return vectors
        zeros = np.zeros((*vectors.shape[:-1], self.size - shown.size))
        return np.concatenate([np.atleast_1d(vectors), zeros], -1)

    def __str__(self) -> str:
        return ", ".join(
            f"{name} ({' × '.join(map(str, shape))})" if shape else name for name, shape in self.items
        )

    def span(self, name: str) -> slice:
        """Where a part lies in the vector."""
        start = Parts(self.items[: list(self.shapes).index(name)]).size
        return slice(start, start + math.prod(self.shapes[name]))

    def unpack(self, vectors: Any) -> dict[str, Any]:
        """Each part of a vector, or of each row of a table, in its own shape."""
        leading, parts = vectors.shape[:-1], self if vectors.shape[-1] == self.size else self.shown
        return {name: vectors[..., self.span(name)].reshape(leading + shape) for name, shape in parts.items}

    def pack(self, values: Any, what: str = "the data") -> np.ndarray:
        """One vector, or one a row, from a dict, a DataFrame or a Dataset. An array is taken as it is.

        A part stands under its name, or else entry by entry in numbered columns, such as `p[0]` or `p_1`. Case and a
        unit in brackets do not matter, and other columns are left out. A part without rows holds for every row.
        """
        source = self._by_name(values)
        if source is None:
            return as_numbers(values, what)
        pieces = []
        for name, keys in self.match(list(source), what).items():
            shape = self.shapes[name] if len(keys) == 1 else ()
            pieces += [_flattened(source[key], str(key), shape) for key in keys]
        try:
            leading = np.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        except ValueError:
            lengths = sorted({piece.shape[:-1] for piece in pieces} - {()})
            raise InputError(
                f"the parts of {what} differ in their rows: {lengths[0]} and {lengths[-1]}."
            ) from None
        return np.concatenate([np.broadcast_to(each, (*leading, each.shape[-1])) for each in pieces], -1)

    def match(self, labels: list[Any], what: str = "the data") -> dict[str, list[Any]]:
        """For each part, the one label that holds it, or one for each of its entries."""
        if self.shapes.keys() <= (given := set(labels)):  # the usual live sample, which must be quick
            return {name: [name] for name in self.shapes}
        found = {name: Parts(((name, shape),)).columns for name, shape in self.items}
        exact = {*self.shapes, *self.columns}
        others = [label for label in labels if label not in exact]
        for name, columns in found.items():
            if name in given:
                found[name] = [name]
            elif not given.issuperset(columns):
                found[name] = _numbered(name, [*others, *given.intersection(columns)])
        if not any(found.values()) and len(labels) == self.size:
            if not all(str(label).isdecimal() for label in labels):
                logging.getLogger("tvsim").warning(
                    "No column of %s has a name that the model knows, so they are taken in their order, as %s.",
                    what,
                    ", ".join(self.shapes),
                )
            return {name: labels[self.span(name)] for name in self.shapes}
        for name, shape in self.items:
            is_whole = len(found[name]) == 1 and not _numbers(name, found[name][0])
            if not is_whole and len(found[name]) != math.prod(shape):
                columns = Parts(((name, shape),)).columns
                wanted = f"'{name}'" + (f", whole or as {columns[0]} to {columns[-1]}" if shape else "")
                seen = f"There are {found[name]}." if found[name] else suggest(name, [*map(str, labels)])
                raise InputError(f"{what} must hold {wanted}. {seen}")
        return found

    def picked(self, series: Any, what: str) -> Any:
        """The columns that the parts name, in their order, from a DataArray with the dimension `signal`."""
        labels = list(series["signal"].values)
        chosen = [label for each in self.match(labels, what).values() for label in each]
        if len(chosen) != self.size:
            raise InputError(f"{what} must hold a column for each of {', '.join(self.columns):.200}.")
        return series.isel(signal=[labels.index(label) for label in chosen])

    def _by_name(self, values: Any) -> Mapping[Any, Any] | None:
        if isinstance(values, Mapping):
            return values
        if self.is_named and is_a(values, "pandas", "DataFrame", "Series"):
            is_signal = values.ndim == 1 and self.size == 1 and values.index.inferred_type != "string"
            return None if is_signal else dict(values.items())
        if self.is_named and is_a(values, "xarray", "DataArray"):
            dims = [dim for dim in values.dims if dim in values.indexes and dim not in ("seed", "time")]
            if len(dims) == 1:
                return {label: values.isel({dims[0]: at}) for at, label in enumerate(values.indexes[dims[0]])}
        return None


def _numbered(name: str, labels: list[Any]) -> list[Any]:
    """The labels that are this name with or without numbers after it, in the order of those numbers."""
    found = {label: numbers for label in labels if (numbers := _numbers(name, label)) is not None}
    return sorted(found, key=found.__getitem__)


def _numbers(name: str, label: Any) -> list[int] | None:
    """The numbers that follow the name in a label, or None if that is not all that it holds."""
    text = "_".join(map(str, label)).rstrip("_") if isinstance(label, tuple) else str(label)
    bare, stem = _UNIT.sub("", text.strip()), name.rstrip("_").casefold()
    rests = (re.sub(r"\W+", "_", each).casefold() for each in (bare, text))
    rest = next((each.removeprefix(stem) for each in rests if re.fullmatch(rf"{stem}[\d_]*", each)), None)
    return None if rest is None else [*map(int, re.findall(r"\d+", rest))]


def _flattened(value: Any, name: str, shape: Shape) -> np.ndarray:
    """A part's entries along the last axis, after any axes of runs and rows."""
    if is_a(value, "pandas", "Series") and value.dtype == object:  # an array in each cell
        value = value.tolist()
    array = as_numbers(value.toarray() if sparse.issparse(value) else value, name)
    size = math.prod(shape)
    if shape and array.shape[-len(shape) :] == shape:
        return array.reshape(*array.shape[: -len(shape)], size)
    if array.shape[-1:] == (size,):
        return array
    if size > 1 and array.ndim:
        raise InputError(
            f"{name} has shape {array.shape}, but it needs the shape {shape}, or that for each row."
        )
    return array[..., None] + np.zeros(size)
