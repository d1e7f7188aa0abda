import subprocess
import sys

import control
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.signal
import threadpoolctl

import tvsim
from tvsim.engine import compiled

RIDES = tvsim.load_model("ride_hailing", varsigma=0.05)
SCALAR = tvsim.load_model("tracking", n=1)
Y = np.random.default_rng(0).uniform(50, 100, (40, 5))


class Smoother(tvsim.Block):
    """A predictor, written as a user would."""

    calls = 0

    def __init__(self, size, rate):
        self.rate = rate
        super().__init__(inputs={"y": size}, outputs={"y_hat": size}, state={"level": np.zeros(size)})

    def emit(self, level):
        type(self).calls += 1
        return {"y_hat": level}

    def advance(self, level, y):
        return {"level": level + self.rate * (y - level)}


def smoothed_forecast(y, rate):
    return scipy.signal.lfilter([0, rate], [1, rate - 1], y, axis=0)


def response(system, y):
    inputs = np.vstack([y.T, np.zeros((system.ninputs - y.shape[1], len(y)))])
    start = getattr(system, "initial_state", 0)
    return control.input_output_response(system, np.arange(len(y)), inputs, start, squeeze=False).outputs.T


def test_a_user_s_block_is_compiled_once_whatever_its_numbers():
    by_forecast = tvsim.prediction_correction(RIDES, P=3, predictor="forecast")
    for rate in (0.3, 0.6):
        result = tvsim.simulate(tvsim.prediction_correction(RIDES, P=3, predictor=Smoother(5, rate)), Y)
        np.testing.assert_allclose(
            result.x, tvsim.simulate(by_forecast, Y, forecast=smoothed_forecast(Y, rate)).x
        )
    assert result.attrs["engine"] == "compiled" and Smoother.calls == 1


def test_new_seed_gain_step_size_step_count_or_length_does_not_compile_again(compilations, always_compiled):
    y = Y[:37]
    first = tvsim.simulate(tvsim.tv_contract(tvsim.load_model("ride_hailing", c=2), K=0.5), y)
    assert compilations
    compilations.clear()
    again = tvsim.tv_contract(
        tvsim.load_model("ride_hailing", c=2), K=1, P=4, C=3, alpha=0.1, beta=0.2, predictor=3
    )
    second = tvsim.simulate(again, np.stack([y, y + 1, y + 2]))
    for length in (1, 500, 10_000):
        tvsim.simulate(again, np.resize(y, (length, 5)))
    assert not compilations and not np.allclose(first.x, second.x[0])


def test_another_problem_does_not_reuse_the_first_one_s_code(always_compiled):
    problems = [
        tvsim.load_model("ride_hailing", c=c).with_regularizer(tvsim.Box(0, u))
        for c in (1, 2)
        for u in (70, 500)
    ]
    for problem in problems:
        np.testing.assert_allclose(tvsim.simulate(tvsim.solve_each_sample(problem), Y).x, problem.solve(Y))


def test_batch_equals_its_runs(always_compiled):
    ekf, batch = tvsim.tv_ekf(RIDES, Q=1, R=2, predictor="forecast"), np.stack([Y, Y[::-1], 2 * Y])
    together = tvsim.simulate(ekf, batch, forecast=Y)
    assert together.x.dims == ("seed", "time", "state")
    for y, x in zip(batch, together.x, strict=True):
        np.testing.assert_array_equal(x, tvsim.simulate(ekf, y, forecast=Y).x)


@pytest.mark.filterwarnings("ignore:multiple connections")
def test_nested_diagram_with_gains_and_sums_is_compiled():
    inner = tvsim.online_gradient(RIDES, beta=0.3)
    mean = tvsim.Average(5, 0.2, name="mean")
    outer = control.interconnect(
        [inner, mean],
        connections=[
            [f"mean.value[{i}]", ("online_gradient", f"x[{4 - i}]", 2), "online_gradient.x[0]"]
            for i in range(5)
        ],
        inplist=["online_gradient.y"],
        outlist=["mean.average"],
        check_unused=False,
    )
    result = tvsim.simulate(outer, Y)
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose(result.average, response(outer, Y), atol=1e-9)


def test_feedback_with_a_plant_is_compiled_however_it_was_wired():
    plant = control.tf([0.5], [1, -0.5], 1, inputs="x[0]", outputs="level", name="plant")
    sensor = control.ss([], [], [], [[1, -0.4]], 1, inputs=["demand", "level"], outputs="y[0]", name="sensor")
    blocks = [tvsim.Extrapolation(SCALAR), tvsim.Prediction(SCALAR, 2, 0.4), tvsim.Correction(SCALAR, 1, 0.4)]
    blocks += [tvsim.StaticGain(SCALAR, 0.7), plant, sensor]
    demand = np.full((80, 1), 7.0)
    for system in (
        tvsim.interconnect(blocks, inputs="demand"),
        control.interconnect(blocks, inplist="demand", outlist="x"),
    ):
        result = tvsim.simulate(system, demand)
        assert result.attrs["engine"] == "compiled" and "note" not in result.attrs
        np.testing.assert_allclose(result.x, response(system, demand), atol=1e-12)
        assert result.x[-1, 0] == pytest.approx(7 / 1.4)


def test_block_written_in_numpy_runs_by_the_slow_path():
    class Median(Smoother):
        def advance(self, y):
            return {"level": np.full(5, float(np.median(np.asarray(y))))}

    system = tvsim.prediction_correction(RIDES, predictor=Median(5, 0.0))
    result = tvsim.simulate(system, Y, record=["y_hat"])
    assert "cannot compile 'median'" in result.attrs["note"]
    np.testing.assert_allclose(result.y_hat[1:, 0], np.median(Y[:-1], axis=1))
    np.testing.assert_allclose(result.x, response(system, Y))


def test_block_with_a_sort_is_compiled_though_not_fused():
    class Median(Smoother):
        def advance(self, y):
            return {"level": jnp.full(5, jnp.median(y))}

    result = tvsim.simulate(tvsim.prediction_correction(RIDES, predictor=Median(5, 0.0)), Y, record=["y_hat"])
    assert result.attrs["engine"] == "compiled"
    np.testing.assert_allclose(result.y_hat[1:, 0], np.median(Y[:-1], axis=1))


@pytest.mark.parametrize(
    "build",
    [
        lambda: tvsim.tv_ekf(RIDES.with_regularizer(tvsim.Simplex(7)), Q=1, R=1),
        lambda: tvsim.tv_contract(
            RIDES, P=0, K=0.9, predictor="forecast"
        ),  # it ignores some of its arguments
        lambda: tvsim.windowed(RIDES, m=3000, p=40, eta=0.01),  # it has long sums
    ],
)
def test_small_diagram_is_fused_into_one_function(build, monkeypatch, always_compiled):
    compiled, original = [], jax.stages.Lowered.compile

    def spy(lowered, *options):
        compiled.append(original(lowered, *options))
        return compiled[-1]

    monkeypatch.setattr("tvsim.engine.compiled._program", tvsim.engine.compiled.Program)
    monkeypatch.setattr(jax.stages.Lowered, "compile", spy)
    system, y = build(), Y[:11]
    x = tvsim.simulate(system, y, forecast=y if "forecast[0]" in system.input_labels else None).x
    assert "xla_cpu_small_call" in compiled[0].as_text().partition("ENTRY")[2]
    np.testing.assert_allclose(x, response(system, y), atol=1e-9)


def test_wrong_shape_from_a_block_is_named_not_broadcast():
    class Column(Smoother):
        def advance(self, level, y):
            return {"level": level + y[:, None]}

    with pytest.raises(tvsim.InputError, match=r"'column': 'level' has shape \(5, 5\)"):
        tvsim.simulate(tvsim.prediction_correction(RIDES, predictor=Column(5, 0.0)), Y)


def test_algebraic_loop_is_named():
    blocks = [tvsim.Correction(SCALAR, 1, 0.5).renamed(w="x"), tvsim.StaticGain(SCALAR, 0.5).renamed(w="y")]
    with pytest.raises(tvsim.InputError, match="algebraic loop"):
        tvsim.simulate(tvsim.interconnect(blocks), Y[:, 0])


@pytest.mark.parametrize("slow", [False, True])
def test_divergence_names_the_block_and_the_sample(slow):
    # With y = 1 the error is multiplied by 1 − K·β = −10, so |x| passes 1e15 at sample 14.
    blocks = [
        tvsim.Prediction(SCALAR, 0, x0=-0.5),
        tvsim.Correction(SCALAR, 1, 0.5),
        tvsim.StaticGain(SCALAR, 22),
    ]
    blocks += [control.nlsys(None, lambda t, x, u, p: np.array(u), inputs="x[0]", outputs="z", dt=1)] * slow
    with pytest.raises(tvsim.DivergenceError, match="block 'static_gain' at sample 14") as caught:
        tvsim.simulate(tvsim.interconnect(blocks), np.ones(1000))
    assert (caught.value.block, caught.value.sample) == ("static_gain", 14)


def test_nan_from_a_cost_is_traced_to_its_block():
    problem = tvsim.load_model("tracking", cost="sum((x - log(y))**2)")
    live = tvsim.Stepper(tvsim.online_gradient(problem))
    live.step([1.0]), live.step([2.0])
    before = live.state
    with pytest.raises(tvsim.DivergenceError, match="'correction' at sample 2"):
        live.step([-1.0])
    np.testing.assert_array_equal(live.state, before)


def test_stepping_chunking_and_resuming_equal_one_run(monkeypatch):
    ekf, y = tvsim.tv_ekf(RIDES, P=2, C=2, Q=1, R=3), Y.copy()
    y[7], y[12, 2] = np.nan, np.nan
    whole, live, resumed = tvsim.simulate(ekf, y).x, tvsim.Stepper(ekf), tvsim.Stepper(ekf)
    first = [live.step(row) for row in y[:20]]
    resumed.state = live.state
    monkeypatch.setattr(compiled, "LONGEST_CALL", 0.0)  # a row at a time
    np.testing.assert_allclose(np.vstack([first, resumed.run(y[20:])["x"]]), whole, atol=1e-10)
    assert live.missing == 6


@pytest.mark.parametrize(
    "system",
    [
        tvsim.tv_ekf(RIDES, P=2, Q=1, R=1),
        tvsim.tv_contract(RIDES, K=0.5),
        tvsim.agt(RIDES),
        tvsim.online_gradient(RIDES),
    ],
    ids=lambda system: system.name,
)
def test_missing_sample_means_prediction_only_and_other_entries_still_count(system):
    y = Y.copy()
    y[[0, 10, 11]], y[20, :2] = np.nan, np.nan
    run = tvsim.simulate(system, y, record=["w"])
    assert np.isfinite(run.x).all() and run.attrs["missing"] == 17
    np.testing.assert_array_equal(run.x[10:12], run.w[10:12])
    y[20, 4] += 50
    assert tvsim.simulate(system, y).x[20, 4] > run.x[20, 4] + 1


def test_decisions_do_not_depend_on_later_samples():
    later = np.vstack([Y[:20], 3 * Y[20:]])
    for system, unchanged in [
        (tvsim.tv_ekf(RIDES, Q=1, R=1), 20),
        (tvsim.windowed(RIDES, m=3, p=3, eta=0.3), 21),
    ]:
        same = (tvsim.simulate(system, Y).x == tvsim.simulate(system, later).x).all("state")
        assert same[:unchanged].all() and not same[unchanged]


def test_covariance_may_be_a_signal():
    Q = np.linspace(1, 9, 40)[:, None, None] * np.eye(5)
    blocks = [
        tvsim.Extrapolation(RIDES),
        tvsim.Prediction(RIDES, jacobian=True),
        tvsim.Correction(RIDES, jacobian=True),
    ]
    wired = tvsim.interconnect([*blocks, tvsim.KalmanGain(RIDES, "signal", 2)], inputs=["y", "Q"])
    np.testing.assert_allclose(
        tvsim.simulate(wired, Y, Q=Q).x, tvsim.simulate(tvsim.tv_ekf(RIDES, Q=Q, R=2), Y).x
    )


def test_labelled_data_keep_their_times_through_netcdf(tmp_path):
    frame = pd.DataFrame(Y, pd.date_range("2024-03-31", periods=40, freq="h", tz="Europe/Paris"))
    result = tvsim.simulate(tvsim.online_gradient(RIDES), frame)
    assert result.time[0] == np.datetime64("2024-03-30T23:00") and result.attrs["timezone"] == "Europe/Paris"
    result.to_netcdf(tmp_path / "run.nc")
    flipped = result.x.transpose("state", "time")
    np.testing.assert_array_equal(tvsim.simulate(tvsim.online_gradient(RIDES), flipped).time, result.time)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y.T, "forecast": Y}, r"y has shape \(5, 40\).*Transpose"),
        ({"y": Y[:, :1], "forecast": Y}, "with 5 entries"),
        ({"y": Y}, "needs the input 'forecast'"),
        ({"y": Y, "forecast": Y[:9]}, "forecast has 9 rows, but y has 40"),
        ({"y": Y * np.inf, "forecast": Y}, "y is inf at sample 0"),
        ({"y": Y, "forecast": Y * np.nan}, "forecast is nan at sample 1"),
        ({"y": Y[:0], "forecast": Y}, "no samples"),
        ({"y": pd.DataFrame({"when": ["a"]}), "forecast": Y}, "'when' is not numeric"),
        ({"y": Y, "forecast": Y, "record": ["Z"]}, "cannot record 'Z'"),
        ({"y": np.tile(Y, (2, 1)), "forecast": np.tile(Y, (2, 1))}, "covers 40 samples"),
    ],
)
def test_bad_data_are_named(arguments, message):
    ekf = tvsim.tv_ekf(RIDES, Q=np.ones((40, 1, 1)), R=1, predictor="forecast")
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.simulate(ekf, **arguments)


@pytest.mark.exhaustive
def test_a_script_loads_only_the_libraries_of_its_calls_and_keeps_its_settings(tmp_path):
    script = """
import os, sys, jax, numpy, tvsim
def settings():
    return dict(jax.config.values), dict(os.environ), numpy.geterr(), jax._src.monitoring.get_scalar_listeners()
def loaded():
    return [name for name in "control pandas xarray dask cvxpy plotly netCDF4".split() if name in sys.modules]
before = settings()
problem = tvsim.load_model("tracking")
assert problem.solve([2]) == 2 and loaded() == [], loaded()
import control
defaults, method = dict(control.config.defaults), tvsim.online_gradient(problem)
assert tvsim.Stepper(method).step([1 + 1e-12]) > 0.5 and tvsim.export_c(method, ".")
assert loaded() == ["control"], loaded()
assert tvsim.simulate(method, [1 + 1e-12]).x.values > 0.5 and loaded() == ["control", "pandas", "xarray"], loaded()
assert settings() == before and control.config.defaults == defaults and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


@pytest.mark.exhaustive
def test_a_batch_of_large_filters_leaves_the_blas_threads_as_they_were():
    ekf = tvsim.tv_ekf(tvsim.load_model("tracking", n=20), P=1, C=1, Q=1, R=1)
    with threadpoolctl.threadpool_limits(3, "blas"):
        before = threadpoolctl.threadpool_info()
        tvsim.simulate(ekf, np.ones((8, 50, 20)))
        assert threadpoolctl.threadpool_info() == before


def test_a_renamed_optional_input_may_still_be_left_out():
    problem = tvsim.load_model("tracking", n=1)
    correction = tvsim.Correction(problem, gaps="hold").renamed(missing="absent")
    loop = tvsim.interconnect([tvsim.Prediction(problem, steps=0), correction, tvsim.StaticGain(problem, 1)])
    np.testing.assert_allclose(tvsim.simulate(loop, [1.0, 2.0]).x, [[1], [2]])
