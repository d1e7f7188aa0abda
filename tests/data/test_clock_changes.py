"""Daylight saving, in each way that files show it. pandas gives the true times."""

import io

import numpy as np
import pandas as pd
import pytest

from tvsim.data import ReadOptions, stream_rows
from tvsim.errors import InputError

CHANGES = [
    ("Europe/Berlin", "2023-10-28", "2023-10-31"),
    ("Europe/London", "2024-03-30", "2024-04-02"),
    ("America/Chicago", "2023-11-04", "2023-11-07"),
    ("America/Chicago", "2023-03-11", "2023-03-14"),
    ("Australia/Adelaide", "2023-04-01", "2023-04-04"),
    ("America/Santiago", "2023-03-31", "2023-04-03"),
]


def true_table(zone, first, last, step):
    times = pd.date_range(first, last, freq=step, tz=zone, inclusive="left", name="when")
    return pd.DataFrame(
        {"a": 100 + np.arange(len(times)) ** 2 % 977, "b": np.arange(len(times)) % 7 - 0.5}, times
    )


def on_first_clock(table):
    return table.tz_convert(None).shift(freq=table.index[0].utcoffset())


def as_starts(table, step):
    return table.tz_localize(None), table


def as_ends(table, step):
    return table.tz_localize(None).shift(freq=step), table.shift(freq=step)


def as_periods(table, step):
    days = pd.Series(table.index.date)
    return table.set_axis(
        pd.MultiIndex.from_arrays([days, days.groupby(days).cumcount() + 1], names=["Giorno", "N"])
    ), table


def as_hour_and_quarter(table, step):
    wall = table.index.tz_localize(None)
    parts = [wall.date, wall.hour + 1, wall.minute // 15 + 1][: 2 if step == "1h" else 3]
    return table.set_axis(
        pd.MultiIndex.from_arrays(parts, names=["Date", "Delivery Hour", "Interval"][: len(parts)])
    ), table


@pytest.mark.parametrize("change", CHANGES, ids=str)
@pytest.mark.parametrize(
    ("label", "step"),
    [
        *(
            (label, step)
            for label in (as_starts, as_ends, as_periods, as_hour_and_quarter)
            for step in ("1h", "15min")
        ),
        (as_periods, "30min"),
        (as_periods, "5min"),
    ],
)
def test_rows_are_consecutive_across_a_change(read, assert_same, change, label, step):
    written, expected = label(true_table(*change, step), step)
    assert_same(read(written.to_csv(), timezone=change[0]), expected.tz_convert(None))
    is_autumn = expected.index[0].utcoffset() > expected.index[-1].utcoffset()
    if is_autumn or label is as_periods:  # an absent hour alone may be a gap
        series = read(written.to_csv())
        assert_same(series, on_first_clock(expected))
        assert "change of clock" in series.notes
    else:
        assert "If daylight saving began then" in read(written.to_csv()).notes


@pytest.mark.parametrize("arrange", [lambda t: t[::-1], lambda t: t.melt(ignore_index=False)])
def test_a_whole_year_needs_no_zone(read, assert_same, arrange):
    table = true_table("Europe/Athens", "2023-01-01", "2024-01-01", "1h")
    assert_same(read(arrange(table.tz_localize(None)).to_csv()), on_first_clock(table))


def test_the_periods_can_be_named(read, assert_same):
    written, expected = as_periods(true_table(*CHANGES[1], "30min"), "30min")
    assert_same(
        read(written.to_csv(), time=["Giorno", "N"], timezone=CHANGES[1][0]), expected.tz_convert(None)
    )


def test_ends_are_known_by_the_hour_that_spring_lacks_in_any_order(read, assert_same):
    written, expected = as_ends(true_table(*CHANGES[3], "1h"), "1h")
    series = read(written.sample(frac=1, random_state=0).to_csv(), timezone="America/Chicago")
    assert_same(series, expected.tz_convert(None))


@pytest.mark.parametrize("marked", ["02:00 DST", "2B:00", "02:00*"])
def test_the_repeated_hour_may_be_marked(read, marked):
    text = "".join(f"29.10.2023 {clock};{k}\n" for k, clock in enumerate(["01:00", "02:00", marked, "03:00"]))
    assert read(text).values.ravel().tolist() == [0, 1, 2, 3]


def test_only_the_repeated_hour_may_name_its_zone(read, assert_same):
    table = true_table(*CHANGES[0], "15min")
    stamps = [f"{t:%d/%m/%Y %X}" + f" ({t:%Z})" * (t.day == 29 and t.hour == 2) for t in table.index]
    assert_same(read(table.set_axis(stamps).to_csv()), on_first_clock(table))


@pytest.mark.parametrize("change", CHANGES[2:4], ids=str)
@pytest.mark.parametrize("label", [as_starts, as_ends])
def test_a_stream_follows_the_change(change, label):
    written, expected = label(true_table(*change, "1h"), "1h")
    rows = stream_rows(io.BytesIO(written.to_csv().encode()), ReadOptions(timezone=change[0]))
    assert [time for time, _ in rows] == list(expected.index)


def test_a_repeat_that_is_no_change_of_clock_is_refused(read):
    table = true_table(*CHANGES[0], "1h").tz_localize(None)
    with pytest.raises(InputError, match=r"same time.*--combine"):
        read(table.shift(freq="10D").to_csv())
    with pytest.raises(InputError, match="--timezone"):
        read(table.sort_values("a").to_csv())
    assert len(read(table.to_csv(), combine="mean")) == 72
