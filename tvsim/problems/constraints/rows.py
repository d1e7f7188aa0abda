"""A problem's constraints, as one table of labelled rows."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tvsim.compiler.arrays import Array, namespace
from tvsim.compiler.loops import take
from tvsim.compiler.parametric import Parametric
from tvsim.errors import InputError, suggest
from tvsim.problems.constraints.parser import Group, parse_constraint, priced_rows
from tvsim.problems.sample import Sample
from tvsim.problems.symbolic.graph import Graph
from tvsim.problems.symbolic.joined import Joined
from tvsim.problems.symbolic.parser import plain
from tvsim.problems.symbolic.terms import Kink
from tvsim.storage.documents import blame

MAX_CONSTRAINTS = 2_000
MAX_ROWS = 20_000
# A row holds, or is active, within this share of the size of its terms.
ACCURACY = 1e-9


class Constraints(Parametric):
    """The rows lower ≤ A·x ≤ upper, in the order written. Each of the three may follow y and the last decision.

    The kinks of the cost, such as `abs(x - x_last)`, come last, as rows that may be violated at a price. `len`
    counts all rows.

    Attributes
    ----------
    texts : dict
        Each constraint by its label, which is its text unless one was given.
    labels : list of str
        Each row's label: that of its constraint, with an index if that has several rows.
    matrix : scipy.sparse.csr_array
        A, with empty rows where the coefficients vary, and where a norm is limited.
    is_equality, hard : ndarray of bool
        A hard row never gives way.
    varying, priced : ndarray of int
        The rows that have `coefficients` at each sample, and those that have `prices`.
    norm_groups : tuple of (int, ndarray)
        Each row that limits `norm(x[entries] - centres[entries])`, with those entries.
    depends_on_y, depends_on_last, moves : bool
        Whether any row depends on y, on `x_last`, or on either.
    """

    left_out = ("texts", "labels", "matrix")

    def __init__(
        self,
        texts: Mapping[str, str],
        graph: Graph,
        names: Mapping[str, Any],
        hard: Collection[str] = (),
        kinks: Sequence[Kink] = (),
    ) -> None:
        self.texts, self.labels, groups, is_hard = dict(texts), list[str](), list[Group](), list[bool]()
        if unknown := [label for label in hard if label not in texts]:
            raise InputError(
                f"hard: no constraint has the label {unknown[0]!r:.60}. {suggest(unknown[0], texts)}"
            )
        for label, text in texts.items():
            with blame(f"constraint {label!r:.80}"):
                found = parse_constraint(text, graph, names)
            self._label(label, f"({label})" if label == text else label, found)
            groups, is_hard = groups + found, is_hard + [label in hard] * len(found)
        penalties = [priced_rows(graph, kink) for kink in kinks]
        self._label("penalty", "penalty", penalties)
        groups, is_hard, n = groups + penalties, is_hard + [False] * len(penalties), graph.sizes[graph.x]

        def for_each_row(flags: Iterable[bool]) -> np.ndarray:
            return np.repeat(np.array([*flags], bool), [group.size for group in groups])

        def needs(symbol: Any, group: Group, limit: Any) -> bool:
            parts = (limit, group.rate, group.centre, group.price)
            return not limit.is_infinite and any(symbol in graph.variables(p) for p in parts if p is not None)

        def needed(symbol: Any) -> np.ndarray:
            lower = for_each_row(needs(symbol, g, g.lower) for g in groups)
            return np.array([lower, for_each_row(needs(symbol, g, g.upper) for g in groups)])

        self.matrix = sparse.vstack([sparse.csr_array((0, n)), *(g.matrix for g in groups)], format="csr")
        self.is_equality, self.hard = for_each_row(g.is_equality for g in groups), for_each_row(is_hard)
        #: For the lower limits and for the upper ones, whether each row's depends on y, and on x_last.
        self.on_y, self.on_last = needed(graph.y), needed(graph.last)
        self.depends_on_y, self.depends_on_last = bool(self.on_y.any()), bool(self.on_last.any())
        self.moves = self.depends_on_y or self.depends_on_last
        self.varying = np.flatnonzero(for_each_row(g.rate is not None for g in groups))
        self.priced = np.flatnonzero(for_each_row(g.price is not None for g in groups))
        self._lower = Joined(graph, [(g.lower, g.size) for g in groups])
        self._upper = Joined(graph, [(g.upper, g.size) for g in groups])
        self._prices = Joined(graph, [(g.price, g.size) for g in penalties])
        rates = [(g.rate, g.size) for g in groups if g.rate is not None]
        self._rates = Joined(graph, rates, {graph.dx: np.eye(n)} if rates else {})

        balls = [(g.entries, g.centre) for g in groups if g.entries is not None]
        rows = np.flatnonzero(for_each_row(g.entries is not None for g in groups)).tolist()
        self.norm_groups = tuple(zip(rows, (each for entries, _ in balls for each in entries), strict=True))
        self._centres = Joined(graph, [(centre, entries.size) for entries, centre in balls])
        self._centre_places = self._places_in_norms(n)
        lower, upper = self.limits()
        if (hopeless := np.isposinf(lower) | np.isneginf(upper)).any():
            raise InputError(
                f"constraint {self.labels[hopeless.argmax()]!r:.80}: no finite x meets its infinite limit."
            )

    def __len__(self) -> int:
        return len(self.is_equality)

    def limits(self, y: Array = None, x_last: Array = None) -> tuple[Array, Array]:
        """The lower and upper limits. A limit is void, and so infinite, if it needs an argument that is None."""
        return self.limits_at(Sample(y, x_last=x_last))

    def limits_at(self, sample: Sample) -> tuple[Array, Array]:
        """The limits at a sample, or at each of a table. Those that need what it lacks are void.

        They are NaN for a row whose coefficients are not finite, or whose price is negative.
        """
        y, x_last = sample.mean, sample.x_last
        limits = [self._lower(y, x_last), self._upper(y, x_last)]
        xp = namespace(*limits, sample.has_y, sample.has_last)
        if len(self.varying):
            limits = self._undefined(limits, self.varying, ~xp.isfinite(self._slopes(sample)).all(-1))
        if len(self.priced):
            limits = self._undefined(limits, self.priced, ~(self._prices(y, x_last) >= 0))
        for needs, value, has in ((self.on_y, y, sample.has_y), (self.on_last, x_last, sample.has_last)):
            if value is not None and xp is np and np.all(has):
                continue
            lacks = True if value is None else xp.logical_not(has)[..., None]
            for side in np.flatnonzero(needs.any(1) & (value is None or has is not True)):
                limits[side] = xp.where(needs[side] & lacks, (-np.inf, np.inf)[side], limits[side])
        return limits[0], limits[1]

    def coefficients(self, sample: Sample) -> Array:
        """The `varying` rows of A."""
        return _finite(self._slopes(sample))

    def prices(self, sample: Sample) -> Array:
        """What each unit of violation costs, for the `priced` rows."""
        prices = _finite(self._prices(sample.mean, sample.x_last))
        return namespace(prices).maximum(prices, 0.0)

    def centres(self, sample: Sample) -> Array:
        """For each entry of x, the centre of the norm that holds it, or 0."""
        return take(_finite(self._centres(sample.mean, sample.x_last)), self._centre_places)

    def values_at(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """What the limits bound, in NumPy."""
        offsets = x - self.centres(sample)
        rows = np.broadcast_to(x, offsets.shape).reshape(-1, x.shape[-1])
        values = (self.matrix @ rows.T).T.reshape(*offsets.shape[:-1], len(self))
        if len(self.varying):
            values[..., self.varying] = (self.coefficients(sample) @ x[..., None])[..., 0]
        for row, entries in self.norm_groups:
            values[..., row] = np.linalg.norm(offsets[..., entries], axis=-1)
        return values

    def penalty(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """The cost of the priced rows, in NumPy."""
        values, (lower, upper) = self.values_at(x, sample), self.limits_at(sample)
        excess = np.maximum(0.0, np.maximum(lower - values, values - upper))
        return (self.prices(sample) * excess[..., self.priced]).sum(-1)

    def accuracy(self, x: np.ndarray, sample: Sample) -> np.ndarray:
        """By how much each row may be off at one x, and still count as met exactly: a share of its own terms."""
        terms = abs(self.matrix) @ abs(x)
        if len(self.varying):
            terms[self.varying] = (abs(self.coefficients(sample)) @ abs(x)).ravel()
        return ACCURACY * np.maximum(terms, abs(self.values_at(x, sample)).ravel())

    def _slopes(self, sample: Sample) -> Array:
        y, x_last = (None if each is None else each[..., None, :] for each in (sample.mean, sample.x_last))
        slopes = self._rates(y, x_last)
        shape = (*slopes.shape[:-2], len(self._centre_places), len(self.varying))
        return namespace(slopes).broadcast_to(slopes, shape).mT

    def _undefined(self, limits: list[Array], rows: np.ndarray, flags: Array) -> list[Array]:
        places = positions(rows, len(self))
        return [namespace(side, flags).where(take(1.0 * flags, places) > 0, np.nan, side) for side in limits]

    def _label(self, label: str, stem: str, groups: list[Group]) -> None:
        size = sum(group.size for group in groups)
        self.labels += [label] if size == 1 else [f"{stem}[{index}]" for index in range(size)]
        if len(self.labels) > MAX_ROWS:
            raise InputError(f"the constraints have more than the limit of {MAX_ROWS:,} rows.")

    def _places_in_norms(self, n: int) -> np.ndarray:
        places, count = np.full(n, -1), 0
        for row, entries in self.norm_groups:
            if (places[entries] >= 0).any() or len({*entries}) < len(entries):
                raise InputError(
                    f"constraint {self.labels[row]!r:.80}: an entry of x may stand in one norm only, and only once. "
                    "Give the second a variable of its own, by an equality."
                )
            places[entries] = np.arange(count, count := count + len(entries))
        return places


def positions(chosen: np.ndarray, size: int) -> np.ndarray:
    """For each index up to `size`, where it stands among the chosen ones, or −1."""
    places = np.full(size, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _finite(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, 0.0)


def labelled(constraints: Any) -> dict[str, Any]:
    """Each constraint by its label, from one constraint, a list, or a table of labelled ones."""
    if isinstance(constraints, str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    found: dict[str, Any] = {}
    for item in [constraints] if isinstance(constraints, Mapping) else constraints:
        for label, text in item.items() if isinstance(item, Mapping) else [(None, item)]:
            if not isinstance(text, str) or not isinstance(label, str | None):
                raise InputError(f'constraints: {text!r:.60} must be text, such as "sum(x) == 1".')
            text = plain(text)
            name, copies = label or text, 1
            if label in found:
                raise InputError(f"constraints: the label '{label}' is used twice.")
            while name in found:
                name = f"{text} #{(copies := copies + 1)}"
            found[name] = text
            if len(found) > MAX_CONSTRAINTS:
                raise InputError(
                    f"there are more than {MAX_CONSTRAINTS:,} constraints. Write many as A @ x <= b."
                )
    return found


def as_labels(hard: Any) -> tuple[str, ...]:
    """The labels in `hard`. That of a constraint without one is its text."""
    labels = [hard] if isinstance(hard, str) or not isinstance(hard, Iterable) else list(hard)
    if hard is not None and not all(isinstance(label, str) for label in labels):
        raise InputError(f'hard = {hard!r:.60} must list the labels of constraints, such as ["balance"].')
    return () if hard is None else tuple(plain(label) if "=" in label else label for label in labels)
