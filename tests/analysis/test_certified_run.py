import control
import numpy as np
import pandas as pd
import pytest
import sympy

import tvsim
from tvsim import blocks, methods
from tvsim.analysis import certify_run, design_gain, estimate_error_bounds
from tvsim.design import CertificateError, Schedule, design_lpv_gain, design_static_gain
from tvsim.engine import simulate
from tvsim.errors import InputError
from tvsim.problems import Box, Problem, load_model

RIDES = load_model("ride_hailing", varsigma=0.05)
BOXED = RIDES.with_regularizer(Box(100, 1000))
TRACKING = load_model("tracking", n=1)
STEPS = {"P": 5, "C": 5, "alpha": 0.28, "beta": 0.23}
MEAN = (400 + 350 * np.sin(np.arange(600) / 40))[:, None] * np.array([1.5, 1.25, 1, 0.75, 0.1])
Y = MEAN + 20 * np.random.default_rng(0).normal(size=MEAN.shape)
RAMP = np.arange(600.0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "build",
    [
        lambda: methods.tv_contract(BOXED, K=0.4 * np.eye(5) + 0.05 * np.tri(5), **STEPS),
        lambda: methods.tv_contract(
            BOXED, K=design_static_gain(67, 50, zeta_p=0.3, zeta_c=0.3, drift=20), **STEPS
        ),
        pytest.param(
            lambda: methods.tv_contract(BOXED, K=Schedule.affine(0.3, 0.6), theta_scale=Y, **STEPS),
            marks=pytest.mark.exhaustive,
        ),
        lambda: methods.tv_contract(
            BOXED,
            K=design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, method="pointwise"),
            theta_scale=Y,
            **STEPS,
        ),
        pytest.param(lambda: methods.prediction_correction(BOXED, **STEPS), marks=pytest.mark.exhaustive),
        pytest.param(lambda: methods.online_gradient(BOXED, C=1, beta=0.23), marks=pytest.mark.exhaustive),
    ],
)
def test_measured_error_stays_below_its_bound_and_its_envelope(build):
    system = build()
    run = certify_run(system, Y, mean=MEAN)
    error = np.linalg.norm(simulate(system, Y).x.values - BOXED.solve(MEAN), axis=1)
    assert run.measured == pytest.approx(error[50:].mean())
    assert (error[50:] <= run.envelope[50:]).all()
    assert run.envelope[50:].mean() <= run.bound + run.transient
    assert 1 < run.ratio < 30
    assert "reference path" in str(run)


def test_bound_is_met_by_the_lag_behind_a_ramp():
    system = methods.prediction_correction(TRACKING, alpha=0.5, beta=0.2, predictor="forecast")
    run = certify_run(system, RAMP, mean=RAMP, forecast=RAMP)
    assert (run.measured, run.bound) == (pytest.approx(2 / 3), pytest.approx(2 / 3))


def test_existing_result_is_used_and_keeps_its_times():
    system = methods.tv_contract(BOXED, K=0.5, **STEPS)
    y = pd.DataFrame(Y, index=pd.date_range("2020-01-01", periods=600, freq="5min"))
    y.iloc[100:103, 1] = np.nan
    result = simulate(system, y, record=["w", "u"])
    run = certify_run(system, np.zeros_like(Y), mean=MEAN, reference=BOXED.solve(MEAN), result=result)
    assert run.bound == pytest.approx(certify_run(system, y, mean=MEAN, method="sdp").bound, rel=1e-4)
    np.testing.assert_array_equal(run.envelope.time, y.index)
    with pytest.raises(InputError, match=r"record=\['w', 'u'\]"):
        certify_run(system, y, mean=MEAN, result=result[["x"]])
    with pytest.raises(InputError, match="not the optimizer at mean"):
        certify_run(system, y, mean=MEAN, reference=RIDES.solve(MEAN), result=result)
    with pytest.raises(InputError, match="Lower burn_in"):
        certify_run(system, y[:20], mean=MEAN[:20])
    with pytest.raises(InputError, match="mean has shape"):
        certify_run(system, y, mean=MEAN.T)


def test_run_of_another_diagram_is_noticed():
    settings = {"alpha": 0.5, "beta": 0.9, "predictor": "forecast"}
    slow, fast = (methods.tv_contract(TRACKING, K=K, **settings) for K in (0, 1))
    result = simulate(slow, RAMP, forecast=RAMP, record=["w", "u"])
    with pytest.raises(CertificateError, match="exceeds its envelope"):
        certify_run(fast, RAMP, mean=RAMP, result=result)


def forecasting_from_decisions():
    echo = control.ss(0, 1, 3, 0, dt=1, inputs="x[0]", outputs="y_hat[0]")
    return methods.prediction_correction(TRACKING, predictor=echo)


def filtered_inside_the_loop():
    smooth = blocks.Average(1, 0.5).renamed(value="raw", average="u")
    correction = blocks.Correction(TRACKING).renamed(u="raw")
    return blocks.interconnect(
        [blocks.Prediction(TRACKING, 0), correction, smooth, blocks.StaticGain(TRACKING, 1)]
    )


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: methods.tv_ekf(RIDES, Q=1, R=1), "Kalman gain"),
        (lambda: methods.agt(RIDES), "needs one Prediction"),
        (lambda: methods.online_gradient(RIDES, average=True), "average of the iterates"),
        (lambda: methods.prediction_correction(load_model("sparse_regression")), "lose monotonicity"),
        (forecasting_from_decisions, "depends on its own decisions"),
        (filtered_inside_the_loop, "does not take u straight"),
        (lambda: methods.tv_contract(RIDES, P=0, K=0), "Move K towards I"),
    ],
)
def test_diagrams_without_a_certificate_say_why(build, reason):
    with pytest.raises(CertificateError, match=reason):
        certify_run(build(), Y, mean=MEAN)


def test_declared_curvature_that_the_run_contradicts_is_refused():
    x, y = sympy.symbols("x y")
    problem = Problem((1 + y**2) * (x - y) ** 2 / 2, [x], [y], mu=1.9, L=2)
    data = 0.3 * np.sin(RAMP / 9)
    with pytest.raises(CertificateError, match="contract less"):
        certify_run(methods.online_gradient(problem), data, mean=data)


def test_draws_give_the_optimizer_of_the_expected_cost():
    x, y = sympy.symbols("x y")
    problem = Problem((x - y**2) ** 2 / 2, [x], [y])
    system, data = methods.online_gradient(problem), (-1.0) ** RAMP
    run = certify_run(system, data, mean=np.tile([[-1.0], [1.0]], (600, 1, 1)))
    assert run.measured < 1e-9
    at_mean = certify_run(system, data, mean=0 * data)
    assert at_mean.measured == pytest.approx(1)
    assert "not affine in y" in " ".join(at_mean.design.assumptions)


@pytest.mark.parametrize(("order", "amplification"), [(1, 1), (2, 5**0.5), (3, 19**0.5)])
def test_estimates_match_white_noise_in_closed_form(order, amplification):
    mean = 0.01 * np.arange(20_000.0)
    y = mean + 3 * np.random.default_rng(order).normal(size=len(mean))
    errors = estimate_error_bounds(TRACKING, y, mean=mean, predictor=order)
    assert errors == pytest.approx((3 * amplification, 3, 0.01), rel=0.03)
    assert estimate_error_bounds(TRACKING, y, predictor=order)[:2] == pytest.approx(errors[:2], rel=0.1)


def test_estimates_extrapolate_gradients_and_not_samples():
    x, y = sympy.symbols("x y")
    problem = Problem((x - y**2) ** 2 / 2, [x], [y])
    root = np.sqrt(RAMP)  # the gradient is then a ramp, which order 2 predicts exactly
    assert estimate_error_bounds(problem, root, mean=root) == pytest.approx((0, 0, 1), abs=1e-6)
    assert estimate_error_bounds(problem, (-1.0) ** RAMP) == pytest.approx((0, 0, 0), abs=1e-6)


def test_one_call_from_model_and_noise_to_a_gain_whose_bound_holds():
    forecast = MEAN + 5 * np.random.default_rng(1).normal(size=MEAN.shape)
    settings = STEPS | {"predictor": "forecast"}
    speed = np.linalg.norm(np.diff(MEAN, axis=0), axis=1).max()
    stated = design_gain(BOXED, covariance=400, forecast_covariance=25, path_bound=speed, **settings)
    fitted = design_gain(BOXED, y=Y, mean=MEAN, forecast=forecast, **settings)
    np.testing.assert_allclose(stated.loop.Q0, fitted.loop.Q0, rtol=0.05)
    np.testing.assert_allclose(stated.loop.R0, fitted.loop.R0, rtol=0.05)
    assert "Estimated" in str(fitted) and "Estimated" not in str(stated)
    for design in (stated, fitted):
        x = simulate(methods.tv_contract(BOXED, K=design, **settings), Y, forecast=forecast).x.values
        assert 1 < design.bound / np.linalg.norm(x - BOXED.solve(MEAN), axis=1)[50:].mean() < 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "one way"),
        ({"y": Y, "covariance": 1}, "one way"),
        ({"covariance": -1, "path_bound": 1}, "no negative variance"),
        ({"covariance": 1, "path_bound": 1, "predictor": "forecast"}, "forecast_covariance"),
        ({"y": Y[:3]}, "too few"),
    ],
)
def test_noise_that_is_not_described_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        design_gain(RIDES, **settings)


def test_data_that_contradict_the_declared_curvature_get_no_design():
    y = 3 * np.random.default_rng(0).normal(size=(200, 6))
    with pytest.raises(CertificateError, match="estimate_curvature"):
        tvsim.design_gain(load_model("sparse_regression"), y=y, predictor=1)


def test_default_steps_are_the_same_in_a_design_and_in_its_loop(caplog):
    problem = load_model("tracking", n=2, cost="sum([1, 10]*(x - y)**2)/2")
    factors = tvsim.contraction_factors(problem.mu, problem.L, P=1, C=1)
    design = tvsim.design_static_gain(0, 0, zeta_p=factors.zeta_p, zeta_c=factors.zeta_c, drift=1)
    ramp = np.arange(500.0)[:, None] * [1, 0]
    x = tvsim.simulate(tvsim.tv_contract(problem, K=design, predictor="forecast"), ramp, forecast=ramp).x
    assert np.linalg.norm(x[-1] - ramp[-1]) == pytest.approx(design.bound, rel=1e-4) and not caplog.text
    tvsim.tv_contract(problem, K=design, P=0)
    assert "does not cover this loop" in caplog.text
