"""Stated noise, regressors and the local clock. Runs have 400 + 400 synthetic rows, to share compiled code."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from tvsim.errors import InputError
from tvsim.problems import load_model
from tvsim.tuning import LiveTracker, load_filter, track, tune
from tvsim.tuning.periods import with_calendar

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal((800, 2))
# Most of its movement is white, which the data alone cannot tell from noise.
ROUGH = 100 + RANDOM.standard_normal((800, 2)).cumsum(0) + 4 * RANDOM.standard_t(3, (800, 2))
WEATHER = RANDOM.standard_normal((800, 2))
DEMAND = 50 + 3 * np.roll(WEATHER[:, :1], 1) * [1, -1] + NOISE
PLAIN = {"periods": []}


def rms(errors):
    return np.sqrt(np.mean(np.asarray(errors)[400:] ** 2))


@pytest.mark.exhaustive
@pytest.mark.parametrize("deviation", [1e-6, 0.1, 1, 5, 30])
def test_with_stated_noise_decisions_are_never_much_worse_than_the_samples(deviation):
    y = ROUGH + deviation * NOISE
    x = track("tracking", y, noise_variance=deviation**2, **PLAIN).x
    assert rms(x - ROUGH) < (1.02 if deviation < 5 else 0.9) * rms(y - ROUGH)


@pytest.mark.quick
def test_zero_noise_solves_each_sample_even_a_wild_one():
    y = ROUGH.copy()
    y[500, 0] = 9999
    np.testing.assert_allclose(track("tracking", y, noise=0, **PLAIN).x, y, rtol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.parametrize("model", ["ride_hailing", "sparse_regression"])
def test_zero_noise_solves_each_sample_of_any_model(model):
    problem = load_model(model, n=2)
    y = np.column_stack([ROUGH / 100, NOISE])[:100, : problem.d]
    np.testing.assert_allclose(track(problem, y, noise=0).x, problem.solve(y), atol=1e-8)


@pytest.mark.exhaustive
def test_noise_may_be_poisson_or_differ_from_row_to_row(tmp_path):
    counts = np.random.default_rng(1).poisson(ROUGH)
    assert rms(track("tracking", counts, noise="poisson", **PLAIN).x - ROUGH) < 0.8 * rms(counts - ROUGH)
    variance = 100.0 * (np.arange(800) % 2)[:, None] * [1, 1]
    y = ROUGH + np.sqrt(variance) * NOISE
    x = track("tracking", y, noise=variance, **PLAIN).x
    np.testing.assert_allclose(x[::2], ROUGH[::2], rtol=1e-12)
    assert rms(x - ROUGH) < 0.8 * rms(y - ROUGH)
    tune("tracking", y[:400], noise_variance=variance[:400], **PLAIN).save(tmp_path / "filter.json")
    resumed = load_filter(tmp_path / "filter.json")
    np.testing.assert_allclose(resumed.run(y[400:], noise_variance=variance[400:]), x[400:], rtol=1e-12)
    with pytest.raises(InputError, match="Give noise_variance="):
        resumed.step(y[0])


def test_without_it_the_summary_says_what_was_taken_for_noise():
    summary = str(track("tracking", 50 + 3 * NOISE, **PLAIN))
    share, variance = summary.split("Noise: ")[1].split("%")[0], summary.split("variance of ")[1].split()[0]
    assert int(share) > 95 and float(variance) == pytest.approx(9 * NOISE[400:].var(), rel=0.05)
    assert "--noise" in summary


@pytest.fixture(scope="module")
def informed():
    return track("tracking", DEMAND, regressors=WEATHER, **PLAIN)


@pytest.mark.exhaustive
def test_regressors_bring_the_forecast_near_the_noise(informed):
    assert rms(informed.ahead[:-1] - DEMAND[1:]) < 1.2  # without them it is about √10


def test_useless_or_wild_regressors_do_no_harm():
    junk = WEATHER.copy()
    junk[[0, 100, 500]], junk[600:650, 1] = 9.9e37, np.nan
    plain, offered = (track("tracking", ROUGH, regressors=each, **PLAIN).ahead for each in (None, junk))
    assert rms(offered[:-1] - ROUGH[1:]) ** 2 < 1.01 * rms(plain[:-1] - ROUGH[1:]) ** 2


def test_no_decision_depends_on_a_later_regressor(informed):
    changed = track("tracking", DEMAND, regressors=np.vstack([WEATHER[:600], -WEATHER[600:]]), **PLAIN)
    np.testing.assert_array_equal(changed.ahead[:600], informed.ahead[:600])
    assert (changed.ahead[600] != informed.ahead[600]).all()


def test_named_regressors_are_saved_and_found_among_new_columns(informed, tmp_path):
    table = pd.DataFrame(np.hstack([DEMAND, WEATHER]), columns=["a", "b", "rain", "wind"])
    tune("tracking", table[:400], regressors=["rain", "wind"], **PLAIN).save(tmp_path / "filter.json")
    resumed = load_filter(tmp_path / "filter.json")
    with pytest.raises(InputError, match="Give regressors="):
        resumed.run(DEMAND[400:])
    np.testing.assert_allclose(
        resumed.run(table[400:][["wind", "b", "rain", "a"]]), informed.x[400:], rtol=1e-12
    )


@pytest.mark.exhaustive
def test_live_rows_take_regressors(informed):
    live = LiveTracker("tracking", 400, **PLAIN)
    x = [live.step(y, regressors=weather) for y, weather in zip(DEMAND[:410], WEATHER, strict=False)]
    np.testing.assert_allclose(x[400:], informed.x[400:410], rtol=1e-9)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
def test_a_copy_of_a_result_goes_on_by_itself(informed, duplicate):
    twins = duplicate(informed), duplicate(informed)
    np.testing.assert_array_equal(
        *(twin.filter.run(DEMAND[:400], regressors=WEATHER[:400]) for twin in twins)
    )
    assert (twins[0].filter.samples, informed.filter.samples) == (1200, 800)
    assert str(twins[0]) == str(informed)


@pytest.mark.parametrize("change", ["2024-03-31 03:00", "2024-10-27 03:00"])
@pytest.mark.exhaustive
def test_rhythms_follow_the_local_clock(change, tmp_path):
    times = pd.date_range(
        pd.Timestamp(change, tz="Europe/Berlin") - pd.Timedelta("600h"), periods=800, freq="h"
    )
    mean = 200 + 200 * np.exp(-((times.hour.to_numpy() - 18) ** 2) / 4)
    y = pd.Series(mean + 5 * NOISE[:, 0], times)
    result = track("tracking", y)
    miss = result.ahead.values[:-1, 0] - mean[1:]
    assert miss[599:700].std() < 1.5 * miss[500:599].std()
    tune("tracking", y[:400]).save(tmp_path / "filter.json")
    np.testing.assert_allclose(
        load_filter(tmp_path / "filter.json").run(y.values[400:]), result.x[400:], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("found", "day", "expected"),
    [
        ([], 24, [24]),
        ([12, 5.5], 24, [24, 5.5]),
        ([], 1, [7]),
        ([], 1 / 31, [12]),
        ([], 1440, []),
        ([9], None, [9]),
    ],
)
def test_dated_rows_suggest_their_period(found, day, expected):
    assert with_calendar(found, day, 1000) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": 1, "noise_variance": 1}, "only one"),
        ({"noise_variance": -1}, "not negative"),
        ({"noise": [1, 2, 3]}, r"shape \(3,\)"),
        ({"noise": "gaussian"}, "'poisson'"),
        ({"noise": np.ones((10, 2))}, "10 rows, but the data have 800"),
        ({"regressors": WEATHER[:10]}, "10 rows, but the data have 800"),
        ({"regressors": ["rain"]}, "neither a column"),
        ({"regressors": np.ones((800, 33))}, "limit is 32"),
        ({"noise": 1, "algorithm": "online_gradient"}, "cannot use noise_variance="),
        ({"solver": "neuton"}, "newton"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        track("tracking", DEMAND, **options)
