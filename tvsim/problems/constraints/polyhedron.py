"""The constraints and the regularizer together, sorted into general rows, bounds, norms and what is left of g."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import take
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError
from tvsim.problems.active_set import Metric
from tvsim.problems.active_set.dual import FAR
from tvsim.problems.active_set.matrix import Dense, Matrix, Narrow
from tvsim.problems.constraints.groups import Groups
from tvsim.problems.constraints.rows import Constraints, positions
from tvsim.problems.cost import Cost
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.regularizers.base import Pieces
from tvsim.problems.sample import Sample
from tvsim.problems.scaling import Scaling, natural_scale

Limits = tuple[Array, Array]

# Beyond so many entries the n² numbers of a basis with bounds in it weigh more than the time that it saves.
LARGE = 1000


class Region(NamedTuple):
    """What a sample makes of the rows, in the polyhedron's order: general rows, then bounds, then norms."""

    lower: Array
    upper: Array
    varying: Array = None  # the first rows' coefficients
    caps: Array = None  # of the general rows' multipliers: the prices of those that are terms of the cost
    centres: Array = None


class Columns(NamedTuple):
    """Bounds laid out so that those of entry j stand in column j. −1 fills the `places` that are left."""

    places: np.ndarray
    coefficients: Array

    @classmethod
    def of(cls, places: np.ndarray, entries: np.ndarray, coefficients: np.ndarray, n: int) -> "Columns":
        depths, filled = np.zeros(len(places), int), np.zeros(n, int)
        for bound, column in enumerate(entries):
            depths[bound], filled[column] = filled[column], filled[column] + 1
        table = cls(np.full((filled.max(), n), -1), np.ones((filled.max(), n)))
        table.places[depths, entries], table.coefficients[depths, entries] = places, coefficients
        return table

    def limits(self, lower: Array, upper: Array) -> Limits:
        """The rows' limits as limits on the entries."""
        first, second = (
            take(side, self.places.ravel(), void).reshape(self.places.shape) / self.coefficients
            for side, void in ((lower, -np.inf), (upper, np.inf))
        )
        xp, flipped = namespace(first, second), self.coefficients < 0
        return xp.where(flipped, second, first), xp.where(flipped, first, second)


class Polyhedron(Parametric):
    """All that does not change from one sample to the next.

    Attributes
    ----------
    order : ndarray of int
        Each row's place among the constraints' rows, followed by the regularizer's. The first `m` are general.
    matrix : Matrix
        The general rows that do not vary.
    weight : ndarray or None
        Of the regularizer's ℓ1 term.
    curved : Regularizer or None
        The regularizer, if it is not made of rows, bounds and an ℓ1 term.
    groups : Groups or None
        The entries that the curved regularizer, or the limits on norms, couple.
    ranks : ndarray of int
        For the lower limits and for the upper ones, when each row's gives way: the highest first, and 0 never.
        Rows that are terms of the cost have the rank `top`, which no other has.
    negligible : ndarray
        For each entry, a size that is only rounding beside the nearest constant limit other than 0.
    """

    def __init__(self, constraints: Constraints, regularizer: Regularizer, cost: Cost) -> None:
        self.constraints, self.n = constraints, cost.n
        pieces = regularizer.pieces(self.n) if regularizer.is_parametric else None
        self.curved, own = regularizer if pieces is None else None, pieces or Pieces()
        self.own_box = tuple(side + np.zeros(self.n) for side in own.box)
        self.own_limits = tuple(np.asarray(side, float) for side in own.limits)
        self.weight = own.weight + np.zeros(self.n) if np.any(own.weight) else None

        # Where rows vary, those at any one sample show which entries they connect, and in what units.
        rng = np.random.default_rng(0)
        probe = Sample(rng.uniform(1, 2, cost.d), x_last=rng.uniform(1, 2, self.n))
        own_rows = sparse.csr_array(np.reshape(own.matrix, (-1, self.n)))
        fixed = self._sort(sparse.vstack([constraints.matrix, own_rows], format="csr"))
        with np.errstate(all="ignore"):
            varying = self.region(probe)[0].varying
        rows = fixed if varying is None else sparse.vstack([varying, fixed[len(varying) :]], format="csr")
        equalities = np.r_[constraints.is_equality, np.equal(*self.own_limits)][self.order]
        self.scaling = Scaling(cost, probe, rows, equalities)
        self.norms = self.matrix.norms(self.scaling.scale)
        self.is_bounded = bool(len(self.bounds.values) or np.isfinite(self.own_box).any())
        self._rank(fixed, rows)

        # Clipping spares the search all bounds, but the working rows are orthogonalized afresh whenever an entry
        # meets or leaves one. That pays while those rows are few. It also needs a slot for each general row.
        always = equalities[: self.m].sum() + len(constraints.priced)
        crowded = (
            (self.is_bounded or self.weight is not None) and always**2 > max(self.n, 64) and self.n <= LARGE
        )
        self.is_slim = bool(self.m <= 2 * self.n + 8 and not crowded)
        hessian = cost.constant_hessian
        #: Whether the Hessian is diagonal and equal within each group, so that the prox is known in its metric.
        self.is_round = self.groups is None or bool(
            hessian is not None
            and hessian.ndim == 1
            and not self.scaling.is_flat
            and np.allclose(self.groups.pooled(hessian, np), hessian, 1e-14, 0)
        )
        limits = self._arranged(*constraints.limits())
        self.constant_box = self.box(*limits)
        self._check_bounds()
        self.negligible = self._nearest_limit(limits, fixed) * self.scaling.scale / FAR

    def _sort(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """Lay out the rows by their kind, and return them in that order."""
        rows, places = self.constraints, np.arange(matrix.shape[0])
        labels, norm_rows = np.full(self.n, -1), np.array([row for row, _ in rows.norm_groups], int)
        for label, (_, entries) in enumerate(rows.norm_groups):
            labels[entries] = label
        if self.curved is not None and len(norm_rows):
            raise InputError(
                f"limits on norms cannot be joined with the regularizer {self.curved!r:.60}. "
                "State a ball as a constraint too, or use a regularizer such as L1 or Box."
            )
        if self.curved is not None:  # a user's subclass may couple entries that its parent does not
            labels = self.curved.coupling(self.n) if self.curved.is_parametric else np.zeros(self.n, int)
        self.groups: Any = Groups.of(labels) if labels.max() >= 0 else None
        norm_rows = norm_rows[self.groups.order] if self.groups and len(norm_rows) else norm_rows

        is_bound = (np.diff(matrix.indptr) == 1) & (places < len(rows)) & ~np.isin(places, rows.priced)
        bounds = np.flatnonzero(is_bound)
        general = np.setdiff1d(places, np.r_[bounds, rows.varying, norm_rows])
        self.matrix, order = Matrix.of(matrix[general])
        self.order = np.r_[rows.varying, general[order], bounds, norm_rows].astype(int)
        self.m, single = len(rows.varying) + len(general), matrix[bounds]
        self.bounds = Narrow(single.data[:, None].astype(float), single.indices[:, None].astype(np.int32))
        self.columns = Columns.of(self.m + np.arange(len(bounds)), single.indices, single.data, self.n)
        return matrix[self.order]

    def _rank(self, fixed: sparse.csr_array, rows: sparse.csr_array) -> None:
        """Decide in which order the rows give way, and in which units of x their violations are least squares."""
        stated, places = self.constraints, np.arange(len(self.order))
        own = np.zeros((2, len(self.own_limits[0])), bool)
        hard, on_y, on_last = (
            np.c_[np.broadcast_to(flags, stated.on_y.shape), own][:, self.order]
            for flags in (stated.hard, stated.on_y, stated.on_last)
        )
        is_bound, is_priced = np.isin(places, self.columns.places), np.isin(self.order, stated.priced)
        kept = (
            (self.order >= len(stated)) | (places >= self.m + is_bound.sum()) | (is_bound & ~on_y & ~on_last)
        )
        # Clipping settles a limit on the change against the constant bounds. Against other kept rows it cannot.
        ramps = 2 if hard.any() or stated.norm_groups else 0
        ranks = np.select([kept | is_priced, hard, is_bound & on_last], [0, 1, ramps], 3)
        levels = np.unique(np.r_[0, ranks.ravel()])
        self.top = max(len(levels), 1 + bool((on_last & ~is_priced).any()))
        self.ranks = np.where(is_priced, self.top, np.searchsorted(levels, ranks))

        yields = ((self.ranks > 0) & ~is_priced).any(0)
        self.can_widen = is_bound | yields
        loose = np.flatnonzero(yields & is_bound)
        self.loose = Columns.of(loose, fixed[loose].indices, fixed[loose].data, self.n)
        self.yielding_squares = fixed.power(2).T @ (1.0 * yields)
        self.yielding_scale = natural_scale(rows.power(2).T @ (1.0 * yields), rows)[0]
        self.priced, order = Matrix.of(sparse.csr_array(abs(rows[np.flatnonzero(is_priced)]).T))
        self._priced_order, self._priced_places = np.argsort(order), np.flatnonzero(is_priced)

    def _nearest_limit(self, limits: Limits, rows: sparse.csr_array) -> float:
        """The least distance from the origin to a limit that misses it, in the problem's units; or else 0."""
        scale = self.scaling.scale
        with np.errstate(all="ignore"):
            distances = abs(np.c_[limits / np.sqrt(rows.power(2) @ scale**2), self.own_box / scale])
        return min(distances[(distances > 0) & (distances < np.inf)], default=0.0)

    def _check_bounds(self) -> None:
        lower, upper = self.constant_box
        if (crossed := lower > upper + 1e-12 * abs(lower)).any():
            column = crossed.argmax()
            places = self.columns.places[:, column]
            names = [repr(self.constraints.labels[row]) for row in self.order[places[places >= 0]]]
            raise InputError(
                f"x[{column}] must be at least {lower[column]:g} and at most {upper[column]:g}, "
                f"whatever the data. Check {', '.join(names)}."
            )

    @property
    def is_a_box_without_y(self) -> bool:
        """Whether only bounds are left when the limits that depend on y are void."""
        limits = np.array(self._arranged(*self.constraints.limits(None, np.ones(self.n))))
        return self.groups is None and bool((np.isinf(limits) | (self.ranks == self.top))[:, : self.m].all())

    @cached_property
    def dense(self) -> np.ndarray:
        return np.ascontiguousarray(self.matrix.times(np.eye(self.n)).T).reshape(-1, self.n)

    @cached_property
    def rooted(self) -> tuple[np.ndarray, np.ndarray]:
        """`unit_rows` in the metric of a constant Hessian."""
        return unit_rows(self.dense, self.scaling.metric)

    def region(self, sample: Sample) -> tuple[Region, Array]:
        """The rows at a sample, and whether each is undefined there. Such a row is void."""
        rows, caps, centres = self.constraints, None, None
        lower, upper = self._arranged(*rows.limits_at(sample))
        xp = namespace(lower, upper, *sample)
        varying = rows.coefficients(sample) if len(rows.varying) else None
        undefined = ~((lower < np.inf) & (upper > -np.inf))
        lower, upper = xp.where(lower < np.inf, lower, -np.inf), xp.where(upper > -np.inf, upper, np.inf)
        if len(rows.priced):
            places = positions(rows.priced, len(self.order))[self.order[: self.m]]
            caps = take(rows.prices(sample), places, np.inf)
        if rows.norm_groups:
            negative = (np.arange(len(upper)) >= self.m + len(self.bounds.values)) & (upper < 0)
            upper, undefined = xp.where(negative, 0.0, upper), undefined | negative
            centres = rows.centres(sample)
        return Region(lower, upper, varying, caps, centres), undefined

    def _arranged(self, lower: Array, upper: Array) -> Limits:
        first, second = (
            take(namespace(side, own).concatenate([side, own]) if len(own) else side, self.order)
            for side, own in zip((lower, upper), self.own_limits, strict=True)
        )
        return first, second

    def as_stated(self, values: Array) -> Array:
        """From a value for each row in this order, those of the constraints' rows in theirs."""
        return take(values, np.argsort(self.order)[: len(self.constraints)])

    def general(self, region: Region) -> Matrix:
        if region.varying is None:
            return self.matrix
        return Matrix((Dense(region.varying), *self.matrix.blocks), self.n)

    def linear(self, region: Region) -> Matrix:
        """The general rows and the bounds."""
        return self.general(region).above(self.bounds)

    def box(self, lower: Array, upper: Array) -> Limits:
        """The tightest bounds on each entry."""
        if not len(self.columns.places):
            return self.own_box[0], self.own_box[1]
        lower, upper = self.columns.limits(lower, upper)
        xp = namespace(lower, upper)
        return xp.maximum(lower.max(0), self.own_box[0]), xp.minimum(upper.min(0), self.own_box[1])

    def pull(self, region: Region) -> Array:
        """The most that the ℓ1 terms can add to each entry of the gradient."""
        pull = np.zeros(self.n) if self.weight is None else self.weight
        if region.caps is None:
            return pull
        return pull + take(self.priced.times(take(region.caps, self._priced_places)), self._priced_order)

    def multipliers(self, region: Region, general: Array, of_entries: Array, of_norms: Array) -> Array:
        """Each stated row's multiplier, as the rise in cost. That of an entry goes to its tightest bound."""
        xp: Any = namespace(general, of_entries, region.lower)
        places, bounds = self.columns.places, np.zeros(0)
        if len(places):
            lower, upper = self.columns.limits(region.lower, region.upper)
            depth = xp.where(of_entries > 0, upper.argmin(0), lower.argmax(0))
            ours = xp.where(of_entries > 0, upper.min(0) <= self.own_box[1], lower.max(0) >= self.own_box[0])
            is_tightest = ours & (np.arange(len(places))[:, None] == depth)
            table = is_tightest * of_entries / self.columns.coefficients
            bounds = take(table.ravel(), np.argsort(places.ravel())[(places < 0).sum() :])
        signed = self.as_stated(xp.concatenate([general, bounds, of_norms]))
        return xp.where(self.constraints.is_equality, 0.0 - signed, abs(signed))


def unit_rows(rows: np.ndarray, metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """R times each row, scaled to length 1, and the lengths.

    The lengths of the bounds come first, and with a factor so do their rows.
    """
    scale, factor = metric.scale, metric.factor
    normals = rows * scale if factor is None else np.concatenate([np.diag(scale), rows * scale]) @ factor.T
    lengths = np.sqrt(np.einsum("ij,ij->i", normals, normals)).clip(1e-150)
    units = np.ascontiguousarray(normals / lengths[:, None])
    return units, np.concatenate([scale, lengths]) if factor is None else lengths
