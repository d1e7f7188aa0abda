"""Predictive control for DAQP, OSQP and cvxpy, each set up once and started from its last solution.

A rival is given the true state, and every vector of each sample is computed beforehand, so only its own update and
solve are timed. It returns the first input of each plan.
"""

import contextlib
import ctypes
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from c_loops import build
from scipy import sparse

OSQP_SETTINGS = {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 10**6, "warm_starting": True, "verbose": False}


class Task(NamedTuple):
    """Q and R are diagonals. The limits are symmetric, and infinite for an output that has none."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    most: float
    rate: float
    highest: np.ndarray

    def holding(self, references: np.ndarray) -> np.ndarray:
        (n, m), weighed = self.B.shape, self.Q > 0
        rest = np.block([[self.A - np.eye(n), self.B], [self.C[weighed], np.zeros((m, m))]])
        return references[:, weighed] @ np.linalg.inv(rest)[n:, n:].T


class Programs(NamedTuple):
    """Minimize xᵀHx/2 + gᵀx with lower ≤ rows·x ≤ upper, for each sample's g and limits. The inputs come first."""

    H: Any
    rows: Any
    g: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inputs: int


def programs(task: Task, N: int, states: Any, lasts: Any, references: Any, *, condensed: bool) -> Programs:
    """With the states eliminated, or with them as variables."""
    (n, m), T, kron = task.B.shape, len(states), lambda matrix: sparse.kron(sparse.eye(N), matrix, "csr")
    dynamics = sparse.eye(N * n) - sparse.kron(sparse.eye(N, k=-1), task.A)
    start = np.pad(states @ task.A.T, ((0, 0), (0, (N - 1) * n)))
    inputs = sparse.eye(N * m, N * m if condensed else N * (m + n), format="csr")
    if condensed:
        response = kron(task.C) @ np.linalg.inv(dynamics.toarray())
        outputs, free = sparse.csr_array(response @ kron(task.B)), start @ response.T
    else:
        outputs, free = (
            sparse.hstack([0 * kron(task.C @ task.B), kron(task.C)], "csr"),
            np.zeros((T, N * len(task.C))),
        )
    Q, R, highest = kron(np.diag(task.Q)), kron(np.diag(task.R)), np.tile(task.highest, N)
    g = (free - np.tile(references, N)) @ (Q @ outputs) - np.tile(task.holding(references), N) @ (R @ inputs)
    limited = np.flatnonzero(np.isfinite(highest))
    groups = [  # rows, and the middle and half the width of their range
        (inputs, np.zeros((T, N * m)), task.most),
        (inputs - sparse.eye(N * m, k=-m) @ inputs, np.pad(lasts, ((0, 0), (0, (N - 1) * m))), task.rate),
        (outputs[limited], -free[:, limited], highest[limited]),
        *([] if condensed else [(sparse.hstack([-kron(task.B), dynamics]), start, 0.0)]),
    ]
    lower, upper = (np.hstack([middle + sign * half for _, middle, half in groups]) for sign in (-1, 1))
    H, rows = outputs.T @ Q @ outputs + inputs.T @ R @ inputs, sparse.vstack([group[0] for group in groups])
    rows = sparse.csc_matrix(rows)
    rows.eliminate_zeros()
    return Programs(sparse.csc_matrix(H), rows, np.ascontiguousarray(g), lower, upper, m)


def with_daqp(qp: Programs) -> Callable[[], np.ndarray]:
    import daqp

    model: Any = daqp.Model()
    general = np.ascontiguousarray(qp.rows.toarray()[qp.H.shape[0] :])  # the first rows are its simple bounds
    model.setup(
        qp.H.toarray(), qp.g[0], general, qp.upper[0], qp.lower[0], np.zeros(qp.rows.shape[0], np.intc)
    )

    def step(g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        model.update(f=g, bupper=upper, blower=lower)
        return model.solve()[0][: qp.inputs]

    return lambda: np.array(list(map(step, qp.g, qp.lower, qp.upper)))


def with_osqp(qp: Programs) -> Callable[[], np.ndarray]:
    solver = _osqp(qp)

    def step(g: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(q=g, l=lower, u=upper)
        return solver.solve(raise_error=True).x[: qp.inputs].copy()

    return lambda: np.array(list(map(step, qp.g, qp.lower, qp.upper)))


def with_osqp_code(qp: Programs, folder: Path) -> Callable[[], np.ndarray]:
    """OSQP's generated C, built into `folder`."""
    with contextlib.redirect_stdout(io.StringIO()):
        _osqp(qp).codegen(str(folder), parameters="vectors", extension_name=None, force_rewrite=True)
    sources = [Path(__file__).with_name("osqp_steps.c"), folder / "workspace.c", *folder.glob("src/*.c")]
    library = build(folder, *sources, *(f"-I{folder}/inc/{part}" for part in ("public", "private")))

    def run() -> np.ndarray:
        moves = np.empty((len(qp.g), qp.inputs))
        if library.run(
            *(table.ctypes for table in (qp.g, qp.lower, qp.upper, moves)), *map(ctypes.c_long, moves.shape)
        ):
            raise RuntimeError("OSQP's code failed")
        return moves

    return run


def cvxpy_loop(task: Task, N: int, references: np.ndarray) -> np.ndarray:
    """The closed loop from rest, as cvxpy's own examples write it."""
    import cvxpy as cp

    (n, m), p = task.B.shape, len(task.C)
    now, last, holding, reference = (cp.Parameter((size, 1)) for size in (n, m, m, p))
    s, u, limited = cp.Variable((n, N + 1)), cp.Variable((m, N)), np.isfinite(task.highest)
    y = task.C @ s[:, 1:]
    limits = [s[:, :1] == now, s[:, 1:] == task.A @ s[:, :-1] + task.B @ u, u <= task.most, u >= -task.most]
    moves = u - cp.hstack([last, u[:, :-1]])
    limits += [moves <= task.rate, moves >= -task.rate]
    if limited.any():
        limits += [sign * y[limited] <= task.highest[limited, None] for sign in (-1, 1)]
    cost = cp.sum_squares(np.diag(task.Q**0.5) @ (y - reference)) + cp.sum_squares(
        np.diag(task.R**0.5) @ (u - holding)
    )
    program, inputs = cp.Problem(cp.Minimize(cost), limits), []
    now.value, last.value = np.zeros((n, 1)), np.zeros((m, 1))
    for reference.value, holding.value in zip(
        references[..., None], task.holding(references)[..., None], strict=True
    ):
        program.solve(warm_start=True)
        now.value, last.value = task.A @ now.value + task.B @ u.value[:, :1], u.value[:, :1]
        inputs.append(last.value[:, 0])
    return np.array(inputs)


def _osqp(qp: Programs) -> Any:
    import osqp

    solver = osqp.OSQP()
    solver.setup(qp.H, qp.g[0], qp.rows, qp.lower[0], qp.upper[0], **OSQP_SETTINGS)
    return solver
