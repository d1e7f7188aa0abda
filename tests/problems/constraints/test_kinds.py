"""Each kind of program against cvxpy. tvsim gets it in mixed units, and cvxpy in plain ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from scipy import sparse

import tvsim
from tvsim.problems.constraints import shortcut

TIGHT = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
KINDS = ["varying", "hard", "flat", "linear", "along", "norms", "moves", "priced"]
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


class Case:
    """Rows through one point, some of them twice, with a box, and whatever the kind adds."""

    def __init__(self, seed, kind):
        self.kind, self.rng = kind, np.random.default_rng(seed)
        rng = self.rng
        n = self.n = rng.integers(4, 9)
        m = self.m = rng.choice([3, n + 2, 3 * n + 9])
        root = rng.normal(size=(n, n)) if seed % 2 else np.diag(rng.uniform(0.3, 3, n))
        self.root = root[:, : {"flat": n // 2, "linear": 0, "along": n - 2}.get(kind, n)]
        self.A = rng.integers(-2, 3, (m, n)) * 1.0 if seed % 3 else rng.normal(size=(m, n))
        self.A[:, 0] += ~self.A.any(1)
        self.A[1] = 2 * self.A[0]
        self.E, self.last = rng.normal(size=(2, n)), rng.uniform(-0.3, 0.3, n)
        self.unit, self.worth = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6)
        if kind == "norms":  # the entries of a group share their unit
            self.unit[1], self.unit[3] = self.unit[0], self.unit[2]

        cost, rows = "z @ H @ z / 2 + c @ z", {"rows": "A @ z <= most", "box": "abs(z) <= 1"}
        cost += {"moves": " + 0.7*sum(abs(z - x_last/unit))", "priced": " + sum(relu(E @ z - e))"}.get(
            kind, ""
        )
        rows |= {
            "varying": {"rows": "B @ z <= most"},
            "hard": {"state": "E @ (z - x_last/unit) == e"},
            "along": {"state": "E @ (z - x_last/unit) == e"},
            "norms": {"a": "norm(x[:2]) <= 0.6*unit[0]", "b": "norm(x[2:4] - x_last[2:4]) <= 0.9*unit[2]"},
        }.get(kind, {})
        self.problem = tvsim.build_model(
            f"worth*({cost})".replace("z", "(x/unit)"),
            n=n,
            data={"c": n, "most": m, "e": 2, "B": (m, n)},
            parameters={"H": self.root @ self.root.T, "A": self.A, "E": self.E, "unit": self.unit}
            | {"worth": self.worth},
            constraints={label: text.replace("z", "(x/unit)") for label, text in rows.items()},
            hard=["state"] if "state" in rows else None,
        )

    def sample(self, empty):
        rng, inside = self.rng, self.rng.uniform(-0.3, 0.3, self.n)
        B = self.A * rng.uniform(0.5, 2, (self.m, 1)) + rng.normal(size=self.n) * (self.kind == "varying")
        B = B if self.kind == "varying" else self.A
        most = B @ inside + rng.exponential(size=self.m) * (rng.random(self.m) < 0.6)
        most -= empty * rng.uniform(0, 12, self.m)
        return {"c": 3 * rng.normal(size=self.n), "most": most, "e": self.E @ (inside - self.last), "B": B}

    def in_cvxpy(self, z, c, most, e, B):
        cost, kept = c @ z + (cp.sum_squares(self.root.T @ z) / 2 if self.root.size else 0), [cp.abs(z) <= 1]
        cost += {"moves": 0.7 * cp.norm1(z - self.last), "priced": cp.sum(cp.pos(self.E @ z - e))}.get(
            self.kind, 0
        )
        if self.kind in ("hard", "along"):
            kept += [self.E @ (z - self.last) == e]
        if self.kind == "norms":
            kept += [cp.norm(z[:2]) <= 0.6, cp.norm((z - self.last)[2:4]) <= 0.9]
        return cost, B @ z - most, kept


def check(seed, kind):
    case = Case(seed, kind)
    for empty in (False, True):
        sample, z = case.sample(empty), cp.Variable(case.n)
        cost, excess, kept = case.in_cvxpy(z, **sample)
        z.value = case.problem.solve(sample, x_last=case.last * case.unit) / case.unit
        our_cost, violation = cost.value, np.maximum(excess.value, 0)
        assert max(np.max(row.violation()) for row in kept) < 1e-8

        least = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(excess))), kept).solve(**TIGHT) if empty else 0
        assert (violation**2).sum() <= least * (1 + 1e-7) + 1e-16
        # cvxpy needs room inside the set. Its multipliers say how much cost that room is worth.
        room = 1e-6 if kind == "norms" and empty else 1e-8
        widened = excess <= violation + room
        best = cp.Problem(cp.Minimize(cost), [*kept, widened]).solve(**TIGHT)
        assert our_cost <= best + 3 * room * widened.dual_value.sum() + 1e-7 * (1 + abs(best))


@pytest.fixture
def without_daqp(monkeypatch):
    """Compiled code has only our own search, so that is what most of these tests try."""
    monkeypatch.setattr(shortcut, "MOST_ENTRIES", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_least_violation_and_then_least_cost(kind, without_daqp):
    for seed in range(2):
        check(seed, kind)


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", KINDS)
def test_many_more_programs(kind, monkeypatch):
    for seed in range(2, 9):
        monkeypatch.setattr(shortcut, "MOST_ENTRIES", 10**6 * (seed % 4 == 0))
        check(seed, kind)


def check_unbounded(seed):
    rng = np.random.default_rng(seed)
    n, z = 5, cp.Variable(5)
    root, A, c = rng.normal(size=(n, seed % 4)), rng.normal(size=(rng.integers(2, 9), n)), rng.normal(size=n)
    unit, most = 10 ** rng.uniform(-6, 6, n), rng.random(len(A))
    problem = tvsim.build_model(
        "(x/unit) @ H @ (x/unit) / 2 + y @ (x/unit)",
        parameters={"H": root @ root.T, "A": A, "unit": unit, "most": most},
        constraints="A @ (x/unit) <= most",
        n=n,
    )
    cost = cp.quad_form(z, cp.psd_wrap(root @ root.T)) / 2 + c @ z
    best = cp.Problem(cp.Minimize(cost), [A @ z <= most]).solve(cp.CLARABEL)
    if best == -np.inf:
        with pytest.raises(tvsim.InputError, match="unbounded at sample 0"):
            problem.solve(c)
    else:
        assert problem.cost(problem.solve(c), c) == pytest.approx(best, rel=1e-6, abs=1e-7)
    return best == -np.inf


def test_a_program_is_called_unbounded_just_where_it_is():
    assert 2 < sum(map(check_unbounded, range(12))) < 10


def test_a_run_counts_its_unbounded_samples_and_recovers(caplog):
    problem = tvsim.build_model("(x[0] - 1)**2 + y[0]*x[1]", n=2, d=1, constraints="x[1] >= x[0]")
    run = tvsim.simulate(tvsim.online_gradient(problem), [1.0, -1.0, 0.5])
    assert run.unbounded == 1 and "unbounded at sample 1" in caplog.text
    np.testing.assert_allclose(run.x[::2], [[0.5, 0.5], [0.75, 0.75]])


def test_a_hard_row_outlasts_a_ramp_and_yields_only_to_the_constant_bounds(caplog):
    rows = {"state": "x[0] - x[1] == y[0]", "size": "abs(x) <= 2", "ramp": "abs(x - x_last) <= 0.5"}
    problem = tvsim.build_model(
        "sum(x**2)", n=2, d=1, constraints=rows | {"cap": "sum(x) <= -9"}, hard="state"
    )
    np.testing.assert_allclose(problem.solve([3.0], x_last=0), [1.5, -1.5])
    assert "ramp[0], ramp[1], cap" in caplog.text and "state" not in caplog.text
    np.testing.assert_allclose(problem.solve([7.0], x_last=0), [2, -2])
    assert "state" in caplog.text


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *{"HS51": 0, "GENHS28": 0.92717369, "CVXQP1_S": 11_590.718}.items(),
        *{"QADLITTL": 480_318.86, "DUALC2": 3_551.3077}.items(),
        pytest.param("QPCBOEI1", 11_503_914, marks=pytest.mark.exhaustive),
    ],
)
def test_the_programs_of_maros_and_meszaros(real_data, name, value):
    stored = scipy.io.loadmat(real_data / f"maros_{name}.mat")
    A, (q, lower, upper) = stored["A"], (stored[key].ravel() for key in "qlu")
    parameters = {"P": stored["P"], "A": A, "lower": lower, "upper": upper}
    problem = tvsim.build_model(
        "x @ P @ x / 2 + y @ x", n=len(q), parameters=parameters, constraints="lower <= A @ x <= upper"
    )
    x = problem.solve(q)
    assert problem.cost(x, q) + stored["r"].item() == pytest.approx(value, rel=1e-6, abs=1e-6)
    assert (np.maximum(lower - A @ x, A @ x - upper) <= 1e-6 * (abs(A) @ abs(x))).all()


def test_memory_grows_with_the_nonzeros():
    def numbers(rows):
        columns = np.random.default_rng(0).integers(0, 100, 3 * rows)
        A = sparse.csr_array((np.ones(3 * rows), (np.arange(3 * rows) // 3, columns)))
        problem = tvsim.build_model("sum((x - y)**2)", n=100, parameters={"A": A}, constraints="A @ x <= 1")
        basis = tvsim.Correction(problem).workspace(np)["basis"]
        return sum(np.size(each) for each in (*problem.apart[1], *basis))

    assert numbers(10_000) - numbers(1_000) < 9_000 * 10


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("varying", 1),
        *(pytest.param(kind, 2, marks=pytest.mark.exhaustive) for kind in ("along", "norms", "moves")),
    ],
)
def test_a_compiled_run_that_carries_its_factorization_agrees_with_solve(kind, seed):
    case = Case(seed, kind)
    y = np.array([case.problem.data.pack(case.sample(empty=k == 4), "y") for k in range(9)])
    start = case.last * case.unit
    run = tvsim.Stepper(tvsim.online_gradient(case.problem, solver="newton"), x0=start)
    x = run.run(y)["x"]
    before = np.vstack([start, x[:-1]])
    np.testing.assert_allclose(x / case.unit, case.problem.solve(y, x_last=before) / case.unit, atol=1e-5)
    assert run.tally.infeasible >= 1 and not run.tally.unconverged
