import numpy as np
import pandas as pd
import pytest

from tvsim.data import read_series
from tvsim.errors import InputError

NOVEMBER = pd.date_range("2019-11-01", periods=8640, freq="5min")
TLC_HEADERS = {
    "yellow": "VendorID tpep_pickup_datetime tpep_dropoff_datetime fare_amount",
    "yellow 2009": "vendor_name Trip_Pickup_DateTime Trip_Dropoff_DateTime Fare_Amt",
    "yellow 2014": "vendor_id pickup_datetime dropoff_datetime fare_amount",
    "green": "VendorID lpep_pickup_datetime Lpep_dropoff_datetime Fare_amount",
    "fhv": "dispatching_base_num pickup_datetime dropOff_datetime PUlocationID",
    "fhv 2015": "Dispatching_base_num Pickup_date - locationID",
    "fhvhv": "hvfhs_license_num pickup_datetime request_datetime PULocationID",
    "uber": "Base Date/Time Lat Lon",
}


@pytest.fixture
def trips():
    """Synthetic, unsorted trips of one month."""
    rng = np.random.default_rng(0)
    pickups = NOVEMBER[0] + pd.to_timedelta(rng.integers(0, 30 * 86400, 3000), "s")
    return pd.DataFrame(
        {
            "VendorID": rng.choice(["B10", "B9"], 3000),
            "tpep_pickup_datetime": pickups,
            "tpep_dropoff_datetime": pickups + pd.Timedelta("1h"),
            "fare_amount": rng.integers(3, 60, 3000),
        }
    )


def histogram(times, axis=NOVEMBER):
    edges = axis.append(axis[-1:] + (axis[-1] - axis[-2])).as_unit("s").asi8
    return np.histogram(pd.DatetimeIndex(times).as_unit("s").asi8, edges - 0.5)[0]


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
@pytest.mark.parametrize("layout", TLC_HEADERS)
def test_the_tlcs_layouts_need_no_option(tmp_path, trips, assert_same, layout, suffix):
    table = (
        trips.set_axis(TLC_HEADERS[layout].split(), axis=1).drop(columns="-", errors="ignore").iloc[:, ::-1]
    )
    path = tmp_path / f"trips{suffix}"
    (table.to_csv if suffix == ".csv" else table.to_parquet)(path, index=False)
    assert_same(read_series(path), pd.DataFrame({"trips": histogram(trips.tpep_pickup_datetime)}, NOVEMBER))


def test_strays_near_and_far_leave_exactly_the_month(read, trips, caplog):
    strays = [
        "2008-12-31 23:00",
        "2019-10-31 23:58",
        "2019-12-01 00:01",
        "2020-01-15 10:00",
        "2088-01-01 00:00",
    ]
    trips.loc[:4, "tpep_pickup_datetime"] = pd.to_datetime(strays)
    series = read(trips.to_csv(index=False))
    np.testing.assert_array_equal(series.time, NOVEMBER)
    assert series.sum() == 2995
    assert "5 stray trips (first line 2: 2008-12-31" in caplog.text
    assert read(trips.to_csv(index=False), start="2019-10-31", end="2020-02-01").sum() == 2998


def test_trips_with_no_pickup_time_are_warned_of(read, trips, caplog):
    trips.loc[7, "tpep_pickup_datetime"] = pd.NaT
    assert read(trips.to_csv(index=False)).sum() == 2999
    assert "1 row with no time, from line 9" in caplog.text


def test_counts_by_company_merge_spellings_and_keep_the_unnamed(read, trips, assert_same):
    trips.loc[:2, "VendorID"] = "(none)"
    expected = {name: histogram(some) for name, some in trips.groupby("VendorID").tpep_pickup_datetime}
    trips.loc[:2, "VendorID"] = ""
    trips.loc[3:9, "VendorID"] = trips.VendorID.str.lower()
    expected = pd.DataFrame(expected, NOVEMBER)[["(none)", "B9", "B10"]]
    assert_same(read(trips.to_csv(index=False), by="vendor_id"), expected)
    assert_same(read(trips.to_csv(index=False), by="VendorID", columns="B10"), expected[["B10"]])


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_values_of_trips_are_gathered_as_pandas_does(read, trips, how):
    expected = trips.resample("30min", on="tpep_pickup_datetime").fare_amount.agg(how)
    series = read(trips.to_csv(index=False), bin="30min", combine=how, columns="fare_amount")
    np.testing.assert_allclose(series.sel(time=expected.index.to_numpy())[:, 0], expected)


def test_other_events_are_counted_on_request(read, trips, caplog):
    calls = pd.DataFrame({"rang": trips.tpep_pickup_datetime, "minutes": trips.fare_amount})
    calls.loc[0, "rang"] = pd.Timestamp("1970-01-01")
    with pytest.raises(InputError, match="--bin"):
        read(calls.to_csv(index=False))
    series = read(calls.to_csv(index=False), bin="1d")
    assert series.values[:, 0].tolist() == histogram(calls.rang, NOVEMBER[::288]).tolist()
    assert "1 stray row" in caplog.text


def test_trips_counted_already_are_a_table(read):
    text = "pickup_datetime,trips\n2019-11-01 00:00,7\n2019-11-01 00:05,9\n"
    assert read(text).values.tolist() == [[7], [9]]


def test_the_seconds_tell_trips_from_their_sums(read, trips):
    assert read(trips[["tpep_pickup_datetime", "fare_amount"]].to_csv(index=False)).sum() == 3000
    text = "pickup_datetime,PULocationID,total\n2019-11-01 00:00:00,4,7\n2019-11-01 00:05:00,4,9\n"
    assert read(text, by="PULocationID").values.tolist() == [[7], [9]]


def test_samples_are_not_counted_by_mistake(read, clean, assert_same):
    with pytest.raises(InputError, match="--combine"):
        read(clean.to_csv(), bin="6h")
    assert_same(read(clean.to_csv(), bin="6h", combine="last"), clean.resample("6h").last())


@pytest.mark.parametrize("width", ["0min", "-5min", "5", "soon", "1M", "1e99h"])
def test_bad_widths_are_refused(read, trips, width):
    with pytest.raises(InputError, match="--bin"):
        read(trips[:20].to_csv(index=False), bin=width)


def test_the_repeated_hour_is_noted_or_shared_between_its_passes(read):
    instants = pd.date_range("2019-11-02", "2019-11-04 23:59", freq="min", tz="America/New_York")
    text = pd.DataFrame({"tpep_pickup_datetime": instants.tz_localize(None).sort_values()}).to_csv(
        index=False
    )
    on_the_wall = read(text)
    assert on_the_wall.sel(time="2019-11-03 01:30") == 10
    assert "two hours' trips" in on_the_wall.notes
    assert read(text, timezone="America/New_York").values.tolist() == [[5]] * (73 * 12)
    days = read(text, timezone="America/New_York", bin="1d")
    assert days.values[:, 0].tolist() == [1440, 1500, 1440]
    assert days.time.dt.hour.values.tolist() == [4, 4, 5]
