"""Every writer on a full disk, and after a kill."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr

import tvsim
from tvsim.storage.files import atomic_path

resource = pytest.importorskip("resource", reason="this system cannot limit a file's size")

SERIES = xr.DataArray(np.random.default_rng(0).normal(50, 3, (3000, 2)), dims=("time", "signal"))
SMALL_STUDY = {"model.n": 2, "only.algorithms": ["online_gradient"], "seeds": 1}


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def study():
    return tvsim.run_study("tracking", data=SERIES.values[:200], overrides=SMALL_STUDY)


def write_series(_, path):
    tvsim.write_series(SERIES, path)


def write_design(_, path):
    tvsim.design_static_gain(1, 1, zeta_p=0.5, zeta_c=0.5, drift=1).save(path)


def write_study(_, path):
    tvsim.run_study("tracking", data=SERIES.values[:200], overrides=SMALL_STUDY, out=path)


@pytest.mark.parametrize(
    ("name", "write", "room"),
    [
        *((f"x.{suffix}", write_series, 5000) for suffix in ("csv", "parquet", "xlsx")),
        pytest.param("x.nc", write_series, 5000, marks=pytest.mark.quick),
        ("x.nc", write_series, 0),
        ("gain.json", write_design, 50),
        ("table.md", tvsim.write_table, 50),
        ("report.html", tvsim.write_report, 5000),
        ("study.nc", write_study, 50),  # a piece does not fit
        ("study.nc", write_study, 30_000),  # the pieces fit, and the dataset does not
    ],
)
@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_full_disk_names_the_file_and_keeps_the_old_one(tmp_path, study, name, write, room):
    path = tmp_path / name
    path.write_text("old")
    with pytest.raises(OSError, match=r"not written.*Make room") as failure, files_limited_to(room):
        write(study, path)
    assert failure.value.filename.startswith(str(path)) and path.read_text() == "old"
    assert not list(tmp_path.rglob(".*"))
    write(study, path)
    assert os.listdir(tmp_path) == [name] and path.read_bytes() != b"old"


@pytest.fixture
def windows(monkeypatch):
    """As there, a file cannot be replaced while it is open, here or for some tries in a virus scanner."""
    replace, scanned = Path.replace, []

    def refusing(source, target):
        if (scanned and scanned.pop()) or str(target) in [
            file.path for file in psutil.Process().open_files()
        ]:
            raise PermissionError(13, "Access is denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr("tvsim.storage.files._PAUSES", [0] * 7)
    return scanned


def test_a_file_that_is_held_for_a_moment_is_written_and_one_held_for_good_is_kept(tmp_path, windows):
    windows += [True] * 3
    write_series(None, path := tmp_path / "x.csv")
    with path.open() as held, pytest.raises(OSError, match=r"not written.*has it open"):
        write_design(None, path)
    assert held.closed and len(tvsim.read_series(path)) == 3000 and os.listdir(tmp_path) == ["x.csv"]


def test_a_study_is_written_again_or_refused_before_the_work(tmp_path, windows):
    def run(**options):
        return tvsim.run_study("tracking", data=SERIES.values[:200], overrides=SMALL_STUDY, **options)

    first = run(out=(path := tmp_path / "study.nc"))
    xr.testing.assert_allclose(first.x, run(out=path).x)
    with tvsim.open_study(path), pytest.raises(tvsim.InputError, match="an earlier result has it open"):
        run(out=path, progress=lambda *_: pytest.fail("the work began"))


def test_a_name_that_starts_with_a_tilde_is_a_file_s(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("~units.csv").write_text("most\n1\n2\n")
    problem = tvsim.build_model(
        "sum((x - p*y)**2)", parameters={"p": {"file": "~units.csv", "column": "most"}}
    )
    np.testing.assert_allclose(problem.solve(tvsim.read_series("~units.csv").values[:, 0]), [1, 4])
    with pytest.raises(tvsim.InputError, match="no such file"):
        tvsim.load_model("~model.toml")


def test_an_error_about_another_file_keeps_that_file_s_name(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"), atomic_path(tmp_path / "out"):
        (tmp_path / "absent").read_text()


WRITER = """
import sys
from tvsim.storage.files import atomic_path
with atomic_path(sys.argv[1]) as scratch:
    scratch.write_text("new")
    print(flush=True)
    input()
"""


@contextmanager
def halfway_through_writing(path):
    line = [sys.executable, "-c", WRITER, path]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        yield writer


def test_the_next_writer_clears_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    saved, busy, bystander = tmp_path / "saved.csv", tmp_path / "busy.csv", tmp_path / ".tvsim-notes"
    saved.write_text("old"), bystander.touch()
    with halfway_through_writing(busy) as live:
        of_the_living = set(tmp_path.iterdir())
        with halfway_through_writing(saved) as doomed:
            doomed.send_signal(signal.SIGKILL)
        assert set(tmp_path.iterdir()) > of_the_living
        tvsim.write_series(SERIES, tmp_path / "next.csv")
        assert set(tmp_path.iterdir()) == {*of_the_living, tmp_path / "next.csv"}
        live.communicate(b"\n")
    assert (saved.read_text(), busy.read_text()) == ("old", "new")
    assert list(tmp_path.glob(".*")) == [bystander]
