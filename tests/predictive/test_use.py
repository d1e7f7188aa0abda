"""The loop with the rest of the toolbox, from a nonlinear plant to C, and the messages for what cannot work."""

import pickle

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

CART = control.ss([[1, 0.1], [0, 1]], [[0.005], [0.1]], np.eye(2), 0, 0.1, outputs=["position", "speed"])
LAG = control.ss(0.8, 0.2, 1, 0, 1)
REST = [12.2630, 12.7832, 1.6339, 1.4090], [3, 3]


def levels(t, h, v, params):
    q, p = jnp.array([0.071, 0.057, 0.071, 0.057]) * jnp.sqrt(2 * 981 * h), jnp.array([3.33, 3.35]) * v
    inflow = jnp.array([0.7 * p[0] + q[2], 0.6 * p[1] + q[3], 0.4 * p[1], 0.3 * p[0]])
    return (inflow - q) / jnp.array([28, 32, 28, 32])


def lower_levels(t, h, v, params):
    return h[:2]


TANKS = control.nlsys(levels, lower_levels, states=4, inputs=["v1", "v2"], outputs=["h1", "h2"], name="tanks")


@pytest.fixture(scope="module")
def tanks():
    loop = tvsim.mpc(TANKS, 30, dt=3, Q=1, R=0.1, input_limits=(0, 6), rate_limit=0.5, around=REST)
    reference = np.tile([14.0, 12.0], (600, 1))
    return loop, reference, tvsim.simulate(loop, np.zeros((600, 2)), reference=reference)


def test_four_tanks_follow_a_step_with_no_offset(tanks):
    *_, run = tanks
    np.testing.assert_allclose(run.y[0], REST[0][:2], atol=1e-12)
    np.testing.assert_allclose(run.x[0], [3.5, 2.5], atol=1e-12)
    np.testing.assert_allclose(run.x[-1], [3.5654, 2.5792], atol=6e-5)
    np.testing.assert_allclose(run.y[-1], [14, 12], atol=1e-6)
    assert run.x.min() >= 0 and run.x.max() <= 6 and abs(np.diff(run.x, axis=0)).max() <= 0.5 + 1e-15


@pytest.mark.exhaustive
def test_the_tanks_controller_makes_the_same_moves_in_c(tanks, toolchain, tmp_path):
    loop, reference, run = tanks
    source = tvsim.export_c(loop.controller, tmp_path, name="tanks")[1]
    (main := tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "tanks.h"\n'
        "int main(void) { static tanks_state state; double in[TANKS_INPUTS], out[TANKS_OUTPUTS];\n"
        "  tanks_init(&state);\n"
        "  while (fread(in, sizeof in, 1, stdin)) {\n"
        "    if (tanks_step(&state, in, out)) return 1;\n"
        "    fwrite(out, sizeof out, 1, stdout); }\n"
        "  return 0; }\n"
    )
    np.testing.assert_allclose(toolchain.program([main, source])(np.c_[run.y, reference]), run.x, atol=1e-8)


def test_a_live_controller_coasts_on_its_model_through_a_gap():
    loop = tvsim.mpc(CART, 5, R=0.01, terminal="lqr")
    disturbance, reference = np.zeros((30, 2)), np.tile([1.0, 0], (30, 1))
    whole = tvsim.simulate(loop, disturbance, reference=reference)
    disturbance[3:9], disturbance[12:20, 1] = np.nan, np.nan
    gappy = tvsim.simulate(loop, disturbance, reference=reference)
    np.testing.assert_allclose(gappy.x, whole.x, atol=1e-12)
    live = tvsim.Stepper(pickle.loads(pickle.dumps(loop.controller)))
    moves = [live.step(y, reference=[1, 0]) for y in whole.y.values + disturbance]
    np.testing.assert_allclose(moves, whole.x, atol=1e-12)
    assert gappy.attrs["missing"] == live.missing == 20


def test_the_loop_transfer_is_that_of_an_observer_with_state_feedback():
    loop = tvsim.mpc(LAG, 3, R=0.1, terminal="lqr", process_noise=[0.1, 0.2], measurement_noise=1)
    K, A, B, C = (
        control.dlqr(LAG, 1, 0.1)[0].item(),
        np.diag([0.8, 1]),
        np.array([[0.2], [0]]),
        np.ones((1, 2)),
    )
    gain = np.linalg.solve(A, control.dlqe(A, np.eye(2), C, np.diag([0.1, 0.2]), 1)[0])
    law, corrected = np.array([[K, K + 1]]), np.eye(2) - gain @ C  # the target is s = u = −d
    closed = A - B @ law
    expected = control.ss(closed @ corrected, closed @ gain, law @ corrected, law @ gain, 1) * LAG
    points = np.exp(1j * np.array([0.01, 0.3, 2]))
    np.testing.assert_allclose(
        tvsim.loop_transfer(loop, 0.0, reference=1.0)(points), expected(points), rtol=1e-8
    )


@pytest.mark.parametrize(
    "steps",
    [
        {},
        {"horizon": 1},
        {"input_limits": (-50, 50), "solver": "gradient"},
        pytest.param({"input_limits": (-50, 50), "solver": "admm"}, marks=pytest.mark.exhaustive),
    ],
)
def test_a_certificate_covers_the_noise_on_the_input(steps):
    """No limit is met, so the loop is linear, and its H₂ norm is the true error."""
    loop = tvsim.mpc(LAG, **{"horizon": 3, "R": 0.5} | steps)
    bound = tvsim.certify(loop, mean=0.0, covariance=1.0, reference_mean=1.0).bound
    A, B, C, D = control.ssdata(tvsim.linearize(loop, 0.0, reference=1.0)[0, 0])
    error = np.sqrt(C @ control.dlyap(A, B @ B.T) @ C.T + D**2).item()
    assert error * (1 - 1e-6) <= bound <= error * (2 if "solver" in steps else 1.001)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"input_limits": (-1, 1)}, "set moves"),
        ({"rate_limit": 1, "solver": "admm"}, "set moves"),
        (
            {"horizon": 200, "input_limits": (-1, 1), "solver": "admm", "method_settings": {"C": 5}},
            "too large",
        ),
    ],
)
def test_certify_refuses_the_rest_with_the_reason(settings, reason):
    with pytest.raises(tvsim.CertificateError, match=reason):
        tvsim.certify(tvsim.mpc(LAG, **settings), mean=0.0, covariance=1.0, reference_mean=0.0)


def test_an_output_limit_gives_way_least_and_the_run_says_when():
    limits = {"input_limits": (-1, 1), "output_limits": (None, [np.inf, 0.5])}
    loop = tvsim.mpc(CART, 20, Q=[1, 0], R=0.01, initial_state=[0, 0.95], **limits)
    run = tvsim.simulate(loop, np.zeros((12, 2)), reference=np.tile([5, 0], (12, 1)), record=["infeasible"])
    np.testing.assert_allclose(
        run.x[:6, 0], [-1, -1, -1, -1, -0.5, 0], atol=1e-7
    )  # full braking, and no more
    np.testing.assert_array_equal(np.flatnonzero(run.infeasible), range(4))
    assert run.attrs["gave_way"].splitlines() == [f"output speed[{step}]: {4 - step}" for step in range(4)]


def test_the_rate_limit_holds_from_the_last_input():
    loop = tvsim.mpc(LAG, 3, rate_limit=0.25, last_input=2, delay=1)
    run = tvsim.simulate(loop, np.zeros(3), reference=np.zeros(3))
    np.testing.assert_allclose(np.c_[run.x, run.y], [[1.75, 0], [1.5, 0.4], [1.25, 0.67]], atol=1e-12)


def test_a_horizon_too_short_for_stability_gets_a_note(caplog):
    inverse_response = control.tf([-1, 2], [1, -0.5, 0], dt=1)
    assert "pole of size 2" in tvsim.mpc(inverse_response, 1, R=1e-9).notes[0] and "unstable" in caplog.text
    assert not tvsim.mpc(inverse_response, 1, R=1e-9, terminal="lqr").notes


def test_a_point_that_is_no_rest_gets_a_note(caplog):
    tvsim.mpc(TANKS, dt=3, around=(REST[0], [4, 4]))
    assert "does not rest" in caplog.text


@pytest.mark.parametrize(
    ("plant", "settings", "message"),
    [
        (control.ss(np.diag([1.2, 0.5]), [[0], [1]], [[1, 1]], 0, 1), {}, "cannot be stabilized.* 1.2"),
        (control.ss(np.eye(2), [[1], [2]], np.eye(2), 0, 1), {}, "cannot be stabilized"),
        (control.ss(CART.A, CART.B, [[0, 1]], 0, 0.1), {}, "cannot be observed.* pole 1,"),
        (control.tf(1, [1, 1]), {}, "sampling period"),
        (TANKS, {"dt": 3}, "no finite slopes.*around="),
        (LAG, {"horizon": 3, "delay": 3}, "must exceed delay"),
        (LAG, {"horizon": 10**6}, "horizon"),
        (LAG, {"Q": -1}, "Q has a negative"),
        (CART, {"Q": [1, 2, 3]}, "Q has shape.*weight"),
        (CART, {"R": 0, "Q": 0}, "Raise R"),
        (LAG, {"terminal": "riccati"}, 'must be "lqr"'),
        (LAG, {"input_limits": 1}, "pair"),
        (LAG, {"input_limits": (1, -1)}, "at least 1 and at most -1"),
        (LAG, {"rate_limit": 0}, "positive"),
        (LAG, {"input_limits": (2, 3), "rate_limit": 1}, "last_input"),
        (LAG, {"model": CART}, "outputs"),
        (LAG, {"model": control.ss(0.8, 0.2, 1, 0, 2), "dt": 1}, "dt = 2"),
        (LAG, {"process_noise": [1, 0]}, "would not settle"),
        (LAG, {"method": "tv_ekf"}, "Q"),
        (control.ss(1.5, 1, 1, 0, 1), {"horizon": 100, "solver": "admm"}, "Shorten the horizon"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(plant, settings, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.mpc(plant, **settings)
