"""Scenarios with a [plant]."""

from pathlib import Path

import control
import numpy as np
import pandas as pd
import pytest

import tvsim

LINEAR = """
model = { name = "tracking", cost = "sum(x**2)/20 + sum((y - 0.5)**2)/2" }
dt = 0.1
plant = { numerator = [4], denominator = [1, 1.2, 4], continuous = true, delay = 3 }
data = { source = "waves", samples = 300, period = 20 }
methods = [{ algorithm = "online_gradient" }]
"""


def run(folder, text, **overrides):
    (folder / "mine.toml").write_text(text)
    return tvsim.run_study(folder / "mine.toml", overrides=overrides)


def test_regimes_vary_the_plant_its_delay_the_sensitivity_and_the_noise(tmp_path):
    regimes = {
        "nominal": {},
        "other": {
            "plant": {"A": -2, "B": 1, "C": 3},
            "delay": 1,
            "sensitivity_error": -0.2,
            "added_noise": 0.1,
        },
    }
    study = run(tmp_path, LINEAR, regimes=regimes).isel(method=0, seed=0)
    assert "beta = 0.03259" in study.steps[0].item()
    d, plant = study.y_mean.values[:, 0], control.ss(-2, 1, 3, 0).sample(0.1)
    problem = tvsim.build_model("sum(x**2)/20 + sum((y - 0.5)**2)/2", n=1, d=1, sensitivity=0.8)
    beta = tvsim.feedback_loop(problem, control.tf(4, [1, 1.2, 4]), dt=0.1, delay=3).settings["beta"]
    state, x, rows = 0.0, 0.0, []
    for clean, seen in zip(d, study.y.values[1, :, 0], strict=True):
        y, state = 3 * state + clean, plant.A.item() * state + plant.B.item() * x
        rows.append((x := x - beta * (x / 10 + 0.8 * (y + seen - clean - 0.5)), y))
    (x, y), cell = np.transpose(rows), study.sel(regime="other")
    np.testing.assert_allclose([cell.x[:, 0], cell.output[:, 0]], [x, y], atol=1e-9)
    assert cell.mean_cost == pytest.approx((x**2 / 20 + (y - 0.5) ** 2 / 2)[50:].mean())
    assert cell.mean_error == pytest.approx(abs(x - 1.5 * (0.5 - d) / 2.35)[50:].mean())
    L = control.tf(0.8 * beta, [1, beta / 10 - 1], 0.1) * control.tf(plant)
    assert (cell.gain_margin, cell.phase_margin) == pytest.approx(control.margin(L)[:2], rel=1e-3)


def test_margins_cover_the_inside_of_a_box_though_the_data_ask_for_its_ends(tmp_path):
    overrides = {
        "model.regularizer": {"kind": "box", "lower": 0, "upper": 1},
        "data.level": -9,
        "regimes": {"nominal": {}, "resonant": {"plant": {"denominator": [1, 0.3, 4]}}},
    }
    study = run(tmp_path, LINEAR, **overrides).squeeze()
    assert (study.reference == 1).all() and "2 sets of active limits" in study.margins_cover[0].item()
    np.testing.assert_allclose(study.gain_margin, [3.03, np.nan], rtol=0.01)
    np.testing.assert_allclose(study.sensitivity_peak, [1.5, np.nan], rtol=0.01)


@pytest.mark.exhaustive
def test_feeder_from_files_is_stored_whole_and_shown(tmp_path, command):
    lines = pd.DataFrame([[2, 1, 4, 3, 0.3, 0.1], [3, 2, 4, 3, 0.3, 0.1]])
    lines.to_csv(
        tmp_path / "lines.csv", header=["bus", "parent", "r_ohm", "x_ohm", "p_mw", "q_mvar"], index=False
    )
    rows = {"load": [0.5, 0.5, 1.6, 0.2], "solar": [0, 1, 0, 0]}
    pd.DataFrame(rows, pd.date_range("2024-06-01", periods=4, freq="h", name="time")).to_csv(
        tmp_path / "day.csv"
    )
    (tmp_path / "mine.toml").write_text(
        """model = "voltage_control"
        burn_in = 0
        plant = { lines = "lines.csv", kv = 10, control = [3], solar = { 3 = 1.2 } }
        data = { file = "day.csv", interpolate = "1min" }
        methods = [{ algorithm = "online_gradient", solver = "newton" }]"""
    )
    done = command("run", "mine.toml", "--out", "day.nc", "--report", "day.html")
    for shown in (done.stdout, (tmp_path / "day.html").read_text("utf-8")):
        assert all(word in shown.lower() for word in ("mean violation", "mean cost", "gain margin")), (
            done.stderr
        )
    (tmp_path / "lines.csv").unlink()
    with tvsim.open_study(tmp_path / "day.nc") as stored:
        cell = stored.isel(regime=0, method=0, seed=0).load()
    violation = (abs(cell.output - 1) - 0.05).clip(0).max("signal").values
    assert cell.sizes["time"] == 181 and cell.signal.values.tolist() == ["2", "3"]
    np.testing.assert_allclose([cell.mean_violation, cell.violation], [violation.mean(), violation.max()])
    assert 0 < cell.violation < 0.005 and cell.mean_error < 0.01 < abs(cell.reference).max()
    assert 1.6 < cell.gain_margin < 2.2  # an exact step is deadbeat, and S is nearly the true slope
    assert tvsim.run_study(tmp_path / "day.nc").mean_cost.item() == pytest.approx(cell.mean_cost.item())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"plant.A": 1}, "one kind of plant"),
        ({"plant": {"A": 0.5, "B": 1}}, "'C' is missing"),
        ({"plant": {"A": [[0.5, 0], [0, 0.5]], "B": 1, "C": 1}}, "no linear system"),
        ({"plant.denominator": [1, -1, 4]}, "plant is unstable"),
        ({"regimes.a.plant.denominator": [1, 1, 0]}, "regimes.a: plant: .*no steady gain"),
        ({"regimes.a.plant.D": [[1, 2]]}, "regimes.a: plant: it must take the same inputs"),
        ({"regimes.a.plant.numerater": [1]}, "Did you mean 'numerator'"),
        ({"model.n": 2}, "the model needs n = 1"),
        ({"plant": None, "regimes.a.delay": 1}, r"regimes.a.delay needs a \[plant\]"),
        (
            {"plant": {"lines": "none.csv", "kv": 1, "control": [2]}},
            "plant.lines: .*none.csv: (no such file|cannot)",
        ),
        ({"data.interpolate": "10s"}, "data.interpolate is for a file"),
    ],
)
def test_mistakes_are_named(tmp_path, overrides, message):
    with pytest.raises(tvsim.InputError, match=message):
        run(tmp_path, LINEAR, **overrides)


@pytest.mark.exhaustive
def test_the_manual_s_week_on_the_33_bus_feeder(real_data, tmp_path):
    text = (
        (Path(__file__).parents[2] / "docs" / "feedback.md")
        .read_text("utf-8")
        .rpartition("```toml\n")[2]
        .partition("```")[0]
    )
    only = {"only.algorithms": "online_gradient", "only.regimes": ["exact", "extrapolated"]}
    cells = run(tmp_path, text.replace('= "feeder', f'= "{real_data.as_posix()}/feeder'), **only).squeeze()
    np.testing.assert_allclose(cells.mean_violation, [1.1e-6, 1.5e-8], rtol=0.06)
    np.testing.assert_allclose(cells.mean_cost, 0.00127, atol=5e-6)


@pytest.mark.exhaustive
def test_built_in_scenario_holds_the_voltages_of_its_synthetic_feeder():
    only = {"only.regimes": "exact", "only.algorithms": "online_gradient"}
    study = tvsim.run_study("voltage_control", overrides=only)
    uncontrolled = (abs(study.y_mean - 1) - 0.05).clip(0).max("signal").mean()
    assert (study.status == "ok").all() and study.synthetic == 1
    assert study.mean_violation.sel(regime="exact").item() < uncontrolled / 20


def test_the_mean_cost_includes_the_price_of_moves(tmp_path):
    cost = "sum(x**2)/20 + sum((y - 0.5)**2)/2 + 3*sum((x - x_last)**2)"
    overrides = {"model.cost": cost, "methods[0].beta": 0.02, "burn_in": 1}
    cell = run(tmp_path, LINEAR, **overrides).squeeze()
    x, y = cell.x.values, cell.output.values
    assert cell.mean_cost == pytest.approx(
        np.mean((x**2 / 20 + (y - 0.5) ** 2 / 2)[1:] + 3 * np.diff(x) ** 2)
    )
