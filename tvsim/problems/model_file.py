"""Model files: a cost, its parameters, a regularizer and constraints, as data."""

from __future__ import annotations

import keyword
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from tvsim.compiler.waiting import waiting
from tvsim.errors import InputError, suggest
from tvsim.errors.checks import as_count, as_number
from tvsim.problems import regularizers
from tvsim.problems.constraints.rows import as_labels, labelled
from tvsim.problems.curvature import check_declared
from tvsim.problems.function_cost import UserFunction
from tvsim.problems.parameter_files import ParameterFiles
from tvsim.problems.parts import Parts
from tvsim.problems.problem import Problem
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.statement import MOST_ENTRIES, Statement, as_parameter, as_sensitivity
from tvsim.problems.symbolic.parser import MAX_SIZE, parse_constant
from tvsim.storage.documents import Table, blame, locate, read_toml
from tvsim.storage.files import PathLike

KEYS_TO_OVERRIDE = ("n", "d", "mu", "L", "cost", "regularizer")
# A parameter may have one of these names too, and an override then means the parameter.
SHARED_KEYS = ("constraints", "sensitivity", "hard", "data", "variables")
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
    constraints: Any = None
    sensitivity: Any = None
    variables: dict[str, Any] | None = None
    data: dict[str, Any] | None = None
    hard: Any = None


@dataclass(frozen=True)
class Model:
    """A model as read. It becomes a problem once n is known."""

    name: str
    origin: str
    table: ModelTable
    #: The cost, if it is a function. The table's text is then empty.
    function: UserFunction | None = None

    @classmethod
    def read(cls, name_or_path: PathLike, folder: Path = Path()) -> Self:
        path = locate("model", name_or_path, folder)
        content = read_toml(path)
        origin = path.name if name_or_path == path.stem else str(path)
        with blame(origin):
            tables = [key for key, value in content.items() if isinstance(value, dict) and "cost" in value]
            if tables and "cost" not in content:
                raise InputError(
                    f"cost stands below [{tables[0]}], and so belongs to it. Move it to the top."
                )
            return cls(path.stem, origin, _as_table(content, path.parent))

    def overridden(self, overrides: Mapping[str, Any], folder: Path = Path()) -> Self:
        content = self.table.model_dump()
        with blame(self.origin):
            for key, value in overrides.items():
                if key.startswith("regularizer."):
                    content["regularizer"] = (content["regularizer"] or {}) | {key.partition(".")[2]: value}
                elif key == "regularizer" and isinstance(value, str):
                    content[key] = {"kind": value}
                elif key == "regularizer" and isinstance(value, dict) and "kind" not in value:
                    content[key] = (content[key] or {}) | value
                elif key in KEYS_TO_OVERRIDE:
                    content[key] = value
                elif key in content["parameters"]:
                    content["parameters"][key] = value
                elif key in SHARED_KEYS:
                    content[key] = value
                else:
                    choices = [*content["parameters"], *KEYS_TO_OVERRIDE, *SHARED_KEYS]
                    raise InputError(f"the model has no parameter '{key}'. {suggest(key, choices)}")
            return type(self)(self.name, self.origin, _as_table(content, folder), self.function)

    def problem(self, columns: int | None = None, regularizer: Regularizer | None = None) -> Problem:
        """The problem. A model without n takes it from the data's `columns`."""
        table = self.table
        with blame(self.origin):
            variables, data = self._parts(columns)
            names: dict[str, Any] = {"n": variables.size, "d": data.size}
            taken = [name for parts in (variables, data) if parts.is_named for name in parts.shapes]
            lasts = [f"{name}_last" for name in variables.shapes if variables.is_named]
            taken += [name for name in lasts if name not in data.shapes]
            if twice := [name for name, count in Counter([*taken, *table.parameters]).items() if count > 1]:
                raise InputError(
                    f"'{twice[0]}' names two things among the variables, the data and the parameters."
                )
            parameters = {}
            for name, value in table.parameters.items():
                if name in KEYS_TO_OVERRIDE or (name == "constraints" and "=" in str(value)):
                    raise InputError(
                        f"parameters: '{name}' is a key of the model itself. Move it above [parameters], "
                        "or rename it if it means something else."
                    )
                if name in RESERVED or keyword.iskeyword(name) or not name.isidentifier():
                    raise InputError(f"parameters: '{name}' is reserved or is not a name. Rename it.")
                place = f"parameters.{name}"
                names[name] = parameters[name] = as_parameter(_resolve(value, names, place), place)
                if parameters[name].ndim > 2 or 0 in parameters[name].shape:
                    raise InputError(f"{place} must be a number, a vector or a matrix.")
            mu, L = _resolve(table.mu, names, "mu"), _resolve(table.L, names, "L")
            if table.regularizer is not None:
                with blame("regularizer"):
                    settings = {
                        k: v if k == "kind" else _resolve(v, names, k) for k, v in table.regularizer.items()
                    }
                    regularizer = regularizers.from_table(settings)
            texts, hard = labelled(table.constraints), as_labels(table.hard)
            statement = Statement(self.function or table.cost, variables, data, parameters, texts, None, hard)
            statement = statement.with_sensitivity(_resolve(table.sensitivity, names, "sensitivity"))
            problem = Problem._from_statement(self.name, statement, regularizer, (mu, L))
            check_declared(problem.smooth, problem.regularizer, problem.curvature)
            return problem

    @property
    def named_data(self) -> Parts | None:
        """The parts of a sample, if the model names them."""
        with blame(self.origin):
            return None if self.table.data is None else self._parts(None)[1]

    def _parts(self, columns: int | None) -> tuple[Parts, Parts]:
        """A size among the named parts may be text in n."""
        table = self.table
        n = self._size(columns if table.data is None and table.variables is None else None)
        variables = _named(table.variables, "variables", n) or Parts.whole("x", as_count(n, "n", 1, MAX_SIZE))
        data = _named(table.data, "data", variables.size) or Parts.whole("y", self._data_size(variables.size))
        if isinstance(table.d, int) and table.d != data.size:
            raise InputError(f"d = {table.d}, but the data's parts have {data.size} entries. Leave d out.")
        if table.n not in (None, variables.size) and "n" not in str([*(table.variables or {}).values()]):
            raise InputError(f"n = {table.n}, but the variables have {variables.size} entries. Leave n out.")
        return variables, data

    def _size(self, columns: int | None) -> int:
        if self.table.n is not None:
            return self.table.n
        if np.ndim(self.table.sensitivity) == 2:
            return len(self.table.sensitivity[0])
        if columns is None:
            lists = (v for v in self.table.parameters.values() if isinstance(v, list | tuple) or np.ndim(v))
            return next((len(v) if isinstance(v, list | tuple) else v.shape[0] for v in lists), 1)
        if isinstance(self.table.d, int):
            raise InputError("n cannot follow the data, since d is fixed. Give n.")
        for n in range(min(columns, MAX_SIZE), 0, -1):
            if self._data_size(n) == columns:
                return n
        raise InputError(f"no n up to {MAX_SIZE:,} gives d = {self.table.d} = {columns}, the data's columns.")

    def _data_size(self, n: int) -> int:
        if self.table.d == "n" and np.ndim(self.table.sensitivity) == 2:
            return len(self.table.sensitivity)
        size = as_number(_resolve(self.table.d, {"n": n}, "d"), "d")
        if not size.is_integer():
            raise InputError(f"d = {size:g} must be a whole number.")
        return int(size)


def _as_table(content: Mapping[str, Any], folder: Path) -> ModelTable:
    """The table with numbers in place of files and systems, so that it is whole wherever it is stored."""
    content = {
        key: value.item() if isinstance(value, np.generic) else value for key, value in content.items()
    }
    table, files = ModelTable.parse(content), ParameterFiles(folder)
    parameters = {
        name: files.resolved(value, f"parameters.{name}") for name, value in table.parameters.items()
    }
    sensitivity = files.resolved(table.sensitivity, "sensitivity")
    if not isinstance(sensitivity, str | None):
        sensitivity = as_sensitivity(sensitivity)
        sensitivity = sensitivity.tolist() if isinstance(sensitivity, np.ndarray) else sensitivity
    return table.model_copy(update={"parameters": parameters, "sensitivity": sensitivity})


def _named(sizes: Mapping[str, Any] | None, key: str, n: int) -> Parts | None:
    def length(size: Any, name: str) -> Any:
        if isinstance(size, list | tuple):
            return [length(each, name) for each in size]
        number = as_number(_resolve(size, {"n": n}, name), name) if isinstance(size, str) else size
        return int(number) if isinstance(number, float) and number.is_integer() else number

    if sizes is None:
        return None
    lengths = {name: length(size, f"{key}.{name}") for name, size in sizes.items()}
    return Parts.of(lengths, key, MOST_ENTRIES[key])


def _resolve(value: Any, names: Mapping[str, Any], place: str) -> Any:
    """Text stands for an expression in the sizes and the earlier parameters."""
    with blame(place):
        return parse_constant(value, names) if isinstance(value, str) else value


@waiting("building the model")
def load_model(name_or_path: PathLike, /, **overrides: Any) -> Problem:
    """Read a built-in model by its name, or a model file.

    Parameters
    ----------
    name_or_path : str or path
    **overrides
        New values for any of the model's keys or parameters. A model that leaves n to the data takes it from here,
        or else from its first vector parameter, or else has n = 1.

    Returns
    -------
    Problem

    Examples
    --------
    >>> load_model("tracking", n=2, constraints=["x <= 1"]).solve([0.5, 3.0])
    array([0.5, 1. ])
    """
    return Model.read(name_or_path).overridden(overrides).problem()


@waiting("building the model")
def build_model(
    cost: str | Callable[..., Any],
    *,
    n: int | None = None,
    d: int | str = "n",
    variables: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Any] | None = None,
    constraints: Any = None,
    hard: str | Iterable[str] | None = None,
    regularizer: Regularizer | Mapping[str, Any] | str | None = None,
    sensitivity: Any = None,
    mu: float | str | None = None,
    L: float | str | None = None,
    description: str = "",
    name: str = "model",
) -> Problem:
    """A problem from the keys of a model file: minimize E[f(x; y)] + g(x) subject to lower ≤ A·x ≤ upper.

    Parameters
    ----------
    cost : str or callable
        f, as text in x, y, `x_last`, their parts and the parameters. It is never run as Python. Or a smooth function
        in `jax.numpy`, whose arguments have such names, as in `lambda x, y: ...`.
    n : int, optional
        The size of x. The default is the length of the first vector parameter, or 1.
    d : int or str
        The size of y.
    variables, data : dict, optional
        In place of n and d: the parts of x and of a sample, each with a size or a shape, as in `dict(p=2, J=(2, 3))`.
        `NAME_last` is a variable's last value.
    parameters : dict, optional
        Numbers, vectors, matrices, text in earlier parameters, or `dict(file="units.csv", column="most")`.
        A matrix may be sparse, and a limit infinite.
    constraints : list of str or dict, optional
        Comparisons that are linear in x, chained or with `abs`, or limits on the `norm` of separate entries. They may
        depend on the data and on `x_last`, the last decision. A dict labels them.
    hard : list of str, optional
        The labels of the constraints that never give way, even where no point meets them all.
    regularizer : Regularizer, dict or str, optional
        g.
    sensitivity : array_like, linear system or callable, optional
        S, with a row for each entry of y. With it, y in the texts is a plant's output S·x + d, and the problem's
        data are d. A function gives S at the last decision.
    mu, L : float or str, optional
        Bounds on the Hessian's eigenvalues, where they cannot be derived.
    description, name : str

    Returns
    -------
    Problem

    Examples
    --------
    Two units meet a demand y, and the cheaper one is limited.

    >>> units = build_model(
    ...     "sum(slope*x**2/2)", d=1, parameters=dict(slope=[1, 3]),
    ...     constraints=dict(balance="sum(x) == y", capacity="0 <= x <= [5, 10]"),
    ... )
    >>> x = units.solve([4.0, 8.0])
    >>> x.round(6)
    array([[3., 1.],
           [5., 3.]])
    >>> units.multipliers(x, [4.0, 8.0])[:, 0].round(6)  # the price
    array([3., 9.])
    """
    function = UserFunction(cost) if callable(cost) else None
    keys: dict[str, Any] = {"cost": "" if function else cost, "mu": mu, "L": L}
    keys |= {"n": n, "d": d, "variables": variables, "data": data}
    keys |= {"constraints": constraints, "hard": as_labels(hard), "sensitivity": sensitivity}
    keys |= {"parameters": {} if parameters is None else parameters, "description": description}
    with blame(name):
        model = Model(name, name, _as_table(keys, Path()), function)
    if isinstance(regularizer, Regularizer):
        return model.problem(regularizer=regularizer)
    return model.overridden({"regularizer": regularizer}).problem()
