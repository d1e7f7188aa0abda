"""A method's linear form in one case: from the estimate of the disturbance to the decision."""

from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from tvsim.analysis.linearization import OperatingPoint
from tvsim.blocks import KalmanGain, Prediction, StaticGain
from tvsim.blocks.block import port_names
from tvsim.engine.loop import Loop
from tvsim.feedback.cases import Case
from tvsim.feedback.frequency import Response
from tvsim.feedback.limits import count_outputs
from tvsim.solvers import Gradient, Newton
from tvsim.solvers.base import Iterate
from tvsim.solvers.choice import SOLVERS

# Gradient steps that shrink an error by e to the minus this are exact, and are not taken one by one.
_EXACT = 30
_DOUBLINGS = 64


class Form(NamedTuple):
    """Systems in series, from the first to the last. Those that share a stage stand one above the other."""

    stages: list[list[Response]]

    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        stages = (np.hstack([system(frequencies) for system in stage]) for stage in self.stages)
        return reduce(lambda total, stage: stage @ total, stages)


class LinearMethod:
    """`linearize` needs data that bring a loop into a case, and those are not known.

    So for the paper's chain of Φ, Ψ and K, the solvers take their own steps on the case itself, which is linear.
    Any other diagram is linearized at the case's sample, and does not `follow_limits`.
    """

    def __init__(self, loop: Loop) -> None:
        self.loop, self.output = loop, loop.problem.output
        self.chain: list[Any] = [
            part.system for part in (loop.prediction, loop.correction, loop.gain) if part
        ]

    @cached_property
    def follows_limits(self) -> bool:
        if len(self.chain) < 3 or not isinstance(self.chain[0], Prediction):
            return False
        (prediction, correction, gain), wiring = self.chain, self.loop.wiring
        is_constant = type(gain) is KalmanGain and gain.Q is not None and gain.R is not None
        beside = {place for signals in self._wires for place in wiring.sources(signals)}
        return (
            self.loop.most_samples == np.inf
            and {type(prediction.solver), type(correction.solver)} <= {*SOLVERS.values()}
            and (type(gain) is StaticGain or is_constant)
            and all(wiring.upstream(signals).sum() <= 1 for signals in self._wires[:2])
            and all(part.place in beside for part in self.loop.parts if part.system not in self.chain)
        )

    def __call__(self, case: Case) -> Form:
        if not self.follows_limits:
            return Form([[_linearized(self.loop, "x", case.sample, slice(None), self.output)]])
        data, after = self._beside
        return Form([data, [self._steps(case)], *after])

    @cached_property
    def _wires(self) -> list[Any]:
        """The signals that Φ and Ψ take as data, and those of the decision."""
        loop, wiring = self.loop, self.loop.wiring
        assert loop.prediction and loop.correction
        return [
            loop.feed(loop.prediction, "y_hat").indices if self.chain[0].steps else [],
            loop.feed(loop.correction, "y").indices,
            wiring.taps[port_names(wiring.output_labels)["x"]].indices,
        ]

    @cached_property
    def _beside(self) -> tuple[list[Response], list[list[Response]]]:
        """The ways from the data to Φ and to Ψ, and any from K to the decision. No case changes them."""
        loop, identity = self.loop, np.eye(count_outputs(self.loop.problem))

        def path(signals: Any, entries: slice) -> Response | None:
            part = next((loop.parts[place] for place in loop.wiring.sources(signals)), None)
            if part is None or part is loop.gain or part.traits.role == "forecast":
                return None
            wire = loop.wiring.wires[signals[0]].partition("[")[0]
            return _linearized(Loop.of(part.system), wire, 0.0, entries, entries)

        y_hat, y, x = map(path, self._wires, [self.output, self.output, slice(None)])
        return [y_hat or Response.static(0 * identity), y or Response.static(identity)], [[x]] if x else []

    def _steps(self, case: Case) -> Response:
        """One sample of Φ, Ψ and K. Each signal has a row for each entry of (x, the solvers' memories, ŷ, y)."""
        prediction, correction, gain = self.chain
        n, d = case.coupling.shape
        kept = [block.solver.memory_size(block.problem, block.jacobian) for block in (prediction, correction)]
        ends = np.cumsum([n, *kept, d, d])
        x, first, second, y_hat, y = np.split(np.eye(ends[-1]), ends[:-1], axis=1)
        w, first = _stepped(prediction, _Linear(case, y_hat, x), x, first)
        u, second = _stepped(correction, at := _Linear(case, y, x), w, second)
        if type(gain) is KalmanGain:
            still = _Linear(case, np.zeros((n, d)), np.zeros((n, n)))
            F, slope = (
                _stepped(block, still, np.eye(n), np.zeros((n, size)))[0].T
                for block, size in zip((prediction, correction), kept, strict=True)
            )
            K = _steady_gain(F, np.eye(n) - slope, np.asarray(gain.Q), np.asarray(gain.R))
        else:
            K = gain.K if gain.K.ndim == 2 else gain.K * np.eye(n)
        following = np.hstack([at.prox(w + (u - w) @ K.T)[0], first, second]).T
        A, B = following[:, : ends[2]], following[:, ends[2] :]
        return Response(A, B, A[:n], B[:n])


class _Linear:
    """A case as the solvers see a problem, for changes of the disturbance and of the last decision, one a row."""

    def __init__(self, case: Case, y: np.ndarray, x_last: np.ndarray) -> None:
        self.case, self.y, self.push = case, y, y @ case.coupling.T + x_last @ case.memory.T
        self.along, self.across = case.projection(np.eye(len(case.hessian)))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return x @ self.case.hessian + self.push

    def hessian(self, x: np.ndarray) -> np.ndarray:
        return self.case.hessian

    def prox(self, v: np.ndarray, *_: Any) -> tuple[np.ndarray, None, None]:
        return v @ self.along.T + self.y @ self.across.T, None, None

    def optimizer(self) -> np.ndarray:
        root = self.case.root
        along, across = self.case.projection(root)
        return self.y @ across.T - self.push @ root @ (along @ root).T


def _stepped(block: Any, at: Any, x: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a block's steps end, and its solver's memory."""
    if not block.steps:
        return x, 0 * memory
    many = type(block.solver) is Gradient and block.steps > _EXACT
    if isinstance(block.solver, Newton) or (many and _shrinkage(block, at.case.hessian) < -_EXACT):
        return at.optimizer(), memory
    start = Iterate(x, memory=memory if memory.size else None)
    end = block.solver.run(at, block.steps, block.step_size, block.constants, start)
    return end.x, end.memory if memory.size else memory


def _shrinkage(block: Any, hessian: np.ndarray) -> float:
    return float(block.steps * np.log(abs(1 - block.step_size * np.linalg.eigvalsh(hessian)).max() + 1e-300))


def _steady_gain(F: np.ndarray, H: np.ndarray, Q: np.ndarray, R: np.ndarray) -> np.ndarray:
    """The Kalman gain's limit, by doubling the samples. SciPy's solver fails for short steps, where F is near I."""
    size = np.diag(H @ Q @ H.T + R)
    R = R + np.diag(np.where(size > 0, 1e-11 * size, 1.0))
    A, seen, prior = F.T, H.T @ np.linalg.solve(R, H), Q
    for _ in range(_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(len(F)) + seen @ prior)
        A, seen, prior = A @ inverse @ A, seen + A @ inverse @ seen @ A.T, prior + A.T @ prior @ inverse @ A
        if abs(A).max() < 1e-20:
            break
    return np.linalg.solve(H @ prior @ H.T + R, H @ prior).T


def _linearized(loop: Loop, wire: str, sample: Any, rows: slice, columns: slice) -> Response:
    """From some entries of the data to some of a wire. A window of samples counts as its weighted sum."""
    wiring = loop.wiring
    taps = sparse.eye_array(len(wiring.wires), format="csr")[wiring.find(wire, "the method has no decision")]
    point = OperatingPoint(loop, sample, {}, taps, None)
    A, B, C, D, _ = point.model
    if wire == "y_hat" and "weights[0]" in wiring.wires:
        weights = point.tangent.signals[wiring.find("weights", "")]
        C, D = (np.tensordot(weights, M.reshape(len(weights), -1, M.shape[1]), 1) for M in (C, D))
    data = np.searchsorted(point.varied, loop.inputs[loop.data])[columns]
    return Response(A, B[:, data], C[rows], D[rows][:, data])
