import numpy as np
import pytest

from tvsim.data import read_series
from tvsim.tuning import find_periods, innovation_report

TIME = np.arange(2000)[:, None]
NOISE = np.random.default_rng(0).standard_normal((2000, 3))


def wave(period):
    return np.sin(2 * np.pi * TIME / period + np.arange(3))


@pytest.mark.parametrize("period", [7, 37, 125.66, 287, 600])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_period_is_found_whole_or_not(period, noise):
    assert find_periods(wave(period) + noise * NOISE + TIME / 500) == [pytest.approx(period, abs=0.1)]


def test_two_rush_hours_make_one_day():
    assert find_periods(0.4 * wave(48) + wave(24) + NOISE) == [48]


def test_strong_weekends_still_give_the_day():
    assert find_periods(3 * (TIME % 168 >= 120) + wave(24) + 0.3 * NOISE) == [24]


def test_unrelated_periods_are_both_found():
    assert find_periods(2 * wave(50) + wave(31) + 0.5 * NOISE) == pytest.approx([50, 31], abs=0.05)


def test_gaps_do_not_hide_a_period():
    y = np.where((NOISE[::-1] > 0.5) | (abs(TIME - 900) < 200), np.nan, wave(24) + NOISE)
    assert find_periods(y) == [24]


def test_noise_and_random_walks_seldom_show_a_period():
    random = np.random.default_rng(1)
    draws = [
        np.cumsum(random.normal(size=(400, 2)), axis=0) + s * random.normal(size=(400, 2))
        for s in [0, 3, 99] * 10
    ]
    assert sum(bool(find_periods(y)) for y in draws) <= 3


@pytest.mark.parametrize("y", [np.ones((100, 2)), np.full((100, 2), np.nan), [1.0, 2.0], np.arange(100.0)])
def test_data_without_a_rhythm_have_no_period(y):
    assert find_periods(y) == []


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("uber_bases_2014-04_5min.csv", 288),
        ("taxi_zones_2019-11_30min.csv", 48),
        ("PUB_DemandZonal_2019.csv", 24),
    ],
)
def test_real_data_show_their_day(real_data, name, day):
    y = read_series(real_data / name).values
    assert find_periods(y[: len(y) // 2])[0] == day


def test_innovation_report_passes_white_noise_and_names_each_flaw():
    assert innovation_report(2 * NOISE, variance=np.full(3, 4.0)).flaws == {}
    coloured = np.convolve(NOISE[:, 1], [0.8, 0.6], "same")
    flawed = np.column_stack([NOISE[:, 0] + 0.3, coloured, 2 * NOISE[:, 2]])
    report = innovation_report(flawed, variance=np.ones(3), names=["a", "b", "c"])
    assert report.flaws == {"biased": ["a"], "correlated": ["b"], "of the wrong size": ["c"]}
    assert report.correlation[1] == pytest.approx(0.48, abs=0.05)
    assert report.scale[2] == pytest.approx(4, rel=0.1)


def test_whiteness_p_values_of_white_noise_are_uniform():
    p = innovation_report(np.random.default_rng(2).standard_normal((300, 2000))).whiteness
    np.testing.assert_allclose(np.quantile(p, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.03)


def test_too_few_innovations_are_not_judged():
    assert "not judged" in str(innovation_report(NOISE[:10]))
