"""What a problem says about a series of samples: its optimizers, their prices, and the slack of any decisions.

In each function, `x_last` is the decision before the first row, and each later row follows the one before. Without
it, whatever depends on it is void at the first row. Given for every row, the rows are independent.
"""

import logging
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from tvsim.compiler.arrays import Array, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats
from tvsim.problems import exact, rowwise
from tvsim.problems.constraints.projection import empty_basis
from tvsim.problems.constraints.rows import ACCURACY
from tvsim.problems.parts import Parts
from tvsim.problems.rowwise import Row
from tvsim.problems.sample import Sample

if TYPE_CHECKING:
    from tvsim.problems.problem import Problem

Shape = tuple[int, ...]


def solve(
    problem: "Problem", y: ArrayLike, weights: ArrayLike | None, x_last: ArrayLike | None
) -> np.ndarray:
    samples = as_rows(y, "y", problem.data)
    if weights is None:
        samples, weights = samples[..., None, :], [1.0]
    weights = np.asarray(weights, float)
    if weights.shape != samples.shape[-2:-1] or (weights < 0).any() or abs(weights.sum() - 1) > 1e-9:
        raise InputError("weights must be one for each sample averaged, not negative, and add up to 1.")
    leading, rows = samples.shape[:-2], _complete(samples.reshape(-1, *samples.shape[-2:]))
    if problem.affine_in_y and len(weights) > 1:
        rows, weights = (weights @ rows)[:, None], np.ones(1)
    x = np.full((len(rows), problem.n), np.nan)
    if not (problem.constraints or problem.depends_on_last or problem.polyhedron.scaling.is_singular):
        x = exact.solve(problem, rows, weights)
    if len(left := np.flatnonzero(~np.isfinite(x).all(1))):
        table = {"y": rows, "weights": np.broadcast_to(weights, rows.shape[:2])}
        table |= _chain(problem.variables, leading, x_last)
        found = _optimizers(problem, {name: column[left] for name, column in table.items()}, numbers=left)
        _note_empty_sets(problem.constraints.labels, found["gave_way"])
        x[left] = _with_exact_zeros(problem, found["x"])
    return x.reshape(*leading, problem.n)


def multipliers(problem: "Problem", leading: Shape, table: Row) -> np.ndarray:
    table |= {"y": _complete(table["y"][:, None]), "weights": np.ones((len(table["y"]), 1))}
    del table["x"]
    return _optimizers(problem, table, priced=True)["multiplier"].reshape(*leading, len(problem.constraints))


def slack(problem: "Problem", leading: Shape, table: Row) -> np.ndarray:
    rows = problem.constraints
    sample = rowwise.sample(table)
    values, (lower, upper) = rows.values_at(table["x"], sample), rows.limits_at(sample)
    room = np.minimum(values - lower, upper - values)
    room[:, rows.priced] = np.inf  # they limit nothing
    return room.reshape(*leading, len(rows))


def project(problem: "Problem", leading: Shape, table: Row) -> np.ndarray:
    if not problem.constraints or not len(table["x"]):
        return problem.regularizer.project(table["x"]).reshape(*leading, problem.n)
    return rowwise.over_rows(rowwise.projection, problem, {}, table).reshape(*leading, problem.n)


def table(problem: "Problem", x: ArrayLike, y: ArrayLike, x_last: ArrayLike | None) -> tuple[Shape, Row]:
    variables = problem.variables if np.shape(x)[-1:] == (problem.n,) else problem.variables.shown
    x, y = as_rows(x, "x", variables), as_rows(y, "y", problem.data)
    try:
        leading = np.broadcast_shapes(x.shape[:-1], y.shape[:-1])
    except ValueError:
        raise InputError(
            f"x has shape {x.shape} and y has {y.shape}: give a sample for each decision."
        ) from None
    x, y = (np.broadcast_to(v, (*leading, v.shape[-1])).reshape(-1, v.shape[-1]) for v in (x, y))
    x, chain = completed(problem, x, Sample(y)), _chain(problem.variables, leading, x_last)
    before = np.where(chain["follows"][:, None], np.roll(x, 1, axis=0), chain["x_last"])
    return leading, chain | {"x": x, "y": y, "x_last": before, "follows": np.zeros(len(x), bool)}


def completed(problem: "Problem", x: Array, sample: Sample) -> Array:
    """Decisions with their auxiliary variables, each as small as the rows whose labels start with its name allow."""
    variables, rows = problem.variables, problem.constraints
    if x.shape[-1] == problem.n:
        return x
    upper = rows.limits_at(sample)[1]
    x = variables.padded(x + np.zeros((*upper.shape[:-1], 1)), "x")
    for name, shape in variables.items[len(variables.shown.items) :]:
        own = [label.startswith(f"{name} ") for label in rows.labels]
        needs = (rows.values_at(x, sample) - upper)[..., own].reshape(*x.shape[:-1], -1, math.prod(shape))
        x[..., variables.span(name)] = needs.max(-2, initial=-np.inf)
    return x


def as_vectors(value: Array, name: str, size: int, parts: Parts | None = None) -> Array:
    """One vector or a table of them, in NumPy or JAX."""
    if namespace(value) is np:
        value = np.atleast_1d(parts.pack(value, name) if parts else np.asarray(value, float))
    if value.shape[-1:] != (size,):
        letter = "d" if name in ("y", "output") else "n"
        raise InputError(f"{name} has shape {value.shape}, but each row needs {letter} = {size} entries.")
    return value


def as_rows(values: ArrayLike, name: str, parts: Parts) -> np.ndarray:
    """As `as_vectors`, for a user's series. If a row has one entry, a flat list is a series too."""
    rows, size = parts.pack(values, name), parts.size
    return as_vectors(rows[:, None] if size == 1 == rows.ndim and rows.size > 1 else rows, name, size)


def _chain(variables: Parts, leading: Shape, x_last: ArrayLike | None) -> Row:
    """For each row: whether it `follows` the one before, or else its `x_last` and whether it `has_last`."""
    given = as_floats(0.0 if x_last is None else variables.padded(x_last, "x_last"), "x_last")
    n, count = variables.size, math.prod(leading)
    if given.shape not in ((), (n,), (*leading, n)):
        raise InputError(f"x_last has shape {given.shape}: give n = {n} numbers, or so many for each row.")
    follows = (np.arange(count) % max((1, *leading)[-1], 1) > 0) & (given.ndim < 2)
    given = np.broadcast_to(given, (*leading, n)).reshape(count, n)
    return {"x_last": given, "has_last": follows | (x_last is not None), "follows": follows}


def quietly(problem: "Problem", sample: Sample) -> np.ndarray:
    """One sample's optimizer, with no word on an empty set."""
    x_last = sample.x_last if sample.x_last is not None and sample.has_last else None
    table = {"y": sample.y[None, None], "weights": np.ones((1, 1))} | _chain(problem.variables, (), x_last)
    return _optimizers(problem, table)["x"][0]


def _optimizers(problem: "Problem", table: Row, priced: bool = False, numbers: Array = None) -> Row:
    """Each row's optimizer. The samples have these `numbers` in a message."""
    shape = problem.polyhedron
    start = {"x": np.clip(np.zeros(problem.n), *shape.constant_box)} | rowwise.no_duals(problem)
    start["basis"] = empty_basis(shape, shape.scaling.is_full) if shape.m and len(table["y"]) > 1 else None
    found = rowwise.over_rows(rowwise.optimizer, problem, start, table, priced)
    failed = found["unbounded"] | ~(np.isfinite(found["x"]).all(1) & found["solved"])
    if not failed.any():
        return found
    row = failed.argmax()
    number = row if numbers is None else numbers[row]
    if found["unbounded"][row]:
        raise InputError(
            f"the program is unbounded at sample {number}: its cost falls without end along a direction that no "
            "constraint limits. Add a limit or a quadratic term, or check the signs."
        )
    raise InputError(
        f"no optimizer was found for sample {number}: the cost is not finite there, too close to flat, or so large "
        "that rounding hides the optimizer. Check that sample, and keep x within the cost's domain by a regularizer "
        "or constraints."
    )


def _note_empty_sets(labels: list[str], gave_way: np.ndarray) -> None:
    if (empty := gave_way.any(1)).any():
        logging.getLogger("tvsim").warning(
            "No point meets the constraints at sample %d%s, so these rows gave way: %s. `slack` shows by how much.",
            empty.argmax(),
            f" and at {empty.sum() - 1:,} more" if empty.sum() > 1 else "",
            ", ".join(labels[row] for row in np.flatnonzero(gave_way.any(0))[:5]),
        )


def _with_exact_zeros(problem: "Problem", x: np.ndarray) -> np.ndarray:
    """Where a row with the limit 0 has nothing but rounding in its terms, it is met only if they are set to 0."""
    rows, (lower, upper) = problem.constraints, problem.constraints.limits()
    scaled = abs(x) / problem.polyhedron.scaling.scale
    tiny = (x != 0) & (scaled < 1e-11 * scaled.max(1, keepdims=True))
    if not tiny.any():
        return x
    values, terms = x @ rows.matrix.T, abs(rows.matrix)
    missed = ((upper == 0) & (values > 0)) | ((lower == 0) & (values < 0))
    missed &= abs(values) > ACCURACY * (abs(x) @ terms.T)
    cleaned = np.where(tiny & (missed @ terms > 0), 0.0, x)
    return x if (cleaned == x).all() else _with_exact_zeros(problem, cleaned)


def _complete(rows: np.ndarray) -> np.ndarray:
    if not (whole := np.isfinite(rows).all((1, 2))).all():
        raise InputError(f"sample {whole.argmin()} has a missing or infinite value, so it has no optimizer.")
    return rows
