"""The gain of TV-EKF, computed from the Jacobians of prediction and correction."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals
from tvsim.blocks.feasible_set import HINTS, project, set_port
from tvsim.compiler.arrays import Array, matmul, matvec, mean_diagonal, namespace, solve_definite
from tvsim.compiler.loops import when
from tvsim.errors.checks import as_count, as_covariance
from tvsim.problems import Problem

UNDERFLOW = 1e-250  # without noise S shrinks towards zero, and below this counts as zero
SETTLED = 0.01  # a gain may be held once a refresh changes it by less than this share


class KalmanGain(Block):
    """The extended Kalman gain. Inputs `w`, `u`, and their Jacobians `F` and `H`; output `x`.

    A run can also record `K`, the mean of its diagonal `gain`, and the covariance `S`.

    Parameters
    ----------
    problem : Problem
    Q, R : array_like or "signal"
        The covariances of the prediction's error and of the residual's noise. Each is a number (times I),
        n numbers (a diagonal), a matrix, or one matrix a sample. With "signal" it is an input of that name.
    refresh : int
        The most samples for which a gain is held; 1 is the exact filter. Each refresh that changes the gain by
        under 1% doubles the time until the next, and any other brings that time back to one sample. The output
        `refresh` announces them to blocks built with `jacobian="on request"`.
    name : str, optional
    dt : float
        The sampling period.
    """

    runs_in_numpy = True
    role, varies = "gain", True
    uncertified = "a Kalman gain changes with the data"
    outside_inputs = ("Q", "R")
    linear_in = ("w", "u")
    linearization_note = "The Kalman gain is held at its steady state."
    input_hints: ClassVar = HINTS | {
        "F": "Build the prediction with jacobian=True.",
        "H": "Build the correction with jacobian=True.",
    }

    def __init__(
        self,
        problem: Problem,
        Q: ArrayLike | str,
        R: ArrayLike | str,
        *,
        refresh: int = 1,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        n = problem.n
        self.problem, self.Q, self.R = problem, _as_covariance(Q, "Q", n), _as_covariance(R, "R", n)
        given = {"Q": self.Q, "R": self.R}
        #: The number of samples that time-varying covariances cover.
        self.horizon = min((len(c) for c in given.values() if c is not None and c.ndim == 3), default=None)
        self.most_samples = self.horizon
        # Q and R vanish along a constraint that is always active. Without one, this only guards
        # each entry against its own rounding, whatever its units.
        self.floor = 1e-13 if problem.is_smooth else 1e-9
        #: The cost's curvature along each entry. Weighed by it, entries in different units can be compared.
        self.curvatures = _curvatures(problem)
        matrices = ["F", "H", *(key for key, value in given.items() if value is None)]
        self.refresh = float(as_count(refresh, "refresh", 1, 10**9))
        holding = {"K_last": np.zeros((n, n)), "interval": 1, "wait": 0} if refresh > 1 else {}
        super().__init__(
            inputs={"w": n, "u": n} | dict.fromkeys(matrices, (n, n)) | set_port(problem),
            outputs={"x": n} | ({"refresh": 1} if holding else {}),
            state={"S_last": np.zeros((n, n)), "k": 0} | holding,
            name=name,
            dt=dt,
        )

    def emit(
        self,
        w: Array,
        u: Array,
        F: Array,
        H: Array,
        S_last: Array,
        k: Array,
        Q: Array = None,
        R: Array = None,
        set: Array = None,
        K_last: Array = None,
        interval: Array = None,
        wait: Array = None,
    ) -> Signals:
        xp, schedule = namespace(w, S_last), {}

        def refreshed(held: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            K, S = self._update(F, H, held[1], k, Q, R)
            weights = self.curvatures[:, None] / self.curvatures  # Kᵢⱼ has the unit of xᵢ over that of xⱼ
            settled = (weights * (K - held[0]) ** 2).sum() < SETTLED**2 * (weights * K**2).sum()
            return K, S, xp.where(settled, xp.minimum(2 * held[2], self.refresh), 1.0)

        if K_last is None:
            K, S = self._update(F, H, S_last, k, Q, R)
        else:
            K, S, interval = when((wait < 0.5).all(), refreshed, (K_last, S_last, interval), xp)
            wait = xp.where(wait < 0.5, interval, wait) - 1
            schedule = {"K_last": K, "interval": interval, "wait": wait, "refresh": wait < 0.5}
        x = project(self.problem, w + matvec(K, u - w), set)
        return {"x": x, "K": K, "gain": mean_diagonal(K), "S": S} | schedule

    def _update(self, F: Array, H: Array, S_last: Array, k: Array, Q: Array, R: Array) -> tuple[Array, Array]:
        """The gain, and the covariance after it."""
        xp, identity = namespace(H, S_last), np.eye(len(H))
        Q, R = _at(k, self.Q) if Q is None else Q, _at(k, self.R) if R is None else R
        prior = xp.where(k > 0.5, matmul(matmul(F, S_last), F.T) + Q, identity)
        seen = matmul(H, prior)
        innovation = matmul(seen, H.T) + R
        size = (innovation * identity).sum(0)
        if not self.problem.is_smooth:
            # An entry at a limit has no variance of its own, so it takes the mean, converted to its unit. The
            # plain mean caps that, for an entry that the cost hardly sees.
            size = xp.minimum(size.mean(), (size * self.curvatures).mean() / self.curvatures)
        floor = xp.where(size > UNDERFLOW, self.floor * size, 1.0) * identity
        K = solve_definite(innovation + floor, seen).T
        # Joseph's form (I − KH)·prior·(I − KH)ᵀ + KRKᵀ, which an error in K leaves definite, in four products.
        shrunk = prior - matmul(K, seen)
        S = shrunk - matmul(matmul(shrunk, H.T) - matmul(K, R + floor), K.T)
        return K, (S + S.T) / 2

    def advance(self, S: Array, k: Array) -> Signals:
        # With constant covariances the count stops at 1, so that the filter has an equilibrium.
        return {"S_last": S, "k": k + 1 if self.horizon else 1.0}


def _curvatures(problem: Problem) -> np.ndarray:
    ceiling = problem.hessian_ceiling
    if ceiling is None:
        return np.ones(problem.n)
    diagonal = ceiling if ceiling.ndim < 2 else ceiling.diagonal()
    return diagonal / diagonal.max() if (diagonal > 0).all() else np.ones(problem.n)


def _at(k: Array, covariance: Array) -> Array:
    if covariance.ndim == 2:
        return covariance
    xp = namespace(k, covariance)
    return xp.asarray(covariance)[xp.minimum(k, len(covariance) - 1).astype(int)]


def _as_covariance(value: ArrayLike | str, letter: str, n: int) -> np.ndarray | None:
    return (
        None
        if isinstance(value, str) and value == "signal"
        else as_covariance(value, letter, n, varying=True)
    )
