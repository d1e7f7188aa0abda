"""TV-EKF with a gain that is held between refreshes."""

import shutil

import numpy as np
import pytest

import tvsim

LEVEL = tvsim.load_model("tracking", n=2)
NOISE = np.random.default_rng(0).normal(size=(600, 2))
MEAN = 4 + 5 * np.sin(np.arange(600)[:, None] / [40, 55])


def smoother(refresh):
    """With w = x and u = y, it is the Kalman filter of a random walk, whose steady gain is (√5 − 1)/2."""
    return tvsim.tv_ekf(LEVEL, P=0, beta=1, Q=1, R=1, refresh=refresh)


def recorded(y):
    return tvsim.simulate(smoother(16), y, record=["refresh", "gain", "H"])


@pytest.mark.quick
def test_a_settled_gain_is_held_ever_longer_and_its_jacobian_is_skipped():
    run = recorded(MEAN + NOISE)
    refreshed = np.flatnonzero(np.r_[1, run.refresh[:-1]])
    # The gains 1/2, 3/5, 8/13, 21/34 are ratios of Fibonacci numbers, and the last is within 1% of the one before.
    assert refreshed[:9].tolist() == [0, 1, 2, 3, 5, 9, 17, 33, 49]
    np.testing.assert_allclose(run.gain[:6], [1 / 2, 3 / 5, 8 / 13, 21 / 34, 21 / 34, 55 / 89])
    np.testing.assert_array_equal(np.flatnonzero(run.H.any(["state", "state_2"])), refreshed)
    np.testing.assert_allclose(run.x[200:], tvsim.simulate(smoother(1), MEAN + NOISE).x[200:], atol=1e-8)


def test_a_gap_at_a_refresh_does_not_leave_a_gain_of_zero_held():
    y = MEAN + NOISE
    y[[33, 100]] = np.nan
    run = recorded(y)
    assert run.gain[33] == 0 and (run.gain[34:] > 0.6).all()
    np.testing.assert_allclose(run.x[100], run.x[99])


@pytest.mark.parametrize("box", [None, tvsim.Box(0, 6)], ids=["free", "boxed"])
def test_the_error_is_near_the_exact_filter_s_where_the_curvature_changes(box):
    problem = tvsim.load_model("ride_hailing", n=2).with_regularizer(box)
    runs = [tvsim.tv_ekf(problem, P=2, C=2, Q=0.3, R=0.3, predictor=1, refresh=m) for m in (1, 20)]
    exact, held = (abs(tvsim.simulate(run, MEAN + NOISE).x - problem.solve(MEAN)).mean() for run in runs)
    assert held != exact and float(held) == pytest.approx(float(exact), rel=0.01)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_exported_code_holds_the_gain_alike():
    live = tvsim.Stepper(smoother(16), engine="c")
    np.testing.assert_allclose([live.step(row) for row in MEAN + NOISE], recorded(MEAN + NOISE).x, atol=1e-9)
    assert live.engine == "c"


def test_a_scenario_sweeps_the_refresh():
    methods = [{"algorithm": "tv_ekf", "Q": 1, "R": 1, "refresh": [1, 16]}]
    settings = {"model.n": 2, "data.samples": 200, "regimes": {"a": {}}, "methods": methods, "seeds": 1}
    exact, held = tvsim.run_study("tracking", overrides=settings).gain[0, :, 0].values
    assert held[20] == held[21] != exact[1] and len(set(held[:20])) < len(set(exact[:20]))


@pytest.mark.parametrize("refresh", [0, 2.5, "often"])
def test_a_refresh_that_is_no_count_is_refused(refresh):
    with pytest.raises(tvsim.InputError, match="refresh"):
        smoother(refresh)
