import cvxpy as cp
import numpy as np
import pytest

import tvsim
from tvsim.studies import truth

MODEL = """
n = 2
d = 1
cost = "sum(slope*x**2/2)"
parameters = { slope = { file = "units.csv", column = "slope" } }
constraints = { balance = "sum(x) == y", capacity = "0 <= x <= 6", ramp = "abs(x[0] - x_last[0]) <= 0.1" }
"""
SCENARIO = """
model = "units.toml"
burn_in = 10
data = { source = "waves", samples = 150, level = 8, amplitude = 5, period = 100, noise = 0.2 }
methods = [{ algorithm = "solve_each_sample" }]
"""


@pytest.fixture
def scenario(tmp_path):
    for name, text in {"units.csv": "slope\n1\n3\n", "units.toml": MODEL, "mine.toml": SCENARIO}.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "mine.toml"


@pytest.mark.exhaustive
def test_a_constrained_study_follows_its_ramps_and_counts_empty_sets(scenario, monkeypatch):
    monkeypatch.setattr(truth, "STRETCH_ENTRIES", 1)  # so that the run and its reference are in three parts
    stored = tvsim.run_study(scenario, out=scenario.with_suffix(".nc"))
    study = stored.squeeze().load()
    path, mean, x, y = (study[name].values for name in ("reference", "y_mean", "x", "y"))

    for k in (64, 80, 128):
        unit = cp.Variable(2)
        limits = [cp.sum(unit) == mean[k], unit >= 0, unit <= 6, cp.abs(unit[0] - path[k - 1, 0]) <= 0.1]
        cp.Problem(cp.Minimize(np.array([1, 3]) @ unit**2), limits).solve(cp.CLARABEL)
        assert path[k] == pytest.approx(unit.value, abs=1e-5)

    imbalance = abs(x.sum(1) - y)
    assert 0 < study.infeasible == (imbalance > 1e-6).sum()
    assert study.gave_way.item() == f"balance: {study.infeasible.item():.0f}"
    assert study.violation == pytest.approx(imbalance.max())
    assert study.true_violation == pytest.approx(abs(x.sum(1) - mean)[10:].mean())

    stored.close()
    (scenario.parent / "units.csv").unlink()
    assert tvsim.run_study(scenario.with_suffix(".nc")).mean_error.item() == pytest.approx(study.mean_error)


def test_the_papers_certificates_refuse_a_set_that_moves():
    dispatch, y = tvsim.load_model("economic_dispatch"), np.tile([800.0, 80, 50], (60, 1))
    with pytest.raises(tvsim.CertificateError, match="constraints move"):
        tvsim.certify_run(tvsim.online_gradient(dispatch, solver="gradient"), y, mean=y)
    with pytest.raises(tvsim.CertificateError, match="constraints move"):
        tvsim.design_gain(dispatch, y=y)


def test_a_scenarios_step_size_serves_its_own_solver_alone(tmp_path, caplog):
    (tmp_path / "mine.toml").write_text("""
        model = { name = "tracking", n = 1 }
        beta = 0.5
        data = { source = "waves", samples = 60, level = 8, amplitude = 0 }
        methods = [{ algorithm = "online_gradient", solver = ["gradient", "newton"] }]
    """)
    study = tvsim.run_study(tmp_path / "mine.toml")
    assert study.x.isel(time=0).values.ravel() == pytest.approx([4, 8]) and "not used" not in caplog.text
    with pytest.raises(tvsim.InputError, match="Did you mean 'newton'"):
        tvsim.run_study(tmp_path / "mine.toml", overrides={"methods[0].solver": "neuton"})
    worst_case = {"algorithm": "tv_contract", "solver": "newton", "recipe": "worst_case"}
    refused = tvsim.run_study(tmp_path / "mine.toml", overrides={"methods": [worst_case]})
    assert "No certificate applies to the solver 'newton'" in refused.status.item()


def test_a_model_with_auxiliary_variables_is_studied_and_drawn_without_them(tmp_path):
    (tmp_path / "peak.toml").write_text("""
        variables = { a = 2, _t = 1 }
        d = 2
        cost = "sum((a - y)**2) + _t"
        constraints = { "_t above" = "a <= _t" }
    """)
    methods = [{"algorithm": "solve_each_sample"}]
    overrides = {"model": tmp_path / "peak.toml", "data.samples": 60, "methods": methods}
    study = tvsim.run_study("tracking", overrides=overrides | {"only.regimes": "extrapolation_1"})
    cell, a = study.squeeze(), cp.Variable(2)
    for data, found in ((cell.y_mean, cell.reference), (cell.y, cell.x)):
        cp.Problem(cp.Minimize(cp.sum_squares(a - data[-1].values) + cp.max(a))).solve()
        np.testing.assert_allclose(found[-1], a.value, atol=1e-6)
    np.testing.assert_allclose(cell.error, np.linalg.norm(cell.x - cell.reference, axis=1))
    noisy = tvsim.plot_decisions(study).artists["noisy optimizer"].get_ydata()
    np.testing.assert_allclose(noisy, cell.x[:, 0], atol=1e-6)
    slack = tvsim.plot_slack(study).artists["_t above[0]"].get_ydata()
    np.testing.assert_allclose(slack, cell.x.max("state") - cell.x[:, 0], atol=1e-6)
