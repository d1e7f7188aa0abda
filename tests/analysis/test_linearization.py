import math

import control
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from tvsim import blocks, methods
from tvsim.analysis import expected_error, linearize
from tvsim.design import Schedule
from tvsim.engine import simulate
from tvsim.errors import InputError
from tvsim.problems import Box, load_model

RIDES = load_model("ride_hailing", varsigma=0.05)
TRACKING = load_model("tracking", n=1)
STEPS = {"P": 2, "C": 2, "alpha": 0.28, "beta": 0.23}
CURVED = np.array([2.0, 3, 4, 5, 6])  # where the softplus bends
DIAGRAMS = {
    "contract": lambda: methods.tv_contract(RIDES, K=0.4 * np.eye(5) + 0.05 * np.tri(5), **STEPS),
    "ekf": lambda: methods.tv_ekf(RIDES, Q=4, R=1, **STEPS),
    "agt": lambda: methods.agt(RIDES, beta=0.23),
    "windowed": lambda: methods.windowed(RIDES, m=3, p=70, eta=0.3),
}


@pytest.mark.parametrize("y", [0.0, 1e9])
def test_online_gradient_is_a_first_order_lag_at_any_size(y):
    linear = linearize(methods.online_gradient(TRACKING, beta=0.25), y)
    assert isinstance(linear, control.StateSpace) and linear.exact
    assert (linear.input_labels, linear.output_labels) == (["y[0]"], ["x[0]"])
    assert linear.state_labels == ["prediction_x_last[0]"]
    assert linear(2j) == pytest.approx(0.25 * 2j / (2j - 0.75), rel=1e-14)
    assert control.norm(linear, 2) == pytest.approx(0.25 / math.sqrt(1 - 0.75**2))


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", DIAGRAMS)
def test_linear_model_follows_the_diagram_for_small_signals(name):
    system = DIAGRAMS[name]()
    linear = linearize(system, CURVED)
    nudges = np.zeros((300, 5))
    nudges[250:] = 1e-5 * np.random.default_rng(0).normal(size=(50, 5))
    moved = simulate(system, CURVED + nudges).x.values - RIDES.solve(CURVED)
    np.testing.assert_allclose(
        control.forced_response(linear, U=nudges.T).outputs.T[200:], moved[200:], atol=1e-9
    )


def test_ekf_has_the_poles_of_its_riccati_gain_and_no_others():
    linear = linearize(DIAGRAMS["ekf"](), CURVED)
    hessian, identity = RIDES.hessian(RIDES.solve(CURVED), CURVED), np.eye(5)
    F, rest = (np.linalg.matrix_power(identity - step * hessian, 2) for step in (0.28, 0.23))
    H = identity - rest
    prior = solve_discrete_are(F.T, H.T, 4 * identity, identity)
    K = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + identity)
    poles = np.r_[np.zeros(10), np.sort(np.linalg.eigvals((identity - K @ H) @ F).real)]
    np.testing.assert_allclose(np.sort(linear.poles().real), poles, atol=1e-7)


def test_slowly_converging_kalman_gain_is_waited_for():
    linear = linearize(methods.tv_ekf(TRACKING, P=0, beta=1, Q=1e-5, R=1), 3)
    prior = (1e-5 + math.sqrt(1e-10 + 4e-5)) / 2
    assert linear.D.item() == pytest.approx(prior / (prior + 1), rel=1e-6)


@pytest.mark.parametrize("K", [4.2, 9, 500])
def test_unstable_diagram_still_has_its_poles(K):
    problem = load_model("scalar_benchmark")
    system = methods.tv_contract(problem, P=0, beta=0.14, K=K)
    curvature = problem.hessian(problem.solve([7.0]), [7.0]).item()
    assert linearize(system, 7).poles() == pytest.approx([1 - K * 0.14 * curvature])
    with pytest.raises(InputError, match="not stable"):
        expected_error(system, 7, covariance=1)


def test_linear_system_keeps_its_matrices():
    smoother = control.tf([0.001], [1, -0.999], 1, inputs="y[0]", outputs="y_hat[0]")
    linear = linearize(
        methods.tv_contract(TRACKING, alpha=0.5, beta=0.2, K=0.5, predictor=smoother), 1e9, record="w"
    )
    assert linear.exact and linear.output_labels == ["x[0]", "w[0]"]
    np.testing.assert_allclose(np.sort(linear.poles().real), [0.45, 0.999], rtol=1e-12)
    np.testing.assert_allclose(linear.operating_outputs, 1e9, rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "y", "slope"),
    [
        (lambda u: 0.5 * u, 1e9, 0.5),
        (lambda u: 1e9 + 0.5 * u, 0, 0.5),
        (math.log, 1e-6, 1e6),
        (math.sin, 1, math.cos(1)),
    ],
)
def test_other_systems_are_differentiated_with_care_and_labelled(function, y, slope):
    system = control.nlsys(
        None, lambda t, x, u, p: function(u[0] or y), inputs=1, outputs=1, dt=1, name="mine"
    )
    linear = linearize(system, y)
    assert linear.D.item() == pytest.approx(slope, rel=1e-7)
    assert not linear.exact and "'mine'" in linear.notes[0]


def test_active_constraint_does_not_move():
    problem = RIDES.with_regularizer(Box(100, 1000))
    y, system = np.array([500.0, 400, 300, 200, -100]), methods.tv_contract(problem, K=0.5, **STEPS)
    slopes = problem.solve(y + np.eye(5)) - problem.solve(y)
    np.testing.assert_allclose(linearize(system, y).dcgain(), slopes.T, atol=1e-7)
    assert expected_error(system, y, covariance=1, slope=1).covariance[4, 4] == pytest.approx(0, abs=1e-12)


def test_scheduled_gain_is_held_where_asked():
    system = methods.tv_contract(TRACKING, P=0, beta=0.5, K=Schedule.affine(0.2, 0.6), theta_scale=1)
    assert linearize(system, 1).poles() == pytest.approx([0.9])
    assert linearize(system, 1, theta=1).poles() == pytest.approx([0.6])


def test_expected_error_of_a_first_order_lag():
    expected = expected_error(methods.online_gradient(TRACKING, beta=0.25), 5, covariance=9, slope=2)
    assert expected.covariance.item() == pytest.approx(9 * 0.25 / 1.75)
    assert expected.lag.item() == pytest.approx(2 * 0.75 / 0.25)
    assert "not a bound" in str(expected)


@pytest.mark.parametrize("name", ["contract", "ekf", "forecast"])
def test_predicted_error_is_within_a_tenth_of_a_long_simulation(name):
    rng, start, slope = np.random.default_rng(1), np.array([600.0, 500, 400, 300, 200]), np.arange(5.0, 30, 5)
    mean = start + slope * np.arange(20_000)[:, None]
    y, forecast, noise = mean + 20 * rng.normal(size=mean.shape), None, None
    if name == "forecast":
        system = methods.tv_contract(RIDES, K=0.3, predictor="forecast", **STEPS)
        forecast, noise = mean + 30 * rng.normal(size=mean.shape), 900
    else:
        system = DIAGRAMS[name]()
    expected = expected_error(system, start, covariance=400, forecast_covariance=noise, slope=slope)
    behind = (RIDES.solve(mean) - simulate(system, y, forecast=forecast).x.values)[100:]
    assert expected.rms == pytest.approx(math.sqrt((behind**2).sum(axis=1).mean()), rel=0.02)
    np.testing.assert_allclose(expected.lag, behind.mean(axis=0), atol=1)
    np.testing.assert_allclose(expected.covariance, np.cov(behind.T), atol=0.1 * expected.covariance.max())


def test_what_has_no_answer_is_refused():
    with pytest.raises(InputError, match="one sample of 5"):
        linearize(DIAGRAMS["ekf"](), np.ones((9, 5)))
    with pytest.raises(InputError, match="no steady state"):
        linearize(methods.tv_ekf(TRACKING, Q=np.ones((9, 1, 1)), R=1), 1)
    with pytest.raises(InputError, match="no equilibrium"):
        linearize(control.ss(1, 1, 1, 0, dt=1), 1)
    with pytest.raises(InputError, match="forecast_covariance"):
        expected_error(methods.prediction_correction(TRACKING, predictor="forecast"), 1)
    halving = control.ss(0, 1, 0.5, 0, dt=1, inputs="y[0]", outputs="y_hat[0]")
    with pytest.raises(InputError, match="does not follow"):
        expected_error(methods.tv_contract(TRACKING, K=0.5, predictor=halving), 1, slope=1)


def delayed_loop(beta, *between, box=None):
    """Gradient feedback on a resonant plant with a delay. Its only equilibrium is x = r/1.1."""
    problem = load_model("tracking", n=1, d=2, cost="sum(x**2)/20 + x[0]*(y[0] - y[1])").with_regularizer(box)
    plant = control.c2d(control.ss(control.tf(4, [1, 1.2, 4])), 0.1) * control.tf(1, [1, 0, 0, 0], 0.1)
    plant = control.ss(plant, inputs="limited[0]" if between else "x[0]", outputs="y[0]", name="plant")
    reference = control.ss([], [], [], 1, 0.1, inputs="r", outputs="y[1]")
    method = methods.online_gradient(problem, beta=beta, dt=0.1)
    return blocks.interconnect([method, *between, plant, reference], inputs="r", outputs="x")


@pytest.mark.parametrize(("beta", "pole"), [(0.3, 1.057), (0.5, 1.084), (19, None)])
def test_limit_cycle_between_bounds_does_not_hide_the_unstable_equilibrium(beta, pole):
    boxed, free = (linearize(delayed_loop(beta, box=box), 0.5) for box in (Box(-1, 1), None))
    assert boxed.operating_outputs == pytest.approx([0.5 / 1.1]) and boxed.active == ()
    assert abs(boxed.poles()).max() == pytest.approx(pole or abs(free.poles()).max(), abs=5e-4)


def test_equilibrium_at_a_bound_is_one_for_the_plant_too():
    loop = delayed_loop(0.3, box=Box(-1, 1))
    linear = linearize(loop, 2.0, record="y[0]")
    assert linear.operating_outputs == pytest.approx([1, 1]) and linear.active == ("x[0] = 1 (Box)",)
    state = linear.operating_state
    np.testing.assert_allclose(loop.dynamics(0, state, [2, 0, 0]), state, atol=1e-9)


class RateLimit(blocks.Block):
    """It also keeps a running total, which never rests."""

    def __init__(self):
        state = {"last": np.zeros(1), "total": np.zeros(1)}
        super().__init__(inputs={"x": 1}, outputs={"limited": 1}, state=state, dt=0.1)

    def emit(self, last, x):
        return {"limited": last + (x - last).clip(-0.05, 0.05)}

    def advance(self, limited, total):
        return {"last": limited, "total": total + limited}


def test_rate_limit_at_full_speed_is_not_taken_for_rest():
    linear = linearize(delayed_loop(0.3, RateLimit(), box=Box(-1, 1)), 0.5)
    assert linear.operating_outputs == pytest.approx([0.5 / 1.1])
    assert abs(linear.poles()).max() == pytest.approx(1.057, abs=5e-4)


def test_nlsys_that_jax_can_trace_is_differentiated_exactly():
    linear = linearize(control.nlsys(None, lambda t, x, u, p: u**3, inputs=1, outputs=1, dt=1), 2)
    assert linear.exact and linear.D.item() == 12


def test_nlsys_is_traced_no_more_often_for_a_longer_search():
    def traces(start):
        seen = []

        def update(t, x, u, params):
            seen.append(isinstance(x, np.ndarray))
            return 0.9 * x + 0.1 * (u - x**3)

        system = control.nlsys(update, None, inputs=1, states=1, outputs=1, dt=1)
        system.initial_state = [start]
        assert linearize(system, 2.0).A.item() == pytest.approx(0.6)
        return seen.count(False)

    assert 0 < traces(-2.0) == traces(1.0) <= 4


@pytest.mark.parametrize("seed", range(3))
def test_equilibrium_and_slopes_follow_the_units_of_each_signal(seed):
    """Two saturating lags, of which the first feeds the second. Each state and input has a unit of its own."""
    rng = np.random.default_rng(seed)
    per_state, per_input = (
        10.0 ** rng.uniform(-6, 6, (2, 2)) if seed else np.array([[1e-6, 1e6], [1e6, 1e-6]])
    )

    def update(t, x, u, params):
        x, u = x / per_state, u / per_input
        return per_state * (0.999 * x + 0.001 * (u + x[0] * np.array([0, 1])) - 0.001 * x**3)

    linear = linearize(control.nlsys(update, None, inputs=2, states=2, outputs=2, dt=1), [2, 9] * per_input)
    np.testing.assert_allclose(linear.operating_state / per_state, [1, 2], rtol=1e-8)
    gain = linear.dcgain() * per_input / per_state[:, None]
    np.testing.assert_allclose(gain, [[1 / 4, 0], [1 / 52, 1 / 13]], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_falling_behind_is_seen_whatever_the_unit_of_the_data(unit):
    problem = load_model("tracking", n=1, cost=f"sum((x - y/{unit})**2)/2")
    lagging = control.ss(0, 1, 0.9, 0, dt=1, inputs="y[0]", outputs="y_hat[0]")
    with pytest.raises(InputError, match="does not follow"):
        expected_error(methods.tv_contract(problem, K=0.5, predictor=lagging), unit, slope=unit)
    followed = expected_error(methods.online_gradient(problem, beta=0.25), unit, slope=2 * unit)
    assert followed.lag.item() == pytest.approx(6)
