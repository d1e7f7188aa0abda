"""What the table and the report say of a plant, of mean-square bounds, and of empty sets."""

import json
import re

import numpy as np
import pytest

import tvsim
from tvsim.reports.charts.constraints import slack_chart
from tvsim.reports.runs import as_run
from tvsim.reports.text import design_sheet, study_table
from tvsim.reports.timeline import Timeline

SCENARIO = """
model = { name = "tracking", cost = "sum(x**2)/2 + sum(y**2)/2" }
plant = { D = [[1.0]], delay = 1 }
data = { source = "waves", samples = 300, period = 30 }
regimes.late = { delay = 2 }
methods = [{ algorithm = "online_gradient", beta = 0.1 }]
rms_bounds = true
"""


@pytest.fixture(scope="module")
def looped(tmp_path_factory):
    path = tmp_path_factory.mktemp("plant") / "loop.toml"
    path.write_text(SCENARIO)
    return tvsim.run_study(path)


@pytest.mark.quick
def test_a_loop_shows_its_cost_its_margins_and_its_bound_beside_its_error(looped, text_of):
    cell = {name: looped[name].item() for name in ("mean_cost", "gain_margin", "rms_bound", "rms_error")}
    bound, error = (f"{cell[name]:.3g}" for name in ("rms_bound", "rms_error"))
    ratio = f"{cell['rms_bound'] / cell['rms_error']:.2f}"
    page, table = text_of(looped), study_table(looped)
    for text in (page, table, tvsim.format_table(looped)):
        assert re.search(r"error at C = 1\W+mean violation\W+mean cost\W+gain margin", text)
        assert re.search(rf" {cell['mean_cost']:.3g}\W+{cell['gain_margin']:.1f} ", text)
        assert "certify=true" not in text
    assert f"{bound} / {error} = {ratio}" in table and f"{bound} {error} {ratio}" in page
    assert f"root-mean-square error is {error}; the bound is {ratio} times that" in design_sheet(looped)


def test_a_changed_mean_square_proof_shows_no_bound(looped, text_of):
    proof = json.loads(looped["rms_certificate"].item())
    proof["bound"] /= 2
    text = text_of(looped.assign(rms_certificate=(looped["status"].dims, [[[json.dumps(proof)]]])))
    assert "fails its check" in text and "Certified bound on the root" not in text


def test_a_missing_bound_has_its_reason_or_its_flag(looped):
    refused = looped.assign(
        rms_bound=looped["rms_bound"] * np.nan, rms_uncertified=looped["status"] + ", but no."
    )
    assert "of online_gradient C=1 in late: ok, but no." in study_table(refused)
    assert "--rms-bounds" in study_table(
        looped.drop_vars(["rms_bound", "rms_certificate", "rms_uncertified"])
    )


def test_slack_is_that_of_the_plants_true_output(looped):
    run = as_run(looped)
    run.problem = run.problem.with_constraints({"limit": "y <= 2"})
    (curve,) = slack_chart(run, Timeline(run.time)).curves
    np.testing.assert_allclose(curve.y, 2 - looped["output"].values.ravel())


def test_empty_sets_and_iteration_limits_are_noted_with_the_rows_that_gave_way(study):
    cells = study.drop_dims("time").isel(method=[0, 1])
    dims, once = cells["status"].dims, np.array([[[0], [0]], [[1], [0]]])
    cells = cells.assign_coords(regime=["calm", "storm"]).assign(
        infeasible=(dims, 1200.0 * once),
        gave_way=(dims, np.where(once, "balance: 1200\nline[3]: 7", "")),
        unconverged=(dims, np.full(once.shape, 3.0)),
    )
    text = " ".join(study_table(cells).split())
    assert text.count("could not all be met") == 1 and "(balance: 1200, line[3]: 7)" in text
    assert "storm, online_gradient C=1, seed 0: at 1,200 samples" in text
    assert "Every run: at 3 samples the solver stopped" in text


@pytest.mark.parametrize("amplitude", [0, 1])
def test_the_plots_open_on_the_end_of_a_run_only_if_the_optimizer_moves_there(amplitude, tmp_path):
    data = {"source": "waves", "samples": 3000, "amplitude": amplitude}
    study = tvsim.run_study(
        "tracking", overrides={"data": data, "methods": [{"algorithm": "online_gradient"}]}
    )
    tvsim.write_report(study, tmp_path / "page.html")
    assert ("The plots open on the end" in (tmp_path / "page.html").read_text("utf-8")) == bool(amplitude)
