"""The file of a saved filter: versioned JSON that holds numbers and names, and no code."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tvsim.blocks import Block
from tvsim.blocks.forecasters import (
    DampedTrend,
    GradientSample,
    Level,
    Mixture,
    PeriodicKernel,
    SeasonalProfile,
)
from tvsim.documents import blame
from tvsim.errors import InputError
from tvsim.files import PathLike, atomic_path
from tvsim.problems import Problem
from tvsim.tuning.recipe import ALGORITHMS

KIND, FORMAT_VERSION = "tvsim filter", 1
MAX_BYTES = 1_000_000_000
_FORECASTERS = {
    kind.__name__: kind for kind in (Level, DampedTrend, SeasonalProfile, PeriodicKernel, Mixture)
}


def write(path: PathLike, content: dict[str, Any]) -> None:
    text = json.dumps({"kind": KIND, "format_version": FORMAT_VERSION, **content}, default=_plain)
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Problem):
        return value.to_dict()
    if isinstance(value, GradientSample):
        return {key: getattr(value, key) for key in ("curvature", "needs", "caution", "x0")}
    if _FORECASTERS.get(type(value).__name__) is type(value):
        return {"kind": type(value).__name__, "name": value.name, **value.settings()}
    raise InputError(
        f"the forecaster '{value.name}' is written in Python, so it cannot be stored in a file. Keep the filter's "
        "state yourself: tune again on the same rows, and assign it to a Stepper of its system."
    )


@contextmanager
def reading(path: PathLike) -> Iterator[dict[str, Any]]:
    """Yield a file's content, and blame the file for whatever cannot be built from it."""
    file = Path(path)
    with blame(file):
        try:
            if file.stat().st_size > MAX_BYTES:
                raise InputError(f"larger than the limit of {MAX_BYTES // 10**6:,} MB. Is it a saved filter?")
            stored = json.loads(file.read_bytes())
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}.") from None
        except InputError:
            raise
        except (ValueError, RecursionError):
            stored = None
        if not isinstance(stored, dict) or stored.get("kind") != KIND:
            raise InputError(
                "this is not a whole saved filter. Write one with --save, or with TunedFilter.save."
            )
        try:
            if stored["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {stored['format_version']}, and this tvsim reads up to "
                    f"{FORMAT_VERSION}. Upgrade tvsim."
                )
            yield stored
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, AssertionError) as error:
            raise InputError(
                f"the saved filter is damaged ({type(error).__name__}: {error}). Tune again."
            ) from None


def recipe_fields(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored recipe's fields, with its problem and blocks built again."""
    if stored["algorithm"] not in ALGORITHMS:
        raise KeyError(stored["algorithm"])
    problem = Problem.from_dict(stored["problem"])
    fields = {
        key: np.array(value, float) if isinstance(value, list) else value for key, value in stored.items()
    }
    return fields | {
        "problem": problem,
        "forecaster": stored["forecaster"] and _forecaster(stored["forecaster"]),
        "sampler": stored["sampler"] and GradientSample(problem, **stored["sampler"]),
    }


def _forecaster(stored: dict[str, Any]) -> Block:
    settings = {key: value for key, value in stored.items() if key != "kind"}
    if "members" in settings:
        settings["members"] = [_forecaster(member) for member in settings["members"]]
    return _FORECASTERS[stored["kind"]](**settings)
