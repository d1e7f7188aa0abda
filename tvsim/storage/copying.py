"""Copying and pickling objects that hold python-control systems or a user's functions."""

import copy
import pickle
from types import FunctionType, MethodType
from typing import Any, Self

from tvsim.errors.loaded import is_a


class Copyable:
    """Lets `copy` and `pickle` take an object whole, though python-control's own systems hold lambdas."""

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        for name, value in vars(self).items():
            own_method = isinstance(value, MethodType) and value.__self__ is self
            vars(twin)[name] = MethodType(value.__func__, twin) if own_method else value
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return _protected(vars(self))


class _ByValue:
    """Stands in for what plain pickle refuses, and comes back as the thing itself."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.value),)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.value, memo)


def _protected(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_protected, value))
    if type(value) is dict:
        return {key: _protected(each) for key, each in value.items()}
    is_refused = isinstance(value, FunctionType) or is_a(value, "control", "InputOutputSystem")
    return _ByValue(value) if is_refused and not isinstance(value, Copyable) else value
