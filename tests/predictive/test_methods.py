"""Inexact steps and the paper's filters in place of the exact solution, and a diagram that can be taken apart."""

import control
import numpy as np
import pytest
from scipy.linalg import block_diag

import tvsim

CART = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1)
TASK = {"Q": [1, 0.1], "R": 0.01, "terminal": "lqr", "input_limits": (-1, 1), "initial_state": [3, 0]}
NOTHING = np.zeros((200, 2))


def run(loop):
    return tvsim.simulate(loop, NOTHING, reference=NOTHING)


def cost(run):
    return (run.y.values**2 @ [1, 0.1]).sum() + 0.01 * (run.x.values**2).sum()


@pytest.mark.parametrize("steps", [{}, {"solver": "admm", "method_settings": {"C": 5}}])
def test_five_steps_of_admm_cost_no_more_than_exact_plans(steps):
    assert cost(run(tvsim.mpc(CART, 30, **TASK, **steps))) == pytest.approx(127.72, abs=0.006)


def test_gradient_steps_start_from_the_shifted_plan():
    A, B, Q = CART.A, CART.B, np.diag(TASK["Q"])
    powers = [np.linalg.matrix_power(A, k) for k in range(31)]
    forced = np.block([[powers[i - j] @ B * (j <= i) for j in range(30)] for i in range(30)])
    weighted = forced.T @ block_diag(*[Q] * 29, control.dlqr(CART, Q, 0.01)[1])
    hessian, slope = 2 * (weighted @ forced + 0.01 * np.eye(30)), 2 * weighted @ np.vstack(powers[1:])
    state, plan, expected = np.array([3.0, 0]), np.zeros(30), []
    for _ in NOTHING:
        plan = np.r_[plan[1:], plan[-1]]
        for _ in range(5):
            plan = np.clip(plan - 0.03 * (hessian @ plan + slope @ state), -1, 1)
        expected.append(plan[0])
        state = A @ state + B @ plan[:1]
    loop = tvsim.mpc(CART, 30, **TASK, solver="gradient", method_settings={"C": 5, "beta": 0.03})
    np.testing.assert_allclose(run(loop).x[:, 0], expected, atol=1e-9)


def test_the_method_can_be_swapped_for_one_that_does_not_shift():
    loop = tvsim.mpc(CART, 30, **TASK, solver="gradient")
    own = tvsim.online_gradient(loop.problem, C=5, beta=1 / loop.problem.L, dt=0.1).without_missing()
    kept = [block for block in loop.controller.syslist if block.name != "method"]
    controller = tvsim.interconnect([*kept, own.renamed(y="data", x="decision")], inputs=["y", "reference"])
    others = [block for block in loop.syslist if block.name != "controller"]
    swapped = tvsim.interconnect(
        [controller.renamed(y="measured"), *others], inputs=["disturbance", "reference"], outputs=["x", "y"]
    )
    assert cost(run(swapped)) == pytest.approx(130.42, abs=0.006)


@pytest.mark.parametrize(
    ("method", "settings", "limits"),
    [
        ("tv_ekf", {"Q": 1.0, "R": 1e-3}, {}),
        (tvsim.tv_contract, {"K": 0.7, "P": 3, "C": 3}, {"solver": "admm", "rate_limit": 0.2}),
        pytest.param(
            "prediction_correction", {"C": 9}, {"solver": "accelerated"}, marks=pytest.mark.exhaustive
        ),
        pytest.param("smooth_then_solve", {"weight": 0.8}, {"rate_limit": 0.2}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_filter_keeps_the_limits_and_leaves_no_offset(method, settings, limits):
    plant = control.tf([0.2, 0.1], [1, -1.1, 0.4], dt=0.1)
    loop = tvsim.mpc(plant, 6, input_limits=(-0.9, 0.9), method=method, method_settings=settings, **limits)
    result = tvsim.simulate(loop, np.full(200, 0.2), reference=np.ones(200))
    assert result.y.values[-1] == pytest.approx(1, abs=1e-6) and result.x.max() == pytest.approx(
        0.9, abs=1e-12
    )
    assert abs(np.diff(result.x[:, 0], prepend=0)).max() <= limits.get("rate_limit", 2) + 1e-15


def test_a_loop_at_rest_stays_there_since_the_first_plan_holds_the_last_input():
    loop = tvsim.mpc(control.ss(0.8, 0.2, 1, 0, 1), 5, around=(3, 3), input_limits=(2, 6), solver="gradient")
    np.testing.assert_allclose(tvsim.simulate(loop, np.zeros(5), reference=np.full(5, 3)).x, 3, atol=1e-12)
