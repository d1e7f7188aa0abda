"""A table of parameters reads alike however it was saved, and a model cannot make tvsim quote other files."""

import numpy as np
import pytest

from tvsim.errors import InputError
from tvsim.problems.parameter_files import ParameterFiles

ROWS = "one,0.5,100\ntwo,0.25,200\n"
CLEAN = "name,a,most\n" + ROWS
MATRIX = [[0.5, 100], [0.25, 200]]


@pytest.fixture
def read(tmp_path):
    def read(text, file="p.csv", **keys):
        (tmp_path / file).write_text(text, "utf-8")
        return ParameterFiles(tmp_path).resolved({"file": file, **keys}, "parameters.a")

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "name,a,most\n,-,-\n" + ROWS,
        "name,a,most\n-,EUR/MW,MW\n" + ROWS,
        ",Costs,Limits\n" + CLEAN,
        "Units of 2024,,\n\n" + CLEAN + "Total,0.75,300\n",
        "# made up\n" + CLEAN.replace("one", "#1").replace("two", "#2"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "," * 16_000 + "\n"),
        CLEAN.replace("name", "").replace("one", "0").replace("two", "1"),
    ],
    ids=range(10),
)
def test_trimmings_change_nothing(read, text):
    assert read(text, column="a") == [0.5, 0.25]
    assert read(text, columns="a:") == read(text) == MATRIX


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("3,1,2\n.5,1.7,2.2\n1.2,3.1,.4\n2.3,.9,3.3\n", {"column": 0}, [3, 0.5, 1.2, 2.3]),
        ("A matrix\n1,2,3\n4,5,6\n", {}, [[1, 2, 3], [4, 5, 6]]),
        ("101,102\n1,2\n", {"column": "102"}, [2]),
        ("a,a\n1,2\n", {"column": 1}, [2]),
        ("a\n1\n2\n", {"column": "a"}, [1, 2]),
        ("a\n1,5\n2,5\n", {"column": "a", "decimal": "comma"}, [1.5, 2.5]),
        ("2000,2001,2002,2003\n1,2,3,4\n", {"column": 1}, [2001, 2]),
    ],
)
def test_small_tables(read, text, keys, expected):
    np.testing.assert_array_equal(read(text, **keys), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,a\n1,2\n", "several columns"),
        ("name,a,most\none,-,-\ntwo,1,2\n", "line 2, column 'a': '-' is not a number"),
        ("name,a,most\none,tbd,5\ntwo,1,2\nthree,3,4\n", "line 2, column 'a': 'tbd' is not a number"),
        ("a;b\n1.400;5\n2;1\n", r'decimal="point" or decimal="comma"\.'),
    ],
)
def test_a_doubt_is_an_error(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, column="a")


@pytest.mark.parametrize(
    "text", ["private words\n", "private,b\n1,2\n", "private\nb,c,d\n1,2,3\n", "a\n1\nprivate"]
)
def test_a_file_that_is_no_table_is_never_quoted(read, tmp_path, caplog, text):
    (tmp_path / "link.csv").symlink_to(tmp_path / "diary")
    for file in ("diary", "link.csv"):
        with pytest.raises(InputError, match="does not hold the numbers") as refusal:
            read(text, file, column="a")
        assert "private" not in str(refusal.value).replace(str(tmp_path), "") + caplog.text


def test_a_table_may_have_any_name(read):
    assert read(CLEAN, "units.dat") == MATRIX
