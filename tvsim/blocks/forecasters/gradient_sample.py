"""Turning samples into something that can be averaged without bias."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tvsim.blocks.block import Block, Signals, as_start
from tvsim.blocks.forecasters.base import settings_of
from tvsim.compiler.arrays import Array, matvec
from tvsim.errors import InputError
from tvsim.errors.checks import as_floats, as_number
from tvsim.problems import Problem

_STIFFNESS_GAIN = 0.04
_USUAL_STIFFNESS = 1.3
_WILD_STIFFNESS = 10


class GradientSample(Block):
    """The linear term s = H·x − ∇f(x; y) of a sample's quadratic model at the last decision x.

    Where ∇f is not affine in y, averaging y is biased, but averaging s is not. The minimizer of `model`,
    ½xᵀHx − sᵀx + g(x), at the mean of s is a proximal Newton step on the expected cost. Its fixed point is the
    optimizer, whatever H is. If the samples' Hessians outgrow H, the gradient is scaled down to keep that step
    stable. The scale comes from earlier samples, unless one is wild, and so leaves the fixed point alone.

    Inputs `x` (used one sample later), `y` and `missing`; the outputs `pull` and `pull_missing` are s and its flags.

    Parameters
    ----------
    problem : Problem
    curvature : array_like
        H, a positive definite matrix near the Hessian of the expected cost.
    needs : array_like, optional
        1 where entry i of the gradient needs entry j of y, and so is missing with it. The default is all 1.
    caution : float
        The scale by which the first gradients are divided, while a forecaster's gains are still high.
    x0 : array_like, optional
        The point at which the first sample is judged. The default is zero.
    y0 : array_like, optional
        What stands in for an entry of y until its first value arrives. The default is all 1.
    name : str, optional
    dt : float
        The sampling period.

    Examples
    --------
    >>> sampler = GradientSample(load_model("tracking", n=1), curvature=[[1.0]])
    >>> sampler.linear_term(np.array([5.0]), np.array([3.0]))  # 5 − (5 − 3)
    array([3.])
    """

    def __init__(
        self,
        problem: Problem,
        curvature: ArrayLike,
        needs: ArrayLike | None = None,
        caution: float = 1.0,
        *,
        x0: ArrayLike | None = None,
        y0: ArrayLike = 1.0,
        name: str | None = None,
        dt: float = 1,
    ) -> None:
        n, d, self.x0 = problem.n, problem.d, as_start(x0, problem.n)
        self.problem, self.curvature = problem, as_floats(curvature, "curvature")
        self.needs = np.ones((n, d)) if needs is None else as_floats(needs, "needs")
        if self.curvature.shape != (n, n) or not _is_definite(self.curvature):
            raise InputError(f"curvature must be a positive definite {n} by {n} matrix.")
        if self.needs.shape != (n, d):
            raise InputError(f"needs has shape {self.needs.shape}, but it must be {n} by {d}.")
        self.caution, self.inverse = (
            as_number(caution, "caution", positive=True),
            np.linalg.inv(self.curvature),
        )
        stand_in = as_floats(y0, "y0")
        if stand_in.shape not in ((), (d,)):
            raise InputError(f"y0 has shape {stand_in.shape}, but it must be a number, or {d} of them.")
        self.y0 = stand_in + np.zeros(d)
        super().__init__(
            inputs={"x": n, "y": d, "missing": d},
            outputs={"pull": n, "pull_missing": n},
            state={
                "x_last": problem.regularizer.project(self.x0),
                "y_last": self.y0,
                "stiffness": self.caution,
            },
            name=name,
            dt=dt,
        )

    def settings(self) -> dict[str, Any]:
        """The arguments that build this block again for its problem."""
        return settings_of(self, "curvature", "needs", "caution", "x0", "y0")

    def model(self) -> Problem:
        """The quadratic problem whose data are the linear terms."""
        # In mixed units only a matrix's largest eigenvalue is accurate, so the least comes from the inverse.
        least, most = 1 / np.linalg.norm(self.inverse, 2).item(), np.linalg.norm(self.curvature, 2).item()
        description = {
            "name": f"quadratic model of {self.problem.name}",
            "n": self.problem.n,
            "d": self.problem.n,
            "cost": "(x @ curvature @ x)/2 - y @ x",
            "parameters": {"curvature": self.curvature},
            "regularizer": {"kind": "none"},
            "curvature": {"mu": min(least, most), "L": most, "mu_source": "derived", "L_source": "derived"},
        }
        return Problem.from_dict(description).with_regularizer(self.problem.regularizer)

    def linear_term(self, x: Array, y: Array, scale: Array = 1.0) -> Array:
        """s, for one sample or for one a row."""
        return matvec(self.curvature, x) - self.problem.gradient(x, y) / scale

    pull = linear_term  # its first public name

    def emit(self, x_last: Array, y_last: Array, stiffness: Array, y: Array, missing: Array) -> Signals:
        sample = jnp.where(missing > 0.5, y_last, y)  # a zero might lie outside the cost's domain
        # The mean eigenvalue of H⁻¹∇²f, which is 1 on average where H was fitted.
        present = (self.inverse * self.problem.hessian(x_last, sample)).sum() / self.problem.n
        scale = jnp.maximum(1.0, jnp.maximum(stiffness / _USUAL_STIFFNESS, present / _WILD_STIFFNESS))
        term = self.linear_term(x_last, sample, scale)
        lost = (matvec(self.needs, missing) > 0.5) | (missing > 0.5).all() | ~jnp.isfinite(term)
        present = jnp.where(lost.all(), stiffness, present)
        return {
            "pull": jnp.where(lost, 0.0, term),
            "pull_missing": lost,
            "sample": sample,
            "present": present,
        }

    def advance(self, x: Array, stiffness: Array, sample: Array, present: Array) -> Signals:
        change = _STIFFNESS_GAIN * (
            jnp.minimum(present, _WILD_STIFFNESS * jnp.maximum(stiffness, 1.0)) - stiffness
        )
        return {"x_last": x, "y_last": sample, "stiffness": stiffness + change}


def _is_definite(matrix: np.ndarray) -> bool:
    """By Cholesky's factorization, which judges each entry by its own diagonal."""
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
