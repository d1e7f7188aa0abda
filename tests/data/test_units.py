"""A table is read alike in any unit of its time and of each column."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from tvsim.data import read_series

UNITS = [1e-9, 1 / 60, 1, 1000 / 3, 1e6, 2.5e6 + 0.5, 1e18 / 7]


def table_of(times, values, header="time,a,b"):
    rows = (",".join(map(repr, row)) for row in np.column_stack([times, values]).tolist())
    return "\n".join(filter(None, [header, *rows]))


@pytest.mark.parametrize("unit", UNITS)
def test_gaps_order_and_range_are_alike_in_any_unit(read, unit):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 2)) * 10.0 ** rng.uniform(-6, 6, 2)
    kept = rng.permutation(np.delete(np.arange(60), [20, 21]))
    series = read(table_of(unit * kept, values[kept]), start=4.5 * unit, end=50 * unit)
    values[[20, 21]] = np.nan
    np.testing.assert_array_equal(series, values[5:50])
    np.testing.assert_allclose(series.time / unit, np.arange(5, 50), rtol=1e-6)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("width", [10, 2.5])
def test_bins_hold_the_same_rows_in_any_unit(read, unit, width):
    steps = np.delete(np.arange(20, 120), range(30, 40))
    values = np.random.default_rng(0).normal(size=(len(steps), 2))
    series = read(table_of(unit * steps, values), bin=width * unit, combine="sum")
    expected = pd.DataFrame(values).groupby(steps // width).sum().reindex(np.arange(20 / width, 120 / width))
    np.testing.assert_allclose(series, expected)
    np.testing.assert_allclose(series.time / unit, width * expected.index, rtol=1e-6)


@pytest.mark.parametrize("unit", [0.001, 1, 1000])
def test_a_clock_with_no_name_is_found_in_any_unit(read, unit):
    values = np.random.default_rng(0).normal(size=(30, 2))
    np.testing.assert_array_equal(read(table_of(unit * np.arange(30), values, "")), values)


@pytest.mark.parametrize(
    ("name", "step"), [("timestamp", 10), ("timestamp", 0.02), ("time", 1 / 30), ("Time (s)", 1 / 24)]
)
def test_a_clock_is_not_taken_for_a_spreadsheets_days_by_its_size(read, name, step):
    times = 30_000 + step * np.arange(40)
    np.testing.assert_allclose(read(table_of(times, np.ones((40, 2)), f"{name},a,b")).time, times)


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1e-12), (1e-6, 1e6)])
def test_a_total_is_told_from_a_sample_in_any_unit(read, units):
    values = np.column_stack([np.arange(8) % 3 + 1.5, np.tile([1, -1.1], 4)]) * units
    for last, is_total in ((values.sum(axis=0), True), (2 * values.sum(axis=0), False)):
        text = pd.DataFrame([*values, last], columns=["a", "b"]).to_csv(index=False)
        assert ("the sum of the others" in read(text).notes) == is_total


def test_a_spreadsheets_times_may_step_by_less_than_a_second(read, tmp_path):
    book = openpyxl.Workbook()
    for row in [("Time", "x"), *((datetime.timedelta(seconds=k / 10), k % 3) for k in range(20))]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    np.testing.assert_allclose(read_series(tmp_path / "book.xlsx").time, np.arange(20) / 10)
    series = read(table_of(45362 + np.arange(20) / 864_000, np.ones((20, 2)), "Date,a,b"))
    np.testing.assert_array_equal(series.time, pd.date_range("2024-03-11", periods=20, freq="100ms"))
