"""Objects whose numbers are arguments of compiled code, so that others of the same form compile nothing."""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np


class Parametric:
    """An object that never changes. Compiled code sees a twin of it, whose floats are traced arrays.

    That holds for each float and each array of floats among its attributes, also within tuples and within other
    such objects. So a step must not branch on one or hand it to NumPy, and what can be computed from them
    beforehand belongs in `__init__`. All else is compiled in: integers, flags, and arrays of those.
    """

    #: Attributes whose floats are compiled in too.
    compiled_in: ClassVar[tuple[str, ...]] = ()
    #: Attributes that no step needs. The twin lacks them, and it lacks the values of cached properties.
    left_out: ClassVar[tuple[str, ...]] = ()

    @property
    def is_parametric(self) -> bool:
        """False for an object that must be compiled in as it is, such as one of a user's subclass."""
        return True

    @cached_property
    def apart(self) -> tuple["Constant", list[np.ndarray]]:
        """Its form, which is equal for all objects that can share compiled code, and its numbers."""
        numbers: dict[int, tuple[int, Any]] = {}
        form = Constant(_form(self, numbers))
        return form, [np.asarray(number, float) for _, number in numbers.values()]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "apart"}


class Constant:
    """A value that is compiled in: compared by its key or else its value if that is hashable, or by identity."""

    def __init__(self, value: Any, key: Hashable = None) -> None:
        self.value, key = value, value if key is None else key
        try:
            self.key = (type(value), hash(key), key)
        except TypeError:
            self.key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return self.key[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self.key == other.key


class _Composite(NamedTuple):
    kind: Any
    names: tuple[str, ...] | None  # of an object's attributes; a tuple has none
    parts: tuple[Any, ...]


def twin(form: Any, numbers: Sequence[Any]) -> Any:
    """The object of this form, with these numbers."""
    if isinstance(form, Constant):
        return form.value
    if isinstance(form, int):
        return numbers[form]
    parts = [twin(part, numbers) for part in form.parts]
    if form.names is None:
        return tuple.__new__(form.kind, parts)
    made = object.__new__(form.kind)
    vars(made).update(zip(form.names, parts, strict=True))
    return made


def _form(value: Any, numbers: dict[int, tuple[int, Any]] | None) -> Any:
    """The form, in which a number is its place among `numbers`. Without those, numbers count by their value."""
    if isinstance(value, Parametric) and value.is_parametric:
        cached = {
            name for kind in type(value).__mro__ for name, each in vars(kind).items() if _is_cached(each)
        }
        names = tuple(sorted(vars(value).keys() - cached - {*value.left_out}))
        parts = (
            Constant(vars(value)[name], _form(vars(value)[name], None))
            if name in value.compiled_in
            else _form(vars(value)[name], numbers)
            for name in names
        )
        return _Composite(type(value), names, tuple(parts))
    if isinstance(value, tuple):
        return _Composite(type(value), None, tuple(_form(part, numbers) for part in value))
    is_array = isinstance(value, np.ndarray)
    if numbers is not None and (
        isinstance(value, float) or (is_array and value.dtype == float and value.size)
    ):
        # An array that several parts hold is passed once. Python may share equal floats, so those never are.
        return numbers.setdefault(id(value) if is_array else -len(numbers), (len(numbers), value))[0]
    if is_array:
        return Constant(value, (value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()))
    return Constant(value, repr(value) if isinstance(value, list) else None)


def _is_cached(attribute: Any) -> bool:
    return isinstance(attribute, cached_property)
