"""Plots of slack and prices, on two units that share a load, where the first is cheap and capped."""

import json

import numpy as np
import pytest
import xarray as xr

import tvsim
from tvsim import InputError, plot_prices, plot_slack
from tvsim.reports.charts import constraints
from tvsim.reports.charts.series import noisy_optimizer
from tvsim.reports.runs import as_run
from tvsim.reports.timeline import Timeline

LOAD = np.array([4.0, 6, 8, 10, 8, 6])
CHEAP = np.minimum(0.75 * LOAD, 5)
X = np.column_stack([CHEAP, LOAD - CHEAP])


@pytest.fixture(scope="module")
def problem(markup):
    rows = {markup: "sum(x) == y[0]", "cap": "x <= 5", "ramp": "abs(x - x_last) <= 4"}
    return tvsim.build_model("x[0]**2/2 + 3*x[1]**2/2", n=2, d=1, constraints=rows)


def result(x=X, **variables):
    return xr.Dataset({"x": (("time", "state"), x), **variables}, {"time": np.arange(len(x))})


def drawn(drawing):
    return {label: line.get_ydata() for label, line in drawing.artists.items()}


def remarks(drawing):
    return " ".join(drawing.ax.texts[0].get_text().split())


def test_slack_is_the_distance_to_each_limit_and_a_window_keeps_the_decision_before_it(problem, markup):
    lines = drawn(plot_slack(result(), problem=problem, y=LOAD, window=(2, 4)))
    np.testing.assert_allclose(lines["cap[0]"], 5 - CHEAP[2:5])
    np.testing.assert_allclose(lines["ramp[1]"], 4 - abs(np.diff(X[:, 1]))[1:4])
    assert markup not in lines


def test_a_violated_equality_is_drawn_and_counted(problem, markup):
    drawing = plot_slack(result(), problem=problem, y=LOAD + (LOAD == 10))
    np.testing.assert_allclose(drawn(drawing)[markup], [0, 0, 0, -1, 0, 0], atol=1e-12)
    assert "1 of 6 decisions violate" in remarks(drawing)


def test_prices_are_the_marginal_costs_and_a_gap_has_none(problem, markup):
    lines = drawn(plot_prices(result(), problem=problem, y=np.where(LOAD == 10, np.nan, LOAD)))
    gap = np.where(LOAD == 10, np.nan, 1)
    assert lines.keys() == {markup, "cap[0]"}
    np.testing.assert_allclose(lines[markup], 3 * X[:, 1] * gap, atol=1e-8)
    np.testing.assert_allclose(lines["cap[0]"], (3 * X[:, 1] - CHEAP) * gap, atol=1e-8)


def test_an_outlier_in_a_tracking_result_is_no_violation(problem, with_interval):
    rows = with_interval.isel(time=slice(147, 153), state=[0, 0]).drop_dims("approach")
    wild = rows["y"].copy(data=np.where(LOAD == 10, 1e9, LOAD)[:, None])
    rows = rows.assign(x=(rows["x"].dims, X), y=wild).assign_attrs(problem=json.dumps(problem.to_dict()))
    assert "none is violated at the raw samples" in remarks(plot_slack(rows))
    assert "1 of 6 decisions violate" in remarks(plot_slack(rows.drop_vars("outlier")))


def test_recorded_multipliers_need_no_problem_and_each_constraint_gets_a_turn():
    labels = [*(f"line[{i}]" for i in range(20)), "(x <= y[0])[0]", "(x <= y[0])[1]"]
    prices = np.ones((6, 1)) * np.r_[100 + np.arange(20), 1, 2]
    run = result(multiplier=(("time", "constraint"), prices)).assign_coords(constraint=labels)
    assert list(drawn(plot_prices(run))) == labels[16:]
    assert list(drawn(plot_prices(run, constraints=["x <= y[0]", "line[3]"]))) == ["line[3]", *labels[20:]]
    with pytest.raises(InputError, match="Did you mean 'line'"):
        plot_prices(run, constraints="lines")


def test_a_long_run_says_that_only_its_end_is_drawn(problem, monkeypatch):
    monkeypatch.setattr(constraints, "MOST_ENTRIES", 2 * len(problem.constraints))
    drawing = plot_slack(result(), problem=problem, y=LOAD, constraints="cap[1]")
    np.testing.assert_allclose(drawn(drawing)["cap[1]"], [*[np.nan] * 4, *(5 - X[4:, 1])])
    assert "only the last 2 samples" in remarks(drawing)


def test_the_noisy_optimizer_in_a_window_still_obeys_the_ramp_from_the_start(problem):
    load = np.array([0.0, 8, 8])
    run = as_run(result(X[:3]), y=load)
    run.problem = problem
    np.testing.assert_allclose(noisy_optimizer(run, Timeline(run.time, (1, 2))), [[4, 4], [5, 3]], atol=1e-8)


def test_what_is_lacking_is_named(study):
    with pytest.raises(InputError, match="Pass problem= and y="):
        plot_slack(result())
    with pytest.raises(InputError, match="has no constraints"):
        plot_prices(study)
    with pytest.raises(InputError, match="has no decisions"):
        plot_slack(study, method="_wild P=1 C=1")


def test_the_report_draws_both_for_the_best_method(study, problem, markup, tmp_path):
    cells = study.drop_vars(["bound", "certificate", "design"]).isel(regime=[0], time=range(6), signal=[0])
    cells = cells.copy(deep=True).assign_attrs(problem=json.dumps(problem.to_dict()))
    cells["y"][:], cells["mean_error"][0, 0], cells["x"][0, 0] = LOAD[:, None], 0.0, X
    tvsim.write_report(cells, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    panels = json.loads(page.split('type="application/json">')[1].split("</script>")[0])["panels"]
    assert "cap[0]" in [trace["name"] for trace in panels["prices"]["0"]["data"]]
    title = panels["slack"]["0"]["layout"]["title"]
    assert title["text"] == "Slack under online_gradient C=1: good"
    assert "none is violated" in title["subtitle"]["text"] and markup not in page
