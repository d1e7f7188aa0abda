"""Where the loop comes to rest, with loads, wrong models, limits, and more or fewer inputs than outputs."""

import control
import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import tvsim

SAMPLES = 200
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}


def held(row):
    return np.tile(np.asarray(row, float), (SAMPLES, 1))


def rest(loop, disturbance, reference):
    run = tvsim.Stepper(loop, engine="numpy").run(held(disturbance), reference=held(reference))
    return run["x"][-1], run["y"][-1]


def lags(gain):
    gain = np.asarray(gain, float)
    poles = np.linspace(0.5, 0.8, len(gain))
    return control.ss(np.diag(poles), (1 - poles)[:, None] * gain, np.eye(len(gain)), 0, 1)


def with_load(model, gain):
    """The plant with another gain, and a load at its inputs."""
    A, B, C, _ = control.ssdata(model)
    names = [*model.input_labels, *(f"disturbance[{i}]" for i in range(model.ninputs))]
    return control.ss(A, np.hstack([gain * B, B]), C, 0, model.dt, inputs=names)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seeds", [range(4), pytest.param(range(4, 60), marks=pytest.mark.exhaustive)])
def test_no_stable_loop_has_an_offset_with_a_wrong_gain_and_a_load(seeds):
    stable = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        poles = [(0.9, 1.0, 1.03, 0.99999)[seed % 4], *rng.uniform(-0.2, 0.9, 2)]
        basis = rng.normal(size=(3, 3))
        A = basis @ np.diag(poles) @ np.linalg.inv(basis)
        model = control.ss(A, rng.normal(size=(3, 2)), rng.normal(size=(2, 3)), 0, 1)
        loop = tvsim.mpc(with_load(model, rng.choice([0.8, 1.2])), 15, model=model, delay=1, terminal="lqr")
        slowest = abs(tvsim.linearize(loop, 0.0, reference=0.0).poles()).max()
        if slowest < 0.999:
            stable, reference, samples = stable + 1, rng.normal(size=2), int(-25 / np.log(slowest)) + 1
            live, load = tvsim.Stepper(loop), held(rng.normal(size=2))
            for _ in range(0, samples, SAMPLES):
                y = live.run(load, reference=held(reference))["y"]
            np.testing.assert_allclose(y[-1], reference, atol=1e-6)
    assert stable >= 0.7 * len(seeds)


@pytest.mark.parametrize(("pole", "at_input"), [(0.5, False), (0.9, False), (0.9999, True), (1.0, True)])
def test_the_disturbance_goes_to_the_input_for_a_mode_that_integrates_or_nearly(pole, at_input):
    observer = tvsim.mpc(control.ss(pole, 0.3, 2, 0, 1)).controller.block("observer")
    np.testing.assert_array_equal(observer.entry.ravel(), [0.3, 0] if at_input else [0, 1])


def test_stated_noises_give_the_kalman_gain():
    plant, W, V = lags([[1.0], [2.0]]), np.diag([0.1, 0.2, 0.01, 0.02]), np.diag([3.0, 0.5])
    observer = tvsim.mpc(plant, process_noise=W, measurement_noise=V).controller.block("observer")
    A = np.diag([0.5, 0.8, 1, 1])
    predicting = control.dlqe(A, np.eye(4), np.hstack([np.eye(2)] * 2), W, V)[0]
    np.testing.assert_allclose(A @ np.delete(observer.gain, 2, axis=0), predicting, atol=1e-9)


def test_more_outputs_than_inputs_rest_at_the_least_error():
    gain, Q, load, reference = (
        np.array([[1.0], [2.0], [-1.0]]),
        np.array([1, 4, 0.5]),
        [0.1, 0, 0.3],
        [1, 0, 2],
    )
    x, _ = rest(tvsim.mpc(lags(gain), 3, Q=Q), load, reference)
    expected = np.linalg.lstsq(Q[:, None] ** 0.5 * gain, Q**0.5 * np.subtract(reference, load))[0]
    np.testing.assert_allclose(x, expected, atol=1e-9)


def test_spare_inputs_hold_the_reference_at_the_least_effort():
    gain, R = np.array([1.0, 2.0, -1.0]), np.array([1, 0.1, 0.5])
    x, y = rest(tvsim.mpc(lags([gain]), 3, R=R), [0.25], [1.0])
    np.testing.assert_allclose(np.r_[x, y], [*(0.75 * gain / R / (gain @ (gain / R))), 1], atol=1e-9)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "steps", [{}, pytest.param({"solver": "admm", "rate_limit": 0.5}, marks=pytest.mark.exhaustive)]
)
def test_under_limits_the_loop_rests_at_the_least_error_and_then_the_least_effort(steps):
    rng, unreachable = np.random.default_rng(0), 0
    gain, Q, R = np.array([[1, 0.6, -0.4], [0.3, -1, 0.8]]), np.array([1, 5]), np.array([0.3, 0.1, 0.2])
    loop = tvsim.mpc(
        lags(gain), 4, Q=Q, R=R, input_limits=(-1, 1), output_limits=(None, [np.inf, 1.2]), **steps
    )
    for _ in range(8):
        load, reference, u = 0.1 * rng.normal(size=2), 1.5 * rng.normal(size=2), cp.Variable(3)
        limits = [cp.abs(u) <= 1, gain[1] @ u + load[1] <= 1.2]
        error = cp.Problem(cp.Minimize(Q @ (gain @ u + load - reference) ** 2), limits).solve(**TIGHT)
        aim, unreachable = gain @ u.value, unreachable + (error > 1e-3)
        cp.Problem(cp.Minimize(R @ u**2 + 100 * cp.norm1(gain @ u - aim)), [cp.abs(u) <= 1]).solve(**TIGHT)
        np.testing.assert_allclose(rest(loop, load, reference)[0], u.value, atol=1e-5)
    assert 2 <= unreachable <= 6


def test_a_method_on_a_box_says_so_if_it_rests_away_from_the_least_error():
    gain, Q = np.array([[1, 0.6], [0.3, -1]]), np.array([1, 5])
    loop = tvsim.mpc(lags(gain), 3, Q=Q, R=1, input_limits=(-1, 1), solver="gradient")

    def notes(reference):
        return tvsim.simulate(loop, held([0.1, 0]), reference=held(reference)).attrs.get("notes", "")

    best = lsq_linear(np.sqrt(Q)[:, None] * gain, np.sqrt(Q) * [2.9, 0.4], (-1, 1)).x
    assert f"the best decision is about (1, {best[1]:.4g}). With a method, the target ignores" in notes(
        [3, 0.4]
    )
    cured = tvsim.mpc(lags(gain), 3, Q=Q, R=1, input_limits=(-1, 1), rate_limit=1e3, solver="gradient")
    np.testing.assert_allclose(rest(cured, [0.1, 0], [3, 0.4])[0], best, atol=1e-6)
    assert notes([0.5, 0.4]) == notes([8, -3.5]) == ""  # within reach, and best at a corner


def test_a_speed_is_held_while_the_position_that_nothing_weighs_moves_on():
    cart = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1)
    loop = tvsim.mpc(with_load(cart, 1.2), 10, model=cart, Q=[0, 1], R=0.01)
    x, y = rest(loop, [0.6], [0, 0.3])
    assert (x[0], y[1]) == pytest.approx((-0.5, 0.3), abs=1e-8) and y[0] > 5


@pytest.mark.parametrize("unit", [1.0, 3600.0])
def test_a_transfer_function_whose_entries_share_an_integrator(unit):
    s = control.tf("s") * unit
    plant = control.combine_tf([[1 / s, 1 / (s * (s + 1))], [2 / (s * (3 * s + 1)), -1 / (s + 2)]])
    _, y = rest(tvsim.mpc(plant, 20, dt=0.5 * unit), [0.2, -0.1], [1, 2])
    np.testing.assert_allclose(y, [1, 2], atol=1e-8)


def test_a_plant_without_dynamics():
    x, _ = rest(tvsim.mpc(control.ss([], [], [], [[2.0]], 1), 3), [0.5], [1.5])
    assert x == pytest.approx(0.5)
