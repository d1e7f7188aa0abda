"""Made-up values in the layouts of grid operators, statistics offices, banks, weather services and instruments."""
# ruff: noqa: E501

import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tvsim.data import read_series, stream_rows
from tvsim.errors import InputError

HOURS = pd.date_range("2023-12-30", periods=96, freq="h")
HALF_HOURS = pd.date_range("2023-01-16", periods=144, freq="30min")
MINUTES = pd.date_range("2023-12-31 20:00", periods=60, freq="10min")
DAYS = pd.date_range("2023-12-01", periods=70)
MONTHS = pd.date_range("2019-01", periods=36, freq="MS")
QUARTERS = pd.date_range("2019-01", periods=20, freq="QS")
WEEKS = pd.date_range("2020-11-02", periods=20, freq="7D")
SECONDS = np.arange(-30, 30) / 1000
COUNT = np.arange(40)
GERMAN = [
    "Januar",
    "Februar",
    "März",
    "April",
    "Mai",
    "Juni",
    "Juli",
    "August",
    "September",
    "Oktober",
    "November",
    "Dezember",
]
FRENCH = ["janv.", "févr.", "mars", "avr.", "mai", "juin", "juil.", "août", "sept.", "oct.", "nov.", "déc."]
SPANISH = ["ene", "feb", "mar", "abr", "may", "jun", "jul", "ago", "sep", "oct", "nov", "dic"]
SETTINGS = ["Record Length,6.0e+01", "Sample Interval,1e-3", ",", "Source,CH1", "Vertical Units,V", "Note,"]

# The axis, the text above the rows, a row at the time t with the values a and b, and the text below.
LAYOUTS = {
    "periods": (HALF_HOURS, "DATE,SETTLEMENT_PERIOD,a,b", lambda t: f"{t:%d-%b-%Y},{t.hour * 2 + t.minute // 30 + 1},@,@"),
    "periods from 0": (HALF_HOURS, "päivä;jakso;a;b", lambda t: f"{t:%d.%m.%Y};{t.hour * 2 + t.minute // 30};@;@"),
    "periods first": (HALF_HOURS, "年月日,時刻コード,a,b", lambda t: f"{t:%Y/%m/%d},{t.hour * 2 + t.minute // 30 + 1},@,@"),
    "hours in any language": (HOURS, "Data;Godz.;a;b", lambda t: f"{t:%Y%m%d};{t.hour + 1};@;@"),
    "hours as spans": (HOURS, "Date;Hours;a;b", lambda t: f"{t:%d-%m-%Y};{t:%H}\u00a0-\u00a0{t.hour + 1:02};@;@"),
    "hours with no colon": (HOURS, "Date,Hour (PST),a,b", lambda t: f"{t:%m/%d/%Y},{t:%H%M},@,@"),
    "quotes": (MINUTES, "<TICKER>,<PER>,<DATE>,<TIME>,a,b", lambda t: f"ABC,10,{t:%Y%m%d,%H%M%S},@,@"),
    "quotes with no header": (MINUTES, "", lambda t: f"{t:%Y.%m.%d,%H:%M},@,@"),
    "compact date and clock": (MINUTES, "", lambda t: f"{t:%Y%m%d %H%M%S};@;@"),
    "spans with zones": (HOURS, "MTU,a,b", lambda t: f"{t:%d/%m/%Y %H:%M:%S} (UTC) - later,@,@"),
    "hour with an h": (HOURS, "Date;Heure;a;b", lambda t: f"{t:%d/%m/%Y;%Hh%M};@;@"),
    "weekday": (DAYS, "Tag;a;b", lambda t: f"Mi., {t:%d.%m.%Y};@;@"),
    "East Asian": (HOURS, "日時,a,b", lambda t: f"{t.year}年{t.month}月{t.day}日 {t:%H:%M},@,@"),
    "months in digits": (MONTHS, ",a,b", lambda t: f"{t:%Y%m},   @,   @"),
    "months in digits, no header": (MONTHS, "", lambda t: f"{t:%Y%m},@,@"),
    "days in digits": (DAYS, "交易日,a,b", lambda t: f"{t:%Y%m%d},@,@"),
    "months with a dot": (MONTHS, "Okres;a;b", lambda t: f"{t:%m.%Y};@;@"),
    "year dot month": (MONTHS, "Date,a,b", lambda t: f"{t:%Y.%m},@,@"),
    "French months": (MONTHS, "Période;a;b", lambda t: f"{FRENCH[t.month - 1]} {t.year};@;@"),
    "Spanish dates": (DAYS, "Fecha;a;b", lambda t: f"{t.day} de {SPANISH[t.month - 1]} de {t.year};@;@"),
    "year and month's name": (MONTHS, "Index\nDeutschland;;;\n;;a;b", lambda t: f"{t.year};{GERMAN[t.month - 1]};@;@", "______\n© Amt, 2024\nStand: 01.02.2024 / 10:00:00"),
    "year written once": (MONTHS, "Year,Month,a,b", lambda t: f"{t.year if t.month == 1 else ''},{t:%b},@,@"),
    "year and M01": (MONTHS, "Series ID,Year,Period,a,b", lambda t: f"CU00,{t.year},M{t:%m},@,@"),
    "year and quarter": (QUARTERS, "Year,Quarter,a,b", lambda t: f"{t.year},{t.quarter},@,@"),
    "quarter first": (QUARTERS, ",a,b", lambda t: f"Q{t.quarter} {t.year},@,@"),
    "Nordic quarters": (QUARTERS, "kvartal;a;b", lambda t: f"{t.year}K{t.quarter};@;@"),
    "weeks": (WEEKS, "TIME_PERIOD,a,b", lambda t: f"{t:%G-W%V},@,@"),
    "years": (COUNT + 1980, "Vuosi;a;b", lambda t: f"{t};@;@"),
    "settings above": (MONTHS, '"Title","An index"\n"CDID","D7G7"\n"Release date","14-02-2024"\n"Notes",""\n,a,b', lambda t: f'"{t:%Y %b}",@,@'),
    "footnotes": (MONTHS, "Table 1\n\nReference period,a,b", lambda t: f"{t:%B %Y},@,@", '\n\nFootnotes:\n1,"Revised, in part."\n2,Estimated\n\nHow to cite: so'),
    "calendar in any language": (HOURS, "vuosi,kk,pv,klo,a,b", lambda t: f"{t.year},{t.month},{t.day},{t.hour},@,@"),
    "calendar with no header": (HOURS, "", lambda t: f"{t:%Y %m %d %H} @ @"),
    "buoy": (MINUTES, "#YY  MM DD hh mm a b\n#yr  mo dy hr mn m/s degC", lambda t: f"{t:%Y %m %d %H %M} @  @"),
    "day of the year": (DAYS, "-BEGIN HEADER-\nA point\n-END HEADER-\nYEAR,DOY,a,b", lambda t: f"{t.year},{t.day_of_year},@,@"),
    "station first": (HOURS, "STATIONS_ID;MESS_DATUM;a;b;eor", lambda t: f"   433;{t:%Y%m%d%H};  @;  @;eor"),
    "commented header": (HOURS, "# A source\n# \n# STN,YYYYMMDD,   HH,   a,   b\n#", lambda t: f"  260,{t:%Y%m%d},  {t.hour + 1},  @,  @"),
    "place above": (HOURS, "latitude,longitude,elevation,zone\n52.5,13.4,38.0,GMT\n\ntime,a,b", lambda t: f"{t:%Y-%m-%dT%H:%M},@,@", "\ntime,highest\n2023-12-30,5.5\n2023-12-31,6.5"),
    "remarks beside": (HOURS, "Namn;Nummer\nOrt;98230\n\nFrån;Till;Höjd\n1996-10-01 00:00:00;2024-10-31 23:00:00;43.1\n\nDatum;Tid (UTC);a;b;;Utsnitt:", lambda t: f"{t:%Y-%m-%d;%X};@;@" + ";;Kontrollerade" * (t.hour < 2)),
    "logger": (MINUTES, '"TOA5","Site","CR1000","1234","Std.32","CPU:x.CR1","555","T"\n"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","%"\n"","","Avg","Smp"', lambda t: f'"{t}",{(t - MINUTES[0]).seconds // 600 + 7},@,@'),
    "numbered logger": (MINUTES, '"Plot Title: 1"\n"#","Date Time, GMT-05:00","a","b"', lambda t: f"{(t - MINUTES[0]).seconds // 600 + 1},{t:%m/%d/%y %I:%M:%S %p},@,@"),
    "wider table below": (MONTHS, "Date,a,b", lambda t: f"{t:%Y%m},@,@", "\nBy year\nDate,c,d,e\n" + "".join(f"{y},1,2,3\n" for y in range(1900, 2020))),
    "same names below": (MONTHS, "Weighted\n,a,b", lambda t: f"{t:%Y%m},@,@", ",,\nUnweighted,,\n,a,b\n201901,1,2\n201902,3,4"),
    "years below": (MONTHS, "Date,a,b", lambda t: f"{t:%Y-%m},@,@", "\nYearly\n2019,1,2\n2020,3,4"),
    "pages": (HOURS, "Report\ntime,a,b", lambda t: "\nReport\ntime,a,b\n" * (t == HOURS[48]) + f"{t},@,@"),
    "serial days": (HOURS, "Zeit;a;b", lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta('1D'):.8f};@;@".replace(".", ",")),
    "units below the names": (SECONDS, "x-axis,a,b\nsecond,Volt,Volt", lambda t: f"{t:+.5E},@,@"),
    "unit in the name": (SECONDS, "Model,X1\nPoints,60\n\nДлит. (ms),a,b", lambda t: f"{t},@,@"),
    "only units": (SECONDS, "Length,Analog:60\nUnits,CH1:V\nScale,0.001\nSecond,a,b", lambda t: f"{t},@,@"),
    "sequence": (COUNT, "X,a,b,Start,Increment,\nSequence,Volt,Volt,-1.2e-04,2.0e-07", lambda t: f"{t},@,@,"),
    "no header": (SECONDS, "", lambda t: f"{t:.4e},@,@"),
    "settings beside": (SECONDS, "", lambda t: f"{[*SETTINGS, *[','] * 60][round(1000 * t) + 30]},,{t},@,@,"),
    "blocks of settings": (SECONDS, "Measurement\t\nVersion\t2\nDate\t2024/01/05\n***End***\t\n\nChannels\t2\t\nX0\t0.0\t0.0\nDelta_X\t0.001\t0.001\n***End***\t\t\nX_Value\ta\tb\tComment", lambda t: f"{t:.6f}\t@\t@"),
    "doubled tabs": (COUNT + 1, "\tHour\t\ta\tb\t\t", lambda t: f"\t{t}\t\t@\t\t@"),
    "tabs that line up": (COUNT, "k\t\ta\t\tb", lambda t: f"{t}\t" + "\t" * (t < 10) + "@\t\t@"),
    "years and weeks": (WEEKS, "Year,Week,a,b", lambda t: f"{t:%G,%V},@,@"),
    "short years": (MONTHS, "Month,a,b", lambda t: f"{t:%b-%y},@,@"),
    "day first in digits": (DAYS, "Datum,a,b", lambda t: f"{t:%d%m%Y},@,@"),
    "year last": (HOURS, "When,a,b", lambda t: f"{t:%a %b %d %X %Y},@,@"),
    "time given twice": (HOURS, "Longitude,Date/Time,Year,Month,Day,a,b", lambda t: f"-79.4,{t:%F %R,%Y,%m,%d},@,@"),
    "midnight last": (HOURS + pd.Timedelta("1h"), "Date,Time,a,b", lambda t: f"{t - pd.Timedelta('1h'):%F},{t:%R},@,@"),
    "tagged records": (HOURS, '"C","Demand"\n"H","Date","Hour Ending","a","b"\n"H","Date","HE","MWh","MWh"', lambda t: f'"D","{t:%m/%d/%Y}","{t.hour + 1:02}",@,@', '"T","96 lines"'),
    "flags": (MONTHS, "TIME_PERIOD,a,b", lambda t: f"{t:%Y-%m},@{' p' * (t.year == 2021)},@{'*' * (t.month == 5)}"),
    "stopwatch": (3600 * COUNT, "Elapsed,a,b", lambda t: f"{t // 3600}:00:00,@,@"),
    "minutes and seconds": (COUNT * 2.5, "Time,a,b", lambda t: f"{int(t // 60):02}:{t % 60:04.1f},@,@"),
    "long, with numbers": (HOURS, "time,name,meter,lat,load", lambda t: f"{t},a,7001,52.5,@\n{t},b,7002,48.1,@"),
}  # fmt: skip


def written(axis, above, row, below=""):
    values = np.random.default_rng(0).uniform(10, 900, (len(axis), 2)).round(2)
    lines = [row(t).replace("@", "{}").format(*pair) for t, pair in zip(axis.tolist(), values, strict=True)]
    return "\n".join(filter(None, [above, *lines, below])) + "\n", values


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_is_read_with_no_option(read, layout):
    axis, above, *_ = LAYOUTS[layout]
    text, values = written(*LAYOUTS[layout])
    series = read(text)
    np.testing.assert_array_equal(series, values)
    np.testing.assert_array_equal(series.time, axis)
    assert not above or series.signal.values.tolist() == ["a", "b"]


@pytest.mark.parametrize(
    "layout", ["months in digits", "days in digits", "units below the names", "doubled tabs"]
)
def test_layout_is_read_as_a_stream(layout):
    text, values = written(*LAYOUTS[layout])
    times, rows = zip(*stream_rows(io.BytesIO(text.encode())), strict=True)
    assert list(times) == LAYOUTS[layout][0].tolist()
    np.testing.assert_array_equal(rows, values)


@pytest.mark.parametrize(
    "layout",
    ["periods", "months in digits", "days in digits", "calendar in any language", "long, with numbers"],
)
def test_layout_is_read_alike_with_typed_cells(read, tmp_path, layout):
    text, _ = written(*LAYOUTS[layout])
    table = pd.read_csv(io.StringIO(text))
    table.to_excel(tmp_path / "t.xlsx", index=False)
    for data in (table, table.set_index(table.columns[0]), tmp_path / "t.xlsx"):
        xr.testing.assert_equal(read_series(data), read(text))


def test_trading_days_in_digits_are_days(read):
    days = pd.bdate_range("2019-01-02", periods=40)
    text, values = written(days, ",a,b", lambda t: f"{t:%Y%m%d},@,@")
    np.testing.assert_array_equal(read(text).sel(time=days), values)


@pytest.mark.parametrize(
    ("rate", "decimals"), [(30, 2), (24, 2), (60, 2), (80, 2), (60, 3), (128, 3), (3, 1)]
)
def test_times_rounded_more_coarsely_than_their_step(read, rate, decimals):
    times = np.arange(200) / rate
    text, values = written(times, "time,a,b", lambda t: f"{t:.{decimals}f},@,@")
    series = read(text)
    np.testing.assert_array_equal(series, values)
    np.testing.assert_allclose(series.time, times, atol=1e-8)


def test_a_gap_among_rounded_times(read):
    text, _ = written(np.delete(np.arange(90), [40, 41]) / 30, "time,a,b", lambda t: f"{t:.2f},@,@")
    assert np.flatnonzero(read(text)[:, 0].isnull()).tolist() == [40, 41]


@pytest.mark.parametrize("names", [list(range(1990, 2020)), [f"{t:%YM%m}" for t in MONTHS]])
def test_time_across_the_columns(read, names):
    values = np.random.default_rng(0).normal(size=(3, len(names))).round(4)
    table = pd.DataFrame(values, pd.Index(["Chad", "Peru", "Laos"], name="Country"), names)
    table.insert(0, "Unit", "%")
    series = read(
        '"Source","Made up",\n\n"Updated","2024-01-01",\n\n'
        + table.to_csv(lineterminator="\n").replace("\n", ",\n")
    )
    np.testing.assert_array_equal(series, values.T)
    np.testing.assert_array_equal(series.time, names if names[0] == 1990 else MONTHS)
    assert series.signal.values.tolist() == ["Chad", "Peru", "Laos"]


def test_quarters_above_months_can_be_parted_as_the_message_says(read):
    text = written(QUARTERS[:12], "when,a,b", lambda t: f"{t.year} Q{t.quarter},@,@")[0]
    months, values = written(MONTHS, "", lambda t: f"{t:%Y %b},@,@")
    with pytest.raises(InputError, match="same time") as refusal:
        read(text + months)
    np.testing.assert_array_equal(read(text + months, skip_rows=remedies(refusal.value)["skip_rows"]), values)


def test_signals_named_by_two_columns(read):
    rows = [(geo, item) for geo in ("DE", "FR") for item in ("gas", "oil")]
    lines = [
        f"M,{geo},{item},{t:%Y-%m},{k + t.month / 100}" for k, (geo, item) in enumerate(rows) for t in MONTHS
    ]
    series = read("\n".join(["freq,geo,item,TIME_PERIOD,OBS_VALUE", *lines]))
    assert series.signal.values.tolist() == ["DE gas", "DE oil", "FR gas", "FR oil"]
    np.testing.assert_array_equal(series, np.add.outer(MONTHS.month / 100, np.arange(4)))


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("year,store,sales", lambda k: f"{2000 + k // 8},{k % 8 + 1}"),
        ("year,month,shop,sales", lambda k: f"{2000 + k // 96},{k // 8 % 12 + 1},{k % 8 + 1}"),
        ("date,store,sales", lambda k: f"{DAYS[k // 24]:%F},{k % 24 + 1}"),
        ("date,line,sales", lambda k: f"{DAYS[k // 30]:%F},{k % 30 + 1}"),
    ],
)
def test_numbers_that_name_signals_are_not_taken_for_times(read, header, row):
    text = header + "".join(f"\n{row(k)},{k * k % 89}.5" for k in range(240))
    with pytest.raises(InputError, match="--by"):
        read(text)
    assert read(text, by=header.split(",")[-2]).count() == 240


def remedies(message):
    """The options that a message spells out, as keywords."""
    found = re.findall(r'(\w+)=(?:"([^"]*)"|(true|false)) \(--', str(message))
    return {name: value or flag == "true" for name, value, flag in found}


def test_the_second_table_can_be_had_as_the_note_says(read):
    text, _ = written(*LAYOUTS["wider table below"])
    second = read(text, **remedies(read(text).notes))
    assert second.shape == (120, 3) and second.time[0] == 1900


def test_serial_days_that_might_be_seconds_name_their_option(read):
    text, _ = written(45362 + COUNT, "time,a,b", lambda t: f"{t},@,@")
    assert read(text).time[0] == 45362
    assert read(text, time_format=remedies(read(text).notes)["time_format"]).time[0] == np.datetime64(
        "2024-03-11"
    )


def test_an_even_first_column_of_any_name_can_be_made_the_time(read):
    text, values = written(SECONDS, "Abszisse,a,b", lambda t: f"{t},@,@")
    np.testing.assert_array_equal(read(text, **remedies(read(text).notes)), values)


def test_names_that_slipped_are_not_matched_to_a_row_that_lacks_a_value(read):
    text = written(*LAYOUTS["doubled tabs"])[0] + "\t41\t\t\t\t5\n"
    with pytest.raises(InputError, match="line 42 has 2 values for 3 names") as refusal:
        read(text)
    np.testing.assert_array_equal(read(text, **remedies(refusal.value)).sel(time=41), [np.nan, 5])
