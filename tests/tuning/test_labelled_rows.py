"""Rows given one at a time get the decisions of the table that they come from."""

import numpy as np
import pandas as pd
import pytest

from tvsim import LiveTracker, track, tune

TIMES = pd.date_range("2024-03-28", periods=130, freq="h", tz="Europe/Berlin")
WHOLE = pd.DataFrame(np.random.default_rng(0).normal([500, 20], 3, (130, 2)), TIMES, ["north", "south"])
HOLED = WHOLE.drop(TIMES[[30, 31, 100, 110, 111]])


@pytest.fixture(scope="module")
def expected():
    """From a plain array, whose absent rows are NaN."""
    x = track("tracking", HOLED.reindex(TIMES).to_numpy(), train=100, periods=[]).x
    return pd.DataFrame(x.values, TIMES).loc[HOLED.index[98:]]


def test_track_sorts_and_fills_a_frame(expected):
    x = track("tracking", HOLED[::-1], train=100, periods=[]).x
    np.testing.assert_allclose(x.sel(time=expected.index.tz_convert(None)), expected)


def test_a_tuned_filter_matches_names_and_counts_absent_rows(expected):
    tuned = tune("tracking", HOLED[:98], periods=[])
    decisions = [tuned.step(row) for _, row in HOLED[98:][["south", "north"]].iterrows()]
    np.testing.assert_allclose(decisions, expected)


def test_a_live_tracker_takes_its_names_from_the_first_row(expected):
    live = LiveTracker("tracking", 100, periods=[])
    decisions = [live.step(row[::-1] if k % 2 else row) for k, (_, row) in enumerate(HOLED.iterrows())]
    np.testing.assert_allclose(decisions[98:], expected)
    assert live.filter.names == ["north", "south"]
