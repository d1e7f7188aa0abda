"""The small blocks that stand between a method and a plant."""

import numpy as np

from tvsim.blocks.block import Block, Signals
from tvsim.blocks.predictors import extrapolation_weights
from tvsim.compiler.arrays import Array, namespace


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

    runs_in_numpy = True

    def __init__(self, size: int, *, dt: float) -> None:
        inputs = dict.fromkeys(("y", "y_model", "missing"), size)
        super().__init__(inputs=inputs, outputs={"d_hat": size}, state={"last": np.zeros(size)}, dt=dt)

    def emit(self, y: Array, y_model: Array, missing: Array, last: Array) -> Signals:
        return {"d_hat": namespace(y, last).where(missing > 0.5, last, y - y_model)}

    def advance(self, d_hat: Array) -> Signals:
        return {"last": d_hat}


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
