import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import scipy.stats
import xarray as xr

import tvsim
from tvsim.storage.documents import built_in
from tvsim.studies import truth
from tvsim.studies.overrides import parse_assignment

STORM = """
model = "ride_hailing"
beta = 0.2

[data]
samples = 300

[regimes.calm]
forecast_noise = 5

[regimes.storm]
predictor = 1
added_noise = 30

[[methods]]
algorithm = "online_gradient"

[[methods]]
algorithm = "tv_contract"
K = [0.3, 1]

[[methods]]
algorithm = "prediction_correction"
beta = 0.2
"""


@pytest.fixture
def storm(tmp_path):
    (tmp_path / "storm.toml").write_text(STORM)
    return tmp_path / "storm.toml"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ("tracking", "scalar_benchmark") else pytest.mark.exhaustive)
        for name in sorted(set(built_in("scenario")) - {"lpv", "sum_of_squares", "voltage_control"})
    ],
)
def test_every_built_in_scenario_runs_on_synthetic_data(name):
    shorter = (
        {"data.samples": 900, "train": 600, "burn_in": 600} if name == "forecast" else {"data.samples": 300}
    )
    study = tvsim.run_study(name, overrides=shorter)
    assert (study.status == "ok").all()
    assert (
        study.violation.max() < 1e-9
    )  # projecting decisions of up to 1,000 again moves them by their rounding
    assert study.synthetic == 1 and "synthetic" in study.origin
    if name != "predictive_control":  # it asks for no bound
        certified = study.bound.notnull()
        assert (certified == (study.uncertified == "")).all()
        assert (study.mean_error <= study.bound).sum() == certified.sum()
        # The paper's bound covers gradient steps under a constant gain, on a set that does not move.
        covered = certified.where(study.algorithm.isin(["prediction_correction", "tv_contract"]), drop=True)
        assert covered.size and (covered == (name != "economic_dispatch")).all()
    # The best method must beat standing still at the optimizer's average.
    assert (
        study.mean_error.min()
        < np.linalg.norm(study.reference - study.reference.mean("time"), axis=-1).mean()
    )


def test_sum_of_squares_design_is_verified_and_agrees_with_the_grid():
    study = tvsim.run_study("sum_of_squares", overrides={"data.samples": 300, "model.n": 2}).squeeze()
    grid, squares = (tvsim.Design.from_dict(json.loads(text)) for text in study.design.values)
    assert (grid.method, squares.method) == ("grid", "msos") and squares.verify()
    assert squares.bound == pytest.approx(grid.bound, rel=0.01)
    assert (study.mean_error < study.bound).all()


def test_every_built_in_model_has_a_scenario():
    used = {tvsim.studies.scenario.Scenario.read(name, {}).model.name for name in built_in("scenario")}
    assert used == set(built_in("model"))


def test_dataset_holds_what_a_direct_run_gives(storm):
    study = tvsim.run_study(storm).sel({"regime": "storm", "method": "tv_contract P=1 C=1 K=0.3", "seed": 0})
    problem = tvsim.load_model("ride_hailing")
    x = tvsim.simulate(tvsim.tv_contract(problem, K=0.3, beta=0.2, predictor=1), study.y).x
    error = np.linalg.norm(x - problem.solve(study.y_mean), axis=1)
    np.testing.assert_allclose(study.x, x)
    np.testing.assert_allclose(study.error, error, atol=1e-9)
    scores = [study.mean_error, study.error_q25, study.error_q75]
    np.testing.assert_allclose(scores, [error[50:].mean(), *np.percentile(error[50:], [25, 75])])
    np.testing.assert_array_equal(study.K, 0.3 * np.eye(5))
    assert tvsim.Design.from_dict(json.loads(study.certified_design.item())).bound == study.bound


def test_methods_share_the_noise_and_a_seed_repeats_whatever_else_runs(storm):
    study = tvsim.run_study(storm, overrides={"seeds": [3, 2**40]})
    np.testing.assert_array_equal(study.x[:, 2], study.x[:, 3])  # K = 1 is prediction-correction
    assert not np.allclose(study.y[0, 0], study.y[0, 1])
    alone = tvsim.run_study(storm, overrides={"seeds": [2**40], "only.regimes": "storm"})
    np.testing.assert_array_equal(alone.x[0, :, 0], study.x[1, :, 1])
    assert (study.y[1] - study.y[0]).std() == pytest.approx(30, rel=0.05)


def test_dataset_survives_netcdf_unchanged_and_can_be_run_again(storm, tmp_path):
    study = tvsim.run_study(storm)
    study.to_netcdf(tmp_path / "saved.nc")
    tvsim.run_study(storm, out=tmp_path / "written.nc").close()
    storm.unlink()
    for name in ("saved.nc", "written.nc"):
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), study)
    np.testing.assert_array_equal(tvsim.run_study(tmp_path / "written.nc").x, study.x)
    assert study.x.dims == ("regime", "method", "seed", "time", "state") and study.P.values.tolist() == [
        0,
        1,
        1,
        1,
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["saved.nc", "written.nc"]


def test_longer_labels_joined_to_a_stored_study_are_not_cut(storm, tmp_path):
    stored = tvsim.run_study(storm, overrides={"keep": "summaries"}, out=tmp_path / "a.nc")
    longer = stored.isel(regime=[0]).assign_coords(regime=["a_much_longer_name"])
    xr.concat([stored, longer], "regime").to_netcdf(tmp_path / "b.nc")
    assert xr.load_dataset(tmp_path / "b.nc").regime[-1] == "a_much_longer_name"


def test_study_of_format_1_opens_whole_and_a_newer_one_is_refused(tmp_path):
    study = tvsim.open_study(Path(__file__).with_name("study_format_1.nc")).load()
    np.testing.assert_allclose(np.linalg.norm(study.x - study.reference, axis=-1), study.error)
    summary = tvsim.summarize(study)
    np.testing.assert_allclose(summary["mean"], [0.046281, 0.046606, 0.046643], atol=1e-6)
    assert not summary.best.any()  # one seed cannot show a lead of 0.7%
    assert tvsim.Design.from_dict(json.loads(study.certificate[0, 0, 0].item())).verify()
    assert (study.certified_design == study.certificate).all()
    np.testing.assert_allclose(
        tvsim.run_study(Path(__file__).with_name("study_format_1.nc")).x, study.x, atol=1e-4
    )
    study.assign_attrs(format_version=2).to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(tvsim.InputError, match="Upgrade tvsim"):
        tvsim.open_study(tmp_path / "newer.nc")


def test_a_diverging_cell_costs_no_other(storm):
    study = tvsim.run_study(storm, overrides={"methods[1].K": [0.3, 40]})
    assert "diverged in block 'static_gain' at sample" in study.status[0, 2, 0].item()
    assert study.mean_error.isnull().values[:, :, 0].tolist() == [[False, False, True, False]] * 2


def test_file_paths_are_relative_to_the_scenario_and_gaps_are_bridged(tmp_path):
    rows = np.random.default_rng(0).uniform(1, 9, (120, 3)).round(2)
    rows[70, 0] = -200
    np.savetxt(tmp_path / "table.csv", rows, delimiter=",", header="a,b,c", comments="", fmt="%g")
    (tmp_path / "cost.toml").write_text('cost = "sum((x - y)**2)"')
    text = 'model = "cost.toml"\nmethods = [{algorithm = "tv_ekf"}]\n'
    text += '[data]\nfile = "table.csv"\ncolumns = ["a", "c"]\nmissing = -200'
    (tmp_path / "own.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    study = tvsim.run_study(tmp_path / "own.toml")
    rows[70, 0] = (rows[69, 0] + rows[71, 0]) / 2
    np.testing.assert_allclose(study.reference[0], scipy.ndimage.gaussian_filter1d(rows[:, ::2], 6, axis=0))
    assert np.isfinite(study.x).all() and study.y.isnull().sum() == 1 and study.synthetic == 0


def test_regression_reference_is_the_optimizer_of_the_expected_cost():
    study = tvsim.run_study(
        "sparse_regression", overrides={"data.samples": 100, "only.algorithms": "online_gradient"}
    )
    true = np.cos(2 * np.pi * (np.arange(100)[:, None] / 1000 + np.arange(5) / 5)) * [1, 0, 0, 1, 0]
    shrunk = np.sign(true) * np.maximum(abs(true) / 3 - 0.02, 0) / (1 / 3 + 0.1)
    np.testing.assert_allclose(study.reference[0], shrunk, atol=1e-9)


def test_a_run_in_stretches_equals_one_in_a_piece(storm, monkeypatch):
    data = pd.DataFrame(np.random.default_rng(1).uniform(50, 90, (300, 5)))
    regimes = {"regimes": {"improved": {"forecast_error": 0.3}, "plain": {}}}
    whole = tvsim.run_study(storm, data=data, overrides=regimes)
    monkeypatch.setattr(truth, "STRETCH_ENTRIES", 500)
    parts = tvsim.run_study(storm, data=data, overrides=regimes)
    for name in ("x", "reference", "mean_error"):
        np.testing.assert_allclose(parts[name], whole[name], atol=1e-9)
    assert parts.bound.isnull().all() and "up to 100 samples" in parts.uncertified[0, 0, 0].item()


def test_winner_needs_a_paired_difference_and_a_star_a_lead(storm):
    study = tvsim.run_study(storm, overrides={"seeds": 4, "keep": "summaries", "only.regimes": "calm"})
    luck = np.array([0.0, 30, 60, 90])

    def table(*errors):
        study.mean_error[0] = np.array(errors) + luck
        return tvsim.summarize(study)

    steady = table([10] * 4, [11, 11.1, 10.9, 11], [30] * 4, [np.nan] * 4)
    assert steady.best.tolist() == [True, False, False, False] and not steady.starred.any()
    low, high = scipy.stats.ttest_1samp(10 + luck, 0).confidence_interval()
    assert steady.interval[0] == pytest.approx((high - low) / 2)
    assert not table([10] * 4, [5, 25, 8, 20], [30] * 4, [30] * 4).best.any()
    assert table([30] * 4, [30] * 4, [1] * 4, [30] * 4).starred.tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (
            "methods[2].beta=1.2",
            r"methods\[2\].beta = 1.2 does not contract: this model has L = 2.25, so beta must be below 0.889",
        ),
        ("beta=1.2", "beta = 1.2 does not contract"),
        ("seed=3", "unknown key 'seed'. Did you mean 'seeds'"),
        ("seeds=[1, 1]", "one seed twice"),
        ("seeds=-1", "seeds = -1"),
        ("data.smothing=3", "data: unknown key 'smothing'. Did you mean 'smoothing'"),
        ("data.columns=a", "data.columns is for a file"),
        ("data.samples=20", "burn_in = 50 leaves none of the 20 samples"),
        ("data.samples=1_000_000_000", r"needs [\d,.]+ GB of memory.*summaries"),
        ("data.shares=[1, 2]", "data.shares has 2 entries"),
        ("regimes.calm.noise=3", "regimes.calm: unknown key 'noise'"),
        ("regimes.calm.predictor=2", "need predictor"),
        ("regimes.storm.predictor=best", "regimes.storm.predictor = 'best'"),
        ("methods[0].algorithm=tv_efk", "Did you mean 'tv_ekf'"),
        ("methods[0].P=5", "online_gradient has no setting 'P'"),
        ("methods[1].P=[]", "empty grid"),
        ("methods[1].P=1.5", r"methods\[1\].P = 1.5"),
        ("methods[1].K=[[1, 0], [0, 1]]", r"methods\[1\].K has shape \(2, 2\)"),
        ("methods[1].K=[1, 1]", "listed twice"),
        ("methods[9].P=1", r"from methods\[0\] to \[2\]"),
        ("model.kapa=1", "Did you mean 'kappa'"),
        ("model.varsigma=-1", "not strongly convex"),
        ("model=ride_haling", "Did you mean 'ride_hailing'"),
        ("only.regimes=strom", "Did you mean 'storm'"),
    ],
)
def test_mistake_in_a_scenario_is_named(storm, assignment, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.run_study(storm, overrides=dict([parse_assignment(assignment)]))


@pytest.mark.parametrize(
    ("data", "message"),
    [(np.ones((99, 3)), "has 3 columns, but the model takes 5"), (np.full(99, 2.5), "whole counts")],
)
def test_data_of_the_wrong_shape_are_named(storm, data, message):
    with pytest.raises(tvsim.InputError, match=message):
        tvsim.run_study(storm, data=data)


def test_dataset_too_large_for_memory_is_refused_beforehand():
    with pytest.raises(tvsim.InputError, match=r"dataset needs [\d,.]+ GB.*summaries"):
        tvsim.run_study(overrides={"seeds": 100_000})


def test_own_data_are_not_cut_to_the_synthetic_length_and_idle_seeds_are_named():
    data = np.random.default_rng(0).normal(size=(2100, 3))
    settings = {
        "model.n": 3,
        "seeds": 2,
        "regimes": {"plain": {}},
        "methods": [{"algorithm": "online_gradient"}],
    }
    study = tvsim.run_study("tracking", data=data, overrides=settings)
    assert study.samples == 2100 and "one and the same run" in tvsim.format_table(study, "markdown")
    assert tvsim.run_study("tracking", data=data, overrides=settings | {"data.samples": 99}).samples == 99


def small(**settings):
    return {
        "data.samples": 200,
        "regimes": {"plain": {}},
        "methods": [{"algorithm": "online_gradient"}],
    } | settings


def test_no_prediction_step_is_a_column_of_its_own():
    study = tvsim.run_study(
        "unconstrained", overrides=small(methods=[{"algorithm": "tv_ekf", "P": [1, np.int64(0)]}])
    )
    errors = study.mean_error.values.ravel()
    assert tvsim.summarize(study)[["P", "mean"]].values.tolist() == [[1, errors[0]], [0, errors[1]]]
    assert "(P, C) = (0, 1)" in tvsim.format_table(study, "markdown")


def test_a_study_never_overwrites_what_it_reads_and_remembers_whose_data_it_used(tmp_path, command):
    rows = pd.DataFrame(
        np.random.default_rng(0).normal(size=(2, 80, 5)).reshape(160, 5), columns=list("abcde")
    )
    for name, part in (("own.nc", rows[:80]), ("own.csv", rows[:80]), ("other.csv", rows[80:])):
        tvsim.write_series(
            xr.DataArray(part.values, {"time": np.arange(80), "signal": list("abcde")}), tmp_path / name
        )
    scenario = tmp_path / "s.toml"
    scenario.write_text(
        'model = "ride_hailing"\ndata.file = "own.nc"\nmethods = [{algorithm = "online_gradient"}]'
    )
    with pytest.raises(tvsim.InputError, match="would be overwritten"):
        tvsim.run_study(scenario, out=tmp_path / "own.nc")
    assert (
        "would be overwritten"
        in command("run", "s.toml", "--set=data.file=own.csv", "--table=own.csv").stderr
    )
    tvsim.run_study(scenario, data=tmp_path / "other.csv", out=tmp_path / "study.nc").close()
    with pytest.raises(tvsim.InputError, match=r"was run on other\.csv"):
        tvsim.run_study(tmp_path / "study.nc")


def test_gaps_and_idle_keys_are_reported(caplog):
    data = np.where(np.arange(200)[:, None] == 99, np.nan, np.ones(5))
    study = tvsim.run_study("unconstrained", data=data, overrides=small(**{"data.noise": 9}))
    assert "5 values are missing" in tvsim.format_table(study, "markdown")
    assert "data.noise_deviation: without effect" in caplog.text
    with pytest.raises(tvsim.InputError, match=r"data\.missing is for a file"):
        tvsim.run_study("unconstrained", data=data, overrides={"data.missing": -200})


def test_a_learned_forecast_takes_any_sampling_period():
    settings = small(
        regimes={"a": {"predictor": "learned"}}, methods=[{"algorithm": "prediction_correction"}]
    )
    fast, slow = (tvsim.run_study("unconstrained", overrides=settings | {"dt": dt}).x for dt in (0.5, 1))
    np.testing.assert_array_equal(fast, slow)
