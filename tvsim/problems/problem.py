"""The problem whose optimizer is tracked."""

import copy
import hashlib
import html
import json
import logging
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import sympy
from numpy.typing import ArrayLike

from tvsim.checks import as_count
from tvsim.documents import blame
from tvsim.errors import InputError
from tvsim.problems import curvature, exact, regularizers
from tvsim.problems.curvature import Curvature
from tvsim.problems.regularizers import Regularizer, Unregularized
from tvsim.problems.smooth import SmoothCost
from tvsim.problems.symbolic.cost import SymbolicCost
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.parser import MAX_SIZE, parse_cost
from tvsim.problems.symbolic.printer import cost_text
from tvsim.problems.symbolic.vectorize import vectorize


class Problem(SmoothCost):
    """Minimize E[f(x; y)] + g(x) over x, where the distribution of the data y drifts.

    Methods take vectors along the last axis, so a table of them is one a row. They accept NumPy arrays, and
    JAX arrays within a block. Those with `weights` average over the samples along y's second-last axis.

    Parameters
    ----------
    cost : sympy expression
        f, smooth and strongly convex in x.
    x, y : sequences of sympy symbols
        The n entries of the decision, and the d entries of a sample.
    regularizer : Regularizer, optional
        g. The default is 0.
    mu, L : float, optional
        Bounds on the Hessian's eigenvalues, for a cost where they cannot be derived.

    Attributes
    ----------
    curvature : Curvature
        μ and L, and whether each was derived, declared or estimated.
    """

    #: sympy can say more than the language of model files, so its text is tried when it is first stored.
    _text_is_untried = False

    def __init__(
        self,
        cost: sympy.Expr,
        x: Iterable[sympy.Symbol],
        y: Iterable[sympy.Symbol],
        *,
        regularizer: Regularizer | None = None,
        mu: float | None = None,
        L: float | None = None,
        name: str = "problem",
    ) -> None:
        if isinstance(cost, sympy.MatrixBase) and cost.shape == (1, 1):
            cost = cost[0]
        if not isinstance(cost, sympy.Expr) or cost.is_Matrix:
            raise InputError("the cost must be a scalar sympy expression. For text, use tvsim.build_model.")
        x, y = (list(each) if isinstance(each, Iterable | sympy.MatrixBase) else [each] for each in (x, y))
        if not all(isinstance(s, sympy.Symbol | sympy.Indexed) for s in x + y) or len({*x, *y}) < len(x + y):
            raise InputError("x and y must be lists of distinct sympy symbols.")
        graph = _graph(len(x), len(y))
        names = [f"{letter}[{i}]" for letter, each in (("x", x), ("y", y)) for i in range(len(each))]
        symbols = [sympy.Symbol(name, real=True) for name in names]
        cost = (cost.doit() if cost.has(sympy.Sum) else cost).xreplace(dict(zip(x + y, symbols, strict=True)))
        if stray := sorted(map(str, cost.free_symbols - set(symbols))):
            raise InputError(
                f"the cost holds {', '.join(stray)}, in neither x nor y. Substitute numbers first."
            )
        if cost.has(sympy.I, sympy.nan, sympy.zoo):
            raise InputError("the cost must be real and finite.")
        self._assemble(graph, vectorize(cost, symbols, graph), cost_text(cost), {}, regularizer, mu, L, name)
        curvature.check_declared(self, self.regularizer, self.curvature)
        self._text_is_untried = True

    @classmethod
    def _from_text(
        cls,
        text: str,
        n: int,
        d: int,
        parameters: Mapping[str, np.ndarray],
        regularizer: Regularizer | None,
        mu: float | None,
        L: float | None,
        name: str,
    ) -> Self:
        graph, problem = _graph(n, d), cls.__new__(cls)
        with blame("cost"):
            cost = parse_cost(text, graph, {"n": n, "d": d, **parameters})
        problem._assemble(graph, cost, text, parameters, regularizer, mu, L, name)
        return problem

    def _assemble(
        self,
        graph: Graph,
        cost: sympy.Expr,
        text: str,
        parameters: Mapping[str, np.ndarray],
        regularizer: Regularizer | None,
        mu: float | None,
        L: float | None,
        name: str,
    ) -> None:
        super().__init__(SymbolicCost(graph, cost))
        self.name, self._text, self._parameters = name, text, dict(parameters)
        self.regularizer = self._checked(regularizer)
        self.curvature: Curvature = curvature.derive(self, self.regularizer, mu, L)

    @property
    def mu(self) -> float:
        """f is μ-strongly convex in x."""
        return self._known("mu", self.curvature.mu)

    @property
    def L(self) -> float:
        """The gradient of f is L-Lipschitz in x."""
        return self._known("L", self.curvature.L)

    @property
    def is_regularized(self) -> bool:
        return not isinstance(self.regularizer, Unregularized)

    def with_regularizer(self, regularizer: Regularizer | None) -> Self:
        """The same cost with another g, or with none. It takes the place of the present g, with a warning."""
        if self.is_regularized and regularizer is not None:
            logging.getLogger("tvsim").warning(
                "%r replaces %r: a problem has one regularizer. To keep both, use L1Box, or state the set as "
                "constraints. To replace it without this note, call with_regularizer(None) first.",
                regularizer,
                self.regularizer,
            )
        return self._with(regularizer=self._checked(regularizer))

    def estimate_curvature(self, y: ArrayLike) -> Self:
        """The same problem with μ and L estimated over samples, where unknown or contradicted by them."""
        samples = self._samples(y).reshape(-1, self.d)
        return self._with(
            curvature=curvature.estimate(self, self.regularizer, self.curvature, samples, self.solve)
        )

    def solve(self, y: ArrayLike, weights: ArrayLike | None = None) -> np.ndarray:
        """The minimizer of f(x; y) + g(x), for one sample or for one a row."""
        samples = self._samples(y)
        if weights is None:
            samples, weights = samples[..., None, :], [1.0]
        weights = np.asarray(weights, float)
        if weights.shape != samples.shape[-2:-1] or (weights < 0).any() or abs(weights.sum() - 1) > 1e-9:
            raise InputError("weights must be one for each sample averaged, not negative, and add up to 1.")
        rows = samples.reshape(-1, *samples.shape[-2:])
        for row in np.flatnonzero(~np.isfinite(rows).all((1, 2)))[:1]:
            raise InputError(f"sample {row} has a missing or infinite value, so it has no optimizer.")
        if self.affine_in_y and len(weights) > 1:
            rows, weights = (weights @ rows)[:, None], np.ones(1)
        x = exact.solve(self, self.regularizer, self.curvature, rows, weights)
        return x.reshape(*samples.shape[:-2], self.n)

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, which `Problem.from_dict` reads back."""
        stored = {
            "name": self.name,
            "n": self.n,
            "d": self.d,
            "cost": self._text,
            "parameters": {name: value.tolist() for name, value in self._parameters.items()},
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
        for key in (key for key in keys if not isinstance(stored, Mapping) or key not in stored):
            raise InputError(
                f"from_dict reads what Problem.to_dict wrote, and this has no '{key}'. "
                "For the keys of a model file, use tvsim.build_model(**keys)."
            )
        known = Curvature(**stored["curvature"])
        parameters = {name: np.array(value, float) for name, value in stored["parameters"].items()}
        regularizer = regularizers.from_table(stored["regularizer"])
        problem = cls._from_text(
            stored["cost"],
            stored["n"],
            stored["d"],
            parameters,
            regularizer,
            known.mu,
            known.L,
            stored["name"],
        )
        return problem._with(curvature=known)

    def _samples(self, y: ArrayLike) -> np.ndarray:
        samples = np.asarray(y, float)
        if getattr(y, "dims", ())[1:] == ("time",):
            samples = samples.T
        return self._vectors(
            "y", samples[:, None] if self.d == 1 == samples.ndim and samples.size > 1 else samples
        )

    def _known(self, name: str, value: float | None) -> float:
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

    def _with(self, **changes: Any) -> Self:
        problem = copy.copy(self)
        vars(problem).pop("_fingerprint", None)
        vars(problem).update(changes)
        return problem

    @cached_property
    def _fingerprint(self) -> tuple[Any, ...]:
        """Equal for problems that compute the same, which then share compiled code."""
        digest = hashlib.sha256(repr((self._text, self.n, self.d)).encode())
        for name, value in self._parameters.items():
            digest.update(repr((name, value.shape)).encode() + value.tobytes())
        built_in = type(self.regularizer) in regularizers.KINDS.values()
        return digest.digest(), json.dumps(self.regularizer.to_dict()) if built_in else self.regularizer

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # nothing in it changes

    def _facts(self) -> dict[str, str]:
        with np.printoptions(threshold=6, precision=6):
            values = [
                f"{k} = {v if v.ndim < 2 else f'{v.shape} matrix'}" for k, v in self._parameters.items()
            ]
        return {
            "f(x; y)": self._text.strip() if len(self._text) < 400 else f"{self._text[:400]} …",
            "g(x)": repr(self.regularizer) if self.is_regularized else "0",
            "sizes": f"n = {self.n}, d = {self.d}",
            **({"parameters": ", ".join(values)} if values else {}),
            "curvature": str(self.curvature),
        }

    def __repr__(self) -> str:
        return "\n".join([f"Problem '{self.name}'", *(f"  {k:<11}{v}" for k, v in self._facts().items())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left">'
        rows = "".join(f"<tr><th>{k}</th>{cell}{html.escape(v)}</td></tr>" for k, v in self._facts().items())
        return f"<table><caption>Problem {html.escape(self.name)}</caption>{rows}</table>"


def _graph(n: int, d: int) -> Graph:
    return Graph(as_count(n, "n", 1, MAX_SIZE), as_count(d, "d", 1, 2 * MAX_SIZE))
