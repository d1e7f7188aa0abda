"""The ride-hailing study on the real month, against a separate NumPy implementation's mean errors."""

import numpy as np
import pytest

import tvsim

BASELINES = [30.5, 56.9, 62.0, 59.1]
UNCONSTRAINED = {
    "good_prediction": [24.6, 24.9, 56.8, 56.7, *BASELINES, 11.0, 13.6, 11.0, 13.6],
    "poor_prediction": [90.2, 194.7, 19.3, 48.2, 13.4, 3.4, 3.6, 3.0, 3.5, 3.7, 3.3, 3.4],
    "extrapolation_1": [34.9, 45.6, 57.0, 57.1, *BASELINES, 32.6, 43.9, 32.6, 43.9],
    "extrapolation_2": [48.8, 92.3, 57.7, 59.3, *BASELINES, 48.3, 58.7, 48.3, 58.6],
    "extrapolation_3": [73.1, 173.6, 59.2, 66.1, *BASELINES, 58.0, 63.2, 58.0, 63.2],
}
CONSTRAINED = {
    "good_prediction": [21.5, 21.3, 51.1, 51.1, 25.2, 51.3, 8.6, 9.7, 9.8, 9.7, 7.9, 9.6, 8.0, 9.6],
    "poor_prediction": [65.3, 133.5, 12.3, 28.0, 8.7, 2.8, 65.3, 133.5, 12.3, 28.0, 3.2, 3.4, 3.0, 3.1],
    "extrapolation_2": [43.9, 78.6, 52.0, 53.6, 25.2, 51.3, 44.1, 83.2, 52.0, 52.4, 43.6, 52.1, 43.5, 52.1],
    "improved_extrapolation": [
        26.5,
        33.8,
        51.3,
        51.4,
        25.2,
        51.3,
        21.8,
        36.1,
        51.3,
        34.8,
        20.0,
        33.7,
        19.9,
        33.7,
    ],
}


def assert_matches(study, table):
    assert list(study.regime.values) == list(table)
    np.testing.assert_allclose(study.mean_error.isel(seed=0), list(table.values()), rtol=0.05)


def assert_feasible_and_within_bounds(study):
    assert 100 <= study.x.min() <= study.x.max() <= 1000
    certified = study.isel({"method": study.algorithm != "tv_ekf"})
    assert (certified.mean_error <= certified.bound).all()
    assert (certified.error <= certified.envelope * (1 + 1e-9)).isel(time=slice(50, None)).all()


def test_unconstrained_table(real_data):
    assert_matches(tvsim.run_study("unconstrained", data=real_data / "taxi_2019-11_5min.csv"), UNCONSTRAINED)


def test_constrained_table(real_data):
    study = tvsim.run_study("constrained", data=real_data / "taxi_2019-11_5min.csv")
    assert_matches(study, CONSTRAINED)
    assert_feasible_and_within_bounds(study)
    gains = study.mean_gain.sel({"method": "tv_contract P=5 C=5", "seed": 0})
    np.testing.assert_allclose(gains, [0.08, 1.0, 0.92, 0.54], atol=0.02)


@pytest.mark.exhaustive
def test_scheduled_gains(real_data):
    study = tvsim.run_study("lpv", data=real_data / "taxi_2019-11_5min.csv")
    assert_feasible_and_within_bounds(study)
    np.testing.assert_allclose(
        study.mean_error[:, :4, 0], [CONSTRAINED[r][6:10] for r in study.regime.values], rtol=0.05
    )
    assert study.theta.max() == 1


def test_five_columns_are_used_as_they_are(real_data):
    file = real_data / "uber_bases_2014-04_5min.csv"
    study = tvsim.run_study(data=file, overrides={"only.regimes": "extrapolation_1"})
    assert (study.status == "ok").all() and study.signal[0] == "B02512"
    np.testing.assert_array_equal(
        study.y[0, 0], np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(1, 6))
    )
