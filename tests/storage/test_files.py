"""Every writer on a full disk, and after a kill."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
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
