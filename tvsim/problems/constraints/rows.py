"""A problem's constraints, as one table of labelled rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from sympy import Expr, Symbol, oo

from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.compiler.loops import take
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError
from tvsim.problems.constraints.parser import Group, parse_constraint
from tvsim.problems.sample import Sample
from tvsim.problems.symbolic.evaluate import Formula
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.parser import Vector
from tvsim.storage.documents import blame

MAX_CONSTRAINTS = 2_000
MAX_ROWS = 20_000
# A row holds, or is active, within this share of the size of its terms.
ACCURACY = 1e-9
X_LAST = Symbol("x_last", real=True)


class Constraints(Parametric):
    """The rows lower(y, x_last) ≤ A·x ≤ upper(y, x_last), in the order written. `len` counts them.

    Attributes
    ----------
    texts : dict
        Each constraint by its label, which is its text unless one was given.
    labels : list of str
        Each row's label: that of its constraint, with an index if that has several rows.
    matrix : scipy.sparse.csr_array
        A.
    is_equality : ndarray of bool
    depends_on_y, depends_on_last, moves : bool
        Whether any limit depends on y, on `x_last`, or on either.
    """

    left_out = ("texts", "labels", "matrix", "_graph", "_groups")

    def __init__(self, texts: Mapping[str, str], graph: Graph, names: Mapping[str, Any]) -> None:
        self.texts, self._graph, self._groups, self.labels = dict(texts), graph, list[Group](), list[str]()
        n, d = graph.sizes[graph.x], graph.sizes[graph.y]
        names = {"x_last": Vector(graph.variable(X_LAST.name, n), n), **names}
        for label, text in texts.items():
            with blame(f"constraint {label!r:.80}"):
                groups = parse_constraint(text, graph, names)
            self._groups += groups
            size = sum(group.matrix.shape[0] for group in groups)
            name = f"({label})" if label == text else label
            self.labels += [label] if size == 1 else [f"{name}[{index}]" for index in range(size)]
            if len(self.labels) > MAX_ROWS:
                raise InputError(f"the constraints have more than the limit of {MAX_ROWS:,} rows.")
        self.matrix = sparse.vstack(
            [sparse.csr_array((0, n)), *(g.matrix for g in self._groups)], format="csr"
        )
        self.norms = np.sqrt(self.matrix.power(2).sum(1))
        self.is_equality = self._for_each_row([group.is_equality for group in self._groups])
        #: For the lower limits and for the upper ones, whether each row's depends on y, and on x_last.
        self.on_y, self.on_last = (
            np.array(
                [
                    self._for_each_row([self._depends(g[side], symbol) for g in self._groups])
                    for side in (1, 2)
                ]
            )
            for symbol in (graph.y, X_LAST)
        )
        self.depends_on_y, self.depends_on_last = bool(self.on_y.any()), bool(self.on_last.any())
        self.moves = self.depends_on_y or self.depends_on_last

        # A row on a single entry is a bound, which clipping meets. Only the others need a matrix.
        self.is_bound = np.diff(self.matrix.indptr) == 1
        self.general, self.bounds = np.flatnonzero(~self.is_bound), np.flatnonzero(self.is_bound)
        self.general_matrix = self.matrix[self.general].toarray()
        self.entries, self.coefficients = self.matrix[self.bounds].indices, self.matrix[self.bounds].data
        self._order = np.argsort(np.r_[self.general, self.bounds])
        self._sizes, self._blanks = tuple(g.matrix.shape[0] for g in self._groups), (d, n)
        limits = [
            void if g[side] is None else g[side] for side, void in ((1, -oo), (2, oo)) for g in self._groups
        ]
        self._limits = Formula(graph, limits, [graph.y, X_LAST], {graph.x: np.zeros(n)})

    def __len__(self) -> int:
        return len(self.is_equality)

    def limits(self, y: Array = None, x_last: Array = None) -> tuple[Array, Array]:
        """The lower and upper limits. A limit is void, and so infinite, if it needs an argument that is None."""
        given = [
            np.zeros(size) if v is None else v for v, size in zip((y, x_last), self._blanks, strict=True)
        ]
        leading = np.broadcast_shapes(*(value.shape[:-1] for value in given))
        found, count = self._limits(*given), len(self._sizes)
        xp, void = namespace(*given, *found), (self.on_y & (y is None)) | (self.on_last & (x_last is None))

        def side(limits: list[Array], void: np.ndarray, infinity: float) -> Array:
            parts = (
                xp.broadcast_to(v, (*leading, size)) for v, size in zip(limits, self._sizes, strict=True)
            )
            joined = xp.concatenate([np.zeros((*leading, 0)), *parts], -1)
            return xp.where(void, infinity, joined) if void.any() else joined

        return side(found[:count], void[0], -np.inf), side(found[count:], void[1], np.inf)

    def limits_at(self, sample: Sample) -> tuple[Array, Array]:
        """The limits at a sample, or at each of a table. Those that need what it lacks are void."""
        limits = self.limits(sample.mean, sample.x_last)
        xp = namespace(*limits, sample.has_y, sample.has_last)
        no_y, no_last = (xp.logical_not(has)[..., None] for has in (sample.has_y, sample.has_last))
        lower, upper = (
            xp.where((on_y & no_y) | (on_last & no_last), void, side) if (on_y | on_last).any() else side
            for side, on_y, on_last, void in zip(
                limits, self.on_y, self.on_last, (-np.inf, np.inf), strict=True
            )
        )
        return lower, upper

    def values(self, x: Array) -> Array:
        """A·x."""
        return self.in_order(matvec(self.general_matrix, x), self.coefficients * take(x, self.entries))

    def in_order(self, general: Array, bounds: Array) -> Array:
        """One value for each row, from those of the general rows and of the bounds."""
        return take(namespace(general, bounds).concatenate([general, bounds], -1), self._order)

    def accuracy(self, x: Array) -> Array:
        """By how much each row may be off at x, and still count as met exactly."""
        return ACCURACY * self.norms * (namespace(x).sqrt((x**2).sum(-1, keepdims=True)) + 1e-6)

    def _depends(self, limit: Expr | None, symbol: Expr) -> bool:
        return limit is not None and symbol in self._graph.variables(limit)

    def _for_each_row(self, flags: list[bool]) -> np.ndarray:
        return np.repeat(np.array(flags, bool), [group.matrix.shape[0] for group in self._groups])


def labelled(constraints: Any) -> dict[str, Any]:
    """Each constraint by its label, from one constraint, a list, or a table of labelled ones."""
    if isinstance(constraints, str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    found: dict[str, Any] = {}
    for item in [constraints] if isinstance(constraints, Mapping) else constraints:
        for label, text in item.items() if isinstance(item, Mapping) else [(None, item)]:
            if not isinstance(text, str) or not isinstance(label, str | None):
                raise InputError(f'constraints: {text!r:.60} must be text, such as "sum(x) == 1".')
            text = " ".join(" ".join(line.partition("#")[0] for line in text.splitlines()).split())
            name, copies = label or text, 1
            if label in found:
                raise InputError(f"constraints: the label '{label}' is used twice.")
            while name in found:
                name = f"{text} #{(copies := copies + 1)}"
            found[name] = text
            if len(found) > MAX_CONSTRAINTS:
                raise InputError(
                    f"there are more than {MAX_CONSTRAINTS:,} constraints. Write many as A @ x <= b."
                )
    return found
