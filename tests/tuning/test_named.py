"""Tracking on models with named data and variables, on synthetic rows."""

import io

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim import InputError, LiveTracker, build_model, from_cvxpy, load_filter, track, tune

MODEL = """
cost = "sum((power - wish)**2) + (charge - load)**2 + sum((power - power_last)**2)/4"
variables = {power = 2, charge = 1}
data = {wish = 2, load = 1}
"""
PROBLEM = build_model(
    "sum((power - wish)**2) + (charge - load)**2 + sum((power - power_last)**2)/4",
    variables={"power": 2, "charge": 1},
    data={"wish": 2, "load": 1},
)
MEAN = np.array([10.0, -5, 3]) + np.sin(np.arange(200)[:, None] / 50)
Y = MEAN + 0.3 * np.random.default_rng(0).standard_normal(MEAN.shape)
TIMES = pd.Index(np.arange(200) / 10, name="time")
TABLE = pd.DataFrame({"Load (kW)": Y[:, 2], "other": Y[::-1, 0], "wish_2": Y[:, 1], "wish_1": Y[:, 0]}, TIMES)
PLAIN = {"periods": []}


def error(x, problem, mean):
    return abs(np.asarray(x) - problem.solve(mean))[100:].mean()


@pytest.fixture(scope="module")
def result():
    return track(PROBLEM, Y, **PLAIN)


def test_results_have_the_models_names_and_moves_their_price(result):
    assert list(result.x.state.values) == ["power[0]", "power[1]", "charge"]
    np.testing.assert_array_equal(result.variables.power, result.x[:, :2])
    np.testing.assert_array_equal(result.to_dataset().charge, result.x[:, 2])
    assert error(result.x, PROBLEM, MEAN) < 0.6 * error(PROBLEM.solve(Y), PROBLEM, MEAN)
    ahead, solved = result.ahead.values, PROBLEM.solve(Y)
    excess = PROBLEM.cost(ahead[100:-1], Y[101:], x_last=ahead[99:-2])
    excess -= PROBLEM.cost(solved[101:], Y[101:], x_last=solved[100:-1])
    np.testing.assert_allclose(result.comparison.excess_cost.sel(approach="tuned")[101:], excess)


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        {"load": Y[:, 2], "wish": Y[:, :2]},
        xr.Dataset({"load": ("time", Y[:, 2]), "wish": (("time", "unit"), Y[:, :2])}, {"time": TIMES}),
    ],
    ids=["frame", "dict", "dataset"],
)
def test_data_are_found_by_name(result, data):
    np.testing.assert_allclose(track(PROBLEM, data, **PLAIN).x, result.x)


def test_live_and_saved_filters_take_rows_by_name_and_time(result, tmp_path):
    live = LiveTracker(PROBLEM, 100, **PLAIN)
    x = [live.step(row) for _, row in TABLE.iloc[[*range(105), 103]].iterrows()]
    np.testing.assert_allclose(x[100:], result.x[[100, 101, 102, 103, 104, 104]])
    live.filter.save(tmp_path / "f.json")
    resumed = load_filter(tmp_path / "f.json")
    np.testing.assert_allclose(resumed.step({"load": Y[105, 2], "wish": Y[105, :2]}), result.x[105])
    np.testing.assert_allclose(resumed.run(TABLE.iloc[106:]), result.x[106:])
    with pytest.raises(InputError, match="'load'"):
        resumed.step({"wish": Y[0, :2]})


@pytest.mark.exhaustive
def test_the_command_matches_the_columns_of_a_file_and_of_a_stream(result, command, tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    TABLE.to_csv(tmp_path / "rows.csv")
    arguments = "track", "model.toml", "--train", 100, "--period", 2, "--out", "-", "--data"
    filed, streamed = command(*arguments, "rows.csv"), command(*arguments, "-", feed=TABLE.to_csv())
    filed, streamed = (pd.read_csv(io.StringIO(each.stdout), index_col=0) for each in (filed, streamed))
    assert list(filed) == list(streamed) == ["power[0]", "power[1]", "charge"]
    np.testing.assert_allclose(filed.values[100:], streamed.values[100:])
    assert abs(filed.values - result.x.values)[100:].mean() < 0.05


@pytest.mark.exhaustive
def test_regressors_and_noise_go_by_name_too():
    by_name = tune(PROBLEM, TABLE.iloc[:100], regressors="other", noise_variance={"load": 0, "wish": 0.09})
    plain = tune(PROBLEM, Y[:100], regressors=Y[::-1, :1][:100], noise_variance=[0.09, 0.09, 0])
    np.testing.assert_allclose(
        by_name.run(TABLE.iloc[100:]), plain.run(Y[100:], regressors=Y[::-1, :1][100:])
    )


def battery():
    return build_model(
        "(load + power)**2 + 0.1*abs(power - power_last)",
        variables={"charge": 1, "power": 1},
        data={"load": 1},
        constraints={"state": "charge == charge_last + power/4", "size": "0 <= charge <= 40"},
        hard=["state"],
    )


def least_deviations():
    x, wish = cp.Variable(2, name="flow"), cp.Parameter(3, name="wish")
    return from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x - wish[:2]) + cp.norm_inf(x * 2 - wish[2]))))


WIDER = {
    "battery": (battery, -MEAN[:, 2:] / 10),
    "moving coefficients": (
        lambda: build_model("sum((x - 5)**2)", n=2, data={"p": 2}, constraints=["dot(p, x) <= 1"]),
        MEAN[:, :2],
    ),
    "auxiliary variables": (least_deviations, MEAN),
    "function": (
        lambda: build_model(lambda x, y: jnp.sum((x - y) ** 2 + jnp.logaddexp(0, x)), n=3, d=3),
        MEAN,
    ),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", WIDER)
def test_each_kind_of_problem_is_tracked_better_than_by_its_samples(kind):
    problem, mean = WIDER[kind][0](), WIDER[kind][1]
    y = mean + (Y - MEAN)[:, : problem.d]
    result = track(problem, y, **PLAIN)
    assert error(result.x, problem, mean) < error(problem.solve(y), problem, mean)
    assert result.comparison.sizes["approach"] == 5 and np.isfinite(result.comparison.score).all()
    assert result.interval()[0].shape == result.x.shape and "Excess cost" in str(result)
    assert result.filter.step(y[-1]).shape == result.x.shape[1:]
