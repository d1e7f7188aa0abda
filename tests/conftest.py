import io
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

from tvsim.cli import main, process
from tvsim.engine.compiled import CHEAP_WAYS, allowances

if "PYTEST_XDIST_WORKER" in os.environ:  # each core has a worker, so BLAS's idle threads would only spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """Workers and the commands that they start share what they compile, in a folder that lasts for this run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="tvsim-tests-")
        config.add_cleanup(folder.cleanup)
        for name, value in {
            "compilation_cache_dir": folder.name,
            "persistent_cache_min_compile_time_secs": 0,
        }.items():
            os.environ[f"JAX_{name.upper()}"] = str(value)
            jax.config.update(f"jax_{name}", value)


@pytest.fixture(autouse=True)
def as_at_first():
    """Whether a short run compiles, and so how it rounds, must not depend on the tests that ran before."""
    allowances.cache_clear()


@pytest.fixture
def compilations():
    """A list that grows whenever JAX compiles, or finds the code in its cache."""
    events = []

    def listen(name, duration, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def always_compiled(monkeypatch):
    monkeypatch.setitem(CHEAP_WAYS, "numpy", (0, 0))


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which are not part of the project."""
    folder = os.environ.get("TVSIM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data not found: set TVSIM_DATA to their folder (see docs/data.md)")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the command line's compiled code out of the user's own cache."""
    os.environ["TVSIM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def command(tmp_path):
    """Run `tvsim` in the test's folder: in this process, which has imported and compiled much, or in its own."""

    def run(*arguments, own_process=False, feed=""):
        words = [*map(str, arguments)]
        if not own_process:
            return run_here(words, tmp_path, feed)
        line = [sys.executable, "-m", "tvsim", *words]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return run


def run_here(words, folder, feed=""):
    streams = {name: io.TextIOWrapper(io.BytesIO(), "utf-8") for name in ("stdin", "stdout", "stderr")}
    streams["stdin"] = io.TextIOWrapper(io.BytesIO(feed.encode()), "utf-8")
    log, status = logging.getLogger("tvsim"), 0
    level = log.level
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("ignore", DeprecationWarning)  # as outside a test
        patch.chdir(folder)
        patch.setattr(process, "keep_compiled_code", lambda: None)
        for name, value in {"argv": ["tvsim", *words], **streams}.items():
            patch.setattr(sys, name, value)
        for name in ("handlers", "propagate"):
            patch.setattr(log, name, getattr(log, name))
        try:
            main()
        except SystemExit as ending:
            status = ending.code
        finally:
            log.setLevel(level)
    streams["stderr"].writelines(f"{warning.message}\n" for warning in warned)
    for stream in streams.values():
        stream.seek(0)
    return subprocess.CompletedProcess(words, status, streams["stdout"].read(), streams["stderr"].read())


STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
CORTEX_M4 = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


class Toolchain:
    """Builds C without a warning, and runs programs that read and write raw doubles."""

    SANITIZED = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")

    def compile(self, compiler, *arguments):
        if shutil.which(compiler) is None:
            pytest.skip(f"{compiler} is not installed")
        target = CORTEX_M4 if compiler.startswith("arm") else []
        done = subprocess.run(
            [compiler, *STRICT, *target, *map(str, arguments)], capture_output=True, text=True
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stderr[:3000]

    def program(self, sources, compiler="gcc", flags=SANITIZED):
        executable = sources[0].with_suffix(".out")
        self.compile(compiler, *flags, *sources, "-o", executable, "-lm")

        def run(rows, *arguments):
            given = np.asarray(rows, float).tobytes()
            # The code never allocates, and the search for leaks needs rights that containers lack.
            options = {"ASAN_OPTIONS": "detect_leaks=0"}
            line = [executable, *map(str, arguments)]
            done = subprocess.run(line, input=given, capture_output=True, env=options, timeout=120)
            assert (done.returncode, done.stderr) == (0, b""), done.stderr.decode()[:3000]
            return np.frombuffer(done.stdout).reshape(len(rows), -1)

        return run


@pytest.fixture(scope="session")
def toolchain():
    return Toolchain()
