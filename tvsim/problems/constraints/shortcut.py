"""In NumPy each iteration of the search costs a hundred calls, so DAQP is asked first, and its answer checked.

DAQP's tolerances are absolute. So it gets the program in the metric's own units, with rows of length 1, and its
answer counts only if each row holds to a share of its own terms. Otherwise its multipliers start the search.
"""

from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg

from tvsim.problems.active_set import Metric
from tvsim.problems.constraints.polyhedron import Polyhedron, Region, unit_rows

TOLERANCE = 1e-11
# DAQP takes dense rows, and a place in its factorization for each bound.
MOST_ENTRIES = 1_000_000
OPTIMAL, EQUALITY = 1, 5


class Answer(NamedTuple):
    """`x` is None unless it passed the check. The multipliers are those of the general rows, then of the bounds."""

    x: np.ndarray | None
    multipliers: np.ndarray


def suits(shape: Polyhedron, metric: Metric) -> bool:
    clips = metric.factor is None and shape.is_slim and (shape.n > 100 or not shape.m)  # which is quicker
    is_plain = shape.groups is None and shape.weight is None and not len(shape.constraints.priced)
    return is_plain and shape.n * (shape.m + shape.n) <= MOST_ENTRIES and not clips


def answer(
    shape: Polyhedron, region: Region, v: np.ndarray, metric: Metric, guess: np.ndarray
) -> Answer | None:
    """The nearest point to v on the set, or None if DAQP finds none."""
    m, n, rows, scale = shape.m, shape.n, shape.dense, metric.scale
    rows = rows if region.varying is None else np.concatenate([region.varying, rows])
    box, values = shape.box(region.lower, region.upper), np.concatenate([v, rows @ v])
    lower, upper = np.concatenate([box[0], region.lower[:m]]), np.concatenate([box[1], region.upper[:m]])
    excess = np.maximum(lower - values, values - upper)
    if not 0 < excess.max() < np.inf:
        return Answer(v, 0 * guess) if excess.max() <= 0 else None

    # In x = v + Rᵀξ the distance is ‖ξ‖. Without a factor, the bounds on x are bounds on ξ.
    is_kept = metric is shape.scaling.metric
    normals, lengths = shape.rooted if is_kept else unit_rows(rows, metric)
    unit = (excess / lengths).max()
    below = np.maximum((lower - values) / (unit * lengths), -1e30)
    above = np.minimum((upper - values) / (unit * lengths), 1e30)
    start = np.concatenate([guess[m:] if shape.is_bounded else np.zeros(n), guess[:m]])
    start *= np.where(start > 0, above, -below) < 1e30
    sense = np.where(lower == upper, EQUALITY, (start != 0) + 2 * (start < 0)).astype(np.intc)
    move, _, flag, found = daqp.solve(np.eye(n), np.zeros(n), normals, above, below, sense, primal_tol=1e-12)
    if flag != OPTIMAL:
        return None

    x, multipliers = v + unit * metric.move(move), found["lam"] * unit / lengths
    held, active = np.where(multipliers > 0, upper, lower), multipliers != 0
    if abs(v / scale).max() > 100 * abs(x / scale).max():  # so long a way leaves rounding in the active rows
        tight = (np.concatenate([np.eye(n), normals]) if metric.factor is None else normals)[active]
        off = (np.concatenate([x, rows @ x]) - held)[active] / lengths[active]
        x = x - metric.move(scipy.linalg.lstsq(tight, off, lapack_driver="gelsy", check_finite=False)[0])
    snapped = np.where(multipliers[:n] != 0, held[:n], np.minimum(np.maximum(x, box[0]), box[1]))
    values, slack = rows @ snapped, TOLERANCE * (abs(rows) @ abs(snapped))
    off = np.where(
        multipliers[n:] != 0, abs(values - held[n:]), np.maximum(lower[n:] - values, values - upper[n:])
    )
    is_near = (abs(x - snapped) / scale).max() <= TOLERANCE * abs(snapped / scale).max()
    holds = is_near and (off <= slack).all() and (lower <= upper).all()
    duals = np.concatenate([multipliers[n:], multipliers[: n * shape.is_bounded]])
    return Answer(snapped if holds else None, duals)
