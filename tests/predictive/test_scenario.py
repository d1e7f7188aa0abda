"""A scenario with [mpc], against the same loops built by hand."""

import control
import numpy as np
import pytest

import tvsim

SCENARIO = """
dt = 0.1
burn_in = 0
plant = { numerator = [1], denominator = [1, 0, 0], continuous = true, delay = 1 }
mpc = { horizon = 8, R = 0.01, terminal = "lqr", input_limits = [-1, 1], output_limits = [-inf, 9] }
data = { source = "waves", samples = 60, level = [0.2, 1], amplitude = 0 }
regimes = { nominal = {}, heavy = { plant = { numerator = [0.8] } } }
methods = [{ algorithm = "solve_each_sample" }, { algorithm = "online_gradient", C = 2, solver = "admm" }]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "cart.toml").write_text(SCENARIO)
    return tmp_path / "cart.toml"


@pytest.mark.exhaustive
def test_a_study_runs_each_method_on_each_plant_and_is_reported(scenario, tmp_path):
    with tvsim.run_study(scenario, out=tmp_path / "cart.nc") as stored:
        study = stored.load().isel(seed=0)
        tvsim.write_report(stored, tmp_path / "cart.html")
        assert tvsim.plot_response(stored, regime="heavy").figure.axes
    model, limits = control.tf(1, [1, 0, 0]), {"input_limits": (-1, 1), "output_limits": (None, 9)}
    steps = {"solver": "admm", "method_settings": {"C": 2}}
    loop = tvsim.mpc(0.8 * model, 8, model=model, dt=0.1, delay=1, R=0.01, terminal="lqr", **limits, **steps)
    run, cell = tvsim.simulate(loop, np.full(60, 0.2), reference=np.ones(60)), study.isel(regime=1, method=1)
    np.testing.assert_allclose(cell.x, run.x, atol=1e-8)
    assert cell.mean_cost == pytest.approx(((run.y - 1) ** 2).mean() + 0.01 * (run.x**2).mean())
    assert cell.mean_error == pytest.approx(abs(run.x.values - study.x.values[0, 0]).mean())
    assert study.mean_error[0, 0] < 1e-9 < study.mean_error[0, 1] and study.violation.max() < 1e-9
    assert "predictive control over 8 samples" in (tmp_path / "cart.html").read_text()
    with pytest.raises(tvsim.InputError, match=r"cart\.nc: mpc: .*must exceed delay"):
        tvsim.run_study(tmp_path / "cart.nc", overrides={"mpc.horizon": 1})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"model": "tracking"}, "takes the place of model"),
        ({"mpc.horizn": 3}, "horizon"),
        ({"mpc.Q": [1, 2]}, "mpc: Q has shape"),
        ({"regimes.heavy.extrapolate": 2}, "regimes.heavy"),
        ({"methods": [{"algorithm": "tv_ekf"}]}, r"methods\[0\].*Q"),
    ],
)
def test_a_wrong_key_is_named(scenario, overrides, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.run_study(scenario, overrides=overrides)
