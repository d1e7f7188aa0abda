"""The problem whose optimizer is tracked."""

from __future__ import annotations

import copy
import html
import json
import logging
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import sympy
from numpy.typing import ArrayLike

from tvsim.compiler.arrays import Array, compact
from tvsim.compiler.parametric import Parametric
from tvsim.compiler.waiting import waiting
from tvsim.errors import InputError
from tvsim.problems import curvature, regularizers, rowwise, solutions
from tvsim.problems.constraints.polyhedron import Polyhedron
from tvsim.problems.constraints.projection import constrained_prox
from tvsim.problems.constraints.rows import Constraints, as_labels, labelled
from tvsim.problems.cost import Cost, ProxOnSet
from tvsim.problems.curvature import Curvature
from tvsim.problems.from_sympy import Symbols, as_scalar, has_kinked_term
from tvsim.problems.parts import Parts
from tvsim.problems.regularizers import Regularizer, Unregularized
from tvsim.problems.sample import Sample
from tvsim.problems.solutions import as_rows, as_vectors
from tvsim.problems.statement import Scope, Statement
from tvsim.problems.symbolic.cost import SymbolicCost
from tvsim.problems.symbolic.printer import cost_text
from tvsim.problems.symbolic.vectorize import vectorize
from tvsim.storage.documents import blame

#: μ and L, where they are given.
Given = tuple[float | None, float | None]


class Problem(Parametric):
    """Minimize E[f(x; y)] + g(x) over the x that meet the constraints, where the data y drift.

    This builds one from sympy; `build_model` and `load_model` build one from text. Methods take vectors along
    the last axis, so a table of them is one a row. The cost and its derivatives accept NumPy arrays, and JAX
    arrays within a block. Those with `weights` average over the samples along y's second-last axis.

    Parameters
    ----------
    cost : sympy expression
        f: smooth and strongly convex in x, or quadratic and convex. Terms may be `Abs` or `Max` of linear forms.
    x, y : sequences of sympy symbols
        The n entries of the decision, and the d entries of a sample.
    regularizer : Regularizer, optional
        g. The default is 0.
    constraints : list or dict, optional
        sympy relations (`Eq`, `<=`, `>=`) that are linear in x, or text as in `build_model`. A dict labels them.
    x_last : sequence of sympy symbols, optional
        The entries of the last decision, for the cost and the constraints.
    mu, L : float, optional
        Bounds on the Hessian's eigenvalues, for a cost where they cannot be derived.
    name : str

    Attributes
    ----------
    n, d : int
    variables, data : Parts
        The named parts of x and of a sample, which `pack` and `unpack` them.
    sensitivity : ndarray, callable or None
        S, if y in the model is a plant's output S·x + d. The problem's data are then the disturbance d.
    smooth : Cost
        f, as solvers and analyses see it.
    regularizer : Regularizer
    curvature : Curvature
        μ and L, and whether each was derived, declared or estimated.
    constraints : Constraints
        The rows, with their `labels`, `is_equality`, and whether the set `moves`. It is false if there are none.

    Examples
    --------
    >>> import sympy
    >>> a, b, demand = sympy.symbols("a b demand")
    >>> problem = Problem(a**2 + 3 * b**2, [a, b], [demand], constraints=[sympy.Eq(a + b, demand), a <= 5])
    >>> problem.solve([[4.0], [8.0]]).round(6)
    array([[3., 1.],
           [5., 3.]])
    """

    #: sympy can say more than the language of model files, so its text is tried when it is first stored.
    _text_is_untried = False
    left_out = ("name", "_statement", "_scope", "_text_is_untried")

    def __init__(
        self,
        cost: sympy.Expr,
        x: Iterable[sympy.Symbol],
        y: Iterable[sympy.Symbol],
        *,
        regularizer: Regularizer | None = None,
        constraints: Any = None,
        x_last: Iterable[sympy.Symbol] | None = None,
        mu: float | None = None,
        L: float | None = None,
        name: str = "problem",
    ) -> None:
        cost, symbols = as_scalar(cost), Symbols(x, y, x_last)
        cost = symbols.renamed(cost, "the cost")
        texts, entries = labelled(symbols.as_text(constraints)), symbols.ours[: symbols.n + symbols.d]
        variables, data = Parts.whole("x", symbols.n), Parts.whole("y", symbols.d)
        statement = Statement(cost_text(cost), variables, data, {}, texts)
        if cost.free_symbols - {*entries} or has_kinked_term(cost):
            smooth, scope = statement.parsed_cost()
        else:
            scope = statement.scope()
            smooth = SymbolicCost(scope.graph, vectorize(cost, entries, scope.graph))
        self._assemble(name, statement, smooth, scope, regularizer, (mu, L))
        curvature.check_declared(self.smooth, self.regularizer, self.curvature)
        self._text_is_untried = True

    @classmethod
    def _from_statement(cls, name: str, statement: Statement, g: Regularizer | None, given: Given) -> Self:
        problem = cls.__new__(cls)
        problem._assemble(name, statement, *statement.parsed_cost(), g, given)
        return problem

    def _assemble(
        self, name: str, statement: Statement, cost: Cost, scope: Scope, g: Regularizer | None, given: Given
    ) -> None:
        self.name, self._statement, self.smooth, self.n, self.d = name, statement, cost, cost.n, cost.d
        self.variables, self.data = statement.variables, statement.data
        self._output = statement.output.start, statement.output.stop
        self.sensitivity: Any = statement.sensitivity
        self.prox_on_set: ProxOnSet = constrained_prox
        self._scope, self.regularizer = scope, self._checked(g)
        self.constraints = statement.parsed_constraints(scope)
        self.polyhedron = Polyhedron(self.constraints, self.regularizer, cost)
        self.curvature = curvature.derive(cost, self.regularizer, self.constraints, *given)

    @property
    def mu(self) -> float:
        """f is μ-strongly convex in x."""
        return self._known("mu", self.curvature.mu)

    @property
    def L(self) -> float:
        """The gradient of f is L-Lipschitz in x."""
        return self._known("L", self.curvature.L)

    @property
    def output(self) -> slice:
        """The entries of a sample that a plant gives: the part called y, or else all."""
        return slice(*self._output)

    @property
    def depends_on_last(self) -> bool:
        """Whether the cost or a constraint depends on the last decision."""
        return self.smooth.form.depends_on_last or self.constraints.depends_on_last

    @property
    def is_regularized(self) -> bool:
        """Whether g is other than 0."""
        return not isinstance(self.regularizer, Unregularized)

    @property
    def runs_in_numpy(self) -> bool:
        """Whether its steps need no JAX. A user's functions are written for it."""
        return self.regularizer.is_parametric and isinstance(self.smooth, SymbolicCost)

    @property
    def is_smooth(self) -> bool:
        """Whether there is neither a regularizer nor a constraint."""
        return not (self.is_regularized or self.constraints)

    @property
    def affine_in_y(self) -> bool:
        """Whether the gradient is affine in y, so that averaging samples is averaging gradients."""
        return self.smooth.form.affine_in_y

    @property
    def hessian_depends_on_y(self) -> bool:
        """Whether the curvature changes with the data."""
        return self.smooth.form.hessian_depends_on_y

    @property
    def is_quadratic(self) -> bool:
        """Whether f is quadratic in x."""
        return self.smooth.form.is_quadratic

    @property
    def has_diagonal_hessian(self) -> bool:
        """Whether the cost's form shows that it is a sum of terms in single entries."""
        return self.smooth.form.has_diagonal_hessian

    @property
    def constant_hessian(self) -> np.ndarray | None:
        """The Hessian if it depends on neither x nor y, as a vector if it is diagonal."""
        return self.smooth.constant_hessian

    @property
    def hessian_ceiling(self) -> np.ndarray | None:
        """A matrix above every Hessian, if the cost's form gives one, as a vector if it is diagonal."""
        upper = self.smooth.bounds.upper
        return None if upper is None else compact(np.broadcast_to(upper, (self.n, self.n)))

    def cost(
        self, x: Array, y: Array = None, weights: Array = None, *, x_last: Array = None, output: Array = None
    ) -> Array:
        """f(x; y), without g. Its terms in the last decision are void unless `x_last` is given, for each row.

        With a sensitivity, y holds the disturbance. To give the plant's output in its place, use `output=`.
        """
        y = self._data_or(x, y, output)
        x, sample = self._point(x, y, weights, x_last)
        value = self.smooth.value(x, sample)
        return value + self.constraints.penalty(x, sample) if len(self.constraints.priced) else value

    def gradient(self, x: Array, y: Array, weights: Array = None, *, x_last: Array = None) -> Array:
        """∇ₓf(x; y), without the terms that have kinks."""
        return self.smooth.gradient(*self._point(x, y, weights, x_last))

    def hessian_product(
        self, x: Array, y: Array, direction: Array, weights: Array = None, *, x_last: Array = None
    ) -> Array:
        """∇ₓₓf(x; y) times each direction, without forming the matrix."""
        direction = as_vectors(direction, "dx", self.n)
        return self.smooth.hessian_product(*self._point(x, y, weights, x_last), direction)

    def hessian(self, x: Array, y: Array, weights: Array = None, *, x_last: Array = None) -> Array:
        """∇ₓₓf(x; y), of shape (n, n)."""
        return self.smooth.hessian(*self._point(x, y, weights, x_last))

    def mixed_derivative(self, x: Array, y: Array) -> Array:
        """The Jacobian of the gradient in y, of shape (n, d)."""
        x, sample = self._point(x, y)
        return self.smooth.mixed_product(x[..., None, :], sample.widened(), np.eye(self.d)).mT

    def third_product(self, x: Array, y: Array, first: Array, second: Array) -> Array:
        """The change of `hessian_product(x, y, first)` as x moves along `second`."""
        directions = (as_vectors(direction, "dx", self.n) for direction in (first, second))
        return self.smooth.third_product(*self._point(x, y), *directions)

    @waiting("solving")
    def solve(
        self, y: ArrayLike, weights: ArrayLike | None = None, *, x_last: ArrayLike | None = None
    ) -> np.ndarray:
        """The exact minimizer of f(x; y) + g(x) on the constraints' set, for one sample or for one a row.

        Where the set is empty, it keeps the constant bounds on single entries and the limits on their change,
        violates the other rows least, and among such points has the least cost.

        Parameters
        ----------
        y : array_like
        weights : array_like, optional
            Average the cost over the samples along y's second-last axis. The set is that at their mean.
        x_last : array_like, optional
            The decision before the first row; each later row follows from the optimizer before it. Without it,
            limits on the change are void at the first row. With one for each row, the rows are independent.

        Examples
        --------
        >>> ramp = build_model("sum((x - y)**2)", n=1, constraints=["abs(x - x_last) <= 1"])
        >>> ramp.solve([5.0, 9.0, 9.0]).ravel()
        array([5., 6., 7.])
        """
        return solutions.solve(self, y, weights, x_last)[..., : self.variables.shown.size]

    def multipliers(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> np.ndarray:
        """The multiplier of each of the constraints' rows at each sample's optimizer, given the decision before it.

        It is the rise in least cost for each unit by which the row is tightened; for `lhs == rhs`, by which rhs
        grows. That of a balance is its price. `x` holds the decisions, and `x_last` is as in `solve`.
        """
        return solutions.multipliers(self, *self.table(x, y, x_last))

    def slack(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        *,
        x_last: ArrayLike | None = None,
        output: ArrayLike | None = None,
    ) -> np.ndarray:
        """How far each of the constraints' rows is from its nearer limit, in its own units: negative if violated.

        It is infinite for a void row, and NaN where a limit needs a missing entry. `x_last` is as in `solve`,
        and `output` as in `cost`.
        """
        return solutions.slack(self, *self.table(x, self._data_or(x, y, output), x_last))

    def disturbance(self, x: ArrayLike, output: ArrayLike) -> np.ndarray:
        """The problem's data at each decision x, from samples that hold the plant's output: that, less S·x."""
        if self.sensitivity is None:
            raise InputError("output= needs a problem with a sensitivity. Without one, give the data as y.")
        x, given = as_rows(x, "x", self.variables), as_rows(output, "output", self._statement.declared_data)
        leading, S = np.broadcast_shapes(x.shape[:-1], given.shape[:-1]), self.sensitivity
        data = np.zeros((*leading, self.d))
        data[..., : given.shape[-1]] = given
        if callable(S):
            with jax.enable_x64(True):
                slopes = np.array([np.ravel(S(jax.numpy.asarray(row))) for row in x.reshape(-1, self.n)])
            data[..., given.shape[-1] :] = slopes.reshape(*x.shape[:-1], -1)
            S = slopes.reshape(*x.shape[:-1], -1, self.n)
        data[..., self.output] -= (S @ x[..., None])[..., 0]
        return data

    def active(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> list[str]:
        """The labels of the rows that one decision meets exactly, or violates."""
        x = self._point(x, y)[0]
        if x.ndim > 1:
            raise InputError("active takes one decision. For many, compare slack with zero.")
        sample = rowwise.sample(self.table(x, y, x_last)[1])
        tight = self.slack(x, y, x_last=x_last) <= self.constraints.accuracy(x, sample)
        return [self.constraints.labels[row] for row in np.flatnonzero(tight)]

    def project(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> np.ndarray:
        """The nearest point to each x that g and the constraints allow. `x_last` is as in `solve`, with x as given."""
        return solutions.project(self, *self.table(x, y, x_last))[..., : self.variables.shown.size]

    def table(
        self, x: ArrayLike, y: ArrayLike, x_last: ArrayLike | None
    ) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
        """The leading shape of x and y, and their rows, each with the decision before it."""
        return solutions.table(self, x, y, x_last)

    def with_regularizer(self, regularizer: Regularizer | None) -> Self:
        """The same cost with another g, or with none. It takes the place of the present g, with a warning."""
        checked = self._checked(regularizer)
        if self.is_regularized and regularizer is not None:
            logging.getLogger("tvsim").warning(
                "%r replaces %r: a problem has one regularizer. To keep both, use L1Box, or state the set as "
                "constraints. To replace it without this note, call with_regularizer(None) first.",
                regularizer,
                self.regularizer,
            )
        return self._with_set(self._statement, self.constraints, checked)

    def with_constraints(self, constraints: Any, hard: str | Iterable[str] | None = None) -> Self:
        """The same cost and g with other constraints, given as in `build_model`, or with none.

        Unless `hard` is given, a label that was hard stays so.
        """
        texts = labelled(constraints)
        kept = tuple(label for label in self._statement.hard if label in texts)
        statement = self._statement._replace(
            constraints=texts, hard=kept if hard is None else as_labels(hard)
        )
        return self._with_set(statement, statement.parsed_constraints(self._scope), self.regularizer)

    def with_sensitivity(self, sensitivity: Any) -> Self:
        """The same model with another `sensitivity`: a d by n matrix, a linear system, a function, or None."""
        statement = self._statement.with_sensitivity(sensitivity)
        mu, L, *sources = self.curvature
        mu, L = (bound if how == "declared" else None for bound, how in zip((mu, L), sources, strict=True))
        problem = self._from_statement(self.name, statement, self.regularizer, (mu, L))
        curvature.check_declared(problem.smooth, problem.regularizer, problem.curvature)
        return problem

    def with_parts(self, smooth: Cost, regularizer: Regularizer, prox_on_set: ProxOnSet) -> Self:
        """The same problem, computed by other implementations of its parts, such as ones that mark each call."""
        return self._with(smooth=smooth, regularizer=regularizer, prox_on_set=prox_on_set)

    def estimate_curvature(self, y: ArrayLike) -> Self:
        """The same problem with μ and L estimated over samples, where unknown or contradicted by them."""
        samples = as_rows(y, "y", self.data).reshape(-1, self.d)
        known = curvature.estimate(self.smooth, self.regularizer, self.curvature, samples, self.solve)
        return self._with(curvature=known)

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, which `Problem.from_dict` reads back. It needs no other file."""
        stored = {
            "name": self.name,
            **self._statement.to_dict(),
            "regularizer": self.regularizer.to_dict(),
            "curvature": self.curvature._asdict(),
        }
        if self._text_is_untried:
            with blame(f"'{self.name}' cannot be stored, since it would not load again"):
                self.from_dict(stored)
            self._text_is_untried = False
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The problem that `to_dict` wrote."""
        keys = ("name", "n", "d", "cost", "parameters", "regularizer", "curvature")
        if key := next((key for key in keys if not isinstance(stored, Mapping) or key not in stored), None):
            raise InputError(
                f"from_dict reads what Problem.to_dict wrote, and this has no '{key}'. "
                "For the keys of a model file, use tvsim.build_model(**keys)."
            )
        known, regularizer = Curvature(**stored["curvature"]), regularizers.from_table(stored["regularizer"])
        problem = cls._from_statement(stored["name"], Statement.from_dict(stored), regularizer, known[:2])
        return problem._with(curvature=known)

    def _data_or(self, x: Any, y: Any, output: Any) -> Any:
        if (y is None) == (output is None):
            raise InputError(
                "give either y, the problem's data, or output=, with the plant's output in their place."
            )
        return y if output is None else self.disturbance(x, output)

    def _point(self, x: Array, y: Array, weights: Array = None, x_last: Array = None) -> tuple[Array, Sample]:
        shown, y = self.variables.shown, as_vectors(y, "y", self.d, self.data)
        if x_last is not None:
            x_last = as_vectors(self.variables.padded(x_last, "x_last"), "x_last", self.n)
        sample = Sample(y, weights, x_last)
        if shown != self.variables and np.shape(x)[-1:] != (self.n,):
            return solutions.completed(self, as_vectors(x, "x", shown.size, shown), sample), sample
        return as_vectors(x, "x", self.n, self.variables), sample

    def _known(self, name: str, value: float | None) -> float:
        if value is None and self.is_quadratic and not self.hessian_depends_on_y:
            raise InputError(
                f"this needs {name} > 0, and the cost is only convex: it is flat along some direction. "
                'Take exact steps, by solver="newton", or add a term such as 0.01*sum(x**2).'
            )
        if value is None:
            raise InputError(
                f"{name} cannot be derived from this cost. Declare {name} with the model, "
                "or estimate it over data with problem.estimate_curvature(y)."
            )
        return value

    def _checked(self, regularizer: Regularizer | None) -> Regularizer:
        if regularizer is None:
            return Unregularized()
        if not isinstance(regularizer, Regularizer):
            raise InputError(f"{regularizer!r:.40} is not a regularizer. Use one such as tvsim.Box(0, 1).")
        regularizer.check_size(self.n)
        return regularizer

    def _with_set(self, statement: Statement, rows: Constraints, g: Regularizer) -> Self:
        known = curvature.along_equalities(self.smooth, g, rows, self.curvature)
        polyhedron = Polyhedron(rows, g, self.smooth)
        return self._with(
            _statement=statement, constraints=rows, regularizer=g, polyhedron=polyhedron, curvature=known
        )

    def _with(self, **changes: Any) -> Self:
        problem = copy.copy(self)
        vars(problem).pop("_fingerprint", None)
        vars(problem).update(changes)
        return problem

    @cached_property
    def _fingerprint(self) -> tuple[Any, ...]:
        """Equal for problems that compute the same."""
        g = self.regularizer
        return self._statement.fingerprint(), json.dumps(g.to_dict()) if g.is_parametric else g

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing in it changes

    def _facts(self) -> dict[str, str]:
        cost, _, _, parameters, constraints, sensitivity, hard = self._statement
        with np.printoptions(threshold=6, precision=6):
            values = [f"{k} = {v if v.ndim < 2 else f'{v.shape} matrix'}" for k, v in parameters.items()]
        rows = "; ".join(text if label == text else f"{label}: {text}" for label, text in constraints.items())
        which = (
            f"of shape {sensitivity.shape}" if isinstance(sensitivity, np.ndarray) else f"from {sensitivity}"
        )
        facts = {
            "f(x; y)": _shortened(str(cost).strip()),
            "g(x)": repr(self.regularizer) if self.is_regularized else "0",
            "subject to": _shortened(rows),
            "hard": _shortened("; ".join(hard)),
            "variables": _shortened(str(self.variables)) if self.variables.is_named else "",
            "data": _shortened(str(self.data)) if self.data.is_named else "",
            "y": "" if sensitivity is None else f"S·x + the data, with a sensitivity S {which}",
            "sizes": f"n = {self.n}, d = {self.d}" + (f", rows = {len(self.constraints)}" if rows else ""),
            "parameters": ", ".join(values),
            "curvature": str(self.curvature),
        }
        return {key: fact for key, fact in facts.items() if fact}

    def __repr__(self) -> str:
        return "\n".join([f"Problem '{self.name}'", *(f"  {k:<11}{v}" for k, v in self._facts().items())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">'
        rows = "".join(f"<tr><th>{k}</th>{cell}{html.escape(v)}</td></tr>" for k, v in self._facts().items())
        return f"<table><caption>Problem {html.escape(self.name)}</caption>{rows}</table>"


def _shortened(text: str) -> str:
    return text if len(text) < 400 else f"{text[:400]} …"
