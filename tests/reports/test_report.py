import html
import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

from tvsim.cli.app import app
from tvsim.errors import InputError
from tvsim.reports import format_table, write_report
from tvsim.reports.finding import finding_of
from tvsim.reports.page import explorer
from tvsim.reports.text import study_table
from tvsim.studies import summarize


@pytest.fixture
def plain(study):
    """Without proofs, which are slow to plot."""
    return study.drop_vars(["bound", "certificate", "uncertified", "design"])


def with_errors(study, errors):
    """A baseline and a filter with these mean errors, by regime, method and seed."""
    errors = np.array(errors, float)
    cells = study.drop_dims("time").isel(method=[0, 1], seed=[0] * errors.shape[2])
    status = np.where(np.isnan(errors), "diverged", "ok")
    return cells.assign(mean_error=(cells["mean_error"].dims, errors), status=(cells["status"].dims, status))


@pytest.mark.parametrize(
    ("errors", "headline"),
    [
        ([[[10], [5]], [[10], [9]]], "A filter beats every baseline in both regimes."),
        ([[[10], [15]], [[10], [np.nan]]], "The filters lose: a baseline beats them in both regimes."),
        ([[[10], [5]], [[10], [20]]], "in 1 of 2 regimes; a baseline wins in 1."),
        (
            [[[10], [9.9]], [[10], [20]]],
            "in none of 2 regimes; a baseline wins in 1; 1 is too close to call.",
        ),
        ([[[0], [0]], [[0], [0]]], "too close to call in both regimes."),
        ([[[np.nan]] * 2] * 2, "Every method failed."),
        # A small, steady lead counts, and a large, erratic one does not.
        (
            [[[10, 20, 30], [9.9, 19.9, 29.9]], [[10, 20, 30], [20, 5, 10]]],
            "in 1 of 2 regimes; 1 is too close to call.",
        ),
    ],
)
def test_the_finding_follows_the_numbers(study, errors, headline):
    assert finding_of(with_errors(study, errors)).headline.endswith(headline)


def test_without_a_baseline_the_finding_claims_no_win(study):
    headline = finding_of(
        with_errors(study, [[[10], [5]]] * 2).assign_coords(algorithm=("method", ["tv_ekf"] * 2))
    ).headline
    assert headline.endswith("has the least error in 2 of 2 regimes.")


@pytest.mark.parametrize("seeds", [1, 3])
def test_the_table_and_the_finding_agree_on_the_best(study, seeds):
    rng, outcomes = np.random.default_rng(seeds), set()
    for errors in [np.full((2, 2, seeds), [[0.19885], [0.19853]]), *rng.uniform(10, 10.6, (20, 2, 2, seeds))]:
        cells = with_errors(study, errors)
        marks = summarize(cells)["best"].values.reshape(2, 2).tolist()
        for verdict, marked in zip(finding_of(cells).verdicts, marks, strict=True):
            assert marked == [verdict.outcome == "baseline ahead", verdict.outcome == "filter ahead"]
            outcomes.add(verdict.outcome)
    assert "too close to call" in outcomes and len(outcomes) > 1


def test_the_printed_table_starts_with_the_finding(study):
    _, finding, legend, *_ = study_table(with_errors(study, [[[10], [5]], [[10], [40]]])).split("\n\n")
    headline, widest, other = finding.splitlines()
    assert headline == "A filter beats every baseline in 1 of 2 regimes; a baseline wins in 1."
    assert "online_gradient C=1 has a mean error of 10.0, 75% below the 40.0" in widest
    assert other.startswith("  good: ") and "50% below" in other and legend.startswith("Mean error")


def test_a_stored_method_that_is_unknown_here_is_shown_and_not_called_a_baseline(plain, text_of):
    cells = with_errors(plain, [[[10], [5]]] * 2).assign_coords(algorithm=("method", ["theirs", "tv_ekf"]))
    assert "has the least error in 2 of 2 regimes" in text_of(cells)
    assert "| online_gradient | 10.0 " in format_table(cells)


@pytest.mark.parametrize(
    ("rival", "words"), [(2, "beats every"), (1.01, "too close"), (0.5, "loses to “smooth")]
)
def test_the_finding_of_track_is_honest(tracked, rival, words):
    scores = {"score": ("approach", [1, 1, 3, rival, 3]), "score_error": ("approach", [0, 0, 0.1, 0.1, 0.1])}
    dataset = tracked.to_dataset().assign(scores)
    assert words in finding_of(dataset).headline
    assert ("| **" in format_table(dataset)) == (words != "too close")


def test_the_command_writes_the_page_and_the_table(plain, tmp_path):
    plain.to_netcdf(tmp_path / "a b.nc")
    for flags in ([], ["--table", str(tmp_path / "table.md")]):
        assert CliRunner().invoke(app, ["report", str(tmp_path / "a b.nc"), *flags]).exit_code == 0
    assert "tvsim run 'a b.nc'<" in html.unescape((tmp_path / "a b.html").read_text("utf-8"))
    assert "online_gradient" in (tmp_path / "table.md").read_text("utf-8")


def test_a_study_of_a_file_is_repeated_with_that_file(plain, text_of):
    text = text_of(plain.assign_attrs(origin="trips; x.csv", sha256="abc123", synthetic=0))
    assert "--data 'trips; x.csv'" in text and "abc123" in text and "synthetic" not in text


def test_a_proof_that_fails_its_check_shows_no_bound(study, text_of):
    cell = study.isel(regime=[0], method=[0]).copy(deep=True)
    bound = f"{cell['bound'].item():.1f}"
    assert bound in text_of(cell)
    proof = json.loads(cell["certificate"].item()) | {"zeta_c": 0.999}
    text = text_of(cell.assign(certificate=(cell["certificate"].dims, [[[json.dumps(proof)]]])))
    assert "fails its check" in text and bound not in text


def test_summaries_with_many_seeds_and_methods(plain, text_of):
    many = plain.drop_dims("time").isel(seed=[0] * 30, method=[0] + [1] * 149)
    names = [f"m{i}" for i in range(150)]
    many = many.assign_coords(seed=range(30), method=names, variant=("method", names))
    text = text_of(many)
    assert all(part in text for part in ("over 30 seeds", "100 of 150 methods", "kept no time series"))


def test_every_run_may_fail(plain, text_of):
    assert "Every method failed" in text_of(plain.isel(method=3))


def test_a_long_wide_run_keeps_the_page_small(plain, text_of, tmp_path, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_VALUES", 10_000)
    text_of(plain.drop_dims("time"))
    empty = (tmp_path / "page.html").stat().st_size
    big = plain.drop_vars(["y", "y_mean", "K"]).isel(time=np.arange(3000) % 576, state=np.arange(207) % 2)
    text = text_of(big.assign_coords(time=np.arange(3000)))
    assert "3,000 samples are thinned" in text and "1 of the 207 entries" in text
    assert (tmp_path / "page.html").stat().st_size - empty < 8 * 10_000


def test_track_without_later_rows_claims_nothing(tracked, text_of):
    text = text_of(tracked.to_dataset().drop_dims("approach"))
    assert "was not compared" in text and "has no certificate" in text
    assert "tvsim track tracking --train 120 --data wave.csv" in text


def test_a_wrong_or_newer_file_is_refused_and_the_old_page_stays(plain, tracked, tmp_path):
    page, file = tmp_path / "page.html", tmp_path / "file.nc"
    page.write_text("old")
    summaries = plain.drop_dims("time")
    for write, message in [
        (lambda path: None, "no such file"),
        (lambda path: path.write_text("time,a\n"), "not a netCDF file"),
        (xr.Dataset({"a": 1}).to_netcdf, "neither a study nor"),
        (summaries.assign_attrs(format_version=99).to_netcdf, "version is 99.*Upgrade"),
        (tracked.to_dataset().assign_attrs(format_version=99).to_netcdf, "version is 99.*Upgrade"),
        (summaries.drop_vars("status").to_netcdf, "lost its 'status'"),
        (summaries.assign_attrs(problem="{").to_netcdf, "'problem' is damaged"),
    ]:
        write(file)
        with pytest.raises(InputError, match=rf"file\.nc: .*{message}"):
            write_report(file, page)
    assert page.read_text() == "old"
    with pytest.raises(InputError, match=r"must end in \.html"):
        write_report(plain, file)


def test_a_result_of_track_in_format_1_opens_whole(text_of):
    path = Path(__file__).with_name("synthetic_track_v1.nc")
    stored = xr.load_dataset(path)
    assert (stored.x.shape, stored.y.shape, stored.decisions.shape) == ((60, 2), (60, 2), (5, 60, 2))
    np.testing.assert_allclose(stored.decisions.sel(approach="solve_each_sample"), stored.y, atol=1e-9)
    assert f"{stored.score.values[0]:.5g}" in text_of(path)
