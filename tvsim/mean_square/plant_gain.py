"""A plant whose gain is known only within a range: where the factor acts, and how far the loop's rest is off."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from tvsim.engine.plan import output_rows
from tvsim.errors import CertificateError, InputError
from tvsim.errors.checks import as_moderate
from tvsim.mean_square import target
from tvsim.mean_square.closing import Closed
from tvsim.mean_square.inputs import Inputs
from tvsim.mean_square.tracing import Network, Traceable
from tvsim.problems import Problem

GAINS_TRIED = 9


def as_range(plant_gain: Any) -> tuple[float, float] | None:
    if plant_gain is None:
        return None
    ends = as_moderate(plant_gain, "plant_gain")
    if ends.shape not in ((), (2,)) or not 0 < ends.flat[0] <= ends.flat[-1]:
        raise InputError(
            f"plant_gain = {plant_gain!r:.40} must be (low, high), two factors with 0 < low ≤ high. "
            "For a gain known to ±30%, give (0.7, 1.3)."
        )
    return float(ends.flat[0]), float(ends.flat[-1])


def scaled_networks(loop: Traceable, network: Network, inputs: Inputs) -> Callable[[float], Network]:
    """The loop's equations for any factor on the output x, on its way into the plant.

    A signal passes there once a sample, so they are affine in the factor, and one more trace gives them all.
    """
    wiring = loop.wiring
    taps, rows = output_rows(wiring, ())["x"]
    signals, fed = taps[rows].indices, np.zeros(wiring.feeds.shape[0])
    for place in _entrances(loop, signals):
        fed[wiring.spans("ninputs")[place]] = 1
    sent = sparse.diags_array(np.isin(np.arange(wiring.feeds.shape[1]), signals).astype(float))
    doubled = loop.rewired(sparse.csr_array(wiring.feeds + sparse.diags_array(fed) @ wiring.feeds @ sent))
    other = doubled.trace(inputs.signals)
    if other.matrix.shape != network.matrix.shape or not np.array_equal(other.states, network.states):
        raise CertificateError(
            "No certificate covers plant_gain here: the loop's blocks cancel at the nominal gain alone. "
            "Certify the loop for single gains instead."
        )
    slope = other.matrix - network.matrix
    return lambda factor: network._replace(matrix=network.matrix + (factor - 1) * slope)


def _entrances(loop: Traceable, signals: np.ndarray) -> set[int]:
    """The blocks that take these signals into the plant. The controller's own model is not among them."""
    view, wiring = loop.view, loop.wiring
    if not view.plant or view.correction is None:
        raise InputError("plant_gain is for a loop with a plant, and this diagram has none. Leave it out.")
    readers = wiring.readers(list(signals)) & {part.place for part in view.plant}
    if "plant" in wiring.names:
        first = wiring.spans("noutputs")[wiring.names.index("plant")].start
        before = wiring.upstream([first], stop=wiring.sources(signals))
        if found := {place for place in readers if before[place]}:
            return found
    outside = {place for place in readers if wiring.parts[place] != wiring.parts[view.correction.place]}
    if len(outside or readers) != 1:
        raise CertificateError("It is not clear which block plant_gain applies to. Give it name='plant'.")
    return outside or readers


def offset_at(
    closed: Closed, rest: np.ndarray, problem: Problem, B: np.ndarray, inputs: Inputs
) -> tuple[float, bool]:
    """The root mean square distance from the loop's `rest` to the best decision, and whether S is the plant's gain."""
    assert closed.data is not None and problem.sensitivity is not None
    data, S = closed.at_rest(closed.data), np.asarray(problem.sensitivity)
    # The sample that the cost sees: the data, with the plant's output in place of the disturbance.
    y, output, modelled = data.copy(), problem.output, S @ closed.picks(closed.target.start)
    y[:, output] = closed.at_rest(closed.y) if closed.y.shape[1] == len(S) else data[:, output] + modelled
    # Optimality takes h* out of the output at rest, which leaves y = G·x* + d.
    optimality = closed.optimality(B[None], data)[0]
    terms = abs(y[0][:, closed.target]) + abs(y[0][:, closed.smooth]) @ abs(optimality[:, closed.target])
    y = y[0] + y[0][:, closed.smooth] @ optimality
    G = y[output, closed.target]
    is_right = bool((abs(G - S) <= target.AT_REST * (abs(S) + terms[output])).all())
    best = (problem if is_right else problem.with_sensitivity(G)).solve(target.on_means(closed, y, inputs))
    distance = rest - best
    is_zero = is_right and (abs(distance) <= target.AT_REST * abs(best).max(0)).all()
    return 0.0 if is_zero else float(np.sqrt(np.square(distance).sum(1).mean())), is_right


def largest_over(function: Callable[[float], float], low: float, high: float) -> float:
    """The largest value on a grid of gains, refined about a peak between the ends."""
    from scipy.optimize import minimize_scalar

    gains = np.linspace(low, high, GAINS_TRIED)
    values = [function(gain) for gain in gains]
    peak = int(np.argmax(values))
    about = gains[max(peak - 1, 0)], gains[min(peak + 1, GAINS_TRIED - 1)]
    # An end is the peak unless the values rise on the way in from it.
    inwards = gains[peak] + (np.mean(about) - gains[peak]) / 100
    if peak in (0, GAINS_TRIED - 1) and function(inwards) <= values[peak]:
        return values[peak]
    options = {"xatol": 1e-4 * (high - low)}
    refined = minimize_scalar(lambda gain: -function(gain), bounds=about, options=options)
    return max(values[peak], -refined.fun)
