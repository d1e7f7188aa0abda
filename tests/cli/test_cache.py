"""Whatever state the cache of compiled code is in, it costs time and nothing else."""

import os
import site
import subprocess
import sys
import tarfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tvsim.cli.cache import keep_compiled_code

pytestmark = pytest.mark.skipif(os.name != "posix", reason="this needs POSIX limits and paths")

PROJECT = Path(__file__).parents[2]
SMALL_STUDY = ["data.samples=300", "only.regimes=good_prediction", "only.algorithms=online_gradient"]
COMPILING = """
import resource, sys
from tvsim.cli.process import configure
configure()
import jax, numpy
if sys.argv[1] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
jax.monitoring.register_event_listener(lambda event, **_: event.endswith("cache_hits") and print("found"))
assert jax.jit(lambda x: x + 1)(numpy.float32(1)) == 2
"""


def run(cache, *line, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"TVSIM_CACHE": str(cache), **variables}
    done = subprocess.run(line, cwd=cache.parent, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


@pytest.mark.quick
@pytest.mark.exhaustive
def test_a_cache_that_is_full_or_cut_short_heals_also_under_two_processes(tmp_path):
    def compiling(disk):
        return run(tmp_path, sys.executable, "-c", COMPILING, disk)

    said = compiling("full")[1]
    assert said.startswith(f"{tmp_path}: ") and said.count("\n") == 1 and not os.listdir(tmp_path)
    assert compiling("free") == ("", "")
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:100])
    with ThreadPoolExecutor() as pool:
        assert [said for _, said in pool.map(compiling, ["free"] * 2)] == ["", ""]
    if (outcome := compiling("free")) == ("", ""):  # one process removed what the other had just written
        outcome = compiling("free")
    assert outcome == ("found\n" * len(os.listdir(tmp_path)), "") and outcome[0]


@pytest.mark.parametrize("fault", ["read-only", "a file"])
def test_a_cache_that_cannot_be_written_is_not_used(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(os, "environ", {"TVSIM_CACHE": str(tmp_path / "cache")})
    if fault == "a file":
        (tmp_path / "cache").touch()
    else:  # the superuser, as whom CI runs, may write anywhere
        monkeypatch.setattr(os, "access", lambda *_: False)
    keep_compiled_code()
    assert list(os.environ) == ["TVSIM_CACHE"]


@pytest.mark.exhaustive
def test_two_installations_share_a_cache_that_the_release_left(tmp_path):
    cache, python = tmp_path / "cache", tmp_path / "venv" / "bin" / "python"
    study = ["-m", "tvsim", "run", *(word for setting in SMALL_STUDY for word in ("--set", setting))]
    archive = subprocess.run(["git", "archive", "-o", tmp_path / "release.tar", "b2518e0"], cwd=PROJECT)
    if archive.returncode:
        pytest.skip("this needs a clone with its history")
    with tarfile.open(tmp_path / "release.tar") as files:
        files.extractall(tmp_path / "release", filter="data")
    run(cache, sys.executable, *study, PYTHONPATH=str(tmp_path / "release"))
    assert list(cache.glob("*.program"))

    # Only tvsim is installed anew. The libraries are those of the tests.
    run(cache, sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    (packages,) = tmp_path.glob("venv/lib/*/site-packages")
    (packages / "libraries.pth").write_text("\n".join(site.getsitepackages()))
    pip = [python, "-m", "pip", "-q", "--disable-pip-version-check"]
    run(cache, *pip, "wheel", "--no-deps", "--no-build-isolation", PROJECT, PYTHONPATH="")
    (wheel,) = tmp_path.glob("tvsim-*.whl")
    tables = set()
    for runs in (1, 2):  # the fault was in the second run after the second installation
        run(cache, *pip, "install", "--no-deps", "--no-compile", "--ignore-installed", wheel, PYTHONPATH="")
        tables |= {run(cache, python, *study, PYTHONPATH="")[0] for _ in range(runs)}
    assert (packages / "tvsim").is_dir() and len(tables) == 1 and "online_gradient" in tables.pop()
