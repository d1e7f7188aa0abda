"""Newton's method on the multipliers of a working set of rows.

Bounds and other simple terms are left to the prox, so only the few other active rows cost anything. Each
iteration either moves the multipliers, until the working rows hold or one of them drops out, or adds the most
violated row. The dual rises throughout. If it rises without end, no point meets the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, matvec, namespace, norm
from tvsim.compiler.loops import either, entry, for_range, frozen, loop, tangent_only, with_entry
from tvsim.problems.active_set.basis import Basis
from tvsim.problems.active_set.line_search import line_search
from tvsim.problems.active_set.program import Program

# A row holds if it is off by no more than this share of its terms.
TOLERANCE = 1e-13
# Multipliers that move z by so many times its size have left every digit behind.
UNBOUNDED = 1e13


class Nearest(NamedTuple):
    """The minimizer x = prox(z). A multiplier is positive at an upper limit, and negative at a lower one.

    If neither `solved` nor `empty`, the iterations ran out. `directions` are those given, times ∂x/∂v.
    """

    x: Array
    z: Array
    multipliers: Array
    solved: Array
    empty: Array
    directions: Array


class _State(NamedTuple):
    z: Array
    multipliers: Array
    side: Array  # of each row: 1 if held at its upper limit, −1 at its lower, 0 if it is not working
    order: Array  # the working rows, as they entered
    count: Array
    valid: Array  # how many of them the basis still serves
    basis: Any
    solved: Array
    empty: Array


def nearest(
    program: Program, multipliers: Array, directions: Array = None, limit: int | None = None
) -> Nearest:
    """Solve the program from a guess of its multipliers, in at most `limit` iterations."""
    v, step, prox, rows = program
    xp, (m, n) = namespace(v, step, multipliers, rows.lower, rows.upper), rows.matrix.shape
    if not m:
        slopes = None if directions is None else prox.slope(v, directions)
        return Nearest(prox.value(v), v, multipliers, xp.asarray(True), xp.asarray(False), slopes)

    end = loop(
        limit or 100 + 10 * (m + n),
        lambda state: ~(state.solved | state.empty),
        lambda state: _iterate(program, state, xp),
        _start(program, multipliers, xp),
        xp,
    )
    end = frozen(end, xp)
    z, multipliers = end.z, end.multipliers
    if xp is not np:
        # The derivative is that of the solution on its active rows, however few iterations found it.
        z = z + tangent_only(v)
        limits = xp.where(end.side > 0, rows.upper, xp.where(end.side < 0, rows.lower, 0.0))
        point = xp.concatenate([prox.value(z), np.zeros(1), -limits])
        change = tangent_only(end.basis.response(point, end.valid, xp))
        z, multipliers = z - step * change[:n], multipliers + change[n + 1 :]
    if directions is not None:
        held = end.basis.response(prox.slope(z, directions), end.valid, xp)
        directions = prox.slope(z, directions - step * held)
    return Nearest(prox.value(z), z, multipliers, end.solved, end.empty, directions)


def _start(program: Program, guess: Array, xp: Any) -> _State:
    rows, places = program.rows, np.arange(len(guess))
    distances = abs(xp.where(guess > 0, rows.upper, rows.lower)) / rows.norms
    guess = xp.where(distances < np.inf, xp.clip(guess, -rows.cap, rows.cap), 0.0)
    if rows.softness is None:  # huge multipliers, as a nearly empty set leaves, would cost z its digits
        shifts = abs(guess) * rows.norms * xp.max(program.step)
        size = norm(program.v) + xp.where(guess != 0, distances, 0.0).max()
        guess = xp.where(shifts.max() > 1e5 * size, 0.0, guess)
    chosen = (guess != 0) | (rows.equalities & (rows.lower == rows.upper))

    def enter(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        row, z, side, order, count = carry
        row = xp.where(chosen & (places > row), places, len(places) - 1).min()
        multiplier = entry(guess, row)
        works = (abs(multiplier) < entry(rows.cap + xp.zeros(len(places)), row)) & (count < len(order))
        side = with_entry(side, row, xp.where(works, xp.where(multiplier < 0, -1.0, 1.0), 0.0))
        order = xp.where(np.arange(len(order)) == count, row, order)
        return row, z - program.step * multiplier * entry(rows.matrix, row), side, order, count + works

    none, no = xp.zeros((), int), xp.asarray(False)
    carry = none - 1, program.v + xp.zeros(()), xp.zeros(len(places)), xp.zeros(rows.capacity, int), none
    _, z, side, order, count = for_range(0, chosen.sum(), len(places), enter, carry, xp)
    return _State(z, guess, side, order, count, none, Basis.empty(program, xp), no, no)


def _iterate(program: Program, state: _State, xp: Any) -> _State:
    rows, x = program.rows, program.prox.value(state.z)
    basis = state.basis.extended(program, state.z, state.side, state.order, state.valid, state.count, xp)
    yielded = None if rows.softness is None else rows.softness * state.multipliers
    # x is no finer than the z that it follows. v enters so that a solution at the origin is not refined for ever.
    scales = x**2 + (0.01 * program.prox.slope(state.z, state.z)) ** 2 + (1e-6 * program.v) ** 2
    rounding = TOLERANCE * xp.sqrt(
        scales.sum() + (0.0 if yielded is None else ((yielded / rows.norms) ** 2).sum())
    )
    direction, slope = basis.newton(x, yielded, rounding, state.count, xp)
    state = either(
        slope > 0,
        lambda state: _move(program, state, x, direction, slope, rounding, xp),
        lambda state: _add_row(program, state, x, rounding, xp),
        state._replace(basis=None, valid=state.count),  # a branch would copy the basis
        xp,
    )
    return state._replace(basis=basis)


def _move(
    program: Program, state: _State, x: Array, direction: Array, slope: Array, rounding: Array, xp: Any
) -> _State:
    """Move the multipliers as far as the dual rises, or until one reaches the end of its range."""
    rows, prox, n = program.rows, program.prox, len(x)
    normal, change = direction[:n], direction[n + 1 :]
    shift = program.step * normal
    soft = 0.0 if rows.softness is None else (rows.softness * change**2).sum()

    either_sign = rows.lower == rows.upper
    end = xp.where(either_sign | (state.side * change > 0), xp.where(change > 0, rows.cap, -rows.cap), 0.0)
    room = xp.where(
        change != 0, abs(end - state.multipliers) / xp.where(change != 0, abs(change), 1.0), np.inf
    )
    size = (abs(change) * rows.norms).sum()
    far = UNBOUNDED * (norm(state.z) + norm(x) + slope / size) / (size * xp.max(program.step))
    if rows.softness is not None:
        far = xp.where(soft > 1e-12 * rows.softness.max() * (change**2).sum(), 2 * slope / soft + far, far)

    def evaluate(t: Array) -> tuple[Array, Array]:
        z = state.z - t * shift
        return slope + (normal * (prox.value(z) - x)).sum() - t * soft, (
            normal * prox.slope(z, shift)
        ).sum() + soft

    nearest_end = room.min()
    safe = slope / ((normal * shift).sum() + soft + 1e-300)
    t = line_search(evaluate, slope, safe, xp.minimum(nearest_end, far), 0.01 * rounding * size, xp)

    places, slots = np.arange(len(change)), np.arange(len(state.order))
    row = xp.where((room == nearest_end) & (t >= nearest_end), places, len(places)).min()
    slot = xp.where((state.order == row) & (slots < state.count), slots, state.count).min()
    z, probe = state.z - t * shift, np.linspace(1, 2, n)
    return state._replace(
        z=z,
        multipliers=xp.where(places == row, end, state.multipliers + t * change),
        side=xp.where(places == row, 0.0, state.side),
        order=xp.where(slots < slot, state.order, xp.concatenate([state.order[1:], state.order[:1]])),
        count=state.count - (slot < state.count),
        valid=xp.where((prox.slope(z, probe) == prox.slope(state.z, probe)).all(), slot, 0),
        empty=t >= far,
    )


def _add_row(program: Program, state: _State, x: Array, rounding: Array, xp: Any) -> _State:
    """Add the most violated row, or find that all hold."""
    rows, values = program.rows, matvec(program.rows.matrix, x)
    above = xp.where(state.multipliers < rows.cap, values - rows.upper, 0.0)
    below = xp.where(state.multipliers > -rows.cap, rows.lower - values, 0.0)
    excess = xp.where(state.side == 0, xp.maximum(above, below) / rows.norms - 2 * rounding, 0.0)
    places, worst = np.arange(len(excess)), excess.max()
    adds = (worst > 0) & (state.count < len(state.order))
    row = xp.where(adds, excess.argmax(), len(places))
    return state._replace(
        side=xp.where(places == row, xp.where(above > below, 1.0, -1.0), state.side),
        order=xp.where(np.arange(len(state.order)) == state.count, row, state.order),
        count=state.count + adds,
        solved=~(worst > 0),
        empty=(worst > 0) & ~adds,  # more rows than can be independent all but meet in one point
    )
