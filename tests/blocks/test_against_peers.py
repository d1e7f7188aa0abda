"""The methods, against other libraries and closed forms."""

import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp
from tvopt import costs, prediction, sets, solvers

import tvsim

RIDES = tvsim.load_model("ride_hailing", varsigma=0.05)
# Its Hessians at different points do not commute, so the order of Jacobian factors shows.
TWISTED = tvsim.load_model(
    "tracking", n=3, cost="sum((x - y)**2)/2 + 2*sum(softplus([[1, -2, 0.5], [0.3, 1, -1]] @ x - y[0]))"
)


def demand(samples, seed=0):
    waves = 200 + 100 * np.sin(np.arange(samples)[:, None] / 20 + np.arange(5))
    return waves + np.random.default_rng(seed).normal(0, 10, waves.shape)


def ride_gradient(x, y):
    return x - y + 1 / (1 + 50 * np.exp(-x)) + 0.1 * (5 * x - x.sum())


@pytest.mark.parametrize("order", [1, 2, 3])
def test_prediction_correction_agrees_with_tvopt(order):
    y = demand(40) / 50

    class Rides(costs.Cost):
        def __init__(self):
            super().__init__(sets.R(5, 1), sets.T(1, t_max=len(y)))
            self.smooth = 2

        def gradient(self, x, t):
            return ride_gradient(x, y[round(t)][:, None])

    ours = tvsim.prediction_correction(RIDES, P=4, C=2, alpha=0.28, beta=0.23, predictor=order)
    x, cost = tvsim.simulate(ours, y).x.values, Rides()
    predictor, theirs = prediction.ExtrapolationPrediction(cost, order), x[order][:, None]
    for k in range(order):
        predictor.update(k)
    for k in range(order + 1, len(y)):
        predictor.update(k - 1)
        theirs = solvers.gradient({"f": predictor}, 0.28, x_0=theirs, num_iter=4)
        theirs = solvers.gradient({"f": cost.sample(k)}, 0.23, x_0=theirs, num_iter=2)
        np.testing.assert_allclose(x[k], theirs[:, 0], atol=1e-10)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("n", [4, 20])
def test_ekf_on_a_quadratic_agrees_with_filterpy(n, varying):
    rng = np.random.default_rng(0)
    M, Q, R = (a @ a.T / n + 0.2 * np.eye(n) for a in rng.normal(size=(3, n, n)))
    y, forecast = rng.normal(size=(2, 30, n))
    swell = np.linspace(1, 5, 30)[:, None, None] if varying else 1
    problem = tvsim.load_model("portfolio", n=n, covariance=M, risk_aversion=1).with_regularizer(None)
    ekf = tvsim.tv_ekf(
        problem, P=3, C=2, alpha=0.1, beta=0.15, Q=Q * swell, R=R / swell, predictor="forecast"
    )
    ours = tvsim.simulate(ekf, y, forecast=forecast, record=["S"])

    identity, peer = np.eye(n), KalmanFilter(n, n)
    peer.x, peer.F = np.zeros(n), np.linalg.matrix_power(identity - 0.1 * M, 3)
    peer.H = identity - np.linalg.matrix_power(identity - 0.15 * M, 2)
    for k in range(30):
        scale = swell[k] if varying else 1
        if k:
            peer.predict(u=np.linalg.solve(M, forecast[k]), B=identity - peer.F, Q=Q * scale)
        peer.update(peer.H @ np.linalg.solve(M, y[k]), R=R / scale)
        np.testing.assert_allclose(ours.x[k], peer.x, atol=1e-10)
        np.testing.assert_allclose(ours.S[k], peer.P, atol=1e-10)


@pytest.mark.parametrize("g", [None, tvsim.Box(-0.4, 2), tvsim.Ball(0.5)])
def test_jacobians_agree_with_finite_differences(g):
    problem, rng = TWISTED.with_regularizer(g), np.random.default_rng(1)
    x, y, past = rng.normal(size=3), rng.normal(size=3), rng.normal(size=(2, 3))
    first, second = problem.hessian(x, y), problem.hessian(-x, past[0])
    assert abs(first @ second - second @ first).max() > 0.01

    def slope(function):
        return np.array([function(x + e) - function(x - e) for e in 1e-6 * np.eye(3)]).T / 2e-6

    prediction = tvsim.Prediction(problem, 4, terms=2, jacobian=True)
    outputs = [lambda x: prediction.output(0, [*x, 1], [0, 0, 0, *past.ravel(), 2, -1])]
    if g is None:
        taylor = tvsim.TaylorPrediction(problem, jacobian=True)
        outputs.append(lambda x: taylor.output(0, [*x, 1], [0, 0, 0, *past.ravel(), 2]))
    for output in outputs:
        np.testing.assert_allclose(output(x)[3:].reshape(3, 3), slope(output)[:3], atol=1e-8)
    correction = tvsim.Correction(problem, 4, jacobian=True)
    H = correction.output(0, [], [*x, *y])[3:].reshape(3, 3)
    np.testing.assert_allclose(
        H, np.eye(3) - slope(lambda w: correction.output(0, [], [*w, *y])[:3]), atol=1e-8
    )


def test_ekf_with_exact_samples_takes_a_newton_step():
    y = np.random.default_rng(2).normal(size=(10, 3))
    run = tvsim.simulate(tvsim.tv_ekf(TWISTED, P=2, C=1, Q=1, R=0), y, record=["w"])
    w = run.w.values
    newton = w - np.linalg.solve(TWISTED.hessian(w, y), TWISTED.gradient(w, y)[..., None])[..., 0]
    np.testing.assert_allclose(run.x, newton, atol=1e-9)


def test_ekf_score_does_not_depend_on_its_start():
    y, ekf = demand(400), tvsim.tv_ekf(RIDES, P=1, C=1, alpha=0.28, beta=0.23, Q=30, R=5)
    starts = [None, *np.random.default_rng(3).uniform(0, 1000, (3, 5))]
    errors = np.array(
        [np.linalg.norm(tvsim.simulate(ekf, y, x0=x0).x - RIDES.solve(y), axis=1) for x0 in starts]
    )
    assert np.ptp(errors[:, 0]) > 10
    np.testing.assert_allclose(errors[:, 50:].mean(1), errors[0, 50:].mean(), rtol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_error_without_noise_falls_as_a_power_of_the_period(order):
    problem, errors, periods = tvsim.load_model("scalar_benchmark"), [], [0.4, 0.2, 0.1]
    for h in periods:
        y = np.cos(0.02 * np.pi * h * np.arange(1200))
        x = tvsim.simulate(tvsim.prediction_correction(problem, P=300, C=1, predictor=order), y).x
        errors.append(abs(x - problem.solve(y))[20:].max())
    assert np.polyfit(np.log(periods), np.log(errors), 1)[0] == pytest.approx(order, abs=0.05)


def test_path_agrees_with_the_continuous_time_equation():
    phases, t = np.arange(3.0), np.arange(600) * 0.01

    def velocity(t, x):
        y = 2 * np.sin(t + phases)
        return -np.linalg.solve(
            TWISTED.hessian(x, y), TWISTED.mixed_derivative(x, y) @ (2 * np.cos(t + phases))
        )

    y = 2 * np.sin(t[:, None] + phases)
    path = solve_ivp(velocity, (0, 6), TWISTED.solve(y[0]), t_eval=t, rtol=1e-9, atol=1e-11).y.T
    for system in (tvsim.tv_ekf(TWISTED, P=50, C=5, Q=1, R=1e-6, dt=0.01), tvsim.agt(TWISTED, C=5, dt=0.01)):
        np.testing.assert_allclose(tvsim.simulate(system, y, x0=path[0]).x[50:], path[50:], atol=5e-4)


def test_extrapolation_combines_gradients_not_samples():
    problem = tvsim.load_model("sparse_regression", sparsity=0)
    y = np.random.default_rng(4).uniform(-1, 1, (6, 6))
    run = tvsim.simulate(tvsim.prediction_correction(problem, alpha=0.05, predictor=3), y, record=["w"])
    for k, weights in [(1, [1]), (2, [2, -1]), (3, [3, -3, 1]), (5, [3, -3, 1])]:
        x, rows = run.x.values[k - 1], y[:k][::-1]
        gradient = sum(
            c * (r[:5] * (r[:5] @ x - r[5]) + 0.1 * x) for c, r in zip(weights, rows, strict=False)
        )
        np.testing.assert_allclose(run.w[k], x - 0.05 * gradient, atol=1e-13)


def test_sample_zero_has_no_prediction():
    y = demand(3)
    loop = tvsim.tv_contract(RIDES, P=5, K=0.5, beta=0.2, predictor="forecast", x0=7)
    x = tvsim.simulate(loop, y, forecast=y + 100).x[0]
    np.testing.assert_allclose(x, 7 - 0.5 * 0.2 * ride_gradient(np.full(5, 7.0), y[0]))


def test_agt_follows_a_ramp_exactly_and_the_online_gradient_lags_by_its_formula():
    problem, y = tvsim.load_model("tracking", n=2), np.arange(200.0)[:, None] * [1, -3]
    np.testing.assert_allclose(tvsim.simulate(tvsim.agt(problem, beta=0.3), y).x[-1], y[-1], atol=1e-9)
    lag = y[-1] - tvsim.simulate(tvsim.online_gradient(problem, beta=0.3), y).x[-1]
    np.testing.assert_allclose(lag, np.array([1, -3]) * 0.7 / 0.3)


def test_online_gradient_averages_its_iterates_and_takes_the_authors_step():
    y = demand(30)
    plain, averaged = (tvsim.simulate(tvsim.online_gradient(RIDES, beta=0.4, average=a), y).x for a in (0, 1))
    np.testing.assert_allclose(averaged, plain.to_pandas().ewm(alpha=0.4 / 1.6, adjust=False).mean())
    steps = [tvsim.online_gradient(RIDES, drift=d, sigma=100).block("correction").step_size for d in (1, 100)]
    assert steps == pytest.approx([2e-4 ** (1 / 3), 1 / 3.5])


def test_windowed_method_agrees_with_straight_line_fits():
    problem, y = tvsim.load_model("tracking", n=2), demand(15)[:, :2]
    x = tvsim.simulate(tvsim.windowed(problem, m=4, p=6, eta=0.3), y).x.values
    assert not x[0].any()
    np.testing.assert_allclose(x[1], 0.3 * y[0])
    for k in range(2, 15):
        fits = (np.polyfit(np.arange(1 - min(k, size), 1), y[:k][-size:], 1) for size in (4, 6))
        (_, level), (slope, _) = fits
        np.testing.assert_allclose(x[k], x[k - 1] - 0.3 * (x[k - 1] - level) + slope)
    step = tvsim.windowed(problem, dt=0.1).block("windowed_prediction")
    assert (step.m, step.p, step.step_size) == (6, 5, pytest.approx(0.1**0.8))


def test_practitioners_baselines_are_exact_solutions():
    y, boxed = demand(30), RIDES.with_regularizer(tvsim.Box(150, 250))
    np.testing.assert_allclose(tvsim.simulate(tvsim.solve_each_sample(boxed), y).x, boxed.solve(y), atol=1e-9)
    smoothed = pd.DataFrame(y).ewm(alpha=0.2, adjust=False).mean()
    ours = tvsim.simulate(tvsim.smooth_then_solve(boxed, weight=0.2), y).x
    np.testing.assert_allclose(ours, boxed.solve(smoothed), atol=1e-9)


@pytest.mark.parametrize("method", ["lifted", "pointwise"])
def test_scheduled_gain_applies_the_design_s_K_at_a_causal_theta(method):
    design = tvsim.design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, nu=0.4, method=method)
    y = demand(50)
    run = tvsim.simulate(tvsim.tv_contract(RIDES, K=design, theta_scale=35), y, record=["theta", "w", "u"])
    theta = np.minimum(1, abs(np.diff(y, axis=0, prepend=y[:1])).max(1) / 35)
    assert run.attrs["engine"] == "compiled"
    np.testing.assert_allclose(run.theta, theta)
    np.testing.assert_allclose(run.x, run.w + design.K(theta)[:, None] * (run.u - run.w))


def test_ekf_stays_feasible_when_covariances_vanish_along_a_constraint():
    problem, flat = RIDES.with_regularizer(tvsim.LinearEqualities(np.ones(5), 900)), np.eye(5) - 0.2
    for Q, R in [(flat, flat), (0, 0)]:
        x = tvsim.simulate(tvsim.tv_ekf(problem, P=2, C=2, Q=Q, R=R), demand(100)).x
        np.testing.assert_allclose(x.sum("state"), 900)


@pytest.mark.parametrize(
    ("Q", "R"), [(1e6, 1e-14), (1, 0), (0, 1e-10), ([1e8, 1, 1, 1e-8, 0], [1e-12, 1e6, 0, 1, 1e-3])]
)
def test_covariance_stays_definite_when_R_is_tiny(Q, R):
    S = tvsim.simulate(tvsim.tv_ekf(RIDES, P=1, C=1, Q=Q, R=R), demand(500) / 50, record=["S"]).S
    spectrum = np.linalg.eigvalsh(S)
    assert (spectrum[:, 0] >= -1e-14 * spectrum[:, -1] - np.finfo(float).tiny).all()  # S may underflow
