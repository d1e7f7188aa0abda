"""Every method on every built-in model, every regularizer and every tuned filter: C against the engine."""

import json
import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tvsim
from tvsim.methods import METHODS

ROOT = Path(__file__).parents[2]
MODELS = sorted(path.stem for path in (ROOT / "models").glob("*.toml"))
RANGES = {"voltage_control": (0.94, 1.06)} | dict.fromkeys(
    ["ride_hailing", "power_dispatch", "economic_dispatch"], (350, 700)
)
RELEASED = ROOT / "tests" / "tuning" / "synthetic_filters_v1"
SETTINGS = {"P": 3, "C": 2, "Q": 2, "R": 1, "K": 0.4, "m": 3, "p": 4, "eta": 0.1}
# Two baselines are defined only for a smooth cost without constraints.
NOT_SMOOTH = (
    "economic_dispatch",
    "portfolio",
    "power_dispatch",
    "predictive_control",
    "sparse_regression",
    "voltage_control",
)
REFUSED = {"agt": NOT_SMOOTH, "windowed": NOT_SMOOTH}


def samples(problem, rows=40):
    y = np.random.default_rng(0).uniform(*RANGES.get(problem.name, (0.5, 1)), (rows, problem.d))
    y[7, 0] = y[11] = np.nan
    return y


@cache
def schedule():
    return tvsim.design_lpv_gain(13.4, 53.6, 50, zeta_p=0.3, zeta_c=0.3, drift=20, method="pointwise")


def diagram(name, problem):
    method = METHODS[name]
    if name == "tuned":
        return tvsim.tune(problem, samples(problem, 60))
    settings = (
        SETTINGS | {"weight": 0.3} | ({"K": schedule(), "theta_scale": 300} if method.scheduled else {})
    )
    settings["average"] = not problem.constraints.moves
    return method.function()(problem, **{key: value for key, value in settings.items() if method.takes(key)})


def decisions(system, y):
    stepper = system if isinstance(system, tvsim.TunedFilter) else tvsim.Stepper(system, engine="numpy")
    return np.array([stepper.step(row) for row in y])


EVERYDAY = {
    ("tv_ekf", "portfolio"),
    ("tv_contract_pointwise", "sparse_regression"),
    ("agt", "scalar_benchmark"),
    ("windowed", "ride_hailing"),
    ("smooth_then_solve", "power_dispatch"),
}


def is_tried(method, model):
    """Each method meets a third of the models, and each refusal is tried. TVSIM_EVERY_PAIR=1 takes all pairs."""
    if os.environ.get("TVSIM_EVERY_PAIR") or (method, model) in EVERYDAY or model in REFUSED.get(method, ()):
        return True
    return ([*METHODS].index(method) + MODELS.index(model)) % 3 == 0


@pytest.mark.parametrize(
    ("method", "model"),
    [
        pytest.param(method, model, marks=[] if (method, model) in EVERYDAY else pytest.mark.exhaustive)
        for model in MODELS  # outermost, since methods on one model share compiled code
        for method in METHODS
        if is_tried(method, model)
    ],
)
def test_exported_method_agrees_with_the_engine(method, model, built):
    problem = tvsim.load_model(model)
    if model in REFUSED.get(method, ()):
        with pytest.raises(tvsim.InputError, match=r"needs g = 0|takes no constraints"):
            diagram(method, problem)
        return
    # On this model a solve is 20,000 gradient steps, which the sanitizers make slow.
    slow = model == "predictive_control" and "solve" in method
    system, y = diagram(method, problem), samples(problem, 13 if slow else 40)
    code = built(system, optimization="-O2" if slow else None)
    code.check(decisions(system, y), y)
    code.check_other_compilers("-Os" if (method, model) == ("tv_ekf", "portfolio") else "-O0")


REGULARIZERS = [
    tvsim.Box(0.2, [0.7] * 20),
    tvsim.L1(0.6),
    tvsim.L1Box(0.3, 0, 0.5),
    tvsim.GroupL2([[0, 1], [2, 5, 7]], 1.1),
    tvsim.Ball(2.0, 0.1),
    tvsim.Simplex(),
    tvsim.Halfspace(np.arange(20), 100),
    tvsim.LinearEqualities(np.vander(np.linspace(-1, 1, 20), 2).T, [0, 1]),
    tvsim.CustomRegularizer(prox=lambda v, step: v / (1 + step), value=lambda x: (x**2).sum(-1) / 2),
]


@pytest.mark.parametrize(
    "regularizer",
    [
        pytest.param(g, marks=[] if isinstance(g, tvsim.Simplex) else pytest.mark.exhaustive)
        for g in REGULARIZERS
    ],
    ids=lambda g: type(g).__name__,
)
def test_regularizer_agrees_at_a_size_where_the_engine_calls_lapack(regularizer, built):
    problem = tvsim.load_model("tracking", n=20).with_regularizer(regularizer)
    system, y = tvsim.tv_ekf(problem, P=2, C=2, Q=2, R=1, alpha=0.5, beta=0.5), samples(problem)
    built(system, compiler="clang").check(decisions(system, y), y)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name == "outliers" else pytest.mark.exhaustive)
        for name in sorted({path.stem for path in RELEASED.glob("*.json")} - {"next_decisions"})
    ],
)
def test_a_filter_saved_by_the_first_release_makes_that_releases_decisions(name, built):
    expected = json.loads((RELEASED / "next_decisions.json").read_text())[name]
    built(tvsim.load_filter(RELEASED / f"{name}.json")).check(expected["x"], np.array(expected["y"], float))


@pytest.mark.exhaustive
def test_a_tuned_filter_goes_on_from_where_it_stands(built):
    time, noise = np.arange(400)[:, None], np.random.default_rng(0).normal(0, 5, (400, 2))
    y = 200 + 60 * np.sin(2 * np.pi * time / 24 + [0, 1]) + noise
    y[320, 0], y[340], y[360:363, 1] = np.nan, np.nan, 1e5
    tuned = tvsim.tune("tracking", y[:280])
    tuned.run(y[280:300])
    before, code = tuned.state, built(tuned)
    np.testing.assert_array_equal(tuned.state, before)
    code.check(decisions(tuned, y[300:]), y[300:])
    code.check_other_compilers()


@pytest.mark.exhaustive
def test_a_tuned_filter_takes_regressors_noise_and_the_change_of_clock(built):
    rng, times = (
        np.random.default_rng(0),
        pd.date_range("2024-03-08", periods=600, freq="h", tz="Europe/Paris"),
    )
    weather = pd.DataFrame({"rain */": rng.normal(size=600)}, times)
    level = 200 + 60 * np.sin(2 * np.pi * times.hour.values / 24) + 20 * np.roll(weather.values[:, 0], 1)
    y, noise = pd.DataFrame({"load": level + rng.normal(0, 5, 600)}, times), rng.uniform(20, 30, (600, 1))
    weather.iloc[520] = y.iloc[530] = np.nan
    tuned = tvsim.tune("tracking", y[:500], regressors=weather[:500], noise=noise[:500])
    code = built(tuned, name="f")
    header = code.header.read_text()
    assert "0: load" in header and ": rain * /" in header

    forward = np.diff([time.utcoffset() / pd.Timedelta("1h") for time in times], append=2)
    given = {"Y": y, "REGRESSORS": weather, "NOISE": noise, "CLOCK_CHANGE": forward}
    order = re.findall(r"#define F_IN_(\w+)", header)
    assert sorted(order) == sorted(given) and forward[500:].sum() == 1
    expected = [tuned.step(y.iloc[k], regressors=weather.iloc[k], noise=noise[k]) for k in range(500, 600)]
    code.check(expected, *(np.asarray(given[name])[500:] for name in order))
