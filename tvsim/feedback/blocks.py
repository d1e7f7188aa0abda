"""The small blocks that stand between a method and a plant."""

import control
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Shape, Signals, as_start, port_names, relabelled
from tvsim.blocks.predictors import extrapolation_weights
from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.feedback.limits import count_outputs
from tvsim.problems import Problem


class Delay(Block):
    """`delayed` is `x` so many samples ago, and the initial point until then."""

    runs_in_numpy = True
    remembers_decision = True

    def __init__(self, start: np.ndarray, samples: int, *, name: str, dt: float) -> None:
        size, line = len(start), np.tile(start, (samples, 1))
        super().__init__(
            inputs={"x": size}, outputs={"delayed": size}, state={"line": line}, name=name, dt=dt
        )

    def emit(self, line: Array) -> Signals:
        return {"delayed": line[-1]}

    def advance(self, line: Array, x: Array) -> Signals:
        return {"line": namespace(line, x).concatenate([x[None], line[:-1]])}


class OutputDisturbance(Block):
    """y = response + disturbance. A gap arrives as a flagged zero, and there the last disturbance stands."""

    runs_in_numpy = True
    role = "disturbance"

    def __init__(self, size: int, *, dt: float) -> None:
        inputs = dict.fromkeys(("response", "disturbance", "missing"), size)
        super().__init__(inputs=inputs, outputs={"y": size}, state={"last": np.zeros(size)}, dt=dt)

    def emit(self, response: Array, disturbance: Array, missing: Array, last: Array) -> Signals:
        known = namespace(disturbance, last).where((missing > 0.5) & (disturbance == 0), last, disturbance)
        return {"y": response + known, "known": known}

    def advance(self, known: Array) -> Signals:
        return {"last": known}


class Sensor(Block):
    """measured = y + noise."""

    runs_in_numpy = True
    optional_inputs = ("noise",)

    def __init__(self, size: int, *, dt: float) -> None:
        super().__init__(inputs={"y": size, "noise": size}, outputs={"measured": size}, dt=dt)

    def emit(self, y: Array, noise: Array) -> Signals:
        return {"measured": y + noise}


class DisturbanceEstimate(Block):
    """d_hat = y − y_model: the part of the output that the decisions do not explain. A gap keeps the last one."""

    role, runs_in_numpy = "estimate", True

    def __init__(self, size: int, *, dt: float) -> None:
        inputs = dict.fromkeys(("y", "y_model", "missing"), size)
        super().__init__(inputs=inputs, outputs={"d_hat": size}, state={"last": np.zeros(size)}, dt=dt)

    def emit(self, y: Array, y_model: Array, missing: Array, last: Array) -> Signals:
        return {"d_hat": namespace(y, last).where(missing > 0.5, last, y - y_model)}

    def advance(self, d_hat: Array) -> Signals:
        return {"last": d_hat}


class RestingModel(Block):
    """A linear model that starts at rest for x0. Its inputs are copies of the decision, as applied or as held."""

    runs_in_numpy = True
    remembers_decision = True

    def __init__(self, system: control.StateSpace, start: np.ndarray) -> None:
        (A, B, self.C, D), n = control.ssdata(system), len(start)
        self.A, self.B, self.D = A, B[:, :n], D[:, -n:]
        self.settled = np.linalg.solve(np.eye(len(A)) - A, self.B)
        (applied, *held), (output,) = port_names(system.input_labels), port_names(system.output_labels)
        super().__init__(
            inputs=dict.fromkeys(["applied", "held"][: 1 + len(held)], n),
            outputs={output: len(self.C)},
            state={"state": self.settled @ start},
            name=system.name,
            dt=system.dt,
        )
        relabelled(self, dict(zip(("applied", "held"), (applied, *held), strict=False)))

    def state_at(self, x0: ArrayLike) -> Signals:
        return {"state": self.settled @ as_start(x0, self.B.shape[1])}

    def emit(self, state: Array, held: Array = None) -> Signals:
        return {"y_model": matvec(self.C, state) + (0.0 if held is None else matvec(self.D, held))}

    def advance(self, state: Array, applied: Array) -> Signals:
        return {"state": matvec(self.A, state) + matvec(self.B, applied)}


class Flags(Block):
    """A lost measurement, as a gap in the plant's part of a sample. The other parts are always there."""

    runs_in_numpy = True

    def __init__(self, problem: Problem, *, dt: float) -> None:
        self.places = np.eye(problem.d)[:, problem.output]
        super().__init__(
            inputs={"missing": self.places.shape[1]}, outputs={"sample_missing": problem.d}, dt=dt
        )

    def emit(self, missing: Array) -> Signals:
        return {"sample_missing": matvec(self.places, missing)}


class Tangent(Block):
    """For a sensitivity that is a function: its value S at the last decision, and y_model = S·x_last."""

    remembers_decision = True

    def __init__(self, problem: Problem, start: np.ndarray, *, dt: float) -> None:
        self.slope, self.box = problem.sensitivity, np.array(problem.polyhedron.constant_box)
        shape = count_outputs(problem), problem.n
        outputs: dict[str, Shape] = {"y_model": shape[:1], "sensitivity": shape}
        super().__init__(inputs={"x": problem.n}, outputs=outputs, state={"last": start}, name="model", dt=dt)

    def emit(self, last: Array) -> Signals:
        # The default start may lie outside the box, where the function need not be defined.
        S = jnp.reshape(self.slope(jnp.clip(last, *self.box)), (-1, len(last)))  # type: ignore[operator,misc]
        return {"y_model": matvec(S, last), "sensitivity": S}

    def advance(self, x: Array) -> Signals:
        return {"last": x}


class Lead(Block):
    """`d_next`: the estimate extrapolated to the next sample, at which the decision acts. Order 2 follows a line."""

    runs_in_numpy = True

    def __init__(self, size: int, order: int, *, dt: float) -> None:
        self.weights = extrapolation_weights(order, order)
        state = {"past": np.zeros((order - 1, size)), "seen": np.zeros(size)}
        super().__init__(
            inputs={"d_hat": size, "missing": size}, outputs={"d_next": size}, state=state, dt=dt
        )

    def emit(self, d_hat: Array, past: Array, seen: Array) -> Signals:
        xp = namespace(d_hat, past)
        window = xp.concatenate([d_hat[None], xp.where(seen > 0.5, past, d_hat)])
        return {"d_next": (self.weights[:, None] * window).sum(axis=0), "window": window}

    def advance(self, window: Array, missing: Array) -> Signals:
        # The jump after a gap is no slope, so the extrapolation starts afresh.
        return {"past": window[:-1], "seen": namespace(missing).where(missing > 0.5, 0.0, 1.0)}
