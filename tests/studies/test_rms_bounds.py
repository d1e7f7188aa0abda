"""Mean-square bounds and designed filters in scenarios."""

import json

import numpy as np
import pytest

import tvsim
from tvsim.reports.words import notes_on

SCENARIO = """
alpha = 0.28
beta = 0.23
model = { name = "ride_hailing", n = 2, varsigma = 0.05 }
data = { source = "waves", samples = 400, level = 300, amplitude = 50, period = 100, noise = 1.3 }
regimes = { poor = { forecast_noise = 200 } }
methods = [{ algorithm = "designed" }, { algorithm = "tv_contract" }]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "mine.toml").write_text(SCENARIO)
    return tmp_path / "mine.toml"


def test_run_bounds_each_error_on_request_and_a_designed_gain_beats_the_papers(scenario, command, tmp_path):
    done = command("run", scenario, "--rms-bounds", "--out", "mine.nc")
    assert done.returncode == 0, done.stderr
    with tvsim.open_study(tmp_path / "mine.nc") as stored:
        study = stored.isel(regime=0, seed=0).load()
    np.testing.assert_allclose(study.rms_error, np.sqrt((study.error[:, 50:] ** 2).mean("time")))
    assert (study.rms_error <= study.rms_bound).all() and study.rms_bound[1] < 1.1 * study.rms_error[1]
    assert study.rms_error[0] < study.rms_error[1] / 4 and "K = 3" in study.hindsight[0].item()
    certificate = tvsim.Certificate.from_dict(json.loads(study.rms_certificate[1].item()))
    assert certificate.bound == study.rms_bound[1] and f"{certificate.bound:.1f}" in done.stdout


def test_bounds_are_left_out_unless_asked_for_and_design_always_saves_them(scenario, command, tmp_path):
    given = 'methods=[{algorithm="tv_contract", K=0.5}]'
    assert "--rms-bounds" in command("run", scenario, "--set", given).stdout
    done = command("design", scenario, "--set", given, "--save", "gains")
    (saved,) = (tmp_path / "gains" / "rms").iterdir()
    assert f"{tvsim.load_certificate(saved).bound:.5g}" in done.stdout


def test_a_bound_that_a_run_exceeds_is_shown_with_a_warning(scenario, caplog):
    slow = {"methods": [{"algorithm": "tv_contract", "P": 0, "K": 0.05}], "rms_bounds": True, "x0": 1e4}
    study = tvsim.run_study(scenario, overrides=slow)
    error, bound = study.rms_error.item(), study.rms_bound.item()
    warning = f"is {error:.5g}, which exceeds its bound of {bound:.5g}"
    assert error > bound and warning in caplog.text and any(warning in note for note in notes_on(study))


@pytest.mark.exhaustive
def test_a_plant_is_designed_for_and_bounded_where_its_sensitivity_is_right(scenario):
    plant = {
        "model": {"name": "tracking", "n": 1, "cost": "sum(x**2)/20 + sum((y - 0.5)**2)/2"},
        "plant": {"A": 0.5, "B": 0.5, "C": 1, "delay": 2},
        "regimes": {"right": {"added_noise": 1}, "wrong": {"sensitivity_error": 0.2}},
        "methods": [{"algorithm": "designed", "P": 0, "K": 1, "free_steps": True}],
        "burn_in": 150,
        "rms_bounds": True,
    }
    study = tvsim.run_study(scenario, overrides=plant).isel(method=0, seed=0)
    assert study.rms_error[0] <= study.rms_bound[0] <= 1.05 * study.rms_error[0]
    assert "beta = " in study.hindsight[0].item() and "equilibrium" in study.rms_uncertified[1].item()
