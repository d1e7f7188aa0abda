"""The equilibrium of a diagram under constant inputs, stable or not."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from tvsim.analysis.jacobians import Jacobian
from tvsim.analysis.tangent import Model, Tangent
from tvsim.blocks.block import Block
from tvsim.compiler.graphs import reached
from tvsim.engine import Stepper
from tvsim.engine.loop import Loop
from tvsim.errors import DivergenceError, InputError

_FIRST_RUN = 32
_STRETCH = 256  # compiling a scan pays only for longer runs than this
_MOST_SAMPLES = {"compiled": 2**18, "python-control": 2**12}
_MOST_FAILURES = 6
_NEWTON_STEPS = 60
_BISECTIONS = 30
_AT_REST, _ROUNDING, _STEADY = 1e-12, 1e-9, 1e-7
_ESCAPED = 1e4
_FAR_AHEAD = 1e6


class Equilibrium:
    """A run lets windows fill and gains converge, and Newton's method finds where the other states rest.

    Slopes alone cannot tell an equilibrium: at a bound they vanish, wherever the plant is heading. So every state
    that its own system's inputs drive must rest, and then every wire must keep its value over the next sample.
    Each is judged against its own size, so that units decide nothing.

    Parameters
    ----------
    loop : Loop
    values : dict
        The constant inputs by name, the data first.
    taps : sparse matrix
        The signals of interest. What cannot influence them, such as a running total of the cost, may move on.
    theta : float or None
    """

    def __init__(self, loop: Loop, values: dict[str, np.ndarray], taps: Any, theta: float | None) -> None:
        (_, self.y), *others = values.items()
        wiring = loop.wiring
        self.wiring, self.others, self.taps = wiring, dict(others), taps
        ports, self.inputs = loop.inputs, np.zeros(len(wiring.input_labels))
        for name, value in values.items():
            self.inputs[ports[name]] = value
        self.varied = sorted(position for name in values for position in ports[name])
        upstream, systems = wiring.upstream(taps.indices), wiring.systems
        self.states = np.repeat(upstream, [part.nstates for part in systems])
        has_inputs = [part.ninputs > 0 for part in systems]
        fed = np.repeat(upstream & has_inputs, [part.noutputs for part in systems])
        self.wires = np.r_[np.ones(len(self.inputs), bool), fed] | (abs(taps).sum(axis=0) != 0)
        shapes = [shape for part in systems if isinstance(part, Block) for _, shape in part.ports.state]
        self.memory = max((shape[0] for shape in shapes if shape), default=0)
        problems = [problem for part in loop.starts for problem in part.problems]
        x0 = problems[0].solve(self.y) if problems and problems[0].d == len(self.y) else None
        self.stepper = Stepper(wiring.showing_all(), x0=x0, engine="numpy")
        self.jacobians = [Jacobian(*pair, theta) for pair in zip(systems, wiring.params, strict=True)]
        #: The systems that are differentiated numerically.
        self.approximated = [part.name for part in loop.parts if not self.jacobians[part.place].exact]
        # What comes to rest at zero has no size of its own there, so it keeps that of the start.
        self.least_sizes = self._tangent(self.stepper.state).sizes(self._sample(self.stepper.state)[0])

    def find(self) -> tuple[Tangent, Model]:
        """The slopes at the equilibrium, and the model from the inputs to the taps."""
        found, previous, failures, length = None, None, 0, _FIRST_RUN
        while self.stepper.samples < _MOST_SAMPLES[self.stepper.engine] + 2 * self.memory:
            starts = [self._run_at_rest(length, found)] if found else self._run_freely(length)
            found, has_ended = self._first_rest(starts)
            failures = 0 if has_ended else failures + 1
            if failures == _MOST_FAILURES:
                break
            self.stepper.state = found.state if found else starts[0]
            model = None if found is None else found.model(self.varied, self.taps)
            is_filled, tolerance = self.stepper.samples > self.memory, 1e-6 if self.approximated else 1e-9
            if found and model and previous and is_filled and _agree(model, previous, tolerance):
                return found, model
            previous, length = model, 2 * length
        if found is not None:
            raise InputError(
                f"the diagram's gains are still changing after {self.stepper.samples:,} samples of constant "
                "input, so it has no steady state to linearize at. With a Kalman gain, raise Q."
            )
        raise InputError(
            f"the diagram has no equilibrium that could be found in {self.stepper.samples:,} samples of these "
            "constant inputs. Check for an integrator that they keep filling, start a block with a slow rate "
            "limit nearer its rest, or choose another operating point."
        )

    def _first_rest(self, starts: list[np.ndarray]) -> tuple[Tangent | None, bool]:
        """The first equilibrium that Newton's method reaches from these starts, and whether it ended anywhere."""
        has_ended = False
        for start in starts:
            with contextlib.suppress(DivergenceError):
                if tangent := self._newton(start):
                    has_ended = True
                    if self._is_steady(tangent):
                        return tangent, True
        return None, has_ended

    def _run_freely(self, length: int) -> list[np.ndarray]:
        """Where to look from: the run's end, and then its mean, which is the middle of any limit cycle."""
        stretch = 1 if length <= _STRETCH else _STRETCH
        states = [self.stepper.state]
        tangent = self._tangent(states[0])
        driven, sizes = self._driven(tangent)[0], self._sizes(tangent)[0]
        limit = np.where(driven & (sizes > 0), _ESCAPED * sizes, np.inf)
        for _ in range(length // stretch):
            try:
                self._run(self.stepper, stretch)
            except DivergenceError:
                if not self.stepper.samples:
                    raise
                break
            states.append(self.stepper.state)
            if (abs(states[-1]) > limit).any() and self.stepper.samples > 1:
                break
        end = states[-1]
        return [end, *(np.where(driven, other, end) for other in (np.mean(states, axis=0), states[0]))]

    def _run_at_rest(self, length: int, rest: Tangent) -> np.ndarray:
        """Let the gains converge, and put the driven states back before an unstable loop can leave."""
        driven, stretch = self._driven(rest)[0], 1 if length <= _STRETCH else _STRETCH
        end, sizes = self.stepper.samples + length, self._sizes(rest)[0]
        while self.stepper.samples < end:
            ahead = self.stepper.fork()
            with contextlib.suppress(DivergenceError):
                self._run(ahead, stretch)
            left = (abs(ahead.state - rest.state) > 1e-3 * sizes)[driven].any()
            if stretch > 1 and (left or ahead.samples == self.stepper.samples):
                stretch = 1
                continue
            ahead.state = np.where(driven, rest.state, ahead.state)
            ahead.samples, self.stepper = self.stepper.samples + stretch, ahead
        return self.stepper.state

    def _newton(self, state: np.ndarray) -> Tangent | None:
        for _ in range(_NEWTON_STEPS):
            tangent = self._tangent(state)
            driven = np.flatnonzero(self._driven(tangent)[0])
            units = self._sizes(tangent)[0][driven]
            units[units == 0] = 1  # such a state does not move, and nothing that moves feeds it

            def motion_at(state: np.ndarray, driven: Any = driven, units: Any = units) -> np.ndarray:
                return self._motion(state)[driven] / units

            if (size := abs(motion := motion_at(state)).max(initial=0)) <= _AT_REST:
                return tangent
            slopes = tangent.closed[driven][:, driven].toarray() * units / units[:, None]
            matrix, step = np.eye(len(driven)) - slopes, np.zeros(len(state))
            if not np.isfinite(matrix).all():
                return tangent  # its model will say that there is no derivative
            solution = np.linalg.lstsq(matrix, motion)[0]
            step[driven] = units * solution
            if not (share := _share(motion_at, state, step, motion, matrix @ solution)):
                return tangent if size <= _ROUNDING else None
            state = state + share * step
        return None

    def _is_steady(self, tangent: Tangent) -> bool:
        """Whether the wires keep their values: at the next sample, and once any running totals have grown."""
        motion, totals = self._motion(tangent.state), self._driven(tangent)[1]
        now = tangent.signals[self.wires]
        sizes = self._sizes(tangent)[1][self.wires]
        tolerance = _STEADY * abs(now) + _STEADY / 1e3 * sizes + np.finfo(float).tiny
        return all(
            (abs(self._sample(state, later=1)[1][self.wires] - now) <= tolerance).all()
            for state in (tangent.state + motion, tangent.state + _FAR_AHEAD * motion * totals)
        )

    def _driven(self, tangent: Tangent) -> tuple[np.ndarray, np.ndarray]:
        """The states that their own system's inputs move; and apart, the running totals on which nothing depends."""
        driven = self.states & reached(tangent.A, abs(tangent.B).sum(axis=1) != 0)
        effect = abs(tangent.A - sparse.eye_array(len(driven))).sum(axis=0) + abs(tangent.C).sum(axis=0)
        return driven & (effect != 0), driven & (effect == 0)

    def _tangent(self, state: np.ndarray) -> Tangent:
        time = self.stepper.samples * self.wiring.dt
        return Tangent(self.wiring, self.jacobians, state, self._sample(state)[1], time)

    def _sizes(self, tangent: Tangent) -> list[np.ndarray]:
        """The yardsticks of the states, and those of the wires."""
        sizes = np.maximum(tangent.sizes(self._sample(tangent.state)[0]), self.least_sizes)
        return np.split(sizes, [len(tangent.state)])

    def _motion(self, state: np.ndarray) -> np.ndarray:
        """How far one sample moves the diagram from this state."""
        return self._sample(state)[0] - state

    def _sample(self, state: np.ndarray, later: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and the value of every wire."""
        ahead = self.stepper.fork()
        ahead.state, ahead.samples = state, ahead.samples + later
        signals = ahead.step(self.y, **self.others)
        return ahead.state, signals

    def _run(self, stepper: Stepper, samples: int) -> None:
        if samples == 1:
            stepper.step(self.y, **self.others)
        else:
            others = {name: np.tile(value, (samples, 1)) for name, value in self.others.items()}
            stepper.run(np.tile(self.y, (samples, 1)), **others)


def _share(motion_at: Callable[[Any], Any], state: Any, step: Any, motion: Any, cancelled: Any) -> float:
    """How much of a Newton step to take: all if that halves the motion, else to just past the first kink."""
    size, gain = np.linalg.norm(motion), np.linalg.norm(cancelled)
    if not gain > 1e-3 * size:
        return 0.0
    low, high, share = 0.0, 1.0, 1.0
    for _ in range(_BISECTIONS):
        try:
            missed = float(np.linalg.norm(motion_at(state + share * step) - motion + share * cancelled))
        except DivergenceError:
            missed = np.inf
        if missed <= 0.5 * share * gain and (share == 1 or missed >= 0.05 * share * gain):
            return share
        low, high = (share, high) if missed <= 0.5 * share * gain else (low, share)
        share = (low + high) / 2
    # A start on the kink itself had the slopes of the wrong side.
    return high if size > _ROUNDING else 0.0


def _agree(first: Model, second: Model, tolerance: float) -> bool:
    """A's diagonal has no unit, so it shows a gain that still changes in a channel of any size."""
    diagonals = np.r_[1, first.A.diagonal()], np.r_[1, second.A.diagonal()]
    pairs = [*zip(first[:4], second[:4], strict=True), diagonals]
    return np.array_equal(first.live, second.live) and all(
        np.abs(a - b).max(initial=0) <= tolerance * np.abs(a).max(initial=0) for a, b in pairs
    )
