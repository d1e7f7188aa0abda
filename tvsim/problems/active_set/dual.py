"""Newton's method on the multipliers of a working set of rows.

Bounds and other simple terms can be left to the prox, so that only the few other active rows cost anything.
Without a prox this is the method of Goldfarb and Idnani. Each iteration either moves the multipliers, until the
working rows hold or one of them drops out, or adds the most violated row. The dual rises throughout. If it rises
without end, no point meets the rows.

A row that depends on the working ones gives a ray: a change of the multipliers along which x stays put, and the
dual is linear. Either the rows agree, or the ray is followed until a row drops out or the prox frees an entry.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, matmul
from tvsim.compiler.loops import either, entry, for_each, frozen, loop, tangent_only, when
from tvsim.problems.active_set import tables
from tvsim.problems.active_set.basis import DEPENDENT, WORN, Basis
from tvsim.problems.active_set.line_search import line_search
from tvsim.problems.active_set.program import IDENTITY, Jacobian, Program

# A row holds if it is off by no more than this share of its own terms.
TOLERANCE = 1e-13
# It also holds if it is off by less than this, since the dual's slope goes with the square, which would underflow.
UNDERFLOW = 1e-120
# Multipliers that move z by so many times its size have left every digit behind.
UNBOUNDED = 1e13
# An x that is so many times smaller than the way to it has fewer than six digits left.
FAR = 1e10


class Nearest(NamedTuple):
    """The minimizer x = prox(z). A multiplier is positive at an upper limit, and negative at a lower one.

    If neither `solved` nor `empty`, the iterations ran out. A `blurred` x meets the rows, but v was so far away
    that rounding has moved it along them. `directions` are those given, times ∂x/∂v.
    """

    x: Array
    z: Array
    multipliers: Array
    solved: Array
    empty: Array
    blurred: Array
    directions: Array
    basis: Any


class _State(NamedTuple):
    z: Array
    travel: Array  # how far each entry of z has come, which bounds its rounding
    multipliers: Array
    side: Array  # of each row: 1 if held at its upper limit, −1 at its lower, 0 if it is not working
    allowance: Array  # by how much each row may be off without being added
    solved: Array
    empty: Array
    blurred: Array


def nearest(
    program: Program,
    multipliers: Array,
    basis: Basis,
    xp: Any,
    directions: Array = None,
    limit: Array = None,
    empty: Array = False,
) -> Nearest:
    """Solve the program from a guess of its multipliers, in at most `limit` iterations, unless it is known `empty`.

    The basis is that of any earlier search. It is used if it still serves, and otherwise only as memory.
    """
    v, metric, prox, rows = program
    no, m, n = xp.asarray(False), rows.matrix.height, len(v)
    if not m:
        slopes = None if directions is None else prox.slope(v, directions)
        return Nearest(prox.value(v), v, multipliers, ~(no | empty), no | empty, no, slopes, basis)

    state, basis = _start(program, multipliers, basis, xp)
    limit = most_iterations(m, n) if limit is None else limit
    start = state._replace(empty=no | empty), basis
    end, basis = frozen(loop(limit, _is_open, lambda pair: _iterate(program, *pair, xp), start, xp), xp)
    z, multipliers = end.z, end.multipliers
    if xp is not np:
        # The derivative is that of the solution on its active rows, however few iterations found it.
        if rows.varying is not None:
            v = v - metric.move(metric.rooted(matmul(multipliers[: len(rows.varying)], rows.varying)))
        z = z + tangent_only(v)
        residuals = rows.matrix.times(prox.value(z)) - _held_limits(program, end, xp)
        change = basis.newton(basis.by_slot(residuals, basis.count, xp), basis.count, xp)
        z = z - tangent_only(metric.move(change[:n]))
        multipliers = multipliers + tangent_only(basis.by_row(change[n:], xp))
    if directions is not None:
        held = basis.along_rows(prox.slope(z, directions) / metric.scale, xp)
        directions = prox.slope(z, directions - metric.scale * held)
    return Nearest(prox.value(z), z, multipliers, end.solved, end.empty, end.blurred, directions, basis)


def most_iterations(m: int, n: int) -> int:
    return 100 + 10 * (m + n)


def _is_open(pair: tuple[_State, Basis]) -> Array:
    return ~(pair[0].solved | pair[0].empty)


def _start(program: Program, guess: Array, basis: Basis, xp: Any) -> tuple[_State, Basis]:
    """The guess within its range and the z that it gives, with its rows and the equalities as the working set."""
    v, metric, prox, rows = program
    limits = xp.where(guess < 0, rows.lower, rows.upper)
    guess = xp.where((abs(limits) < np.inf) & (abs(guess) < np.inf), xp.clip(guess, -rows.cap, rows.cap), 0.0)

    def push(row: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        normal = rows.matrix.row(row)
        distance = abs(entry(limits, row)) / xp.maximum(abs(normal * metric.scale).max(), 1e-300)
        force = entry(guess, row) * normal
        return sums[0] + force, sums[1] + abs(force), xp.maximum(sums[2], distance)

    start = xp.zeros(len(v)), xp.zeros(len(v)), xp.zeros(())
    force, gross, distance = for_each(guess != 0, push, start, xp)
    shift = metric.move(metric.rooted(force))
    travel = abs(shift) + metric.step * gross
    # Huge multipliers, as a nearly empty set or a wild sample leaves, would cost z its digits.
    warm = (travel / metric.scale).max() <= 1e5 * (abs(v / metric.scale).max() + distance)
    if rows.softness is not None:
        warm |= rows.softness.max() > 0
    guess, held = xp.where(warm, guess, 0.0), basis.slots > 0
    free = (abs(guess) < rows.cap) & (abs(limits) < np.inf)
    works = free & ((guess != 0) | ((rows.lower == rows.upper) & (rows.cap == np.inf)))
    side = xp.where(guess < 0, -1.0, 1.0)
    serves = warm & (basis.stamp == metric.stamp) & (free | ~held).all() & (prox is IDENTITY)
    works |= held & serves
    if xp is np:  # whose tables change in place, while the caller may start from this basis again
        is_soft = rows.softness is not None
        basis = Basis(*map(np.copy, basis)) if serves else Basis.empty(len(held), len(v), is_soft)
    basis = basis.cleared(~serves)._replace(stamp=xp.asarray(metric.stamp, float))

    no, size = xp.asarray(False), xp.minimum(abs(rows.lower), abs(rows.upper))
    z, travel = v - xp.where(warm, shift, 0.0), abs(v) + xp.where(warm, travel, 0.0)
    allowance = xp.where(size < np.inf, 2 * TOLERANCE * size, 0.0)
    return _State(z, travel, guess, xp.where(works, side, 0.0), allowance, no, no, no), basis


def _held_limits(program: Program, state: _State, xp: Any) -> Array:
    """The value that each working row must take. A soft one yields in proportion to its multiplier."""
    rows = program.rows
    limits = xp.where(state.side > 0, rows.upper, xp.where(state.side < 0, rows.lower, 0.0))
    return limits if rows.softness is None else limits + rows.softness * state.multipliers


def _iterate(program: Program, state: _State, basis: Basis, xp: Any) -> tuple[_State, Basis]:
    prox, n, m = program.prox, len(state.z), len(state.side)
    x, jacobian = prox.at(state.z)

    # Working rows that the basis lacks enter it, up to the first that depends on the others.
    def enter(row: Array, carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, dependent = carry[0].extended(program, jacobian, row, xp)
        return basis, xp.where(dependent, row, m)

    pending = (state.side != 0) & (basis.slots == 0)
    basis, stuck = for_each(pending, enter, (basis, xp.asarray(m)), xp, going=lambda carry: carry[1] == m)

    # x is no finer than the z that it follows. The travel enters so that a zero is not refined for ever.
    sizes = abs(x) + abs(jacobian(0.01 * abs(state.z) + 1e-5 * state.travel))
    count = basis.count
    limits = basis.by_slot(_held_limits(program, state, xp), count, xp)
    residuals = xp.where(basis.rows > 0, tables.products(basis.normals, count, x, xp) - limits, 0.0)
    rounding = TOLERANCE * (tables.products(basis.normals, count, sizes, xp, absolute=True) + abs(limits))
    rounding += UNDERFLOW
    if program.rows.softness is not None:
        rounding += TOLERANCE * abs(basis.by_slot(program.rows.softness * state.multipliers, count, xp))

    def move(state: _State) -> tuple[_State, Array, Array]:
        is_ray, off = stuck < m, xp.where(abs(residuals) > rounding, residuals, 0.0)
        direction, doubt = either(
            is_ray,
            lambda _: _ray(program, basis, stuck, residuals, xp),
            lambda _: (basis.newton(off, count, xp), xp.zeros(())),
            None,
            xp,
        )
        slope = (direction[n:] * xp.where(is_ray, residuals, off)).sum()
        noise = (abs(direction[n:]) * rounding).sum()
        # Dependent rows that agree need no move. The newcomer is left out, with what it may be off by.
        agrees = is_ray & ~(slope > noise + doubt)
        left_out = np.arange(m) == xp.where(agrees, stuck, m)
        state = state._replace(
            side=xp.where(left_out, 0.0, state.side), allowance=xp.where(left_out, 2 * noise, state.allowance)
        )
        change = basis.by_row(direction[n:], xp)
        moved, leaving = _move(program, state, x, direction[:n], change, ~agrees * slope, noise, is_ray, xp)
        if prox is IDENTITY:
            return moved, leaving, xp.asarray(False)
        probe = np.linspace(1, 2, n) * program.metric.scale  # the basis holds for one Jacobian of the prox
        return moved, leaving, (prox.slope(moved.z, probe) != jacobian(probe)).any()

    def scan(state: _State) -> tuple[_State, Array, Array]:
        return _add_row(program, state, x, jacobian, xp), xp.asarray(m), xp.asarray(False)

    def tidy(basis: Basis) -> Basis:
        basis = basis.forgetting(stuck).cleared(stale).dropping(leaving, xp)
        return basis.cleared(basis.wear > WORN)

    state, leaving, stale = either((stuck < m) | (abs(residuals) > rounding).any(), move, scan, state, xp)
    # A loop of one pass changes the basis in place, where a branch would copy it.
    return state, loop(1, lambda _: (stuck < m) | (leaving < m) | stale, tidy, basis, xp)


def _ray(program: Program, basis: Basis, row: Array, residuals: Array, xp: Any) -> tuple[Array, Array]:
    """The dependent row's vector, turned uphill and with its rounding set to zero; and the doubt in its slope."""
    n, own = len(program.v), basis.rows == row + 1
    change = (basis.rows > 0) * entry(basis.vectors, own.argmax())[n:]
    shares = abs(change) * basis.lengths
    change = xp.where(own | (shares > DEPENDENT * shares.sum()), change, 0.0)
    change = xp.where((change * residuals).sum() < 0, -change, change)
    normal = xp.zeros(n)
    if program.prox is not IDENTITY:  # the rows cancel only in the entries that the prox leaves free
        count = basis.count
        normal = tables.combination(change, basis.normals, count, xp)
        terms = tables.combination(abs(change), basis.normals, count, xp, absolute=True)
        normal = xp.where(abs(normal) > DEPENDENT * terms, program.metric.scale * normal, 0.0)
    return xp.concatenate([normal, change]), 1e-9 * abs(change * residuals).sum()


def _move(
    program: Program,
    state: _State,
    x: Array,
    rooted: Array,
    change: Array,
    slope: Array,
    noise: Array,
    is_ray: Array,
    xp: Any,
) -> tuple[_State, Array]:
    """Move the multipliers as far as the dual rises, or until one reaches the end of its range. That row leaves."""
    _, metric, prox, rows = program
    shift, places = metric.move(rooted), np.arange(len(change))
    outwards = (rows.lower == rows.upper) | (state.side * change > 0)
    end = xp.where(outwards, xp.where(change > 0, rows.cap, -rows.cap), 0.0)
    room = xp.where(change != 0, abs(end - state.multipliers) / xp.maximum(abs(change), 1e-200), np.inf)
    nearest_end = room.min()

    if prox is IDENTITY:  # the dual is quadratic along the move
        t = xp.minimum(nearest_end, xp.where(is_ray, np.inf, 1.0))
        empty = t == np.inf
    else:
        normal = rooted / metric.scale
        soft = 0.0 if rows.softness is None else ~is_ray * (rows.softness * change**2).sum()

        def evaluate(t: Array) -> tuple[Array, Array]:
            reached, jacobian = prox.at(state.z - t * shift)
            fall = (normal * jacobian(shift)).sum() + soft
            return slope + (normal * (reached - x)).sum() - t * soft, fall

        # No prox expands, so the slope lasts at least to `safe`.
        safe = slope / ((rooted**2).sum() + soft + 1e-200)
        # A ray may have to free an entry that it hardly moves, so there the slowest entry counts.
        sizes, speeds = (abs(state.z) + abs(x)) / metric.scale, abs(rooted)
        slowest = xp.where(is_ray & (speeds > 0), speeds, speeds.max()).min()
        far = UNBOUNDED * (safe + sizes.max() / (slowest + 1e-200))
        far = xp.where(soft > 0, far + 2 * slope / xp.maximum(soft, 1e-200), far)
        # A ray that ends proves nothing, however late: a price can dwarf an x that is next to zero.
        far = xp.where(is_ray & (nearest_end < np.inf), np.inf, far)
        t = line_search(evaluate, slope, safe, xp.minimum(nearest_end, far), 0.01 * noise, xp, ~is_ray)
        empty = t >= far

    moves = (slope > 0) & ~empty
    t = xp.where(moves, t, 0.0)
    row = when(moves & (t >= nearest_end), lambda _: room.argmin(), xp.asarray(len(places), int), xp)
    return state._replace(
        z=state.z - t * shift,
        travel=state.travel + abs(t * shift),
        multipliers=xp.where(places == row, end, state.multipliers + t * change),
        side=xp.where(places == row, 0.0, state.side),
        empty=(slope > 0) & empty,
    ), row


def _add_row(program: Program, state: _State, x: Array, jacobian: Jacobian, xp: Any) -> _State:
    """Add the most violated row, or find that all hold."""
    _, metric, _, rows = program
    values, multipliers = rows.matrix.times(x), state.multipliers
    if rows.softness is not None:
        values = values - rows.softness * multipliers
    # A row outside the working set can have a multiplier, at its cap or as a dependent one. It must then be tight.
    above = xp.where(multipliers < rows.cap, values - xp.where(multipliers < 0, rows.lower, rows.upper), 0.0)
    below = xp.where(multipliers > -rows.cap, xp.where(multipliers > 0, rows.upper, rows.lower) - values, 0.0)
    excess = xp.where(state.side == 0, (xp.maximum(above, below) - state.allowance) / rows.norms, 0.0)
    row = when((excess > 0).any(), lambda _: excess.argmax(), xp.zeros((), int), xp)
    adds = entry(excess, row) > 0
    own = entry(multipliers, row)
    side = xp.where(xp.where(own == 0, entry(above, row) > entry(below, row), own > 0), 1.0, -1.0)

    # After a very long way the rows were held only to its rounding, so they are held again more finely.
    way = abs(jacobian(state.travel) / metric.scale).max()
    limited = (_held_limits(program, state, xp) != 0).any()
    blurred = ~adds & limited & (way > FAR * abs(x / metric.scale).max())
    again = blurred & ~state.blurred
    return state._replace(
        side=xp.where(adds & (np.arange(len(excess)) == row), side, state.side),
        travel=xp.where(again, state.travel / FAR**2, state.travel),
        allowance=xp.where(again, 0.0, state.allowance),
        solved=~adds & ~again,
        blurred=state.blurred | blurred,
    )
