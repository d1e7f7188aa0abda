"""Each published file, against pandas told its layout by hand, or against the publisher's own sums."""

import numpy as np
import pandas as pd
import pytest

from tvsim.data import read_series


def counts_by_five_minutes(pickups, first, last):
    axis = pd.date_range(first, last, freq="5min")
    return pickups.dt.floor("5min").value_counts().reindex(axis, fill_value=0).to_frame("trips")


@pytest.mark.parametrize(
    "name", ["taxi_2019-11_5min.csv", "taxi_zones_2019-11_30min.csv", "uber_bases_2014-04_5min.csv"]
)
def test_clean_tables(real_data, assert_same, name):
    series = read_series(real_data / name)
    assert_same(series, pd.read_csv(real_data / name, index_col=0, parse_dates=True))
    assert series.notes.startswith("took 'timestamp' as the time") and "\n" not in series.notes


@pytest.mark.exhaustive
def test_uber_pickups_counted_by_base_equal_the_table(real_data, assert_same):
    table = pd.read_csv(real_data / "uber_bases_2014-04_5min.csv", index_col=0, parse_dates=True)
    assert_same(read_series(real_data / "uber-raw-data-apr14.zip", by="Base"), table)
    assert_same(read_series(real_data / "uber-raw-data-apr14.zip"), table.sum(axis=1).to_frame("trips"))


def test_parquet_trips_keep_those_of_the_day_before(real_data, assert_same):
    pickups = pd.read_parquet(real_data / "taxi.parquet")["tpep_pickup_datetime"]
    series = read_series(real_data / "taxi.parquet")
    assert_same(series, counts_by_five_minutes(pickups, "2018-10-31 07:10", "2018-11-01 11:00"))
    assert series.sum() == 10_000


def test_a_pickup_dated_2008_is_reported_and_left_out(real_data, assert_same):
    path = real_data / "yellow_tripdata_sample_2019-08.csv"
    pickups = pd.to_datetime(pd.read_csv(path)["pickup_datetime"])
    series = read_series(path)
    assert_same(series, counts_by_five_minutes(pickups, "2019-08-01", "2019-08-31 23:55"))
    assert series.sum() == 9_999
    assert "1 stray trip (line 5362: 2008-12-31" in series.notes


def test_quoted_trips_with_month_names_and_a_twelve_hour_clock(real_data, assert_same):
    path = real_data / "yellow_tripdata_2019-01_head.csv"
    pickups = pd.to_datetime(pd.read_csv(path)["tpep_pickup_datetime"], format="%Y %b %d %I:%M:%S %p")
    series = read_series(path)
    assert_same(series, counts_by_five_minutes(pickups, "2018-12-31 23:30", "2019-01-29 14:10"))
    assert series.sum() == 53


def test_ontario_demand_with_titles_and_hours_to_24(real_data, assert_same):
    table = pd.read_csv(real_data / "PUB_DemandZonal_2019.csv", skiprows=3).drop(columns=["Date", "Hour"])
    table.index = pd.date_range("2019-01-01", periods=7704, freq="h")
    assert_same(read_series(real_data / "PUB_DemandZonal_2019.csv"), table)


def test_speeds_under_a_header_of_numbers(real_data, assert_same):
    series = read_series(real_data / "los_speed.csv")
    assert series.shape == (2016, 207)
    assert_same(series, pd.read_csv(real_data / "los_speed.csv", dtype=str).map(float))


def test_air_quality_with_its_marker(real_data, assert_same, caplog):
    path = real_data / "AirQualityUCI.csv"
    table = pd.read_csv(path, nrows=9357, usecols=range(2, 15), na_values=[-200])
    table.index = pd.date_range("2004-03-10 18:00", periods=9357, freq="h")
    assert_same(read_series(path, missing=-200), table)
    assert not caplog.records
    assert np.nanmin(read_series(path)) == -200
    assert "--missing=-200" in caplog.text
