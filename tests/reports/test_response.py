"""A loop's response: as a figure, and in the report of a scenario with a plant."""

import control
import numpy as np
import pytest

import tvsim

B = [[0.1, 0.02], [0.05, 0.2]]
PLANT = control.ss(
    np.diag([0.9, 0.8]), B, np.eye(2), 0, 2.0, inputs=["pump", "heater"], outputs=["level", "heat"]
)
MODEL = """
cost = "sum(x**2)/200 + sum((y - r)**2)/2"
n = 1
data = { y = 1, r = 1 }
regularizer = { kind = "box", lower = -0.5, upper = 0.5 }
"""
SCENARIO = """
model = "mine.toml"
plant = { A = 0.5, B = 0.5, C = 1 }
data = { source = "waves", samples = 200, period = 100, amplitude = [0.1, 1] }
methods = [{ algorithm = "online_gradient" }]
"""


@pytest.fixture(scope="module")
def run():
    settings = {
        "data": {"y": 2, "r": 2},
        "sensitivity": PLANT,
        "regularizer": tvsim.Box(-1000, [1.2, np.inf]),
    }
    loop = tvsim.feedback_loop(tvsim.build_model("sum((y - r)**2)", n=2, **settings), PLANT)
    return tvsim.simulate(loop, np.zeros((200, 2)), r=np.repeat([[1, 0.5], [2, 1]], 100, axis=0))


def test_each_signal_has_a_panel_under_the_plant_s_name_with_its_set_point_and_limits(run):
    _, axes, artists = tvsim.plot_response(run)
    assert [ax.get_ylabel() for ax in axes] == ["level", "heat", "pump", "heater"]
    assert axes[0].get_shared_x_axes().joined(axes[0], axes[-1])
    np.testing.assert_array_equal(artists["heat"].get_xydata().T, [2 * np.arange(200), run.y[:, 1]])
    np.testing.assert_array_equal(artists["heat set point"].get_ydata(), np.repeat([0.5, 1], 100))
    assert (artists["pump"].get_drawstyle(), artists["heat"].get_drawstyle()) == ("steps-post", "default")
    assert set(artists["pump upper"].get_ydata()) == {1.2} and "heater upper" not in artists
    assert axes[2].get_ylim()[0] > -1  # the far limit does not flatten the input


def test_signals_and_runs_are_chosen_by_name(run):
    drawing = tvsim.plot_response({"a": run, "b": run}, outputs="heat", inputs=[], window=(0, 20))
    assert list(drawing.artists) == ["a: heat", "b: heat", "heat set point"]
    assert list(tvsim.plot_response(run[["x", "y"]].rename(y="p").drop_attrs()).artists)[:2] == [
        "p[0]",
        "p[1]",
    ]
    with pytest.raises(tvsim.InputError, match="Did you mean 'level'"):
        tvsim.plot_response(run, outputs="levl")
    with pytest.raises(tvsim.InputError, match="no output of a plant"):
        tvsim.plot_response(run[["x"]])


def test_scenario_with_a_set_point_is_drawn_and_reported(tmp_path, text_of):
    (tmp_path / "mine.toml").write_text(MODEL)
    (tmp_path / "loop.toml").write_text(SCENARIO)
    study = tvsim.run_study(tmp_path / "loop.toml")
    artists, (d, r) = tvsim.plot_response(study).artists, study.y_mean[0].values.T
    np.testing.assert_allclose(artists["y set point"].get_ydata(), r)
    x, y = artists["x"].get_ydata(), artists["y"].get_ydata() - d
    np.testing.assert_allclose(y[1:], 0.5 * y[:-1] + 0.5 * x[:-1], atol=1e-12)
    assert x.max() == 0.5 == artists["x upper"].get_ydata()[0] and "true outputs" in text_of(study)


def test_slack_takes_the_plant_s_output():
    problem = tvsim.build_model("(y - 2)**2", n=1, d=1, sensitivity=1.0, constraints=["y <= 1"])
    run = tvsim.simulate(tvsim.feedback_loop(problem, 1.0, check=False), np.full(20, 0.2))
    slack = tvsim.plot_slack(run, problem=problem, output=run.y).artists["y <= 1"].get_ydata()
    np.testing.assert_allclose(slack, 1 - run.y, atol=1e-12)
