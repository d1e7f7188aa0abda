"""Where a loop rests, and what surrounds its method there."""

from typing import Any, NamedTuple

import numpy as np

from tvsim.feedback.aims import Inputs, ProblemAims
from tvsim.feedback.cases import all_cases, cases_at
from tvsim.feedback.limits import sensitivity_at
from tvsim.feedback.margins import Surroundings
from tvsim.feedback.plants import Plant
from tvsim.problems import Problem

_ROUNDS = 30
# Two slopes within this share of each other are the same, as are two decisions within it of their last move's size.
_SAME = 1e-3
_FLAT = (
    ". That is under half the sensitivity, so the loop may be unstable where it works: "
    "give an x0 there, or an operating_point"
)


class Setting(NamedTuple):
    """A problem, the plant that it is posed on, and the model by which the controller estimates the disturbance."""

    problem: Problem
    plant: Plant
    model: Plant
    extrapolate: int = 1

    def surroundings(self, x: np.ndarray, inputs: Inputs, at_rest: bool) -> Surroundings:
        """With what is not linear replaced by its tangent at x. Only a loop `at_rest` there has known limits."""
        problem, S = self.problem, sensitivity_at(self.problem, x)
        rest = None if self.plant.is_linear and not at_rest else self.plant.rest(x, inputs)
        sample = self._sample(x, S @ x if rest is None else rest.output, inputs)
        cases = cases_at(problem, x, sample) if at_rest else all_cases(problem, x, sample)
        plant = self.plant if rest is None or self.plant.is_linear else rest.tangent
        if not (at_rest or (self.plant.is_linear and self.model.is_linear)):
            covered = f"{cases.covered}, with the plant's slope at the start"
            # A fan at a standstill has no slope, so there any step seems safe.
            if not self.plant.is_linear and _is_flat(plant, S):
                covered += _FLAT
            cases = cases._replace(covered=covered, complete=False)
        model = self.model if self.model.is_linear else self.model.rest(x, inputs).tangent
        if callable(problem.sensitivity):
            model = Plant.of(S, problem.n, len(S), model.dt)
        return Surroundings(plant, model, self.extrapolate, cases)

    def resting_point(self, x: np.ndarray, inputs: Inputs) -> np.ndarray:
        """Where exact steps from x would rest on the settled plant."""
        return _fixed_point(
            lambda x: self.problem.solve(self._sample(x, self.plant.rest(x, inputs).output, inputs)), x
        )

    @property
    def is_linear(self) -> bool:
        """Whether the plant is, and the sensitivity is a matrix."""
        return self.plant.is_linear and not callable(self.problem.sensitivity)

    @property
    def is_consistent(self) -> bool:
        """Whether the plant and the model are known to have the problem's sensitivity at every rest."""
        S, both = self.problem.sensitivity, (self.plant, self.model)
        return self.is_linear and all(each.is_linear and _is_same(each.gain, S) for each in both)

    def optimum(self, x: np.ndarray, inputs: Inputs) -> np.ndarray | None:
        """The best decision on the true plant near x, by exact steps on its tangent; None if the loop rests at it."""

        def step(x: np.ndarray) -> np.ndarray:
            rest = self.plant.rest(x, inputs)
            true = self._replace(problem=self.problem.with_sensitivity(rest.tangent.gain))
            return true.problem.solve(true._sample(x, rest.output, inputs))

        if self.is_consistent:
            return None
        is_static = self.model.is_linear and not self.model.system.nstates
        if is_static and _is_same(self.plant.rest(x, inputs).tangent.gain, sensitivity_at(self.problem, x)):
            return None
        return _fixed_point(step, x)

    def _sample(self, x: np.ndarray, output: np.ndarray, inputs: Inputs) -> np.ndarray:
        problem, S = self.problem, sensitivity_at(self.problem, x)
        sample = ProblemAims(problem).samples(inputs)
        sample[problem.output] = output - S @ x
        if callable(problem.sensitivity):
            sample[problem.data.span("sensitivity")] = S.ravel()
        return sample


def _is_flat(tangent: Plant, S: np.ndarray) -> bool:
    """Whether some decision moves every output by at most half of what S says."""
    gain = np.reshape(tangent.system.dcgain(), (len(S), -1))[:, : tangent.n]
    return bool(((2 * abs(gain) <= abs(S)).all(axis=0) & S.any(axis=0)).any())


def _is_same(gain: np.ndarray, S: Any) -> bool:
    return np.allclose(gain, S, _SAME, 0)


def _fixed_point(step: Any, start: np.ndarray) -> np.ndarray:
    """Near enough for a tangent. A step that turns back without shrinking halves those that follow."""
    x, last, share = start, 0 * start, 1.0
    for _ in range(_ROUNDS):
        move = (end := step(x)) - x
        if (abs(move) <= _SAME * np.maximum(abs(end - start), _SAME * abs(end))).all():
            break
        share /= 2 if (move * last < -0.5 * last**2).any() else 1
        x, last = x + share * move, move
    return end
