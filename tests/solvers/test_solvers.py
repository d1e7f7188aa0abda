"""Each solver's steps, in NumPy."""

import numpy as np
import pytest
from scipy.optimize import minimize

import tvsim
from tvsim.blocks.descent import descend
from tvsim.problems.instance import Instance
from tvsim.problems.sample import Sample
from tvsim.solvers import SOLVERS, suited_solver
from tvsim.solvers.base import Iterate

H = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, 1.0], [0.0, 1.0, 2.0]])
ROWS = ["sum(x) == y[0]", "2*sum(x) == 2*y[0]", "x[0] - x[1] <= 0.5", "x >= -0.2"]
QUADRATIC = tvsim.build_model("x @ H @ x / 2 - y @ x", parameters={"H": H}, constraints=ROWS)
SOFT = tvsim.build_model("sum((x - y)**2)/2 + 4*sum(softplus(x)) + softplus(sum(x))", n=3, constraints=ROWS)
Y = np.array([3.0, -2.0, 1.0])


def by_scipy(problem, y):
    rows = [
        {"type": "eq", "fun": lambda x: x.sum() - y[0]},
        {"type": "ineq", "fun": lambda x: np.r_[0.5 - x[0] + x[1], x + 0.2]},
    ]
    return minimize(problem.cost, np.ones(3), (y,), "SLSQP", constraints=rows, tol=1e-14).x


def steps(problem, name, x, count, jacobian=False):
    solver, at = SOLVERS[name](), Instance(problem, Sample(Y))
    size = solver.step_size(problem, None, "beta")
    first = Iterate(x, np.eye(3) if jacobian else None, at.search())
    return solver.run(at, count, size, solver.constants(problem, size), first)


@pytest.mark.parametrize("problem", [QUADRATIC, SOFT], ids=["quadratic", "soft"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_steps_reach_the_optimizer_and_its_multipliers(problem, solver):
    end = steps(problem, solver, np.zeros(3), 60)
    np.testing.assert_allclose(end.x, by_scipy(problem, Y), atol=1e-6)
    found = Instance(problem, Sample(Y)).multipliers(end.search)
    signs = np.array([-1, -1, 1, -1, -1, -1])  # the price of an equality, and the sides of the others
    normals = np.vstack([np.ones(3), 2 * np.ones(3), [1, -1, 0], np.eye(3)])
    np.testing.assert_allclose(problem.gradient(end.x, Y) + signs * found @ normals, 0, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_jacobian_of_the_steps_agrees_with_differences(solver):
    problem, x = QUADRATIC.with_constraints([*ROWS[:2], "x[2] <= 9"]), np.array([0.3, 0.1, -0.4])
    end = steps(problem, solver, x, 3, jacobian=True)
    differences = [(steps(problem, solver, x + nudge, 3).x - end.x) / 1e-6 for nudge in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(end.directions, differences, atol=1e-7)


def test_accelerated_steps_are_nesterovs_and_keep_their_momentum():
    problem, x, before = QUADRATIC.with_constraints(None), np.zeros(3), np.zeros(3)
    mu, _, L = np.linalg.eigvalsh(H)
    expected = [x]
    for _ in range(6):
        ahead = x + (L**0.5 - mu**0.5) / (L**0.5 + mu**0.5) * (x - before)
        x, before = ahead - (H @ ahead - Y) / L, x
        expected.append(x)
    found = descend(problem, np.array(expected[:-1:2]), Y, None, 2, None, solver="accelerated")[0]
    np.testing.assert_allclose(found, expected[2::2], atol=1e-11)


def test_newton_is_damped_where_a_full_step_would_diverge():
    problem = tvsim.build_model("sum(sqrt(1 + (x - y)**2)) + 1e-4*sum((x - y)**2)", n=2)
    end = descend(problem, np.array([30.0, -4.0]), np.zeros(2), None, 25, None, solver="newton")[0]
    np.testing.assert_allclose(end, 0, atol=1e-9)


def test_a_multiplier_is_the_rise_in_least_cost():
    texts = ["y[0] == sum(x)", "-2*x[2] <= 0.4 - y[1]", "abs(x[0] - x[1]) <= 0.5 - y[2]", "x[2] >= -5"]
    problem = tvsim.build_model("x @ H @ x / 2 - 5*x[0] + 4*x[2]", parameters={"H": H}, constraints=texts)
    y = np.array([1.0, 0, 0]) + 1e-6 * np.vstack([np.zeros(3), np.eye(3)])
    costs = problem.cost(problem.solve(y), y)
    rises = (costs[1:] - costs[0]) / 1e-6
    assert (rises[1:] > 0.1).all()
    # y[0] is the left side of the equality, so it acts against the right.
    np.testing.assert_allclose(problem.multipliers(np.zeros(3), y[0]), [-rises[0], *rises[1:], 0], atol=1e-4)


def test_an_empty_set_keeps_bounds_and_ramps_and_shares_out_the_rest():
    texts = ["sum(x) == y[0]", "0 <= x <= 4", "x[1] <= y[1]", "abs(x[0] - x_last[0]) <= 1"]
    problem = tvsim.build_model("sum(x**2)", n=2, constraints=texts)
    # x[0] reaches 2, which leaves 2 between the balance and the moving cap.
    np.testing.assert_allclose(problem.solve([5.0, 1.0], x_last=[1, 0]), [2, 2])
    # From outside the bounds, the ramp cannot hold too.
    np.testing.assert_allclose(problem.solve([5.0, 1.0], x_last=[9, 0]), [4, 1])


def test_rows_follow_one_another_within_each_run():
    ramp = tvsim.build_model("sum((x - y)**2)", n=1, constraints="abs(x - x_last) <= 1")
    y = np.array([[5.0, 9, 9], [0, -9, 9]])[..., None]
    np.testing.assert_allclose(ramp.solve(y)[..., 0], [[5, 6, 7], [0, -1, 0]])
    np.testing.assert_allclose(ramp.solve(y[0], x_last=[0])[:, 0], [1, 2, 3])
    np.testing.assert_allclose(ramp.solve(y[0], x_last=[[0], [0], [20]])[:, 0], [1, 1, 19])
    np.testing.assert_allclose(ramp.project(y[1], y[1])[:, 0], [0, -1, -8])


def test_slow_gradient_steps_name_the_remedy(caplog):
    stiff = tvsim.build_model("sum(slope*(x - y)**2)", parameters={"slope": [1, 1e4]})
    tvsim.online_gradient(stiff, solver="gradient")
    tvsim.prediction_correction(tvsim.load_model("ride_hailing"))
    assert not caplog.text
    assert tvsim.online_gradient(stiff).block("correction").solver.name == "gradient"
    assert 'about 20000 samples. Use solver="newton"' in caplog.text
    assert [suited_solver(p) for p in (stiff, SOFT, SOFT.with_constraints(None))] == [
        "newton",
        "newton",
        "gradient",
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tvsim.online_gradient(SOFT, solver="Newtons"), "Did you mean 'newton'"),
        (lambda: tvsim.online_gradient(SOFT, average=True), "constraints that move"),
        (lambda: tvsim.online_gradient(SOFT, solver="accelerated", beta=1.5 / SOFT.L), "does not contract"),
        (lambda: tvsim.agt(SOFT), "AGT takes no constraints"),
        (lambda: tvsim.interconnect([tvsim.StaticGain(SOFT, 1)], inputs=["w", "u"]), "add a Correction"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(tvsim.InputError, match=message):
        build()


def test_many_steps_that_end_far_from_the_optimizer_say_so(caplog):
    stiff = tvsim.build_model("sum(slope*(x - y)**2)", parameters={"slope": [1, 1, 1e8]})
    near, far = (
        tvsim.simulate(tvsim.online_gradient(problem, solver="admm", C=50), np.tile(Y, (2, 1))).attrs
        for problem in (QUADRATIC, stiff)
    )
    assert "solver_error" not in near
    assert 0.1 < far["solver_error"] < 1.1 and caplog.text.count("ended far from the optimizer") == 1
