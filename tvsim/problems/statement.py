"""A problem as text and numbers, which is how it is stored, compared and copied."""

import hashlib
import operator
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_floats
from tvsim.problems.constraints.rows import Constraints, labelled
from tvsim.problems.cost import Cost
from tvsim.problems.function_cost import FunctionCost, UserFunction
from tvsim.problems.parts import Parts
from tvsim.problems.symbolic.cost import SymbolicCost
from tvsim.problems.symbolic.graph import Graph, Parameter
from tvsim.problems.symbolic.operators import as_dense
from tvsim.problems.symbolic.parser import MAX_SIZE, parse_cost
from tvsim.problems.symbolic.terms import Kink, without_kinks
from tvsim.problems.symbolic.values import Arithmetic, Value, Vector
from tvsim.storage.documents import blame

MOST_ENTRIES = {"variables": MAX_SIZE, "data": 2 * MAX_SIZE}


class Scope(NamedTuple):
    """The graph in which a problem's texts are read, what each name stands for, and the kinks of its cost."""

    graph: Graph
    names: dict[str, Any]
    kinks: list[Kink]


class Statement(NamedTuple):
    """With a `sensitivity` S, the plant's output in the texts stands for S·x plus the data in its place."""

    cost: str | UserFunction
    variables: Parts
    declared_data: Parts
    parameters: Mapping[str, np.ndarray]
    constraints: Mapping[str, str]
    sensitivity: np.ndarray | UserFunction | None = None
    hard: tuple[str, ...] = ()

    @property
    def output(self) -> slice:
        """The entries of a sample that a plant gives: the part called y, or else all."""
        data = self.declared_data
        return data.span("y") if "y" in data.shapes else slice(0, data.size)

    @property
    def data(self) -> Parts:
        """A sensitivity that is a function has its value at the last decision among the data."""
        if not isinstance(self.sensitivity, UserFunction):
            return self.declared_data
        shape = self.output.stop - self.output.start, self.variables.size
        return Parts((*self.declared_data.items, ("sensitivity", shape)))

    def with_sensitivity(self, sensitivity: Any) -> "Statement":
        shape = self.output.stop - self.output.start, self.variables.size
        return self._replace(sensitivity=as_sensitivity(sensitivity, shape))

    def scope(self) -> Scope:
        n, data = as_count(self.variables.size, "n", 1, MAX_SIZE), self.data
        graph = Graph(n, as_count(data.size, "d", 1, MOST_ENTRIES["data"]))
        algebra = Arithmetic(graph)

        def parts(whole: Parts, expression: Any, suffix: str = "") -> dict[str, Value]:
            vector = Vector(expression, whole.size)
            return {
                name + suffix: algebra.reshaped(algebra.subscript(vector, whole.span(name)), shape)
                for name, shape in whole.items
            }

        x = Vector(graph.x, n)
        own: dict[str, Any] = parts(data, graph.y)
        y = own.get("y", algebra.subscript(Vector(graph.y, data.size), self.output))
        if (S := self.sensitivity) is not None:
            matrix = S.view(Parameter) if isinstance(S, np.ndarray) else own["sensitivity"]
            response = algebra.product(matrix, x)
            y = algebra.vector(algebra.elementwise(operator.add, y, algebra.reshaped(response, y.shape)))
            own |= {"y": y} if "y" in own else parts(self.declared_data, y.expression)
        names: dict[str, Any] = {"n": n, "d": self.declared_data.size}
        names |= {"x": x, "x_last": Vector(graph.last, n), "y": y}
        names |= parts(self.variables, graph.last, "_last") | (own if data.is_named else {})
        names |= parts(self.variables, graph.x) if self.variables.is_named else {}
        names |= {
            name: value if sparse.issparse(value) else value.view(Parameter)
            for name, value in self.parameters.items()
        }
        return Scope(graph, names, [])

    def parsed_cost(self) -> tuple[Cost, Scope]:
        """The smooth part of the cost. The scope has the rest."""
        graph, names, _ = scope = self.scope()
        if isinstance(self.cost, UserFunction):
            output = None if self.sensitivity is None else self.output
            matrix = self.sensitivity if isinstance(self.sensitivity, np.ndarray) else None
            parameters = {name: as_dense(value) for name, value in self.parameters.items()}
            return FunctionCost(self.cost, self.variables, self.data, parameters, output, matrix), scope
        with blame("cost"):
            cost = parse_cost(self.cost, graph, names)
            if graph.x not in graph.variables(cost):
                raise InputError(
                    "it does not depend on x. If y is the output of a plant that x drives, give the sensitivity."
                )
        smooth, kinks = without_kinks(graph, cost)
        return SymbolicCost(graph, smooth), Scope(graph, names, kinks)

    def parsed_constraints(self, scope: Scope) -> Constraints:
        return Constraints(self.constraints, scope.graph, scope.names, self.hard, scope.kinks)

    def to_dict(self) -> dict[str, Any]:
        for key, value in (("cost", self.cost), ("sensitivity", self.sensitivity)):
            if isinstance(value, UserFunction):
                raise InputError(
                    f"the {key} is {value}, which cannot be stored as text. Keep the object with pickle, "
                    f"or give the {key} as {'text' if key == 'cost' else 'a matrix'}."
                )
        stored: dict[str, Any] = {"n": self.variables.size, "d": self.data.size, "cost": self.cost}
        stored["parameters"] = {name: _plain(value) for name, value in self.parameters.items()}
        # Lists, since the order of a table's keys is not always kept.
        for key, named in (("variables", self.variables), ("data", self.data)):
            if named.is_named:
                stored[key] = [[name, list(shape)] for name, shape in named.items]
        if self.constraints:
            stored["constraints"] = [{label: text} for label, text in self.constraints.items()]
        if self.hard:
            stored["hard"] = list(self.hard)
        if isinstance(self.sensitivity, np.ndarray):
            stored["sensitivity"] = self.sensitivity.tolist()
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Statement":
        variables, data = (
            Parts.of(dict(stored[key]), key, MOST_ENTRIES[key])
            if key in stored
            else Parts.whole(name, stored[size])
            for key, name, size in (("variables", "x", "n"), ("data", "y", "d"))
        )
        parameters = {name: as_parameter(value, name) for name, value in stored["parameters"].items()}
        texts, hard = labelled(stored.get("constraints")), tuple(stored.get("hard", ()))
        statement = cls(stored["cost"], variables, data, parameters, texts, None, hard)
        return statement.with_sensitivity(stored.get("sensitivity"))

    def fingerprint(self) -> Hashable:
        """Equal for statements that say the same."""
        digest = hashlib.sha256()
        for name, value in (*self.parameters.items(), (None, self.sensitivity)):
            if isinstance(value, np.ndarray):
                digest.update(repr((name, value.shape)).encode() + value.tobytes())
            elif sparse.issparse(value):
                digest.update(repr((name, _plain(value))).encode())
        function = self.sensitivity if isinstance(self.sensitivity, UserFunction) else None
        texts = self.cost, tuple(self.constraints.items()), frozenset(self.hard)
        return texts, self.variables, self.declared_data, function, digest.digest()


def as_parameter(value: Any, name: str) -> Any:
    """Floats, which may be infinite. A sparse matrix stays one, and is stored as a table of its entries."""
    if isinstance(value, Mapping):
        value = sparse.coo_array((value["values"], (value["rows"], value["columns"])), value["shape"])
    if not sparse.issparse(value) or value.ndim < 2:
        return as_floats(as_dense(value), name, infinite=True)
    matrix = sparse.csr_array(value, copy=True)
    matrix.data = as_floats(matrix.data, name)
    return matrix


def _plain(parameter: Any) -> Any:
    if not sparse.issparse(parameter):
        return parameter.tolist()
    table = parameter.tocoo()
    lists = {"rows": table.row, "columns": table.col, "values": table.data}
    return {"shape": list(table.shape)} | {key: each.tolist() for key, each in lists.items()}


@runtime_checkable
class LinearSystem(Protocol):
    """python-control's, which a problem does not import."""

    dt: Any

    def dcgain(self) -> Any: ...

    def __call__(self, point: complex, **options: Any) -> Any: ...


def as_sensitivity(value: Any, shape: tuple[int, int] | None = None) -> Any:
    """A d by n matrix, from numbers or from a linear system's steady gain; or a function of the last decision."""
    if value is None:
        return None
    if isinstance(value, LinearSystem):
        with np.errstate(all="ignore"):
            # `dcgain` would read dt=None as continuous time, where a loop runs it in discrete time.
            value = value(0 if value.dt == 0 else 1, squeeze=False, warn_infinite=False)
        if not np.isfinite(value).all():
            raise InputError(
                "sensitivity: the system has no steady gain, since it integrates. Stabilize it first."
            )
        value = value.real
    elif callable(value):
        return UserFunction(value)
    matrix = as_floats(as_dense(value), "sensitivity")
    if shape is not None and matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        return matrix.reshape(shape)
    if shape is not None and matrix.shape != shape:
        raise InputError(
            f"sensitivity has shape {matrix.shape}, but it needs a row for each of the d = {shape[0]} entries of y, "
            f"and a column for each of the n = {shape[1]} of x."
        )
    return matrix
