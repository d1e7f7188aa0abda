"""A table gives one answer, whether it is a file of any format or in memory."""

import collections

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.data import read_series
from tvsim.data.labelled import laid_like
from tvsim.data.memory import read_row
from tvsim.errors import InputError
from tvsim.tuning.samples import as_series

NAN = np.nan


def random_table(rng):
    """A whole table, and some of its rows in some order."""
    rows, width = rng.integers(30, 70), rng.integers(1, 4)
    axis = rng.choice(["naive", "zoned", "periods", "seconds"])
    if axis == "periods":
        index = pd.period_range("2019-11-20", periods=rows, freq=str(rng.choice(["M", "Q", "D"])))
    elif axis == "seconds":
        index = pd.Index(rng.choice([0.25, 5]) * np.arange(rows) - 3)
    else:
        start, step = (
            rng.choice(["2023-03-25 20:00", "2023-10-28 20:00"]),
            rng.choice(["15min", "h", "D", "MS"]),
        )
        index = pd.date_range(
            str(start), periods=rows, freq=str(step), tz="Europe/Berlin" if axis == "zoned" else None
        )
    values = rng.normal(100, 30, (rows, width)).round(4)
    values[rng.random(values.shape) < 0.1] = NAN
    whole = pd.DataFrame(values, index.rename("time"), ["north", "Zürich", "北京"][:width])
    kept = np.r_[True, rng.random(rows - 2) < 0.85, True]
    given = whole[kept]
    given = [given, given[::-1], given.sample(frac=1, random_state=0)][rng.integers(3)]
    whole.iloc[~kept] = NAN
    return whole, given


def as_xarray(table):
    if getattr(table.index, "tz", None):
        return as_xarray(table.tz_convert(None)).assign_attrs(timezone=str(table.index.tz))
    return xr.DataArray(table, dims=("time", "signal"))


def arrivals(table, folder):
    """The table in every format, and in memory."""
    stamped = table.to_timestamp() if isinstance(table.index, pd.PeriodIndex) else table
    savers = {
        "t.csv": table.to_csv,
        "t.tsv": lambda path: table.to_csv(
            path, sep="\t", decimal=",", float_format="%.4f", encoding="utf-16"
        ),
        "t.csv.gz": table.to_csv,
        "t.parquet": table.to_parquet,
        "t.xlsx": (
            table.set_axis(table.index.astype(str)) if hasattr(table.index, "freq") else table
        ).to_excel,
        "t.nc": as_xarray(stamped).to_netcdf,
    }
    for name, save in savers.items():
        save(folder / name)
        yield folder / name
    yield table
    yield table.rename_axis(None)
    yield table.reset_index()
    yield pd.read_csv(folder / "t.csv")
    yield as_xarray(table).T
    yield as_xarray(stamped).to_dataset("signal")
    yield read_series(table)
    if table.shape[1] == 1:
        yield table["north"]
    else:
        yield table.melt(ignore_index=False)
        yield table.stack()


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(0, marks=pytest.mark.quick),
        1,
        2,
        *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(3, 12)),
    ],
)
def test_a_random_table_gives_one_answer_however_it_arrives(tmp_path, assert_same, seed):
    whole, given = random_table(np.random.default_rng(seed))
    zone = getattr(whole.index, "tz", None)
    expected = whole.to_timestamp() if isinstance(whole.index, pd.PeriodIndex) else whole
    for data in arrivals(given, tmp_path):
        series = as_series(data)
        assert_same(series, expected.tz_convert(None) if zone else expected)
        assert series.attrs.get("timezone") == (zone and str(zone))


def test_plain_arrays_are_taken_as_they_are():
    rows = [[3, NAN], [2, NAN], [2, NAN], [-999, NAN]]
    for data in (rows, pd.DataFrame(rows), xr.DataArray(rows)):
        series = as_series(data)
        np.testing.assert_array_equal(series, rows)
        assert "signal" not in series.coords and series.time.values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "index", [[0, 1, 0, 1], [7, 2, 40, 3], [3, 2, 1, 0], pd.Index([9, 4, 1, 0], name="id"), list("abcd")]
)
def test_an_index_that_only_labels_the_rows_leaves_them_in_place(index):
    series = as_series(as_series(pd.DataFrame({"a": [5, 1, 4, 2]}, index)))
    assert series.values.tolist() == [[5], [1], [4], [2]]
    assert series.time.values.tolist() == ([0, 1, 2, 3] if index[0] == "a" else list(index))


def test_an_array_of_xarray_keeps_its_names_whatever_its_dimensions_are_called(clean, assert_same):
    assert_same(as_series(xr.DataArray(clean, dims=("when", "zone")).T), clean)
    assert as_series(xr.DataArray(clean.values, {"z": ["a", "b"]}, ("k", "z"))).signal.values.tolist() == [
        "a",
        "b",
    ]


def test_times_finer_than_a_microsecond_are_kept():
    times = pd.date_range("2024-01-01", periods=50, freq="33333333ns")
    np.testing.assert_array_equal(as_series(pd.Series(1.0, times)).time, times)


def test_other_inputs_follow_their_rows(clean):
    given = clean.drop(clean.index[3]).sample(frac=1, random_state=0)
    series = as_series(given)
    for other in (given.to_numpy(), given.reset_index(drop=True), given[::-1]):
        np.testing.assert_array_equal(laid_like(other, series), series)


def test_a_column_with_no_values_keeps_its_place(clean):
    assert as_series(clean.assign(north=NAN)).signal.values.tolist() == ["north", "Zürich"]
    assert as_series(clean * NAN).shape == clean.shape


def test_what_was_read_is_laid_out_again_once_rows_are_taken_out(clean, assert_same):
    holed = read_series(clean).drop_isel(time=[4, 9])
    assert_same(as_series(holed), clean.drop(clean.index[[4, 9]]).reindex(clean.index))


def test_the_remedy_for_uneven_times_works_in_memory():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(
        np.random.default_rng(0).integers(10**5, size=90), "s"
    )
    table = pd.DataFrame({"a": np.arange(90.0)}, times)
    with pytest.raises(InputError, match=r"not evenly spaced.*bin.*tvsim\.read_series\(data"):
        as_series(table)
    binned = as_series(read_series(table, bin="6h", combine="mean"))
    np.testing.assert_allclose(binned, table.resample("6h").mean())
    np.testing.assert_array_equal(as_series(read_series(table, time="none")), table)


NOON = pd.Timestamp("2024-05-01 12:00")


@pytest.mark.parametrize(
    "row",
    [
        pd.Series({"b": 2, "a": 1}, name=NOON),
        pd.Series({"b": 2, "a": 1}, name=pd.Period(NOON, "h")),
        pd.Series({"when": NOON, "b": 2, "a": 1, "state": "ok"}, name=17),
        {"time": "2024-05-01 12:00", "b": 2, "a": 1},
        pd.DataFrame({"b": 2, "a": 1}, [NOON]),
        collections.namedtuple("Row", "Index b a")(NOON, 2, 1),
        xr.DataArray([[2, 1]], {"time": [NOON], "signal": ["b", "a"]})[0],
    ],
)
def test_a_row_is_matched_by_its_labels(row):
    assert read_row(row, ["a", "b"]) == ([1, 2], ["a", "b"], NOON)


def test_a_row_with_other_labels_is_refused():
    with pytest.raises(InputError, match=r"'b'.*'c'"):
        read_row({"a": 1, "c": 2}, ["a", "b"])
