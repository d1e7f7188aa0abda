import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data files, which are not part of the project."""
    folder = os.environ.get("TVSIM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data not found: set TVSIM_DATA to their folder (see docs/data.md)")
    return Path(folder).resolve()
