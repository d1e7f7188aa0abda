import io

import numpy as np
import pandas as pd
import pytest

from tvsim.data import ReadOptions, stream_rows
from tvsim.errors import InputError


def stream(text, **options):
    return stream_rows(io.BytesIO(text if isinstance(text, bytes) else text.encode()), ReadOptions(**options))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_each_row_comes_before_the_next_line_is_touched(encoding):
    lines = [line.encode(encoding) for line in ["\ufefftime,aĊ,b\r\n", "0,1,2\r\n", "1,,4\r\n", "2,5,6\r\n"]]
    file = io.BytesIO(b"".join(lines))
    rows = stream_rows(file)
    assert rows.columns == ["aĊ", "b"]
    assert [(time, file.tell()) for time, _ in rows] == list(enumerate(np.cumsum(list(map(len, lines)))[1:]))


@pytest.mark.parametrize(
    ("write", "options"),
    [
        (lambda t: t.to_csv(), {}),
        (lambda t: t.to_csv(sep="\t").encode("cp1252"), {}),
        (lambda t: "Report;;\n;;\n" + t.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"), {}),
        (lambda t: t.to_csv().replace("\n", "\n,MW,MW\n", 1) + "\nTotal,1,2\n", {}),
        (
            lambda t: t.to_csv(date_format="%d/%m/%Y %H:%M", na_rep="-200.0"),
            {"day_first": True, "missing": -200},
        ),
        (lambda t: t.assign(state="ok", date=t.index.date, hour=t.index.hour).to_csv(index=False), {}),
    ],
)
def test_rows_are_those_that_were_sent(clean, write, options):
    clean.iloc[[0, 5], 1] = np.nan
    rows = stream(write(clean), **options)
    times, values = zip(*rows, strict=True)
    assert rows.columns == list(clean.columns)
    assert list(times) == list(clean.index)
    np.testing.assert_array_equal(values, clean)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("1,2\n3,4", {}, [[1, 2], [3, 4]]),
        ("1 2\n3 4\n", {}, [[1, 2], [3, 4]]),
        ("1\n\n3\n", {}, [[1], [np.nan], [3]]),
        ("nan,nan\n1,2\n", {}, [[np.nan, np.nan], [1, 2]]),
        ("a,b\n,\n1,2\n", {}, [[np.nan, np.nan], [1, 2]]),
        ("7,8\n1,2\n", {"header": True}, [[1, 2]]),
        ("a,b,c\n1,2,3\n", {"columns": ["c", "a"]}, [[3, 1]]),
    ],
)
def test_rows_with_no_time(text, options, values):
    times, found = zip(*stream(text, **options), strict=True)
    assert set(times) == {None}
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n1,2\n\n3,x\n", {}, "line 4, column 'b': 'x'"),
        ("a,b\n1,x\n3,4\n", {}, "line 3.*'b'.*--columns"),
        ("a,b\n1,2\n3\n", {}, "line 3 has 1 cell"),
        ("a,b\n1,2\n3,4,5\n", {}, "line 3 has 3 cells"),
        ("a\n1\n1e999\n", {}, "line 3.*not a finite number"),
        ("time,a\n01/02/2024,1\n", {}, "--day-first"),
        ("time,a\n2024-01-01,1\n2024-13-01,1\n", {}, "line 3.*not a time"),
        ("time,zone,a\n0,x,1\n0,y,2\n", {}, "line 3.*long table"),
        ("773869,767541,767542\n64.3,67.6,67.1\n", {}, "--header"),
        ("a,b\n", {}, "no rows of data"),
        ("a\n1\n", {"bin": "5min"}, "needs a whole file"),
        ("1" * 2**21, {}, "line 1 is past the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_line_is_named(text, options, message):
    with pytest.raises(InputError, match=message):
        list(stream(text, **options))


def test_absent_times_are_counted():
    rows = stream("time,a\n0,1\n5,1\n10,1\n25,1\n30,1\n")
    assert [rows.gap for _ in rows] == [0, 0, 0, 2, 0]


def test_a_marker_is_warned_of(caplog):
    list(stream("a\n" + "20\n21\n-999\n22\n" * 20))
    assert caplog.text.count("--missing=-999") == 1


@pytest.mark.parametrize("with_offsets", [True, False])
def test_the_repeated_hour_keeps_its_order(with_offsets):
    times = pd.date_range("2023-10-29", periods=10, freq="30min", tz="Europe/Berlin")
    text = "".join(f"{time},1\n" for time in (times if with_offsets else times.tz_localize(None)))
    rows = stream(text, timezone=None if with_offsets else "Europe/Berlin")
    assert [time.isoformat() for time, _ in rows] == [time.isoformat() for time in times]


def test_titles_above_the_first_row_are_skipped():
    rows = stream("Report,,\nCreated today,,\nFor this year,,\ntime,a,b\n2024-01-01 00:00,1,2\n")
    assert rows.columns == ["a", "b"] and [values.tolist() for _, values in rows] == [[1, 2]]


def test_a_gap_before_the_spacing_is_known_is_reported(caplog):
    list(stream("time,a\n0,1\n2,1\n3,1\n4,1\n"))
    assert "absent among the first rows" in caplog.text


@pytest.mark.parametrize("time", ["9999-12-31 23:00:00", "0001-01-01 00:00:00"])
def test_a_time_that_stands_for_none_is_refused_in_a_zone(time):
    rows = stream_rows(io.BytesIO(f"time,a\n{time},1\n".encode()), ReadOptions(timezone="America/New_York"))
    with pytest.raises(InputError, match="no true time"):
        next(rows)
