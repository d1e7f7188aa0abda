"""Wild values and true changes of level. All runs have the same shape, to share compiled code."""

import numpy as np
import pytest

from tvsim.tuning import TrackResult, track

TIME = np.arange(1200)[:, None]
RANDOM = np.random.default_rng(0)
MEAN = (200 + 80 * np.sin(2 * np.pi * TIME / 24)) * [1, 0.6]
NOISE = 5 * RANDOM.standard_normal(MEAN.shape)
GARBAGE = 10 ** RANDOM.uniform(4, 30, 200) * RANDOM.choice([-1, 1], 200)


def tracked(y):
    return track("tracking", y, periods=[24])


def rms(errors):
    return np.sqrt(np.mean(np.asarray(errors) ** 2, axis=0))


@pytest.fixture(scope="module")
def clean():
    return tracked(MEAN + NOISE).x.values - MEAN


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("first", "values"),
    [
        (0, [9.9e37]),
        (0, [65535] * 5),
        (300, [-9999] * 40),
        (700, [9999] * 2),
        (700, [-1] * 60),
        (700, [9.9e37] * 100),
        (700, 5000 + NOISE[:8, 1]),
        (700, GARBAGE[:5]),
        (700, GARBAGE[:60]),
    ],
)
def test_a_burst_does_no_lasting_harm_to_its_column_and_none_to_the_other(clean, first, values):
    y, end = MEAN + NOISE, first + len(values)
    y[first:end, 0] = values
    result = tracked(y)
    errors, later = result.x.values - MEAN, max(end + 50, 600)
    assert rms(errors[later:, 0]) < 1.5 * rms(clean[later:, 0])
    assert rms(errors[600:, 1]) < 1.25 * rms(clean[600:, 1])
    assert abs(errors[end + 1 : end + 50]).max() < 80
    assert result.outliers[0] == first and result.outliers[-1] < end
    lower, upper = result.interval()
    assert (upper - lower)[later:].max() < 60


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("moved", "late"),
    [
        (lambda y: y + 5000, 1),
        (lambda y: y - 1e5, 2),
        (lambda y: 1000 * y, 15),
        (lambda y: 0 * y + 7777, 11),
        (lambda y: 0 * y, 3),
    ],
)
def test_a_true_change_of_level_is_followed(moved, late):
    y, mean = MEAN + NOISE, MEAN.copy()
    y[700:, 0], mean[700:, 0] = moved(y[700:, 0]), moved(mean[700:, 0])
    errors = tracked(y).x.values - mean
    assert rms(errors[700 + late :, 0]) < 2.5 * max(rms((y - mean)[700:, 0]), 5)
    assert rms(errors[900:, 1]) < 0.75 * rms(NOISE[:, 1])  # what the columns shared must be learnt again


def test_a_constant_that_drops_by_less_than_a_wild_value_is_followed_in_every_row():
    mean = np.where(TIME < 900, [200, 150], [130, 90])
    assert abs(tracked(mean + NOISE).x - mean)[901:].max() < 20


def test_frequent_switching_is_followed_about_as_closely_as_by_the_samples():
    mean = 100 + 200 * (np.cumsum(np.random.default_rng(1).random(MEAN.shape) < 0.02, axis=0) % 2)
    assert abs(tracked(mean + NOISE / 5).x - mean)[600:].mean() < 1.2 * abs(NOISE / 5).mean()


def test_rare_large_demands_are_averaged_and_not_dropped_or_chased():
    y = 500.0 * (np.random.default_rng(1).random(MEAN.shape) < 0.02)
    assert abs(tracked(y).x - y.cumsum(0) / (TIME + 1))[600:].mean() < 1


def test_a_result_can_be_put_together_from_its_first_nine_fields():
    result = tracked(MEAN + NOISE)
    again = TrackResult(*list(vars(result).values())[:9])
    assert again.interval()[0].coverage == pytest.approx(result.interval()[0].coverage, abs=0.01)
    assert again.to_dataset().x.equals(result.to_dataset().x) and "Excess cost" in str(again)
