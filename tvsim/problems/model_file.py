"""Model files: a cost, its parameters and a regularizer, as data."""

import keyword
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from tvsim.checks import as_count, as_floats, as_number
from tvsim.documents import Table, blame, locate, read_toml
from tvsim.errors import InputError, suggest
from tvsim.files import PathLike
from tvsim.problems import regularizers
from tvsim.problems.curvature import check_declared
from tvsim.problems.problem import Problem
from tvsim.problems.symbolic.parser import MAX_SIZE, parse_constant

KEYS_TO_OVERRIDE = ("n", "d", "mu", "L", "cost", "regularizer")
RESERVED = {"x", "y"}


class ModelTable(Table):
    cost: str
    description: str = ""
    n: int | None = None
    d: int | str = "n"
    mu: float | str | None = None
    L: float | str | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies defaults)
    regularizer: dict[str, Any] | None = None


@dataclass(frozen=True)
class Model:
    """A model as read. It becomes a problem once n is known."""

    name: str
    origin: str
    table: ModelTable

    @classmethod
    def read(cls, name_or_path: PathLike, folder: Path = Path()) -> Self:
        path = locate("model", name_or_path, folder)
        content = read_toml(path)
        origin = path.name if name_or_path == path.stem else str(path)
        with blame(origin):
            for table in (
                key for key, value in content.items() if isinstance(value, dict) and "cost" in value
            ):
                raise InputError(f"cost stands below [{table}], and so belongs to it. Move it to the top.")
            return cls(path.stem, origin, ModelTable.parse(content))

    def overridden(self, overrides: Mapping[str, Any]) -> Self:
        content = self.table.model_dump()
        with blame(self.origin):
            for key, value in overrides.items():
                if key.startswith("regularizer."):
                    key, value = (
                        "regularizer",
                        (content["regularizer"] or {}) | {key.partition(".")[2]: value},
                    )
                if key == "regularizer" and isinstance(value, str):
                    content[key] = {"kind": value}
                elif key == "regularizer" and isinstance(value, dict) and "kind" not in value:
                    content[key] = (content[key] or {}) | value
                elif key in KEYS_TO_OVERRIDE:
                    content[key] = value.item() if isinstance(value, np.generic) else value
                elif key in content["parameters"]:
                    content["parameters"][key] = value
                else:
                    choices = [*content["parameters"], *KEYS_TO_OVERRIDE]
                    raise InputError(f"the model has no parameter '{key}'. {suggest(key, choices)}")
            return type(self)(self.name, self.origin, ModelTable.parse(content))

    def problem(self, columns: int | None = None) -> Problem:
        """The problem. A model without n takes it from the data's `columns`."""
        table = self.table
        with blame(self.origin):
            n = as_count(self._size(columns), "n", 1, MAX_SIZE)
            names: dict[str, Any] = {"n": n, "d": self._data_size(n)}
            parameters = {}
            for name, value in table.parameters.items():
                if name in KEYS_TO_OVERRIDE:
                    raise InputError(
                        f"parameters: '{name}' is a key of the model itself. Move it above [parameters], "
                        "or rename it if it means something else."
                    )
                if name in RESERVED or keyword.iskeyword(name) or not name.isidentifier():
                    raise InputError(f"parameters: '{name}' is reserved or is not a name. Rename it.")
                place = f"parameters.{name}"
                names[name] = parameters[name] = as_floats(_resolve(value, names, place), place)
                if parameters[name].ndim > 2 or not parameters[name].size:
                    raise InputError(f"{place} must be a number, a vector or a matrix.")
            mu, L = _resolve(table.mu, names, "mu"), _resolve(table.L, names, "L")
            regularizer = None
            if table.regularizer is not None:
                with blame("regularizer"):
                    settings = {
                        k: v if k == "kind" else _resolve(v, names, k) for k, v in table.regularizer.items()
                    }
                    regularizer = regularizers.from_table(settings)
            problem = Problem._from_text(table.cost, n, names["d"], parameters, regularizer, mu, L, self.name)
            check_declared(problem, problem.regularizer, problem.curvature)
            return problem

    def _size(self, columns: int | None) -> int:
        if self.table.n is not None:
            return self.table.n
        if columns is None:
            lists = (v for v in self.table.parameters.values() if isinstance(v, list | tuple) or np.ndim(v))
            return next((len(value) for value in lists), 1)
        if isinstance(self.table.d, int):
            raise InputError("n cannot follow the data, since d is fixed. Give n.")
        for n in range(min(columns, MAX_SIZE), 0, -1):
            if self._data_size(n) == columns:
                return n
        raise InputError(f"no n up to {MAX_SIZE:,} gives d = {self.table.d} = {columns}, the data's columns.")

    def _data_size(self, n: int) -> int:
        size = as_number(_resolve(self.table.d, {"n": n}, "d"), "d")
        if not size.is_integer():
            raise InputError(f"d = {size:g} must be a whole number.")
        return int(size)


def _resolve(value: Any, names: Mapping[str, Any], place: str) -> Any:
    """Text stands for an expression in the sizes and the earlier parameters."""
    with blame(place):
        return parse_constant(value, names) if isinstance(value, str) else value


def load_model(name_or_path: PathLike, /, **overrides: Any) -> Problem:
    """Read a built-in model by its name, or a model file.

    Parameters
    ----------
    name_or_path : str or path
    **overrides
        New values for `n`, `d`, `mu`, `L` or any of the model's parameters. A model that leaves n to the
        data takes it from here, or else from its first vector parameter, or else has n = 1.
    """
    return Model.read(name_or_path).overridden(overrides).problem()
