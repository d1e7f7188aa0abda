import numpy as np
import pandas as pd
import pytest

from tvsim.data import read_series


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file."""

    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **options)

    return read


@pytest.fixture
def clean():
    """Four days of synthetic hourly samples, whose dates are ambiguous until the last."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-01-10 18:00", periods=72, freq="h", name="timestamp", unit="us")
    columns = {"north": rng.integers(500, 3000, 72), "Zürich": rng.uniform(-1500, 2500, 72).round(2)}
    return pd.DataFrame(columns, index=times)


@pytest.fixture
def assert_same():
    """Compare what was read with a DataFrame, exactly."""

    def assert_same(series, expected):
        assert series.dims == ("time", "signal")
        assert series.dtype == float
        assert series.signal.values.tolist() == list(expected.columns)
        np.testing.assert_array_equal(series.time, expected.index.to_numpy())
        np.testing.assert_array_equal(series, expected.to_numpy(float))

    return assert_same
