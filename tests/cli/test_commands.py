import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import tvsim


def test_help_and_the_catalog_need_no_numerical_library():
    script = """
import sys
from tvsim.cli.app import app
for arguments in (["--help"], ["run", "--help"], ["track", "--help"], ["report", "--help"], ["list"]):
    app(arguments, standalone_mode=False)
assert not {"numpy", "pandas", "jax", "control", "sympy", "cvxpy", "xarray"} & set(sys.modules)
"""
    shown = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    assert all(word in shown for word in ("--scheduler", "--day-first", "ride_hailing", "unconstrained"))


def test_plain_run_prints_the_table_and_says_that_its_data_are_synthetic(command, tmp_path):
    done = command("run", "--out", "study.nc", own_process=True)
    assert done.returncode == 0 and "synthetic" in done.stdout and "reference path" in done.stdout
    study = xr.load_dataset(tmp_path / "study.nc")
    assert study.mean_error.shape == (5, 12, 1) and study.sizes["time"] == 8640
    cell = study.sel({"regime": "good_prediction", "method": "tv_ekf P=1 C=1", "seed": 0})
    expected = f"{cell.mean_error:.1f} ({cell.error_q25:.1f}, {cell.error_q75:.1f}) <*"
    assert re.search(rf"tv_ekf +{re.escape(expected)}", done.stdout)

    demand = study.y.sel(regime="good_prediction", seed=0).sum("signal").values
    day, week = (np.corrcoef(demand[lag:], demand[:-lag])[0, 1] for lag in (288, 2016))
    assert 0.5 < day < week


def test_shown_files_can_be_edited_and_run_with_reader_flags(command, tmp_path):
    (tmp_path / "cost.toml").write_text(command("show", "tracking").stdout)
    (tmp_path / "mine.toml").write_text(
        command("show", "scenarios/tracking").stdout.replace('"tracking"', '"cost.toml"')
    )
    rows = "".join(f"{k % 7};{k % 5},5;-9\n" for k in range(100))
    (tmp_path / "data.csv").write_text(f"a;b;c\n{rows}")
    settings = [
        "--set",
        "model.n=2",
        "--set",
        "only.algorithms=online_gradient,solve_each_sample",
        "--set",
        "seeds=2",
    ]
    done = command(
        "run", "mine.toml", "--data", "data.csv", "--columns", "b,a", *settings, "--out", "mine.nc"
    )
    assert done.returncode == 0 and "95% confidence interval" in done.stdout
    assert xr.load_dataset(tmp_path / "mine.nc").y[0, 0, 3].values.tolist() == [3.5, 3]
    assert "Give that file with --data" in command("run", "mine.nc").stderr


def test_design_prints_and_saves_certificates(command, tmp_path):
    done = command("design", "constrained", "--set", "only.regimes=good_prediction", "--save", "gains")
    design = tvsim.load_design(tmp_path / "gains" / "good_prediction-tv_contract_P5_C5.json")
    assert design.certified and str(design) in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "unconstraind"], "Did you mean 'unconstrained'"),
        (["run", "--data", "absent.csv"], "absent.csv"),
        (["run", "--set", "seeds"], "KEY=VALUE"),
        (["run", "--out", "nowhere/study.nc"], "does not exist"),
        (["run", "--out", "study.csv"], "must end in .nc"),
        (["show", "portfoli"], "Did you mean 'portfolio'"),
    ],
)
def test_mistake_gives_one_message_and_status_2(command, arguments, message):
    done = command(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1) and message in done.stderr
