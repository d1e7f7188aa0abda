"""The CF conventions, against the netCDF library's own masks and cftime's dates."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.data import read_series
from tvsim.errors import InputError
from tvsim.tuning.samples import as_series

VALUES = 10.0 + np.arange(48) % 7
UNWRITTEN = np.ma.array(VALUES, mask=np.arange(48) == 2)
WILD = np.where(np.arange(48) == 2, 120, VALUES)


@pytest.fixture
def make(tmp_path):
    def make(kind="f8", values=VALUES, form="NETCDF4", time=None, counts=None, growing=False, **attrs):
        path = tmp_path / "t.nc"
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.createDimension("time", None if growing else len(values))
            times = file.createVariable("time", "f8", ("time",))
            times.setncatts(time or {"units": "hours since 2020-01-01"})
            times[:] = np.arange(len(values)) if counts is None else counts
            load = file.createVariable("load", kind, ("time",))
            load.setncatts(attrs)
            load[:] = values
        return path

    return make


@pytest.mark.parametrize(
    ("kind", "values", "attrs"),
    [
        *((kind, UNWRITTEN, {}) for kind in ("i2", "u2", "i4", "i8", "f4", "f8")),
        ("i2", UNWRITTEN, {"scale_factor": 0.001, "add_offset": 13.0}),
        ("f4", WILD, {"valid_range": np.float32([0, 100])}),
        ("i4", -WILD, {"valid_min": np.int32(-100)}),
        ("i2", WILD, {"scale_factor": 0.01, "valid_max": np.int16(10_000)}),
        ("f8", WILD, {"missing_value": [120.0, 121.0]}),
    ],
)
def test_fills_and_invalid_values_are_missing(make, kind, values, attrs):
    path = make(kind, values, **attrs)
    with netCDF4.Dataset(path) as file:
        expected = file["load"][:].astype(float).filled(np.nan)
    assert np.flatnonzero(np.isnan(expected)).tolist() == [2]
    np.testing.assert_allclose(read_series(path)[:, 0], expected)


def test_unsigned_bytes_have_an_unsigned_range(make):
    path = make("i1", WILD + 115, _Unsigned="true", valid_max=np.uint8(200).view("i1"))
    np.testing.assert_array_equal(read_series(path)[:, 0], UNWRITTEN.filled(np.nan) + 115)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("growing", [False, True])
def test_a_file_cut_short_is_refused(make, form, growing):
    path = make(form=form, growing=growing)
    whole = path.read_bytes()
    np.testing.assert_array_equal(read_series(path)[:, 0], VALUES)
    for lost in (1, 80, len(whole) - 40):
        path.write_bytes(whole[:-lost])
        with pytest.raises(InputError, match="cut short"):
            read_series(path)


@pytest.mark.parametrize(
    ("units", "calendar", "counts", "step"),
    [
        ("months since 2020-01-01", "standard", None, "MS"),
        ("months since 2020-01-01", "360_day", np.arange(48) + 0.5, "MS"),
        ("years since 2020-1-1 00:00:00", "standard", None, "YS"),
        ("days since 2020-01-01", "360_day", 30 * np.arange(48), "MS"),
        ("hours since 2020-01-01 02:00 +02:00", "gregorian", None, "h"),
        ("days since 0001-01-01", "proleptic_gregorian", 737424 + np.arange(48), "D"),
    ],
)
def test_units_and_calendars(make, units, calendar, counts, step):
    series = read_series(make(time={"units": units, "calendar": calendar}, counts=counts))
    np.testing.assert_array_equal(series.time, pd.date_range("2020-01-01", periods=48, freq=step))


@pytest.mark.parametrize("calendar", ["noleap", "365_day"])
def test_a_calendar_with_no_leap_day_has_no_gap_there(make, calendar):
    path = make(time={"units": "days since 2020-02-01", "calendar": calendar})
    days = pd.date_range("2020-02-01", periods=49).drop("2020-02-29")
    with xr.open_dataarray(path) as opened:
        for data in (path, opened, read_series(path)):
            np.testing.assert_array_equal(as_series(data).time, days)
            np.testing.assert_array_equal(as_series(data)[:, 0], VALUES)


@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
def test_dates_that_do_not_exist_stay_numbers(make, calendar):
    series = read_series(make(time={"units": "days since 2021-02-01", "calendar": calendar}))
    assert series.time.values.tolist() == list(range(48)) and calendar in series.notes


def test_stations_by_name_and_bounds_that_are_no_signals(tmp_path, clean, assert_same):
    stations = xr.Dataset(
        {"load": (("station", "obs"), clean.T), "time_bnds": (("obs", "nv"), np.ones((72, 2)))},
        {"time": ("obs", np.arange(72), {"units": f"hours since {clean.index[0]}", "bounds": "time_bnds"})},
    ).assign_coords(name=("station", list(clean)))
    stations.to_netcdf(tmp_path / "t.nc")
    assert_same(read_series(tmp_path / "t.nc"), clean)


@pytest.mark.parametrize("rows", [[0, 1, 3, 4, 7, 8, 9], slice(3, None), slice(None, None, 2)])
def test_the_index_that_pandas_stores_in_parquet_is_no_signal(tmp_path, rows):
    table = pd.DataFrame({"a": np.arange(10.0) ** 2, "b": np.arange(10.0) % 3}).iloc[rows]
    table.to_parquet(tmp_path / "t.parquet")
    np.testing.assert_array_equal(read_series(tmp_path / "t.parquet"), table)
    xr.testing.assert_equal(read_series(tmp_path / "t.parquet"), read_series(table))
