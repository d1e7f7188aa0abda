"""A problem's limits as a loop sees them: rows in the decision and the disturbance."""

from typing import NamedTuple

import jax
import numpy as np

from tvsim.problems import Problem
from tvsim.problems.regularizers.base import Pieces
from tvsim.problems.sample import Sample

# A limit is linear in the plant's output, so a step this long gives its slope free of rounding in any units.
_LONG_STEP = 2.0**60
_NORMALS = 16


class Rows(NamedTuple):
    """Each row is matrix·x ≤ limits + slopes·d. A kink of the cost holds x as a limit does, and is listed too.

    Attributes
    ----------
    always : ndarray of bool
        The equalities.
    sampled : bool
        Whether some rows are random normals of a curved set.
    """

    matrix: np.ndarray
    slopes: np.ndarray
    limits: np.ndarray
    always: np.ndarray
    labels: list[str]
    sampled: bool = False

    def taken(self, rows: np.ndarray) -> "Rows":
        arrays = self.matrix[rows], self.slopes[rows], self.limits[rows], self.always[rows]
        return Rows(*arrays, [self.labels[row] for row in rows], self.sampled)


def count_outputs(problem: Problem) -> int:
    return len(range(problem.d)[problem.output])


def sensitivity_in(problem: Problem, sample: np.ndarray) -> np.ndarray:
    """S at one sample. One that is a function has its value among the data."""
    if callable(problem.sensitivity):
        return sample[problem.data.span("sensitivity")].reshape(-1, problem.n)
    return np.asarray(problem.sensitivity)


def sensitivity_at(problem: Problem, x: np.ndarray) -> np.ndarray:
    """S at one decision."""
    if not callable(problem.sensitivity):
        return np.asarray(problem.sensitivity)
    with jax.enable_x64(True):
        return np.reshape(np.asarray(problem.sensitivity(jax.numpy.asarray(x)), float), (-1, problem.n))


def other_parts(problem: Problem) -> dict[str, slice]:
    """The named data that come from outside the loop, with their places in a sample."""
    names = list(problem.data.shapes)[: -1 if callable(problem.sensitivity) else None]
    return {name: problem.data.span(name) for name in names if name != "y"} if "y" in names else {}


@np.errstate(all="ignore")
def stated_rows(problem: Problem, sample: np.ndarray) -> Rows:
    """The constraints' upper limits, and then their lower ones. Those that are absent are infinite."""
    constraints, output = problem.constraints, problem.output
    samples = np.tile(sample, (1 + len(sample[output]), 1))
    samples[:, output] = _LONG_STEP * np.eye(len(samples), len(samples) - 1, -1)
    lower, upper = constraints.limits(samples, np.zeros(problem.n))
    limits, matrix = np.hstack([upper, -lower]), constraints.matrix.toarray()
    if len(constraints.varying):
        matrix[constraints.varying] = constraints.coefficients(Sample(sample, x_last=np.zeros(problem.n)))
    change = np.nan_to_num(limits[1:] - limits[0], nan=0.0, posinf=0.0, neginf=0.0)
    always = np.tile(constraints.is_equality & ~np.isin(np.arange(len(matrix)), constraints.priced), 2)
    return Rows(
        np.vstack([matrix, -matrix]), change.T / _LONG_STEP, limits[0], always, 2 * constraints.labels
    )


def rows_of(problem: Problem, sample: np.ndarray) -> Rows:
    """All that can hold the decision: the constraints and the regularizer."""
    stated, n, g = stated_rows(problem, sample), problem.n, problem.regularizer
    own, entries, kind = g.pieces(n) or Pieces(), [f"x[{i}]" for i in range(n)], type(g).__name__
    general = np.reshape(own.matrix, (-1, n))
    lower, upper = (np.asarray(side, float) for side in own.limits)
    kinks = np.where(own.weight, 0.0, np.inf) + np.zeros(n)
    normals = _normals(problem)
    matrix = np.vstack([np.eye(n), -np.eye(n), np.eye(n), general, -general, normals])
    limits = np.r_[own.box[1] + np.zeros(n), np.zeros(n) - own.box[0], kinks, upper, -lower]
    always = np.r_[np.zeros(3 * n, bool), lower == upper, lower == upper, np.zeros(len(normals), bool)]
    rows = Rows(
        np.vstack([stated.matrix, matrix]),
        np.vstack([stated.slopes, np.zeros((len(matrix), stated.slopes.shape[1]))]),
        np.r_[stated.limits, limits, np.full(len(normals), np.nan)],
        np.r_[stated.always, always],
        [
            *stated.labels,
            *(f"on {entry} ({kind})" for entry in 3 * entries),
            *[kind] * (2 * len(general)),
            *["on a norm"] * len(normals),
        ],
        bool(len(normals)),
    )
    return rows.taken(np.flatnonzero(~np.isinf(rows.limits) & rows.matrix.any(axis=1)))


def _normals(problem: Problem) -> np.ndarray:
    """A limit on a norm can hold x along any direction of its entries, and a norm's kink along the axes."""
    groups = [np.isin(np.arange(problem.n), entries) for _, entries in problem.constraints.norm_groups]
    normals = [np.zeros((0, problem.n))]
    if problem.polyhedron.curved:
        groups, normals = [*groups, np.ones(problem.n, bool)], [np.eye(problem.n)]
    rng = np.random.default_rng(0)
    return np.vstack(normals + [group * rng.normal(size=(_NORMALS, problem.n)) for group in groups])
