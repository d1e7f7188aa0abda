import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

from tvsim.data import format_row, read_series, safe_cell, write_series, writer
from tvsim.errors import InputError

FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "\t=1", " =1", "a;=1", "＝1"]


def series_of(times, names=("a", "b, or c"), **attrs):
    values = np.random.default_rng(0).normal(size=(len(times), len(names)))
    values[1, 0] = np.nan
    return xr.DataArray(values, {"time": times, "signal": list(names)}, ("time", "signal"), attrs=attrs)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".xlsx", ".nc"])
@pytest.mark.parametrize("axis", ["rows", "numbers", "dates", "zoned"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix, axis):
    dates = pd.date_range("2023-10-28 23:00", periods=6, freq="h")
    times = {"rows": np.arange(6), "numbers": 0.1 * np.arange(6)}.get(axis, dates)
    series = series_of(times, **({"timezone": "Europe/Berlin"} if axis == "zoned" else {}))
    write_series(series, tmp_path / f"out{suffix}")
    again = read_series(tmp_path / f"out{suffix}")
    xr.testing.assert_equal(again, series)
    assert again.attrs.get("timezone") == series.attrs.get("timezone")


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx", ".nc"])
@pytest.mark.parametrize(
    ("times", "names"),
    [
        (pd.period_range("2024-01", periods=6, freq="M"), ["a", "a"]),
        (pd.to_timedelta(np.arange(6), "s"), ["a,-b", "北京"]),
        (pd.date_range("2024", periods=6, freq="250us"), ["a", "b"]),
        (pd.date_range("2024", periods=6, freq="h", tz="Asia/Tokyo"), ["a", "b"]),
    ],
)
def test_any_axis_of_pandas_can_be_written(tmp_path, suffix, times, names):
    series = series_of(times, names).rename("a/b")
    write_series(series, tmp_path / f"out{suffix}")
    xr.testing.assert_equal(read_series(tmp_path / f"out{suffix}"), read_series(series))


def test_a_row_is_the_time_in_its_zone_and_then_the_values():
    row = format_row(np.datetime64("2023-10-29T01:00"), [0.1, np.nan, 1 / 3], timezone="Europe/Berlin")
    assert row == "2023-10-29 02:00:00+01:00,0.1,,0.3333333333333333"


@pytest.mark.parametrize("separator", ",;\t")
def test_no_name_starts_a_formula_whatever_the_spreadsheet_splits_at(tmp_path, separator):
    write_series(series_of(range(3), FORMULAS), tmp_path / "out.csv")
    cells = next(csv.reader((tmp_path / "out.csv").read_text("utf-8").splitlines(), delimiter=separator))
    assert not [cell for cell in cells if cell.strip().startswith(tuple("=+-@＝"))]


def test_names_in_a_workbook_are_text(tmp_path):
    write_series(series_of(range(3), FORMULAS), tmp_path / "out.xlsx")
    assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active[1]} == {"s"}


@pytest.mark.parametrize("text", ["north", "-1.5", "a-b", "x[0]"])
def test_harmless_cells_are_unchanged(text):
    assert safe_cell(text) == text


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "out.csv"
    path.write_text("old")
    monkeypatch.setattr(writer, "format_row", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_series(series_of(range(3)), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_an_unknown_suffix_lists_the_known(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.tsv"):
        write_series(series_of(range(3)), tmp_path / "out.json")
