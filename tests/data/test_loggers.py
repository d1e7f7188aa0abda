"""Made-up values in the layouts of laboratories, robots and databases, and of tables with time across them."""
# ruff: noqa: E501

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tvsim.data import ReadOptions, read_series, stream_rows
from tvsim.errors import InputError

RNG = np.random.default_rng(0)
VALUES = RNG.uniform(10, 900, (48, 2)).round(2)
K = np.arange(48)
START = 1_710_404_100_000_000_001  # 2024-03-14 08:15 UTC, and a nanosecond that no float holds
NANOSECONDS = START + 10**7 * K
STAMPS = NANOSECONDS.astype("M8[ns]")
ARRIVALS = NANOSECONDS + 10**6 * np.where(K % 6 == 2, 16, 3)
SIMULATED = 49_996_000_000 + 33_000_000 * K + 1_000_000 * RNG.integers(-3, 4, 48)
LATE = K + 0.02 * (K > 1) + 0.01 * RNG.integers(0, 2, 48) + 0.2 * (K > 30)
MINUTES = pd.date_range("2024-03-14 08:00", periods=48, freq="min")
HOURS = pd.date_range("2024-05-14", periods=48, freq="h")


def written(above, row, rows=K):
    return (
        "\n".join(filter(None, [above, *(row(k).replace("@", "{}").format(*VALUES[k]) for k in rows)])) + "\n"
    )


def advice(message):
    """The last option that a message spells out, as its flag would give it."""
    name, value = re.findall(r"\(--([\w-]+)(?:=(.*?))?\)", str(message))[-1]
    key = name.removeprefix("no-").replace("-", "_")
    return {key: shlex.split(value)[0] if value else not name.startswith("no-")}


def seconds(k):
    return "{},{}".format(*divmod(NANOSECONDS[k] + 8 * 10**8, 10**9))


def lvm(x_columns="One", segment=48, rows=48, separator="\t", decimal="."):
    def heading(k):
        return f"\t\nChannels\t2\t\t\nSamples\t{segment}\t{segment}\t\nDate\t2024/03/14\t2024/03/14\t\nTime\t08:15:01.5\t08:15:01.5\t\nY_Unit_Label\tV\tV\t\nX0\t{k / 500:E}\t{k / 500:E}\t\nDelta_X\t0.002000\t0.002000\t\n***End_of_Header***\t\t\t\n{names}\n"  # fmt: skip

    def row(k):
        time = "" if x_columns == "No" else f"{k / 500:.6f}"
        return (heading(k) if k % segment == 0 else "") + f"{time}\t@\t" + (f"{time}\t@" if x_columns == "Multi" else "@")  # fmt: skip

    names = "X_Value\ta\tX_Value\tb\tComment" if x_columns == "Multi" else "X_Value\ta\tb\tComment"
    above = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nDate\t2024/03/14\nTime\t08:15:00.25\n***End_of_Header***\t"
    )
    return written(above, row, range(rows)).replace(".", decimal).replace("\t", separator)


def influx(fields=("a", "b"), apart=False):
    head = "#group,false,false,true,true,false,false,true,true\n#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n#default,_result,,,,,,,\n,result,table,_start,_stop,_time,_value,_field,_measurement\n"  # fmt: skip
    tables = [
        "".join(f",,{at},2024-03-14T07:59:01.906520247Z,2024-03-15T00:00:00Z,{t:%FT%TZ},{VALUES[k, at]},{field},rig\n" for k, t in enumerate(MINUTES))
        for at, field in enumerate(fields)
    ]  # fmt: skip
    return head + (f"\n{head}" if apart else "").join(tables) + "\n"


LOGS = {
    "rostopic": (STAMPS, written("%time,field.header.seq,field.header.stamp,field.header.frame_id,a,b", lambda k: f"{NANOSECONDS[k]},{k + 20 + (k > 9)},{NANOSECONDS[k] - 10**6},base,@,@")),
    "a stamp that was never set": (STAMPS, written("%time,field.header.seq,field.header.stamp,a,b", lambda k: f"{NANOSECONDS[k]},{k},0,@,@")),
    "bag": (STAMPS, written("rosbagTimestamp,header,seq,stamp,secs,nsecs,frame_id,a,b", lambda k: f"{NANOSECONDS[k]},,{k + 700},,{seconds(k)},'',@,@")),
    "bag in simulated time": (SIMULATED.astype("M8[ns]"), written("rosbagTimestamp,seq,a,b", lambda k: f"{SIMULATED[k]},{k + 700},@,@")),
    "bag in seconds": (1710404100 + K / 4, written("Time,header.seq,header.stamp.secs,header.stamp.nsecs,header.frame_id,a,b", lambda k: f"{1710404100 + k / 4},{k},{seconds(k)},map,@,@")),
    "seconds and nanoseconds": (STAMPS + 8 * 10**8, written("header.stamp.sec,header.stamp.nanosec,a,b", lambda k: f"{seconds(k)},@,@")),
    "and no header": (STAMPS + 8 * 10**8, written("", lambda k: f"{seconds(k)},imu,@,@")),
    "commented names": (STAMPS, written("#timestamp [ns],a,b", lambda k: f"{NANOSECONDS[k]},@,@")),
    "nine decimals": (STAMPS, written("time,a,b", lambda k: f"{STAMPS[k]}Z,@,@")),
    "annotated": (MINUTES, influx()),
    "annotated table by table": (MINUTES, influx(apart=True)),
    "pivoted": (MINUTES, written(",result,table,_time,_measurement,a,b", lambda k: f",_result,0,{MINUTES[k]:%FT%TZ},rig,@,@")),
    "InfluxQL": (STAMPS, written("name,tags,time,a,b", lambda k: f"rig,,{NANOSECONDS[k]},@,@")),
    "a late step": (LATE, written("", lambda k: f"{LATE[k]:.2f},@,@")),
    "milliseconds and a counter": (1000 + 20 * K + K % 3, written("", lambda k: f"{1000 + 20 * k + k % 3}\t{k + 1}\t@\t@")),
    "a counter of any name": (K / 2, written("time,Zähler,a,b", lambda k: f"{k / 2},{700 + k},@,@")),
    "recorded in bursts": (STAMPS, written("%time,field.header.stamp,a,b", lambda k: f"{NANOSECONDS[k | 3] + 10**4 * (k % 4)},{NANOSECONDS[k]},@,@")),
    "recorded out of order": (STAMPS, written("%time,field.header.seq,field.header.stamp,a,b", lambda k: f"{ARRIVALS[k]},{k + 20},{NANOSECONDS[k]},@,@", ARRIVALS.argsort())),
    "a second clock": (MINUTES, written("Scan,Time,Elapsed (s),a,b", lambda k: f"{k + 1},{MINUTES[k]},{60 * k},@,@")),
    "a stated rate": (K / 50, written("Rig 4\nSample rate: 50 Hz\n\na,b", lambda k: "@,@")),
    "LabVIEW": (K / 500, lvm()),
    "with no x": (K / 500, lvm("No")),
    "with an x for each": (K / 500, lvm("Multi")),
    "with commas between": (K / 500, lvm(separator=",")),
    "with decimal commas": (K / 500, lvm("No", decimal=",")),
    "in segments": (K / 500, lvm(segment=10)),
    "in segments with no x": (K / 500, lvm("No", segment=10)),
    "in segments of a row": (K / 500, lvm(segment=1)),
    "with fewer rows than settings": (K[:3] / 500, lvm("Multi", rows=3)),
    "with an x that stands still": (K / 500, re.sub(r"(?m)^0\.\d{6}", "0.000000", lvm())),
}  # fmt: skip


@pytest.mark.parametrize("log", LOGS)
def test_log_is_read_with_no_option(read, log):
    axis, text = LOGS[log]
    series = read(text)
    np.testing.assert_array_equal(series, VALUES[: len(axis)])
    if axis.dtype.kind == "M":
        np.testing.assert_array_equal(series.time, axis)
    else:
        np.testing.assert_allclose(series.time, axis, rtol=1e-12)
    assert series.signal.values.tolist() == ["a", "b"] or "no header" in series.notes
    assert "in steps of" in series.notes


@pytest.mark.parametrize("log", ["rostopic", "commented names", "seconds and nanoseconds"])
def test_nanoseconds_stay_exact_in_a_stream(log):
    axis, text = LOGS[log]
    times, rows = zip(*stream_rows(io.BytesIO(text.encode())), strict=True)
    assert [time.value for time in times] == axis.view(np.int64).tolist()
    np.testing.assert_array_equal(rows, VALUES)


def with_a_late_message(stamp, delay):
    arrivals = NANOSECONDS + 10**6 * np.where(K == 20, delay, 3)
    cells = seconds if "," in stamp else NANOSECONDS.__getitem__
    return written(f"%time,{stamp},a,b", lambda k: f"{arrivals[k]},{cells(k)},@,@", arrivals.argsort(stable=True))  # fmt: skip


@pytest.mark.parametrize("stamp", ["field.header.stamp", "stamp.sec,stamp.nanosec", "secs,nsecs"])
@pytest.mark.parametrize("delay", [11, 13, 16])  # just before the next message, with it, and after it
def test_one_late_message_is_kept_by_the_clock_that_its_loss_names(read, stamp, delay):
    text = with_a_late_message(stamp, delay)
    try:
        (said,) = (line for line in read(text).notes.splitlines() if line.startswith("left out 1 row"))
    except InputError as error:
        said = str(error)
    assert f"(--time={stamp})" in said
    keyword = json.loads(re.search(r" time=(.*?) \(", said)[1])
    np.testing.assert_array_equal(read(text, time=keyword), VALUES)


def test_a_stream_names_the_clock_that_keeps_a_late_message(caplog):
    text = with_a_late_message("field.header.stamp", 11).encode()
    list(stream_rows(io.BytesIO(text)))
    (said,) = (line for line in caplog.messages if "that clock" in line)
    _, rows = zip(*stream_rows(io.BytesIO(text), ReadOptions(**advice(said))), strict=True)
    np.testing.assert_array_equal(rows, VALUES)


def test_a_stamp_that_was_never_set_is_not_advised(read):
    assert "that clock" not in read(LOGS["a stamp that was never set"][1]).notes


def test_notes_agree_on_the_step_of_a_clock_with_jitter(read):
    times = 4000 * K + np.resize([0, 310, 450, 520, -330], 48) * (K < 47)
    notes = read(written("time,a,b", lambda k: f"{times[k]},@,@", np.delete(K, [7, 8]))).notes
    assert re.findall(r"(?:about|roughly) ([\d.]+)", notes) == ["4000"] * 3


def test_nanoseconds_stay_exact_as_numbers_and_in_parquet(read, tmp_path):
    text = LOGS["rostopic"][1]
    np.testing.assert_array_equal(read(text, **advice(read(text).notes.splitlines()[0])).time, NANOSECONDS)
    frame = pd.DataFrame({"time": NANOSECONDS, "a": VALUES[:, 0]})
    np.testing.assert_array_equal(read_series(frame).time, NANOSECONDS)
    frame.assign(time=STAMPS).to_parquet(tmp_path / "t.parquet")
    np.testing.assert_array_equal(read_series(tmp_path / "t.parquet").time, STAMPS)


@pytest.mark.parametrize("unit", ["s", "ms", "us"])
def test_counts_since_1970_become_dates_as_the_note_says(read, unit):
    counts = MINUTES.as_unit(unit).asi8
    text = written("device,sensor stamp,a,b", lambda k: f"left,{counts[k]},@,@")
    np.testing.assert_array_equal(read(text).time, counts)
    np.testing.assert_array_equal(read(text, **advice(read(text).notes.splitlines()[0])).time, MINUTES)


def test_the_tables_number_may_stand_anywhere(read):
    text = "\n".join(",".join(line.split(",")[::-1]) for line in influx().splitlines()[3:])
    np.testing.assert_array_equal(read(text), VALUES)


def test_one_field_has_no_signal_for_its_table(read):
    np.testing.assert_array_equal(read(influx(["a"])), VALUES[:, :1])


def test_fields_with_times_of_their_own_stay_apart(read):
    rows = [f"{2 * k + at},{field},{VALUES[k, at]}\n" for at, field in enumerate("ab") for k in K]
    np.testing.assert_array_equal(read("time,field,v\n" + "".join(rows), bin=2, combine="mean"), VALUES)


def test_what_is_measured_stays_though_it_rises(read):
    smooth = np.sin(K / 100).round(6)
    assert read(written("", lambda k: f"{smooth[k]},@,@")).shape == (48, 3)
    assert read(written("time,ramp,travel time (s),b", lambda k: f"{k / 10},{k},@,@")).shape == (48, 3)
    assert read(written("date,index", lambda k: f"{HOURS[k]},{100 + k}")).shape == (48, 1)


def test_an_uneven_clock_is_named_with_an_option_that_works(read):
    times = np.cumsum(np.tile([1, 1, 3, 3, 9, 9], 8))
    text = written("up time ms,a,b", lambda k: f"{times[k]},@,@")
    np.testing.assert_array_equal(
        read(text, **advice(read(text).notes.splitlines()[0])).sel(time=times), VALUES
    )


SPELLINGS = [
    "%-m/%-d/%Y %-I %P PDT",
    "%m/%d/%Y %I:%M:%S\u202f%p PDT",
    "%B %d, %Y at %I:%M %p (PDT)",
    "%a %b %d %I:%M:%S %p PDT %Y",
    "%a %b %d %Y %X GMT-0700 (Pacific Daylight Time)",
]


def spelt(form):
    def cell(t):
        plain = (
            form.replace("%-m", str(t.month)).replace("%-d", str(t.day)).replace("%-I", str(int(f"{t:%I}")))
        )
        return t.strftime(plain.replace("%P", "a.m." if t.hour < 12 else "p.m."))

    return written("When,a,b", lambda k: f'"{cell(HOURS[k])}",@,@')


@pytest.mark.parametrize("form", SPELLINGS)
def test_halves_of_the_day_with_a_zone(read, form):
    np.testing.assert_array_equal(read(spelt(form)).time, HOURS + pd.Timedelta("7h"))


def test_a_form_reads_them_too(read):
    series = read(spelt(SPELLINGS[0]), time_format="%m/%d/%Y %I %p %Z")
    np.testing.assert_array_equal(series.time, HOURS + pd.Timedelta("7h"))


@pytest.mark.parametrize("zone", ["IST", "India Standard Time", "Asia/Kolkata"])
def test_a_zone_in_doubt_is_left_to_its_option(read, zone):
    text = spelt(f"%m/%d/%Y %I:%M %p {zone}")
    np.testing.assert_array_equal(read(text).time, HOURS)
    assert "--timezone" in read(text).notes
    np.testing.assert_array_equal(read(text, timezone="Asia/Kolkata").time, HOURS - pd.Timedelta("5.5h"))


def by_day(names, beside=""):
    rows = (f"{beside}{day:%F}," + ",".join(map(str, row)) for day, row in zip(HOURS[::24], VALUES[:, 0].reshape(2, 24), strict=True))  # fmt: skip
    return "\n".join([("site," if beside else "") + "Date," + ",".join(names), *rows])


@pytest.mark.parametrize(
    "form",
    [
        "{0:02}:00",
        "{0:02}:00-{1:02}:00",
        "H{1}",
        "HE{1:02}",
        "Hour {0}",
        "{2} {3}",
        "{0:02}00",
        "{0:02}h",
        "{0}-{1}",
    ],
)
@pytest.mark.parametrize("beside", ["", "north,"])
def test_days_by_hours(read, form, beside):
    text = by_day(
        [form.format(h, h + 1, (h - 1) % 12 + 1, "AM" if h < 12 else "PM") for h in range(24)], beside
    )
    series = read(text)
    np.testing.assert_array_equal(series, VALUES[:, :1])
    np.testing.assert_array_equal(series.time, HOURS)
    assert read(text, **advice(series.notes.splitlines()[0])).shape == (2, 24)


def test_numbers_that_may_be_hours_or_sensors_name_the_option(read):
    text = by_day(map(str, range(1, 25)))
    assert read(text).shape == (2, 24)
    np.testing.assert_array_equal(read(text, **advice(read(text).notes.splitlines()[0])).time, HOURS)


def test_hours_by_days(read):
    table = pd.DataFrame(
        VALUES[:, 0].reshape(4, 12).T,
        [f"{h}:00" for h in range(0, 24, 2)],
        pd.date_range("2024-05-14", periods=4).date,
    )
    np.testing.assert_array_equal(read(table.to_csv()), VALUES[:, :1])


def test_hourly_sensors_are_no_hours(read):
    assert read(pd.DataFrame(RNG.normal(size=(48, 24)), HOURS).add_prefix("h").to_csv()).shape == (48, 24)


def test_days_by_hours_for_several_sites(read):
    names = [f"{h}:00" for h in range(24)]
    series = read(by_day(names, "north,") + "\n" + by_day(names, "south,").partition("\n")[2])
    assert series.signal.values.tolist() == ["north", "south"]
    np.testing.assert_array_equal(series, VALUES[:, [0, 0]])


def test_years_by_months(read):
    months = pd.date_range("2020", periods=48, freq="MS")
    table = pd.DataFrame(
        VALUES[:, 0].reshape(4, 12), months.year[::12].rename("Year"), months[:12].strftime("%b")
    )
    series = read(table.assign(Annual=table.sum(axis=1)).to_csv())
    np.testing.assert_array_equal(series, VALUES[:, :1])
    np.testing.assert_array_equal(series.time, months)


def test_a_bad_cell_among_the_hours_is_placed(read):
    with pytest.raises(InputError, match=r"line 3.*'oops'"):
        read(by_day([f"{h}:00" for h in range(24)]).replace(str(VALUES[30, 0]), "oops"))
