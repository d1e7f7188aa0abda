"""Random programs, solved in NumPy by the code that the engine compiles, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import tvsim

TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
REGULARIZERS = {
    "none": lambda n: (None, lambda x: (0, [])),
    "l1": lambda n: (tvsim.L1(0.7), lambda x: (0.7 * cp.norm1(x), [])),
    "l1_box": lambda n: (tvsim.L1Box(0.7, 0, 0.9), lambda x: (0.7 * cp.norm1(x), [x >= 0, x <= 0.9])),
    "simplex": lambda n: (tvsim.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "ball": lambda n: (tvsim.Ball(1.2), lambda x: (0, [cp.norm(x) <= 1.2])),
    "groups": lambda n: (tvsim.GroupL2([[0, 1]], 0.7), lambda x: (0.7 * cp.norm(x[:2]), [])),
}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


class Case:
    """min ½xᵀHx + cᵀx + g(x) with |x| ≤ 1, lower ≤ Ax ≤ upper and Ex = e. The data are (c, lower, upper, e)."""

    def __init__(self, seed, regularizer):
        self.rng = rng = np.random.default_rng(seed)
        n, m = self.n, self.m = rng.integers(2, 12), rng.integers(3, 16)
        axes = np.linalg.qr(rng.normal(size=(n, n)))[0] if seed % 3 else np.eye(n)
        self.condition = 10.0 ** rng.choice([0.5, 3, 6])
        self.H = axes * np.geomspace(1, self.condition, n) @ axes.T / self.condition**0.5
        self.A = rng.integers(-2, 3, (m, n)) * 1.0 if seed % 2 else rng.normal(size=(m, n))
        self.A[1], self.A[2] = -2 * self.A[0], self.A[0] + self.A[-1]
        self.E = np.outer([1, 3], rng.normal(size=n))
        self.A[0, 0] += not self.A.any()
        g, self.in_cvxpy = REGULARIZERS[regularizer](n)
        self.problem = tvsim.build_model(
            "x @ H @ x / 2 + y[:n] @ x",
            n=n,
            d=n + 2 * m + 2,
            parameters={"H": self.H, "A": self.A, "E": self.E, "m": m},
            constraints=["y[n:n+m] <= A @ x <= y[n+m:n+2*m]", "E @ x == y[n+2*m:]", "abs(x) <= 1"],
            regularizer=g,
        )

    def sample(self, empty):
        rng, inside = self.rng, self.rng.dirichlet(np.full(self.n, 5.0))
        # Many rows pass through one point, so that vertices are degenerate.
        below, above = rng.exponential(size=(2, self.m)) * (rng.random((2, self.m)) < 0.7)
        middle, e = (
            self.A @ inside + empty * 3 * rng.normal(size=self.m),
            self.E @ inside + empty * rng.normal(size=2),
        )
        return np.r_[5 * rng.normal(size=self.n), middle - below, middle + above, e]

    def parts(self, y, x):
        c, lower, upper, e = np.split(y, np.cumsum([self.n, self.m, self.m]))
        penalty, domain = self.in_cvxpy(x)
        cost = cp.quad_form(x, cp.psd_wrap(self.H)) / 2 + c @ x + penalty
        excess = cp.hstack([lower - self.A @ x, self.A @ x - upper, self.E @ x - e, e - self.E @ x])
        return cost, excess, [*domain, cp.abs(x) <= 1]


def check(seed, regularizer):
    case = Case(seed, regularizer)
    samples = np.array([case.sample(empty) for empty in (False, True, False)])
    for y, ours in zip(samples, case.problem.solve(samples), strict=True):
        x = cp.Variable(case.n)
        cost, excess, firm = case.parts(y, x)
        x.value = ours
        our_cost, our_violation = cost.value, np.maximum(excess.value, 0)
        assert max(np.max(limit.violation()) for limit in firm) < 1e-9

        least = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(excess))), firm).solve(**TIGHT)
        assert (our_violation**2).sum() <= least * (1 + 1e-7) + 1e-16
        # cvxpy needs room inside the set. Its multipliers say how much cost that room is worth.
        # Where the set only touches the ball, cvxpy's own point is outside by 4e-8, which the room must exceed.
        room = 1e-6 if regularizer == "ball" and least > 1e-12 else 1e-8
        widened = excess <= our_violation + room
        best = cp.Problem(cp.Minimize(cost), [*firm, widened]).solve(**TIGHT)
        assert our_cost <= best + 3 * room * widened.dual_value.sum() + 1e-7 * (1 + abs(best))
        if least < 1e-12:
            assert our_violation.max() < 1e-9
            np.testing.assert_allclose(ours, x.value, atol=1e-4)


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("seed", [1, 3])
def test_least_violation_and_then_least_cost(seed, regularizer):
    check(seed, regularizer)


@pytest.mark.exhaustive
@pytest.mark.parametrize("regularizer", ["none", "l1", "l1_box", "simplex"])
def test_many_more_programs(regularizer):
    for seed in range(4, 22):
        check(seed, regularizer)
