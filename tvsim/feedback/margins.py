"""How far a loop is from instability, with one channel or many, in each of its cases."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tvsim.blocks import Diagram
from tvsim.blocks.predictors import extrapolation_weights
from tvsim.engine.loop import Loop
from tvsim.errors import InputError
from tvsim.feedback.cases import Case, Cases
from tvsim.feedback.frequency import Response, frequencies_for
from tvsim.feedback.plants import Plant
from tvsim.feedback.slopes import LinearMethod

# Beyond this factor, a crossing cannot be told from rounding.
_MOST_GAIN = 1e6
_MOST_ENTRIES = 30_000_000


class Margins(NamedTuple):
    """A loop's margins at the plant's input, each the least over all cases. They are NaN if a case is unstable.

    They hold for a change in all channels together, and in each alone.

    Attributes
    ----------
    peak : float
        Ms, the peak of the sensitivity.
    gain, least_gain : float
        The loop is stable while the plant's gain stays between these factors.
    phase : float
        In degrees.
    delay : float
        In the plant's unit of time. It is zero if one more sample is too much at the highest frequency.
    covered : str
        The cases that they were taken over.
    """

    peak: float
    gain: float
    least_gain: float
    phase: float
    delay: float
    covered: str


@dataclass(frozen=True)
class Surroundings:
    """All of a loop but its method: a linear plant, the model that the controller subtracts, and the cases."""

    plant: Plant
    model: Plant
    extrapolate: int
    cases: Cases

    def around(self, method: Diagram) -> "LinearLoop":
        return LinearLoop(self, LinearMethod(Loop.of(method)))

    @cached_property
    def responses(self) -> tuple[Response, Response]:
        return self.plant.response(), self.model.response()


class LinearLoop:
    """A method in its surroundings. With x = C·d̂ and d̂ = y − Ĝx, a push v on the plant's input gives x = T·v,

    T = (I − M)⁻¹·C·G, with M = C·(G − Ĝ). The sensitivity there is I + T.
    """

    def __init__(self, surroundings: Surroundings, method: LinearMethod) -> None:
        self.surroundings, self.method, cases = surroundings, method, surroundings.cases
        if not (method.follows_limits or method.loop.problem.is_smooth):
            fewest = min(len(case.active) for case in cases.each)
            covered = (
                "the limits that are active at rest alone, since this method cannot be followed into others"
            )
            cases = Cases([case for case in cases.each if len(case.active) == fewest], covered, False)
        self.cases = cases
        #: Frequencies in a decade.
        self.density = int(np.clip(120 / surroundings.plant.n, 10, 120))

    def peak(self, case: Case, most: float = math.inf) -> float:
        """Ms, or infinity if the case is unstable. A peak above `most` is returned without that check."""
        _, M, T = self._sweep(case, self.density)
        peak = _peak(case, T)
        return peak if peak > most or _is_stable(M) else math.inf

    def is_stable(self, case: Case) -> bool:
        """On a grid that is fine enough to place the edge of stability to four digits."""
        return _is_stable(self._sweep(case, 8 * self.density)[1])

    def margins(self) -> tuple[Margins, Case]:
        """The margins, and the case with the highest peak."""
        found = []
        for case in self.cases.each:
            frequencies, M, T = self._sweep(case, self.density)
            if not _is_stable(M):
                return Margins._make([*[math.nan] * 5, self.cases.covered]), case
            found.append([_peak(case, T), *_limits(frequencies, T)])
        peak, gain, least_gain, phase, delay = np.transpose(found)
        delay = delay * self.surroundings.plant.dt
        figures = map(float, (peak.max(), gain.min(), least_gain.max(), phase.min(), delay.min()))
        return Margins._make([*figures, self.cases.covered]), self.cases.each[peak.argmax()]

    def _sweep(self, case: Case, density: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The frequencies, M and T."""
        (plant, model), form = self.surroundings.responses, self.method(case)
        systems = [plant, model, *(system for stage in form.stages for system in stage)]
        if min(system.slowest for system in systems) < -1e-12:
            raise InputError("the plant, its model or the method is unstable on its own")
        frequencies = frequencies_for(systems, density)
        if len(frequencies) * max(case.coupling.shape) ** 2 > _MOST_ENTRIES:
            raise InputError("it has too many channels, or too long a delay")
        order = self.surroundings.extrapolate
        lead = np.polyval(extrapolation_weights(order, order)[::-1], np.exp(-1j * frequencies))
        C, G = lead[:, None, None] * form(frequencies), plant(frequencies)
        M = C @ (G - model(frequencies))
        return frequencies, M, np.linalg.solve(np.eye(M.shape[1]) - M, C @ G)


def _peak(case: Case, T: np.ndarray) -> float:
    """The largest singular value on the free directions, in coordinates where the Hessian is the identity."""
    free = case.free_directions()
    if not free.size:
        return 1.0
    sensitivity = np.eye(free.shape[1]) + free.T @ case.hessian @ T @ free
    return float(np.linalg.svd(sensitivity, compute_uv=False).max())


def _is_stable(M: np.ndarray) -> bool:
    """Nyquist's criterion: M is stable, so the loop is if det(I − M) makes no turn about zero."""
    if abs(M).sum(axis=2).max() < 1:
        return True
    # A determinant may turn too fast to follow, but the eigenvalues of one frequency's ratio to the last stay near 1.
    F = np.eye(M.shape[1]) - M
    turn = np.angle(np.linalg.eigvals(np.linalg.solve(F[:-1], F[1:]))).sum()
    return bool(abs(turn) < np.pi / 2)


@np.errstate(all="ignore")
def _limits(frequencies: np.ndarray, T: np.ndarray) -> tuple[float, float, float, float]:
    """The gain above and below, the phase and the delay in samples at which a stable loop ceases to be.

    With a factor κ on all channels it has a pole on the unit circle where κ = 1 + 1/λ, for an eigenvalue λ of T.
    With κ on one channel, λ is that channel's diagonal entry.
    """
    values, alone = np.linalg.eigvals(T), np.diagonal(T, axis1=1, axis2=2)
    nearest = abs(values[:-1, :, None] - values[1:, None, :]).argmin(axis=2)
    starts = 1 + 1 / np.hstack([values[:-1], alone[:-1]])
    ends = 1 + 1 / np.hstack([np.take_along_axis(values[1:], nearest, 1), alone[1:]])
    # Between two frequencies, log κ is taken as a straight line.
    first, change = np.log(starts), np.log(ends / starts)
    at = frequencies[:-1, None], np.diff(frequencies)[:, None]

    def crossings(part: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """log κ and the frequency wherever this part of it is zero. At 0 and π, κ may be real but for rounding."""
        share = np.where(abs(part(first)) < 1e-9, 0.0, -part(first) / part(change))
        share = np.where(abs(part(first + change)) < 1e-9, 1.0, share)
        within = (share >= 0) & (share <= 1) & np.isfinite(change)
        return (first + share * change)[within], (at[0] + share * at[1])[within]

    gains, (turns, where) = np.exp(crossings(np.imag)[0].real), crossings(np.real)
    lags = -turns.imag % (2 * np.pi)
    # One more sample flips the sign at the highest frequency. A loop gain above 1 there needs no crossing to fail.
    flips = (abs(ends[-1]) <= 1).any()
    return (
        gains[(gains > 1) & (gains < _MOST_GAIN)].min(initial=math.inf),
        gains[(gains < 1) & (gains > 1 / _MOST_GAIN)].max(initial=0),
        np.degrees(np.minimum(lags, 2 * np.pi - lags)).min(initial=math.inf),
        0.0 if flips else (lags / where).min(initial=math.inf),
    )
