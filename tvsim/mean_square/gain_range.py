"""The values that a gain can take as it varies: K = centre + Δ·radius, with ‖Δ‖ ≤ 1."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.blocks import Correction, KalmanGain, Prediction, ScheduledGain
from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_moderate
from tvsim.mean_square.closing import too_large
from tvsim.mean_square.kalman_range import Ball, kalman_range
from tvsim.mean_square.slopes import Slopes
from tvsim.mean_square.tracing import Call, Traceable
from tvsim.solvers import Gradient

_POINTS_IN_A_CELL = 64
_LARGEST_KALMAN = 200
_SOURCES: dict[str, type[Prediction] | type[Correction]] = {"F": Prediction, "H": Correction}
_OBSERVE = (
    "Or pass gains=, the K recorded in a run, for a bound that holds while the gain stays within their range."
)


class GainRange(NamedTuple):
    centre: np.ndarray
    radius: np.ndarray
    #: How the range was found, as a sentence.
    origin: str
    #: The first sample at which it holds.
    start: int = 0
    estimated: bool = False


def gain_range(loop: Traceable, call: Call, slopes: Slopes, observed: Any) -> GainRange:
    block, name = loop.wiring.systems[call.block], loop.wiring.names[call.block]
    if observed is not None:
        found = _observed(observed, loop.problem.n)
    elif isinstance(block, ScheduledGain):
        found = _scheduled(block, name)
    else:
        found = _kalman(loop, call, slopes)
    size, spread = (np.linalg.norm(np.atleast_2d(each), 2) for each in found[:2])
    return found._replace(
        origin=f"The gain of block '{name}' stays within {spread:.3g} of a matrix of norm {size:.3g}. {found.origin}"
    )


def _observed(gains: Any, n: int) -> GainRange:
    gains = as_moderate(gains, "gains")
    if gains.ndim != 3 or not len(gains) or gains.shape[1:] not in ((1, 1), (n, n)):
        raise InputError(
            f"gains has shape {gains.shape}, but it needs one {n} by {n} matrix a sample, as in "
            "simulate(loop, y, record=['K']).K[50:]."
        )
    origin = (
        f"That is the range of the {len(gains):,} gains given, so the bound holds only while K stays in it."
    )
    return GainRange(*_enclosure(gains, 0.0), origin, estimated=True)


def _scheduled(block: ScheduledGain, name: str) -> GainRange:
    """From points in each cell. Between them, K(θ + t) − K(θ) = t·Y(θ + t)⁻¹(W₁ − Y₁K(θ))."""
    Y0, Y1, W0, W1 = (part[:, None] for part in block.schedule)
    cells, points = len(Y0), 2 + _POINTS_IN_A_CELL * (Y1.any() or W1.any())
    theta = ((np.arange(cells)[:, None] + np.linspace(0, 1, points)) / cells)[..., None, None]
    Y, reach = Y0 + theta * Y1, 0.5 / cells / (points - 1)
    least = np.linalg.svd(Y, compute_uv=False)[..., -1] - reach * _norms(Y1)
    if least.min() <= 0:
        raise CertificateError(f"No certificate covers block '{name}': its Y(θ) is singular, or nearly so.")
    K = np.linalg.solve(Y, W0 + theta * W1)
    between = reach * _norms(W1 - Y1 @ K) / least
    origin = "That covers its schedule for every θ in [0, 1], in any order."
    return GainRange(*_enclosure(K.reshape(-1, *K.shape[2:]), between.ravel()), origin)


def _enclosure(gains: np.ndarray, slack: Any) -> tuple[np.ndarray, np.ndarray]:
    centre = (gains.min(0) + gains.max(0)) / 2
    return centre, np.asarray((_norms(gains - centre) + slack).max())


def _norms(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.norm(matrices, 2, axis=(-2, -1))


def _kalman(loop: Traceable, call: Call, slopes: Slopes) -> GainRange:
    block: KalmanGain = loop.wiring.systems[call.block]
    refusal = f"No certificate covers block '{loop.wiring.names[call.block]}'"
    if block.Q is None or block.R is None or block.horizon:
        raise CertificateError(f"{refusal}: its Q or R varies with time. Make them constant. {_OBSERVE}")
    if loop.problem.n > _LARGEST_KALMAN:
        raise too_large(f"the range of a Kalman gain is found for n up to {_LARGEST_KALMAN}")
    jacobians = []
    for (port, kind), value in zip(_SOURCES.items(), call.details, strict=True):
        if isinstance(value, np.ndarray):
            jacobians.append(Ball(value, 0.0))
            continue
        taps = next(route.taps for route in loop.plan.feeds[call.block] if route.name == port)
        source: Any = loop.wiring.systems[taps[0].block]
        direct = taps == ((taps[0].block, port, None),) and taps[0].block >= 0
        if not (direct and type(source) is kind and type(source.solver) is Gradient):
            raise CertificateError(
                f"{refusal}: its {port} does not come straight from the gradient steps of a {kind.__name__}, so "
                f"its range is not known. Wire it so. {_OBSERVE}"
            )
        steps = _product(slopes, int(source.steps), source.step_size, not loop.problem.is_smooth)
        rest = steps._replace(centre=np.eye(loop.problem.n) - steps.centre)
        jacobians.append(steps if port == "F" else rest)
    F, H = jacobians
    if (found := kalman_range(F, H, block.Q, block.R, block.floor)) is None:
        cause = "the Hessian's range" if loop.problem.is_smooth else "a constraint that may be active or not"
        raise CertificateError(
            f"{refusal}: {cause} lets its Jacobians vary so much that no bound on its gain was found. The loop is "
            f"not shown to be stable, nor unstable. Raise R. {_OBSERVE}"
        )
    origin = (
        f"That holds from sample {found[2]} on, for any sequence of Hessians in their range: it comes from "
        "bounds on the Riccati recursion, and not from a run."
    )
    return GainRange(*found[:2], origin, found[2])


def _product(slopes: Slopes, steps: int, size: float, regularized: bool) -> Ball:
    """The Jacobian of gradient steps. That of a prox lies between 0 and I."""
    centre = 1 - size * (slopes.low + slopes.high) / 2
    largest = abs(centre).max() + size * (slopes.high - slopes.low).max() / 2
    centre = centre / 2 if regularized else centre
    radius = largest**steps - abs(centre).max() ** steps
    return Ball((slopes.basis * centre**steps) @ slopes.basis.T, radius, steps == 1 and not regularized)
