"""Tables and rows with labels give what the plain array of the whole, sorted table gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tvsim

LOOP = tvsim.tv_contract(tvsim.load_model("tracking", n=2), K=0.3, predictor="forecast")
TIMES = pd.date_range("2024-03-31", periods=12, freq="h", tz="Europe/Paris")
Y, FORECAST = (
    pd.DataFrame(each, TIMES, ["a", "b"]) for each in np.random.default_rng(0).normal(size=(2, 12, 2))
)
KEPT = TIMES.delete([5, 6])


def expected(forecast):
    return tvsim.simulate(LOOP, Y.loc[KEPT].reindex(TIMES).to_numpy(), forecast=forecast.to_numpy()).x.values


@pytest.fixture(scope="module")
def with_held_forecast():
    return expected(FORECAST.loc[KEPT].reindex(TIMES).ffill())


def test_simulate_sorts_and_fills(with_held_forecast):
    y, forecast = Y.loc[KEPT[::-1]], FORECAST.loc[KEPT[::-1]]
    for given in (forecast.to_numpy(), forecast[::-1][["b", "a"]]):
        result = tvsim.simulate(LOOP, y, forecast=given)
        np.testing.assert_allclose(result.x, with_held_forecast)
    np.testing.assert_array_equal(result.time, TIMES.tz_convert(None))
    assert result.timezone == "Europe/Paris"
    np.testing.assert_allclose(tvsim.simulate(LOOP, y, forecast=FORECAST).x, expected(FORECAST))


def test_a_certified_run_keeps_the_mean_beside_its_samples():
    loop, mean = tvsim.online_gradient(tvsim.load_model("tracking", n=2)), FORECAST.to_numpy()
    plain = tvsim.certify_run(loop, Y.to_numpy(), mean=mean, burn_in=1)
    assert str(tvsim.certify_run(loop, Y[::-1], mean=mean[::-1], burn_in=1)) == str(plain)


def test_a_batch_is_sorted_and_filled(with_held_forecast):
    times = KEPT[::-1]
    y = xr.DataArray(Y.loc[times].tz_convert(None), dims=("time", "signal")).expand_dims(seed=2)
    forecast = FORECAST.loc[times].to_numpy()
    for given in (forecast, np.stack([forecast] * 2)):
        np.testing.assert_allclose(tvsim.simulate(LOOP, y, forecast=given).x[1], with_held_forecast)


def test_a_stepper_matches_names_and_counts_absent_rows(with_held_forecast):
    stepper = tvsim.Stepper(LOOP)
    decisions = [
        stepper.step(Y.loc[time][:: (-1) ** k], forecast=FORECAST.loc[time][::-1])
        for k, time in enumerate(KEPT)
    ]
    np.testing.assert_allclose(decisions, np.delete(with_held_forecast, [5, 6], 0))


def test_a_stepper_bridges_the_gap_between_two_tables(with_held_forecast):
    stepper = tvsim.Stepper(LOOP)
    stepper.run(Y[:5], forecast=FORECAST[:5])
    np.testing.assert_allclose(
        stepper.run(Y[7:][["b", "a"]], forecast=FORECAST[7:])["x"], with_held_forecast[7:]
    )


@pytest.mark.parametrize(
    "table",
    [
        Y.set_axis(np.sort(np.random.default_rng(0).random(12))),
        Y.set_axis(TIMES[:6].repeat(2)),
        pd.DataFrame({"time": np.arange(12.0), "a": Y["a"].to_numpy()}),
    ],
    ids=["uneven", "repeated", "a signal named time"],
)
def test_a_table_that_no_file_could_be_still_runs_by_position(table, caplog):
    plain = tvsim.simulate(LOOP, table.to_numpy(), forecast=FORECAST.to_numpy())
    assert np.array_equal(tvsim.simulate(LOOP, table, forecast=FORECAST.to_numpy()).x, plain.x)
    assert ("taken in their order" in caplog.text) == ("time" not in table)
