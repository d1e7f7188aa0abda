"""The same synthetic rows, in other units or in another order, give the same decisions."""

import numpy as np
import pandas as pd
import pytest

from tvsim import build_model, find_periods, track, tune
from tvsim.tuning.cascade import count_sizes
from tvsim.tuning.noise import Noise
from tvsim.tuning.scoring import Scorer

TIME = np.arange(400)[:, None]
SIGNALS = 4
COST = "price*(sum(weights*(x/x_unit - y/y_unit)**2)/2 + sum(x/x_unit)**2/10)"


def rows(kind, random):
    mean = 60 + 40 * np.sin(2 * np.pi * TIME / 24 + random.uniform(0, 1, SIGNALS))
    y = mean + random.uniform(1, 5, SIGNALS) * random.standard_normal(mean.shape)
    if kind == "counts":
        y[:, :2] = random.poisson(mean[:, :2] ** 2 / 100)
    elif kind == "jumps":
        y += 100 * (np.cumsum(random.random(y.shape) < 0.03, axis=0) % 2)
    elif kind == "steady":  # in the training rows
        y[:250, 0], y[:230, 1] = 0.7, 61.3
    elif kind == "silent":
        y[:250, 0], y[:230, 1] = 0, np.nan
    y[random.random(y.shape) < 0.02] = np.nan
    y[[150, 330], 3] = 9999
    return y


def factors(random, size=None):
    return 10 ** random.uniform(-6, 6, size)


def problem(x_unit=1.0, y_unit=1.0, price=1.0, order=slice(None)):
    vectors = {"x_unit": x_unit, "y_unit": y_unit, "weights": 1.0 + np.arange(SIGNALS)}
    parameters = {name: (values * np.ones(SIGNALS))[order] for name, values in vectors.items()}
    return build_model(COST, n=SIGNALS, parameters=parameters | {"price": price})


def assert_same(found, expected, share=1e-6):
    np.testing.assert_allclose(found, expected, rtol=share, atol=share * np.nanstd(expected))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        pytest.param(kind, seed, marks=pytest.mark.exhaustive if seed or kind != "counts" else ())
        for kind in ("counts", "jumps", "steady", "silent")
        for seed in range(2)
    ],
)
def test_each_signal_each_decision_the_cost_and_time_have_their_own_unit(kind, seed):
    random = np.random.default_rng(seed)
    y, order = rows(kind, random), random.permutation(SIGNALS)
    x_unit, y_unit, price = factors(random, SIGNALS), factors(random, SIGNALS), factors(random)
    table = pd.DataFrame((y * y_unit)[:, order], pd.Index(factors(random) * TIME[:, 0], name="time"))
    plain = track(problem(), y, solver="newton")
    other = track(problem(x_unit, y_unit, price, order), table, solver="newton")
    assert_same(other.x / x_unit[order], plain.x[:, order].values)
    assert other.outliers.tolist() == plain.outliers.tolist()
    assert_same(other.interval()[1][300:] / x_unit[order], plain.interval()[1][300:, order].values)
    # Gradient steps depend on the units of single entries, but the other rivals do not.
    rivals = {"approach": ["tuned", "tuned_held", "smooth_then_solve", "solve_each_sample"]}
    assert_same(other.comparison.score.sel(rivals) / price, plain.comparison.score.sel(rivals))
    if kind in ("steady", "silent"):  # and the signals that woke up are followed
        assert abs(plain.x - problem().solve(pd.DataFrame(y).ffill().fillna(0)))[280:320].mean() < 5


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{"algorithm": name} for name in ("tv_contract", "tv_ekf")] + [{"criterion": "likelihood"}]
)
def test_so_do_the_gains_that_the_data_reveal(options):
    random = np.random.default_rng(2)
    y, x_unit, y_unit = rows("steady", random), factors(random, SIGNALS), factors(random, SIGNALS)
    if options.get("algorithm") == "tv_ekf":  # its prediction takes gradient steps
        x_unit = x_unit[0]
    else:
        options |= {"solver": "newton"}
    plain = tune(problem(), y[:200], **options).run(y[200:])
    other = tune(problem(x_unit, y_unit, factors(random)), y[:200] * y_unit, **options).run(y[200:] * y_unit)
    assert_same(other / x_unit, plain)
    assert abs(plain - problem().solve(pd.DataFrame(y).ffill()[200:]))[:120].mean() < 5


@pytest.mark.exhaustive
def test_so_do_regressors_and_stated_noise():
    random = np.random.default_rng(3)
    y, weather = rows("counts", random), random.standard_normal((len(TIME), 3))
    weather[:250, 0], weather[:220, 1] = 0, 0.7
    y[1:] += 5 * weather[:-1].sum(axis=1, keepdims=True).round()
    y_unit, weather_unit = factors(random, SIGNALS), factors(random, 3)
    plain = tune(problem(), y[:200], noise=9.0, regressors=weather[:200])
    regressors = (weather * weather_unit)[:, ::-1]
    other = tune(problem(y_unit=y_unit), y[:200] * y_unit, noise=9 * y_unit**2, regressors=regressors[:200])
    assert_same(
        other.run(y[200:] * y_unit, regressors=regressors[200:]), plain.run(y[200:], regressors=weather[200:])
    )


@pytest.mark.parametrize(
    "algorithm", ["online_gradient", pytest.param("filtered_gradient", marks=pytest.mark.exhaustive)]
)
def test_gradient_steps_follow_a_common_unit_of_x(algorithm):
    random = np.random.default_rng(4)
    features = random.uniform(-1, 1, (len(TIME), 2))
    y = np.column_stack([features, features @ [1, -2] + np.sin(TIME[:, 0] / 30) * features[:, 0]])
    y[0, 0] = np.nan

    def decisions(x_unit, y_unit, price):
        cost = "price*(((y[:2]/y_unit[:2]) @ x/x_unit - y[2]/y_unit[2])**2 + sum((x/x_unit)**2)/10)"
        model = build_model(cost, n=2, d=3, parameters={"x_unit": x_unit, "y_unit": y_unit, "price": price})
        return tune(model, y[:200] * y_unit, algorithm=algorithm).run(y[200:] * y_unit) / x_unit

    assert_same(
        decisions(factors(random), factors(random, 3), factors(random)), decisions(1.0, np.ones(3), 1.0)
    )


@pytest.mark.parametrize("seed", range(10))
def test_counts_periods_gains_and_scores_are_found_in_any_unit(seed):
    random = np.random.default_rng(seed)
    y, unit = rows("counts", random), factors(random, SIGNALS)
    y[[150, 330], 3] = np.nan
    np.testing.assert_allclose(count_sizes(y * unit), unit * [1, 1, 0, 0])
    y[:, 3] = 0.1
    assert find_periods((y * unit)[:, ::-1]) == find_periods(y) == [24]

    Q, R = (np.cov(random.standard_normal((SIGNALS, 9))) for _ in range(2))
    gain = Noise(Q * np.outer(unit, unit), R * np.outer(unit, unit), 0.0).gain
    np.testing.assert_allclose(gain / unit[:, None] * unit, Q @ np.linalg.inv(Q + R), atol=1e-9)


def test_large_counts_are_counts_but_means_of_a_few_readings_are_not():
    random = np.random.default_rng(0)
    level = np.exp(2 * np.sin(TIME[:, 0] / 20))
    readings = random.integers(7, 10, len(level))
    means = random.poisson(20 * level * readings) / readings
    assert count_sizes(np.column_stack([random.poisson(1e6 * level), means])).tolist() == [1, 0]


def test_gaps_free_the_same_directions_in_any_unit():
    random = np.random.default_rng(0)
    y, unit = rows("plain", random), np.array([1e-9, 1, 1e9, 1])
    y[::2, [0, 2]] = np.nan
    w = 60 + random.standard_normal(y.shape)
    assert_same(Scorer(problem(y_unit=unit), y * unit).costs(w), Scorer(problem(), y).costs(w))
