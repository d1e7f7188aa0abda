"""Theorems 2 to 4 as semidefinite programs, with a search over ρ.

The first two block rows and columns of M are scaled by ζp/ρ and ζp·ζc/ρ. The program is the same, but its
multipliers are then of order one however strongly the steps contract.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tvsim.design.loop import LoopModel, Multipliers
from tvsim.design.matrices import Array
from tvsim.design.reduction import BestGain, GivenGain
from tvsim.design.schedule import Schedule, as_schedule, gain_in_cell
from tvsim.design.search import least_bound
from tvsim.errors import CertificateError, InputError

# A cone of side m costs about m⁴, and no less than one of side 20. The limit admits one full static LMI
# at n = 20, whose search takes a minute or two.
_MOST_WORK = 1.1e8
_LEAST_SIDE = 20
_LEAST_FACTOR = 1e-9


class Solution(NamedTuple):
    """What the solver claims: nothing here has been checked."""

    schedule: Schedule
    proof: Multipliers
    bound: float


def solve_static(loop: LoopModel) -> Solution:
    """Theorem 2."""
    groups = _independent_blocks(loop.shapes)
    _refuse_if_large(groups, [5], "reduced")
    program = _Program(loop, loop.factors[1], BestGain(loop).best())
    for copies in groups:
        X, W = program.metric(len(copies[0])), program.cp.Variable((len(copies[0]),) * 2)
        program.require(program.lmi(X, W, copies[0], 0.0))
        program.gains.append((copies, (X, 0 * X, W, 0 * W)))
    return program.search()


def solve_given(loop: LoopModel, schedule: Schedule, frontier: GivenGain) -> Solution:
    """Theorem 2 with W = XK, at each (cell, θ) of the frontier's points."""
    points = frontier.points
    gains = [gain_in_cell(schedule, cell, theta) for cell, theta in points]
    groups = _independent_blocks([*loop.shapes, *gains])
    _refuse_if_large(groups, [5] * len(points), "reduced")
    program = _Program(loop, frontier.least_rho(), frontier.best())
    for block, *_ in groups:
        X = program.metric(len(block))
        for K, (_, theta) in zip(gains, points, strict=True):
            program.require(program.lmi(X, X @ K[np.ix_(block, block)], block, theta))
    return program.search()._replace(schedule=schedule)


def solve_lpv(loop: LoopModel, nu: float, method: str, grid: Array) -> Solution:
    """Theorems 3 and 4, with M(θ) ⪰ 0 imposed by `method`."""
    groups = _independent_blocks(loop.shapes)
    # The cones of msos have sides 10n and 5n, but are dense, so they cost as much as larger sparse ones.
    sides = {"grid": [5] * len(grid), "lifted": [5] * 3, "msos": [14, 7]}
    _refuse_if_large(groups, sides[method], "pointwise")
    ends = (replace(loop, Q0=loop.Q(theta), R0=loop.R(theta)) for theta in (0.0, 1.0))
    program = _Program(loop, loop.factors[1], *(BestGain(end).best() for end in ends))
    for copies in groups:
        program.gains.append((copies, _constrain_lpv_block(program, copies[0], nu, method, grid)))
    return program.search()


def _constrain_lpv_block(program: "_Program", block: Any, nu: float, method: str, grid: Array) -> tuple:
    cp, n = program.cp, len(block)
    X1 = cp.Variable((n, n), symmetric=True)
    X0 = program.metric(n, X1)
    Y0, W0, W1 = X0 - nu * X1, cp.Variable((n, n)), cp.Variable((n, n))

    def M(theta: float) -> Any:
        return program.lmi(Y0 + theta * X1, W0 + theta * W1, block, theta)

    if method == "grid":
        program.require(*(M(theta) for theta in grid))
        return Y0, X1, W0, W1

    M0, M2 = M(0), program.curvature(X1, W1, block)
    M1 = M(1) - M0 - M2
    if method == "lifted":
        program.require(M0, M0 + M1 / 2, M(1))
    else:
        # Matching powers of θ in M − θ(1 − θ)Λ = [I; θI]ᵀG[I; θI] fixes G up to a skew part off its diagonal.
        side = 5 * n
        Lambda = cp.Variable((side, side), symmetric=True)
        upper = cp.vec_to_upper_tri(cp.Variable(side * (side - 1) // 2), strict=True)
        corner = (M1 - Lambda) / 2 + upper - upper.T
        program.require(Lambda, cp.bmat([[M0, corner], [corner.T, M2 + Lambda]]))
    return Y0, X1, W0, W1


class _Program:
    """The variables that all blocks share. It is compiled once, with ρ as a parameter."""

    def __init__(self, loop: LoopModel, rho_floor: float, *guesses: Multipliers) -> None:
        import cvxpy

        cp: Any = cvxpy
        self.cp = cp
        # The solver's tolerances are absolute, so work in units of ρΔ + γ₂, unless Q or R would dwarf that.
        size = max(guess.rho * loop.drift + guess.gamma2 for guess in guesses)
        self.unit = max(size, 1e-4 * loop.noise_size, _LEAST_FACTOR * loop.drift)
        self.loop, self.rho_floor = loop.in_units_of(self.unit), max(rho_floor, _LEAST_FACTOR)
        self.factors = [max(factor, _LEAST_FACTOR) for factor in loop.factors]
        self.relative_factors, self.weight = cp.Parameter(2, nonneg=True), cp.Parameter(nonneg=True)
        self.lambdas = cp.Variable(2, nonneg=True)
        self.gamma1_squared, self.gamma2_squared = cp.Variable(), cp.Variable(nonneg=True)
        self.constraints: list[Any] = []
        self.gains: list[tuple[list[Any], tuple]] = []
        self.metrics: list[Any] = []

    def require(self, *matrices: Any) -> None:
        """cvxpy constrains only the symmetric part, so each matrix is symmetric by construction."""
        self.constraints += [matrix >> 0 for matrix in matrices]

    def metric(self, n: int, slope: Any = None) -> Any:
        """A new X, or the X₀ that goes with X₁ = `slope`."""
        X, identity = self.cp.Variable((n, n), symmetric=True), np.eye(n)
        least = X if slope is None else X + slope
        self.require(least - identity, least - self.cp.sum(self.lambdas) * identity)
        self.require(self.gamma1_squared * identity - X, *([] if slope is None else [-slope]))
        self.metrics.append(least)
        return X

    def lmi(self, Y: Any, W: Any, block: Any, theta: float) -> Any:
        """M(θ) for one block."""
        cp, n, inside = self.cp, len(block), np.ix_(block, block)
        Q, R = self.loop.Q(theta)[inside], self.loop.R(theta)[inside]
        N = cp.hstack([self.relative_factors[0] * (Y - W), self.relative_factors[1] * W, (Y - W) @ Q, W @ R])
        multipliers = cp.hstack([self.lambdas, self.gamma2_squared, self.gamma2_squared])
        return cp.bmat([[cp.diag(np.repeat(np.eye(4), n, axis=0) @ multipliers), N.T], [N, Y]])

    def curvature(self, Y1: Any, W1: Any, block: Any) -> Any:
        """M₂, the coefficient of θ²."""
        cp, n, inside = self.cp, len(block), np.ix_(block, block)
        N = cp.hstack([np.zeros((n, 2 * n)), (Y1 - W1) @ self.loop.Q1[inside], W1 @ self.loop.R1[inside]])
        return cp.bmat([[np.zeros((4 * n, 4 * n)), N.T], [N, np.zeros((n, n))]])

    def search(self) -> Solution:
        objective = self.cp.Minimize(self.weight * self.gamma1_squared + self.gamma2_squared)
        problem = self.cp.Problem(objective, self.constraints)
        solutions: dict[float, Solution | None] = {}

        def curve(position: float, precise: bool) -> tuple[float, float]:
            rho = self.rho_floor + (1 - self.rho_floor) / (1 + math.exp(1 - position))
            solution = solutions[position] = self._solve(problem, rho)
            if solution is None:
                return rho, math.inf
            return rho, solution.bound / self.unit * (1 - rho) - rho * self.loop.drift  # counts γ₁ too

        best = least_bound(
            curve, self.loop.drift, span=(-16, 12), spacing=1.0, tolerance=1e-2, rho_floor=self.rho_floor
        )
        if (solution := solutions[best]) is None:
            raise CertificateError(
                "The SDP solver failed for every ρ. Use method='reduced' (or 'pointwise' for a schedule), "
                "which needs no solver."
            )
        return solution

    def _solve(self, problem: Any, rho: float) -> Solution | None:
        relative = np.array(self.factors) / rho
        self.relative_factors.value = relative
        # Past these limits one term of the objective would drown the other in the solver's tolerance.
        self.weight.value = float(np.clip(rho * self.loop.drift, 1e-3, 1e1)) ** 2
        # The check in NumPy catches an inaccurate solution. `catch_warnings` would fail among a study's threads.
        warnings.filterwarnings("ignore", "Solution may be inaccurate", module=__name__)
        try:
            problem.solve(solver=self.cp.CLARABEL)
        except self.cp.SolverError:
            return None
        if problem.status not in (self.cp.OPTIMAL, self.cp.OPTIMAL_INACCURATE):
            return None

        gamma1 = math.sqrt(max(self.gamma1_squared.value, 1))
        gamma2 = math.sqrt(max(self.gamma2_squared.value, 0)) * self.unit
        bound = (gamma1 * rho * self.loop.drift * self.unit + gamma2) / (1 - rho)
        # Dividing by the least eigenvalue of X gives multipliers for X = I, which survive a projection.
        least = max(min(np.linalg.eigvalsh(X.value)[0] for X in self.metrics), 1)
        lambda1, lambda2 = (np.maximum(self.lambdas.value, 0) / relative**2 / least).tolist()
        proof = Multipliers(rho, gamma2 / math.sqrt(least), lambda1, lambda2)
        return Solution(self._schedule(), proof, bound)

    def _schedule(self) -> Schedule:
        parts = np.zeros((4, 1, self.loop.n, self.loop.n))
        for copies, expressions in self.gains:
            for part, expression in zip(parts, expressions, strict=True):
                for block in copies:
                    part[0][np.ix_(block, block)] = expression.value
        return as_schedule(parts)


def _independent_blocks(matrices: Sequence[Array]) -> list[list[Any]]:
    """The index sets that no matrix couples, with identical blocks grouped so that each is solved once."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(np.any([matrix != 0 for matrix in matrices], axis=0), directed=False)
    groups: dict[bytes, list[Any]] = {}
    for label in range(count):
        block = np.flatnonzero(labels == label)
        content = b"".join(matrix[np.ix_(block, block)].tobytes() for matrix in matrices)
        groups.setdefault(content, []).append(block)
    return list(groups.values())


def _refuse_if_large(groups: list[list[Any]], sides: list[int], alternative: str) -> None:
    """`sides` lists the cones of one block, as multiples of the block's size."""
    sizes = [len(copies[0]) for copies in groups]
    work = sum(max(side * size, _LEAST_SIDE) ** 4 for size in sizes for side in sides)
    if work > _MOST_WORK:
        raise InputError(
            f"This SDP is too large to finish: {len(sizes)} distinct block(s) of size up to {max(sizes)} "
            f"make {work / _MOST_WORK:.3g} times the work allowed. Use method='{alternative}', "
            "which needs no solver."
        )
