"""A file as people and spreadsheets save it gives the clean file's result, or a message that settles it."""

import hashlib
import logging

import numpy as np
import pandas as pd
import pytest

from tvsim.data import delimited
from tvsim.errors import InputError

NAN = np.nan
LONG = "time,id,u,v\n0,a,1,2\n0,b,3,4\n1,a,5,6\n1,b,7,8\n"


def with_lines(text, at, *lines):
    rows = text.splitlines()
    return "\n".join([*rows[:at], *lines, *rows[at:]]) + "\n"


def spelt(table, form, **options):
    return table.map(form).to_csv(**options)


SWAP = str.maketrans(".,", ",.")
DIALECTS = {
    "byte-order mark": lambda t: t.to_csv().encode("utf-8-sig"),
    "UTF-16": lambda t: t.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 with no mark": lambda t: t.to_csv().encode("utf-16-be"),
    "UTF-32": lambda t: t.to_csv().encode("utf-32"),
    "Windows": lambda t: t.to_csv(lineterminator="\r\n").encode("cp1252"),
    "old Mac": lambda t: t.to_csv(lineterminator="\r"),
    "separate accents": lambda t: t.to_csv().replace("ü", "u\u0308"),
    "semicolons": lambda t: t.to_csv(sep=";"),
    "bars": lambda t: t.to_csv(sep="|"),
    "spaces": lambda t: t.to_csv(sep=" ", date_format="%Y-%m-%dT%H:%M").replace(" ", "   "),
    "padded and quoted": lambda t: t.to_csv(quoting=1).replace(",", ", "),
    "declared separator": lambda t: "sep=;\n" + t.to_csv(sep=";"),
    "trailing separators": lambda t: t.to_csv(lineterminator="\n").replace("\n", ",,\n"),
    "trailing separators below the header": lambda t: (
        t.to_csv(lineterminator="\n").replace("\n", ",\n").replace(",\n", "\n", 1)
    ),
    "decimal commas": lambda t: t.to_csv(sep=";", decimal=","),
    "quoted decimal commas": lambda t: t.to_csv(decimal=","),
    "thousands dots": lambda t: spelt(t, lambda v: f"{v:,}".translate(SWAP), sep=";"),
    "thousands commas": lambda t: spelt(t, lambda v: f"{v:,}"),
    "thousands spaces": lambda t: spelt(
        t, lambda v: f"{v:,}".replace(",", "\u202f").replace(".", ","), sep=";"
    ),
    "thousands apostrophes": lambda t: spelt(t, lambda v: f"{v:,}".replace(",", "’")),
    "exponents": lambda t: spelt(t, lambda v: f"{v:E}"),
    "typographic minus": lambda t: spelt(t, lambda v: str(v).replace("-", "−")),
    "accountants' minus": lambda t: spelt(t, lambda v: f"({-v})" if v < 0 else v),
    "units in cells": lambda t: spelt(t, lambda v: f"{v} kWh"),
    "titles": lambda t: "Load report,,\n,,\nExported,2024-02-01,\nRows,72\n\n" + t.to_csv(),
    "comments": lambda t: "# made by a meter\n" + with_lines(t.to_csv(), 9, "# restarted, twice"),
    "units row": lambda t: with_lines(t.to_csv(), 1, "UTC,MW,[kW]"),
    "group row": lambda t: ",Load,Price\n" + t.to_csv(),
    "empty rows": lambda t: with_lines(t.to_csv(), 5, "", ",,", "  ") + ",,\n\n",
    "empty columns": lambda t: "".join(f",{line}\n" for line in t.to_csv().splitlines()),
    "totals": lambda t: t.to_csv() + "Total,1,2\n\nSource: the utility\n",
    "two exports joined": lambda t: t[:30].to_csv() + t[30:].to_csv(),
    "overlapping exports": lambda t: t[:30].to_csv() + t[25:].to_csv(header=False),
    "pandas' index": lambda t: t.reset_index().to_csv(),
    "time last": lambda t: t.reset_index()[["north", "Zürich", "timestamp"]].to_csv(index=False),
    "remarks": lambda t: t.assign(remark=['said "ok",\nthen left', "fine"] * 36).to_csv(),
    "newest first": lambda t: t[::-1].to_csv(),
    "shuffled": lambda t: t.sample(frac=1, random_state=0).to_csv(),
    "long": lambda t: t.melt(ignore_index=False).to_csv(),
    "long, by time": lambda t: t.stack().rename_axis(["timestamp", "zone"]).rename("load").to_csv(),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialect_gives_the_clean_result(read, clean, assert_same, dialect):
    assert_same(read(DIALECTS[dialect](clean)), clean)


@pytest.mark.parametrize("dialect", ["remarks", "comments", "empty rows", "Windows", "totals"])
def test_result_does_not_depend_on_where_the_text_is_cut(read, clean, assert_same, monkeypatch, dialect):
    monkeypatch.setattr(delimited, "_CHUNK", 50)
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 20)
    assert_same(read(DIALECTS[dialect](clean)), clean)


def test_attributes_of_a_clean_file(read, clean):
    digest = hashlib.sha256(clean.to_csv().encode()).hexdigest()
    note = "took 'timestamp' as the time, in steps of 1 h"
    assert read(clean.to_csv()).attrs == {"origin": "table.csv", "sha256": digest, "notes": note}


def test_notes_are_logged_as_warnings_only_where_something_was_lost(read, clean, caplog):
    caplog.set_level(logging.INFO, "tvsim")
    series = read("A title\n" + clean[::-1].to_csv())
    assert [record.levelname for record in caplog.records] == ["WARNING", "INFO", "INFO"]
    assert [f"table.csv: {note}" for note in series.notes.splitlines()] == caplog.messages
    assert "'A title'" in series.notes


@pytest.mark.parametrize(
    ("text", "options", "signals", "values"),
    [
        ("1.5\n2.5\n", {}, ["column_1"], [[1.5], [2.5]]),
        ("1 2\n3 4\n", {}, ["column_1", "column_2"], [[1, 2], [3, 4]]),
        (
            "0,1,2\n3,4,5\n6,7,8\n9,10,11\n",
            {},
            ["column_1", "column_2", "column_3"],
            np.arange(12).reshape(4, 3),
        ),
        ("0,1\n.5,.7\n.2,.1\n.3,.9\n", {}, ["0", "1"], [[0.5, 0.7], [0.2, 0.1], [0.3, 0.9]]),
        ("7,8\n1,2\n", {"header": True}, ["7", "8"], [[1, 2]]),
        ("time,101,102\n0,1,2\n1,3,4\n", {}, ["101", "102"], [[1, 2], [3, 4]]),
        ("# a b\n1 2\n", {}, ["a", "b"], [[1, 2]]),
        ("# a,b\n1,2\n", {}, ["a", "b"], [[1, 2]]),
        ("# my own data\n1 2\n", {}, ["column_1", "column_2"], [[1, 2]]),
        ("(a),(b)\n1,2\n3,3\n", {}, ["(a)", "(b)"], [[1, 2], [3, 3]]),
        ("x\n1\n\n3\n\n", {}, ["x"], [[1], [NAN], [3]]),
        ("a,b\n1,2\n,\n5,6\n", {}, ["a", "b"], [[1, 2], [NAN, NAN], [5, 6]]),
        ("a,b\n1,-\nn/a,4\n#DIV/0!,NULL\n", {}, ["a", "b"], [[1, NAN], [NAN, 4], [NAN, NAN]]),
        ("a,b\noff,-9.0\n3,4\n", {"missing": ["OFF", -9]}, ["a", "b"], [[NAN, NAN], [3, 4]]),
        ("a;b\n-9,0;1,5\n3;4\n", {"missing": -9}, ["a", "b"], [[NAN, 1.5], [3, 4]]),
        ("a,b,c\n1,2,3\n", {"columns": ["C", "a"]}, ["c", "a"], [[3, 1]]),
        ("a,a\n1,2\n", {}, ["a", "a_2"], [[1, 2]]),
        ("in,,out,\nlo,hi,lo,hi\n1,2,3,4\n", {}, ["in lo", "in hi", "out lo", "out hi"], [[1, 2, 3, 4]]),
        ("x\n1,5\n2,25\n", {"decimal": ","}, ["x"], [[1.5], [2.25]]),
        ("a;b\n1.234;987\n", {"decimal": "comma"}, ["a", "b"], [[1234, 987]]),
        ("a;b\n1.234;9,5\n", {}, ["a", "b"], [[1234, 9.5]]),
        ("a,b\n1.234,987\n", {}, ["a", "b"], [[1.234, 987]]),
        ("9,9\n8,8\na,b\n1,2\n", {"skip_rows": 2}, ["a", "b"], [[1, 2]]),
        ("T,p\n20.5,1\n19,2\n23,3\n", {}, ["T", "p"], [[20.5, 1], [19, 2], [23, 3]]),
        ("time,p\n5,1\n6,2\n", {"time": "none"}, ["time", "p"], [[5, 1], [6, 2]]),
        ("k,v\na,1\nb,2\na,3\nb,4\n", {"by": "k"}, ["a", "b"], [[1, 2], [3, 4]]),
        ("time,id,v\n0,7,1\n0,8,2\n1,8,4\n", {"by": "id"}, ["7", "8"], [[1, 2], [NAN, 4]]),
        (LONG, {}, ["a u", "a v", "b u", "b v"], [[1, 2, 3, 4], [5, 6, 7, 8]]),
        (LONG, {"columns": ["b", "v"]}, ["b"], [[4], [8]]),
        ("time,id,v\n0,mW,1\n0,MW,2\n", {"by": "id"}, ["mW", "MW"], [[1, 2]]),
        ("Łódź\n1\n".encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"], [[1]]),
    ],
)
def test_small_tables(read, text, options, signals, values):
    series = read(text, **options)
    assert series.signal.values.tolist() == signals
    np.testing.assert_array_equal(series, values)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no rows of data"),
        ("a,b\n1,2\n3,about 4\n5,6\n", {}, "line 3, column 'b': 'about 4'.*--missing"),
        ("a,b\noops,2\n3,4\n5,6\n7,8\n", {}, "line 2.*'oops'"),
        ("Date,Time,x\n2024-01-01,00:00+01:00,1\n", {}, "not a time of day"),
        ("date,NA,EU\nsoon,1,2\n2024-01-02,3,4\n2024-01-03,5,6\n", {}, "line 2.*'soon'"),
        ("x\n1\n2\n3\noops\n", {}, "line 5.*'oops'"),
        ("a,b\n1,2\n\n3,inf\n", {}, "line 4.*not a finite number"),
        ("a,b\n1,2 kW\n1,3 kW\n1,4 MW\n", {}, "'4 MW'.*in kW like the others"),
        ("a,b\n1,2\n3,4\n5,10²\n", {}, "'10²'"),
        ("a;b\n1.234;987\n", {}, "'1.234' may be 1.234 or 1234.*--decimal"),
        ('a,b\n"1,234",987\n', {}, "'1,234' may be 1234 or 1.234.*--decimal"),
        ("a;b\n1,5;1\n2,5;1\n3.5;1\n", {}, "line 4.*one mark throughout"),
        ("x\n1,5\n2,25\n", {}, "two columns or be decimal marks"),
        ("time,x\n2024-01-01,1,5\n2024-01-02,2,5\n", {}, "line 2 has 3 cells"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z\n', {}, "line 2 opens a quote"),
        ("3,1,2\n.5,1.7,2.2\n1.2,3.1,.4\n2.3,.9,3.3\n", {}, "names or data.*--header"),
        ("north,south\n1,2\n", {"columns": "nrth"}, "Did you mean 'north'"),
        ("north,south\n1,2\n", {"colums": "north"}, "Did you mean 'columns'"),
        ("a\n1\n", {"combine": "meen"}, "Did you mean 'mean'"),
        ("a\n1\n", {"encoding": "klingon"}, "--encoding"),
        ("a,b\nx,y\nz,w\n", {}, "no column of numbers"),
        ("time,id,v\n0,7,1\n0,8,2\n", {}, "line 2 and line 3 have the same time.*--by"),
        ('{"a": [1, 2]}', {}, "JSON"),
        (np.random.default_rng(0).bytes(4000), {}, "not text"),
    ],
)
def test_mistakes_name_the_cause(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("a,b\n1,2\n3\n5,6\n", "1 short line, from line 3"),
        ("a,b\n1,x\n2,y\n", "skipped 'b'"),
        ("a,b\n1,\n2,\n", "skipped 'b', with no values"),
        ("time,a\n0,1\n,2\n1,3\n", "1 row with no time, from line 3"),
        ("a\n20.1\n19.5\n-999\n21\n22\n", "--missing=-999"),
        ("a\n1\n2\n3\n4\n5\n6\n7\n28\n", "the sum of the others"),
    ],
)
def test_what_is_dropped_or_suspect_is_warned_of(read, caplog, text, note):
    read(text)
    assert note in caplog.text


def test_a_round_value_among_its_like_is_no_marker(read):
    assert "marker" not in read("a\n" + "\n".join(map(str, [*range(-200, 100), -200]))).notes


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(8, 25))]
)
def test_random_tables_in_random_dialects_are_read_exactly(read, assert_same, seed):
    rng = np.random.default_rng(seed)
    rows, width = rng.integers(3, 60), rng.integers(1, 6)
    values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-8, 9, width)
    values[1:][rng.random((rows - 1, width)) < 0.2] = np.nan
    times = pd.date_range(
        "2023-05-13", periods=rows, freq=rng.choice(["15s", "5min", "h", "D", "7D"]), name="at"
    )
    table = pd.DataFrame(values, times, [f"s{k}" for k in range(width)])
    text = table.sample(frac=1, random_state=seed).to_csv(
        sep=str(rng.choice([",", ";", "\t"])),
        decimal=str(rng.choice([".", ","])),
        na_rep=str(rng.choice(["", "-", "NaN"])),
        date_format=str(rng.choice(["%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%X"])),
        quoting=int(rng.integers(2)),
    )
    assert_same(read(text.encode(rng.choice(["utf-8", "utf-16"]))), table)


@pytest.mark.parametrize(("seed", "count"), [(1, 30), pytest.param(0, 150, marks=pytest.mark.exhaustive)])
def test_damaged_text_is_read_or_refused_but_never_crashes(read, clean, seed, count):
    rng = np.random.default_rng(seed)
    outcomes = set()
    for _ in range(count):
        content = bytearray(clean[:8].to_csv().encode())
        for at in rng.integers(len(content), size=3):
            content[at] = rng.choice(list(b'",;\n\t -.:/09e#\0\xff'))
        try:
            outcomes.add(read(bytes(content)).dims)
        except InputError:
            outcomes.add("refused")
    assert outcomes == {("time", "signal"), "refused"}
