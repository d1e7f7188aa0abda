import numpy as np
import pandas as pd
import pytest

from tvsim.errors import InputError


def table_at(times):
    return "time,x\n" + "".join(f"{time},{k}\n" for k, time in enumerate(times))


def in_utc(table):
    return table.tz_convert("UTC").tz_localize(None)


@pytest.fixture(params=["2023-03-25 12:00", "2023-10-28 12:00"], ids=["spring", "autumn"])
def across_the_change(request):
    times = pd.date_range(request.param, periods=96, freq="30min", tz="Europe/Berlin", name="time")
    return pd.DataFrame({"a": np.arange(96) + 1, "b": np.arange(96) ** 2}, index=times)


@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H.%M.%S",
        "%y-%m-%d %H:%M",
        "%Y/%m/%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%a, %d %b %Y %H:%M",
        "%B %d, %Y %I %p",
        "%d-%b-%y %H:%M",
        "%Y%m%d%H%M",
        "%Y%m%dT%H%M%S",
        "%d.%m.%Y %H:%M - later",
    ],
)
def test_spellings_of_a_time(read, clean, assert_same, form):
    assert_same(read(clean.to_csv(date_format=form)), clean)


APART = {
    "date and clock": lambda t: {"Date": t.strftime("%d/%m/%Y"), "Time": t.strftime("%H:%M")},
    "hours from 0": lambda t: {"date": t.date, "hour": t.hour},
    "hours to 24": lambda t: {"Date": t.strftime("%Y%m%d"), "Hour": t.hour + 1},
    "each date once": lambda t: {"Date": pd.Series(t.date).mask(lambda d: d.duplicated()), "Time": t.time},
    "calendar fields": lambda t: {"year": t.year, "month": t.month, "day": t.day, "hour": t.hour},
    "end before start": lambda t: {"End": t + pd.Timedelta("1h"), "Start": t},
    "two clocks": lambda t: {"Datum": t.date, "von": t.time, "bis": (t + pd.Timedelta("1h")).time},
    "spreadsheet's days": lambda t: {
        "Date": ((t - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")).round(6)
    },
}


@pytest.mark.parametrize("layout", APART)
def test_time_in_several_columns(read, clean, assert_same, layout):
    table = pd.DataFrame(APART[layout](clean.index)).join(clean.reset_index(drop=True))
    assert_same(read(table.to_csv(index=False)), clean)


def test_time_columns_and_form_can_be_named(read, clean, assert_same):
    apart = clean.assign(d=clean.index.date, h=clean.index.hour).to_csv(index=False)
    assert_same(read(apart, time=["d", "h"]), clean)
    assert_same(read(clean.to_csv(date_format="%Hh day %j of %Y"), time_format="%Hh day %j of %Y"), clean)


def test_seconds_since_1970_stay_numbers_unless_asked(read):
    text = table_at([1_700_000_000, 1_700_000_060])
    assert read(text).time.values.tolist() == [1_700_000_000, 1_700_000_060]
    assert read(text, time_format="unix").time[1] == np.datetime64("2023-11-14T22:14:20")


def test_ambiguous_dates_ask_for_the_option(read):
    text = table_at(["01/02/2024", "01/03/2024", "01/04/2024"])
    with pytest.raises(InputError, match=r"line 2.*2024-02-01 or 2024-01-02.*--day-first"):
        read(text)
    np.testing.assert_array_equal(
        read(text, day_first=True).time, pd.date_range("2024-02", periods=3, freq="MS")
    )
    np.testing.assert_array_equal(read(text, day_first=False).time, pd.date_range("2024-01-02", periods=3))


def test_consecutive_days_settle_the_order_with_a_warning(read, clean, assert_same, caplog):
    assert_same(read(clean[:40].to_csv(date_format="%d/%m/%Y %H:%M")), clean[:40])
    assert "read as d/m/y" in caplog.text


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "line 3.*one way"),
        (["13/01/2024"], {"day_first": False}, "month first"),
        (["2024-02-28", "2024-02-30", "2024-03-01"], {}, "line 3.*not a time"),
        (["soon", "2024-02-28", "2024-02-29"], {}, "line 2.*'soon' is not a time"),
        (["2024-01-01 25:00"], {}, "not a time"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00"], {}, "line 3.*no offset"),
        (["2024-01-01", "2024-01-01"], {}, "same time.*--combine"),
        (["2024-01-01"], {"timezone": "berlin"}, "Europe/Berlin"),
        (["2024-01-01"], {"start": "2025-01-01"}, "no row lies between"),
        (["2024-01-01"], {"end": "01/02/2024"}, "--end"),
        (["2023-03-26 01:00", "2023-03-26 02:00"], {"timezone": "Europe/Berlin"}, "fixed offset"),
        (np.random.default_rng(0).random(50), {}, "not evenly spaced.*--bin"),
    ],
)
def test_bad_times_name_the_cause(read, times, options, message):
    with pytest.raises(InputError, match=message):
        read(table_at(times), **options)


def test_gaps_become_missing_rows(read, clean, assert_same, caplog):
    holed = clean.drop(clean.index[[1, 20, 21]])
    assert_same(read(holed.to_csv()), holed.reindex(clean.index))
    assert "filled 3 absent times" in caplog.text


def test_a_few_stamps_off_the_grid_are_moved_onto_it(read, clean, assert_same, caplog):
    shifts = np.zeros(len(clean), "m8[s]")
    shifts[[0, 9, 30]] = [-1, 900, 61]
    assert_same(read(clean.set_axis(clean.index + shifts).to_csv()), clean)
    assert "moved 3 rows" in caplog.text


def test_an_extra_row_between_steps_is_reported(read, clean, assert_same, caplog):
    assert_same(read(clean.to_csv() + "2024-01-11 03:20:00,1,1\n"), clean)
    assert "left out 1 row (line 74" in caplog.text


def test_a_mistyped_year_does_not_stretch_the_axis(read, clean, assert_same, caplog):
    assert_same(read(clean.to_csv() + "2042-01-11 03:00:00,1,1\n"), clean)
    assert "1 stray row (line 74" in caplog.text


@pytest.mark.parametrize("no_date", ["0001-01-01 00:00", "9999-12-31 23:59"])
def test_a_databases_stand_in_for_no_date_is_a_stray(read, clean, no_date):
    series = read(clean.to_csv() + f"{no_date},1,1\n", timezone="America/New_York")
    np.testing.assert_array_equal(series.time, clean.index + pd.Timedelta("5h"))


def test_a_wandering_clock_keeps_its_times(read):
    times = np.cumsum(np.random.default_rng(0).uniform(0.95, 1.05, 200))
    series = read(table_at(np.delete(times, 50)))
    np.testing.assert_array_equal(np.delete(series.time.values, 50), np.delete(times, 50))
    assert np.flatnonzero(series.isnull()).tolist() == [50]


@pytest.mark.parametrize("step", [0.1, 1 / 3, 1e-9, 2.5e4])
def test_numeric_times_are_kept_exactly(read, step):
    series = read(table_at(step * np.arange(50)))
    np.testing.assert_array_equal(series.time, step * np.arange(50))
    assert "moved" not in series.notes


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS", "YS", "W"])
def test_calendar_steps(read, frequency):
    times = pd.date_range("2019-01-01", periods=14, freq=frequency)
    series = read(table_at(times.delete(4).date))
    np.testing.assert_array_equal(series.time, times)
    assert np.flatnonzero(series.isnull()).tolist() == [4]


def test_times_of_day_run_on_past_midnight(read):
    assert read(table_at(["23:00", "23:30", "00:00"])).time.values.tolist() == [82800, 84600, 86400]


@pytest.mark.parametrize(("how", "value"), [("sum", 3), ("mean", 1.5), ("first", 1), ("last", 2)])
def test_rows_that_share_a_time_are_combined_on_request(read, how, value):
    assert read("time,x\n0,1\n1,5\n0,2\n", combine=how).values.tolist() == [[value], [5]]


def test_start_and_end(read, clean, assert_same):
    assert_same(read(clean.to_csv(), start="2024-01-11", end="2024-01-12"), clean.loc["2024-01-11"])


@pytest.mark.parametrize("form", [None, "%Y-%m-%dT%H:%M%z", "%d.%m.%Y %H:%M %Z"])
def test_offsets_give_utc_and_a_zone_that_has_them(read, across_the_change, assert_same, form):
    series = read(across_the_change.to_csv(date_format=form))
    assert_same(series, in_utc(across_the_change))
    assert series.timezone == "Europe/Berlin"


@pytest.mark.parametrize(
    "arrange",
    [lambda t: t, lambda t: t[::-1], lambda t: t.melt(ignore_index=False)],
    ids=["wide", "back", "long"],
)
def test_a_local_clock_is_unfolded_in_its_zone(read, across_the_change, assert_same, arrange):
    text = arrange(across_the_change.tz_localize(None)).to_csv()
    assert_same(read(text, timezone="Europe/Berlin"), in_utc(across_the_change))


@pytest.mark.parametrize("steps", ["local days", "two hours"])
def test_long_steps_across_daylight_saving_have_no_gaps(read, steps):
    times = pd.date_range(
        "2023-10-20", periods=150, freq="D" if steps == "local days" else "2h", tz="Europe/Berlin"
    )
    series = read(table_at(times))
    np.testing.assert_array_equal(series.time, in_utc(times))
    assert series.values.ravel().tolist() == list(range(150))


def test_months_written_as_numbers_do_not_leap_at_the_new_year(read):
    series = read("month,v\n202011,1\n202012,2\n202101,3\n202102,4\n")
    np.testing.assert_array_equal(series.time, pd.date_range("2020-11", periods=4, freq="MS"))


def test_the_index_of_a_filtered_frame_is_no_signal(read, caplog):
    series = read(pd.DataFrame({"a": np.arange(7.0)}, [0, 1, 2, 5, 6, 9, 14]).to_csv())
    assert series.signal.values.tolist() == ["a"] and "numbers the rows" in caplog.text


def test_decimal_commas_without_a_header_are_not_taken_for_two_columns(read):
    with pytest.raises(InputError, match="decimal marks"):
        read("1,05\n2,75\n3,45\n")
    assert read("1,05\n2,75\n3,45\n", decimal=",").values.ravel().tolist() == [1.05, 2.75, 3.45]
