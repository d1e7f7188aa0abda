"""Rescale each entry of x and y, each row and the cost, and reorder them: the answers must follow."""

import numpy as np
import pytest

import tvsim
from tvsim.problems.active_set import Metric
from tvsim.problems.instance import Instance
from tvsim.problems.newton import newton_steps
from tvsim.problems.sample import Sample

QUADRATIC = "(x/unit) @ H @ (x/unit)/2 + (y/meter)[:n] @ (x/unit)"
COSTS = {
    "full": QUADRATIC,
    "diagonal": "sum(h*(x/unit)**2)/2 + (y/meter)[:n] @ (x/unit)",
    "smooth": f"{QUADRATIC} + 3*sum(softplus(2*x/unit))",
}


class Case:
    """Rows, an equality, constant bounds and bounds that move, with a sample that meets them or cannot."""

    def __init__(self, seed, cost, empty=False, l1=False):
        self.rng = rng = np.random.default_rng(seed)
        n = self.n = rng.integers(2, 8)
        m = self.m = rng.choice([2, n + 1, 3 * n + 9])
        root = rng.normal(size=(n, n))
        self.cost, self.l1, self.H = cost, l1, root @ root.T + 0.1 * np.eye(n)
        self.A = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
        self.A[:, 0] += ~self.A.any(1)
        inside, self.e = rng.uniform(-0.5, 0.5, n), rng.normal(size=n)
        most = self.A @ inside + rng.exponential(0.3, m) - 3 * empty * rng.random(m)
        total = abs(self.e).sum() + 0.5 if empty else self.e @ inside
        self.y = np.r_[5 * rng.normal(size=n), most, total, inside + rng.exponential(0.5, n)]

    def stated(self, orders=0, rows=True):
        """The problem and its sample in units up to so many orders off, and the way back for x and for each row."""
        n, m, rng = self.n, self.m, self.rng
        unit, meter, size, (worth,) = (
            10 ** rng.uniform(-orders, orders, k) for k in (n, len(self.y), m + 1, 1)
        )
        size = size if rows else np.ones(m + 1)
        entries, order = (rng.permutation(k) if orders else np.arange(k) for k in (n, m))
        y = np.r_[self.y[:n][entries], self.y[n : n + m][order], self.y[n + m], self.y[-n:][entries]]
        parameters = {"H": self.H[entries][:, entries], "h": self.H.diagonal()[entries], "worth": worth}
        parameters |= {"A": self.A[order][:, entries], "e": self.e[entries], "unit": unit, "meter": meter}
        problem = tvsim.build_model(
            f"worth*({COSTS[self.cost]})",
            n=n,
            d=len(y),
            parameters=parameters | {"m": m, "size": size},
            constraints=[
                "size[:m]*(A @ (x/unit)) <= size[:m]*(y/meter)[n:n+m]",
                "size[m]*(e @ (x/unit)) == size[m]*(y/meter)[n+m]",
                "x/unit <= (y/meter)[n+m+1:]",
                "abs(x) <= unit",
            ],
            regularizer=tvsim.L1(0.8 * worth / unit) if self.l1 else None,
        )
        places = np.argsort(np.r_[order, m, m + 1 + entries, m + 1 + n + entries])
        factors = np.r_[size, np.ones(n), unit] / worth
        return problem, y * meter, lambda x: (x / unit)[np.argsort(entries)], places, factors

    def solved(self, **units):
        problem, y, back, places, factors = self.stated(**units)
        at = Instance(problem, Sample(y))
        x, search, _, arrived = newton_steps(at, np.zeros(self.n), at.search(), 100)
        assert arrived and not search.unconverged
        active = np.isin(problem.constraints.labels, problem.active(x, y))[places]
        return back(x), at.gave_way(search)[places], active, (at.multipliers(search) * factors)[places]


def check(seed, cost, empty, l1):
    case = Case(seed, cost, empty, l1)
    x, gave_way, active, multipliers = case.solved()
    found = case.solved(orders=6, rows=not empty)  # on an empty set a row's scale is its weight
    assert gave_way.any() == empty
    np.testing.assert_allclose(found[0], x, atol=1e-7)
    np.testing.assert_array_equal(found[1], gave_way)
    if not empty:
        np.testing.assert_array_equal(found[2], active)
        np.testing.assert_allclose(found[3], multipliers, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("empty", [False, True], ids=["feasible", "empty"])
@pytest.mark.parametrize("cost", COSTS)
def test_solutions_statuses_and_multipliers_follow_the_units(cost, empty):
    for seed in range(3):
        check(seed, cost, empty, l1=seed % 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("cost", COSTS)
def test_many_more_units(cost):
    for seed in range(3, 15):
        check(seed, cost, empty=seed % 3 == 0, l1=seed % 2)


def check_gradient_step(seed, empty):
    case = Case(seed, "diagonal", empty)
    expected = case.solved()[1]
    problem, y, _, places, _ = case.stated(orders=6, rows=not empty)
    at = Instance(problem, Sample(y))
    x, _, search = at.prox_in(Metric(1 / problem.L), -at.gradient(np.zeros(case.n)) / problem.L, at.search())
    np.testing.assert_array_equal(at.gave_way(search)[places], expected)
    terms = abs(problem.constraints.matrix) @ abs(x)
    assert (problem.slack(x, y) >= -1e-8 * terms)[places][~expected].all()
    return search.unconverged


@pytest.mark.parametrize("empty", [False, True], ids=["feasible", "empty"])
def test_a_gradient_step_depends_on_the_units_but_its_statuses_do_not(empty):
    for seed in range(5):
        # On a set with no interior, rows can meet at an angle below rounding. The step then says so.
        assert not check_gradient_step(seed, empty) or empty


def test_a_shortage_runs_every_unit_at_its_capacity():
    per_mw = np.array([1, 1e-3, 1e6])
    units = tvsim.build_model(
        "sum(slope*(x/per_mw)**2)",
        d=1,
        parameters={"slope": [1, 2, 3], "per_mw": per_mw, "most": [300, 100, 20] * per_mw},
        constraints=["sum(x/per_mw) == y[0]", "0 <= x <= most"],
    )
    np.testing.assert_allclose(units.solve([420.01, 500]) / per_mw, [[300, 100, 20]] * 2, rtol=1e-12)


def test_a_large_entry_does_not_hide_that_small_ones_gave_way():
    rows = ["x[1] + x[2] == y[1]", "0 <= x[1:] <= 0.5"]
    problem = tvsim.build_model("(x[0] - y[0])**2 + sum(x[1:]**2)", n=3, d=2, constraints=rows)
    at = Instance(problem, Sample(np.array([5e12, 1.001])))
    assert at.gave_way(newton_steps(at, np.zeros(3), at.search(), 1).search).tolist() == [True, False, False]
    assert problem.active([5e12, 0.4, 0.4], [0, 0.8]) == [rows[0]]


@pytest.mark.parametrize("rows", [None, ["sum(x) <= 50"]])
def test_a_nearly_flat_hessian_that_comes_with_the_data(rows):
    fit = tvsim.build_model("(y @ x - 1)**2 + 1e-10*sum(x**2)", n=3, d=3, constraints=rows)
    y = np.random.default_rng(0).uniform(1, 2, (4, 3))
    np.testing.assert_allclose(fit.solve(y), y / (y**2).sum(1, keepdims=True), atol=1e-5)


def test_a_wild_sample_keeps_the_set_and_says_that_its_digits_are_lost():
    H = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    rows = ["abs(x) <= 1", "sum(x) <= 2"]
    problem = tvsim.build_model("x @ H @ x / 2 - y @ x", parameters={"H": H}, constraints=rows)
    wild, tame = (Instance(problem, Sample(np.array([first, 0.5, 0.2]))) for first in (1e20, 3))
    x, search, *_ = newton_steps(wild, np.zeros(3), wild.search(), 1)
    assert search.unconverged and problem.slack(x, wild.y).min() > -1e-9
    x, search, *_ = newton_steps(tame, x, tame.search(search.duals), 1)
    assert not search.unconverged
    np.testing.assert_allclose(x, [1, -0.4, 0.3])


@pytest.mark.parametrize("kind", ["none", "box", "l1", "groups", "equalities"])
def test_a_regularized_optimizer_follows_the_units(kind):
    rng = np.random.default_rng(0)
    root, A, y = rng.normal(size=(4, 4)), rng.normal(size=(2, 4)), 3 * rng.normal(size=(5, 4))

    def solved(unit, worth):
        g = {
            "none": None,
            "box": tvsim.Box(-unit, unit),
            "l1": tvsim.L1(worth / unit),
            "groups": tvsim.GroupL2([[0, 1]], worth / unit[0]),
            "equalities": tvsim.LinearEqualities(np.vstack([A, 1e6 * A[0]]) / unit, [1, 2, 1e6]),
        }[kind]
        parameters = {"H": root @ root.T + 0.01 * np.eye(4), "unit": unit, "worth": worth}
        cost = "worth*((x/unit) @ H @ (x/unit)/2 + y @ (x/unit) + sum(softplus(x/unit)))"
        return tvsim.build_model(cost, n=4, parameters=parameters, regularizer=g).solve(y) / unit

    np.testing.assert_allclose(
        solved(np.array([1e-6, 1e-6, 1e6, 3]), 1e-5), solved(np.ones(4), 1.0), atol=1e-7
    )
