"""The ride-hailing study on the real month, against a separate NumPy implementation's mean errors."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import tvsim

SEPARATE = tomllib.loads(Path(__file__).with_name("separate_errors.toml").read_text())
UNCONSTRAINED, CONSTRAINED = (
    {regime: np.concatenate(list(rows.values())) for regime, rows in table.items()}
    for table in SEPARATE.values()
)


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


@pytest.mark.exhaustive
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
