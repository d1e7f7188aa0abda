"""Constraints, solvers and feedback controllers in C."""

import control
import numpy as np
import pytest

import tvsim
from tvsim.solvers.choice import SOLVERS

exhaustive = pytest.mark.exhaustive


def test_dispatch_meets_the_closed_form_and_counts_its_empty_sets(built, toolchain):
    problem = tvsim.build_model(
        "sum(a*x**2)/2", n=2, d=1, parameters={"a": [1, 3]}, constraints=["sum(x) == y[0]", "0 <= x <= 6"]
    )
    code = built(tvsim.online_gradient(problem), name="f", record=["multiplier"])
    outputs, statuses, _ = code.steps([4, 10, 20, 8])
    assert statuses == [0] * 4 and outputs.shape == (4, 2 + 3)
    np.testing.assert_allclose(outputs[:, :2], [[3, 1], [6, 4], [6, 6], [6, 2]], atol=1e-9)
    np.testing.assert_allclose(outputs[:2, 2], [3, 12], atol=1e-9)  # the price
    assert "F_LOOP_LIMIT" not in code.source.read_text()

    code.main.write_text(
        code.main.read_text().replace(
            "        fwrite(", "        row[0] = state.infeasible;\n        fwrite("
        )
    )
    assert toolchain.program([code.main, code.source], flags=[])([4, 20, 8, -1])[:, 0].tolist() == [
        0,
        1,
        1,
        2,
    ]


@exhaustive
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "constraints", [None, ["sum(x) <= y[0]", "abs(x - x_last) <= 0.4"]], ids=["free", "rows"]
)
def test_each_solver_agrees_with_the_engine(solver, constraints, built):
    cost = "sum((x - y)**2)/2 + sum(x)**2/4 + sum(softplus(x))"
    problem = tvsim.build_model(cost, n=3, d=3, constraints=constraints).with_regularizer(tvsim.L1(0.2))
    system = tvsim.tv_contract(problem, P=2, C=2, K=0.7, solver=solver)
    y = np.random.default_rng(0).normal(1, 1, (30, 3))
    y[9, 1] = np.nan
    stepper = tvsim.Stepper(system)
    built(system).check([stepper.step(row) for row in y], y)


@pytest.mark.parametrize("closed", [False, pytest.param(True, marks=exhaustive)], ids=["controller", "loop"])
def test_a_feedback_controller_makes_the_decisions_of_its_closed_loop(closed, built):
    plant = control.ss(0.8, 0.2, 1, 0, dt=1)
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])
    loop = tvsim.feedback_loop(problem, plant, beta=0.1, model=True, check=False)
    disturbance = np.random.default_rng(0).normal(size=40)
    result = tvsim.simulate(loop, disturbance)
    if closed:
        built(loop).check(np.column_stack([result.x, result.y]), disturbance, np.zeros(40))
    else:
        built(loop.controller).check(result.x, result.y)
