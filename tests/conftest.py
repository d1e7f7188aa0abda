import os
import subprocess
import sys
from pathlib import Path

import pytest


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
    """Run `tvsim` as its own process, in the test's folder."""

    def run(*arguments):
        line = [sys.executable, "-m", "tvsim", *map(str, arguments)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=300)

    return run
