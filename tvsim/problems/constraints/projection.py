"""The prox of g on the constraints' set, in a given metric. Where the set is empty, it gives way first."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, matmul, matvec, namespace, norm
from tvsim.compiler.loops import entry, frozen, loop, take, when
from tvsim.problems.active_set import Program, Prox, Rows, nearest
from tvsim.problems.constraints.polyhedron import Limits, Polyhedron
from tvsim.problems.regularizers import L1, Regularizer

# Rows give way under a penalty this much stiffer than the pull towards the last point, and so many times at most.
STIFFNESS, MOST_PASSES = 1e9, 50
IDENTITY = Prox(lambda z: z, lambda z, directions: directions)


class Search(NamedTuple):
    """What one projection hands to the next.

    `limits` are widened where the set was empty. `duals` has the multipliers of the general rows, the
    entries' bounds and the ℓ1 term, end to end. `feasible` says that the last point is in the set, and
    `unconverged` that some search stopped at its limit of iterations.
    """

    limits: Limits
    duals: Array
    feasible: Array
    unconverged: Array


class Metric(NamedTuple):
    """Distance is Σᵢ (ξᵢ − vᵢ)²/stepᵢ, where x = factorᵀ·ξ. Without a factor, ξ is x."""

    step: Array
    factor: Array = None


def dual_size(shape: Polyhedron) -> int:
    return len(shape.matrix) + shape.n * (shape.is_bounded + (shape.weight is not None))


def split_duals(shape: Polyhedron, duals: Array) -> tuple[Array, Array]:
    """The multipliers of the general rows, and of the entries' bounds."""
    m, n = shape.matrix.shape
    return duals[:m], duals[m : m + n] if shape.is_bounded else np.zeros(n)


def constrained_prox(
    shape: Polyhedron,
    v: Array,
    metric: Metric,
    search: Search,
    directions: Array = None,
    *,
    penalized: bool = True,
    limit: int | None = None,
) -> tuple[Array, Array, Search]:
    """The minimizer of distance/2 + g on the set, and its Jacobian in v times each direction.

    Unless `penalized`, only g's domain counts, so this is a projection.
    """
    xp = namespace(v, metric.step, search.duals, *search.limits)

    def attempt(carry: _Attempt) -> _Attempt:
        limits = carry.search.limits
        x, slopes, duals, solved, empty = _prox(
            shape, v, metric, carry.search, directions, penalized, limit, xp
        )
        if limit is None:  # so long a search means a set that is empty or nearly so
            empty = ~solved

        def widen(_: tuple[Array, Limits]) -> tuple[Array, Limits]:
            guess = v if metric.factor is None else matvec(metric.factor.T, v)
            x, (lower, upper) = when(
                carry.failures == 0, lambda _: _give_way(shape, guess, limits, xp), (carry.x, limits), xp
            )
            room = entry(xp.asarray(rooms), carry.failures) * ~shape.firm * shape.constraints.accuracy(x)
            return x, (lower - frozen(room[0], xp), upper + frozen(room[1], xp))

        if shape.constraints:
            x, limits = when(empty, widen, (x, limits), xp)
        found = Search(limits, xp.where(empty, 0.0, duals), solved, search.unconverged | ~solved)
        return _Attempt(x, slopes, found, carry.failures + 1, ~empty)

    # A widened set has no interior. Rounding can hide it, and beside a curved set it has no multipliers, so each
    # further attempt gives the rows a little room, as a share of their accuracy.
    rooms = np.array([0.0, 0.003, 0.3, 0.0] if shape.curved is None else [0.1, 0.5, 0.0])
    blank = None if directions is None else xp.zeros(directions.shape)
    start = _Attempt(xp.zeros(len(v)), blank, search, xp.zeros((), int), xp.asarray(False))
    end = loop(len(rooms) if shape.constraints else 1, lambda carry: ~carry.done, attempt, start, xp)
    return end.x, end.directions, end.search


class _Attempt(NamedTuple):
    x: Array
    directions: Array
    search: Search
    failures: Array
    done: Array


def _prox(
    shape: Polyhedron,
    v: Array,
    metric: Metric,
    search: Search,
    directions: Array,
    penalized: bool,
    limit: int | None,
    xp: Any,
) -> tuple[Array, ...]:
    (step, factor), (m, n) = metric, shape.matrix.shape
    rows, box = (
        Rows(shape.matrix, *shape.general_limits(search.limits), shape.equalities),
        shape.box(search.limits),
    )
    crossed = (box[0] - box[1] > 1e-13 * abs(box[0])).any()
    weight = shape.weight if penalized else None

    if factor is None and shape.curved is None:
        shrink = IDENTITY if weight is None else _of(L1(weight), step)
        end = nearest(Program(v, step, _clipped(shrink, box, xp), rows), search.duals[:m], directions, limit)
        parts = [end.multipliers, (shrink.value(end.z) - end.x) / step][: 1 + shape.is_bounded]
        duals = xp.concatenate([*parts, np.zeros(0 if shape.weight is None else n)])
        return end.x, end.directions, duals, end.solved & ~crossed, end.empty | crossed

    # Clipping is no prox in this metric, or beside this g, so bounds and the ℓ1 term become rows.
    if shape.is_bounded:
        rows = _with_entries(rows, box, np.inf, xp)
    if weight is not None:
        rows = _with_entries(rows, (np.zeros(n), np.zeros(n)), weight, xp)
    if factor is not None:
        rows = rows._replace(matrix=matmul(rows.matrix, factor.T))
    prox = IDENTITY if shape.curved is None else _of(shape.curved, step if penalized else None)
    end = nearest(Program(v, step, prox, rows), search.duals, directions, limit)
    x = end.x if factor is None else matvec(factor.T, end.x)
    if weight is not None:
        x = xp.where(abs(x) <= 1e-12 * abs(x).max(), x - frozen(x, xp), x)  # zeros are exact
    x = x + frozen(xp.clip(x, *box) - x, xp)
    return x, end.directions, end.multipliers, end.solved & ~crossed, end.empty | crossed


def _give_way(shape: Polyhedron, guess: Array, limits: Limits, xp: Any) -> tuple[Array, Limits]:
    """A point that keeps the firm limits and violates the others least, and the limits widened to admit it."""
    constraints, (lower, upper) = shape.constraints, limits
    firm = shape.box((xp.where(shape.firm[0], lower, -np.inf), xp.where(shape.firm[1], upper, np.inf)))
    # From a start outside the constant bounds, a limit on the change cannot hold as well.
    low = xp.minimum(firm[0], shape.constant_box[1])
    box = low, xp.maximum(firm[1], low)

    soft = np.flatnonzero(~shape.firm.all(0))
    matrix = np.vstack([constraints.matrix[soft].toarray(), shape.own_matrix])
    sides = (
        xp.concatenate([take(xp.where(kept, void, side), soft), np.asarray(own, float)])
        for kept, void, side, own in zip(shape.firm, (-np.inf, np.inf), limits, shape.own.limits, strict=True)
    )
    rows = Rows(matrix, next(sides), next(sides), np.zeros(len(matrix), bool))
    if shape.curved is not None and shape.is_bounded:
        rows = _with_entries(rows, box, np.inf, xp)
    prox = _clipped(IDENTITY, box, xp) if shape.curved is None else _of(shape.curved, None)
    norms = rows.norms[: len(soft)]
    softness = norms.min(initial=np.inf) * norms.max(initial=1.0) / STIFFNESS
    rows = rows._replace(softness=np.where(np.arange(len(rows.matrix)) < len(soft), softness, 0.0))

    def approach(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, multipliers, _ = carry
        end = nearest(Program(frozen(x, xp), 1.0, prox, rows), multipliers)
        change = abs(rows.softness * (end.multipliers - multipliers))  # in the violations
        return end.x, end.multipliers, end.solved & (change > 1e-12 * rows.norms * norm(end.x)).any()

    start = prox.value(guess), xp.zeros(len(rows.matrix)), xp.asarray(True)
    x = loop(MOST_PASSES, lambda carry: carry[2], approach, start, xp)[0]
    values = constraints.values(x)
    return x, (xp.where(values < lower, values, lower), xp.where(values > upper, values, upper))


def _with_entries(rows: Rows, limits: Limits, cap: np.ndarray | float, xp: Any) -> Rows:
    """The rows, and one more for each entry of x."""
    m, n = rows.matrix.shape
    return Rows(
        np.vstack([rows.matrix, np.eye(n)]),
        xp.concatenate([rows.lower, limits[0]]),
        xp.concatenate([rows.upper, limits[1]]),
        np.r_[rows.equalities, np.zeros(n, bool)],
        np.r_[rows.cap + np.zeros(m), cap + np.zeros(n)],
    )


def _of(g: Regularizer, step: Array) -> Prox:
    """The prox of step·g. Without a step, the projection onto g's domain."""
    if step is None:
        return Prox(g.project, lambda z, directions: g.prox_derivative(z, 1e-100, directions))
    return Prox(lambda z: g.prox(z, step), lambda z, directions: g.prox_derivative(z, step, directions))


def _clipped(inner: Prox, box: Limits, xp: Any) -> Prox:
    """A separable prox, then the bounds. The value's derivative agrees with `slope` at the kinks too."""
    lower, upper = box

    def value(z: Array) -> Array:
        x = inner.value(z)
        return xp.where(x <= lower, lower, xp.where(x >= upper, upper, x))

    def slope(z: Array, directions: Array) -> Array:
        x = inner.value(z)
        return xp.where((lower < x) & (x < upper), inner.slope(z, directions), 0.0)

    return Prox(value, slope)
