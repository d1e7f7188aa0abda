"""Newton's step: the exact minimum of the cost's quadratic model, plus g, on the set."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, inverse_factor, matmul, matvec, namespace, norm, solve_definite
from tvsim.compiler.loops import frozen, loop, tangent_only
from tvsim.problems.active_set.line_search import line_search
from tvsim.problems.constraints.projection import Metric, Search
from tvsim.problems.instance import Instance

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


def _step(at: Instance, progress: Progress, xp: Any) -> Progress:
    x, gradient, hessian = progress.x, at.gradient(progress.x), at.hessian(progress.x)
    hessian = frozen(hessian, namespace(hessian))  # its change does not move a step of length zero
    end, search = _model_minimum(at, x, gradient, hessian, progress.search, xp)
    if at.problem.is_quadratic and (at.weights is None or not at.problem.hessian_depends_on_y):
        return Progress(end, search, xp.zeros(()), xp.asarray(True))

    move = end - x
    bend = (move * _times(hessian, move)).sum()

    def slope(share: Array) -> Array:
        """Along the move, of f plus the linear part of g and of the set at the move's end."""
        return ((at.gradient(x + share * move) - gradient) * move).sum() - bend

    def too_long(share: Array) -> Array:
        # The slope rises along the move, so these two values bound the change in cost from above.
        falls = (slope(share / 2) + slope(share) <= -0.02 * bend) & xp.isfinite(at.cost(x + share * move))
        return ~(falls | short)

    short = norm(move) <= 1e-9 * norm(x)
    share = frozen(loop(MOST_HALVINGS, too_long, lambda share: share / 2, xp.ones(()), xp), xp)
    if search is not None:
        search = search._replace(feasible=search.feasible & (share == 1))
    return Progress(xp.where(share == 1, end, x + share * move), search, progress.left * (1 - share), short)


def _model_minimum(
    at: Instance, x: Array, gradient: Array, hessian: Array, search: Search | None, xp: Any
) -> tuple[Array, Any]:
    if search is not None and at.problem.polyhedron.curved is not None:
        return _beside_a_curved_g(
            at, x, gradient, hessian * np.eye(len(x)) if hessian.ndim < 2 else hessian, search, xp
        )
    if hessian.ndim < 2:
        v, metric = x - gradient / hessian, Metric(1 / hessian)
    else:
        factor = inverse_factor(hessian)
        if search is None:
            return x - matvec(factor.T, matvec(factor, gradient)), None
        v, metric = matvec(factor, matvec(hessian, x) - gradient), Metric(1.0, factor)
    return (v, None) if search is None else at.prox_in(metric, v, search)[::2]


def _beside_a_curved_g(
    at: Instance, x: Array, gradient: Array, hessian: Array, search: Search, xp: Any
) -> tuple[Array, Search]:
    """g's prox is known in the plain metric alone, so seek the fixed point of a prox-gradient step on the model.

    Its residual, times I − size·H, is the gradient of a convex function, the forward-backward envelope.
    """
    size, identity = 0.5 / abs(hessian).sum(1).max(), np.eye(len(x))
    keep = identity - size * hessian

    def forward(point: Array) -> Array:
        return point - size * (gradient + matvec(hessian, point - x))

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, _, search, _ = carry
        end, jacobian, search = at.prox(forward(point), size, search, identity)
        downhill = matvec(keep, end - point)
        through = matmul(frozen(jacobian, xp), keep)
        direction = solve_definite(keep - matmul(keep, through), downhill)
        along = matvec(keep, direction)

        def evaluate(t: Array) -> tuple[Array, Array]:
            trial = point + t * direction
            reached, rate, _ = at.prox(forward(trial), size, search, along[None])
            return (along * (reached - trial)).sum(), (along * (direction - rate[0])).sum()

        rounding = 1e-15 * (norm(point) + size * norm(gradient))
        done = (norm(direction) <= 1e-11 * norm(point)) | (
            norm(end - point) <= (100 if rows else 1) * rounding
        )
        slope = xp.where(done, 0.0, (direction * downhill).sum())
        t = line_search(
            evaluate,
            slope,
            slope / ((along * direction).sum() + 1e-300),
            xp.ones(()),
            rounding * norm(along),
            xp,
        )
        if xp is not np:
            end = end + tangent_only(matvec(through, direction))
        return point + frozen(t, xp) * direction, end, search, done

    rows = bool(at.problem.constraints)
    start = x, x, search, xp.asarray(False)
    _, end, search, done = loop(at.limit or MOST_INNER_STEPS, lambda carry: ~carry[3], improve, start, xp)
    return end, search._replace(unconverged=search.unconverged | ~done)


def _times(hessian: Array, vector: Array) -> Array:
    return hessian * vector if hessian.ndim < 2 else matvec(hessian, vector)
