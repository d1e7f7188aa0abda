"""Newton's step: the exact minimum of the cost's quadratic model, plus g, on the set."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, matmul, matvec, namespace, norm, solve_definite
from tvsim.compiler.loops import frozen, loop, tangent_only
from tvsim.problems.active_set import Metric
from tvsim.problems.active_set.line_search import line_search
from tvsim.problems.constraints.polyhedron import Polyhedron, Region
from tvsim.problems.constraints.projection import Search
from tvsim.problems.instance import Instance
from tvsim.problems.scaling import DAMPING, summed

MOST_HALVINGS, MOST_INNER_STEPS = 60, 200


class Progress(NamedTuple):
    """`left` is the share of the start's error that damping has left, and `arrived` that x is the optimizer."""

    x: Array
    search: Any
    left: Array
    arrived: Array


def newton_steps(at: Instance, x: Array, search: Search | None, steps: Array) -> Progress:
    """At most so many steps from x. They end at the optimizer, which a quadratic cost reaches in one."""
    xp = namespace(x, at.y, steps)
    start = Progress(x, search, xp.ones(()), xp.asarray(False))
    return loop(
        steps, lambda progress: ~progress.arrived, lambda progress: _step(at, progress, xp), start, xp
    )


def is_short(x: Array, move: Array, force: Array, diagonal: Array, cost: Array, xp: Any) -> Array:
    """Whether Newton's move is negligible in each entry, or the `force` H·move is the gradient's rounding.

    An entry is compared with itself. One near zero has only the size that the cost and its own curvature give it.
    """
    size = xp.sqrt(abs(cost) + (diagonal * x**2).sum(-1))[..., None]
    small = abs(move) <= 1e-9 * abs(x) + 1e-12 * size / xp.sqrt(xp.maximum(diagonal, 1e-300))
    return small.all(-1) | (abs(force) <= 1e-14 * size * xp.sqrt(diagonal)).all(-1)


def _step(at: Instance, progress: Progress, xp: Any) -> Progress:
    x, gradient, hessian = progress.x, at.gradient(progress.x), at.hessian(progress.x)
    hessian = frozen(hessian, namespace(hessian))  # its change does not move a step of length zero
    minimum = _flat_minimum if at.problem.polyhedron.scaling.is_flat else _model_minimum
    end, search = minimum(at, x, gradient, hessian, progress.search, xp)
    form = at.problem.smooth.form
    if form.is_quadratic and (at.weights is None or len(at.weights) == 1 or not form.hessian_depends_on_y):
        return Progress(end, search, xp.zeros(()), xp.asarray(True))

    move = end - x
    force = _times(hessian, move)
    bend = (move * force).sum()

    def slope(share: Array) -> Array:
        """Along the move, of f plus the linear part of g and of the set at the move's end."""
        return ((at.gradient(x + share * move) - gradient) * move).sum() - bend

    def too_long(share: Array) -> Array:
        # The slope rises along the move, so these two values bound the change in cost from above.
        falls = (slope(share / 2) + slope(share) <= -0.02 * bend) & xp.isfinite(at.cost(x + share * move))
        return ~(falls | short)

    short = is_short(x, move, force, _diagonal(hessian), at.cost(x), xp)
    share = frozen(loop(MOST_HALVINGS, too_long, lambda share: share / 2, xp.ones(()), xp), xp)
    if search is not None:
        search = search._replace(feasible=search.feasible & (share == 1))
    return Progress(xp.where(share == 1, end, x + share * move), search, progress.left * (1 - share), short)


def _model_minimum(
    at: Instance, x: Array, gradient: Array, hessian: Array, search: Search | None, xp: Any
) -> tuple[Array, Any]:
    shape = at.problem.polyhedron
    if search is not None and not shape.is_round:
        return _beside_a_curved_g(at, x, gradient, summed(hessian, np.zeros((len(x), len(x)))), search, xp)
    metric = shape.scaling.metric or Metric.of(hessian)
    v = x - (metric.step * gradient if metric.factor is None else metric.move(metric.rooted(gradient)))
    return (v, None) if search is None else at.prox_in(metric, v, search)[::2]


class _Rest(NamedTuple):
    centre: Array
    end: Array
    search: Search
    forces: Array  # the largest terms of the gradient so far, over each set of connected entries
    passes: Array
    done: Array


def _flat_minimum(
    at: Instance, x: Array, gradient: Array, hessian: Array, search: Search, xp: Any
) -> tuple[Array, Search]:
    """For a singular Hessian, minimize the model plus a slight pull towards the last point, until that rests.

    The pull is the error in the optimality conditions, so it is compared with the gradient's terms. Where the
    model is flat each move is only as long as the pull allows, so it is continued up to the next limit. If there
    is none, the program is unbounded.
    """
    shape = at.problem.polyhedron
    scaling, diagonal = shape.scaling, _diagonal(hessian)
    scale, steady = scaling.scale, scaling.damping
    if at.problem.smooth.constant_hessian is None:
        steady = xp.where(diagonal > 0, DAMPING * diagonal, steady)
        scale = xp.sqrt(DAMPING / steady)

    def overall(values: Array) -> Array:
        return xp.sqrt(scaling.connected.totals(frozen(values, xp) ** 2))

    def approach(rest: _Rest) -> _Rest:
        centre, slope = rest.centre, gradient + _times(hessian, rest.centre - x)
        terms = abs(slope) + _times(abs(hessian), abs(centre)) + shape.pull(search.region)
        forces, damping = xp.maximum(rest.forces, overall(scale * terms)), steady
        if scaling.linear.any():  # with no curvature to go by, let x move a thousand times its own size
            sizes = overall(centre / scale)
            forces = xp.where(scaling.linear & (forces == 0), 1.0, forces)
            own = 1e-3 * forces / xp.where(sizes > 0, sizes, 1.0) / scale**2
            damping = summed(steady * ~scaling.linear, own * scaling.linear)
        end, found = _model_minimum(at, centre, slope, summed(hessian, damping), rest.search, xp)
        move = frozen(end - centre, xp)
        pull = _times(damping, move)
        error = (abs(scale * pull) / (forces + overall(scale * _diagonal(damping) * end) + 1e-300)).max()
        rests = ~(error > xp.where(rest.passes < 20, 1e-12, 1e-9))

        # Two passes take the curved directions out of the move, and the third is continued.
        fall, bend = (move * pull).sum(), (move * _times(hessian, move)).sum()
        room = _room(shape, found.region, end, move, 1 / xp.sqrt(_diagonal(damping)), xp)
        further = xp.minimum(room, xp.where(bend > 1e-7 * fall, fall / xp.maximum(bend, 1e-300), np.inf))
        further = frozen(xp.where((rest.passes % 3 == 2) & (error > 1e-9), further, 0.0), xp)
        found = found._replace(unbounded=further == np.inf)
        centre = end + xp.where(found.unbounded, 0.0, further) * move
        return _Rest(centre, end, found, forces, rest.passes + 1, rests | found.unbounded)

    start = _Rest(x, x, search, xp.zeros(len(x)), xp.zeros((), int), xp.asarray(False))
    rest = loop(MOST_INNER_STEPS, lambda rest: ~rest.done, approach, start, xp)
    return rest.end, rest.search._replace(unconverged=rest.search.unconverged | ~rest.done)


def _room(shape: Polyhedron, region: Region, x: Array, move: Array, scale: Array, xp: Any) -> Array:
    """How often the move can be repeated before it meets a limit or a kink. It is 0 if it has just met one."""
    noise, rooms = 1e-9 * abs(move / scale).max() * scale + 1e-12 * abs(x), []
    matrix, kinks = shape.linear(region), np.zeros((0 if shape.weight is None else 1, shape.n))
    limits = xp.stack([region.lower, region.upper])[:, : matrix.height]
    for values, rates, rounding, ends in (
        (matrix.times(x), matrix.times(move), matrix.mapped(abs).times(noise), limits),
        (x, move, noise, xp.concatenate([xp.stack(shape.own_box), kinks])),
    ):
        moves = abs(rates) > rounding
        times = (ends - values) / xp.where(moves, rates, 1.0)
        rooms.append(xp.where(moves & (times > -1.001), xp.maximum(times, 0.0), np.inf).min(initial=np.inf))
    bends = shape.groups is not None and ((shape.groups.labels >= 0) & (abs(move) > noise)).any()
    return xp.where(bends, 0.0, xp.minimum(*rooms))


def _beside_a_curved_g(
    at: Instance, x: Array, gradient: Array, hessian: Array, search: Search, xp: Any
) -> tuple[Array, Search]:
    """g's prox is known only for equal steps within a group, so seek the fixed point of a prox-gradient step.

    The entries are measured in units in which that step is 1, and the Hessian H is below ½. The step's residual,
    times I − H, is then the gradient of a convex function, the forward-backward envelope. Newton's method
    minimizes it, with the step's own Jacobian.
    """
    unit = 1 / xp.sqrt(at.problem.polyhedron.groups.pooled(_diagonal(hessian), xp))
    unit = unit / xp.sqrt(2 * abs(unit[:, None] * hessian * unit).sum(1).max())
    identity, origin, gradient = np.eye(len(x)), x / unit, unit * gradient
    hessian = unit[:, None] * hessian * unit
    keep = identity - hessian

    def step(point: Array, search: Search, directions: Array) -> tuple[Array, Array, Search]:
        forward = point - gradient - matvec(hessian, point - origin)
        end, slopes, search = at.prox_in(Metric(unit**2), unit * forward, search, unit * directions)
        return end, slopes / unit, search

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, _, search, _ = carry
        end, jacobian, search = step(point, search, identity)
        residual = end / unit - point
        downhill = matvec(keep, residual)
        through = matmul(frozen(jacobian, xp), keep)
        direction = solve_definite(keep - matmul(keep, through), downhill)
        along = matvec(keep, direction)

        def evaluate(t: Array) -> tuple[Array, Array]:
            trial = point + t * direction
            reached, rate, _ = step(trial, search, along[None])
            return (along * (reached / unit - trial)).sum(), (along * (direction - rate[0])).sum()

        rounding = 1e-15 * (norm(point) + norm(gradient))
        done = (norm(direction) <= 1e-11 * norm(point)) | (norm(residual) <= (100 if rows else 1) * rounding)
        slope = xp.where(done, 0.0, (direction * downhill).sum())
        safe = slope / ((along * direction).sum() + 1e-300)
        t = line_search(evaluate, slope, safe, xp.ones(()), rounding * norm(along), xp)
        if xp is not np:
            end = end + tangent_only(unit * matvec(through, direction))
        return point + frozen(t, xp) * direction, end, search, done

    rows = bool(at.problem.constraints)
    start = origin, x, search, xp.asarray(False)
    _, end, search, done = loop(at.limit or MOST_INNER_STEPS, lambda carry: ~carry[3], improve, start, xp)
    return end, search._replace(unconverged=search.unconverged | ~done)


def _times(hessian: Array, vector: Array) -> Array:
    return hessian * vector if hessian.ndim < 2 else matvec(hessian, vector)


def _diagonal(hessian: Array) -> Array:
    return hessian if hessian.ndim < 2 else (hessian * np.eye(len(hessian))).sum(1)
