"""Problems from the field, with values from separate implementations."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import logsumexp
from scipy import sparse
from scipy.optimize import minimize

import tvsim


def test_a_safety_filter_alone_and_in_a_loop():
    safety = tvsim.build_model(
        "sum((x - wish)**2)", n=2, data={"wish": 2, "p": 2}, constraints=["2*dot(p, x) >= 1 - dot(p, p)"]
    )
    sample = {"wish": [1, 0], "p": [-1.5, 0.5]}
    np.testing.assert_allclose(safety.solve(sample), [0.55, 0.15])
    np.testing.assert_allclose(safety.multipliers([0.55, 0.15], sample), [0.3])
    live, path = tvsim.Stepper(tvsim.online_gradient(safety), engine="numpy"), [np.array([-3, 0.2])]
    for _ in range(60):
        path.append(path[-1] + 0.05 * live.step({"wish": [3, 0] - path[-1], "p": path[-1]}))
    np.testing.assert_allclose(path[-1], [1.66984, 0.68826], atol=1e-5)
    assert np.linalg.norm(path, axis=1).min() == pytest.approx(1.37901, abs=1e-5)


def test_a_price_on_moves():
    moves = tvsim.build_model("sum((x - y)**2) + sum((x - x_last)**2) + 0.4*norm(x - x_last, 1)", n=2)
    y, right = [[1, 0.1], [1, 0.1], [0, 1]], [[0.4, 0], [0.6, 0], [0.4, 0.4]]
    np.testing.assert_allclose(moves.solve(y, x_last=0), right, atol=1e-12)
    np.testing.assert_allclose(tvsim.simulate(tvsim.online_gradient(moves), y, x0=0).x, right, atol=1e-12)
    np.testing.assert_allclose(moves.solve(y)[0], y[0])


def test_two_inverters():
    limits = ["norm(x[:2]) <= 1", "norm(x[2:]) <= 0.5", "x[0] <= 0.6", "x[0] + x[2] == 0.8"]
    inverters = tvsim.build_model("sum((x - y)**2)", n=4, constraints=limits)
    np.testing.assert_allclose(inverters.solve([1, 1, 0.3, 0.2]), [0.6, 0.8, 0.2, 0.2], atol=1e-9)


def test_an_empty_battery_delivers_nothing():
    battery = tvsim.build_model(
        "(load + power)**2 + 0.1*abs(power - power_last)",
        variables={"charge": 1, "power": 1},
        data={"load": 1},
        constraints={
            "state": "charge == charge_last + power/4",
            "size": "0 <= charge <= 4",
            "grid": "load + power <= 1",
        },
        hard=["state"],
    )
    run = tvsim.simulate(tvsim.online_gradient(battery, x0=[0.5, 0]), {"load": np.full(4, 3.0)})
    np.testing.assert_allclose(run.power, [-2, 0, 0, 0], atol=1e-7)
    assert run.attrs["gave_way"] == "grid: 3"


@pytest.mark.parametrize("wear", ["0", "0.01*charge**2"])
def test_an_empty_battery_is_solved_whatever_rounding_the_last_decision_holds(wear):
    battery = tvsim.build_model(
        f"(load + power)**2 + 0.2*abs(power - power_last) + {wear}",
        variables={"charge": 1, "power": 1},
        data={"load": 1},
        constraints={"state": "charge == charge_last + power/4", "size": "0 <= charge <= 4"},
        hard=["state"],
    )
    cases = np.array(
        [*product([0, 1e-17, 3e-14], [0, -4.8e-16, 1e-30, -6.406665904585923e-145], [0, 1e-16, 0.5])]
    )
    np.testing.assert_allclose(battery.solve(cases[:, 2], x_last=cases[:, :2]), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("right", "cost", "parameters", "constraints"),
    [
        ([3, 3e6], "(x[0] - y[0])**2 + (x[1]/1e6 - y[1])**2/2", {}, []),
        ([3, 6], "(x[0] - y[0])**2", {}, ["x[1] == 2*x[0]"]),
        ([2.5, 1.5], "(x[0] - y[0])**2 + x[1]", {}, ["x[0] <= 1 + x[1]", "x[1] >= 0"]),
        ([1, 3], "sum((x - y)**2)", {"most": [1, np.inf]}, ["x <= most"]),
        ([1, 1], "sum((x - y)**2)", {"A": sparse.csr_array([[1, 1]])}, ["A @ x <= 2"]),
    ],
)
def test_a_problem_with_one_optimizer_is_solved(right, cost, parameters, constraints):
    problem = tvsim.build_model(cost, n=2, parameters=parameters, constraints=constraints)
    np.testing.assert_allclose(problem.solve([3, 3]), right)


def test_a_function_is_solved_and_its_estimates_are_declared():
    problem = tvsim.build_model(lambda x, y: jnp.sum((x - y) ** 2) + logsumexp(x), n=3, d=3)
    y = np.array([1.0, -2.0, 3.0])
    right = minimize(lambda x: ((x - y) ** 2).sum() + np.log(np.exp(x).sum()), y, tol=1e-12).x
    run = tvsim.simulate(tvsim.online_gradient(problem, C=50), [y])
    np.testing.assert_allclose([problem.solve(y), run.x[0]], [right, right], atol=1e-6)
    assert problem.mu <= 2 and 2.33 < problem.L < 2.8 and run.attrs["curvature"].count("estimated") == 2


@pytest.mark.parametrize(
    ("function", "form"),
    [
        (lambda x, y: jnp.sum((2 * x - y) ** 2) / 3, (True, True, False)),
        (lambda x, y: x @ x + jnp.sin(y) @ x, (True, False, False)),
        (lambda x, y: x @ x + (y @ x) ** 2, (True, False, True)),
        (lambda x, y: x @ x + jnp.sum(jnp.maximum(x - 1e9, 0) ** 2) + x @ y, (False, True, False)),
    ],
)
def test_a_functions_form_is_read_from_its_operations(function, form):
    problem = tvsim.build_model(function, n=2)
    assert (problem.is_quadratic, problem.affine_in_y, problem.hessian_depends_on_y) == form


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: (x - y) ** 2, "not one number"),
        (lambda x, y: np.linalg.norm(np.asarray(x) - y), "jax.numpy"),
        (lambda x, wihs, y: x @ x, "no 'wihs'"),
        (lambda x, y: -x @ x, "not strongly convex"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(function, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.build_model(function, n=2)


@pytest.mark.parametrize("floor", [0.01, 0])
def test_the_default_start_lies_where_the_cost_is_defined(floor):
    problem = tvsim.build_model("-sum(y*log(x))", n=3, constraints=[f"x >= {floor}", "sum(x) <= 1"])
    run = tvsim.simulate(tvsim.online_gradient(problem, solver="newton"), np.tile([1.0, 2, 3], (12, 1)))
    np.testing.assert_allclose(run.x[-1], np.array([1, 2, 3]) / 6, atol=1e-6)


def test_notes_on_the_default_steps_give_true_advice(caplog):
    taps = tvsim.build_model("(y[:n] @ x - y[n])**2/2 + 1e-4*sum(x**2)", n=3, d=4, L=20)
    tvsim.online_gradient(taps)
    tvsim.online_gradient(taps.with_constraints("abs(x) <= 100"), solver="newton")
    assert not caplog.text
    tvsim.online_gradient(taps.with_constraints("abs(x) <= 100"))
    assert 'solver="gradient"' in caplog.text
