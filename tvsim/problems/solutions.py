"""What a problem says about a series of samples: its optimizers, their prices, and the slack of any decisions."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tvsim.errors import InputError
from tvsim.errors.checks import as_floats
from tvsim.errors.tables import as_numbers
from tvsim.problems import exact, rowwise
from tvsim.problems.curvature import Curvature
from tvsim.problems.instance import Terms
from tvsim.problems.rowwise import Row


class Solvable(Terms):
    """In each method, `x_last` is the decision before the first row, and each later row follows the one before.

    Without it, the limits that depend on it are void at the first row. Given for every row, the rows are independent.
    """

    curvature: Curvature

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
        samples = self._samples(y)
        if weights is None:
            samples, weights = samples[..., None, :], [1.0]
        weights = np.asarray(weights, float)
        if weights.shape != samples.shape[-2:-1] or (weights < 0).any() or abs(weights.sum() - 1) > 1e-9:
            raise InputError("weights must be one for each sample averaged, not negative, and add up to 1.")
        leading, rows = samples.shape[:-2], _complete(samples.reshape(-1, *samples.shape[-2:]))
        if self.affine_in_y and len(weights) > 1:
            rows, weights = (weights @ rows)[:, None], np.ones(1)
        if not self.constraints or not len(rows):
            return exact.solve(self, self.regularizer, self.curvature, rows, weights).reshape(
                *leading, self.n
            )
        table = {"y": rows, "weights": np.broadcast_to(weights, rows.shape[:2])} | self._chain(
            leading, x_last
        )
        return self._optimizers(table)["x"].reshape(*leading, self.n)

    def multipliers(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> np.ndarray:
        """The multiplier of each of the constraints' rows at each sample's optimizer, given the decision before it.

        It is the rise in least cost for each unit by which the row is tightened; for `lhs == rhs`, by which rhs
        grows. That of a balance is its price. `x` holds the decisions, and `x_last` is as in `solve`.
        """
        leading, table = self.table(x, y, x_last)
        table |= {"y": _complete(table["y"][:, None]), "weights": np.ones((len(table["y"]), 1))}
        del table["x"]
        return self._optimizers(table)["multiplier"].reshape(*leading, len(self.constraints))

    def slack(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> np.ndarray:
        """How far each of the constraints' rows is from its nearer limit, in its own units: negative if violated.

        It is infinite for a void row, and NaN where a limit needs a missing entry. `x_last` is as in `solve`.
        """
        leading, table = self.table(x, y, x_last)
        rows = self.constraints
        values, (lower, upper) = rows.values(table["x"]), rows.limits(table["y"], table["x_last"])
        void = rows.on_last[:, None] & ~table["has_last"][:, None]
        return np.where(void, np.inf, [values - lower, upper - values]).min(0).reshape(*leading, len(rows))

    def active(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> list[str]:
        """The labels of the rows that one decision meets exactly, or violates."""
        x = self._vectors("x", x)
        if x.ndim > 1:
            raise InputError("active takes one decision. For many, compare slack with zero.")
        tight = self.slack(x, y, x_last=x_last) <= self.constraints.accuracy(x)
        return [self.constraints.labels[row] for row in np.flatnonzero(tight)]

    def project(self, x: ArrayLike, y: ArrayLike, *, x_last: ArrayLike | None = None) -> np.ndarray:
        """The nearest point to each x that g and the constraints allow. `x_last` is as in `solve`, with x as given."""
        leading, table = self.table(x, y, x_last)
        if not self.constraints or not len(table["x"]):
            return self.regularizer.project(table["x"]).reshape(*leading, self.n)
        return rowwise.over_rows(rowwise.projection, self, {}, table).reshape(*leading, self.n)

    def table(self, x: ArrayLike, y: ArrayLike, x_last: ArrayLike | None) -> tuple[tuple[int, ...], Row]:
        """The leading shape of x and y, and their rows, each with the decision before it."""
        x, y = self._samples(x, "x"), self._samples(y)
        try:
            leading = np.broadcast_shapes(x.shape[:-1], y.shape[:-1])
        except ValueError:
            raise InputError(
                f"x has shape {x.shape} and y has {y.shape}: give a sample for each decision."
            ) from None
        x, y = (np.broadcast_to(v, (*leading, v.shape[-1])).reshape(-1, v.shape[-1]) for v in (x, y))
        chain = self._chain(leading, x_last)
        before = np.where(chain["follows"][:, None], np.roll(x, 1, axis=0), chain["x_last"])
        return leading, chain | {"x": x, "y": y, "x_last": before, "follows": np.zeros(len(x), bool)}

    def _chain(self, leading: tuple[int, ...], x_last: ArrayLike | None) -> Row:
        """For each row: whether it `follows` the one before, or else its `x_last` and whether it `has_last`."""
        given, count = as_floats(0.0 if x_last is None else x_last, "x_last"), math.prod(leading)
        if given.shape not in ((), (self.n,), (*leading, self.n)):
            raise InputError(
                f"x_last has shape {given.shape}: give n = {self.n} numbers, or so many for each row."
            )
        follows = (np.arange(count) % max((1, *leading)[-1], 1) > 0) & (given.ndim < 2)
        given = np.broadcast_to(given, (*leading, self.n)).reshape(count, self.n)
        return {"x_last": given, "has_last": follows | (x_last is not None), "follows": follows}

    def _optimizers(self, table: Row) -> Row:
        start = {"x": np.clip(np.zeros(self.n), *self.polyhedron.constant_box)} | rowwise.no_duals(self)
        found = rowwise.over_rows(rowwise.optimizer, self, start, table)
        exact.require_found(np.isfinite(found["x"]).all(1) & found["solved"])
        return found

    def _samples(self, values: ArrayLike, name: str = "y") -> np.ndarray:
        samples, size = as_numbers(values, name), self.d if name == "y" else self.n
        return self._vectors(
            name, samples[:, None] if size == 1 == samples.ndim and samples.size > 1 else samples
        )


def _complete(rows: np.ndarray) -> np.ndarray:
    for row in np.flatnonzero(~np.isfinite(rows).all((1, 2)))[:1]:
        raise InputError(f"sample {row} has a missing or infinite value, so it has no optimizer.")
    return rows
