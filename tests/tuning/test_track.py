"""Most runs have 300 + 300 rows of five signals, so that they share compiled code."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.blocks import Diagram
from tvsim.data import read_series
from tvsim.engine import simulate
from tvsim.errors import InputError
from tvsim.methods import online_gradient
from tvsim.problems import Box, load_model
from tvsim.tuning import LiveTracker, track, tune
from tvsim.tuning.scoring import Scorer

TIME = np.arange(600)[:, None]
NOISE = np.random.default_rng(4).standard_normal((600, 5))
MEAN = 200 + 60 * np.sin(2 * np.pi * TIME / 48 + np.arange(5) / 3)
Y = MEAN + 15 * NOISE
PROBLEM = load_model("ride_hailing")


def error(x, optimizers):
    return np.linalg.norm(np.asarray(x)[300:] - optimizers[300:], axis=1).mean()


def best_online_gradient(problem, y, optimizers):
    sizes = np.geomspace(0.003, 1.5, 14) / problem.L
    return min(error(simulate(online_gradient(problem, beta=size), y).x, optimizers) for size in sizes)


def regression(scale=1.0):
    random = np.random.default_rng(1)
    truth = (1 + 0.5 * np.sin(TIME / 90)) * [1, 0, -1, 0, 0]
    features = scale * random.uniform(-1, 1, truth.shape)
    y = np.column_stack([features, (features * truth).sum(axis=1) + 0.3 * NOISE[:, 0]])
    moment = scale**2 / 3
    return y, np.sign(truth) * np.maximum(moment * abs(truth) - 0.02, 0) / (moment + 0.1)


@pytest.fixture(scope="module")
def result():
    return track("ride_hailing", Y)


def test_it_beats_the_online_gradient_method_tuned_with_the_truth(result):
    optimizers = PROBLEM.solve(MEAN)
    assert result.choices["periods"] == [48]
    assert error(result.x, optimizers) < 0.5 * best_online_gradient(PROBLEM, Y, optimizers)


def test_a_long_run_goes_in_stretches_with_the_same_decisions_and_scores(result, monkeypatch):
    for module in ("scoring", "tracking", "comparison"):
        monkeypatch.setattr(f"tvsim.tuning.{module}.MOST_ROWS", 300)
    y = np.vstack([Y, Y])
    long = track(PROBLEM, y)
    np.testing.assert_array_equal(long.x[:600], result.x)
    expected = np.mean(PROBLEM.cost(long.ahead.values[599:-1], Y) - PROBLEM.cost(PROBLEM.solve(Y), Y))
    assert long.comparison.score.sel(approach="tuned").item() == pytest.approx(expected)
    np.testing.assert_allclose(long.comparison.decisions[:, :600], result.comparison.decisions, rtol=1e-9)
    assert long.comparison.decisions.dtype == long.comparison.excess_cost.dtype == float


def test_the_diagram_alone_gives_the_same_decisions(result):
    assert isinstance(result.system, Diagram)
    np.testing.assert_allclose(simulate(result.system, Y[:300]).x, result.x[:300], rtol=1e-9)


@pytest.mark.parametrize("model", ["ride_hailing", "sparse_regression"])
def test_no_decision_after_training_depends_on_a_later_row(model):
    y = Y if model == "ride_hailing" else regression(scale=3)[0]
    # The later rows get another scale, period, curvature and gaps, none of which may reach back.
    changed = np.where(TIME > 400, 3 * y * np.sin(TIME / 2), y)
    changed[450:470] = np.nan
    first, second = track(model, y), track(model, changed)
    np.testing.assert_array_equal(first.x[:401], second.x[:401])
    assert (first.x[401] != second.x[401]).any()
    assert first.filter.problem.curvature == second.filter.problem.curvature
    rivals = (each.comparison.decisions[:, :401] for each in (first, second))
    np.testing.assert_allclose(*rivals, atol=1e-9)


def test_scores_are_the_excess_cost_on_the_next_sample(result):
    solved = PROBLEM.solve(Y)
    expected = np.mean(PROBLEM.cost(solved[299:-1], Y[300:]) - PROBLEM.cost(solved[300:], Y[300:]))
    score = result.comparison.score
    assert score.sel(approach="solve_each_sample").item() == pytest.approx(expected)
    assert score.idxmin() == "tuned"
    assert score.sel(approach="tuned_held") < score.sel(approach="online_gradient")


def test_a_missing_entry_adds_nothing_to_a_score():
    y = np.where(NOISE > 0.5, np.nan, Y)
    costs = Scorer(load_model("tracking", n=5), y).costs(MEAN)
    seen = ~np.isnan(y).all(axis=1)
    np.testing.assert_allclose(costs[seen], np.nansum((y - MEAN) ** 2, axis=1)[seen] / 2, atol=1e-9)


def test_the_result_says_what_used_later_rows_and_survives_netcdf(result, tmp_path):
    assert "The first 300 decisions use settings chosen from all of those rows" in str(result)
    result.to_dataset().to_netcdf(tmp_path / "track.nc")
    stored = xr.load_dataset(tmp_path / "track.nc")
    assert (stored.kind, stored.format_version, stored.train_rows) == ("track", 1, 300)
    np.testing.assert_array_equal(stored.x, result.x)
    assert list(stored.approach.values)[-1] == "solve_each_sample"


def test_innovations_pass_on_a_matching_model_and_fail_on_a_wrong_one(result):
    assert result.innovations.flaws == {}
    assert "correlated" in tune(PROBLEM, Y[:300], algorithm="online_gradient").innovations.flaws


@pytest.mark.parametrize("algorithm", ["auto", pytest.param("tv_contract", marks=pytest.mark.exhaustive)])
def test_the_certificate_covers_the_true_error_without_being_empty(algorithm):
    tuned = tune(PROBLEM, Y[:300], algorithm=algorithm)
    design, true_error = tuned.certify(), error(np.vstack([Y[:300], tuned.run(Y[300:])]), PROBLEM.solve(MEAN))
    assert "The noise must be white" in str(design)
    assert true_error < design.bound < 8 * true_error
    assert "Estimated, not known: Q, R, the mean drift" in str(design)
    assert "an average of Δ" in str(design) and "at most" not in str(design)


@pytest.mark.exhaustive
def test_covariances_of_a_random_walk_are_recovered_without_the_truth():
    random = np.random.default_rng(3)
    y = np.cumsum(2 * random.standard_normal(6000)) + 5 * random.standard_normal(6000)
    chosen = tune("tracking", y, algorithm="tv_ekf", criterion="likelihood", periods=[]).choices
    assert chosen["R"].item() == pytest.approx(25, rel=0.15)
    assert chosen["Q"].item() == pytest.approx(2 + np.sqrt(4 + 4 * 25), rel=0.2)  # Riccati's steady state


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("algorithm", "most"), [("auto", 1.05), ("online_gradient", 1.2), ("tv_contract", 1.3)]
)
def test_regression_is_tracked_without_the_bias_of_smoothed_data(algorithm, most):
    (y, optimizers), problem = regression(), load_model("sparse_regression")
    result = track(problem, y, algorithm=algorithm)
    assert error(result.x, optimizers) < most * best_online_gradient(problem, y, optimizers)
    assert error(result.comparison.decisions.sel(approach="smooth_then_solve"), optimizers) > 3 * error(
        result.x, optimizers
    )
    with pytest.raises(InputError, match="no certificate"):
        result.filter.certify()


def test_regression_stays_stable_when_its_features_grow_tenfold():
    (small, _), (large, optimizers) = regression(), regression(scale=10)
    x = track("sparse_regression", np.where(TIME < 350, small, large)).x
    assert np.linalg.norm(x - optimizers, axis=1)[450:].max() < 0.25


def test_a_regression_sample_without_its_response_teaches_nothing():
    y = regression()[0]
    partly, wholly = y.copy(), y.copy()
    partly[400:420, -1] = wholly[400:420] = np.nan
    np.testing.assert_array_equal(track("sparse_regression", partly).x, track("sparse_regression", wholly).x)


def test_missing_samples_and_entries_are_bridged_and_counted(result):
    y = Y.copy()
    y[:2] = y[100:110] = y[400:450] = y[500:, 0] = np.nan
    gappy, optimizers = track(PROBLEM, y), PROBLEM.solve(MEAN)
    assert (gappy.missing_samples, gappy.missing_entries, gappy.filter.missing) == (62, 410, 410)
    assert "Missing: 410 entries, with 62 whole samples" in str(gappy)
    assert error(gappy.x, optimizers) < 1.3 * error(result.x, optimizers)


def test_a_missing_sample_is_a_prediction_and_a_partial_one_is_used():
    row = np.array([np.nan, 400, 400, 400, 400])
    tuned = tune(PROBLEM, Y[:300])
    signals = tuned.run_recorded(np.vstack([np.full((298, 5), np.nan), row, row]))
    np.testing.assert_allclose(signals["x"][:298], signals["w"][:298], atol=1e-2)
    assert (signals["x"][298, 1:] > signals["w"][298, 1:] + 10).all()


@pytest.mark.exhaustive
def test_constant_zero_and_absent_columns_are_left_alone():
    y = Y.copy()
    y[:, 0], y[:, 1], y[:, 2] = 0, 7, np.nan
    result = track("tracking", y)
    np.testing.assert_allclose(result.x[:, :3], np.tile([0, 7, 0], (600, 1)), atol=1e-9)
    assert abs(result.x[300:, 3:] - MEAN[300:, 3:]).mean() < 5
    assert "taken as zero: 2" in str(result)


def test_decisions_do_not_depend_on_the_unit():
    small, large = (track("tracking", Y[:, :2] * unit, periods=[]).x / unit for unit in (1e-9, 1e9))
    np.testing.assert_allclose(small, large, rtol=1e-6)


@pytest.mark.exhaustive
def test_decisions_stay_within_the_constraints():
    boxed = PROBLEM.with_regularizer(Box(170, 230))
    x, optimizers = track(boxed, Y).x, boxed.solve(MEAN)
    assert (x.min(), x.max()) == (170, 230)
    assert error(x, optimizers) < 0.3 * error(boxed.solve(Y), optimizers)


@pytest.mark.parametrize("rows", [1, 2])
def test_the_shortest_files_get_a_decision_for_every_row(rows):
    result = track("tracking", [5.0, 5.0][:rows])
    np.testing.assert_allclose(result.x, np.full((rows, 1), 5.0))
    assert "not judged" in str(result)


def test_labels_and_zone_of_a_table_are_kept():
    index = pd.date_range("2024-03-01", periods=600, freq="30min", tz="Europe/Paris")
    x = track("tracking", pd.DataFrame(Y[:, :2], index, list("ab")), periods=[]).x
    assert (list(x.state.values), x.timezone, x.time[0]) == (
        list("ab"),
        "Europe/Paris",
        np.datetime64("2024-02-29T23"),
    )


def test_a_refused_sample_leaves_the_filter_as_it_was(result):
    tuned = tune(PROBLEM, Y[:300])
    for bad, message in ((Y[0, :4], "4 entries"), (np.inf * Y[0], "is inf"), ("many", "numbers")):
        with pytest.raises(InputError, match=message):
            tuned.step(bad)
    np.testing.assert_allclose(tuned.step(Y[300]), result.x[300], rtol=1e-9)


def test_live_rows_get_the_online_gradient_method_and_then_the_tuned_filter(result):
    live = LiveTracker("ride_hailing", train=300)
    x = np.array([live.step(row) for row in Y[:340]])
    np.testing.assert_allclose(x[:300], simulate(online_gradient(PROBLEM), Y[:300]).x)
    np.testing.assert_allclose(x[300:], result.x[300:340], rtol=1e-9)


def test_live_steps_shorten_when_rows_show_more_curvature():
    y, optimizers = regression(scale=20)
    live = LiveTracker("sparse_regression", train=1000)
    x = [live.step(row) for row in y[:150]]
    assert np.linalg.norm(x[-1] - optimizers[149]) < 0.5


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("ride_hailing", Y[:, :3]), {}, r"5 entries, but the data have 3.*--set n=3"),
        (("sparse_regression", Y), {}, "n=4"),
        ((PROBLEM, Y, 601), {}, "more than the 600 rows"),
        ((PROBLEM, Y, 0), {}, "at least 1"),
        ((PROBLEM, Y[:0]), {}, "at least one"),
        ((PROBLEM, Y * np.nan), {}, "training rows are missing"),
        ((PROBLEM, np.where(TIME == 9, np.inf, Y)), {}, "row 9, column 0"),
        ((PROBLEM, Y), {"algorithm": "ekf"}, "tv_ekf"),
        ((PROBLEM, Y), {"period": 3}, "Did you mean 'periods'"),
        ((PROBLEM, Y), {"periods": [1]}, "at least 2"),
        (("sparse_regression", regression()[0]), {"algorithm": "filtered_data"}, "biased"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(InputError, match=message):
        track(*arguments, **options)


@pytest.mark.exhaustive
def test_many_columns_of_real_speeds(real_data):
    result = track("tracking", read_series(real_data / "los_speed.csv")[:600])
    assert result.x.shape == (600, 207)
    assert result.comparison.score.idxmin() == "tuned"


def test_ahead_is_what_the_next_row_gets_if_it_goes_missing(result):
    without = track(PROBLEM, np.where(TIME == 400, np.nan, Y)).x[400]
    np.testing.assert_allclose(result.ahead[399], without, rtol=1e-4)  # as far as the P steps converge
    np.testing.assert_allclose(result.ahead[-1], result.filter.predict())


@pytest.mark.parametrize("row", [100, 400])
def test_one_wild_value_is_named_and_not_learnt(result, row):
    y = Y.copy()
    y[row, 2] = 54321
    spiked, optimizers = track(PROBLEM, y), PROBLEM.solve(MEAN)
    assert spiked.outliers.tolist() == [row] and f"the first at {row}" in str(spiked)
    assert error(spiked.x, optimizers) < 1.25 * error(result.x, optimizers)


def test_an_incredible_level_shift_is_followed_one_row_late():
    mean = MEAN + 5000 * (TIME >= 400)
    x = track(PROBLEM, mean + 15 * NOISE).x
    np.testing.assert_allclose(x[401:410], PROBLEM.solve(mean)[401:410], rtol=0.02)


def test_a_drop_in_clean_data_is_followed_at_once():
    mean = MEAN * np.where(TIME < 400, 1, 0.2)
    np.testing.assert_allclose(track(PROBLEM, mean + NOISE / 10).x[400], PROBLEM.solve(mean[400]), atol=0.5)


def test_several_glitches_do_not_hide_one_another_or_win_trust(result):
    y = Y.copy()
    y[[5, 60, 120, 180, 240], 0] = 99999
    y[400, 1] = 0
    spiked, optimizers = track(PROBLEM, y), PROBLEM.solve(MEAN)
    assert len(spiked.outliers) == 5
    assert abs(spiked.x[400, 1] - optimizers[400, 1]) < abs(spiked.x[400, 1] - PROBLEM.solve(y[400])[1])
    assert error(spiked.x, optimizers) < 1.25 * error(result.x, optimizers)


@pytest.mark.exhaustive
def test_a_walk_with_little_noise_is_followed_as_closely_as_its_samples():
    steps, noise = np.random.default_rng(1).normal(size=(2, 2000, 5))
    walk = 500 + steps.cumsum(0)
    y, optimizers = walk + noise / 10, PROBLEM.solve(walk)
    assert error(track(PROBLEM, y).x, optimizers) < 1.1 * error(PROBLEM.solve(y), optimizers)


@pytest.mark.exhaustive
def test_steps_stay_stable_when_the_data_outgrow_the_estimated_curvature():
    poisson = load_model("tracking", n=1, cost="sum(exp(x) - y*x) + 0.01*sum(x**2)")
    rates = np.where(TIME < 400, 20, 2000)
    x = track(poisson, np.random.default_rng(0).poisson(rates)).x
    np.testing.assert_allclose(x[420:], np.log(2000), atol=0.1)


@pytest.mark.exhaustive
def test_a_bounded_gradient_follows_a_step_after_calm_training_rows():
    huber = load_model("tracking", n=2, cost="sum(huber(x - y)) + 0.001*sum(x**2)")
    x = track(huber, np.where(TIME < 400, 20, 40) + NOISE[:, :2]).x
    np.testing.assert_allclose(x[500:].mean("time"), 40, atol=0.5)


def test_the_summary_says_when_a_baseline_wins():
    y = MEAN + NOISE / 100
    y[:300] = 200 + 15 * NOISE[:300]  # so that training teaches a tiny step
    assert "does clearly better" in str(track(PROBLEM, y, algorithm="online_gradient"))
