"""From a diagram to its certificate: trace, split, close, drive, prove."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tvsim.compiler.waiting import waiting
from tvsim.errors import CertificateError, InputError
from tvsim.mean_square.attempt import Attempt
from tvsim.mean_square.certificate import Certificate
from tvsim.mean_square.frame import Frame, data_matrix
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.plant_gain import as_range
from tvsim.mean_square.slopes import slopes_of
from tvsim.mean_square.tracing import Traceable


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
    plant_gain: Any = None,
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
        direction too. With a limit, and a plant or a block that remembers the data, it must also bound the moves
        of the target without that limit. The default is a mean that stays where it is.
    samples : array_like, optional
        The first input as it was recorded, noise included. The bound is then for that noise, of any colour.
    gains : array_like, optional
        The K recorded in a run of TV-EKF, as an estimate of its range in place of the proved one.
    plant_gain : (float, float), optional
        The bound then holds for every constant factor on the plant from the first number to the second, each from
        its own equilibrium. `offset` says how far that can be from the best decision.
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
    others = inputs | {"forecast_covariance": forecast_covariance}
    return Certifier(first, others, drift, gains, plant_gain).certify(loop)


@dataclass
class Certifier:
    """Certifies loops of one problem on the same inputs, and keeps what they have in common."""

    first: dict[str, Any]
    others: dict[str, Any]
    drift: Any = None
    gains: Any = None
    plant_gain: Any = None
    #: The inputs that the caller estimated.
    estimated: tuple[str, ...] = ()
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)

    def once(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def certify(self, system: Any) -> Certificate:
        return self.best_attempt(system).certificate(self.estimated)

    def best_attempt(self, system: Any, ends_only: bool = False) -> Attempt:
        """The one with the least bound, which is all that a search needs of a certificate."""
        loop, factors = Traceable.of(system), as_range(self.plant_gain)
        labels = tuple(loop.wiring.input_labels)
        inputs = self.once(labels, lambda: Inputs.of(loop.view, self.drift, self.first, self.others))
        network = loop.trace(inputs.signals)
        inputs.require(network.inputs)
        if self.gains is not None and sum(call.kind == "gain" for call in network.calls) != 1:
            raise InputError("gains is for a loop with one Kalman or scheduled gain. Leave it out.")
        B, found, refusals = self.once("B", lambda: data_matrix(loop.problem)), [], []
        for slopes in self.once("slopes", lambda: slopes_of(loop.problem)):
            frame = Frame(slopes, B)
            try:
                found.append(Attempt(loop, network, inputs, frame, self.gains, factors, self.once, ends_only))
            except CertificateError as refusal:
                refusals.append(refusal)
        if not found:
            raise refusals[0]
        return min(found, key=lambda attempt: attempt.bound)
