import control
import numpy as np
import pandas as pd
import pytest
from filterpy.kalman import KalmanFilter
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, ExpSineSquared, Matern
from sklearn.linear_model import Ridge

from tvsim.blocks import Extrapolation
from tvsim.blocks.forecasters import (
    DampedTrend,
    Level,
    Mixture,
    OutsideForecaster,
    PeriodicKernel,
    SeasonalProfile,
)
from tvsim.blocks.forecasters.trend import trend_bank
from tvsim.engine import Stepper, simulate
from tvsim.errors import InputError
from tvsim.methods import tv_ekf
from tvsim.problems import load_model
from tvsim.tuning import fit_forecaster

TIME = np.arange(600)[:, None]
WAVE = 100 + 30 * np.sin(2 * np.pi * TIME / 12 + np.arange(2))
NOISE = np.random.default_rng(0).standard_normal(WAVE.shape)
Y = WAVE + 3 * NOISE
BLOCKS = {
    "trend": lambda: DampedTrend(2),
    "seasonal": lambda: SeasonalProfile(2, [12, 6]),
    "kernel": lambda: PeriodicKernel(2, 12),
    "mixture": lambda: Mixture(2, [SeasonalProfile(2, [12, 6])], scale=3),
}


def run(block, y, *record):
    return Stepper(block, record=record, engine="quick").run(y)


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_level_is_a_running_mean_and_then_exponential_smoothing():
    filtered = run(Level(2, 0.25), Y)["y_filtered"]
    np.testing.assert_allclose(filtered[:4], np.cumsum(Y[:4], axis=0) / (TIME[:4] + 1))
    smoothed = pd.DataFrame(np.vstack([filtered[3], Y[4:]])).ewm(alpha=0.25, adjust=False).mean()
    np.testing.assert_allclose(filtered[3:], smoothed)


@pytest.mark.parametrize(("damping", "lag"), [(1.0, 0.0), (0.8, 2 * 0.2 / (0.5 * 0.2 + 0.8 * 0.1))])
def test_damped_trend_lags_a_ramp_by_the_closed_form(damping, lag):
    ramp = 2.0 * TIME * np.ones(2)
    forecast = run(DampedTrend(2, 0.5, 0.1, damping), ramp)["y_hat"]
    np.testing.assert_allclose(ramp[-1] - forecast[-1], lag, atol=1e-9)


def test_the_banks_damped_trend_has_the_gains_of_a_kalman_filter():
    walk = 0.36**2 / 0.64
    row = next(row for row in trend_bank() if row[0] == 1 and row[1] == pytest.approx(1 - 0.4 * 0.36))
    peer = KalmanFilter(2, 1)
    peer.F, peer.H, peer.Q = np.array([[1, 1], [0, row[1]]]), np.eye(1, 2), np.diag([0, walk**2 / (3 + walk)])
    for _ in range(200):
        peer.predict()
        peer.update(0.0)
    np.testing.assert_allclose(row[4:], peer.K.ravel())


def test_every_trend_in_the_bank_is_stable():
    for persistence, damping, spring, *gains in trend_bank():
        move = np.array([[1, 0, 0], [0, persistence, 1], [0, -spring, damping]])
        driven = slice(1, None) if gains[0] == 0 else slice(None)
        loop = move @ (np.eye(3) - np.outer(gains, [1, 1, 0]))
        assert max(abs(np.linalg.eigvals(loop[driven, driven]))) < 1


def test_seasonal_profile_learns_a_wave_of_any_period():
    wave = 50 + 10 * np.sin(2 * np.pi * TIME / 12.7 + np.arange(2))
    forecast = run(SeasonalProfile(2, [12.7, 6.35]), wave)["y_hat"]
    assert abs(forecast - wave)[-100:].max() < 0.02


def test_periodic_kernel_is_scikit_learns_gaussian_process():
    block = PeriodicKernel(2, 12, smoothness=0.7, cycles=3, noise=0.2)
    kernel = ExpSineSquared(0.7, 12) * Matern(36, nu=0.5) + ConstantKernel(
        1e7
    )  # a mean that is all but unknown
    rows = slice(200 - block.window, 200)
    peer = GaussianProcessRegressor(kernel, alpha=0.2, optimizer=None)
    result = run(block, Y)
    np.testing.assert_allclose(
        result["y_hat"][200], peer.fit(TIME[rows], Y[rows]).predict([[200]])[0], rtol=1e-5
    )
    rows = slice(rows.start, 201)
    np.testing.assert_allclose(
        result["y_filtered"][200], peer.fit(TIME[rows], Y[rows]).predict([[200]])[0], rtol=1e-5
    )


def test_outside_forecaster_gives_the_models_own_predictions():
    model = Ridge()
    stepper = Stepper(OutsideForecaster.fit(model, Y[:300], lags=[1, 12]))
    forecast = stepper.run(Y[:60])["y_hat"]
    assert stepper.engine == "compiled"
    np.testing.assert_allclose(forecast[12:], model.predict(np.hstack([Y[11:59], Y[:48]])), rtol=1e-11)


@pytest.mark.exhaustive
def test_mixture_gives_its_weight_to_a_member_that_knows_better():
    chaos = [0.3]
    for _ in range(299):
        chaos.append(3.9 * chaos[-1] * (1 - chaos[-1]))
    oracle = OutsideForecaster(lambda past: 3.9 * past * (1 - past), 1)
    naive = Extrapolation(load_model("tracking"), 2)
    result = run(Mixture(1, [naive, oracle], scale=0.1), chaos, "shares")
    assert result["shares"][-1, 2] > 0.99
    assert abs(result["y_hat"][-50:, 0] - chaos[-50:]).max() < 0.01


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_forecast_uses_only_earlier_samples(kind):
    changed = np.where(TIME >= 400, -Y, Y)
    first, second = run(BLOCKS[kind](), Y), run(BLOCKS[kind](), changed)
    np.testing.assert_array_equal(first["y_hat"][:401], second["y_hat"][:401])
    np.testing.assert_array_equal(first["y_filtered"][:400], second["y_filtered"][:400])
    assert (first["y_filtered"][400] != second["y_filtered"][400]).all()


@pytest.mark.parametrize("kind", BLOCKS)
def test_gaps_are_bridged_by_the_forecast(kind):
    y = Y.copy()
    y[:5, 0] = y[300:340] = y[400:, 1] = np.nan
    result = run(BLOCKS[kind](), y)
    np.testing.assert_allclose(result["y_filtered"][300:340], result["y_hat"][300:340])
    assert result["y_filtered"][5, 0] == pytest.approx(y[5, 0])
    assert abs(result["y_filtered"][6:] - 100).max() < 100
    assert (result["y_filtered"][400:, 0] != result["y_hat"][400:, 0]).all()


@pytest.mark.exhaustive
def test_python_control_simulates_the_mixture_as_the_engine_does():
    block = BLOCKS["mixture"]()
    response = control.input_output_response(
        block, TIME[:20, 0], np.hstack([Y, 0 * Y])[:20].T, block.initial_state
    )
    np.testing.assert_allclose(response.outputs[:2].T, run(block, Y)["y_hat"][:20], atol=1e-9)


def test_weight_leaves_a_rhythm_that_stops():
    mean = np.where(TIME < 400, WAVE, 100)
    result = run(BLOCKS["mixture"](), mean + 3 * NOISE, "shares")
    assert result["shares"][350:400, 1].min() > 0.95
    assert result["shares"][410:450, 1].max() < 0.05
    assert rms((result["y_filtered"] - mean)[420:]) < 1.5


def test_mixture_follows_a_jump_at_once_and_then_smooths_again():
    mean = np.where(TIME < 300, 100, 20) * np.ones(2)
    error = run(BLOCKS["mixture"](), mean + NOISE)["y_filtered"] - mean
    assert abs(error[302:]).max() < 5
    assert rms(error[450:]) < 0.4


def test_mixture_is_near_the_best_possible_filter_of_a_random_walk():
    random = np.random.default_rng(1)
    mean = np.cumsum(0.2 * random.standard_normal((4000, 3)), axis=0)
    y = mean + random.standard_normal(mean.shape)
    gain = (np.sqrt(0.2**4 + 4 * 0.2**2) - 0.2**2) / 2
    ours, best = (run(block, y)["y_filtered"] for block in (Mixture(3), Level(3, gain)))
    assert rms((ours - mean)[1000:]) < 1.04 * rms((best - mean)[1000:])


def test_mixture_follows_the_mean_of_skewed_counts_and_not_their_mode():
    counts = np.random.default_rng(3).poisson(0.1, (4000, 3))
    filtered = run(Mixture(3, scale=0.3), counts)["y_filtered"][1000:]
    assert filtered.mean() == pytest.approx(counts[1000:].mean(), rel=0.1)


@pytest.mark.exhaustive
def test_related_signals_share_strength():
    random = np.random.default_rng(2)
    mean = np.cumsum(0.5 * random.standard_normal((1200, 1)), axis=0) * np.ones(8)
    y = mean + random.standard_normal(mean.shape)
    together, apart = (run(block, y)["y_filtered"] - mean for block in (fit_forecaster(y[:600]), Mixture(8)))
    assert rms(together[600:]) < 0.6 * rms(apart[600:])


@pytest.mark.parametrize(
    ("kind", "most"), [("damped_trend", 13), ("seasonal", 3.4), ("periodic_kernel", 3.7)]
)
def test_each_kind_is_fitted_to_forecast_later_rows(kind, most):
    block = fit_forecaster(Y, kind)
    later = WAVE + 3 * NOISE[::-1]
    assert rms((run(block, later)["y_hat"] - later)[300:]) < most


def test_a_forecaster_serves_as_a_filters_predictor():
    problem = load_model("tracking", n=2)
    x = simulate(tv_ekf(problem, Q=0.1, R=9, predictor=BLOCKS["seasonal"]()), Y).x.values
    assert rms((x - WAVE)[300:]) < 1.2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Level(2, 1.5), "between 0 and 1"),
        (lambda: SeasonalProfile(2, [1]), "at least 2"),
        (lambda: SeasonalProfile(2, [4], axes=np.ones((2, 2))), "orthonormal"),
        (lambda: Mixture(2, [Ridge()]), "OutsideForecaster"),
        (lambda: Mixture(2, [Level(3)]), "2 entries"),
        (lambda: OutsideForecaster(np.sum, 2), "returns 1 numbers"),
        (lambda: OutsideForecaster.fit(Ridge(), Y[:5], 12), "shorter lags"),
        (lambda: fit_forecaster(Y, "levels"), "Did you mean 'level'"),
        (lambda: fit_forecaster(NOISE, "seasonal"), "no period was found"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
