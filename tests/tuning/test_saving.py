import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tvsim.blocks.forecasters import OutsideForecaster
from tvsim.errors import InputError
from tvsim.tuning import load_filter, track, tune

VERSION_1 = Path(__file__).with_name("synthetic_filter_v1.json")
RELEASED = Path(__file__).with_name("synthetic_filters_v1")
NEXT_DECISIONS = json.loads((RELEASED / "next_decisions.json").read_text())
TIME = np.arange(600)[:, None]
RANDOM = np.random.default_rng(0)
Y = 200 + 60 * np.sin(2 * np.pi * TIME / 48 + np.arange(5) / 3) + 15 * RANDOM.standard_normal((600, 5))
Y[[20, 350], 1] = np.nan
TABLE = pd.DataFrame(Y, pd.date_range("2024-01-01", periods=600, freq="30min"), list("abcde"))


@pytest.fixture(scope="module")
def tuned():
    return tune("ride_hailing", TABLE[:300])


@pytest.fixture
def saved(tuned, tmp_path):
    tuned.save(tmp_path / "filter.json")
    return tmp_path / "filter.json"


@pytest.mark.parametrize(
    ("model", "algorithm"),
    [
        ("ride_hailing", "auto"),
        pytest.param("ride_hailing", "tv_contract", marks=pytest.mark.exhaustive),
        ("sparse_regression", "auto"),
        pytest.param("sparse_regression", "tv_ekf", marks=pytest.mark.exhaustive),
    ],
)
def test_a_resumed_filter_makes_the_decisions_of_an_unbroken_run(model, algorithm, tmp_path):
    y = Y if model == "ride_hailing" else np.random.default_rng(1).uniform(-1, 1, (600, 6))
    unbroken = tune(model, y[:300], algorithm=algorithm)
    unbroken.save(tmp_path / "filter.json")
    resumed = load_filter(tmp_path / "filter.json")
    np.testing.assert_array_equal(resumed.run(y[300:]), unbroken.run(y[300:]))
    assert (resumed.samples, resumed.missing, str(resumed)) == (600, unbroken.missing, str(unbroken))
    assert str(resumed.innovations) == str(unbroken.innovations)


def test_columns_are_matched_by_name(saved):
    np.testing.assert_array_equal(
        track(load_filter(saved), TABLE[300:][list("edcba")]).x, load_filter(saved).run(Y[300:])
    )
    with pytest.raises(InputError, match="tuned on the column 'b', but these data have 'z'"):
        load_filter(saved).run(TABLE.rename(columns={"b": "z"}))


def test_rows_absent_since_the_save_count_as_missing(saved, caplog):
    bridged = load_filter(saved).run(np.where(TIME < 310, np.nan, Y)[300:])
    late = pd.concat([TABLE[310:], TABLE[:10].shift(600, freq="30min")])
    np.testing.assert_allclose(load_filter(saved).run(late)[:290], bridged[10:], rtol=1e-9)
    assert "10 times absent before" in caplog.text


@pytest.mark.exhaustive
def test_killing_the_process_while_it_saves_leaves_the_previous_file_whole(saved):
    script = """
import pathlib, sys
from tvsim.tuning import load_filter

def stall_halfway(path, text, **options):
    path.write_bytes(text[: len(text) // 2].encode())
    print("halfway", flush=True)
    sys.stdin.read()

tuned = load_filter(sys.argv[1])
pathlib.Path.write_text = stall_halfway
tuned.save(sys.argv[1])
"""
    before = saved.read_bytes()
    with subprocess.Popen(
        [sys.executable, "-c", script, saved], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        assert process.stdout.readline().strip() == b"halfway"
        process.kill()
    assert saved.read_bytes() == before
    assert load_filter(saved).samples == 300


def test_a_file_of_version_1_goes_on_following_its_wave():
    tuned = load_filter(VERSION_1)  # tuned on 10 + 3·sin(2πk/4 + 1), with synthetic noise of 0.1
    expected = 10 + 3 * np.sin(2 * np.pi * np.arange(tuned.samples, tuned.samples + 4) / 4 + 1)
    np.testing.assert_allclose(tuned.run(np.full(4, np.nan))[:, 0], expected, atol=0.3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in ("outliers", "regression") else pytest.mark.exhaustive)
        for name in NEXT_DECISIONS
    ],
)
def test_a_filter_of_version_1_makes_the_decisions_that_its_release_made(name, tmp_path):
    """The files and the decisions were written by commit b451efe, on synthetic data. Never write them again."""
    expected, opened = NEXT_DECISIONS[name], load_filter(RELEASED / f"{name}.json")
    opened.save(tmp_path / "again.json")
    for tuned in (opened, load_filter(tmp_path / "again.json")):
        assert len(tuned.state) == expected["states"]
        np.testing.assert_allclose(tuned.run(expected["y"]), expected["x"], rtol=1e-9, atol=1e-12)
        np.testing.assert_allclose(tuned.predict(), expected["ahead"], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["local_clock", pytest.param("constraints", marks=pytest.mark.exhaustive)])
def test_a_filter_of_version_2_makes_the_decisions_that_its_release_made(name):
    """The files hold synthetic data, and the later rows cross a change of the clock. Never write them again."""
    folder = Path(__file__).with_name("synthetic_filters_v2")
    expected = json.loads((folder / "next_decisions.json").read_text())[name]
    later = pd.DataFrame(expected["y"])
    later.index = pd.date_range(expected["start"], periods=len(later), freq="h", tz="Europe/Berlin")
    tuned = load_filter(folder / f"{name}.json")
    np.testing.assert_allclose(tuned.run(later), expected["x"], rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(tuned.interval(0.9), expected["interval"], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stored: json.dumps(stored | {"format_version": 9}), "version is 9.*Upgrade"),
        (lambda stored: json.dumps(stored)[:-9], "not a whole saved filter"),
        (lambda stored: "[1, 2]", "not a saved filter"),
        (lambda stored: json.dumps(stored | {"recipe": {}}), "damaged"),
        (lambda stored: json.dumps(stored | {"state": [1.0]}), "the state has shape"),
    ],
)
def test_a_bad_file_is_refused_by_name(spoil, message, tmp_path):
    (tmp_path / "bad.json").write_text(spoil(json.loads(VERSION_1.read_text())))
    with pytest.raises(InputError, match=rf"bad\.json: .*{message}"):
        load_filter(tmp_path / "bad.json")


@pytest.mark.exhaustive
def test_a_filter_with_python_code_is_refused_and_the_old_file_kept(saved):
    before = saved.read_bytes()
    tuned = tune("tracking", Y[:10, 0], members=[OutsideForecaster(np.negative, 1)])
    with pytest.raises(InputError, match="written in Python"):
        tuned.save(saved)
    assert saved.read_bytes() == before


def test_rows_of_another_spacing_get_a_warning(saved, caplog):
    load_filter(saved).run(TABLE[300::2])
    assert "1800 s apart, but these are 3600 s apart" in caplog.text


def test_a_long_gap_is_bridged_like_so_many_missing_rows(saved):
    skipping, running = load_filter(saved), load_filter(saved)
    skipping.skip(1030)
    running.run(np.full((1030, 5), np.nan))
    np.testing.assert_allclose(skipping.step(Y[300]), running.step(Y[300]), rtol=1e-9)
