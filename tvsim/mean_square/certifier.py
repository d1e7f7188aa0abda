"""From a diagram to its certificate: trace, split, close, drive, prove."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tvsim.compiler.waiting import waiting
from tvsim.errors import CertificateError, InputError
from tvsim.mean_square import assumptions, drives, instability, target
from tvsim.mean_square.certificate import Certificate
from tvsim.mean_square.closing import Closed
from tvsim.mean_square.frame import Frame, SplitFrame, data_matrix
from tvsim.mean_square.gain_range import GainRange, gain_range
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.program import prove
from tvsim.mean_square.slopes import Slopes, slopes_of
from tvsim.mean_square.splitting import one_coordinate
from tvsim.mean_square.tracing import Network, Traceable
from tvsim.problems import Problem

#: Each mode adds inequalities for the solver, so past this many, nearby ones are merged.
_MOST_MODES = 12
_LARGEST_LINEARIZED = 100
_STABLE = 1 - 1e-12


@waiting("certifying")
def certify(
    loop: Any,
    *,
    mean: Any,
    covariance: Any = None,
    forecast_covariance: Any = None,
    drift: Any = None,
    samples: Any = None,
    gains: Any = None,
    **inputs: Any,
) -> Certificate:
    """Prove a bound on a loop's root-mean-square error: the root of the time average of E‖xₖ − x*ₖ‖².

    The loop is read from its own blocks, as a linear system that calls of the gradient and the prox close. The
    target x* is the optimizer for the mean data, or with a plant the loop's equilibrium for the mean input.
    The noise need only have zero mean given the past. The proof is checked in NumPy before it is returned.

    Parameters
    ----------
    loop : diagram
        A named method with gradient steps, or any wiring of such blocks with linear ones and a plant.
        Its output `x` is the decision.
    mean : array_like
        The first input's mean path, one sample a row; or one sample of it, with `drift`.
    covariance : float or array_like, optional
        Of the white noise on the first input: one variance, one for each entry, a matrix, or one matrix
        a sample. The default is no noise.
    forecast_covariance : float or array_like, optional
        The same for the input `forecast`, whose mean is `mean` unless `forecast_mean` is given.
    drift : float or array_like, optional
        The root mean square of ‖x*ₖ − x*ₖ₋₁‖, in any direction and at any frequency. A vector gives the
        direction too. The default is a mean that stays where it is.
    samples : array_like, optional
        The first input as it was recorded, noise included. The bound is then for that noise, of any colour.
    gains : array_like, optional
        The K recorded in a run of TV-EKF, as an estimate of its range in place of the proved one.
    **inputs
        `NAME_mean`, `NAME_covariance` and `NAME_samples` for any other input. Its mean is zero unless given.

    Returns
    -------
    Certificate

    Raises
    ------
    CertificateError
        With the block and the reason if the loop is not covered, is unstable or is not shown to be stable,
        or if the program is too large.

    Examples
    --------
    Here x⁺ = (x + y)/2. It passes a third of the noise's variance, and lags a drift of 2 by as much.

    >>> loop = online_gradient(load_model("tracking", n=1), beta=0.5)
    >>> certificate = certify(loop, mean=0.0, covariance=15.0, drift=2.0)
    >>> round(certificate.bound, 3), round(certificate.shares["noise"], 3)
    (3.0, 0.556)
    """
    first = {"mean": mean, "covariance": covariance, "samples": samples}
    return Certifier(first, inputs | {"forecast_covariance": forecast_covariance}, drift, gains).certify(loop)


@dataclass
class Certifier:
    """Certifies loops of one problem on the same inputs, and keeps what they have in common."""

    first: dict[str, Any]
    others: dict[str, Any]
    drift: Any = None
    gains: Any = None
    #: The inputs that the caller estimated.
    estimated: tuple[str, ...] = ()
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def certify(self, system: Any) -> Certificate:
        loop = Traceable.of(system)
        inputs = self.once(
            tuple(loop.wiring.input_labels),
            lambda: Inputs.of(loop.wiring, loop.problem.n, self.drift, self.first, self.others),
        )
        network, start = loop.trace(inputs.signals)
        inputs.require(network.inputs)
        if self.gains is not None and sum(call.kind == "gain" for call in network.calls) != 1:
            raise InputError("gains is for a loop with one Kalman or scheduled gain. Leave it out.")
        found, refusals = [], []
        for slopes in self.once("slopes", lambda: slopes_of(loop.problem)):
            try:
                found.append(_Attempt(self, loop, network, inputs, slopes).certificate(start))
            except CertificateError as refusal:
                refusals.append(refusal)
        if not found:
            raise refusals[0]
        return min(found, key=lambda certificate: certificate.bound)


class _Attempt:
    """One loop, with one range for its Hessian."""

    def __init__(
        self, certifier: Certifier, loop: Traceable, network: Network, inputs: Inputs, slopes: Slopes
    ) -> None:
        self.certifier, self.loop, self.network, self.inputs = certifier, loop, network, inputs
        self.problem: Problem = loop.problem
        self.whole = Frame(slopes, certifier.once("B", lambda: data_matrix(loop.problem)))
        self.ranges: dict[int, GainRange] = {
            call.block: gain_range(loop, call, slopes, certifier.gains)
            for call in network.calls
            if call.kind == "gain"
        }
        self.is_linear = slopes.is_quadratic and all(
            call.kind in ("gradient", "data") for call in network.calls
        )
        needs_solver = not self.is_linear or inputs.drift is not None
        self.frame: Frame = SplitFrame(slopes, self.whole.B, _MOST_MODES if needs_solver else self.problem.n)
        small = one_coordinate(network)
        if small is None or any(self.frame.gain(*each[:2]) is None for each in self.ranges.values()):
            self.frame, small = self.whole, network
        gains: dict[int, Any] = {block: self.frame.gain(*each[:2]) for block, each in self.ranges.items()}
        self.closed = Closed(
            small,
            lambda call: gains[call.block] if call.kind == "gain" else self.frame.sectors[call.kind],
            self.frame.count,
        )

    @cached_property
    def path(self) -> target.Path:
        if target.has_plant(self.closed):
            return target.equilibria(self.closed, self.problem, self.inputs)
        y = target.mean_data(self.closed, self.problem, self.inputs)
        if any(y is each.mean for each in self.inputs.signals.values()):
            return self.certifier.once(id(y), lambda: target.optimizers(self.problem, y))
        return target.optimizers(self.problem, y)

    def certificate(self, start: int) -> Certificate:
        closed, frame, inputs = self.closed, self.frame, self.inputs
        if not closed.radius < _STABLE:
            raise self._instability()
        drive = drives.along_path(closed, frame, inputs, self.path)
        if inputs.drift is not None:
            data = target.data_form(closed, self.problem, inputs)
            offset, drive = (
                drive,
                drives.at_any_frequency(closed, frame, inputs, data, not self.problem.is_smooth),
            )
            if abs(offset.watched).max(initial=0) > target.AT_REST * max(
                abs(self.path.x).max(), abs(inputs.drift).max()
            ):
                raise drives.not_at_rest()
        if (proof := prove(*drives.lure(closed, frame, inputs, drive))) is None:
            raise self._instability()
        estimated = [*self.certifier.estimated, *frame.slopes.estimated]
        estimated += ["the range of the gain"] * any(each.estimated for each in self.ranges.values())
        return Certificate._of(
            proof,
            drive.shares,
            start=max([start, *(each.start for each in self.ranges.values())]),
            assumptions=(
                *assumptions.on_inputs(inputs, self.network.inputs, target.has_plant(closed), drive.presumes),
                *assumptions.on_problem(self.problem, frame.slopes),
                *(each.origin for each in self.ranges.values()),
                assumptions.ON_THE_START,
            ),
            estimated=tuple(estimated),
        )

    def _instability(self) -> CertificateError:
        names, radius = self.loop.wiring.names, self.closed.radius
        if self.is_linear and not radius < _STABLE:
            return instability.shown(names, "it is linear, and has", radius)
        if not self.ranges and self.problem.n <= _LARGEST_LINEARIZED:
            with contextlib.suppress(CertificateError, np.linalg.LinAlgError):
                radius = instability.linearized_radius(
                    self.network, self.problem, self.whole, self.inputs, self.path
                )
                if radius > 1 + 1e-9:
                    return instability.shown(
                        names, "linearized at its equilibrium for the first mean, it has", radius
                    )
        return instability.not_ruled_out(names, gain_varies=bool(self.ranges))
