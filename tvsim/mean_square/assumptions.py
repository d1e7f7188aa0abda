"""What a certificate rests on, in sentences."""

from collections.abc import Collection, Iterator

import numpy as np

from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.plant_gain import GAINS_TRIED
from tvsim.mean_square.slopes import Slopes
from tvsim.problems import Problem

ON_THE_START = (
    "No sample is missing. The bound is on the long-run average: a wrong start adds a term to its square that "
    "falls as 1/samples."
)


def on_inputs(
    inputs: Inputs, used: Collection[str], has_plant: bool, presumes: Collection[str]
) -> Iterator[str]:
    target = "the loop's equilibrium for the mean input" if has_plant else "the optimizer for the mean data"
    yield f"The error is measured from {target}."
    if inputs.drift is not None:
        direction = "the direction given" if inputs.drift.ndim else "any direction"
        yield (
            f"That target moves by at most {np.linalg.norm(inputs.drift):.4g} a sample in root mean square, in "
            f"{direction} and at any frequency, whatever the noise does."
        )
        yield from presumes
    elif inputs.length > 1:
        yield f"The mean follows the given path of {inputs.length:,} samples, whatever the noise does."
    else:
        yield "The mean stays where it is."
    noisy = 0
    for name in used:
        _, covariance, samples = inputs.signals[name]
        assert covariance is not None
        if samples is not None:
            yield f"'{name}' has the recorded noise, which may be of any colour. Other noise is not covered."
        if covariance.any():
            noisy += 1
            variances = covariance.diagonal(0, -2, -1) if covariance.ndim > 1 else covariance
            yield (
                f"The noise on '{name}' has zero mean given the past, and on average at most the given covariance "
                f"(a deviation of {np.sqrt(variances.mean()):.4g} an entry). It need not be Gaussian."
            )
        elif samples is None:
            yield f"'{name}' has no noise."
    if noisy > 1:
        yield "The noises on different inputs are uncorrelated."


def on_plant(factors: tuple[float, float] | None, inputs: Inputs) -> Iterator[str]:
    if factors is None:
        return
    yield (
        f"The decision reaches the plant times any constant from {factors[0]:.4g} to {factors[1]:.4g}. Each factor has "
        "its own equilibrium, and the error is measured from that."
    )
    if inputs.drift is not None and factors[0] < 1:
        yield "The drift holds for each of those equilibria, though a weaker plant's moves further for one disturbance."
    if inputs.length > 1 and factors[0] < factors[1]:
        yield "Of the path, only the size and direction of its changes are used, at any frequency."


def on_offset(offset: float, is_right: bool, is_range: bool) -> Iterator[str]:
    if is_right and not offset:
        return
    biased, wrong = "The estimate of the disturbance is biased", "The sensitivity is not the plant's gain"
    found = f" That is the peak over {GAINS_TRIED} factors and between them, which is a search and no proof."
    yield (
        f"{biased if is_right else wrong}, so for this mean the loop rests up to {offset:.4g} from the best decision, "
        f"in root mean square. Add that offset to the bound.{found if is_range else ''}"
    )


def on_problem(problem: Problem, slopes: Slopes) -> Iterator[str]:
    yield slopes.origin
    if problem.constraints:
        yield "Each search for the active constraints ends within its limit, so that it gives the true projection."
    if problem.regularizer.kind == "custom":
        yield "The regularizer's prox is that of a closed convex function, which was not checked."
