import numpy as np
import pytest
from scipy.stats import norm

from tvsim.errors import CertificateError, InputError
from tvsim.problems import build_model, load_model
from tvsim.tuning import load_filter, track, tune
from tvsim.tuning.intervals import ErrorHistory

NOISE = np.random.default_rng(0).standard_normal((800, 2))
Y = 50 + 3 * NOISE
Y[[100, 450, 451], 0] = np.nan


def offsets(errors, level, season=1):
    """The ends for each error but the first, when every prediction is zero."""
    history, rows = ErrorHistory(load_model("tracking", n=1), season), len(errors)
    ends, _ = history.intervals(errors[:, None], np.zeros((rows + 1, 1)), np.zeros(rows, bool), level, 0)
    return ends[:, :-1, 0]


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_gaussian_errors_get_about_the_gaussian_quantiles(level):
    lower, upper = offsets(np.random.default_rng(1).normal(1, 2, 4000), level)[:, 2000:].mean(axis=1)
    assert (lower + upper) / 2 == pytest.approx(1, abs=0.4)
    assert (upper - lower) / 2 == pytest.approx(2 * norm.ppf((1 + level) / 2), rel=0.12)


def test_widths_follow_the_season_and_a_change_of_noise():
    time = np.arange(5000)
    by_day = time % 24 >= 12
    errors = (
        np.where(by_day, 5, 1) * np.where(time < 3000, 1, 10) * np.random.default_rng(2).standard_t(5, 5000)
    )
    lower, upper = offsets(errors, 0.9, season=24)
    inside = (lower <= errors[1:]) & (errors[1:] <= upper)
    for rows in (by_day & (time > 1000), ~by_day & (time > 1000), time > 3020):
        assert 0.86 < inside[rows[1:]].mean() < 0.94


@pytest.mark.quick
def test_live_and_resumed_intervals_are_those_of_the_whole_run(tmp_path):
    result = track("tracking", Y, periods=[])
    lower, upper = result.interval(0.8)
    inside = ((lower[399:-1] <= Y[400:]) & (Y[400:] <= upper[399:-1])).sum() / np.isfinite(Y[400:]).sum()
    assert lower.coverage == pytest.approx(inside) and 0.76 < inside < 0.84
    assert np.isfinite(lower).all() and lower.coords.equals(result.ahead.coords)
    np.testing.assert_allclose(result.filter.interval(0.8), [lower[-1], upper[-1]], rtol=1e-9)
    tune("tracking", Y[:400], periods=[]).save(tmp_path / "filter.json")
    resumed = track(load_filter(tmp_path / "filter.json"), Y[400:])
    np.testing.assert_allclose(resumed.interval(0.8), [lower[400:], upper[400:]], rtol=1e-9)
    changed = track("tracking", np.vstack([Y[:600], 2 * Y[600:]]), periods=[])
    np.testing.assert_array_equal(changed.interval(0.8)[1][:600], upper[:600])
    np.testing.assert_array_equal(result.to_dataset(0.8).upper, upper)
    with pytest.raises(InputError, match="such as"):
        result.interval(90)


@pytest.mark.exhaustive
def test_a_set_that_moves_is_tracked_reported_saved_and_resumed(tmp_path):
    limits = {"balance": "sum(x) == y[0]", "range": "0 <= x <= 40", "ramp": "abs(x - x_last) <= 6"}
    problem = build_model("x[0]**2 + 2*x[1]**2", n=2, d=1, constraints=limits)
    mean = 55 + 10 * np.sin(np.arange(800)[:, None] / 40)
    mean[700:720] = 90  # more than the two units can give
    y = mean + NOISE[:, :1]
    y[500:505] = np.nan
    result, optimizers = track(problem, y), problem.solve(mean)
    assert result.choices["solver"] == "newton" and result.comparison.score.idxmin() == "tuned"
    assert abs(result.x - optimizers)[400:700].mean() < 0.7 * abs(NOISE[:, 0]).mean() / 2
    assert abs(np.diff(result.x, axis=0)).max() <= 6 + 1e-9 and result.x.max() <= 40 + 1e-9
    assert 20 <= result.infeasible <= 30 and "gave way most: balance" in str(result)
    lower, upper = result.interval(0.9)
    assert upper.max() == 40 and 0.85 < lower.coverage < 0.96
    tune(problem, y[:400]).save(tmp_path / "filter.json")
    resumed = load_filter(tmp_path / "filter.json")
    np.testing.assert_allclose([resumed.step(row) for row in y[400:]], result.x[400:], rtol=1e-8)
    np.testing.assert_allclose(resumed.interval(0.9), [lower[-1], upper[-1]], rtol=1e-6)
    resumed.save(tmp_path / "filter.json")
    assert load_filter(tmp_path / "filter.json").tally.gave_way == result.filter.tally.gave_way
    with pytest.raises(CertificateError, match="set that moves"):
        resumed.certify()


def test_a_resumed_run_counts_only_its_own_unbounded_samples():
    problem = build_model("(x[0] - 1)**2 + y[0]*x[1]", n=2, d=1, constraints="x[1] >= x[0]")
    tuned = tune(problem, np.ones(20), algorithm="online_gradient")
    counts = [track(tuned, [1.0, slope, 1.0]).details.tally.get("unbounded", 0) for slope in (-1, 1)]
    assert counts == [1, 0]
