"""What the user says about a diagram's inputs, checked and in one form."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from tvsim.engine.loop import Loop
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_covariance, as_moderate, as_nonnegative, as_within
from tvsim.errors.tables import as_table
from tvsim.problems.parts import Parts

FORECAST = "forecast"
_ASPECTS = ("mean", "covariance", "samples")


class Input(NamedTuple):
    """Paths have one sample a row. A covariance is a matrix, its diagonal if that is all, or one matrix a sample."""

    mean: np.ndarray
    covariance: np.ndarray | None
    samples: np.ndarray | None

    @property
    def recorded(self) -> np.ndarray:
        return self.mean if self.samples is None else self.samples


@dataclass(frozen=True)
class Inputs:
    """The inputs that are fed, the first one first. `drift` is a number, a vector, or None with a path."""

    signals: dict[str, Input]
    drift: np.ndarray | None

    @classmethod
    def of(cls, loop: Loop, drift: Any, first: dict[str, Any], others: dict[str, Any]) -> Self:
        """`first` has the first input's aspects, and `others` keys such as `forecast_covariance`."""
        sizes = {name: len(positions) for name, positions in loop.inputs.items()}
        if not sizes:
            raise InputError("the diagram has no input for the data.")
        main, *rest = sizes
        known = [f"{name}_{aspect}" for name in dict.fromkeys([*rest, FORECAST]) for aspect in _ASPECTS]
        if unknown := sorted(others.keys() - known):
            raise InputError(
                f"there is no argument '{unknown[0]}' for this diagram. {suggest(unknown[0], known)}"
            )
        if main == "y" and sizes[main] == loop.problem.d:
            first = {key: _by_names(loop.problem.data, value, key) for key, value in first.items()}
            others = {
                key: _by_names(loop.problem.data, value, key) if key.startswith(f"{FORECAST}_") else value
                for key, value in others.items()
            }
        signals = {main: _input(first, "", sizes[main], exact=True)}
        for name in rest:
            given = {aspect: others.get(f"{name}_{aspect}") for aspect in _ASPECTS}
            if name in loop.optional and all(value is None for value in given.values()):
                continue
            has_mean = given["mean"] is not None
            given["mean"] = given["mean"] if has_mean else 0.0
            signals[name] = _input(given, f"{name}_", sizes[name], exact=has_mean)
            if name == FORECAST and not has_mean and sizes[name] == sizes[main]:
                signals[name] = signals[name]._replace(mean=signals[main].mean)
        inputs = cls(signals, _drift(drift, loop.problem.n))
        lengths = {len(path) for path in inputs.paths} - {1}
        if len(lengths) > 1:
            raise InputError(
                f"the paths differ in length: they have {' and '.join(map(str, sorted(lengths)))} samples."
            )
        if lengths and drift is not None:
            raise InputError(
                "a path shows its own drift. Give the path alone, or one sample of it with drift=."
            )
        return inputs

    @property
    def main(self) -> str:
        return next(iter(self.signals))

    @property
    def paths(self) -> list[np.ndarray]:
        return [path for each in self.signals.values() for path in (each.mean, each.recorded)]

    @property
    def length(self) -> int:
        return max(map(len, self.paths))

    def at_first_sample(self) -> "Inputs":
        first = {name: Input(each.mean[:1], each.covariance, None) for name, each in self.signals.items()}
        return Inputs(first, None)

    def require(self, names: Any) -> None:
        """Refuse to guess at an input on which the error depends."""
        for name in names:
            if self.signals[name].covariance is None:
                remedy = "(0 for an exact forecast)" if name == FORECAST else f"or {name}_mean"
                raise InputError(f"the error depends on the input '{name}': give {name}_covariance {remedy}.")


def _by_names(parts: Parts, value: Any, name: str) -> Any:
    """Where the data have names, a mean, samples or variances may come by those."""
    return parts.pack(value, name) if parts.is_named and isinstance(value, Mapping | pd.DataFrame) else value


def _input(given: dict[str, Any], prefix: str, size: int, exact: bool) -> Input:
    """If `exact`, an input with no covariance has no white noise. Otherwise its noise is not known."""
    mean, covariance, samples = (given.get(aspect) for aspect in _ASPECTS)
    if covariance is None and (exact or samples is not None):
        covariance = 0.0
    return Input(
        _path(mean, f"{prefix}mean", size),
        None if covariance is None else _covariance(covariance, f"{prefix}covariance", size),
        None if samples is None else _path(samples, f"{prefix}samples", size),
    )


def _path(value: Any, name: str, size: int) -> np.ndarray:
    numbers = as_moderate(value, name)
    if numbers.shape in ((), (1,), (size,)):
        return np.broadcast_to(numbers, (1, size))
    if not numbers.size:
        raise InputError(f"{name} is empty. Give a path with one sample a row, or one sample.")
    return as_table(value, name, size)


def _covariance(value: Any, name: str, size: int) -> np.ndarray:
    numbers = as_moderate(value, name)
    if numbers.size == 1 or numbers.shape == (size,):
        return np.broadcast_to(as_within(numbers, name).ravel(), size)
    return as_covariance(numbers, name, size, varying=True)


def _drift(drift: Any, n: int) -> np.ndarray | None:
    if drift is None:
        return None
    numbers = as_moderate(drift, "drift")
    if numbers.shape not in ((), (n,)):
        raise InputError(f"drift has shape {numbers.shape}. Give a number, or a vector of n = {n} entries.")
    if not numbers.ndim:
        as_nonnegative(numbers, "drift")
    return numbers if numbers.any() else None
