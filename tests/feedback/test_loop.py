import math
import pickle

import control
import jax.numpy as jnp
import numpy as np
import pytest

import tvsim

PROBLEM = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=[[1.0]])
RESONANT = control.tf(4, [1, 1.2, 4])
PLANT = control.c2d(control.ss(RESONANT), 0.1) * control.tf(1, [1, 0, 0, 0], 0.1)

A, B = np.array([[0.8, 0.1, 0], [-0.2, 0.7, 0.1], [0, 0, 0.5]]), np.array([[0.2, 0], [0.1, 0.3], [0, 0.4]])
C, D = np.array([[1.0, 0, 0.3], [0, 1, -0.5]]), np.array([[0.1, 0], [0.05, -0.2]])
PAIR = control.ss(A, B, C, D, 1)
S = PAIR.dcgain()
BOXED = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=2, d=2, sensitivity=PAIR).with_regularizer(
    tvsim.Box(-0.6, 0.6)
)
NOISE = np.random.default_rng(0).normal(0, 0.5, (2, 300, 2))


def by_hand(disturbance, beta, noise=0.0, gains=(1, 1), x=(0.0, 0.0), most=0.6):
    """The classical gradient feedback. A lost measurement leaves the decision as it is."""
    state, x, rows = np.zeros(3), np.array(x), []
    for d, error in zip(disturbance, noise + 0 * disturbance, strict=True):
        y = C @ state + D @ (gains * x) + d
        if not np.isnan(y + error).all():
            x = np.clip(x - beta * (x / 10 + S.T @ (y + error - 0.5)), -most, most)
        state = A @ state + B @ (gains * x)
        rows.append([x, y])
    return np.swapaxes(rows, 0, 1)


@pytest.mark.quick
def test_loop_with_two_inputs_and_two_outputs_equals_a_numpy_loop():
    loop = tvsim.feedback_loop(BOXED, PAIR, beta=0.2, check=False)
    result = tvsim.simulate(loop, NOISE[0], noise=NOISE[1], x0=[0.3, -0.1])
    x, y = by_hand(NOISE[0], 0.2, NOISE[1], x=[0.3, -0.1])
    assert result.attrs["engine"] == "compiled" and abs(x).max() == 0.6
    np.testing.assert_allclose([result.x, result.y], [x, y], atol=1e-9, rtol=0)


def test_lost_measurements_leave_the_decision_and_the_plant_runs_on():
    loop, lost = tvsim.feedback_loop(BOXED, PAIR, beta=0.2, check=False), np.arange(300)[:, None] % 7 > 4
    x, y = by_hand(NOISE[0], 0.2, np.where(lost, np.nan, 0))
    flagged = tvsim.simulate(loop, NOISE[0], missing=lost * np.ones(2))
    np.testing.assert_allclose([flagged.x, flagged.y], [x, y], atol=1e-9)
    np.testing.assert_allclose(tvsim.simulate(loop, np.where(lost, np.nan, NOISE[0])).x, x, atol=1e-9)


def test_controller_steps_live_against_a_plant_of_the_user_s_own():
    loop = pickle.loads(pickle.dumps(tvsim.feedback_loop(BOXED, PAIR, beta=0.2, check=False)))
    expected, measured = by_hand(np.where(np.arange(300)[:, None] == 9, np.nan, NOISE[0]), 0.2)
    for controller in (loop.controller, tvsim.feedback_controller(BOXED, beta=0.2)):
        live = tvsim.Stepper(controller)
        np.testing.assert_allclose([live.step(y) for y in measured], expected, atol=1e-9)


def test_nonlinear_plant_s_feedthrough_sees_the_last_decision():
    plant = control.nlsys(
        lambda t, x, u, p: A @ x + B @ u[:2],
        lambda t, x, u, p: C @ x + D @ u[:2] + jnp.sinh(u[2:]),
        inputs=["a", "b", "disturbance[0]", "disturbance[1]"],
        outputs=2,
        states=3,
        dt=1,
    )
    result = tvsim.simulate(tvsim.feedback_loop(BOXED, plant, beta=0.2), np.arcsinh(NOISE[0]))
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose([result.x, result.y], by_hand(NOISE[0], 0.2), atol=1e-9)


@pytest.mark.parametrize(("beta", "deviation"), [(0.01, 0.06957), (0.02, 0.10184), (0.05, 0.18478)])
def test_white_noise_gives_the_known_deviation(beta, deviation):
    loop = tvsim.feedback_loop(PROBLEM, PLANT, beta=beta)
    assert tvsim.expected_error(loop, 0.0, covariance=1).rms == pytest.approx(deviation, abs=5e-6)
    x = tvsim.simulate(loop, np.random.default_rng(1).normal(size=200_000)).x[1000:]
    assert x.std() == pytest.approx(deviation, rel=0.04) and loop.notes == ()


@pytest.mark.parametrize("problem", [PROBLEM, PROBLEM.with_regularizer(tvsim.Box(-0.1, 0.1))])
def test_unstable_step_gets_a_warning_with_the_largest_stable_one(problem, caplog):
    tvsim.feedback_loop(problem, RESONANT, beta=0.3, dt=0.1, delay=3)
    limit = float(caplog.text.partition("largest stable step is beta = ")[2].split(". ")[0])
    assert limit == pytest.approx(0.0992, abs=5e-5) and "zero-order hold" in caplog.text


def test_loop_transfer_is_the_plant_times_the_controller():
    loop = tvsim.feedback_loop(PROBLEM, PLANT, beta=0.02)
    expected = control.tf([0.02, 0], [1, -0.998], 0.1) * PLANT
    points = np.exp(1j * np.array([0.01, 0.2, 2]))
    for at in ("x", "y", "x[0]", "measured", "plant.response"):
        L = tvsim.loop_transfer(loop, 0.0, at=at)
        assert isinstance(L, control.StateSpace) and L.exact
        np.testing.assert_allclose(L(points), expected(points), rtol=1e-9)
    gain, phase, *_ = control.margin(L)
    assert (gain, phase) == pytest.approx((loop.margins.gain, loop.margins.phase), rel=1e-3)
    assert 1 < control.disk_margins(L, np.geomspace(0.01, 30, 200))[1] < 20 * math.log10(gain)
    assert control.step_response(control.feedback(L), 60).outputs[-1] == pytest.approx(1 / 1.1, rel=1e-3)


@pytest.mark.exhaustive
def test_any_wire_closes_to_the_same_poles():
    loop = tvsim.feedback_loop(PROBLEM, PLANT, "tv_contract", K=0.5, alpha=0.01, beta=0.05, predictor=1)
    largest = abs(tvsim.linearize(loop, 0.0).poles()).max()
    for at in ("x", "w", "u", "d_hat", "y_hat"):
        assert abs(control.feedback(tvsim.loop_transfer(loop, 0.0, at=at)).poles()).max() == pytest.approx(
            largest
        )
    for at, message in (("disturbance", "comes from outside"), ("dhat", "Did you mean 'd_hat'")):
        with pytest.raises(tvsim.InputError, match=message):
            tvsim.loop_transfer(loop, 0.0, at=at)


@pytest.mark.exhaustive
def test_gain_margins_agree_with_a_search_by_simulation():
    def limit(channels, low=1.0, high=64.0):
        for _ in range(10):
            gain = math.sqrt(low * high)
            x = by_hand(np.zeros((1200, 2)), 0.2, gains=gain ** np.array(channels), most=1e6)[0]
            early, late = (abs(np.diff(part, axis=0)).max() for part in (x[300:600], x[900:]))
            low, high = (gain, high) if late < max(early / 1.01, 1e-9) else (low, gain)
        return low

    loop = tvsim.feedback_loop(BOXED.with_regularizer(None), PAIR, beta=0.2)
    alone = [limit(channels) for channels in ([1, 0], [0, 1])]
    opened = [
        control.frd(tvsim.loop_transfer(loop, at=f"x[{i}]"), np.linspace(0.01, 3.14, 99)) for i in (0, 1)
    ]
    assert min(control.margin(L)[0] for L in opened) >= 0.99 * min(alone)
    assert loop.margins.gain == pytest.approx(min(*alone, limit([1, 1])), rel=0.01)


def test_loop_transfer_says_which_constraints_are_active():
    L = tvsim.loop_transfer(tvsim.feedback_loop(BOXED, PAIR, beta=0.2, check=False), [-9, -9])
    assert (
        L.active == ("x[0] = 0.6 (Box)", "x[1] = 0.6 (Box)") and not L.nstates and "L is zero" in L.notes[-1]
    )


@pytest.mark.exhaustive
def test_limit_on_the_output_is_named_and_closes_a_loop_of_its_own():
    capped = PROBLEM.with_constraints({"cap": "y <= 0.4"})
    loop = tvsim.feedback_loop(capped, 1.0, beta=0.02, check=False)
    free, held = (tvsim.loop_transfer(loop, d) for d in (-5.0, 0.0))
    assert (free.active, held.active) == ((), ("cap",))
    assert held(2.0) == pytest.approx(1.0)  # the limit acts as a deadbeat integrator, 1/(z − 1)
    assert (
        "While the limit cap is active"
        in tvsim.feedback_loop(capped, PLANT, beta=0.02, model=False).notes[-1]
    )
    with pytest.raises(tvsim.DivergenceError):
        tvsim.simulate(
            tvsim.feedback_loop(capped.with_constraints("y == 0.4"), PLANT, beta=0.02, model=False),
            np.zeros(900),
        )
    assert not tvsim.feedback_loop(capped, PLANT, beta=0.02, model=True).notes


METHODS = [
    ("online_gradient", {"beta": 1.8}),
    ("online_gradient", {"solver": "newton"}),
    *(
        pytest.param(*case, marks=pytest.mark.exhaustive)
        for case in [
            ("online_gradient", {"solver": "admm"}),
            ("tv_ekf", {"Q": 1, "R": 1}),
            ("tv_contract", {"K": 0.5, "solver": "accelerated"}),
            ("prediction_correction", {"solver": "newton"}),
            ("agt", {}),
            ("windowed", {"m": 3, "p": 3, "eta": 0.3}),
            ("smooth_then_solve", {"weight": 0.5}),
            ("solve_each_sample", {}),
        ]
    ),
]


@pytest.mark.parametrize(("method", "settings"), METHODS)
def test_with_the_right_dynamic_model_the_loop_is_open(method, settings):
    disturbance = NOISE[0, :, :1]
    loop = tvsim.feedback_loop(PROBLEM, PLANT, method, model=PLANT, check=False, **settings)
    alone = getattr(tvsim, method)(PROBLEM, dt=0.1, **settings)
    np.testing.assert_allclose(
        tvsim.simulate(loop, disturbance).x, tvsim.simulate(alone, disturbance).x, atol=1e-9
    )


def test_exact_steps_on_a_slow_plant_are_told_to_use_a_model(caplog):
    tvsim.feedback_loop(PROBLEM, PLANT, solver="newton", model=False)
    assert "unstable" in caplog.text and "model=" in caplog.text
    assert "unstable" not in "".join(tvsim.feedback_loop(PROBLEM, PLANT, solver="newton", model=True).notes)


def test_extrapolation_removes_the_lag_behind_a_ramp():
    problem, ramp = tvsim.build_model("sum(y**2)/2", n=1, d=1, sensitivity=2.0), np.arange(9.0)
    for order, lag in ((1, 1), (2, 0)):
        loop = tvsim.feedback_loop(problem, 2.0, beta=0.25, extrapolate=order, check=False)
        np.testing.assert_allclose(tvsim.simulate(loop, ramp).y[2:], lag, atol=1e-12)


@pytest.mark.parametrize(
    ("plant", "settings", "message"),
    [
        (control.tf(1, [1, -1.2], 1), {}, "unstable: it has a pole at 1.2"),
        (control.tf(1, [1, 0, 4]), {"dt": 0.1}, "unstable"),
        (control.tf(1, [1, 1, 0]), {"dt": 0.1}, "no steady gain: it integrates"),
        (control.tf([1, -1], [1, -0.5], 1), {}, "no steady gain: at rest"),
        (RESONANT, {}, "continuous time. Give the sampling period"),
        (PLANT, {"dt": 0.2}, "sampling periods differ"),
        (PAIR, {}, "2 outputs, but the problem has n = 1"),
        (math.sin, {}, "control.nlsys"),
        (PLANT, {"method": "online_gradent"}, "Did you mean 'online_gradient'"),
        (PLANT, {"method": "tv_ekf"}, "missing a required.*'Q'"),
        (PLANT, {"method": "tuned"}, "Build it"),
        (PLANT, {"betta": 1}, "'betta'. It takes: .*beta"),
    ],
)
def test_what_cannot_be_closed_is_refused(plant, settings, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.feedback_loop(PROBLEM, plant, **settings)
