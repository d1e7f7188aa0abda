"""Where no point meets the rows, some give way: find their least violation, and widen their limits by it.

The rows of one rank give way at a time. Lower ranks are kept, and higher ones are void. If the kept ones cannot
hold either, the rank below gives way first. Each pass minimizes the squared violations plus a slight pull towards
the last point, so it is a program of the same kind as the true one, and one copy of the search serves both.

With few general rows, they become soft rows of that search. With many, those would need memory for each pair of
rows. The violated ones then enter the metric instead, which makes the pass a Newton step on their squares.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, matmul, matvec, norm
from tvsim.compiler.loops import entry, for_each, frozen, tangent_only
from tvsim.problems.active_set import Matrix, Metric
from tvsim.problems.active_set.line_search import line_search
from tvsim.problems.constraints.polyhedron import Limits, Polyhedron, Region
from tvsim.problems.constraints.rows import ACCURACY

# The rows that give way are so much stiffer than the pull towards the last point.
STIFFNESS = 1e9


class Stage(NamedTuple):
    """What differs between the true program and a pass in which rows give way."""

    v: Array
    step: Array
    factor: Array
    general: Limits
    box: Limits
    loose: Limits  # of the bounds that give way, by their `Columns`
    softness: Array  # of each general row
    give: Array  # the softness of any row that gives way


class Course(NamedTuple):
    """How far the rows have given way. At the polyhedron's `top` rank the true program is tried."""

    x: Array
    lower: Array
    upper: Array
    gave_way: Array
    rank: Array
    lowest: Array  # that was reached
    fresh: Array  # whether x has yet to meet the rows below this rank
    tries: Array

    def limits(self, chosen: Array, xp: Any) -> Limits:
        return xp.where(chosen[0], self.lower, -np.inf), xp.where(chosen[1], self.upper, np.inf)


def rooms(shape: Polyhedron) -> np.ndarray:
    """The room that each try adds to the widened limits, as a share of their accuracy. After the last it gives up.

    A widened set has no interior. Rounding can hide it, and beside a curved set it has no multipliers.
    """
    return np.array([0.0, 0.003, 0.3, 0.0] if shape.groups is None else [0.1, 0.5, 0.0])


def stage(shape: Polyhedron, region: Region, course: Course, soft: bool, xp: Any) -> Stage:
    """The next pass at the course's rank."""
    m, matrix, chosen = shape.m, shape.linear(region), shape.ranks == course.rank
    kept, (lower, upper) = course.limits(shape.ranks < course.rank, xp), course.limits(chosen, xp)
    x, scale, yields = frozen(course.x, xp), _scale(shape, region, xp), chosen.any(0)
    norms = xp.concatenate([matrix.norms(scale), np.zeros(len(yields) - matrix.height)]) * yields
    give = xp.where(norms.max() > 0, xp.where(norms > 0, norms, np.inf).min() * norms.max(), 1.0) / STIFFNESS
    box, loose, general = shape.box(*kept), shape.loose.limits(lower, upper), (kept[0][:m], kept[1][:m])
    if soft:
        lower, upper = xp.where(yields, lower, kept[0]), xp.where(yields, upper, kept[1])
        general = uncrossed(lower[:m], upper[:m], xp)
        return Stage(x, scale**2, None, general, box, loose, give * yields[:m], give)

    # Recursive least squares in Potter's form: each violated row moves the minimum, and shrinks the factor.
    metric, values = Metric(scale**2 / give), _values(matrix, x, len(yields), xp)
    counts = 1.0 * (values > upper) + (values < lower)  # two where the limits cross
    offsets = _excess(values, lower, upper, xp) / xp.maximum(counts, 1.0)

    def include(row: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (move, factor), normal = carry, matrix.row(row)
        rooted, noise = matvec(factor, metric.scale * normal), 1 / entry(counts, row)
        gain, total = matmul(rooted, factor), (rooted**2).sum() + noise
        move = move - metric.scale * gain * (entry(offsets, row) + (normal * move).sum()) / total
        return move, factor - rooted[:, None] * gain / (total + xp.sqrt(noise * total))

    move, factor = for_each(counts > 0, include, (xp.zeros(shape.n), xp.eye(shape.n)), xp)
    return Stage(x + move, metric.step, factor, general, box, loose, xp.zeros(m), give)


def uncrossed(lower: Array, upper: Array, xp: Any) -> Limits:
    """Limits that cross are violated least at their middle."""
    crossed = lower > upper
    middle = (xp.where(crossed, lower, 0.0) + xp.where(crossed, upper, 0.0)) / 2
    return xp.where(crossed, middle, lower), xp.where(crossed, middle, upper)


def advanced(
    shape: Polyhedron, region: Region, course: Course, end: Array, solved: Array, soft: bool, xp: Any
) -> Course:
    """The course after a pass that reached `end`, or after any search that found no point."""
    matrix, size, x = shape.linear(region), len(course.lower), course.x
    lower, upper = course.limits(shape.ranks == course.rank, xp)
    end = xp.where(solved, end, x)
    values, rates = _values(matrix, x, size, xp), _values(matrix, end - x, size, xp)
    excess = _excess(values, lower, upper, xp)
    falls = -(excess * rates).sum()
    if not soft:  # the model knew only the rows that x violates

        def evaluate(t: Array) -> tuple[Array, Array]:
            found = _excess(values + t * rates, lower, upper, xp)
            return -(found * rates).sum(), ((found != 0) * rates**2).sum()

        safe = falls / (2 * ((shape.ranks == course.rank).any(0) * rates**2).sum() + 1e-300)
        t = frozen(line_search(evaluate, ~course.fresh * falls, safe, xp.ones(()), 1e-15 * falls, xp), xp)
        reached = x + xp.where(course.fresh, 1.0, xp.where(falls > 0, t, 0.0)) * (end - x)
        end = reached if xp is np else frozen(reached, xp) + tangent_only(end)

    descends = ~solved & (course.rank == course.lowest) & (course.rank > 1)
    retries = ~solved & ~descends
    # From a start outside the constant bounds, a limit on the change cannot hold as well.
    firm = shape.box(*course.limits(shape.ranks == 0, xp))
    x = xp.where(descends, xp.clip(xp.clip(x, *firm), *shape.constant_box), end)

    values = _values(matrix, x, size, xp)
    left = _excess(values, lower, upper, xp)
    # A row's own terms, and the rounding that the violations of the others leave in its entries.
    sizes = frozen(abs(x) + 1e-3 * solved * norm(left) * _scale(shape, region, xp), xp)
    accuracy = ACCURACY * _values(matrix.mapped(abs), sizes, size, xp)
    rests = (((excess == 0) & (left == 0)) | (abs(rates) <= 1e-3 * accuracy)).all() | ~(falls > 0)
    settles = solved & ~course.fresh & rests

    widens = shape.can_widen & (shape.ranks <= xp.where(settles, course.rank, xp.where(descends, 0, -1)))
    lower = xp.where(widens[0] & (values < course.lower), values, course.lower)
    upper = xp.where(widens[1] & (values > course.upper), values, course.upper)
    gave_way = (lower < course.lower - accuracy) | (upper > course.upper + accuracy)
    rank, tries = course.rank + settles - descends, course.tries + retries
    room = (settles | retries) * entry(xp.asarray(rooms(shape)), tries) * accuracy
    room = room * ((shape.ranks > 0) & (shape.ranks < rank))
    lowest, fresh = xp.minimum(course.lowest, rank), ~solved | settles
    return Course(x, lower - room[0], upper + room[1], course.gave_way | gave_way, rank, lowest, fresh, tries)


def _scale(shape: Polyhedron, region: Region, xp: Any) -> Array:
    """Units of x in which each column of the rows that may give way has length 1."""
    scale = shape.yielding_scale
    if region.varying is not None:
        squares = shape.yielding_squares + frozen(region.varying**2, xp).sum(0)
        scale = xp.where(squares > 0, 1 / xp.sqrt(xp.maximum(squares, 1e-300)), scale)
    return scale if shape.groups is None else 1 / xp.sqrt(shape.groups.pooled(1 / scale**2, xp))


def _values(matrix: Matrix, x: Array, size: int, xp: Any) -> Array:
    """Of the linear rows, and zero for the norms."""
    return xp.concatenate([matrix.times(x), np.zeros(size - matrix.height)])


def _excess(values: Array, lower: Array, upper: Array, xp: Any) -> Array:
    return xp.maximum(values - upper, 0.0) - xp.maximum(lower - values, 0.0)
