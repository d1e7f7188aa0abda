"""μ and L: derived from the cost, declared by its author, or estimated over data."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from tvsim.errors import InputError
from tvsim.errors.checks import as_number
from tvsim.problems.regularizers import Regularizer
from tvsim.problems.smooth import SmoothCost

Source = Literal["derived", "declared", "estimated", "unknown"]
ROUNDING = 1e-12
# Hessians are sampled at so many matrix entries at most, and L gets this margin for those not seen.
SAMPLED_ENTRIES = 4_000_000
MARGIN = 1.1


class Curvature(NamedTuple):
    """The bounds μ·I ⪯ ∇²f ⪯ L·I, and where each came from."""

    mu: float | None
    L: float | None
    mu_source: Source
    L_source: Source

    def __str__(self) -> str:
        pairs = ("mu", self.mu, self.mu_source), ("L", self.L, self.L_source)
        return ", ".join(f"{k} unknown" if v is None else f"{k} = {v:.6g} ({how})" for k, v, how in pairs)


def derive(f: SmoothCost, g: Regularizer, mu: float | None, L: float | None) -> Curvature:
    """Bounds from the cost's form. Declared ones take their place, unless the cost contradicts them."""
    lower, upper = (
        None if side is None else np.linalg.eigvalsh(np.broadcast_to(side, (f.n, f.n)))
        for side in f._cost.hessian_bounds
    )
    least = None if lower is None or lower[0] <= ROUNDING * abs(lower).max() else _tidy(lower[0])
    most = None if upper is None else _tidy(upper[-1])
    if upper is not None and upper[0] <= ROUNDING * abs(upper).max():
        raise _not_strongly_convex(upper[0], "")
    if least is None and mu is None and (lower is not None or not f.hessian_depends_on_y):
        _check_convex(*_probe(f, g))

    if mu is not None:
        mu = as_number(mu, "mu", positive=True)
    if L is not None:
        L = as_number(L, "L", positive=True)
    if mu is not None and upper is not None and mu > upper[0] * (1 + 1e-9):
        raise InputError(f"mu = {mu:g} is too large: the Hessian's least eigenvalue is at most {upper[0]:g}.")
    if L is not None and lower is not None and lower[-1] * (1 - 1e-9) > L:
        raise InputError(
            f"L = {L:g} is too small: the Hessian's largest eigenvalue is at least {lower[-1]:g}."
        )
    found = Curvature(mu or least, L or most, _source(mu, least), _source(L, most))
    if found.mu and found.L and found.mu > found.L:
        raise InputError(f"mu = {found.mu:g} must not exceed L = {found.L:g}.")
    return found


def check_declared(f: SmoothCost, g: Regularizer, known: Curvature) -> None:
    """Refuse a declared bound that a Hessian breaks, where the cost's form gives a true one.

    Elsewhere a declaration may be meant for the range of the data, which `estimate` checks.
    """
    lower, upper = f._cost.hessian_bounds
    if "declared" not in known or f.hessian_depends_on_y or lower is None or upper is None:
        return
    eigenvalues = _probe(f, g)[1]
    least, most = np.nanmin(eigenvalues, initial=np.inf), np.nanmax(eigenvalues, initial=0.0)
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
    f: SmoothCost, g: Regularizer, known: Curvature, y: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
) -> Curvature:
    """Fill in, from the Hessians around the samples' optimizers, what is unknown or what they contradict."""
    if known.mu_source == known.L_source == "derived":
        return known
    y = y[np.isfinite(y).all(1)]
    if not len(y):
        raise InputError("mu and L cannot be estimated: no sample is complete.")
    count = max(SAMPLED_ENTRIES // (3 * f.n**2), 2)
    if len(y) > count:
        spread = np.linspace(0, len(y) - 1, count // 2).astype(int)
        y = y[np.union1d(spread, np.argsort((y**2).sum(1))[-(count // 2) :])]
    start = np.broadcast_to(g.project(np.zeros(f.n)), (len(y), f.n))
    _check_convex(start, _eigenvalues(f, start, y))
    optimizers = solve(y)
    # A filter starts at zero, and meets each sample from near the previous one's optimizer.
    points = np.concatenate([start, optimizers, np.roll(optimizers, 1, axis=0)])
    eigenvalues = _eigenvalues(f, points, np.tile(y, (3, 1)))
    _check_convex(points, eigenvalues)
    least, most = float(np.nanmin(eigenvalues)), float(np.nanmax(eigenvalues))
    if known.mu is None or least < known.mu * (1 - 1e-9):
        known = known._replace(mu=least / MARGIN, mu_source="estimated")
    if known.L is None or most > known.L * (1 + 1e-9):
        known = known._replace(L=most * MARGIN, L_source="estimated")
    return known


def _source(declared: float | None, derived: float | None) -> Source:
    return "declared" if declared else "derived" if derived else "unknown"


def _tidy(eigenvalue: float) -> float:
    """Drop the eigensolver's rounding, so that 1 is not 0.9999999999999998."""
    return float(f"{eigenvalue:.13g}")


def _eigenvalues(f: SmoothCost, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One row a point; NaN outside the cost's domain."""
    hessians = f.hessian(x, y)
    defined = np.isfinite(hessians).all((1, 2)) & np.isfinite(f.cost(x, y))
    eigenvalues = np.full(x.shape, np.nan)
    eigenvalues[defined] = np.linalg.eigvalsh(hessians[defined])
    return eigenvalues


def _probe(f: SmoothCost, g: Regularizer) -> tuple[np.ndarray, np.ndarray]:
    scales = np.repeat([0.0, 1.0, 0.1, 3.0, 30.0, 1e3], 4 if f.n <= 100 else 1)[:, None]
    points = g.project(scales * np.random.default_rng(0).normal(size=(len(scales), f.n)))
    return points, _eigenvalues(f, points, np.ones(f.d))


def _check_convex(points: np.ndarray, eigenvalues: np.ndarray) -> None:
    least, most = eigenvalues[:, 0], abs(eigenvalues).max(1)
    # Beside a huge eigenvalue a small one is lost in rounding, so such a point shows nothing.
    telling = most <= 1e6 * np.nanmin(most, initial=np.inf)
    for index in np.flatnonzero((least <= ROUNDING * most) & (telling | (least < -1e-6 * most)))[:1]:
        place = np.array2string(points[index], precision=3, threshold=6)
        raise _not_strongly_convex(least[index], f" at x = {place}")


def _not_strongly_convex(eigenvalue: float, place: str) -> InputError:
    return InputError(
        f"the cost is not strongly convex in x: its Hessian has an eigenvalue of {round(eigenvalue, 10) + 0:.3g}"
        f"{place}. Add a term such as 0.01*sum(x**2), or check the signs."
    )
