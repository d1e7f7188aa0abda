"""A problem as text and numbers, which is how it is stored, compared and copied."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from tvsim.errors import InputError
from tvsim.errors.checks import as_count, as_floats
from tvsim.problems.constraints.rows import Constraints, labelled
from tvsim.problems.symbolic.cost import SymbolicCost
from tvsim.problems.symbolic.graph import Graph, Parameter
from tvsim.problems.symbolic.parser import MAX_SIZE, Vector, parse_cost
from tvsim.storage.documents import blame


class Statement(NamedTuple):
    """With a `sensitivity` S, each y in the texts stands for S·x + y."""

    cost: str
    n: int
    d: int
    parameters: Mapping[str, np.ndarray]
    constraints: Mapping[str, str]
    sensitivity: np.ndarray | None = None

    def graph(self) -> Graph:
        return Graph(as_count(self.n, "n", 1, MAX_SIZE), as_count(self.d, "d", 1, 2 * MAX_SIZE))

    def parsed_cost(self) -> SymbolicCost:
        graph = self.graph()
        with blame("cost"):
            cost = parse_cost(self.cost, graph, self._names(graph))
        return SymbolicCost(graph, cost)

    def parsed_constraints(self) -> Constraints:
        graph = self.graph()
        return Constraints(self.constraints, graph, self._names(graph))

    def to_dict(self) -> dict[str, Any]:
        stored: dict[str, Any] = {"n": self.n, "d": self.d, "cost": self.cost}
        stored["parameters"] = {name: value.tolist() for name, value in self.parameters.items()}
        if self.constraints:  # a list, since the order of a table's keys is not always kept
            stored["constraints"] = [{label: text} for label, text in self.constraints.items()]
        if self.sensitivity is not None:
            stored["sensitivity"] = self.sensitivity.tolist()
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Statement":
        n, d = stored["n"], stored["d"]
        parameters = {name: np.array(value, float) for name, value in stored["parameters"].items()}
        sensitivity = as_sensitivity(stored.get("sensitivity"), (d, n))
        return cls(stored["cost"], n, d, parameters, labelled(stored.get("constraints")), sensitivity)

    def digest(self) -> bytes:
        digest = hashlib.sha256(repr((self.cost, self.n, self.d, list(self.constraints.items()))).encode())
        for name, value in (*self.parameters.items(), (None, self.sensitivity)):
            if value is not None:
                digest.update(repr((name, value.shape)).encode() + value.tobytes())
        return digest.digest()

    def _names(self, graph: Graph) -> dict[str, Any]:
        y = (
            graph.y
            if self.sensitivity is None
            else graph.multiply(self.sensitivity.view(Parameter), graph.x) + graph.y
        )
        return {
            "n": self.n,
            "d": self.d,
            **{name: value.view(Parameter) for name, value in self.parameters.items()},
            "x": Vector(graph.x, self.n),
            "y": Vector(y, self.d),
        }


@runtime_checkable
class LinearSystem(Protocol):
    """python-control's, which a problem does not import."""

    dt: Any

    def dcgain(self) -> Any: ...

    def __call__(self, point: complex, **options: Any) -> Any: ...


def as_sensitivity(value: Any, shape: tuple[int, int] | None = None) -> np.ndarray | None:
    """A d by n matrix, from numbers or from a linear system's steady gain."""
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
    matrix = as_floats(value, "sensitivity")
    if shape is not None and matrix.ndim < 2 and 1 in shape and matrix.size == max(shape):
        return matrix.reshape(shape)
    if shape is not None and matrix.shape != shape:
        raise InputError(
            f"sensitivity has shape {matrix.shape}, but it needs a row for each of the d = {shape[0]} entries of y, "
            f"and a column for each of the n = {shape[1]} of x."
        )
    return matrix
