"""The ranges of gains that vary, and the choice of a constant one."""

import control
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import tvsim
from tvsim.mean_square.kalman_range import Ball, kalman_range

RIDES = tvsim.load_model("ride_hailing", n=2, varsigma=0.05)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_sequence_of_jacobians_takes_the_kalman_gain_out_of_its_range(seed, symmetric):
    rng, identity = np.random.default_rng(seed), np.eye(2)
    Q, R = (root @ root.T + 0.2 * identity for root in rng.normal(size=(2, 2, 2)))
    F, H = Ball(np.diag([0.7, 0.5]), 0.04), Ball(np.diag([0.3, 0.45]), 0.03, symmetric)
    centre, radius, start = kalman_range(F, H, Q, R, 1e-13)

    def extreme(ball):
        """Reflections, and unless symmetric rotations too, for many runs at once."""
        angle, sign = rng.uniform(0, 2 * np.pi, 2000), -1 if ball.symmetric else rng.choice([-1, 1], 2000)
        turn = np.array([[np.cos(angle), -sign * np.sin(angle)], [np.sin(angle), sign * np.cos(angle)]]).T
        return ball.centre + ball.radius * np.where(
            rng.random((2000, 1, 1)) < 0.5, turn, rng.choice([-1, 1], (2000, 1, 1)) * identity
        )

    prior, reach = identity, 0.0
    for sample in range(start + 12):
        f, h = extreme(F), extreme(H)
        K = prior @ h.mT @ np.linalg.inv(h @ prior @ h.mT + R)
        prior = f @ (identity - K @ h) @ prior @ f.mT + Q
        if sample >= start:
            reach = max(reach, np.linalg.norm((K - centre) @ np.linalg.inv(radius), 2, axis=(1, 2)).max())
    assert 0.3 < reach <= 1


@pytest.mark.exhaustive
def test_a_kalman_gain_on_a_quadratic_cost_gets_the_error_of_its_steady_state():
    loop = tvsim.tv_ekf(tvsim.load_model("tracking", n=3), Q=0.05, R=2, alpha=0.1, beta=0.4)
    certificate = tvsim.certify(loop, mean=0.0, covariance=4)
    assert 1 <= certificate.bound / tvsim.expected_error(loop, 0.0, covariance=4).rms < 1.001
    assert certificate.start > 10 and f"from sample {certificate.start} on" in " ".join(
        certificate.assumptions
    )


@pytest.mark.exhaustive
def test_recorded_gains_narrow_the_range_and_are_called_an_estimate():
    loop = tvsim.tv_ekf(RIDES.with_regularizer(tvsim.Box(0, 1000)), Q=10, R=30, alpha=0.28, beta=0.23)
    run = tvsim.simulate(loop, np.random.default_rng(0).normal(300, 25, (4000, 2)), record=["K"])
    proved, observed = (
        tvsim.certify(loop, mean=300.0, covariance=625, gains=gains) for gains in (None, run.K[50:])
    )
    measured = np.sqrt(((run.x[50:] - 299) ** 2).sum("state").mean())
    assert measured < observed.bound < proved.bound
    assert (proved.estimated, observed.estimated) == ((), ("the range of the gain",))


@pytest.mark.exhaustive
def test_the_design_finds_the_least_of_a_closed_form():
    def square(step):
        return 12 * step / (2 - step) + (0.3 * (1 - step) / step) ** 2

    least = minimize_scalar(square, bounds=(0.01, 1.9))
    problem, given = tvsim.load_model("tracking", n=1), {"P": 0, "mean": [0.0, 0.3], "covariance": 12.0}
    for settings, chosen in (({"beta": 0.1}, ("K",)), ({}, ("K", "beta"))):
        best = tvsim.design_filter(problem, **given, **settings)
        assert best.chosen == chosen and best.settings["K"] * best.settings["beta"] == pytest.approx(
            least.x, rel=0.03
        )
        assert best.certificate.bound == pytest.approx(np.sqrt(least.fun), rel=2e-4)
    assert "(chosen)" in str(best)


def test_the_best_gain_for_a_poor_forecast_exceeds_one():
    problem = tvsim.load_model("ride_hailing", varsigma=0.05)
    noise = {"mean": 300.0, "covariance": 1.3**2, "forecast_covariance": 200**2}
    best = tvsim.design_filter(problem, P=1, C=1, alpha=0.28, beta=0.23, predictor="forecast", **noise)
    assert best.settings["K"] == pytest.approx(2.8, abs=0.06)
    assert best.certificate.bound == tvsim.certify(best.system, **noise).bound


@pytest.mark.exhaustive
def test_a_design_for_a_plant_starts_from_steps_that_are_unstable():
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1)
    plant, wiring = control.tf(4, [1, 1.2, 4]), {"dt": 0.1, "delay": 3}
    noise = {"mean": [0.0, 0.01], "covariance": 1.0}
    best = tvsim.design_filter(problem, plant=plant, P=0, K=1, **wiring, **noise)
    for factor in (0.8, 1.25):
        other = tvsim.feedback_loop(
            problem, plant, beta=factor * best.settings["beta"], check=False, **wiring
        )
        assert best.certificate.bound < tvsim.certify(other, **noise).bound
    with pytest.raises(tvsim.CertificateError, match=r"No beta was found.*unstable"):
        tvsim.design_filter(problem, plant=plant, P=0, K=-1, **wiring, **noise)
