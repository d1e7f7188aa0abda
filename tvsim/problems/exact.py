"""The exact optimizer for many samples at once, for a problem without constraints.

A table of samples takes each step together, which is a hundred times as quick in NumPy as one sample at a time.
The steps are plain, and leave the samples that they do not finish to `newton_steps`.
"""

from typing import TYPE_CHECKING

import numpy as np

from tvsim.problems.constraints.groups import Groups
from tvsim.problems.newton import is_short

if TYPE_CHECKING:
    from tvsim.problems.problem import Problem

CHUNK_ENTRIES = 2**16  # stays in the processor's cache
NEWTON_STEPS, HALVINGS = 60, 30
# Entries that share a step may differ so much in curvature before the slower ones' steps are lost in rounding.
UNEVEN = 1e6


def solve(f: "Problem", y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Minimize Σⱼ weights[j]·f(x; y[k, j]) + g(x) for each k. The rows that were not finished are NaN."""
    mu, L, *sources = f.curvature
    # Gradient steps cost O(n) and need about 18·L/μ of them; a Newton step costs O(n³).
    easy = mu and L and set(sources) == {"derived"} and L / mu <= max(10, f.n)
    entries = y.shape[1] * max(f.n, f.d) if easy else y.shape[1] * f.n**2 // 8
    rows, x = max(CHUNK_ENTRIES // max(entries, 1), 1), np.empty((len(y), f.n))
    with np.errstate(all="ignore"):
        for start in range(0, len(y), rows):
            chunk = slice(start, start + rows)
            x[chunk] = (_descend if easy else _newton)(f, y[chunk], weights)
    return x


def _descend(f: "Problem", y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Prox-gradient steps, until their contraction factor has brought the distance from 0 down to rounding."""
    step, factor = 2 / (f.mu + f.L), (f.L - f.mu) / (f.L + f.mu)
    x, left = np.zeros((len(y), f.n)), 1.0
    while left > 1e-15:
        x, left = f.regularizer.prox(x - step * f.gradient(x, y, weights), step), left * factor
    return x


def _newton(f: "Problem", y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    g = f.regularizer
    x = np.tile(g.project(np.zeros(f.n)), (len(y), 1))
    x[~np.isfinite(f.cost(x, y, weights))] = g.project(np.ones(f.n))
    solution, rows = np.full(x.shape, np.nan), np.arange(len(y))
    labels = g.coupling(f.n) if g.is_parametric else np.zeros(f.n, int)
    for _ in range(NEWTON_STEPS):
        x, done = _newton_step(f, labels, x, y[rows], weights)
        solution[rows[done]] = x[done]
        going = ~done & np.isfinite(x).all(1)
        x, rows = x[going], rows[going]
        if not len(rows):
            break
    return solution


def _newton_step(
    f: "Problem", labels: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's step towards a fixed point of the prox-gradient step, halved until the cost falls.

    It returns the next points, NaN where it gives up, and whether each is the optimizer.
    """
    g, identity, hessian = f.regularizer, np.eye(f.n), f.hessian(x, y, weights)
    diagonal, gradient = hessian.diagonal(0, 1, 2), f.gradient(x, y, weights)
    shared = diagonal if labels.max() < 0 else Groups.of(labels).pooled(diagonal, np)
    unit = shared**-0.5  # in which the Hessian is scaled, and the step is one over a bound on its eigenvalues
    hessian = unit[:, :, None] * hessian * unit[:, None]
    size = 1 / abs(hessian).sum(2).max(1, keepdims=True)
    step = (size * unit**2)[:, : None if labels.any() else 1]

    forward = x - step * gradient
    end, jacobian = g.prox(forward, step), g.prox_derivative(forward[:, None], step[:, None], identity)
    # x − end, but without the cancellation that would cost digits when L/μ is large.
    residual = np.where(end == forward, step * gradient, x - end) / unit
    system = identity - jacobian + jacobian @ (size[:, None] * hessian)
    try:
        direction = -np.linalg.solve(system, residual[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return np.full(x.shape, np.nan), np.zeros(len(x), bool)

    cost = f.cost(x, y, weights)
    is_fit = np.isfinite(cost) & (shared < UNEVEN * diagonal).all(1)
    done = is_fit & is_short(x, unit * direction, residual / size / unit, diagonal, cost, np)
    level = cost + g.value(x) + 1e-12 * (abs(cost) + abs(x * gradient).sum(1))
    found, share, worse = np.full(x.shape, np.nan), 1.0, np.flatnonzero(is_fit)
    for _ in range(HALVINGS):
        point, own = x[worse] + share * (unit * direction)[worse], step[worse]
        if f.is_regularized:  # one more prox-gradient step lands on g's kinks, and in its domain
            point = g.prox(point - own * f.gradient(point, y[worse], weights), own)
        better = done[worse] | (f.cost(point, y[worse], weights) + g.value(point) <= level[worse])
        found[worse[better]], worse, share = point[better], worse[~better], share / 2
        if not len(worse):
            break
    return found, done
