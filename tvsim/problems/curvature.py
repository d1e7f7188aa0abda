"""μ and L: derived from the cost, declared by its author, or estimated over data."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from tvsim.errors import InputError
from tvsim.errors.checks import as_number
from tvsim.problems.constraints import Constraints
from tvsim.problems.cost import Cost
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.regularizers.base import Pieces
from tvsim.problems.sample import Sample
from tvsim.problems.scaling import natural_scale

Source = Literal["derived", "declared", "estimated", "unknown"]
# An eigenvalue counts as zero below this, once the Hessian has a unit diagonal.
ROUNDING = 1e-12
SEMIDEFINITE = 1e-9  # a singular matrix that was rounded may have an eigenvalue so far below zero
# Hessians are sampled at so many matrix entries at most, and L gets this margin for those not seen.
SAMPLED_ENTRIES = 4_000_000
MARGIN = 1.1
# Without data, a bound is estimated only if the eigenvalue varies by less than this factor.
STEADY = 100
# It is probed at sizes up to so many powers of ten from 1, which is wide enough for any units.
DECADES = 20


class Curvature(NamedTuple):
    """The bounds μ·I ⪯ ∇²f ⪯ L·I, and where each came from."""

    mu: float | None
    L: float | None
    mu_source: Source
    L_source: Source

    @property
    def estimated(self) -> tuple[str, ...]:
        """Which of "mu" and "L" rest on an estimate."""
        sources = {"mu": self.mu_source, "L": self.L_source}
        return tuple(name for name, source in sources.items() if source == "estimated")

    def __str__(self) -> str:
        pairs = ("mu", self.mu, self.mu_source), ("L", self.L, self.L_source)
        return ", ".join(f"{k} unknown" if v is None else f"{k} = {v:.6g} ({how})" for k, v, how in pairs)


class Spectrum(NamedTuple):
    """The extreme eigenvalues of symmetric matrices, and the least after scaling to a unit diagonal.

    Units cannot change `scaled`, so it decides whether a matrix is definite.
    """

    least: np.ndarray
    most: np.ndarray
    scaled: np.ndarray

    @classmethod
    def of(cls, matrices: np.ndarray) -> "Spectrum":
        """NaN for a matrix that is not finite."""
        shape, matrices = matrices.shape[:-2], matrices.reshape(-1, *matrices.shape[-2:])
        finite = np.isfinite(matrices).all((1, 2))
        found = np.full((3, len(matrices)), np.nan)
        found[:, finite] = _extremes(matrices[finite])
        return cls(*found.reshape(3, *shape))


def _extremes(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    diagonals = matrices.diagonal(0, 1, 2)
    if np.count_nonzero(matrices) == np.count_nonzero(diagonals):
        return diagonals.min(1), diagonals.max(1), np.sign(diagonals.min(1))
    least, most = np.linalg.eigvalsh(matrices)[:, [0, -1]].T
    scaled = least / np.maximum(most, abs(least)).clip(np.finfo(float).tiny)  # at most the true one in size
    # Beside a huge eigenvalue a small one is lost in rounding. It is then taken from the inverse's largest.
    for index in np.flatnonzero(abs(scaled) < 1e-4):
        roots = np.sqrt(np.where(diagonals[index] == 0, 1.0, abs(diagonals[index])))
        values, vectors = np.linalg.eigh(matrices[index] / roots / roots[:, None])
        scaled[index] = values[0]
        if values[0] > ROUNDING:
            least[index] = np.linalg.norm(vectors / np.sqrt(values) / roots[:, None], 2) ** -2
    return least, most, scaled


def derive(f: Cost, g: Regularizer, rows: Constraints, mu: float | None, L: float | None) -> Curvature:
    """Bounds from the cost's form. Declared ones take their place, unless the cost contradicts them."""
    lower, upper = (
        None if side is None else Spectrum.of(np.broadcast_to(side, (f.n, f.n))) for side in f.bounds
    )
    least = None if lower is None or lower.scaled <= ROUNDING else _tidy(lower.least)
    most = None if upper is None else _tidy(upper.most)
    if upper is not None and not _is_curved(f, upper):
        raise _not_strongly_convex(upper, "")
    if least is None and mu is None and (lower is not None or not f.form.hessian_depends_on_y):
        _check_convex(f, *_probe(f, g))
    is_flat = upper is not None and upper.scaled <= ROUNDING
    if is_flat:
        least = _least_along_equalities(f, g, rows)

    if mu is not None:
        mu = as_number(mu, "mu", positive=True)
    if L is not None:
        L = as_number(L, "L", positive=True)
    ceiling = np.inf if upper is None else (least or 0.0) if is_flat else upper.least
    if mu is not None and mu > ceiling * (1 + 1e-9):
        raise InputError(f"mu = {mu:g} is too large: the Hessian's least eigenvalue is at most {ceiling:g}.")
    if L is not None and lower is not None and lower.most * (1 - 1e-9) > L:
        raise InputError(
            f"L = {L:g} is too small: the Hessian's largest eigenvalue is at least {lower.most:g}."
        )
    found = Curvature(mu or least, L or most or None, _source(mu, least), _source(L, most))
    if found.mu and found.L and found.mu > found.L:
        raise InputError(f"mu = {found.mu:g} must not exceed L = {found.L:g}.")
    return found if f.has_bounds_by_form else _probed(f, g, found)


def is_flat(f: Cost) -> bool:
    """Whether the Hessian is known to be singular."""
    upper = f.bounds.upper
    return upper is not None and bool(Spectrum.of(np.broadcast_to(upper, (f.n, f.n))).scaled <= ROUNDING)


def along_equalities(f: Cost, g: Regularizer, rows: Constraints, known: Curvature) -> Curvature:
    """The bounds on another set. Only the μ of a cost with a singular Hessian depends on it."""
    if not f.form.is_quadratic or not is_flat(f):
        return known
    mu = _least_along_equalities(f, g, rows)
    return known._replace(mu=mu, mu_source=_source(None, mu))


def _least_along_equalities(f: Cost, g: Regularizer, rows: Constraints) -> float | None:
    """The least curvature in the directions that equalities with constant coefficients leave free, if not 0."""
    if f.bounds.lower is None:
        return None
    hessian, own = np.broadcast_to(f.bounds.lower, (f.n, f.n)), g.pieces(f.n) or Pieces()
    own_normals = np.reshape(own.matrix, (-1, f.n))[np.equal(*own.limits)]
    normals = np.vstack([rows.matrix[rows.is_equality].toarray(), own_normals])
    if not normals.any() or not hessian.any():
        return None
    # Judged where the Hessian has a unit diagonal. An entry without curvature takes its unit from the rows.
    units = natural_scale(hessian.diagonal().clip(0), sparse.csr_array(normals))[0]
    scaled = normals * units
    free = units[:, None] * scipy.linalg.null_space(scaled / abs(scaled).max(1, keepdims=True).clip(1e-300))
    if not free.size:  # the equalities leave one point, so any μ holds
        return _tidy(np.linalg.eigvalsh(hessian)[-1])
    values, vectors = np.linalg.eigh(free.T @ hessian @ free)
    return _tidy(np.linalg.norm(free @ vectors / np.sqrt(values), 2) ** -2) if values[0] > ROUNDING else None


def _probed(f: Cost, g: Regularizer, known: Curvature) -> Curvature:
    """Estimate what is unknown from points of many sizes, if the Hessian there shows no trend with the size."""
    if known.mu and known.L:
        return known
    count = np.clip(SAMPLED_ENTRIES // (16 * f.n**2), 6, 20 * DECADES)
    sizes, rng = np.r_[0, np.logspace(-DECADES, DECADES, count - 1)][:, None], np.random.default_rng(0)
    # The data have units of their own, so at every other point their size runs the other way.
    data_sizes = np.where(np.arange(count)[:, None] % 2, sizes[::-1], sizes)
    points = g.project(sizes * rng.normal(size=(count, f.n)))
    seen = _spectra(f, points, data_sizes * rng.normal(size=(count, f.d)))
    if not np.isfinite(seen.most).all():
        return known
    if known.L is None and 0 < seen.most.max() <= STEADY * seen.most.min():
        known = known._replace(L=float(seen.most.max()) * MARGIN, L_source="estimated")
    if known.mu is None and seen.scaled.min() > ROUNDING and seen.least.max() <= STEADY * seen.least.min():
        known = known._replace(mu=float(seen.least.min()) / MARGIN, mu_source="estimated")
    return known


def check_declared(f: Cost, g: Regularizer, known: Curvature) -> None:
    """Refuse a declared bound that a Hessian breaks, where the cost's form gives a true one.

    Elsewhere a declaration may be meant for the range of the data, which `estimate` checks.
    """
    lower, upper = f.bounds
    if "declared" not in known or f.form.hessian_depends_on_y or lower is None or upper is None or is_flat(f):
        return
    probed = _probe(f, g)[1]
    least, most = np.nanmin(probed.least, initial=np.inf), np.nanmax(probed.most, initial=0.0)
    for name, bound, seen, broken in (
        ("mu", known.mu, least, known.mu and least < known.mu * (1 - 1e-9)),
        ("L", known.L, most, known.L and most > known.L * (1 + 1e-9)),
    ):
        if broken:
            raise InputError(
                f"{name} = {bound:g} is no bound: the Hessian has an eigenvalue of {seen:g}. "
                "Correct it, or leave it out."
            )


def estimate(
    f: Cost, g: Regularizer, known: Curvature, y: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
) -> Curvature:
    """Fill in, from the Hessians around the samples' optimizers, what is unknown or what they contradict."""
    if known.mu_source == known.L_source == "derived" or is_flat(f):
        return known
    y = y[np.isfinite(y).all(1)]
    if not len(y):
        raise InputError("mu and L cannot be estimated: no sample is complete.")
    count = max(SAMPLED_ENTRIES // (3 * f.n**2), 2)
    if len(y) > count:
        spread = np.linspace(0, len(y) - 1, count // 2).astype(int)
        y = y[np.union1d(spread, np.argsort((y**2).sum(1))[-(count // 2) :])]
    start = np.broadcast_to(g.project(np.zeros(f.n)), (len(y), f.n))
    _check_convex(f, start, _spectra(f, start, y))
    optimizers = solve(y)
    # A filter starts at zero, and meets each sample from near the previous one's optimizer.
    points = np.concatenate([start, optimizers, np.roll(optimizers, 1, axis=0)])
    seen = _spectra(f, points, np.tile(y, (3, 1)))
    _check_convex(f, points, seen)
    least, most = float(np.nanmin(seen.least)), float(np.nanmax(seen.most))
    if f.form.is_quadratic and np.nanmin(seen.scaled) <= ROUNDING:
        known = known._replace(mu=None, mu_source="unknown")
    elif known.mu is None or least < known.mu * (1 - 1e-9):
        known = known._replace(mu=least / MARGIN, mu_source="estimated")
    if known.L is None or most > known.L * (1 + 1e-9):
        known = known._replace(L=most * MARGIN, L_source="estimated")
    return known


def _source(declared: float | None, derived: float | None) -> Source:
    return "declared" if declared else "derived" if derived else "unknown"


def _tidy(eigenvalue: np.ndarray) -> float:
    """Drop the eigensolver's rounding, so that 1 is not 0.9999999999999998."""
    return float(f"{eigenvalue:.13g}")


def _spectra(f: Cost, x: np.ndarray, y: np.ndarray) -> Spectrum:
    """The Hessian's at each point; NaN outside the cost's domain."""
    sample = Sample(y, x_last=abs(x))
    return Spectrum.of(np.where(np.isfinite(f.value(x, sample))[:, None, None], f.hessian(x, sample), np.nan))


def _probe(f: Cost, g: Regularizer) -> tuple[np.ndarray, Spectrum]:
    """A few points, and the Hessian's spectrum at each. They can show that a claim is false, but not that it holds."""
    scales = np.repeat([0.0, 1.0, 0.1, 3.0, 30.0, 1e3], 4 if f.n <= 100 else 1)[:, None]
    points = g.project(scales * np.random.default_rng(0).normal(size=(len(scales), f.n)))
    points = points[: 1 if f.form.is_quadratic else None]
    return points, _spectra(f, points, np.ones(f.d))


def _is_curved(f: Cost, seen: Spectrum) -> np.ndarray:
    """A quadratic cost may be flat, since it is still solved exactly. NaN passes."""
    return ~(seen.scaled <= (-SEMIDEFINITE if f.form.is_quadratic else ROUNDING))


def _check_convex(f: Cost, points: np.ndarray, seen: Spectrum) -> None:
    # Where one term curves far more than elsewhere, it hides the others in rounding, so that point shows nothing.
    size = np.maximum(abs(seen.least), abs(seen.most))
    telling = size <= 1e6 * np.nanmin(size, initial=np.inf)
    flat = ~_is_curved(f, seen) & (telling | (seen.scaled < -1e-6))
    if flat.any():
        index = flat.argmax()
        place = np.array2string(points[index], precision=3, threshold=6)
        raise _not_strongly_convex(Spectrum(*(part[index] for part in seen)), f" at x = {place}")


def _not_strongly_convex(seen: Spectrum, place: str) -> InputError:
    eigenvalue = "an eigenvalue of 0" if seen.scaled >= -ROUNDING else "a negative eigenvalue"
    return InputError(
        f"the cost is not strongly convex in x: its Hessian has {eigenvalue}{place}. "
        "Add a term such as 0.01*sum(x**2), or check the signs."
    )
