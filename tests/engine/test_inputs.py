"""Gaps, labels and mistakes in what a diagram is fed."""

import control
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tvsim

SCALAR, PAIR = (tvsim.load_model("tracking", n=n) for n in (1, 2))
TABLE = pd.DataFrame({"a": np.arange(6.0), "b": 100.0}, pd.date_range("2019-11-03", periods=6, freq="h"))


@pytest.mark.parametrize(
    "predictor",
    [
        tvsim.Extrapolation(SCALAR, 2, name="blind"),
        control.tf(1, [1, 0], 1, inputs="y[0]", outputs="y_hat[0]", name="blind"),
    ],
)
def test_a_gap_never_reaches_a_block_as_a_zero(predictor):
    y = np.where(np.arange(9) == 5, np.nan, 100.0)
    with pytest.raises(tvsim.InputError, match=r"sample 5.*give 'blind' the input `missing`"):
        tvsim.simulate(tvsim.tv_contract(SCALAR, K=0.2, predictor=predictor), y)
    np.testing.assert_allclose(tvsim.simulate(tvsim.tv_contract(SCALAR, K=0.2), y).x[1:], 100)


def test_a_forecast_is_matched_by_its_labels():
    loop = tvsim.tv_contract(PAIR, K=0, predictor="forecast")
    np.testing.assert_allclose(tvsim.simulate(loop, TABLE, forecast=TABLE[["b", "a"]]).x[1:], TABLE[1:])
    with pytest.raises(tvsim.InputError, match="row 0 of forecast is for 2019-11-03 05:00"):
        tvsim.simulate(loop, TABLE, forecast=TABLE.shift(5, freq="h"))


def test_solve_finds_the_time_axis():
    square = TABLE[:2].rename_axis(index="time", columns="signal").stack().to_xarray()
    np.testing.assert_allclose(PAIR.solve(square.T), TABLE[:2])


def test_covariances_may_be_signals():
    Q = np.linspace(1, 9, 6)[:, None, None] * np.eye(2)
    fed = tvsim.simulate(tvsim.tv_ekf(PAIR, Q="signal", R=1, predictor=1), TABLE, Q=Q)
    np.testing.assert_allclose(fed.x, tvsim.simulate(tvsim.tv_ekf(PAIR, Q=Q, R=1, predictor=1), TABLE).x)


def test_kalman_gain_does_not_depend_on_each_entrys_units():
    ekf = tvsim.tv_ekf(PAIR, P=0, Q=[1e8, 1e-8], R=[1e8, 1e-8])
    K = tvsim.simulate(ekf, np.ones((60, 2)), record=["K"]).K[-1]
    np.testing.assert_allclose(K, (5**0.5 - 1) / 2 * np.eye(2), atol=1e-9)


def test_a_custom_prox_may_have_a_kink_at_the_start():
    own = tvsim.CustomRegularizer(lambda v, step: v / jnp.maximum(1, jnp.linalg.norm(v)))
    y = np.arange(12).reshape(6, 2) // 2 / 5
    custom, built_in = (
        tvsim.simulate(tvsim.tv_ekf(PAIR.with_regularizer(g), Q=1, R=1), y).x for g in (own, tvsim.Ball(1))
    )
    np.testing.assert_allclose(custom, built_in, atol=1e-8)


def test_usual_mistakes_get_their_remedy():
    with pytest.raises(tvsim.InputError, match="use load_model"):
        tvsim.tv_ekf("ride_hailing", Q=1, R=1)
    smoother = control.tf(0.3, [1, -0.7], 1, inputs="raw", outputs="y")
    with pytest.raises(tvsim.InputError, match=r"use 'y\[0\]' on both sides"):
        tvsim.interconnect([smoother, tvsim.online_gradient(SCALAR)], inputs="raw")
