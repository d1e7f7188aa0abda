"""The exact optimizer for many samples at once, for a problem without constraints."""

from typing import TYPE_CHECKING

import numpy as np

from tvsim.compiler.arrays import Array
from tvsim.errors import InputError
from tvsim.problems.curvature import Curvature
from tvsim.problems.regularizers import Regularizer, Unregularized

if TYPE_CHECKING:
    from tvsim.problems.problem import Problem

TOLERANCE = 1e-11
EPSILON = np.finfo(float).eps
CHUNK_ENTRIES = 2**16  # stays in the processor's cache
NEWTON_STEPS, HASTY_STEPS = 500, 20


def solve(
    f: "Problem", g: Regularizer, curvature: Curvature, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Minimize Σⱼ weights[j]·f(x; y[k, j]) + g(x) for each k."""
    mu, L, *sources = curvature
    # Gradient steps cost O(n) and need about 15·L/μ of them; a Newton step costs O(n³).
    easy = mu and L and set(sources) == {"derived"} and L / mu <= max(10, f.n)
    entries = y.shape[1] * max(f.n, f.d) if easy else y.shape[1] * f.n**2 // 8
    rows = max(CHUNK_ENTRIES // max(entries, 1), 1)
    x = np.empty((len(y), f.n))
    with np.errstate(all="ignore"):
        for start in range(0, len(y), rows):
            chunk = slice(start, start + rows)
            x[chunk] = (
                _descend(f, g, mu, L, y[chunk], weights)
                if mu and L and easy
                else _newton(f, g, y[chunk], weights)
            )
    require_found(np.isfinite(x).all(1))
    return x


def require_found(found: Array) -> None:
    if not found.all():
        raise InputError(
            f"no optimizer was found for sample {found.argmin()}: the cost is not finite there, too close to flat, "
            "or so large that rounding hides the optimizer. "
            "Check that sample, and keep x within the cost's domain by a regularizer or constraints."
        )


def _descend(
    f: "Problem", g: Regularizer, mu: float, L: float, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Prox-gradient steps, as many as their contraction factor shows to be enough."""
    step, factor = 2 / (mu + L), (L - mu) / (L + mu)

    def improve(x: np.ndarray) -> np.ndarray:
        return g.prox(x - step * f.gradient(x, y, weights), step)

    x = improve(np.zeros((len(y), f.n)))
    lengths = np.linalg.norm(x, axis=1)
    distance = lengths.max(initial=0.0, where=np.isfinite(lengths)) * factor / (1 - factor)
    target = min(TOLERANCE, 1e-13 * lengths.min(initial=np.inf, where=lengths > 0))
    while distance > target:
        x, distance = improve(x), distance * factor
    return x


def _newton(f: "Problem", g: Regularizer, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Semismooth Newton steps on the prox-gradient residual, kept safe by the forward-backward envelope."""
    x = np.tile(g.project(np.zeros(f.n)), (len(y), 1))
    undefined = ~np.isfinite(f.cost(x, y, weights))
    x[undefined] = g.project(np.ones(f.n))
    solution, rows = np.full(x.shape, np.nan), np.arange(len(y))
    for count in range(NEWTON_STEPS):
        careful = not isinstance(g, Unregularized) and count >= HASTY_STEPS
        x, done = _newton_step(f, g, x, y[rows], weights, careful)
        solution[rows[done]] = g.project(x[done]) if done.any() else 0.0
        going = ~done & np.isfinite(x).all(1)
        x, rows = x[going], rows[going]
        if not len(rows):
            break
    return solution


def _newton_step(
    f: "Problem", g: Regularizer, x: np.ndarray, y: np.ndarray, weights: np.ndarray, careful: bool
) -> tuple[np.ndarray, np.ndarray]:
    identity = np.eye(f.n)
    hessian = f.hessian(x, y, weights)
    step = 0.5 / np.abs(hessian).sum(2).max(1, keepdims=True)

    def envelope(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The envelope's value, the prox-gradient step's end, and the prox's argument."""
        gradient = f.gradient(point, y, weights)
        forward = point - step * gradient
        end = g.prox(forward, step)
        model = ((gradient + (end - point) / (2 * step)) * (end - point)).sum(1)
        return f.cost(point, y, weights) + model + g.value(end), end, forward

    for _ in range(60):  # shorten the step until the cost lies under the envelope
        level, safe, forward = envelope(x)
        rounding = 1e-12 * (abs(level) + abs(x * (x - forward) / step).sum(1))
        long = ~(f.cost(safe, y, weights) + g.value(safe) <= level + rounding) & np.isfinite(level)
        if not long.any():
            break
        step[long] /= 2

    jacobian = g.prox_derivative(forward[:, None], step[:, None], identity)
    # x − safe, but without the cancellation that would cost digits when L/μ is large.
    descent = step * f.gradient(x, y, weights)
    residual = np.where(safe == forward, descent, x - safe)
    system = identity - jacobian + jacobian @ (step[:, None] * hessian)
    try:
        direction = -np.linalg.solve(system, residual[..., None])[..., 0]
    except np.linalg.LinAlgError:
        direction = -residual

    # The test is on the Newton step, which estimates the distance left. The residual understates it.
    scale, length = abs(x).max(1), abs(direction).max(1)
    done = (length <= TOLERANCE * np.minimum(1, scale)) | (abs(residual).max(1) <= 4 * EPSILON * scale)
    done |= abs(residual).max(1) <= 4 * EPSILON * abs(descent).max(1)
    origin, share = safe, np.ones((len(x), 1))
    if careful:
        # Halving hops across a kink of g for ever if L/μ is large. The envelope's least point lies on the kink.
        along, low = direction - step * (hessian @ direction[..., None])[..., 0], np.zeros_like(share)
        for _ in range(50):
            point = x + (middle := (low + share) / 2) * direction
            falls = (along * (point - envelope(point)[1])).sum(1, keepdims=True) < 0
            low, share = np.where(falls, middle, low), np.where(falls, share, middle)
        origin = x
    for _ in range(40):
        candidate = origin + share * (x + direction - origin)
        reached, end, _ = envelope(candidate)
        # Where the cost curves more than the step allows for, the envelope falls below it and misleads.
        reached = np.maximum(reached, f.cost(end, y, weights) + g.value(end))
        worse = ~(reached <= level + rounding - 1e-4 * (residual**2 / step).sum(1)) & ~done
        if not worse.any():
            break
        share[worse] /= 2
    done |= (length <= 1e-10 * np.maximum(1, 1e-3 * scale)) & (length <= 1e-9 * np.maximum(scale, 1e-6))
    return np.where(worse[:, None], safe, candidate), done & np.isfinite(level)
