"""Data and variables with names."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tvsim

MODEL = """
cost = "sum((speed - wish)**2) + (state - 2*load)**2"
hard = ["cap"]
variables = { speed = "n", state = 1 }
n = 2
[data]
wish = 2
load = 1
[constraints]
cap = "speed <= 50"
"""
WISH, LOAD = np.arange(8.0).reshape(4, 2), np.array([3.0, 1, 4, 1])
TIMES = pd.date_range("2024-01-01", periods=4, freq="h")
TABLE = pd.DataFrame({"Load (kW)": LOAD, "site": "A", "wish_2": WISH[:, 1], "wish_1": WISH[:, 0]}, TIMES)
DATASET = xr.Dataset({"load": ("time", LOAD), "wish": (("axis", "time"), WISH.T)}, {"time": TIMES})
RIGHT = np.c_[WISH, 2 * LOAD]


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    (path := tmp_path_factory.mktemp("names") / "named.toml").write_text(MODEL)
    return tvsim.load_model(path)


@pytest.mark.parametrize(
    "samples",
    [
        np.c_[WISH, LOAD],
        {"load": LOAD, "wish": WISH},
        {"load": pd.Series(LOAD, TIMES), "wish": WISH.tolist()},
        TABLE,
        TABLE.rename_axis("time").reset_index(),
        pd.DataFrame({"wish": list(WISH), "load": LOAD}),
        DATASET,
        xr.DataArray(np.c_[LOAD, WISH], {"time": TIMES, "signal": ["load", "wish[0]", "wish[1]"]}),
    ],
    ids=["array", "dict", "series", "frame", "time column", "cells", "dataset", "signals"],
)
def test_samples_are_matched_by_name(problem, samples):
    np.testing.assert_allclose(problem.solve(samples), RIGHT, atol=1e-12)
    run = tvsim.simulate(tvsim.online_gradient(problem), samples)
    np.testing.assert_allclose(run.speed, WISH, atol=1e-12)
    np.testing.assert_allclose(run.state_, run.x.sel(state="state"))
    np.testing.assert_allclose(
        tvsim.Stepper(tvsim.online_gradient(problem)).run(samples)["x"], RIGHT, atol=1e-12
    )


def test_a_result_keeps_the_times_and_fills_an_absent_row(problem):
    longer = pd.concat([TABLE, TABLE.shift(5, freq="h")])
    run = tvsim.simulate(tvsim.online_gradient(problem), longer.iloc[::-1])
    assert run.sizes["time"] == 9 and run.time[0] == TIMES[0] and run.attrs["missing"] == 3


def test_live_rows_are_matched_by_name(problem):
    live = tvsim.Stepper(tvsim.online_gradient(problem), x0={"speed": 0, "state": 1})
    rows = [{"wish": WISH[0], "load": 3}, TABLE.iloc[1], DATASET.isel(time=2)]
    np.testing.assert_allclose([live.step(row) for row in rows], RIGHT[:3], atol=1e-12)


def test_names_are_stored(problem):
    stored = json.loads(json.dumps(problem.to_dict(), sort_keys=True))
    for again in (tvsim.Problem.from_dict(stored), pickle.loads(pickle.dumps(problem))):
        assert again == problem and again.data.columns == ["wish[0]", "wish[1]", "load"]
        assert again.constraints.hard.all()


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"wish": WISH, "laod": LOAD}, "must hold 'load'. Did you mean 'laod'"),
        ({"wish": WISH.T, "load": LOAD}, r"wish has shape \(2, 4\)"),
        ({"wish": WISH, "load": LOAD[:3]}, "differ in their rows"),
        (TABLE.assign(wish_3=1), r"whole or as wish\[0\] to wish\[1\]"),
        (TABLE.drop(columns="wish_2"), r"whole or as wish\[0\] to wish\[1\]"),
    ],
)
def test_samples_that_do_not_fit_are_refused(problem, samples, message):
    with pytest.raises(tvsim.InputError, match=message):
        problem.solve(samples)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"a b": 1}}, "not a name"),
        ({"data": {"a": (2, 2, 2)}}, "rows and columns"),
        ({"data": {"a": 0}}, "whole number"),
        ({"data": {"a": 1}, "parameters": {"a": 1}}, "names two things"),
        ({"data": {"a": 1}, "d": 2}, "Leave d out"),
        ({"variables": {"a": 1}, "n": 2}, "Leave n out"),
        ({"constraints": {"cap": "x <= 1"}, "hard": ["cab"]}, "Did you mean 'cap'"),
    ],
)
def test_names_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.build_model("sum(x**2)", **keys)


def test_only_the_part_called_y_is_a_plants_output():
    text, data = "sum(x**2)/20 + sum((y - r)**2)/2", {"r": 1, "y": 1}
    fixed = tvsim.build_model(text, n=1, data=data, sensitivity=[[2.0]])
    varying = fixed.with_sensitivity(lambda x: 2 * x[:, None])
    assert fixed.solve({"y": 1, "r": 5}) == pytest.approx(8 / 4.1)
    assert varying.solve({"y": 1, "r": 5, "sensitivity": [[2.0]]}) == pytest.approx(8 / 4.1)
    np.testing.assert_allclose(varying.disturbance([3.0], {"y": 20, "r": 5}), [5, 2, 6])
    assert fixed.cost([1.0], output=[5, 3]) == pytest.approx(0.05 + 2)
