"""The file of a saved filter: versioned JSON that holds numbers and names, and no code."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field

from tvsim.blocks import Block
from tvsim.blocks.forecasters import (
    DampedTrend,
    GradientSample,
    Level,
    Mixture,
    PeriodicKernel,
    SeasonalProfile,
)
from tvsim.blocks.forecasters.cascade import Cascade
from tvsim.blocks.forecasters.known_noise import KnownNoise
from tvsim.data.clock import Clock
from tvsim.errors import InputError
from tvsim.methods.recipe import Recipe
from tvsim.problems import Problem
from tvsim.storage.documents import Table
from tvsim.storage.formats import Format
from tvsim.tuning.algorithms import algorithm_named
from tvsim.tuning.innovations import InnovationReport


def _to_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds the solver and its tally, stated noise, regressors, the zone, and the errors behind intervals."""
    return content | {
        "recipe": content["recipe"] | {"solver": "gradient", "known_noise": None},
        "findings": content["findings"] | {"regressors": None},
        "clock": [*content["clock"], None],
        "history": None,
        "tally": [0, 0, {}],
    }


def _to_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """Version 3 adds the latest decision, and times of any kind. Before, they were dates in microseconds."""
    (last, step, zone), count = content["clock"], content["samples"] - 1
    clock = {"dated": last is not None or step is not None, "zone": zone}
    if step is not None:
        clock |= {"step": step / 1e6, "spans": None}
    if last is not None:
        first = 1000 * (last - count * (step or 0))
        clock |= {"last": 1000 * last, "first": first, "origin": first, "samples": count if step else 0}
    return content | {"clock": clock, "decision": None}


FILTER = Format(
    "saved filter",
    "tvsim filter",
    "`tvsim track --save` or `TunedFilter.save`",
    (_to_version_2, _to_version_3),
)
_BLOCKS = {
    kind.__name__: kind
    for kind in (Level, DampedTrend, SeasonalProfile, PeriodicKernel, Mixture, Cascade, KnownNoise)
}

Count = Annotated[int, Field(ge=0)]
Numbers = Annotated[list[float] | list[list[float]], AfterValidator(np.array)]


class _Entry(Table):
    model_config = ConfigDict(strict=False, allow_inf_nan=True)  # JSON has no tuples, and NaN marks a gap


class _Recipe(_Entry):
    problem: dict[str, Any]
    algorithm: str
    P: Count
    C: Count
    step_size: float | None
    solver: str
    x0: Numbers | None
    K: float | Numbers
    Q: float | Numbers | None
    R: float | Numbers | None
    forecaster: dict[str, Any] | None
    sampler: dict[str, Any] | None
    known_noise: dict[str, Any] | None

    def built(self) -> Recipe:
        problem, fields = Problem.from_dict(self.problem), dict(vars(self))
        fields |= {
            "problem": problem,
            "method": algorithm_named(fields.pop("algorithm")).method,
            "forecaster": self.forecaster and _block(self.forecaster),
            "known_noise": self.known_noise and _block(self.known_noise),
            "sampler": self.sampler and GradientSample(problem, **self.sampler),
        }
        return Recipe(**fields)


class _Innovations(_Entry):
    names: list[str]
    samples: Numbers
    bias: Numbers
    correlation: Numbers
    whiteness: Numbers
    scale: Numbers


class _Findings(_Entry):
    rows: Count
    criterion: str
    periods: list[float]
    noise: tuple[Numbers, Numbers, float] | None
    innovations: _Innovations
    regressors: list[str] | None


class _History(_Entry):
    season: float = Field(ge=1, le=10**6)
    rows: Count
    sizes: Numbers
    phases: Numbers
    seen: Numbers
    optimizer: Numbers
    sample: Numbers
    scores: list[list[float]]


def _sound(clock: Clock) -> Clock:
    if not all(0 < span < np.inf for span in (1 if clock.step is None else clock.step, *(clock.spans or ()))):
        raise ValueError("its steps must be positive")
    return clock


class SavedFilter(_Entry):
    kind: str
    format_version: int
    tvsim_version: str = ""
    recipe: _Recipe
    findings: _Findings
    names: list[str] | None
    state: list[float]
    samples: Count
    missing: Count
    decision: list[float] | None
    clock: Annotated[Clock, AfterValidator(_sound)]
    history: _History | None
    tally: tuple[Count, Count, dict[str, Count]]


def plain(value: Any) -> Any:
    """What JSON holds of a part of a filter."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Recipe):
        fields = vars(value) | {"algorithm": value.method.algorithm}
        return {key: fields[key] for key in _Recipe.model_fields}
    if isinstance(value, InnovationReport):
        return vars(value)
    if isinstance(value, Problem):
        return value.to_dict()
    if isinstance(value, GradientSample):
        return value.settings()
    if _BLOCKS.get(type(value).__name__) is type(value):
        return {"kind": type(value).__name__, "name": value.name, **value.settings()}
    raise InputError(
        f"the forecaster '{value.name}' is written in Python, so it cannot be stored in a file. "
        "Keep the filter with pickle instead."
    )


def _block(stored: dict[str, Any]) -> Block:
    settings = {key: value for key, value in stored.items() if key != "kind"}
    if "mixture" in settings:
        settings["mixture"] = _block(settings["mixture"])
    if "members" in settings:
        settings["members"] = [_block(member) for member in settings["members"]]
    return _BLOCKS[stored["kind"]](**settings)
