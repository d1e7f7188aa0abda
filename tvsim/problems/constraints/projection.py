"""The prox of g on the constraints' set, in a given metric. Where the set is empty, it gives way first."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import either, frozen, loop, when
from tvsim.problems.active_set import Basis, Metric, Nearest, Program, Prox, Rows, nearest
from tvsim.problems.active_set.dual import most_iterations
from tvsim.problems.active_set.matrix import Diagonal
from tvsim.problems.active_set.program import IDENTITY
from tvsim.problems.constraints import give_way, shortcut
from tvsim.problems.constraints.give_way import Course, Stage
from tvsim.problems.constraints.polyhedron import Polyhedron, Region

# Of the true program and of those in which rows give way, together.
MOST_PASSES = 200


class Search(NamedTuple):
    """What one projection hands to the next.

    The `region`'s limits are widened where the set was empty, and those rows `gave_way`. `duals` has the
    multipliers of the general rows, the entries' bounds, the ℓ1 term and the norms, end to end. `feasible` says
    that the last point is in the set, `unconverged` that some search stopped short of its tolerance, and
    `unbounded` that the cost has no minimum. With a `basis`, the factorization of the active rows carries over.
    """

    region: Region
    gave_way: Array
    duals: Array
    feasible: Array
    unconverged: Array
    unbounded: Array
    basis: Basis | None = None


class Layout(NamedTuple):
    """How a polyhedron is handed to the active-set method, in a metric with a factor or without."""

    soft: bool  # rows give way as soft rows, and not through the metric
    clips: bool  # bounds and the ℓ1 term are left to the prox, and are no rows
    height: int

    @classmethod
    def of(cls, shape: Polyhedron, factored: bool) -> "Layout":
        if shape.groups is None and shape.is_slim and not factored:
            return cls(True, True, shape.m)
        soft = shape.groups is not None
        return cls(soft, False, _entry_duals(shape).stop + soft * shape.loose.places.size)


def dual_size(shape: Polyhedron) -> int:
    return _entry_duals(shape).stop + len(shape.constraints.norm_groups)


def _entry_duals(shape: Polyhedron) -> slice:
    return slice(shape.m, shape.m + shape.n * (shape.is_bounded + (shape.weight is not None)))


def split_duals(shape: Polyhedron, duals: Array) -> tuple[Array, Array, Array]:
    """The multipliers of the general rows, of the entries' bounds, and of the norms."""
    entries = _entry_duals(shape)
    bounds = duals[entries][: shape.n] if shape.is_bounded else np.zeros(shape.n)
    return duals[: shape.m], bounds, duals[entries.stop :]


def empty_basis(shape: Polyhedron, factored: bool, xp: Any = np) -> Basis:
    layout = Layout.of(shape, factored)
    return Basis.empty(layout.height, shape.n, layout.soft and shape.top > 1, xp)


class _Attempt(NamedTuple):
    course: Course
    multipliers: Array
    basis: Basis
    directions: Array
    forces: Array  # by which the prox holds x back
    done: Array
    solved: Array
    blurred: Array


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
    n, region, factored = shape.n, search.region, metric.factor is not None
    xp = namespace(v, metric.step, search.duals, shape.scaling.scale, *region)
    layout = Layout.of(shape, factored)
    if not np.ndim(metric.step):
        metric = Metric(metric.step * np.ones(n), stamp=metric.step)
    if region.varying is not None:  # other rows need another factorization
        metric = metric._replace(stamp=np.nan)
    asks = xp is np and directions is None and limit is None and shortcut.suits(shape, metric)
    if found := asks and shortcut.answer(shape, region, v, metric, search.duals):
        search = search._replace(duals=found.multipliers)
        if found.x is not None:
            return found.x, None, search._replace(feasible=np.True_)
    default, tries = most_iterations(layout.height, n), len(give_way.rooms(shape)) - 1

    def attempt(carry: _Attempt) -> _Attempt:
        course = carry.course
        is_true = course.rank == shape.top
        stage, root = _stage(shape, region, course, v, metric, layout, xp)
        stamp = xp.where(is_true, metric.stamp, np.nan)
        passing = Metric(stage.step, stage.factor, None if factored else ~is_true, stamp, root)
        program = _program(shape, region, stage, passing, layout, is_true & penalized, xp)
        crossed = _crossed(*stage.box) | _crossed(*stage.general, program.rows.cap[: shape.m] == np.inf)
        most = None if limit is None else xp.where(is_true, limit, default)
        end = nearest(program, carry.multipliers, carry.basis, xp, directions, most, crossed)
        x = end.x if layout.clips else _snapped(shape, program.rows, end, xp)
        # Without a limit of the user's, so long a search means a set that is empty or nearly so.
        done = is_true & (end.solved if limit is None else ~end.empty)

        def give(course: Course) -> Course:
            return give_way.advanced(shape, region, course, x, end.solved, layout.soft, xp)

        def arrive(course: Course) -> Course:
            return course._replace(x=x)

        course = either(done, arrive, give, course, xp) if shape.top > 1 else arrive(course)
        # The multipliers of soft rows serve their next pass. All others would mislead.
        serve = done | (layout.soft & end.solved & (course.rank == carry.course.rank))
        l1 = _shrunk(shape, stage.step * (is_true & penalized), xp) if layout.clips else IDENTITY
        return _Attempt(
            course,
            xp.where(serve, end.multipliers, 0.0),
            end.basis,
            end.directions,
            xp.where(done, (l1.value(end.z) - end.x) / stage.step, 0.0),
            done | (course.tries >= tries),
            done & end.solved,
            end.blurred,
        )

    no, top = xp.asarray(False), xp.asarray(shape.top, int)
    course = Course(v, region.lower, region.upper, search.gave_way, top, top, ~no, 0 * top)
    stored = min(layout.height, _entry_duals(shape).stop)
    guess = xp.concatenate([search.duals[:stored], np.zeros(layout.height - stored)])
    basis = empty_basis(shape, factored, xp) if search.basis is None else search.basis
    start = _Attempt(course, guess, basis, directions, xp.zeros(n), no, no, no)
    end = (
        loop(MOST_PASSES, lambda carry: ~carry.done, attempt, start, xp) if shape.top > 1 else attempt(start)
    )

    duals = [end.multipliers[:stored]]
    if layout.clips:
        duals += [end.forces[: n * shape.is_bounded], np.zeros(0 if shape.weight is None else n)]
    if shape.groups and shape.curved is None:
        duals += [xp.sqrt(shape.groups.members.times(frozen(end.forces, xp) ** 2))]
    short = ~end.solved
    if not shape.scaling.is_flat:  # a flat cost sends v far away on purpose, and judges its own rest
        # An x that is zero but for rounding has no digits to lose.
        short |= when(end.blurred, lambda _: (abs(end.course.x) > shape.negligible).any(), no, xp)
    search = search._replace(
        region=region._replace(lower=end.course.lower, upper=end.course.upper),
        gave_way=end.course.gave_way,
        duals=xp.concatenate(duals),
        feasible=end.solved,
        unconverged=search.unconverged | short,
        basis=search.basis and end.basis,
    )
    return end.course.x, end.directions, search


def _stage(
    shape: Polyhedron, region: Region, course: Course, v: Array, metric: Metric, layout: Layout, xp: Any
) -> tuple[Stage, Array]:
    """The stage, and the root of its step. XLA would take that anew for each division by it, entry by entry."""

    def true(course: Course) -> tuple[Stage, Array]:
        m, n, void = shape.m, shape.n, xp.full(shape.loose.places.shape, np.inf)
        unused = None if layout.soft or shape.top == 1 or xp is np else xp.zeros((n, n))
        factor = unused if metric.factor is None else metric.factor
        general, box = (course.lower[:m], course.upper[:m]), shape.box(course.lower, course.upper)
        stage = Stage(v, metric.step, factor, general, box, (-void, void), xp.zeros(m), xp.ones(()))
        return stage, xp.sqrt(stage.step)

    def giving(course: Course) -> tuple[Stage, Array]:
        stage = give_way.stage(shape, region, course, layout.soft, xp)
        return stage, xp.sqrt(stage.step)

    return either(course.rank == shape.top, true, giving, course, xp) if shape.top > 1 else true(course)


def _crossed(lower: Array, upper: Array, counted: Array = True) -> Array:
    return (counted & (lower - upper > 1e-13 * abs(lower))).any()


def _program(
    shape: Polyhedron, region: Region, stage: Stage, metric: Metric, layout: Layout, penalized: Array, xp: Any
) -> Program:
    n, scale, firm = shape.n, shape.scaling.scale, np.zeros(shape.n)
    matrix, norms = shape.general(region), shape.norms
    if region.varying is not None:
        norms = xp.concatenate([xp.sqrt(frozen((region.varying * scale) ** 2, xp).sum(1)), norms])
    caps = np.full(shape.m, np.inf)
    if region.caps is not None:  # without its price a term of the cost has no multiplier, and so no say
        caps = xp.where(penalized | (region.caps == np.inf), region.caps, 0.0)
    parts = [(*stage.general, xp.where(norms > 0, norms, 1e-200), caps, stage.softness)]
    if layout.clips:
        prox = _clipped(shape, stage, _shrunk(shape, stage.step * penalized, xp), xp)
    else:
        # Clipping is no prox in this metric, or beside this g, so bounds and the ℓ1 term become rows.
        prox = _curved(shape, region, stage.step, penalized, xp)
        if shape.is_bounded:
            parts += [(*stage.box, scale, firm + np.inf, firm)]
        if shape.weight is not None:
            parts += [(firm, firm, scale, shape.weight * penalized, firm)]
        lower, upper = give_way.uncrossed(*stage.loose, xp)
        for depth in range(len(lower) * layout.soft):
            give = stage.give / shape.loose.coefficients[depth] ** 2
            parts += [(lower[depth], upper[depth], scale, firm + np.inf, give)]
    matrix = matrix.above(*[Diagonal(np.ones(n))] * (len(parts) - 1))
    lower, upper, norms, caps, softness = (
        namespace(*column).concatenate(column) if len(column) > 1 else column[0]
        for column in zip(*parts, strict=True)
    )
    softness = softness if layout.soft and shape.top > 1 else None
    return Program(stage.v, metric, prox, Rows(matrix, lower, upper, norms, caps, softness, region.varying))


def _snapped(shape: Polyhedron, rows: Rows, end: Nearest, xp: Any) -> Array:
    """x with exact zeros, and exactly on its bounds. Its derivative is that of the x that was found."""
    x, entries, n = end.x, _entry_duals(shape), shape.n
    multipliers, lower, upper = (values[entries] for values in (end.multipliers, rows.lower, rows.upper))
    if shape.weight is not None:
        x = xp.where(end.solved & (abs(multipliers[-n:]) < rows.cap[entries][-n:]), 0.0, x)
    if shape.is_bounded:
        held, lower, upper = end.solved * multipliers[:n], lower[:n], upper[:n]
        x = xp.where(held > 0, upper, xp.where(held < 0, lower, xp.clip(x, lower, upper)))
    return x if xp is np else frozen(x, xp) + (end.x - frozen(end.x, xp))


def _curved(shape: Polyhedron, region: Region, step: Array, penalized: Array, xp: Any) -> Prox:
    """The prox of step·g, or the projection onto the limits on norms."""
    g, groups = shape.curved, shape.groups
    if groups is None:
        return IDENTITY
    if g is None:
        return groups.within(region.upper[-groups.members.height :], region.centres, xp)
    step = xp.where(penalized, step if groups.labels.any() else step[0], 1e-100)

    def value(z: Array) -> Array:
        return either(penalized, lambda z: g.prox(z, step), g.project, z, xp)

    return Prox(value, lambda z, directions: g.prox_derivative(z, step, directions))


def _shrunk(shape: Polyhedron, step: Array, xp: Any) -> Prox:
    """The prox of the ℓ1 term."""
    if shape.weight is None:
        return IDENTITY
    reach = step * shape.weight
    return Prox(lambda z: z - xp.clip(z, -reach, reach), lambda z, directions: directions * (abs(z) >= reach))


def _clipped(shape: Polyhedron, stage: Stage, inner: Prox, xp: Any) -> Prox:
    """A separable prox, then the bounds that give way, then the others.

    The value's derivative agrees with `slope` at the kinks too.
    """
    if not shape.is_bounded:
        return inner
    (lower, upper), pulled = stage.box, _pulled(shape, stage, xp)

    def entrywise(z: Array) -> tuple[Array, Array]:
        x, share = pulled(inner.value(z))
        rates = xp.where((lower < x) & (x < upper), inner.slope(z, share), 0.0)
        return xp.where(x <= lower, lower, xp.where(x >= upper, upper, x)), rates

    return Prox(lambda z: entrywise(z)[0], lambda z, directions: entrywise(z)[1] * directions, entrywise)


def _pulled(shape: Polyhedron, stage: Stage, xp: Any) -> Any:
    """The prox of the squared violations of the loose bounds, with its slope.

    It inverts φ(x) = x + Σ weight·excess(x), which rises. So x passes a bound where z passes φ at that bound.
    """
    lower, upper = stage.loose
    if not len(lower) or (xp is np and np.isinf(stage.loose).all()):
        return lambda z: (z, 1.0)
    bounds, signs = xp.concatenate([lower, upper]), np.repeat([-1.0, 1.0], len(lower))[:, None]
    gives = (abs(bounds) < np.inf).any()

    def prepared(bounds: Array) -> Array:
        weights = stage.step * xp.concatenate([shape.loose.coefficients**2] * 2) / stage.give
        finite = xp.where(abs(bounds) < np.inf, bounds, 0.0)
        kinks = bounds + (signs * weights * xp.maximum(signs * (finite[:, None] - bounds), 0.0)).sum(1)
        return weights, finite, kinks

    weights, finite, kinks = either(gives, prepared, lambda _: (xp.zeros(bounds.shape),) * 3, bounds, xp)

    def pulled(z: Array) -> tuple[Array, Array]:
        pulls = xp.where(signs * (z - kinks) > 0, weights, 0.0)
        share = 1 / (1 + pulls.sum(0))
        return (z + (pulls * finite).sum(0)) * share, share

    return lambda z: either(gives, pulled, lambda z: (z, xp.ones(len(z))), z, xp)
