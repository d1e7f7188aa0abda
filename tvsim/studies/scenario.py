"""A scenario, read and checked, with its grids of methods written out."""

import copy
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from tvsim.errors import InputError, suggest
from tvsim.methods import Method, parse_method
from tvsim.problems.model_file import Model, ModelTable
from tvsim.storage.documents import blame, locate, read_toml
from tvsim.storage.files import PathLike
from tvsim.storage.formats import STUDY
from tvsim.studies.overrides import assign
from tvsim.studies.plants import with_lines_read
from tvsim.studies.schema import Regime, ScenarioTable

MAX_METHODS = 10_000


class Entry(NamedTuple):
    """A method of the study. `variant` is its label without P and C, and `position` its place in the file."""

    label: str
    variant: str
    position: int
    settings: Method

    def steps(self, letter: str) -> int:
        """P or C, and 0 for an algorithm without it."""
        return vars(self.settings).get(letter, 0)


@dataclass(frozen=True)
class Scenario:
    name: str
    origin: str
    path: Path
    table: ScenarioTable
    model: Model
    regimes: dict[str, Regime]
    methods: list[Entry]
    seeds: list[int]
    #: The attributes of the earlier run that this one repeats, if it does.
    earlier: dict[str, Any]
    #: The files that a feeder's lines came from.
    plant_files: list[Path]

    @property
    def data_file(self) -> Path | None:
        return None if self.table.data.file is None else self.path.parent / self.table.data.file

    @classmethod
    def read(cls, name_or_path: PathLike, overrides: Mapping[str, Any], own_data: bool = False) -> Self:
        """From a built-in name, a scenario file, or the dataset of an earlier run."""
        path = locate("scenario", name_or_path)
        origin, name, model = path.name if name_or_path == path.stem else str(path), path.stem, None
        if attrs := STUDY.attributes(path) if path.suffix == ".nc" else {}:
            content, name, stored = json.loads(attrs["scenario"]), attrs["name"], json.loads(attrs["model"])
            if "model" in content and not overrides.keys() & {"model", "model.name"}:
                model = Model(Path(content["model"]["name"]).stem, origin, ModelTable.parse(stored))
        else:
            content = read_toml(path)
        if own_data and isinstance(data := content.get("data"), dict):
            # These describe the data that are replaced. An earlier run's length is part of what is repeated.
            for key in ("file",) if attrs else ("file", "samples"):
                data.pop(key, None)
        with blame(origin):
            for key, value in overrides.items():
                _expand_model(content)
                assign(content, key, _plain(value))
            _expand_model(content)
            files = with_lines_read(content, path.parent)
            table = ScenarioTable.parse(content)
            seeds = list(range(table.seeds)) if isinstance(table.seeds, int) else table.seeds
            if len(set(seeds)) < len(seeds):
                raise InputError("seeds lists one seed twice.")
            regimes = _select(table.only.regimes, table.regimes, "only.regimes")
            model = _model(table, path.parent, model)
            return cls(name, origin, path, table, model, regimes, _entries(table), seeds, attrs, files)


@contextmanager
def blame_method(index: int, given: Mapping[str, Any]) -> Iterator[None]:
    """Name the method at fault, so that a message on a setting reads `methods[2].beta = ...`."""
    try:
        yield
    except InputError as error:
        subject = str(error).partition(" ")[0]
        if subject in ("alpha", "beta", "solver", "x0") and subject not in given:
            raise  # it was set for the whole scenario
        raise InputError(f"methods[{index}]{'.' if subject in given else ': '}{error}") from None


def _expand_model(content: dict[str, Any]) -> None:
    if isinstance(content.get("model"), str):
        content["model"] = {"name": content["model"]}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    return str(value) if isinstance(value, Path) else copy.deepcopy(value)


def _model(table: ScenarioTable, folder: Path, stored: Model | None) -> Model:
    if table.model is None:  # with [mpc], the plant gives the sizes and the limits
        return Model("mpc", "mpc", ModelTable(cost="(y - reference) @ Q @ (y - reference) + x @ R @ x"))
    settings = dict(table.model)
    name = settings.pop("name", None)
    if not isinstance(name, str):
        raise InputError("model needs a name: that of a built-in model, or a file's path.")
    model = stored or Model.read(name, folder)
    parameters = settings.pop("parameters", {})
    if not isinstance(parameters, dict):
        raise InputError("model.parameters must be a table.")
    return model.overridden(parameters | settings, folder)


def _select(wanted: list[str] | str | None, offered: Mapping[str, Any], place: str) -> dict[str, Any]:
    names = [wanted] if isinstance(wanted, str) else wanted or list(offered)
    for name in names:
        if name not in offered:
            raise InputError(f"{place}: the scenario has no '{name}'. {suggest(name, offered)}")
    return {name: value for name, value in offered.items() if name in names}


def _entries(table: ScenarioTable) -> list[Entry]:
    points: list[tuple[int, str, Method]] = []
    for index, given in enumerate(table.methods):
        with blame_method(index, given):
            axes = {key: _axis(key, value) for key, value in given.items()}
            if (count := len(points) + math.prod(map(len, axes.values()))) > MAX_METHODS:
                raise InputError(f"the grids hold {count:,} methods; the limit is {MAX_METHODS:,}.")
            # The first key varies fastest, so P = [1, 5] and C = [1, 5] give the paper's order.
            for values in itertools.product(*reversed(axes.values())):
                points.append((index, *_parse(dict(zip(axes, reversed(values), strict=True)))))
    algorithms = _select(table.only.algorithms, {m.algorithm: None for *_, m in points}, "only.algorithms")
    points = [point for point in points if point[2].algorithm in algorithms]

    # A label shows the settings in which methods of one name differ.
    seen: dict[tuple[str, str], dict[str, None]] = {}
    for _, name, method in points:
        for key, value in method:
            seen.setdefault((name, key), {})[repr(value)] = None
    entries = []
    for index, name, method in points:
        keys = method.keys()
        words = {key: _word(key, value, list(seen[name, key])) for key, value in method}
        others = [key for key in keys if key not in ("P", "C")]
        varied = [words[key] for key in others if len(seen[name, key]) > 1 and words[key]]
        steps = [words[key] for key in ("P", "C") if key in keys]
        entries.append(Entry(" ".join([name, *steps, *varied]), " ".join([name, *varied]), index, method))
    for label, count in Counter(entry.label for entry in entries).most_common(1):
        if count > 1:
            raise InputError(f"methods: '{label}' is listed twice. Remove one, or give it a name.")
    return entries


def _parse(given: dict[str, Any]) -> tuple[str, Method]:
    """One point of a method's grid, and the name that it goes by."""
    if "algorithm" not in given:
        hint = "".join(f" Is '{key}' a misspelling?" for key in get_close_matches("algorithm", given, 1))
        raise InputError(f"the key 'algorithm' is missing.{hint}")
    name = given.pop("name", "")
    if not isinstance(name, str):
        raise InputError(f"name = {name!r:.60}: it must be text.")
    method = parse_method(given.pop("algorithm"), given)
    return name or method.algorithm, method


def _axis(key: str, value: Any) -> list[Any]:
    """A list is a grid, except that a list of lists of numbers is one matrix."""
    if value == []:
        raise InputError(f"{key} = [] is an empty grid.")
    if not isinstance(value, list):
        return [value]
    is_matrix = isinstance(value[0], list) and not any(isinstance(entry, list) for entry in value[0])
    return [value] if is_matrix else value


def _word(key: str, value: Any, alternatives: list[str]) -> str:
    if value is None:
        return ""
    if isinstance(value, list):
        return f"{key}=matrix{alternatives.index(repr(value)) + 1}"
    return f"{key}={value:.10g}" if isinstance(value, float) else f"{key}={value}"
