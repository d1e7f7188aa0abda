"""A Kalman filter for the model's state, and for one constant disturbance for each output."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag, qr, solve_discrete_are

from tvsim.blocks.block import Block, Signals
from tvsim.compiler.arrays import Array, matvec, namespace
from tvsim.errors import InputError
from tvsim.errors.checks import as_covariance
from tvsim.predictive.model import NEGLIGIBLE, Model, Scales
from tvsim.predictive.objective import Design

# A disturbance goes to an input only where it shows there so many times better than at any output.
_PREFER_OUTPUTS = 3.0
# The default variances, in the model's scales: of a disturbance's change in a sample, and of noise on an input.
_DRIFT, _INPUT_NOISE = 0.1, 1.0


class Observer(Block):
    """From `y` and the applied input `x` to `estimate`: the state, the past inputs, then the disturbances.

    Where an entry of y is missing, the model's own prediction stands.

    Attributes
    ----------
    entry : ndarray
        How the disturbances enter: a column for each, with the rows of the state and then those of the outputs.
    gain : ndarray
        The steady Kalman gain, from the innovation to the estimate.
    """

    runs_in_numpy = True

    def __init__(
        self, design: Design, start: np.ndarray, process_noise: Any, measurement_noise: Any, *, dt: float
    ) -> None:
        model, scales, rest, *_ = design
        (n, m, p), (A, B, C) = model.sizes, model.with_past_inputs
        self.entry, sizes = _placed(model, scales)
        gain = _kalman_gain(model, scales, self.entry, sizes, process_noise, measurement_noise)
        self.gain = np.vstack([gain[:n], np.zeros((len(A) - n, p)), gain[n:]])  # past inputs are known
        self.A, self.B = block_diag(A, np.eye(p)), np.vstack([B, np.zeros((p, m))])
        self.A[:n, -p:], self.C = self.entry[:n], np.hstack([C, self.entry[n:]])
        self.rest = rest._replace(state=np.r_[rest.state, np.zeros(p)])
        super().__init__(
            inputs={"y": p, "missing": p, "x": m},
            outputs={"estimate": len(self.A)},
            state={"predicted": np.r_[start, np.zeros(p)]},
            dt=dt,
        )

    def emit(self, predicted: Array, y: Array, missing: Array) -> Signals:
        innovation = y - self.rest.output - matvec(self.C, predicted - self.rest.state)
        innovation = namespace(innovation, missing).where(missing > 0.5, 0.0, innovation)
        return {"estimate": predicted + matvec(self.gain, innovation), "innovation": innovation}

    def advance(self, estimate: Array, x: Array) -> Signals:
        state, input, _ = self.rest
        return {"predicted": state + matvec(self.A, estimate - state) + matvec(self.B, x - input)}


def _placed(model: Model, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The disturbances' columns [Bd; Cd], each that of an input or of an output, and those signals' scales.

    They can be detected if [A − I, Bd; C, Cd] is regular: no shift of the state at rest may pass for one of them.
    At an output an integrator's state does, and a slow lag's nearly does, so theirs go to an input.
    """
    (n, _, p), scaled = model.sizes, model.scaled(scales)

    def candidates(each: Model) -> np.ndarray:
        return np.block([[np.zeros((n, p)), each.B], [np.eye(p), each.D]])

    unexplained = qr(np.vstack([scaled.A - np.eye(n), scaled.C]))[0][:, n:]
    shown = unexplained.T @ candidates(scaled)
    shown[:, :p] *= _PREFER_OUTPUTS
    chosen = np.sort(qr(shown, pivoting=True)[2][:p])
    return candidates(model)[:, chosen], np.r_[scales.output, scales.input][chosen]


def _kalman_gain(
    model: Model, scales: Scales, entry: np.ndarray, sizes: np.ndarray, process: Any, measurement: Any
) -> np.ndarray:
    """For the state and the disturbances, whose scales are `sizes`."""
    n, _, p = model.sizes
    shaken = model.B * scales.input
    W = block_diag(_INPUT_NOISE * shaken @ shaken.T, _DRIFT * np.diag(sizes**2))
    if process is not None:
        given = n if np.size(process) > 1 and len(process) == n else n + p
        W[:given, :given] = as_covariance(process, "process_noise", given)
    V = as_covariance(scales.output**2 if measurement is None else measurement, "measurement_noise", p)

    z, y = np.r_[scales.state, sizes], scales.output
    A = np.block([[model.A, entry[:n]], [np.zeros((p, n)), np.eye(p)]]) * z / z[:, None]
    C, W, V = np.hstack([model.C, entry[n:]]) * z / y[:, None], W / np.outer(z, z), V / np.outer(y, y)
    try:
        common = W.max() or 1.0  # only the noises' ratio counts
        S = common * solve_discrete_are(A.T, C.T, W / common, V / common)
        gain = np.linalg.solve(C @ S @ C.T + V, C @ S).T
        slowest = abs(np.linalg.eigvals(A - A @ gain @ C)).max()
    except (np.linalg.LinAlgError, ValueError):
        slowest = np.inf
    if not slowest < 1 - NEGLIGIBLE:
        raise InputError(
            "the observer would not settle with these noises. process_noise must reach each disturbance and each "
            "integrating state, and measurement_noise each output. Leave both out for the defaults."
        )
    return z[:, None] * gain / y
